//! The options of the commands that create or alter a series.

use hashbrown::HashSet;

use super::{parse_ms, parse_value};
use crate::commands::prelude::*;
use crate::resp::integer;
use crate::types::Shared;
use crate::types::time_series::{DuplicatePolicy, Label, Settings};

/// Clients put options after the labels, so these words in upper case end them.
const OPTIONS: [&str; 8] =
    ["RETENTION", "ENCODING", "UNCOMPRESSED", "CHUNK_SIZE", "DUPLICATE_POLICY", "ON_DUPLICATE", "IGNORE", "TIMESTAMP"];

/// The settings that a request gives. What it leaves out is `None`.
#[derive(Default)]
pub struct Changes {
    retention_ms: Option<u64>,
    is_compressed: Option<bool>,
    chunk_bytes: Option<usize>,
    duplicate_policy: Option<DuplicatePolicy>,
    ignored: Option<(u64, f64)>,
    labels: Option<Vec<Label>>,
}

impl Changes {
    /// Parses all of `args`. `other` gets each option that is no setting, with the words after it.
    pub fn parse(mut args: Args, mut other: impl FnMut(&str, &mut Args) -> Outcome) -> Result<Changes, Error> {
        let mut changes = Changes::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "RETENTION" => {
                    let retention_ms = args.next().and_then(parse_ms);
                    changes.retention_ms = Some(retention_ms.ok_or(Error::new("ERR TSDB: Couldn't parse RETENTION"))?);
                }
                "ENCODING" if args.keyword("COMPRESSED") => changes.is_compressed = Some(true),
                "ENCODING" if args.keyword("UNCOMPRESSED") => changes.is_compressed = Some(false),
                "ENCODING" => return Err(Error::new("ERR TSDB: unknown ENCODING parameter")),
                "UNCOMPRESSED" => changes.is_compressed = Some(false),
                "CHUNK_SIZE" => changes.chunk_bytes = Some(parse_chunk_bytes(&mut args)?),
                "DUPLICATE_POLICY" => changes.duplicate_policy = Some(parse_policy(&mut args)?),
                "IGNORE" => changes.ignored = Some(parse_ignored(&mut args)?),
                "LABELS" => changes.labels = Some(parse_labels(&mut args)?),
                name => other(name, &mut args)?,
            }
        }
        Ok(changes)
    }

    pub fn apply_to(self, old: &Settings) -> Settings {
        let (ignored_time_ms, ignored_change) = self.ignored.unwrap_or((old.ignored_time_ms, old.ignored_change));
        Settings {
            retention_ms: self.retention_ms.unwrap_or(old.retention_ms),
            chunk_bytes: self.chunk_bytes.unwrap_or(old.chunk_bytes),
            is_compressed: self.is_compressed.unwrap_or(old.is_compressed),
            duplicate_policy: self.duplicate_policy.unwrap_or(old.duplicate_policy),
            ignored_time_ms,
            ignored_change,
            labels: self.labels.map_or_else(|| old.labels.clone(), Shared::new),
        }
    }
}

pub fn parse_policy(args: &mut Args) -> Result<DuplicatePolicy, Error> {
    let name = args.next().ok_or(Error::new("ERR TSDB: Couldn't parse DUPLICATE_POLICY"))?;
    let policy = DuplicatePolicy::ALL.into_iter().find(|policy| name.eq_ignore_ascii_case(policy.name().as_bytes()));
    policy.ok_or(Error::new("ERR TSDB: Unknown DUPLICATE_POLICY"))
}

fn parse_chunk_bytes(args: &mut Args) -> Result<usize, Error> {
    let bytes = args.parse::<i64>().or(Err(Error::new("ERR TSDB: Couldn't parse CHUNK_SIZE")))?;
    let bytes = usize::try_from(bytes).ok().filter(|bytes| Settings::CHUNK_BYTES.contains(bytes) && bytes % 8 == 0);
    bytes.ok_or(Error::new("ERR TSDB: CHUNK_SIZE value must be a multiple of 8 in the range [48 .. 1048576]"))
}

fn parse_ignored(args: &mut Args) -> Result<(u64, f64), Error> {
    match (args.next().and_then(integer::parse), args.next().and_then(parse_value)) {
        (Some(time_ms @ 0..), Some(change @ 0.0..)) => Ok((time_ms as u64, change)),
        (Some(_), Some(_)) => Err(Error::new("ERR TSDB: IGNORE arguments cannot be negative")),
        _ => Err(Error::new("ERR TSDB: Couldn't parse IGNORE")),
    }
}

fn parse_labels(args: &mut Args) -> Result<Vec<Label>, Error> {
    let mut labels = Vec::new();
    let mut names = HashSet::new();
    while let Some(name) = args.peek().filter(|word| !OPTIONS.iter().any(|option| option.as_bytes() == *word)) {
        // A filter could not spell a value with these.
        let value = args.nth(1).filter(|value| !value.is_empty() && !value.iter().any(|byte| b"(),".contains(byte)));
        let value = value.filter(|_| !name.is_empty() && names.insert(name));
        labels.push((name.into(), value.ok_or(Error::new("ERR TSDB: Couldn't parse LABELS"))?.into()));
    }
    Ok(labels)
}
