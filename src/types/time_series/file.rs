//! A series in files, as RedisTimeSeries has it: a header, the rules, and the chunks.
//!
//! The module's chunks are coded otherwise than ours, so each is converted on its way. What a chunk or the header
//! repeats of the samples is not trusted, and is worked out from them.

use std::convert::Infallible;

use super::aggregate::Summary;
use super::bits::{BitReader, BitString};
use super::chunk::{self, Chunk};
use super::gorilla::Coder;
use super::rule::OpenBucket;
use super::{Aggregator, DuplicatePolicy, Grid, Label, Rule, Sample, Settings, TimeSeries};
use crate::config::MAX_COMPACTIONS;
use crate::fiber;
use crate::types::Shared;
use crate::types::custom::{Format, Sink, Source};

/// The first version that has each of these.
mod since {
    pub const ENCODING: u16 = 1;
    pub const CHUNKS: u16 = 2;
    /// Also a flag in the open bucket of `first`, and for a while in those of `last`, `sum` and `count`.
    pub const DUPLICATE_POLICY: u16 = 3;
    pub const OVERFLOW: u16 = 4;
    pub const ALIGNMENT: u16 = 6;
    pub const BARE_VALUES: u16 = 7;
    pub const IGNORE: u16 = 8;
    pub const NAN: u16 = 9;
}

pub const NEWEST: Format = Format::new(b"TSDB-TYPE", since::NAN);
/// The newest adds nothing that is needed, and fewer servers load it.
pub const WRITTEN: Format = Format::new(b"TSDB-TYPE", since::IGNORE);
/// percore 0.1's own.
pub const FORMER: Format = Format::new(b"percoreTS", 0);

const UNCOMPRESSED: u64 = 1;
const COMPRESSED: u64 = 2;
const NO_BUCKET: u64 = u64::MAX;
const SAMPLE_BYTES: usize = 16;

/// By their numbers.
const POLICIES: [Option<DuplicatePolicy>; 7] = {
    use DuplicatePolicy::*;
    [None, Some(Block), Some(Last), Some(First), Some(Min), Some(Max), Some(Sum)]
};

pub async fn save(series: &TimeSeries, sink: &mut dyn Sink) {
    save_header(series, sink);
    sink.number(series.settings.labels.len() as u64);
    for (name, value) in series.settings.labels.iter() {
        sink.bytes(name);
        sink.bytes(value);
        sink.breathe().await;
    }
    sink.number(series.rules.len() as u64);
    for rule in &series.rules {
        save_rule(rule, sink);
        sink.breathe().await;
    }
    let save_chunk = if series.settings.is_compressed { save_compressed } else { save_uncompressed };
    // The module needs a chunk even for no samples.
    sink.number(series.samples.chunks().count().max(1) as u64);
    if series.last().is_none() {
        save_chunk(&[], sink);
    }
    let mut from_ms = 0;
    while let Some(chunk) = series.samples.chunk_from(from_ms) {
        save_chunk(&chunk.samples(), sink);
        from_ms = chunk.last.time_ms + 1;
        sink.breathe().await;
    }
}

fn save_header(series: &TimeSeries, sink: &mut dyn Sink) {
    let settings = &series.settings;
    let last = series.last().unwrap_or_default();
    sink.bytes(&series.name);
    sink.number(settings.retention_ms);
    sink.number(settings.chunk_bytes as u64);
    sink.number(if settings.is_compressed { COMPRESSED } else { UNCOMPRESSED });
    sink.number(last.time_ms);
    sink.double(last.value);
    sink.number(series.samples.count(0..=Sample::MAX_TIME_MS) as u64);
    sink.number(POLICIES.iter().take_while(|&&policy| policy != settings.duplicate_policy).count() as u64);
    sink.number(series.source.is_some().into());
    if let Some(source) = &series.source {
        sink.bytes(source);
    }
    sink.number(settings.ignored_time_ms);
    sink.double(settings.ignored_change);
}

fn save_rule(rule: &Rule, sink: &mut dyn Sink) {
    use Aggregator::*;
    let (start_ms, end_ms) =
        rule.open.as_ref().map_or((0, 0), |open| (*open.times_ms.start(), open.times_ms.end() + 1));
    let is_empty = rule.open.is_none();
    sink.bytes(&rule.destination);
    sink.number(rule.grid.duration_ms);
    sink.number(rule.grid.alignment_ms);
    sink.number(rule.aggregator.number());
    sink.number(if is_empty { NO_BUCKET } else { start_ms });
    let summary = rule.open.as_ref().map_or_else(empty_summary, |open| open.summary);
    match rule.aggregator {
        Min | Max | Range => {
            sink.double(if rule.aggregator == Min { f64::MIN } else { summary.max });
            sink.double(if rule.aggregator == Max { f64::MAX } else { summary.min });
        }
        Sum | Last | Count | CountNan | CountAll => sink.double(summary.value(rule.aggregator)),
        First => {
            sink.double(summary.first.value);
            sink.number(is_empty.into());
        }
        Average => {
            sink.double(summary.running_average.unwrap_or(summary.sum));
            sink.double(summary.count);
            sink.number(summary.running_average.is_some().into());
        }
        PopulationDeviation | SampleDeviation | PopulationVariance | SampleVariance => {
            sink.double(summary.offsets);
            sink.double(summary.squares);
            sink.number(summary.count as u64);
        }
        TimeWeightedAverage => {
            let Summary { first, last, .. } = summary;
            sink.double(summary.area);
            sink.number(last.time_ms);
            sink.double(last.value);
            // The last three: whether no sample came before the bucket, the count, and whether time runs backwards.
            for number in [start_ms, end_ms, first.time_ms, last.time_ms, 1, summary.count as u64, 0] {
                sink.number(number);
            }
        }
    }
}

fn empty_summary() -> Summary {
    let mut summary = Summary::from_zero(Sample::default());
    summary.count = 0.0;
    summary.min = f64::MAX;
    summary.max = f64::MIN;
    summary
}

/// The module reads whole words, and appends to a chunk that has room.
fn with_room(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize((bytes.len() + 1).next_multiple_of(SAMPLE_BYTES).max(*Settings::CHUNK_BYTES.start()), 0);
    bytes
}

fn save_compressed(samples: &[Sample], sink: &mut dyn Sink) {
    let first = samples.first().copied().unwrap_or_default();
    let mut coder = Coder::after(first);
    let mut bits = BitString::default();
    for &sample in samples.iter().skip(1) {
        coder.encode(sample, &mut bits);
    }
    let bytes = with_room(bits.bytes().to_vec());
    for number in [bytes.len(), samples.len(), bits.len_bits()] {
        sink.number(number as u64);
    }
    sink.number(first.value.to_bits());
    sink.number(first.time_ms);
    sink.number(coder.previous.time_ms);
    sink.signed(coder.interval_ms);
    sink.number(coder.previous.value.to_bits());
    sink.number(coder.leading.into());
    sink.number(coder.trailing.into());
    sink.bytes(&bytes);
}

fn save_uncompressed(samples: &[Sample], sink: &mut dyn Sink) {
    let words = samples.iter().flat_map(|sample| [sample.time_ms, sample.value.to_bits()]);
    let bytes = with_room(words.flat_map(u64::to_le_bytes).collect());
    sink.number(samples.first().map_or(0, |first| first.time_ms));
    sink.number(samples.len() as u64);
    sink.number(bytes.len() as u64);
    sink.bytes(&bytes);
}

pub fn load(version: u16, source: &mut dyn Source) -> Option<TimeSeries> {
    let mut series = load_header(version, source)?;
    series.settings.labels = load_labels(source)?;
    for _ in 0..source.number().filter(|&count| count <= MAX_COMPACTIONS as u64)? {
        series.rules.push(load_rule(version, source)?);
    }
    series.rules.shrink_to_fit();
    let mut filler = Filler::new(series);
    for _ in 0..source.number()? {
        if version < since::CHUNKS {
            filler.push(Sample { time_ms: source.number()?, value: source.double()? })?;
            continue;
        }
        let load_chunk = if filler.series.settings.is_compressed { load_compressed } else { load_uncompressed };
        load_chunk(source, &mut filler)?;
        filler.end_chunk();
    }
    let mut series = filler.finish();
    // The next sample must come after all that an open bucket has taken.
    let newest_ms = series.last().map(|last| last.time_ms);
    for rule in &mut series.rules {
        rule.open.take_if(|open| newest_ms < Some(open.summary.last.time_ms));
    }
    Some(series)
}

fn load_time(source: &mut dyn Source) -> Option<u64> {
    source.number().filter(|&time_ms| time_ms <= Sample::MAX_TIME_MS)
}

fn skip_numbers(source: &mut dyn Source, count: usize) -> Option<()> {
    (0..count).try_for_each(|_| source.number().map(drop))
}

fn load_header(version: u16, source: &mut dyn Source) -> Option<TimeSeries> {
    let mut series = TimeSeries::new(Settings { is_compressed: false, duplicate_policy: None, ..Settings::default() });
    let settings = &mut series.settings;
    series.name = source.bytes()?[..].into();
    settings.retention_ms = load_time(source)?;
    let unit_bytes = if version < since::CHUNKS { SAMPLE_BYTES } else { 1 };
    let chunk_bytes = (source.number()? as usize).saturating_mul(unit_bytes);
    settings.chunk_bytes = chunk_bytes.clamp(*Settings::CHUNK_BYTES.start(), *Settings::CHUNK_BYTES.end());
    if version >= since::ENCODING {
        settings.is_compressed = source.number()? & UNCOMPRESSED == 0;
    }
    if version >= since::CHUNKS {
        let _last_and_count = (source.number()?, source.double()?, source.number()?);
        if version >= since::DUPLICATE_POLICY {
            settings.duplicate_policy = *POLICIES.get(source.number()? as usize)?;
        }
        if source.number()? != 0 {
            series.source = Some(source.bytes()?[..].into());
        }
    }
    if version >= since::IGNORE {
        settings.ignored_time_ms = load_time(source)?;
        settings.ignored_change = source.double()?;
    }
    Some(series)
}

fn load_labels(source: &mut dyn Source) -> Option<Shared<Vec<Label>>> {
    let mut labels = Vec::new();
    for _ in fiber::stepping(0..source.number()?) {
        labels.push((source.bytes()?.into(), source.bytes()?.into()));
    }
    labels.shrink_to_fit();
    Some(Shared::new(labels))
}

fn load_rule(version: u16, source: &mut dyn Source) -> Option<Rule> {
    fiber::step();
    let destination = source.bytes()?.into_owned();
    let duration_ms = load_time(source).filter(|&duration_ms| duration_ms > 0)?;
    let alignment_ms = if version >= since::ALIGNMENT { load_time(source)? } else { 0 };
    let mut rule = Rule::new(&destination, Aggregator::numbered(source.number()?)?, Grid { duration_ms, alignment_ms });
    let start_ms = source.number()?;
    let is_used = version < since::NAN || source.number()? != 0;
    let summary = load_summary(version, rule.aggregator, source)?;
    if is_used && start_ms <= Sample::MAX_TIME_MS && summary.count > 0.0 {
        rule.open = Some(OpenBucket { times_ms: rule.grid.bucket_of(start_ms), summary });
    }
    Some(rule)
}

/// Only what `aggregator` needs is right. The count is zero if the fields show that there are no samples.
fn load_summary(version: u16, aggregator: Aggregator, source: &mut dyn Source) -> Option<Summary> {
    use Aggregator::*;
    let value = source.double()?;
    let mut summary = Summary::from_zero(Sample { time_ms: 0, value });
    match aggregator {
        Min | Max | Range => {
            summary.min = source.double()?;
            if version < since::ALIGNMENT {
                source.bytes()?;
            }
        }
        Sum | Last | Count | CountNan | CountAll => {
            skip_numbers(source, (since::DUPLICATE_POLICY..since::BARE_VALUES).contains(&version).into())?;
            if aggregator.is_count() {
                summary.count = value;
            }
        }
        First => {
            if version >= since::DUPLICATE_POLICY && source.number()? != 0 {
                summary.count = 0.0;
            }
        }
        Average => {
            summary.count = source.double()?;
            summary.running_average = (version >= since::OVERFLOW && source.number()? != 0).then_some(value);
        }
        PopulationDeviation | SampleDeviation | PopulationVariance | SampleVariance => {
            summary.squares = source.double()?;
            summary.count = source.number()? as f64;
        }
        TimeWeightedAverage => {
            summary.area = value;
            summary.last = Sample { time_ms: source.number()?, value: source.double()? };
            skip_numbers(source, 2)?;
            summary.first.time_ms = source.number()?.min(summary.last.time_ms);
            skip_numbers(source, 2)?;
            summary.count = source.number()? as f64;
            skip_numbers(source, 1)?;
        }
    }
    Some(summary)
}

fn load_compressed(source: &mut dyn Source, filler: &mut Filler) -> Option<()> {
    skip_numbers(source, 1)?;
    let count = source.number()?;
    skip_numbers(source, 1)?;
    let first = Sample { value: f64::from_bits(source.number()?), time_ms: source.number()? };
    skip_numbers(source, 5)?;
    let bytes = source.bytes()?;
    let mut bits = BitReader::new(&bytes);
    let mut coder = Coder::after(first);
    (0..count).try_for_each(|index| filler.push(if index == 0 { first } else { coder.decode(&mut bits)? }))
}

fn load_uncompressed(source: &mut dyn Source, filler: &mut Filler) -> Option<()> {
    skip_numbers(source, 1)?;
    let count = source.number()?;
    skip_numbers(source, 1)?;
    let bytes = source.bytes()?;
    let mut words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    (0..count).try_for_each(|_| filler.push(Sample { time_ms: words.next()?, value: f64::from_bits(words.next()?) }))
}

/// The settings and labels, then each of our own chunks after its number of samples, then a zero.
pub fn load_former(source: &mut dyn Source) -> Option<TimeSeries> {
    use DuplicatePolicy::*;
    let mut filler = Filler::new(TimeSeries::new(Settings {
        retention_ms: load_time(source)?,
        chunk_bytes: Some(source.number()? as usize).filter(|bytes| Settings::CHUNK_BYTES.contains(bytes))?,
        is_compressed: source.number()? != 0,
        duplicate_policy: Some(*[Block, First, Last, Min, Max, Sum].get(source.number()? as usize)?),
        ignored_time_ms: load_time(source)?,
        ignored_change: f64::from_bits(source.number()?),
        labels: load_labels(source)?,
    }));
    while let len @ 1.. = source.number()? {
        let first_ms = source.number()?;
        let last = Sample { time_ms: source.number()?, value: f64::from_bits(source.number()?) };
        for sample in Chunk::unpack(len, first_ms, &source.bytes()?, last)? {
            filler.push(sample)?;
        }
        filler.end_chunk();
    }
    Some(filler.finish())
}

/// Puts the samples of a file into a series.
struct Filler {
    series: TimeSeries,
    chunk: Vec<Sample>,
    /// The module can leave a few samples of a destination out of order. Each costs the coding of a chunk.
    strays_left: usize,
}

impl Filler {
    fn new(series: TimeSeries) -> Filler {
        Filler { series, chunk: Vec::new(), strays_left: 1024 }
    }

    fn push(&mut self, sample: Sample) -> Option<()> {
        fiber::step();
        if sample.time_ms > Sample::MAX_TIME_MS {
            return None;
        }
        if self.chunk.last().copied().or(self.series.last()).is_some_and(|last| sample.time_ms <= last.time_ms) {
            self.strays_left = self.strays_left.checked_sub(1)?;
            self.end_chunk();
            let TimeSeries { samples, settings, .. } = &mut self.series;
            return samples.upsert(sample, settings, |_| Ok::<_, Infallible>(sample.value)).ok();
        }
        self.chunk.push(sample);
        if self.chunk.len() == chunk::MAX_SAMPLES {
            self.end_chunk();
        }
        Some(())
    }

    fn end_chunk(&mut self) {
        if let Some(chunk) = Chunk::of(&self.chunk, self.series.settings.is_compressed) {
            self.series.samples.push_chunk(chunk);
        }
        self.chunk.clear();
    }

    fn finish(mut self) -> TimeSeries {
        self.end_chunk();
        self.series
    }
}
