//! Reading a span of a series: filtered, in either direction, and plain or in buckets of time.

use std::ops::RangeInclusive;

use super::aggregate::{Aggregator, Summary};
use super::{Sample, TimeSeries};
use crate::types::sequence::End;

#[derive(Clone, Debug)]
pub struct Query {
    pub span: RangeInclusive<u64>,
    pub is_reversed: bool,
    /// The only times wanted, in order.
    pub times_ms: Option<Vec<u64>>,
    pub values: Option<RangeInclusive<f64>>,
    pub buckets: Option<Buckets>,
    pub limit: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Buckets {
    pub aggregator: Aggregator,
    /// Above zero.
    pub duration_ms: u64,
    /// A time at which a bucket starts.
    pub alignment_ms: u64,
    pub stamp: Stamp,
    /// Whether to report the buckets without samples that lie between two samples of the series.
    pub reports_empty: bool,
}

/// Which time of a bucket is reported.
#[derive(Clone, Copy, Debug)]
pub enum Stamp {
    Start,
    Middle,
    End,
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooManyEmptyBuckets;

impl Query {
    /// Every sample of `span`, oldest first.
    pub fn of(span: RangeInclusive<u64>) -> Query {
        Query { span, is_reversed: false, times_ms: None, values: None, buckets: None, limit: usize::MAX }
    }

    /// The answer for one series. Two samples can be any number of buckets apart, so each empty bucket is
    /// paid for out of `empty_allowance`.
    pub fn run(&self, series: &TimeSeries, empty_allowance: &mut u64) -> Result<Vec<Sample>, TooManyEmptyBuckets> {
        self.gather(series, self.samples(series), empty_allowance)
    }

    /// The samples that pass its filters, in its direction. Without buckets, the first `limit` of them are the answer.
    pub fn samples(&self, series: &TimeSeries) -> impl Iterator<Item = Sample> {
        let from = if self.is_reversed { End::Back } else { End::Front };
        from.walk(self.matching(series, self.span.clone()))
    }

    fn matching(&self, series: &TimeSeries, span: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Sample> {
        series.range(span).filter(|sample| {
            self.times_ms.as_ref().is_none_or(|times| times.binary_search(&sample.time_ms).is_ok())
                && self.values.as_ref().is_none_or(|values| values.contains(&sample.value))
        })
    }

    fn gather(
        &self,
        series: &TimeSeries,
        samples: impl Iterator<Item = Sample>,
        empty_allowance: &mut u64,
    ) -> Result<Vec<Sample>, TooManyEmptyBuckets> {
        let Some(buckets) = self.buckets.filter(|_| !self.span.is_empty()) else {
            return Ok(samples.take(self.limit).collect());
        };
        let (mut behind, beyond) = self.outer_neighbours(series, buckets);
        let mut walk = Walk { query: self, buckets, found: Vec::new() };
        let (start_ms, end_ms) = self.in_direction(*self.span.start(), *self.span.end());
        let step = if self.is_reversed { -1 } else { 1 };
        let mut unreported = buckets.index_of(start_ms);
        let mut samples = samples.peekable();
        while walk.found.len() < self.limit {
            let first = samples.next();
            let index = first.map_or(buckets.index_of(end_ms) + step, |sample| buckets.index_of(sample.time_ms));
            if let (true, Some(behind), Some(ahead)) = (buckets.reports_empty, behind, first.or(beyond)) {
                let count = (index.abs_diff(unreported)).min((self.limit - walk.found.len()) as u128) as u64;
                *empty_allowance = empty_allowance.checked_sub(count).ok_or(TooManyEmptyBuckets)?;
                (0..i128::from(count)).for_each(|nth| walk.report_empty(unreported + nth * step, behind, ahead));
            }
            let Some(first) = first else { break };
            let mut summary = Summary::new(first);
            let mut latest = first;
            let times = buckets.start_of(index)..buckets.start_of(index + 1);
            while let Some(sample) = samples.next_if(|sample| times.contains(&sample.time_ms.into())) {
                summary.add(sample);
                latest = sample;
            }
            walk.report(index, summary, behind, samples.peek().copied().or(beyond));
            behind = Some(latest);
            unreported = index + step;
        }
        walk.found.truncate(self.limit);
        Ok(walk.found)
    }

    /// The nearest samples outside the span, where they matter: the one behind the walk, and the one beyond it.
    fn outer_neighbours(&self, series: &TimeSeries, buckets: Buckets) -> (Option<Sample>, Option<Sample>) {
        if !buckets.reports_empty && buckets.aggregator != Aggregator::TimeWeightedAverage {
            return (None, None);
        }
        let earlier = self.span.start().checked_sub(1).and_then(|to_ms| self.matching(series, 0..=to_ms).next_back());
        self.in_direction(earlier, self.matching(series, self.span.end() + 1..=u64::MAX).next())
    }

    /// Turns a pair in order of time into the order of the walk, or back.
    fn in_direction<T>(&self, a: T, b: T) -> (T, T) {
        if self.is_reversed { (b, a) } else { (a, b) }
    }
}

// Buckets can start before zero and end after the last time there is, hence the wide integers.
impl Buckets {
    fn index_of(self, time_ms: u64) -> i128 {
        (i128::from(time_ms) - i128::from(self.alignment_ms)).div_euclid(self.duration_ms.into())
    }

    fn start_of(self, index: i128) -> i128 {
        index * i128::from(self.duration_ms) + i128::from(self.alignment_ms)
    }
}

/// The buckets that a query has reported so far.
struct Walk<'a> {
    query: &'a Query,
    buckets: Buckets,
    found: Vec<Sample>,
}

impl Walk<'_> {
    /// Where a bucket starts and ends, within the query's span.
    fn edges_ms(&self, index: i128) -> [u64; 2] {
        let span = &self.query.span;
        [index, index + 1]
            .map(|index| self.buckets.start_of(index).clamp((*span.start()).into(), (*span.end()).into()) as u64)
    }

    fn report(&mut self, index: i128, mut summary: Summary, behind: Option<Sample>, ahead: Option<Sample>) {
        if self.buckets.aggregator == Aggregator::TimeWeightedAverage {
            let (earlier, later) = self.query.in_direction(behind, ahead);
            let [start_ms, end_ms] = self.edges_ms(index);
            if let Some(earlier) = earlier.filter(|_| start_ms < summary.first.time_ms) {
                summary.add(interpolate(earlier, summary.first, start_ms));
            }
            if let Some(later) = later {
                summary.add(interpolate(summary.last, later, end_ms));
            }
        }
        self.push(index, summary.value(self.buckets.aggregator));
    }

    fn report_empty(&mut self, index: i128, behind: Sample, ahead: Sample) {
        let (earlier, later) = self.query.in_direction(behind, ahead);
        let value = match self.buckets.aggregator {
            Aggregator::Sum | Aggregator::Count => 0.0,
            Aggregator::Last => earlier.value,
            Aggregator::TimeWeightedAverage => {
                let [start, end] = self.edges_ms(index).map(|time_ms| interpolate(earlier, later, time_ms).value);
                (start + end) / 2.0
            }
            _ => f64::NAN,
        };
        self.push(index, value);
    }

    fn push(&mut self, index: i128, value: f64) {
        crate::fiber::step();
        let offset_ms = match self.buckets.stamp {
            Stamp::Start => 0,
            Stamp::Middle => self.buckets.duration_ms / 2,
            Stamp::End => self.buckets.duration_ms,
        };
        let time_ms = (self.buckets.start_of(index).max(0) + i128::from(offset_ms)).min(Sample::MAX_TIME_MS.into());
        self.found.push(Sample { time_ms: time_ms as u64, value });
    }
}

/// The point at `time_ms` on the line from one sample to a later one.
fn interpolate(earlier: Sample, later: Sample, time_ms: u64) -> Sample {
    let elapsed = (time_ms - earlier.time_ms) as f64;
    let value = earlier.value + elapsed * (later.value - earlier.value) / (later.time_ms - earlier.time_ms) as f64;
    Sample { time_ms, value }
}
