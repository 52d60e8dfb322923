//! Time series: samples in compressed chunks, with labels, a retention period and a rule for duplicates.

mod aggregate;
mod bits;
mod chunk;
mod query;
mod samples;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

pub use aggregate::{Aggregator, reduce};
use chunk::Chunk;
pub use query::{Buckets, Query, Stamp, TooManyEmptyBuckets};
use samples::Samples;

use super::custom::{CustomType, Format, Sink, Source};
use super::{Shared, Unshare};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub time_ms: u64,
    pub value: f64,
}

impl Sample {
    /// The latest time that a reply can spell.
    pub const MAX_TIME_MS: u64 = i64::MAX as u64;
}

/// What becomes of a sample whose time is taken. Files hold the position in [`DuplicatePolicy::ALL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DuplicatePolicy {
    Block,
    First,
    Last,
    Min,
    Max,
    Sum,
}

impl DuplicatePolicy {
    pub const ALL: [DuplicatePolicy; 6] = [Self::Block, Self::First, Self::Last, Self::Min, Self::Max, Self::Sum];

    pub fn name(self) -> &'static str {
        ["block", "first", "last", "min", "max", "sum"][self as usize]
    }

    fn resolve(self, old: f64, new: f64) -> Result<f64, Rejection> {
        match self {
            Self::Block => Err(Rejection::Duplicate),
            Self::First => Ok(old),
            Self::Last => Ok(new),
            Self::Min => Ok(if new < old { new } else { old }),
            Self::Max => Ok(if new > old { new } else { old }),
            Self::Sum => Ok(old + new),
        }
    }
}

/// Why a sample was not stored.
#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    Duplicate,
    OlderThanRetention,
    /// It is so close to the newest sample, which is at this time, that the series ignores it.
    Insignificant {
        newest_ms: u64,
    },
}

/// A label's name and value.
pub type Label = (Box<[u8]>, Box<[u8]>);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// How much older than the newest sample a sample may be. Zero keeps all.
    pub retention_ms: u64,
    pub chunk_bytes: usize,
    /// Only reported: chunks are compressed either way.
    pub is_compressed: bool,
    pub duplicate_policy: DuplicatePolicy,
    /// Under [`DuplicatePolicy::Last`], a sample within both of these of the newest is ignored.
    pub ignored_time_ms: u64,
    pub ignored_change: f64,
    pub labels: Shared<Vec<Label>>,
}

impl Settings {
    pub const CHUNK_BYTES: RangeInclusive<usize> = 48..=1 << 20;

    pub fn label(&self, name: &[u8]) -> Option<&[u8]> {
        self.labels.iter().find(|label| *label.0 == *name).map(|label| &*label.1)
    }

    fn save(&self, sink: &mut dyn Sink) {
        sink.number(self.retention_ms);
        sink.number(self.chunk_bytes as u64);
        sink.number(self.is_compressed.into());
        sink.number(self.duplicate_policy as u64);
        sink.number(self.ignored_time_ms);
        sink.number(self.ignored_change.to_bits());
        sink.number(self.labels.len() as u64);
        for (name, value) in self.labels.iter() {
            sink.bytes(name);
            sink.bytes(value);
        }
    }

    fn load(source: &mut dyn Source) -> Option<Settings> {
        Some(Settings {
            retention_ms: source.number().filter(|&time_ms| time_ms <= Sample::MAX_TIME_MS)?,
            chunk_bytes: Some(source.number()? as usize).filter(|bytes| Self::CHUNK_BYTES.contains(bytes))?,
            is_compressed: source.number()? != 0,
            duplicate_policy: *DuplicatePolicy::ALL.get(source.number()? as usize)?,
            ignored_time_ms: source.number().filter(|&time_ms| time_ms <= Sample::MAX_TIME_MS)?,
            ignored_change: f64::from_bits(source.number()?),
            labels: Shared::new(
                (0..source.number()?)
                    .map(|_| Some((source.bytes()?.into(), source.bytes()?.into())))
                    .collect::<Option<_>>()?,
            ),
        })
    }
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            retention_ms: 0,
            chunk_bytes: 4096,
            is_compressed: true,
            duplicate_policy: DuplicatePolicy::Block,
            ignored_time_ms: 0,
            ignored_change: 0.0,
            labels: Shared::default(),
        }
    }
}

/// What `TS.INFO DEBUG` tells of a chunk.
pub struct ChunkSummary {
    pub span: RangeInclusive<u64>,
    pub samples: usize,
    pub bytes: usize,
}

#[derive(Clone)]
pub struct TimeSeries {
    settings: Settings,
    /// May still hold samples from before [`TimeSeries::horizon_ms`], which nothing shows.
    samples: Samples,
}

impl TimeSeries {
    pub fn new(settings: Settings) -> TimeSeries {
        TimeSeries { settings, samples: Samples::default() }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn alter(&mut self, settings: Settings) {
        self.purge();
        self.settings = settings;
    }

    pub fn last(&self) -> Option<Sample> {
        self.samples.last()
    }

    /// The earliest time within the retention period.
    fn horizon_ms(&self) -> u64 {
        match (self.settings.retention_ms, self.last()) {
            (0, _) | (_, None) => 0,
            (retention_ms, Some(last)) => last.time_ms.saturating_sub(retention_ms),
        }
    }

    /// Removes what has passed the horizon, before a change that could move the horizon back.
    fn purge(&mut self) {
        if let Some(expired_ms) = self.horizon_ms().checked_sub(1) {
            self.samples.remove(0..=expired_ms);
        }
    }

    /// Stores a sample, under the series' own duplicate policy unless another is given.
    pub fn add(&mut self, sample: Sample, policy: Option<DuplicatePolicy>) -> Result<(), Rejection> {
        let policy = policy.unwrap_or(self.settings.duplicate_policy);
        if sample.time_ms < self.horizon_ms() {
            return Err(Rejection::OlderThanRetention);
        }
        if let Some(last) = self.last()
            && policy == DuplicatePolicy::Last
            && sample.time_ms.checked_sub(last.time_ms).is_some_and(|gap| gap <= self.settings.ignored_time_ms)
            && (sample.value - last.value).abs() <= self.settings.ignored_change
        {
            return Err(Rejection::Insignificant { newest_ms: last.time_ms });
        }
        self.samples.upsert(sample, self.settings.chunk_bytes, |old| policy.resolve(old, sample.value))?;
        self.samples.trim(self.horizon_ms());
        Ok(())
    }

    /// Removes the samples of `span`, and returns how many there were.
    pub fn remove(&mut self, span: RangeInclusive<u64>) -> usize {
        self.purge();
        self.samples.remove(span)
    }

    pub fn range(&self, span: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Sample> + use<'_> {
        self.samples.range(self.horizon_ms().max(*span.start())..=*span.end())
    }

    /// About how many samples lie in `span`, counted no further than `limit`.
    pub fn count_roughly(&self, span: RangeInclusive<u64>, limit: usize) -> usize {
        self.samples.count_roughly(span, limit)
    }

    pub fn sample_count(&self) -> usize {
        self.samples.count(self.horizon_ms()..=Sample::MAX_TIME_MS)
    }

    pub fn chunks(&self) -> impl Iterator<Item = ChunkSummary> {
        self.samples.chunks().map(|chunk| ChunkSummary {
            span: chunk.first_ms()..=chunk.last.time_ms,
            samples: chunk.sample_count(),
            bytes: chunk.memory(),
        })
    }
}

crate::custom_type!(TimeSeries);

impl CustomType for TimeSeries {
    const NAME: &'static str = "TSDB-TYPE";
    const FORMATS: &'static [Format] = &[Format::new(b"percoreTS", 0)];

    fn memory(&self) -> usize {
        let labels = self.settings.labels.iter().map(|(name, value)| size_of::<Label>() + name.len() + value.len());
        labels.sum::<usize>() + self.samples.memory()
    }

    /// The settings, then each chunk after its number of samples, then a zero.
    async fn save(&self, sink: &mut dyn Sink) {
        self.settings.save(sink);
        let mut from_ms = 0;
        while let Some(chunk) = self.samples.chunk_from(from_ms) {
            let last = chunk.last;
            for number in [chunk.sample_count() as u64, chunk.first_ms(), last.time_ms, last.value.to_bits()] {
                sink.number(number);
            }
            sink.bytes(chunk.bytes());
            sink.breathe().await;
            from_ms = last.time_ms + 1;
        }
        sink.number(0);
    }

    fn load(_format: Format, source: &mut dyn Source) -> Option<TimeSeries> {
        let mut series = TimeSeries::new(Settings::load(source)?);
        while let len @ 1.. = source.number()? {
            let first_ms = source.number()?;
            let last = Sample { time_ms: source.number()?, value: f64::from_bits(source.number()?) };
            let chunk = Chunk::restore(len, first_ms, &source.bytes()?, last)?;
            if series.last().is_some_and(|last| last.time_ms >= chunk.first_ms()) {
                return None;
            }
            series.samples.push_chunk(chunk);
        }
        Some(series)
    }

    fn unshare_chunks(&mut self) {
        Shared::make_mut(&mut self.settings.labels);
        self.samples.unshare();
    }

    fn dismantle(&mut self) -> bool {
        self.samples.dismantle()
    }
}
