//! The values of the `ts-` settings that are more than a word or an integer.

use super::setting::Words;
use super::syntax::{Integer, Syntax, only_word, spell};
use crate::resp::float;

/// In the order of their numbers in files.
pub const AGGREGATOR_NAMES: [&str; 15] = [
    "min", "max", "sum", "avg", "count", "first", "last", "range", "std.p", "std.s", "var.p", "var.s", "twa",
    "countnan", "countall",
];

/// For one series, since each of its samples goes through them all.
pub const MAX_COMPACTIONS: usize = 1024;

/// From the longest to the shortest.
const UNITS_MS: [(char, u64); 5] = [('d', 86_400_000), ('h', 3_600_000), ('M', 60_000), ('s', 1000), ('m', 1)];

/// A compaction that a series gets when a sample creates it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DefaultCompaction {
    /// One of [`AGGREGATOR_NAMES`].
    pub aggregator: &'static str,
    pub duration_ms: u64,
    pub retention_ms: u64,
    pub alignment_ms: u64,
}

impl DefaultCompaction {
    fn parse(text: &str) -> Option<DefaultCompaction> {
        let mut parts = text.split(':');
        let name = parts.next()?;
        let compaction = DefaultCompaction {
            aggregator: AGGREGATOR_NAMES.into_iter().find(|known| known.eq_ignore_ascii_case(name))?,
            duration_ms: parse_duration(parts.next()?).filter(|&duration_ms| duration_ms > 0)?,
            retention_ms: parse_duration(parts.next()?)?,
            alignment_ms: parts.next().map_or(Some(0), parse_duration)?,
        };
        parts.next().is_none().then_some(compaction)
    }

    fn show(&self) -> String {
        let alignment_ms = Some(self.alignment_ms).filter(|&alignment_ms| alignment_ms > 0);
        let durations = [self.duration_ms, self.retention_ms].into_iter().chain(alignment_ms).map(show_duration);
        format!("{}:{}", self.aggregator, durations.collect::<Vec<_>>().join(":"))
    }
}

fn parse_duration(text: &str) -> Option<u64> {
    if text == "0" {
        return Some(0);
    }
    let (digits, unit_ms) = UNITS_MS.into_iter().find_map(|(unit, ms)| Some((text.strip_suffix(unit)?, ms)))?;
    digits.parse::<u64>().ok()?.checked_mul(unit_ms).filter(|&ms| i64::try_from(ms).is_ok())
}

fn show_duration(ms: u64) -> String {
    let (unit, unit_ms) = UNITS_MS.into_iter().find(|unit| ms.is_multiple_of(unit.1)).expect("the last unit is 1 ms");
    format!("{}{unit}", ms / unit_ms)
}

pub(super) struct CompactionPolicy;

impl Syntax<Vec<DefaultCompaction>> for CompactionPolicy {
    fn parse(&self, words: &Words) -> Result<Vec<DefaultCompaction>, String> {
        let text = String::from_utf8_lossy(only_word(words)?);
        let compactions = text.split(';').filter(|part| !part.is_empty()).map(DefaultCompaction::parse);
        if compactions.clone().count() > MAX_COMPACTIONS {
            return Err(format!("argument must have at most {MAX_COMPACTIONS} compactions"));
        }
        compactions.collect::<Option<_>>().ok_or_else(|| "argument must be like 'avg:1M:30d;max:1h:0'".into())
    }

    fn show(&self, value: &Vec<DefaultCompaction>) -> Vec<u8> {
        spell(value.iter().map(DefaultCompaction::show).collect::<Vec<_>>().join(";"))
    }

    fn describe(&self) -> String {
        "`aggregator:bucket:retention[:alignment];...`".into()
    }
}

pub(super) struct ChunkSize;

impl Syntax<usize> for ChunkSize {
    fn parse(&self, words: &Words) -> Result<usize, String> {
        let bytes: usize = Integer(48, 1 << 20).parse(words)?;
        if bytes.is_multiple_of(8) { Ok(bytes) } else { Err("argument must be a multiple of 8".into()) }
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "48 to 1048576, a multiple of 8".into()
    }
}

/// How far two values may be apart.
pub(super) struct Difference;

impl Syntax<f64> for Difference {
    fn parse(&self, words: &Words) -> Result<f64, String> {
        let number = float::parse(only_word(words)?).filter(|number| (0.0..=f64::MAX).contains(number));
        number.ok_or_else(|| "argument must be a number that is not negative".into())
    }

    fn show(&self, value: &f64) -> Vec<u8> {
        spell(value)
    }

    fn describe(&self) -> String {
        "number, 0 or more".into()
    }
}
