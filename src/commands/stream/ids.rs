//! The ways in which a request names entries.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use crate::commands::prelude::*;
use crate::resp::FromArgs;
use crate::types::stream::Id;

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");

const MAX_ID_BYTES: usize = 127;

pub type Ids = SmallVec<[Id; 8]>;

/// `ms-seq`, or `ms` for the first identifier of that millisecond.
impl FromArgs<'_> for Id {
    fn from_args(args: &mut Args) -> Result<Id, Error> {
        exact(args.parse()?, 0)
    }
}

/// Reads `ms-seq`, or `ms` with `default_seq`.
pub fn exact(word: &[u8], default_seq: u64) -> Result<Id, Error> {
    let (ms, seq) = split(word)?;
    Ok(Id { ms, seq: seq.map_or(Ok(default_seq), number)? })
}

/// As [`exact`], and `-` and `+` for the least and the greatest identifier.
pub fn bound(word: &[u8], default_seq: u64) -> Result<Id, Error> {
    match word {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => exact(word, default_seq),
    }
}

/// Reads every word as an identifier.
pub fn all(words: Args) -> Result<Ids, Error> {
    words.map(|word| exact(word, 0)).collect()
}

/// The first identifier of a range, which a `(` leaves out.
pub fn range_start(word: &[u8]) -> Result<Id, Error> {
    let Some(word) = word.strip_prefix(b"(") else { return bound(word, 0) };
    exact(word, 0)?.next().ok_or(Error::new("ERR invalid start ID for the interval"))
}

pub fn range(start: &[u8], end: &[u8]) -> Result<RangeInclusive<Id>, Error> {
    let start = range_start(start)?;
    let Some(end) = end.strip_prefix(b"(") else { return Ok(start..=bound(end, u64::MAX)?) };
    Ok(start..=exact(end, u64::MAX)?.previous().ok_or(Error::new("ERR invalid end ID for the interval"))?)
}

/// What a client asks for as a new entry's identifier.
#[derive(Clone, Copy, PartialEq)]
pub enum NewId {
    /// `*`
    Any,
    /// `ms-*`
    Within(u64),
    Exactly(Id),
}

impl NewId {
    #[inline]
    pub fn parse(word: &[u8]) -> Result<NewId, Error> {
        if word == b"*" {
            return Ok(NewId::Any);
        }
        match split(word)? {
            (ms, Some(b"*")) => Ok(NewId::Within(ms)),
            (ms, seq) => Ok(NewId::Exactly(Id { ms, seq: seq.map_or(Ok(0), number)? })),
        }
    }

    /// The identifier to follow `last`.
    #[inline]
    pub fn after(self, last: Id, now_ms: u64) -> Result<Id, Error> {
        const EXHAUSTED: Error =
            Error::new("ERR The stream has exhausted the last possible ID, unable to add more items");
        const TOO_SMALL: Error =
            Error::new("ERR The ID specified in XADD is equal or smaller than the target stream top item");
        let next = last.next().ok_or(EXHAUSTED)?;
        match self {
            NewId::Any => Ok(next.max(Id { ms: now_ms, seq: 0 })),
            NewId::Within(ms) if ms >= next.ms => Ok(next.max(Id { ms, seq: 0 })),
            NewId::Exactly(id) if id >= next => Ok(id),
            _ => Err(TOO_SMALL),
        }
    }
}

/// The milliseconds, and what follows the dash if there is one.
fn split(word: &[u8]) -> Result<(u64, Option<&[u8]>), Error> {
    if word.len() > MAX_ID_BYTES {
        return Err(INVALID);
    }
    let mut parts = word.splitn(2, |&byte| byte == b'-');
    Ok((number(parts.next().unwrap_or_default())?, parts.next()))
}

/// Unlike other integers, these may have leading spaces, zeros and a plus sign.
fn number(digits: &[u8]) -> Result<u64, Error> {
    str::from_utf8(digits.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID)
}
