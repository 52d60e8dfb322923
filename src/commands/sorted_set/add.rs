//! Adding members and changing their scores.

use smallvec::SmallVec;

use super::{limits, prefetch_last, reply_score};
use crate::commands::prelude::*;
use crate::resp::float;
use crate::types::sorted_set::{Change, Item, SortedSet};

pub(super) const TOO_MANY_MEMBERS: Error = Error::new("ERR a sorted set holds at most 4000000000 members");

/// The options that say which members are written, and which of those are counted.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    pub only_new: bool,
    pub only_old: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changes: bool,
}

impl Conditions {
    #[inline]
    fn allow(self, old: Option<f64>, new: f64) -> bool {
        match old {
            None => !self.only_old,
            Some(old) => !(self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old)),
        }
    }
}

/// A set that is full may still have its scores changed.
#[inline]
fn check_room(set: &SortedSet<impl Holder>, items: &[Item]) -> Outcome {
    let new_members = || items.iter().filter(|(member, _)| set.score(member).is_none()).count();
    let fits = set.has_room_for(items.len()) || new_members() == 0 || set.has_room_for(new_members());
    if fits { Ok(()) } else { Err(TOO_MANY_MEMBERS) }
}

/// Writes the items that the conditions allow, and replies with their count.
#[inline]
pub fn add_all(call: &mut Call, key: Key, items: &[Item], conditions: Conditions) -> Outcome {
    let limits = limits(&call.rules.config);
    let mut set = call.keys.write_or_create::<SortedSet>(key)?;
    check_room(&set, items)?;
    set.reserve(items.len(), limits);
    let mut added = 0;
    let mut rescored = 0;
    for &(member, score) in items {
        match set.update(member, limits, |old| conditions.allow(old, score).then_some(score)) {
            Change::Added => added += 1,
            Change::Rescored => rescored += 1,
            Change::None => {}
        }
    }
    set.changed_if(added + rescored > 0, Event::zset("zadd"));
    call.reply.count(if conditions.counts_changes { added + rescored } else { added });
    Ok(())
}

fn increment(call: &mut Call, key: Key, (member, step): Item, conditions: Conditions) -> Outcome {
    let mut set = call.keys.write_or_create::<SortedSet>(key)?;
    check_room(&set, &[(member, step)])?;
    let mut total = None;
    let change = set.update(member, limits(&call.rules.config), |old| {
        total = Some(old.map_or(step, |old| old + step)).filter(|total| conditions.allow(old, *total));
        total.filter(|total| !total.is_nan())
    });
    set.changed_if(change != Change::None, Event::zset("zincr"));
    if total.is_some_and(f64::is_nan) {
        return Err(Error::new("ERR resulting score is not a number (NaN)"));
    }
    reply_score(call.reply, total);
    Ok(())
}

command! {
    /// Adds members to a sorted set, or changes their scores.
    "ZADD key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]", group = SortedSet, arity = -4,
    flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE)], run = |call| zadd(call, false),
    prefetch = prefetch_last
}

command! {
    /// Adds to a member's score, which starts at zero.
    "ZINCRBY key increment member", group = SortedSet, arity = 4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = |call| zadd(call, true), prefetch = prefetch_last
}

fn zadd(call: &mut Call, mut increments: bool) -> Outcome {
    let key: Key = call.args.parse()?;
    let mut conditions = Conditions::default();
    while let Some(word @ [b'A'..=b'z', ..]) = call.args.peek() {
        match Keyword::new(word).as_str() {
            "NX" => conditions.only_new = true,
            "XX" => conditions.only_old = true,
            "GT" => conditions.only_greater = true,
            "LT" => conditions.only_less = true,
            "CH" => conditions.counts_changes = true,
            "INCR" => increments = true,
            _ => break,
        }
        call.args.next();
    }
    if call.args.is_done() || !call.args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    if conditions.only_new && conditions.only_old {
        return Err(Error::new("ERR XX and NX options at the same time are not compatible"));
    }
    if u8::from(conditions.only_new) + u8::from(conditions.only_greater) + u8::from(conditions.only_less) > 1 {
        return Err(Error::new("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    if increments && call.args.len() > 2 {
        return Err(Error::new("ERR INCR option supports a single increment-element pair"));
    }
    let mut items = SmallVec::<[Item; 8]>::new();
    for (score, member) in call.args.pairs() {
        items.push((member, float::parse(score).ok_or(Error::NOT_FLOAT)?));
    }
    if increments { increment(call, key, items[0], conditions) } else { add_all(call, key, &items, conditions) }
}
