//! Time series: samples in compressed chunks, with labels, a retention period, a policy for duplicates, and rules that
//! compact them into other series.

mod aggregate;
mod bits;
mod chunk;
mod file;
mod gorilla;
mod query;
mod rule;
mod samples;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::ops::RangeInclusive;

pub use aggregate::{Aggregator, reduce};
pub use query::{Buckets, Query, Stamp, TooManyEmptyBuckets, View};
pub use rule::{Edit, Grid, Output, Rule};
use samples::Samples;

use super::custom::{CustomType, Format, Sink, Source};
use super::{Shared, Unshare};
pub use crate::config::DuplicatePolicy;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub time_ms: u64,
    pub value: f64,
}

impl Sample {
    /// The latest time that a reply can spell.
    pub const MAX_TIME_MS: u64 = i64::MAX as u64;
}

/// The value to keep when a sample's time is taken.
fn resolve(policy: DuplicatePolicy, old: f64, new: f64) -> Result<f64, Rejection> {
    match policy {
        DuplicatePolicy::Block => Err(Rejection::Duplicate),
        DuplicatePolicy::First => Ok(if old.is_nan() { new } else { old }),
        DuplicatePolicy::Last => Ok(if new.is_nan() { old } else { new }),
        _ if old.is_nan() != new.is_nan() => Err(Rejection::OneIsNan),
        DuplicatePolicy::Min => Ok(if new < old { new } else { old }),
        DuplicatePolicy::Max => Ok(if new > old { new } else { old }),
        DuplicatePolicy::Sum => Ok(old + new),
    }
}

/// Why a sample was not stored.
#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    Duplicate,
    /// The policy would have to combine a NaN with a number.
    OneIsNan,
    OlderThanRetention,
    /// It is so close to the newest sample, which is at this time, that the series ignores it.
    Insignificant {
        newest_ms: u64,
    },
}

/// The key of a series.
pub type Name = Shared<[u8]>;

/// A label's name and value.
pub type Label = (Box<[u8]>, Box<[u8]>);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// How much older than the newest sample a sample may be. Zero keeps all.
    pub retention_ms: u64,
    pub chunk_bytes: usize,
    pub is_compressed: bool,
    /// `None` follows the server's setting. Only a series from a file has that.
    pub duplicate_policy: Option<DuplicatePolicy>,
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
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            retention_ms: 0,
            chunk_bytes: 4096,
            is_compressed: true,
            duplicate_policy: Some(DuplicatePolicy::Block),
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

/// A rule is in force while both of its ends name each other. Either may be deleted without the other's knowledge, so
/// whoever follows `source` or a rule must check that.
#[derive(Clone)]
pub struct TimeSeries {
    /// The keyspace keeps it up to date. Files hold it, and the index of labels shares it.
    pub name: Name,
    /// The series that is compacted into this one.
    pub source: Option<Name>,
    pub rules: Vec<Rule>,
    settings: Settings,
    /// May still hold samples from before [`TimeSeries::horizon_ms`], which nothing shows.
    samples: Samples,
}

impl TimeSeries {
    pub fn new(settings: Settings) -> TimeSeries {
        TimeSeries {
            name: Name::from(&b""[..]),
            source: None,
            rules: Vec::new(),
            settings,
            samples: Samples::default(),
        }
    }

    /// The names at the other ends of its rules.
    pub fn peers(&self) -> impl Iterator<Item = &Name> {
        self.source.iter().chain(self.rules.iter().map(|rule| &rule.destination))
    }

    pub fn retain_peers(&mut self, keeps: impl Fn(&[u8]) -> bool) {
        self.source.take_if(|source| !keeps(source));
        self.rules.retain(|rule| keeps(&rule.destination));
    }

    pub fn rule_for(&self, destination: &[u8]) -> Option<&Rule> {
        self.rules.iter().find(|rule| *rule.destination == *destination)
    }

    pub fn feeds(&self, destination: &TimeSeries) -> bool {
        destination.source.as_ref() == Some(&self.name) && self.rule_for(&destination.name).is_some()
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

    /// Stores a sample, and returns what the destinations of its rules are to get.
    pub fn add(&mut self, sample: Sample, policy: DuplicatePolicy) -> Result<Vec<Output>, Rejection> {
        if sample.time_ms < self.horizon_ms() {
            return Err(Rejection::OlderThanRetention);
        }
        let last = self.last();
        if let Some(last) = last
            && policy == DuplicatePolicy::Last
            && sample.time_ms.checked_sub(last.time_ms).is_some_and(|gap| gap <= self.settings.ignored_time_ms)
            && (sample.value - last.value).abs() <= self.settings.ignored_change
        {
            return Err(Rejection::Insignificant { newest_ms: last.time_ms });
        }
        self.samples.upsert(sample, &self.settings, |old| resolve(policy, old, sample.value))?;
        self.samples.trim(self.horizon_ms());
        Ok(self.follow_rules(|rule, series| match last.filter(|last| sample.time_ms <= last.time_ms) {
            Some(last) => rule.revise(series, sample.time_ms..=sample.time_ms, last.time_ms),
            None => rule.append(sample).into_iter().collect(),
        }))
    }

    /// Removes the samples of `span`. Returns how many there were, and what the destinations of its rules are to get.
    pub fn remove(&mut self, span: RangeInclusive<u64>) -> (usize, Vec<Output>) {
        self.purge();
        let Some(last) = self.last().filter(|last| !span.is_empty() && *span.start() <= last.time_ms) else {
            return (0, Vec::new());
        };
        let removed = self.samples.remove(span.clone());
        (removed, self.follow_rules(|rule, series| rule.revise(series, span.clone(), last.time_ms)))
    }

    /// Whether `rule` could still work out the bucket of `time_ms` from the samples.
    pub fn retains_bucket(&self, rule: &Rule, time_ms: u64) -> bool {
        *rule.grid.bucket_of(time_ms).start() >= self.horizon_ms()
    }

    fn follow_rules(&mut self, follow: impl Fn(&mut Rule, &TimeSeries) -> Vec<Edit>) -> Vec<Output> {
        let mut rules = std::mem::take(&mut self.rules);
        let mut outputs = Vec::new();
        for rule in &mut rules {
            let edits = follow(rule, self);
            if !edits.is_empty() {
                outputs.push(Output { destination: rule.destination.clone(), edits });
            }
        }
        self.rules = rules;
        outputs
    }

    /// Takes a change from its source. What is older than its own retention period is dropped.
    pub fn apply(&mut self, edit: &Edit) {
        match *edit {
            Edit::Close(sample) | Edit::Put(sample) if sample.time_ms >= self.horizon_ms() => {
                let Ok(()) = self.samples.upsert(sample, &self.settings, |_| Ok::<_, Infallible>(sample.value));
                self.samples.trim(self.horizon_ms());
            }
            Edit::Close(_) | Edit::Put(_) => {}
            Edit::Remove(ref span) => {
                self.purge();
                self.samples.remove(span.clone());
            }
        }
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
    const FORMATS: &'static [Format] = &[file::NEWEST, file::FORMER];

    fn format(&self) -> Format {
        file::WRITTEN
    }

    fn memory(&self) -> usize {
        /// A label's place in the index.
        const INDEXED_BYTES: usize = 40;
        let labels = self.settings.labels.iter().map(|(name, value)| name.len() + value.len());
        labels.map(|bytes| size_of::<Label>() + INDEXED_BYTES + bytes).sum::<usize>()
            + self.peers().chain([&self.name]).map(|name| size_of::<usize>() + name.len()).sum::<usize>()
            + self.rules.capacity() * size_of::<Rule>()
            + self.samples.memory()
    }

    async fn save(&self, sink: &mut dyn Sink) {
        file::save(self, sink).await;
    }

    fn load(format: Format, source: &mut dyn Source) -> Option<TimeSeries> {
        if format.tag == file::FORMER.tag { file::load_former(source) } else { file::load(format.version, source) }
    }

    fn unshare_chunks(&mut self) {
        Shared::make_mut(&mut self.settings.labels);
        self.samples.unshare();
    }

    fn dismantle(&mut self) -> bool {
        self.samples.dismantle()
    }
}
