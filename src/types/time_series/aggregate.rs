//! Turning many samples into one value.

use std::collections::BTreeMap;

use super::Sample;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregator {
    Average,
    Sum,
    Min,
    Max,
    Range,
    Count,
    First,
    Last,
    PopulationDeviation,
    SampleDeviation,
    PopulationVariance,
    SampleVariance,
    TimeWeightedAverage,
}

impl Aggregator {
    const NAMES: [(Aggregator, &str); 13] = [
        (Self::Average, "avg"),
        (Self::Sum, "sum"),
        (Self::Min, "min"),
        (Self::Max, "max"),
        (Self::Range, "range"),
        (Self::Count, "count"),
        (Self::First, "first"),
        (Self::Last, "last"),
        (Self::PopulationDeviation, "std.p"),
        (Self::SampleDeviation, "std.s"),
        (Self::PopulationVariance, "var.p"),
        (Self::SampleVariance, "var.s"),
        (Self::TimeWeightedAverage, "twa"),
    ];

    pub fn named(name: &[u8]) -> Option<Aggregator> {
        Self::NAMES.iter().find(|entry| name.eq_ignore_ascii_case(entry.1.as_bytes())).map(|entry| entry.0)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    /// Whether it depends on when the samples were taken, and so cannot combine samples of one moment.
    pub fn needs_time(self) -> bool {
        matches!(self, Self::First | Self::Last | Self::TimeWeightedAverage)
    }
}

/// All that any aggregator needs to know of some samples, which come in order of time or in its reverse.
pub struct Summary {
    pub first: Sample,
    pub last: Sample,
    /// The area under the line through the samples.
    area: f64,
    count: f64,
    sum: f64,
    min: f64,
    max: f64,
    /// Sums of the distances from `origin`, and of their squares. Near the data, they cancel with little loss.
    origin: f64,
    offsets: f64,
    squares: f64,
}

impl Summary {
    pub fn new(sample: Sample) -> Summary {
        let Sample { value, .. } = sample;
        Summary {
            first: sample,
            last: sample,
            area: 0.0,
            count: 1.0,
            sum: value,
            min: value,
            max: value,
            origin: value,
            offsets: 0.0,
            squares: 0.0,
        }
    }

    pub fn add(&mut self, sample: Sample) {
        let end = if sample.time_ms < self.first.time_ms { &mut self.first } else { &mut self.last };
        self.area += area_between(std::mem::replace(end, sample), sample);
        self.count += 1.0;
        self.sum += sample.value;
        self.min = self.min.min(sample.value);
        self.max = self.max.max(sample.value);
        self.offsets += sample.value - self.origin;
        self.squares += (sample.value - self.origin).powi(2);
    }

    pub fn value(&self, aggregator: Aggregator) -> f64 {
        let variance = |degrees: f64| (self.squares - self.offsets.powi(2) / self.count).abs() / degrees.max(1.0);
        match aggregator {
            Aggregator::Average => self.sum / self.count,
            Aggregator::Sum => self.sum,
            Aggregator::Min => self.min,
            Aggregator::Max => self.max,
            Aggregator::Range => self.max - self.min,
            Aggregator::Count => self.count,
            Aggregator::First => self.first.value,
            Aggregator::Last => self.last.value,
            Aggregator::PopulationDeviation => variance(self.count).sqrt(),
            Aggregator::SampleDeviation => variance(self.count - 1.0).sqrt(),
            Aggregator::PopulationVariance => variance(self.count),
            Aggregator::SampleVariance => variance(self.count - 1.0),
            Aggregator::TimeWeightedAverage => match self.last.time_ms - self.first.time_ms {
                0 => self.last.value,
                duration_ms => self.area / duration_ms as f64,
            },
        }
    }
}

fn area_between(a: Sample, b: Sample) -> f64 {
    (a.value + b.value) / 2.0 * a.time_ms.abs_diff(b.time_ms) as f64
}

/// Combines the samples of several series that share a time, and yields the results in order of time.
/// The NaN of an empty bucket counts for nothing.
pub fn reduce(
    samples: impl IntoIterator<Item = Sample>,
    reducer: Aggregator,
) -> impl DoubleEndedIterator<Item = Sample> {
    let mut moments: BTreeMap<u64, Option<Summary>> = BTreeMap::new();
    for sample in crate::fiber::stepping(samples.into_iter()) {
        match moments.entry(sample.time_ms).or_default() {
            _ if sample.value.is_nan() => {}
            Some(summary) => summary.add(sample),
            vacant => *vacant = Some(Summary::new(sample)),
        }
    }
    moments.into_iter().map(move |(time_ms, summary)| Sample {
        time_ms,
        value: summary.map_or(f64::NAN, |summary| summary.value(reducer)),
    })
}
