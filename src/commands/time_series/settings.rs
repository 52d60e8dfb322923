//! The options of the commands that create or alter a series.

use super::options::{Options, split_after, too_few_words};
use super::parse_value;
use crate::commands::prelude::*;
use crate::config::{ChunkEncoding, Config};
use crate::resp::{Words, float, integer};
use crate::types::Shared;
use crate::types::time_series::{DuplicatePolicy, Label, Settings};

/// Clients put options after the labels, so these words in upper case end them.
const OPTIONS: [&str; 8] =
    ["RETENTION", "ENCODING", "UNCOMPRESSED", "CHUNK_SIZE", "DUPLICATE_POLICY", "ON_DUPLICATE", "IGNORE", "TIMESTAMP"];

/// What a request has after its fixed words.
pub struct WriteOptions<'a> {
    /// Those before the labels, and those after them.
    options: [Option<Options<'a>>; 2],
    labels: Option<Args<'a>>,
}

impl<'a> WriteOptions<'a> {
    pub fn of(args: Args<'a>) -> WriteOptions<'a> {
        let (before, mut rest) = split_after(args, "LABELS");
        let labels = rest.as_mut().and_then(|rest| {
            let names = (*rest).step_by(2).take_while(|name| !OPTIONS.iter().any(|option| option.as_bytes() == *name));
            rest.split_off(rest.len().min(2 * names.count()))
        });
        WriteOptions { options: [Some(Options(before)), rest.map(Options)], labels }
    }

    pub fn after(&self, name: &str) -> Option<Args<'a>> {
        self.options.iter().flatten().find_map(|options| options.after(name))
    }

    pub fn has_labels(&self) -> bool {
        self.labels.is_some()
    }

    /// `settings`, with the changes that the request asks for.
    pub fn apply_to(&self, mut settings: Settings) -> Result<Settings, Error> {
        if let Some(labels) = self.labels {
            settings.labels = Shared::new(parse_labels(labels)?);
        }
        if let Some(mut args) = self.after("RETENTION") {
            let retention_ms = args.parse::<i64>().or(Err(Error::new("ERR TSDB: Couldn't parse RETENTION")))?;
            settings.retention_ms = retention_ms.try_into().or(Err(Error::new("TSDB: Couldn't parse RETENTION")))?;
        }
        if let Some(args) = self.after("CHUNK_SIZE") {
            settings.chunk_bytes = parse_chunk_bytes(args)?;
        }
        settings.is_compressed = self.is_compressed()?.unwrap_or(settings.is_compressed);
        settings.duplicate_policy = self.policy("DUPLICATE_POLICY")?.or(settings.duplicate_policy);
        if let Some(args) = self.after("IGNORE") {
            (settings.ignored_time_ms, settings.ignored_change) = parse_ignored(args)?;
        }
        Ok(settings)
    }

    pub fn policy(&self, option: &str) -> Result<Option<DuplicatePolicy>, Error> {
        use DuplicatePolicy::*;
        let Some(mut args) = self.after(option) else { return Ok(None) };
        let name = args.next().ok_or(Error::new("ERR TSDB: Couldn't parse DUPLICATE_POLICY"))?;
        let is_named = |policy: &DuplicatePolicy| name.eq_ignore_ascii_case(policy.as_str().as_bytes());
        let policy = [Block, First, Last, Min, Max, Sum].into_iter().find(is_named);
        policy.map(Some).ok_or(Error::new("ERR TSDB: Unknown DUPLICATE_POLICY"))
    }

    fn is_compressed(&self) -> Result<Option<bool>, Error> {
        let Some(mut args) = self.after("ENCODING") else {
            return Ok(self.after("COMPRESSED").map(|_| true).or(self.after("UNCOMPRESSED").map(|_| false)));
        };
        match args.option().ok_or_else(|| too_few_words(args))?.as_str() {
            "COMPRESSED" => Ok(Some(true)),
            "UNCOMPRESSED" => Ok(Some(false)),
            _ => Err(Error::new("ERR TSDB: unknown ENCODING parameter")),
        }
    }
}

/// What a series gets unless its request says otherwise.
pub fn defaults(config: &Config) -> Settings {
    Settings {
        retention_ms: config.ts_retention_ms,
        chunk_bytes: config.ts_chunk_size_bytes,
        is_compressed: config.ts_encoding == ChunkEncoding::Compressed,
        duplicate_policy: Some(config.ts_duplicate_policy),
        ignored_time_ms: config.ts_ignore_max_time_diff_ms,
        ignored_change: config.ts_ignore_max_val_diff,
        labels: Shared::default(),
    }
}

/// A `TS.CREATE` that leaves nothing to the defaults of whoever replays it.
pub fn spell_creation<'w>(words: &'w mut Words, key: Key, settings: &Settings) -> &'w mut Words {
    let mut ignored_change = Vec::new();
    float::write(settings.ignored_change, &mut ignored_change);
    words.push(b"TS.CREATE").push(key).push(b"RETENTION").number(settings.retention_ms);
    words.push(b"CHUNK_SIZE").number(settings.chunk_bytes);
    words.push(b"ENCODING").push(if settings.is_compressed { b"COMPRESSED" } else { b"UNCOMPRESSED" });
    if let Some(policy) = settings.duplicate_policy {
        words.push(b"DUPLICATE_POLICY").push(policy.as_str().as_bytes());
    }
    words.push(b"IGNORE").number(settings.ignored_time_ms).push(&ignored_change);
    words.push(b"LABELS").all(settings.labels.iter().flat_map(|(name, value)| [name, value]))
}

fn parse_chunk_bytes(mut args: Args) -> Result<usize, Error> {
    let bytes = args.parse::<i64>().or(Err(Error::new("ERR TSDB: Couldn't parse CHUNK_SIZE")))?;
    let bytes = usize::try_from(bytes).ok().filter(|bytes| Settings::CHUNK_BYTES.contains(bytes) && bytes % 8 == 0);
    bytes.ok_or(Error::new("ERR TSDB: CHUNK_SIZE value must be a multiple of 8 in the range [48 .. 1048576]"))
}

fn parse_ignored(mut args: Args) -> Result<(u64, f64), Error> {
    match (args.next().and_then(integer::parse), args.next().and_then(parse_value)) {
        (Some(time_ms @ 0..), Some(change @ 0.0..)) => Ok((time_ms as u64, change)),
        (Some(_), Some(_)) => Err(Error::new("ERR TSDB: IGNORE arguments cannot be negative")),
        _ => Err(Error::new("ERR TSDB: Couldn't parse IGNORE")),
    }
}

/// A last name without a value counts for nothing.
fn parse_labels(args: Args) -> Result<Vec<Label>, Error> {
    let mut labels = Vec::with_capacity(args.len() / 2);
    for (name, value) in fiber::stepping(args.pairs()) {
        // A filter could not spell a value with these.
        if name.is_empty() || value.is_empty() || value.iter().any(|byte| b"(),".contains(byte)) {
            return Err(Error::new("ERR TSDB: Couldn't parse LABELS"));
        }
        labels.push((name.into(), value.into()));
    }
    Ok(labels)
}
