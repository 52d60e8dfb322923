//! Compaction rules: what the changes to one series mean for the series that holds a value for each bucket of it.
//!
//! The bucket of the newest sample is *open*. Its rule keeps a summary of it, so that an append reads no samples, and so
//! that a bucket may be longer than the retention period. The destination gets its value once a later bucket opens. Any
//! other change has its buckets worked out anew from the samples.

use std::ops::RangeInclusive;

use super::aggregate::Summary;
use super::{Aggregator, Name, Sample, TimeSeries};

/// A division of time into buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    /// Above zero.
    pub duration_ms: u64,
    /// A time at which a bucket starts.
    pub alignment_ms: u64,
}

// Buckets can start before zero and end after the last time there is, hence the wide integers.
impl Grid {
    pub(super) fn index_of(self, time_ms: u64) -> i128 {
        (i128::from(time_ms) - i128::from(self.alignment_ms)).div_euclid(self.duration_ms.into())
    }

    pub(super) fn start_of(self, index: i128) -> i128 {
        index * i128::from(self.duration_ms) + i128::from(self.alignment_ms)
    }

    /// The times that share a bucket with `time_ms`.
    pub(super) fn bucket_of(self, time_ms: u64) -> RangeInclusive<u64> {
        let start = self.start_of(self.index_of(time_ms));
        let end = start + i128::from(self.duration_ms) - 1;
        start.max(0) as u64..=end.min(Sample::MAX_TIME_MS.into()) as u64
    }
}

#[derive(Clone)]
pub struct Rule {
    pub destination: Name,
    pub aggregator: Aggregator,
    pub grid: Grid,
    /// Absent until the open bucket has a sample that counts.
    pub(super) open: Option<OpenBucket>,
}

#[derive(Clone)]
pub(super) struct OpenBucket {
    pub times_ms: RangeInclusive<u64>,
    pub summary: Summary,
}

/// A change to a destination.
#[derive(Debug, PartialEq)]
pub enum Edit {
    /// The value of the bucket that was open.
    Close(Sample),
    Put(Sample),
    Remove(RangeInclusive<u64>),
}

#[derive(Debug, PartialEq)]
pub struct Output {
    pub destination: Name,
    pub edits: Vec<Edit>,
}

impl Rule {
    pub fn new(destination: &[u8], aggregator: Aggregator, grid: Grid) -> Rule {
        Rule { destination: destination.into(), aggregator, grid, open: None }
    }

    /// The value of the open bucket so far.
    pub fn open_bucket(&self) -> Option<Sample> {
        self.open.as_ref().map(|open| self.sample_for(open))
    }

    fn sample_for(&self, bucket: &OpenBucket) -> Sample {
        Sample { time_ms: *bucket.times_ms.start(), value: bucket.summary.value(self.aggregator) }
    }

    /// Takes a sample that is later than every other.
    pub(super) fn append(&mut self, sample: Sample) -> Option<Edit> {
        let counts = self.aggregator.takes(sample.value);
        if let Some(open) = self.open.as_mut().filter(|open| sample.time_ms <= *open.times_ms.end()) {
            if counts {
                open.summary.add(sample);
            }
            return None;
        }
        let mut closed = self.open.take();
        if counts {
            let mut open =
                OpenBucket { times_ms: self.grid.bucket_of(sample.time_ms), summary: Summary::from_zero(sample) };
            if let Some(closed) = closed.as_mut().filter(|_| self.aggregator == Aggregator::TimeWeightedAverage) {
                open.summary.extend_back(closed.summary.last, *open.times_ms.start());
                closed.summary.extend(sample, closed.times_ms.end() + 1);
            }
            self.open = Some(open);
        }
        closed.map(|closed| Edit::Close(self.sample_for(&closed)))
    }

    /// Follows a change to the samples of `span`. Before it, the newest sample was at `newest_ms`, which is not before
    /// the span. If the span is more than one bucket, those between its ends are now empty.
    pub(super) fn revise(&mut self, series: &TimeSeries, span: RangeInclusive<u64>, newest_ms: u64) -> Vec<Edit> {
        let first = self.grid.bucket_of(*span.start());
        let last = self.grid.bucket_of(newest_ms.min(*span.end()));
        let was_open = self.grid.bucket_of(newest_ms);
        let open = series.last().map(|newest| self.grid.bucket_of(newest.time_ms));
        let mut edits = Vec::new();
        if first != last {
            edits.push(Edit::Remove(first.end() + 1..=last.start() - 1));
        }
        let ends = if first == last { &[&first][..] } else { &[&first, &last] };
        for &bucket in ends.iter().filter(|&&bucket| *bucket != was_open && Some(bucket) != open.as_ref()) {
            edits.push(match self.summarise(series, bucket.clone()) {
                Some(closed) => Edit::Put(self.sample_for(&closed)),
                None => Edit::Remove(*bucket.start()..=*bucket.start()),
            });
        }
        if last == was_open {
            // If that bucket has been emptied, an earlier one is open again.
            edits.extend(
                open.iter().filter(|&open| *open != was_open).map(|open| Edit::Remove(*open.start()..=*open.start())),
            );
            self.open = open.and_then(|open| self.summarise(series, open));
        }
        edits
    }

    fn summarise(&self, series: &TimeSeries, times_ms: RangeInclusive<u64>) -> Option<OpenBucket> {
        let counted = |span| series.range(span).filter(|sample| self.aggregator.takes(sample.value));
        let is_weighted = self.aggregator == Aggregator::TimeWeightedAverage;
        let mut samples = counted(times_ms.clone());
        let mut summary = Summary::from_zero(samples.next()?);
        if is_weighted
            && let Some(earlier) = times_ms.start().checked_sub(1).and_then(|to_ms| counted(0..=to_ms).next_back())
        {
            summary.extend_back(earlier, *times_ms.start());
        }
        samples.for_each(|sample| summary.add(sample));
        if is_weighted && let Some(later) = counted(times_ms.end() + 1..=u64::MAX).next() {
            summary.extend(later, times_ms.end() + 1);
        }
        Some(OpenBucket { times_ms, summary })
    }
}
