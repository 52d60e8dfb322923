//! Settings whose value has several parts. The error texts are Redis's.

use std::fmt::{self, Display};

use super::choices::not_one_of;
use super::setting::Words;
use super::syntax::{Bytes, Syntax, WRONG_ARITY, YesNo, only_word, parse_bytes, spell};
use crate::resp::integer;

/// A value of any number of words, which prints as it is read.
trait Compound: Sized {
    const FORM: &str;

    fn parse(words: &Words) -> Result<Self, String>;

    fn show(&self) -> String;

    fn update(&mut self, words: &Words) -> Result<(), String> {
        *self = Self::parse(words)?;
        Ok(())
    }
}

/// The syntax of every [`Compound`].
pub(super) struct Parts;

impl<T: Compound> Syntax<T> for Parts {
    fn parse(&self, words: &Words) -> Result<T, String> {
        T::parse(words)
    }

    fn update(&self, value: &mut T, words: &Words) -> Result<(), String> {
        value.update(words)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.show().into_bytes()
    }

    fn describe(&self) -> String {
        format!("`{}`", T::FORM)
    }

    fn takes_many_words(&self) -> bool {
        true
    }
}

fn join(parts: impl IntoIterator<Item = impl Display>) -> String {
    parts.into_iter().map(|part| part.to_string()).collect::<Vec<_>>().join(" ")
}

fn number<T: TryFrom<i64>>(word: &[u8]) -> Option<T> {
    integer::parse(word)?.try_into().ok()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address or a host's name. `*` is every IPv4 address, and `::*` every IPv6 address.
    pub host: String,
    /// Written with a leading `-`: the server starts even if the host lacks this address.
    pub optional: bool,
}

impl Display for BindAddress {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

impl Compound for Vec<BindAddress> {
    const FORM: &str = "[-]ADDRESS ...";

    fn parse(words: &Words) -> Result<Self, String> {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let address = |word: &Vec<u8>| {
            let host = word.strip_prefix(b"-");
            BindAddress { host: String::from_utf8_lossy(host.unwrap_or(word)).into_owned(), optional: host.is_some() }
        };
        Ok(words.iter().map(address).collect())
    }

    fn show(&self) -> String {
        join(self)
    }
}

/// Save once this many seconds have passed and this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

impl Compound for Vec<SavePoint> {
    const FORM: &str = "[SECONDS CHANGES] ...";

    fn parse(words: &Words) -> Result<Self, String> {
        let point = |pair: &Words| {
            let seconds = number(&pair[0]).filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: number(pair.get(1)?)? })
        };
        words.chunks(2).map(point).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self) -> String {
        join(self.iter().flat_map(|point| [point.seconds, point.changes]))
    }
}

/// When to drop a client whose replies pile up. A limit of zero bytes is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    /// How long the replies may stay above `soft_bytes`. As in Redis, it is the clock's whole seconds that count.
    pub soft_seconds: u64,
}

impl OutputLimit {
    /// Whether `bytes` are too many. `over_soft_since_ms` is the caller's to keep from one call to the next.
    #[inline]
    pub fn is_broken_by(&self, bytes: u64, over_soft_since_ms: &mut Option<u64>, now_ms: u64) -> bool {
        let is_over = |limit_bytes: u64| limit_bytes > 0 && bytes >= limit_bytes;
        *over_soft_since_ms = is_over(self.soft_bytes).then(|| over_soft_since_ms.unwrap_or(now_ms));
        is_over(self.hard_bytes)
            || over_soft_since_ms
                .is_some_and(|since_ms| (now_ms / 1000).saturating_sub(since_ms / 1000) > self.soft_seconds)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Compound for OutputLimits {
    const FORM: &str = "CLASS HARD SOFT SECONDS ...";

    fn parse(words: &Words) -> Result<Self, String> {
        let mut limits = Self::default();
        limits.update(words)?;
        Ok(limits)
    }

    /// The classes that are not named keep their limits.
    fn update(&mut self, words: &Words) -> Result<(), String> {
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *self;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_seconds)) =
                (parse_bytes(hard), parse_bytes(soft), number(seconds))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        *self = limits;
        Ok(())
    }

    fn show(&self) -> String {
        let classes = [("normal", self.normal), ("slave", self.replica), ("pubsub", self.pubsub)];
        join(
            classes.map(|(class, limit)| {
                format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
            }),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Master {
    pub host: String,
    pub port: u16,
}

impl Compound for Option<Master> {
    const FORM: &str = "HOST PORT";

    fn parse(words: &Words) -> Result<Self, String> {
        match words {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => Ok(None),
            [host, port] => {
                let port = number(port).ok_or("Invalid master port")?;
                Ok(Some(Master { host: String::from_utf8_lossy(host).into_owned(), port }))
            }
            _ => Err(WRONG_ARITY.into()),
        }
    }

    fn show(&self) -> String {
        self.as_ref().map(|master| format!("{} {}", master.host, master.port)).unwrap_or_default()
    }
}

bitflags::bitflags! {
    /// The options of `SHUTDOWN` that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownOptions: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

impl Compound for ShutdownOptions {
    const FORM: &str = "default, or any of save, nosave, now, force";

    fn parse(words: &Words) -> Result<Self, String> {
        let is_given = |option: &&str| words.iter().any(|word| word.eq_ignore_ascii_case(option.as_bytes()));
        if let Some(option) = ["safe", "failover"].into_iter().find(is_given) {
            return Err(format!("this version of percore does not support '{option}', and will not ignore it"));
        }
        let option = |word: &Vec<u8>| match String::from_utf8_lossy(word).to_ascii_uppercase().as_str() {
            "DEFAULT" => Some(Self::empty()),
            name => Self::from_name(name),
        };
        match words.iter().map(option).collect::<Option<Self>>().filter(|_| !words.is_empty()) {
            None => Err(not_one_of(&["default", "save", "nosave", "now", "force"])),
            Some(options) if options.contains(Self::SAVE | Self::NOSAVE) => {
                Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into())
            }
            Some(options) => Ok(options),
        }
    }

    fn show(&self) -> String {
        if self.is_empty() { "default".into() } else { join(self.iter_names().map(|(name, _)| name.to_lowercase())) }
    }
}

/// `yes` or `no`, or the figures to count for each slot, any of which stands for `yes`.
pub(super) struct SlotFigures;

impl SlotFigures {
    const WORDS: [&str; 5] = ["no", "yes", "cpu", "net", "mem"];
}

impl Syntax<bool> for SlotFigures {
    fn parse(&self, words: &Words) -> Result<bool, String> {
        let is_known = |word: &Vec<u8>| Self::WORDS.iter().any(|known| word.eq_ignore_ascii_case(known.as_bytes()));
        if words.is_empty() || !words.iter().all(is_known) {
            return Err(not_one_of(&Self::WORDS));
        }
        Ok(words.iter().any(|word| !word.eq_ignore_ascii_case(b"no")))
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        YesNo.show(value)
    }

    fn describe(&self) -> String {
        "`yes`, `no`, or any of `cpu`, `net`, `mem`".into()
    }

    fn takes_many_words(&self) -> bool {
        true
    }
}

/// Percentiles.
impl Compound for Vec<f64> {
    const FORM: &str = "PERCENTILE ...";

    fn parse(words: &Words) -> Result<Self, String> {
        let percentile = |word: &Vec<u8>| match String::from_utf8_lossy(word).parse() {
            Ok(percentile @ 0.0..=100.0) => Ok(percentile),
            Ok(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into()),
            Err(_) => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        words.iter().map(percentile).collect()
    }

    fn show(&self) -> String {
        join(self)
    }
}

/// Scores for the kernel's out-of-memory killer.
impl Compound for [i16; 3] {
    const FORM: &str = "MASTER REPLICA BACKGROUND";

    fn parse(words: &Words) -> Result<Self, String> {
        let words: &[Vec<u8>; 3] = words.try_into().map_err(|_| WRONG_ARITY)?;
        match words.each_ref().map(|word| number(word).filter(|score| (-2000..=2000).contains(score))) {
            [Some(master), Some(replica), Some(background)] => Ok([master, replica, background]),
            _ => Err("Invalid oom-score-adj-values, elements must be between -2000 and 2000.".into()),
        }
    }

    fn show(&self) -> String {
        join(self)
    }
}

/// A size, or a share of a bigger one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryShare {
    Bytes(u64),
    Percent(u8),
}

impl MemoryShare {
    #[inline]
    pub fn bytes_of(self, whole_bytes: impl FnOnce() -> usize) -> usize {
        match self {
            MemoryShare::Bytes(bytes) => bytes as usize,
            MemoryShare::Percent(percent) => (whole_bytes() as u128 * u128::from(percent) / 100) as usize,
        }
    }
}

pub(super) struct BytesOrPercent;

/// As [`BytesOrPercent`], with the errors that Redis has for a size.
pub(super) struct MemoryLimit;

impl Syntax<MemoryShare> for MemoryLimit {
    fn parse(&self, words: &Words) -> Result<MemoryShare, String> {
        if only_word(words)?.ends_with(b"%") {
            return BytesOrPercent.parse(words);
        }
        Bytes(0).parse(words).map(|bytes: usize| MemoryShare::Bytes(bytes as u64))
    }

    fn show(&self, value: &MemoryShare) -> Vec<u8> {
        BytesOrPercent.show(value)
    }

    fn describe(&self) -> String {
        BytesOrPercent.describe()
    }
}

impl Syntax<MemoryShare> for BytesOrPercent {
    fn parse(&self, words: &Words) -> Result<MemoryShare, String> {
        let word = only_word(words)?;
        match word.strip_suffix(b"%").and_then(number::<u64>) {
            Some(0) => Ok(MemoryShare::Bytes(0)),
            Some(percent @ ..=100) => Ok(MemoryShare::Percent(percent as u8)),
            Some(_) => Err("percentage argument must be less or equal to 100".into()),
            None => Ok(MemoryShare::Bytes(parse_bytes(word).ok_or("argument must be a memory or percent value")?)),
        }
    }

    fn show(&self, value: &MemoryShare) -> Vec<u8> {
        match value {
            MemoryShare::Bytes(bytes) => spell(bytes),
            MemoryShare::Percent(percent) => spell(format_args!("{percent}%")),
        }
    }

    fn describe(&self) -> String {
        "size, or a percentage such as `10%`".into()
    }
}
