//! The cursor, the options and the reply of `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN`.

use std::num::NonZeroUsize;

use super::prelude::*;
use crate::keyspace::{hash_tag, slot_of};
use crate::resp::glob;
use crate::types::Stored;

pub struct Scan<'a> {
    pub count: usize,
    pub with_values: bool,
    pub type_name: Option<&'a [u8]>,
    pattern: Option<&'a [u8]>,
}

/// Reads a cursor as C's `strtoull` does, which lets white space and a plus sign lead.
pub fn parse_cursor(word: &[u8]) -> Result<u64, Error> {
    let text = std::str::from_utf8(word.trim_ascii_start()).ok();
    text.and_then(|text| text.parse().ok()).ok_or(Error::new("ERR invalid cursor"))
}

impl<'a> Scan<'a> {
    /// Reads the options that follow the cursor, for a value of some kind or, with `None`, for the database.
    pub fn parse(mut args: Args<'a>, kind: impl Into<Option<Kind>>) -> Result<Scan<'a>, Error> {
        let kind = kind.into();
        let mut scan = Scan { count: 10, with_values: true, type_name: None, pattern: None };
        while let Some(option) = args.option() {
            match option.as_str() {
                "COUNT" => {
                    let count = usize::try_from(args.parse::<i64>()?).ok();
                    scan.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
                }
                "MATCH" => scan.pattern = Some(args.parse()?).filter(|pattern| pattern != b"*"),
                "TYPE" if kind.is_none() => scan.type_name = Some(args.parse()?),
                "NOVALUES" if kind == Some(Kind::Hash) => scan.with_values = false,
                "NOVALUES" => return Err(Error::new("ERR NOVALUES option can only be used in HSCAN")),
                "NOSCORES" if kind == Some(Kind::SortedSet) => scan.with_values = false,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    /// The slot of all the keys that can match, if the pattern has a hash tag before its first wildcard.
    pub fn slot(&self) -> Option<u16> {
        let literal = self.pattern?.split(|byte| b"*?[\\".contains(byte)).next()?;
        hash_tag(literal).map(|_| slot_of(literal))
    }

    /// For a page of a value that has `len` members.
    pub fn effort(&self, value: Stored, len: usize) -> Effort {
        Effort::in_value(value, self.count.min(len), len)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// Replies with one page. `fill` writes its strings, and returns the next cursor and how many it wrote.
pub fn reply_page(reply: &mut Replies, fill: impl Fn(&mut Replies) -> (u64, usize)) {
    let header = |reply: &mut Replies, (cursor, strings): (u64, usize)| {
        reply.array(2);
        reply.bulk_integer(cursor);
        reply.array(strings);
    };
    if reply.may_stream() {
        let mut discarded = Replies::default();
        let _ = discarded.push_limit(NonZeroUsize::MIN);
        header(reply, fill(&mut discarded));
        reply.stream();
        fill(reply);
    } else {
        let start = reply.mark();
        let filled = fill(reply);
        reply.prepend(start, |reply| header(reply, filled));
    }
}
