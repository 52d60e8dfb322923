//! Sorted sets. This file has the commands on single members.

mod add;
mod algebra;
mod pop;
mod range;
mod sample;

pub(super) use add::{Conditions, add_all};
pub(super) use range::parse_loose_score;

use super::generic::store_result;
use super::prelude::*;
use crate::config::Config;
use crate::keyspace::Entry;
use crate::memory::Burst;
use crate::resp::float;
use crate::types::Value;
use crate::types::sorted_set::{Item, Limits, SortedSet};

pub(super) fn limits(config: &Config) -> Limits {
    Limits::from(config)
}

/// Replaces a key with a sorted set, or deletes it if the set is empty, and replies with the set's size.
pub(super) fn store(call: &mut Call, key: Key, value: Value, event: &'static str) {
    let set = SortedSet(value);
    let len = set.len();
    store_result(call, key, Kind::SortedSet, set.0, len, Event::zset(event));
}

/// As [`store`], for a request that not every Redis or Valkey knows. It is propagated as a `DEL` and some `ZADD`s, which
/// all do, unless the result is too big to hold a second time.
pub(super) fn store_and_log_members(call: &mut Call, key: Key, value: Value, event: &'static str) {
    const MAX_BYTES: usize = 512 << 20;
    const MEMBERS_PER_COMMAND: usize = 512;
    let set = SortedSet(value);
    let changes = !set.is_empty() || call.keys.contains(key);
    if call.log.is_on && changes && set.stored().memory() <= MAX_BYTES {
        call.log.instead(|words| words.push(b"DEL").push(key));
        let mut spelling = Vec::new();
        for first in (0..set.len()).step_by(MEMBERS_PER_COMMAND) {
            call.log.instead(|words| {
                words.push(b"ZADD").push(key);
                for (member, score) in set.range(first..set.len().min(first + MEMBERS_PER_COMMAND), false) {
                    spelling.clear();
                    float::write(score, &mut spelling);
                    words.push(&spelling).push(member);
                }
                words
            });
        }
    }
    store(call, key, set.0, event);
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Layout {
    /// The usual choice, in which only RESP3 has pairs.
    fn of(reply: &Replies, with_scores: bool) -> Layout {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Layout::Members,
            (true, false) => Layout::Flat,
            (true, true) => Layout::Pairs,
        }
    }

    /// Replies with `items`, of which there are `len`.
    fn list<'a>(self, reply: &mut Replies, len: usize, items: impl Iterator<Item = Item<'a>>) {
        self.announce(reply, len);
        reply.stream();
        items.for_each(|item| self.item(reply, item));
    }

    fn announce(self, reply: &mut Replies, len: usize) {
        reply.array(if self == Layout::Flat { 2 * len } else { len });
    }

    #[inline]
    fn item(self, reply: &mut Replies, (member, score): Item) {
        if self == Layout::Pairs {
            reply.array(2);
        }
        reply.bulk(member);
        if self != Layout::Members {
            reply.double(score);
        }
    }
}

#[inline]
fn prefetch(entry: &Entry, member: Option<&[u8]>, stage: usize, burst: &mut Burst) {
    if let Some(member) = member.filter(|_| entry.kind() == Kind::SortedSet) {
        SortedSet(entry.stored()).prefetch(member, stage, burst);
    }
}

/// For a command whose second argument is a member.
fn prefetch_second(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    prefetch(entry, args.get(2), stage, burst);
}

fn prefetch_last(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    prefetch(entry, args.get(args.total() - 1), stage, burst);
}

fn reply_score(reply: &mut Replies, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

command! {
    /// Returns the number of members in a sorted set.
    "ZCARD key", group = SortedSet, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = zcard
}

fn zcard(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.count(call.keys.read::<SortedSet>(key)?.map_or(0, |set| set.len()));
    Ok(())
}

command! {
    /// Returns a member's score.
    "ZSCORE key member", group = SortedSet, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = zscore, prefetch = prefetch_second
}

fn zscore(call: &mut Call) -> Outcome {
    let (key, member): (Key, &[u8]) = call.args.parse()?;
    reply_score(call.reply, call.keys.read::<SortedSet>(key)?.and_then(|set| set.score(member)));
    Ok(())
}

command! {
    /// Returns the scores of several members, with a null for each that is absent.
    "ZMSCORE key member [member ...]", group = SortedSet, arity = -3, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = zmscore, prefetch = prefetch_second
}

fn zmscore(call: &mut Call) -> Outcome {
    let set = call.keys.read::<SortedSet>(call.args.parse()?)?;
    call.reply.array(call.args.len());
    for member in call.args {
        reply_score(call.reply, set.as_ref().and_then(|set| set.score(member)));
    }
    Ok(())
}

command! {
    /// Returns how many members come before a member, from the lowest score up.
    "ZRANK key member [WITHSCORE]", group = SortedSet, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| rank(call, false), prefetch = prefetch_second
}

command! {
    /// Returns how many members come before a member, from the highest score down.
    "ZREVRANK key member [WITHSCORE]", group = SortedSet, arity = -3, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| rank(call, true), prefetch = prefetch_second
}

fn rank(call: &mut Call, reverse: bool) -> Outcome {
    let (key, member): (Key, &[u8]) = call.args.parse()?;
    if call.args.len() > 1 {
        return Err(Error::arity(call.command.name()));
    }
    let with_score = call.args.keyword("WITHSCORE");
    call.args.end()?;
    let found = call.keys.read::<SortedSet>(key)?.and_then(|set| {
        let (rank, score) = set.rank(member)?;
        Some((if reverse { set.len() - 1 - rank } else { rank }, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            call.reply.array(2);
            call.reply.count(rank);
            call.reply.double(score);
        }
        Some((rank, _)) => call.reply.count(rank),
        None if with_score => call.reply.null_array(),
        None => call.reply.null(),
    }
    Ok(())
}

command! {
    /// Removes members from a sorted set.
    "ZREM key member [member ...]", group = SortedSet, arity = -3, flags = [Write, Fast], keys = [key_at(1, DELETE)],
    run = zrem, prefetch = prefetch_second
}

fn zrem(call: &mut Call) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = call.keys.write::<SortedSet>(call.args.parse()?)? {
        removed = call.args.filter(|member| set.remove(member)).count();
        set.changed_if(removed > 0, Event::zset("zrem"));
    }
    call.reply.count(removed);
    Ok(())
}
