//! How `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER` read their counts and choose their members.

use std::hash::Hash;

use hashbrown::HashSet;

use super::prelude::*;
use crate::types::Stored;

const OUT_OF_RANGE: Error = Error::new("ERR value is out of range");
/// With repeats, a reply is not bounded by the size of the value. So it is by this, and by a size.
const MAX_REPEATS: usize = 1 << 24;

/// A collection that is not empty.
pub struct Population<All, Any> {
    pub len: usize,
    /// An iterator over the members.
    pub all: All,
    /// A function that returns a member at random.
    pub any: Any,
}

impl<T: Copy, All: Iterator<Item = T>, Any: FnMut() -> T> Population<All, Any> {
    /// Chooses `count` different members, or all. `identity` tells them apart.
    pub fn distinct<I: Hash + Eq>(mut self, count: usize, identity: impl Fn(T) -> I) -> Vec<T> {
        if count.saturating_mul(8) < self.len {
            let mut seen = HashSet::with_capacity(count);
            let draws = fiber::stepping(std::iter::repeat_with(&mut self.any));
            return draws.filter(|&member| seen.insert(identity(member))).take(count).collect();
        }
        // One pass, which takes each member with the chance that leaves every subset equally likely.
        let mut chosen = Vec::with_capacity(count.min(self.len));
        for (member, left) in self.all.zip((1..=self.len).rev()) {
            if fastrand::usize(..left) < count - chosen.len() {
                chosen.push(member);
            }
        }
        chosen
    }
}

/// The count of a request, and whether it asks for values or scores too.
#[derive(Clone, Copy)]
pub struct Sample {
    count: usize,
    repeats: bool,
    pub with_values: bool,
    /// The client's own limit on output takes the place of ours.
    is_limited: bool,
    max_bytes: usize,
}

impl Sample {
    /// Reads the count after the key, which allows repeats if it is negative, and then `keyword` or nothing.
    pub fn parse(call: &Call, keyword: Option<&str>) -> Result<Sample, Error> {
        let mut args = call.args.from(2);
        let count: i64 = args.parse()?;
        if count == i64::MIN {
            return Err(format!("ERR value is out of range, value must between -{0} and {0}", i64::MAX).into());
        }
        let with_values = keyword.is_some_and(|keyword| args.keyword(keyword));
        args.end()?;
        if with_values && count.abs() > i64::MAX / 2 {
            return Err(OUT_OF_RANGE);
        }
        Ok(Sample {
            count: count.unsigned_abs() as usize,
            repeats: count < 0,
            with_values,
            is_limited: call.output_limit_bytes().is_some(),
            max_bytes: call.rules.config.max_reply_bytes(),
        })
    }

    /// For a sample of a value that has `len` members.
    pub fn effort(self, value: Stored, len: usize) -> Effort {
        Effort::in_value(value, if self.repeats { self.count } else { self.count.min(len) }, len).with_searching()
    }

    /// Replies with the sample. `write` adds one member, and its value if that was asked for.
    pub fn reply<T: Copy, I: Hash + Eq>(
        self,
        reply: &mut Replies,
        mut population: Population<impl Iterator<Item = T>, impl FnMut() -> T>,
        identity: impl Fn(T) -> I,
        write: impl Fn(&mut Replies, T),
    ) -> Outcome {
        let count = if self.repeats { self.count } else { self.count.min(population.len) };
        let nests = self.with_values && reply.is_resp3();
        let start = reply.len();
        reply.array(if self.with_values && !nests { 2 * count } else { count });
        let add = |reply: &mut Replies, member| {
            if nests {
                reply.array(2);
            }
            write(reply, member);
        };
        if !self.repeats {
            reply.stream();
            for member in fiber::stepping(population.distinct(count, identity).into_iter()) {
                add(reply, member);
            }
            return Ok(());
        }
        if !self.is_limited && count > MAX_REPEATS {
            return Err(OUT_OF_RANGE);
        }
        // A draw from a packed value walks it, so many draws are quicker from a list of its members.
        let listed: Vec<T> = if count > population.len / 8 { population.all.collect() } else { Vec::new() };
        if !self.is_limited && count > population.len {
            // Each member is written once, for its size.
            let mark = reply.mark();
            let mut bytes = 0;
            for &member in fiber::stepping(listed.iter()) {
                add(reply, member);
                bytes += reply.len_since(mark);
                reply.truncate(mark);
            }
            if count * (bytes / listed.len().max(1)) > self.max_bytes {
                return Err(OUT_OF_RANGE);
            }
        }
        reply.stream();
        for _ in fiber::stepping(0..count) {
            if reply.is_cut_short() {
                break;
            }
            if !reply.may_stream() && reply.len() - start > self.max_bytes {
                return Err(OUT_OF_RANGE);
            }
            add(reply, fastrand::choice(&listed).copied().unwrap_or_else(&mut population.any));
        }
        Ok(())
    }
}
