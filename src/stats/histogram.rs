//! How long commands or requests take, in buckets that widen as they rise.
//!
//! A duration's bucket is its highest set bit and the three bits below that, so recording one is a
//! count of leading zeros, two shifts and an increment, and a bucket's middle is within 6% of all in it.

use super::{Counter, ticks};

const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;
/// Some minutes. What takes longer counts as this.
const MAX_TICKS: u64 = (1 << 40) - 1;
const BUCKETS: usize = bucket_of(MAX_TICKS) + 1;

#[inline]
const fn bucket_of(ticks: u64) -> usize {
    let shift = (ticks | STEPS as u64).ilog2() - STEP_BITS;
    shift as usize * STEPS + (ticks >> shift) as usize
}

fn middle_ticks(bucket: usize) -> u64 {
    let shift = (bucket / STEPS).saturating_sub(1);
    (((bucket - shift * STEPS) as u64) << shift) + (1 << shift) / 2
}

/// One core's counts.
pub struct Histogram([Counter; BUCKETS]);

impl Histogram {
    pub(super) fn new() -> Box<Histogram> {
        Box::new(Histogram(std::array::from_fn(|_| Counter::default())))
    }

    #[inline]
    pub(super) fn record(&self, ticks: u64, count: u64) {
        self.0[bucket_of(ticks.min(MAX_TICKS))].add(count);
    }

    pub(super) fn reset(&self) {
        self.0.iter().for_each(Counter::reset);
    }
}

/// The sum of several cores' histograms: each duration in nanoseconds, and how many runs took no longer.
#[derive(Default)]
pub struct Distribution(Vec<(u64, u64)>);

impl Distribution {
    /// `None` if nothing was recorded.
    pub(super) fn of(histograms: &[&Histogram]) -> Option<Distribution> {
        let mut steps = Vec::new();
        let mut so_far = 0;
        for bucket in (0..BUCKETS).take_while(|_| !histograms.is_empty()) {
            let count: u64 = histograms.iter().map(|histogram| histogram.0[bucket].get()).sum();
            if count > 0 {
                so_far += count;
                steps.push((ticks::to_micros(1000 * middle_ticks(bucket)), so_far));
            }
        }
        (so_far > 0).then_some(Distribution(steps))
    }

    pub fn count(&self) -> u64 {
        self.0.last().map_or(0, |&(_, so_far)| so_far)
    }

    pub fn steps(&self) -> &[(u64, u64)] {
        &self.0
    }

    pub fn count_within_ns(&self, bound_ns: u64) -> u64 {
        self.0.iter().rfind(|&&(duration_ns, _)| duration_ns <= bound_ns).map_or(0, |&(_, so_far)| so_far)
    }

    pub fn percentile_ns(&self, percent: f64) -> u64 {
        let rank = ((percent / 100.0 * self.count() as f64).round() as u64).min(self.count());
        self.0[self.0.partition_point(|&(_, so_far)| so_far < rank)].0
    }

    /// How many runs took at most 1, 2, 4 and so on microseconds, wherever that number grows.
    pub fn by_doubling_us(&self) -> Vec<(u64, u64)> {
        let bound_us = |&(duration_ns, _): &(u64, u64)| duration_ns.div_ceil(1000).next_power_of_two();
        let groups = self.0.chunk_by(|a, b| bound_us(a) == bound_us(b));
        groups.filter_map(<[_]>::last).map(|step| (bound_us(step), step.1)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_stands_for_its_durations() {
        for ticks in (0..5000).chain((12..40).flat_map(|bit| [(1 << bit) - 1, 1 << bit, 3 << (bit - 1)])) {
            assert!(middle_ticks(bucket_of(ticks)).abs_diff(ticks) <= ticks / 16, "{ticks}");
            assert!(bucket_of(ticks + 1) - bucket_of(ticks) <= 1, "{ticks}");
        }
    }

    #[test]
    fn percentiles_span_the_cores() {
        let [quick, slow] = [Histogram::new(), Histogram::new()];
        (0..99).for_each(|_| quick.record(ticks::from_micros(3), 1));
        slow.record(ticks::from_micros(3000), 1);
        let all = Distribution::of(&[&quick, &slow]).unwrap();
        assert_eq!(all.by_doubling_us(), [(4, 99), (4096, 100)]);
        for (percent, wanted_ns) in [(0.0, 3000), (99.0, 3000), (99.9, 3_000_000), (100.0, 3_000_000)] {
            assert!(all.percentile_ns(percent).abs_diff(wanted_ns) < wanted_ns / 14, "{percent}");
        }
        slow.record(u64::MAX, 1);
        slow.reset();
        assert!(Distribution::of(&[&slow]).is_none());
    }
}
