//! Turning many samples into one value.

use std::collections::BTreeMap;

use super::Sample;
use crate::config::AGGREGATOR_NAMES;

/// In the order of their numbers in files, which start at one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregator {
    Min,
    Max,
    Sum,
    Average,
    Count,
    First,
    Last,
    Range,
    PopulationDeviation,
    SampleDeviation,
    PopulationVariance,
    SampleVariance,
    TimeWeightedAverage,
    CountNan,
    CountAll,
}

impl Aggregator {
    const ALL: [Aggregator; 15] = [
        Self::Min,
        Self::Max,
        Self::Sum,
        Self::Average,
        Self::Count,
        Self::First,
        Self::Last,
        Self::Range,
        Self::PopulationDeviation,
        Self::SampleDeviation,
        Self::PopulationVariance,
        Self::SampleVariance,
        Self::TimeWeightedAverage,
        Self::CountNan,
        Self::CountAll,
    ];

    pub fn named(name: &[u8]) -> Option<Aggregator> {
        Self::ALL.into_iter().find(|aggregator| name.eq_ignore_ascii_case(aggregator.name().as_bytes()))
    }

    pub fn name(self) -> &'static str {
        AGGREGATOR_NAMES[self as usize]
    }

    pub(super) fn numbered(number: u64) -> Option<Aggregator> {
        Self::ALL.into_iter().find(|aggregator| aggregator.number() == number)
    }

    pub(super) fn number(self) -> u64 {
        self as u64 + 1
    }

    /// Whether a sample with this value counts for it.
    pub(super) fn takes(self, value: f64) -> bool {
        match self {
            Self::CountAll => true,
            Self::CountNan => value.is_nan(),
            _ => !value.is_nan(),
        }
    }

    pub(super) fn is_count(self) -> bool {
        matches!(self, Self::Count | Self::CountNan | Self::CountAll)
    }

    /// Its value for no samples, as far as that does not depend on the samples around them.
    pub(super) fn of_nothing(self) -> f64 {
        if self.is_count() || self == Self::Sum { 0.0 } else { f64::NAN }
    }

    /// Whether it depends on when the samples were taken, and so cannot combine samples of one moment.
    pub fn needs_time(self) -> bool {
        matches!(self, Self::First | Self::Last | Self::TimeWeightedAverage)
    }
}

/// All that any aggregator needs to know of some samples, which come in order of time or in its reverse.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub first: Sample,
    pub last: Sample,
    /// The area under the line through the samples.
    pub area: f64,
    pub count: f64,
    pub sum: f64,
    /// The average, from the moment that the sum overflows.
    pub running_average: Option<f64>,
    pub min: f64,
    pub max: f64,
    /// Sums of the distances from `origin`, and of their squares. Near the data, they cancel with little loss.
    origin: f64,
    pub offsets: f64,
    pub squares: f64,
}

impl Summary {
    pub fn new(sample: Sample) -> Summary {
        Summary { origin: sample.value, offsets: 0.0, squares: 0.0, ..Summary::from_zero(sample) }
    }

    /// With the plain sums that files hold, so that it goes on in just the same way after a restart and on a replica.
    pub fn from_zero(sample: Sample) -> Summary {
        let Sample { value, .. } = sample;
        Summary {
            first: sample,
            last: sample,
            area: 0.0,
            count: 1.0,
            sum: value,
            running_average: None,
            min: value,
            max: value,
            origin: 0.0,
            offsets: value,
            squares: value * value,
        }
    }

    pub fn add(&mut self, sample: Sample) {
        let end = if sample.time_ms < self.first.time_ms { &mut self.first } else { &mut self.last };
        self.area += area_between(std::mem::replace(end, sample), sample);
        let sum = self.sum + sample.value;
        if self.running_average.is_some() || sum.is_infinite() {
            let weight = self.count / (self.count + 1.0);
            self.running_average = Some(self.average() * weight + sample.value / (self.count + 1.0));
        }
        self.count += 1.0;
        self.sum = sum;
        self.min = self.min.min(sample.value);
        self.max = self.max.max(sample.value);
        self.offsets += sample.value - self.origin;
        self.squares += (sample.value - self.origin).powi(2);
    }

    /// Draws the line back to `time_ms`, towards an earlier sample.
    pub fn extend_back(&mut self, earlier: Sample, time_ms: u64) {
        if (earlier.time_ms..self.first.time_ms).contains(&time_ms) {
            let start = interpolate(earlier, self.first, time_ms);
            self.area += area_between(start, self.first);
            self.first = start;
        }
    }

    /// Draws the line on to `time_ms`, towards a later sample.
    pub fn extend(&mut self, later: Sample, time_ms: u64) {
        if self.last.time_ms < time_ms && time_ms <= later.time_ms {
            let end = interpolate(self.last, later, time_ms);
            self.area += area_between(self.last, end);
            self.last = end;
        }
    }

    fn average(&self) -> f64 {
        self.running_average.unwrap_or(self.sum / self.count)
    }

    pub fn value(&self, aggregator: Aggregator) -> f64 {
        let variance = |degrees: f64| (self.squares - self.offsets.powi(2) / self.count).abs() / degrees.max(1.0);
        match aggregator {
            Aggregator::Average => self.average(),
            Aggregator::Sum => self.sum,
            Aggregator::Min => self.min,
            Aggregator::Max => self.max,
            Aggregator::Range => self.max - self.min,
            Aggregator::Count | Aggregator::CountNan | Aggregator::CountAll => self.count,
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

/// The point at `time_ms` on the line from one sample to a later one.
pub(super) fn interpolate(earlier: Sample, later: Sample, time_ms: u64) -> Sample {
    let elapsed = (time_ms - earlier.time_ms) as f64;
    let value = earlier.value + elapsed * (later.value - earlier.value) / (later.time_ms - earlier.time_ms) as f64;
    Sample { time_ms, value }
}

/// Combines the samples of several series that share a time, and yields the results in order of time.
pub fn reduce(
    samples: impl IntoIterator<Item = Sample>,
    reducer: Aggregator,
) -> impl DoubleEndedIterator<Item = Sample> {
    let mut moments: BTreeMap<u64, Option<Summary>> = BTreeMap::new();
    for sample in crate::fiber::stepping(samples.into_iter()) {
        match moments.entry(sample.time_ms).or_default() {
            _ if !reducer.takes(sample.value) => {}
            Some(summary) => summary.add(sample),
            vacant => *vacant = Some(Summary::new(sample)),
        }
    }
    let of_nothing = if reducer.is_count() { 0.0 } else { f64::NAN };
    moments.into_iter().map(move |(time_ms, summary)| Sample {
        time_ms,
        value: summary.map_or(of_nothing, |summary| summary.value(reducer)),
    })
}
