//! Reading, counting, copying and removing ranges: by rank, by score or by member.

use std::ops::Range;

use super::{Layout, limits, store};
use crate::commands::prelude::*;
use crate::resp::{float, integer};
use crate::types::Value;
use crate::types::sorted_set::{MemberCut, ScoreCut, SortedSet};

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Member,
}

/// The ends of a range, the lower first.
#[derive(Clone, Copy)]
enum Bounds<'a> {
    /// Both included, and counted from the end if negative.
    Ranks(i64, i64),
    Scores(ScoreCut, ScoreCut),
    Members(MemberCut<'a>, MemberCut<'a>),
}

/// Parses an end of a range, where Redis also takes leading white space, and numbers that are out of range.
pub fn parse_loose_score(text: &[u8]) -> Option<f64> {
    float::parse_saturating(text).or_else(|| {
        let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
        let number = &text[text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r'))?..];
        float::parse_saturating(number).or_else(|| float::parse(number))
    })
}

/// An end that includes its score is a cut on the far side of it: before a minimum, and after a maximum.
fn score_cut(word: &[u8], is_max: bool) -> Result<ScoreCut, Error> {
    let excluded = word.strip_prefix(b"(");
    let score = parse_loose_score(excluded.unwrap_or(word)).ok_or(Error::new("ERR min or max is not a float"))?;
    Ok(if excluded.is_some() == is_max { ScoreCut::Before(score) } else { ScoreCut::After(score) })
}

fn member_cut(word: &[u8], is_max: bool) -> Result<MemberCut<'_>, Error> {
    match (word, is_max) {
        ([b'-'] | [b'-', 0, ..], _) => Ok(MemberCut::Start),
        ([b'+'] | [b'+', 0, ..], _) => Ok(MemberCut::End),
        ([b'[', member @ ..], false) | ([b'(', member @ ..], true) => Ok(MemberCut::Before(member)),
        ([b'[', member @ ..], true) | ([b'(', member @ ..], false) => Ok(MemberCut::After(member)),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}

impl<'a> Bounds<'a> {
    fn parse(by: By, (min, max): (&'a [u8], &'a [u8])) -> Result<Bounds<'a>, Error> {
        let rank = |word| integer::parse(word).ok_or(Error::NOT_INTEGER);
        Ok(match by {
            By::Rank => Bounds::Ranks(rank(min)?, rank(max)?),
            By::Score => Bounds::Scores(score_cut(min, false)?, score_cut(max, true)?),
            By::Member => Bounds::Members(member_cut(min, false)?, member_cut(max, true)?),
        })
    }

    fn ranks(self, set: &SortedSet<impl Holder>) -> Range<usize> {
        match self {
            Bounds::Scores(from, to) => set.ranks_by_score(from, to),
            Bounds::Members(from, to) => set.ranks_by_member(from, to),
            Bounds::Ranks(first, last) => {
                let len = set.len() as i64;
                let [first, last] = [first, last].map(|rank| if rank < 0 { rank + len } else { rank });
                let start = first.clamp(0, len);
                start as usize..last.saturating_add(1).clamp(start, len) as usize
            }
        }
    }
}

/// What one of the `ZRANGE` family asks for.
struct Query<'a> {
    key: Key<'a>,
    bounds: Bounds<'a>,
    reverse: bool,
    with_scores: bool,
    offset: i64,
    /// No limit, if negative.
    count: i64,
}

impl<'a> Query<'a> {
    /// `fixed` is the kind of range and its direction, for a command whose name says them.
    fn parse(call: &mut Call<'a>, fixed: Option<(By, bool)>, has_scores_option: bool) -> Result<Query<'a>, Error> {
        let args = &mut call.args;
        let (key, from, to) = args.parse()?;
        let (mut by, mut reverse) = fixed.unzip();
        let mut with_scores = false;
        let mut offset = 0;
        let mut count = -1;
        while let Some(option) = args.option() {
            match option.as_str() {
                "WITHSCORES" if has_scores_option => with_scores = true,
                "LIMIT" if args.len() >= 2 => (offset, count) = args.parse()?,
                "REV" if reverse.is_none() => reverse = Some(true),
                "BYSCORE" if by.is_none() => by = Some(By::Score),
                "BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reverse = reverse.unwrap_or(false);
        if by == By::Rank && count != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && with_scores {
            return Err(Error::new("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let bounds = match Bounds::parse(by, if reverse { (to, from) } else { (from, to) })? {
            // Rank `r` from the top is rank `-1 - r` from the bottom.
            Bounds::Ranks(first, last) if reverse => Bounds::Ranks(!first, !last),
            bounds => bounds,
        };
        Ok(Query { key, bounds, reverse, with_scores, offset: if by == By::Rank { 0 } else { offset }, count })
    }

    fn ranks(&self, set: &SortedSet<impl Holder>) -> Range<usize> {
        let all = self.bounds.ranks(set);
        let skipped = usize::try_from(self.offset).unwrap_or(usize::MAX).min(all.len());
        let len = usize::try_from(self.count).unwrap_or(usize::MAX).min(all.len() - skipped);
        let start = if self.reverse { all.end - skipped - len } else { all.start + skipped };
        start..start + len
    }
}

command! {
    /// Returns the members in a range of ranks, of scores or of members.
    "ZRANGE key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", group = SortedSet, arity = -4,
    flags = [ReadOnly], keys = [key_at(1, READ)], run = |call| range(call, None)
}

command! {
    /// Returns the members in a range of ranks, counted from the highest score down.
    "ZREVRANGE key start stop [WITHSCORES]", group = SortedSet, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, Some((By::Rank, true)))
}

command! {
    /// Returns the members in a range of scores.
    "ZRANGEBYSCORE key min max [WITHSCORES] [LIMIT offset count]", group = SortedSet, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, Some((By::Score, false)))
}

command! {
    /// Returns the members in a range of scores, from the highest down.
    "ZREVRANGEBYSCORE key max min [WITHSCORES] [LIMIT offset count]", group = SortedSet, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, Some((By::Score, true)))
}

command! {
    /// Returns the members between two strings, in a set whose scores are all equal.
    "ZRANGEBYLEX key min max [LIMIT offset count]", group = SortedSet, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, Some((By::Member, false)))
}

command! {
    /// Returns the members between two strings, from the last down, in a set whose scores are all equal.
    "ZREVRANGEBYLEX key max min [LIMIT offset count]", group = SortedSet, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, Some((By::Member, true)))
}

fn range(call: &mut Call, fixed: Option<(By, bool)>) -> Outcome {
    let query = Query::parse(call, fixed, true)?;
    match call.keys.read::<SortedSet>(query.key)? {
        Some(set) => {
            let ranks = query.ranks(&set);
            call.context.foresee(Effort::in_value(set.stored(), ranks.len(), set.len()))?;
            Layout::of(call.reply, query.with_scores).list(call.reply, ranks.len(), set.range(ranks, query.reverse));
        }
        None => call.reply.array(0),
    }
    Ok(())
}

command! {
    /// Stores a range of a sorted set at another key.
    "ZRANGESTORE dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]", group = SortedSet, arity = -5,
    flags = [Write, DenyOom], keys = [key_at(1, REPLACE), key_at(2, READ)], run = zrangestore
}

fn zrangestore(call: &mut Call) -> Outcome {
    let destination: Key = call.args.parse()?;
    let query = Query::parse(call, None, false)?;
    let copy = call.keys.read::<SortedSet>(query.key)?.map_or_else(Value::default, |set| {
        let mut items: Vec<_> = set.range(query.ranks(&set), false).collect();
        SortedSet::build(&mut items, limits(&call.rules.config))
    });
    store(call, destination, copy, "zrangestore");
    Ok(())
}

command! {
    /// Returns the number of members in a range of scores.
    "ZCOUNT key min max", group = SortedSet, arity = 4, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| count(call, By::Score)
}

command! {
    /// Returns the number of members between two strings, in a set whose scores are all equal.
    "ZLEXCOUNT key min max", group = SortedSet, arity = 4, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| count(call, By::Member)
}

fn count(call: &mut Call, by: By) -> Outcome {
    let key: Key = call.args.parse()?;
    let bounds = Bounds::parse(by, call.args.parse()?)?;
    call.reply.count(call.keys.read::<SortedSet>(key)?.map_or(0, |set| bounds.ranks(&set).len()));
    Ok(())
}

command! {
    /// Removes the members in a range of ranks.
    "ZREMRANGEBYRANK key start stop", group = SortedSet, arity = 4, flags = [Write], keys = [key_at(1, DELETE)],
    run = |call| remove(call, By::Rank, "zremrangebyrank")
}

command! {
    /// Removes the members in a range of scores.
    "ZREMRANGEBYSCORE key min max", group = SortedSet, arity = 4, flags = [Write], keys = [key_at(1, DELETE)],
    run = |call| remove(call, By::Score, "zremrangebyscore")
}

command! {
    /// Removes the members between two strings, in a set whose scores are all equal.
    "ZREMRANGEBYLEX key min max", group = SortedSet, arity = 4, flags = [Write], keys = [key_at(1, DELETE)],
    run = |call| remove(call, By::Member, "zremrangebylex")
}

fn remove(call: &mut Call, by: By, event: &'static str) -> Outcome {
    let key: Key = call.args.parse()?;
    let bounds = Bounds::parse(by, call.args.parse()?)?;
    let set = call.keys.write::<SortedSet>(key)?;
    let ranks = set.as_ref().map_or(0..0, |set| bounds.ranks(set));
    call.reply.count(ranks.len());
    if let Some(mut set) = set.filter(|_| !ranks.is_empty()) {
        set.remove_ranks(ranks);
        set.changed(Event::zset(event));
    }
    Ok(())
}
