//! Sorted sets: members ordered by score, and then by their bytes.
//!
//! Both forms count their members, so every kind of range is first turned into a range of ranks, and
//! only ranks are read or removed. No score is ever NaN.

pub mod algebra;
mod big;
mod bounds;
mod index;
mod node;
mod packed;
mod records;
#[cfg(test)]
mod tests;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use big::Big;
pub use bounds::{MemberCut, ScoreCut};

use super::{Cell, Holder, Stored, StoredMut, Value};
use crate::config::Config;
use crate::fiber;
use crate::memory::Burst;

data_type!(
    /// A set of members, each with a score.
    SortedSet: SortedSet
);

/// Somewhat fewer than the numbers that the big form has for its records.
pub const MAX_MEMBERS: usize = 4_000_000_000;

/// A member and its score.
pub type Item<'a> = (&'a [u8], f64);

/// The order of a sorted set.
pub fn compare(left: &Item, right: &Item) -> Ordering {
    left.1.partial_cmp(&right.1).expect("no score is NaN").then_with(|| left.0.cmp(right.0))
}

/// How big a packed set may be: `zset-max-listpack-entries` and `zset-max-listpack-value`.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub entries: usize,
    pub member_bytes: usize,
}

impl From<&Config> for Limits {
    #[inline]
    fn from(config: &Config) -> Limits {
        Limits { entries: config.zset_max_listpack_entries, member_bytes: config.zset_max_listpack_value }
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { entries: 128, member_bytes: 64 }
    }
}

impl Limits {
    fn allow(self, entries: usize, member_bytes: usize) -> bool {
        entries <= self.entries.min(packed::MAX_ENTRIES)
            && member_bytes <= self.member_bytes.min(packed::MAX_MEMBER_BYTES)
    }
}

/// What an update did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    None,
    Added,
    Rescored,
}

enum Form<'a> {
    Packed(&'a [u8]),
    Big(&'a Big),
}

impl SortedSet {
    /// A set of distinct members, given in any order, in the smallest form that the limits allow.
    pub fn build(items: &mut [Item], limits: Limits) -> Value {
        sort(items);
        if limits.allow(items.len(), fiber::stepping(items.iter()).map(|(member, _)| member.len()).max().unwrap_or(0)) {
            Value::Packed(packed::build(items))
        } else {
            Value::Boxed(build_big(items.iter().copied()))
        }
    }
}

/// Puts any number of items into the order of a sorted set.
pub fn sort(items: &mut [Item]) {
    items.sort_unstable_by(|left, right| {
        fiber::step();
        compare(left, right)
    });
}

fn build_big<'a>(items: impl Iterator<Item = Item<'a>>) -> Box<Big> {
    let mut big = Box::new(Big::new());
    for (member, score) in items {
        big.update(member, |_| Some(score));
    }
    big
}

impl<C: Holder> SortedSet<C> {
    #[inline]
    fn form(&self) -> Form<'_> {
        match self.0.stored() {
            Stored::Packed(bytes) => Form::Packed(bytes),
            Stored::Boxed(object) => Form::Big(object.cast()),
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0.stored() {
            Stored::Packed(_) => "listpack",
            Stored::Boxed(object) => object.encoding(),
        }
    }

    pub fn len(&self) -> usize {
        match self.form() {
            Form::Packed(bytes) => packed::len(bytes),
            Form::Big(big) => big.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether this many new members may be added.
    #[inline]
    pub fn has_room_for(&self, additions: usize) -> bool {
        match self.form() {
            Form::Packed(_) => additions <= MAX_MEMBERS - packed::MAX_ENTRIES,
            Form::Big(big) => additions <= MAX_MEMBERS - big.len() && big.has_room_for(additions),
        }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match self.form() {
            Form::Packed(bytes) => packed::find(bytes, member).map(|found| found.score),
            Form::Big(big) => big.score(member),
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match self.form() {
            Form::Packed(bytes) => packed::find(bytes, member).map(|found| (found.rank, found.score)),
            Form::Big(big) => big.rank(member),
        }
    }

    /// The ranks between two cuts, or none if they are the wrong way round.
    pub fn ranks_by_score(&self, from: ScoreCut, to: ScoreCut) -> Range<usize> {
        let [start, end] = [from, to].map(|cut| match self.form() {
            Form::Packed(bytes) => packed::entries(bytes).take_while(|entry| cut.follows(entry.score())).count(),
            Form::Big(big) => big.count_scores(|score| cut.follows(score)),
        });
        start..end.max(start)
    }

    /// The same for cuts between members. If scores differ, the result is some valid range.
    pub fn ranks_by_member(&self, from: MemberCut, to: MemberCut) -> Range<usize> {
        let [start, end] = [from, to].map(|cut| match self.form() {
            Form::Packed(bytes) => packed::entries(bytes).take_while(|entry| cut.follows(entry.member)).count(),
            Form::Big(big) => big.count_members(|member| cut.follows(member)),
        });
        start..end.max(start)
    }

    /// The members of these ranks, all of which exist, from the last to the first if `reverse`.
    pub fn range(&self, ranks: Range<usize>, reverse: bool) -> Iter<'_> {
        Iter(match self.form() {
            Form::Big(big) => Walk::Big(big.range(ranks, reverse)),
            Form::Packed(bytes) => {
                let mut entries = packed::entries(bytes);
                entries.by_ref().take(ranks.start).for_each(drop);
                let entries = entries.take(ranks.len());
                if reverse && ranks.len() > 1 {
                    let mut stack = Vec::with_capacity(ranks.len());
                    stack.extend(entries);
                    Walk::PackedReverse(stack)
                } else {
                    Walk::Packed(entries)
                }
            }
        })
    }

    pub fn iter(&self) -> Iter<'_> {
        self.range(0..self.len(), false)
    }

    /// Any member of a set that is not empty, each as likely as the next.
    pub fn random(&self) -> Item<'_> {
        self.at(fastrand::usize(..self.len()))
    }

    /// The member of a rank that exists.
    pub fn at(&self, rank: usize) -> Item<'_> {
        self.range(rank..rank + 1, false).next().expect("the rank exists")
    }

    /// Visits about `count` members, or all of a packed set, and returns the next cursor: 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Item<'a>)) -> u64 {
        match self.form() {
            Form::Packed(_) => {
                self.iter().for_each(visit);
                0
            }
            Form::Big(big) => big.scan(cursor as u32, count, visit).into(),
        }
    }

    /// Starts loading what a look-up of `member` reads: at stage 0 its bucket, and then its record.
    #[inline]
    pub fn prefetch(&self, member: &[u8], stage: usize, burst: &mut Burst) {
        if let Form::Big(big) = self.form() {
            big.prefetch(member, stage, burst);
        }
    }
}

impl<C: Cell> SortedSet<C> {
    #[inline]
    fn big_mut(&mut self) -> &mut Big {
        if let Form::Packed(_) = self.form() {
            let big = build_big(self.iter());
            self.0.set_boxed(big);
        }
        let StoredMut::Boxed(object) = self.0.stored_mut() else { unreachable!("the set was just boxed") };
        object.cast_mut()
    }

    /// Takes the big form at once if `additions` alone would outgrow the packed one, as Redis does.
    pub fn reserve(&mut self, additions: usize, limits: Limits) {
        if !limits.allow(additions, 0) {
            self.big_mut();
        }
    }

    /// Shows `decide` the member's score, if it has one, and gives the member the score that it returns.
    pub fn update(&mut self, member: &[u8], limits: Limits, decide: impl FnOnce(Option<f64>) -> Option<f64>) -> Change {
        let Form::Packed(bytes) = self.form() else { return self.big_mut().update(member, decide) };
        let len = packed::len(bytes);
        let found = packed::find(bytes, member);
        match (decide(found.as_ref().map(|found| found.score)), found) {
            (Some(score), None) if limits.allow(len + 1, member.len()) => {
                packed::insert(&mut self.0, member, score);
                Change::Added
            }
            (Some(score), None) => self.big_mut().update(member, |_| Some(score)),
            (Some(score), Some(found)) if score != found.score => {
                packed::rescore(&mut self.0, found.span, member, score);
                Change::Rescored
            }
            _ => Change::None,
        }
    }

    pub fn insert(&mut self, member: &[u8], score: f64, limits: Limits) -> Change {
        self.update(member, limits, |_| Some(score))
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Form::Packed(bytes) = self.form() else { return self.big_mut().remove(member) };
        packed::find(bytes, member).map(|found| packed::remove(&mut self.0, found.span, 1)).is_some()
    }

    /// Removes the members of these ranks, all of which exist.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        if ranks.len() == self.len() {
            // The place that holds a big set can free it a piece at a time.
            return self.0.set_packed(&[]);
        }
        let Form::Packed(bytes) = self.form() else { return self.big_mut().remove_ranks(ranks) };
        let count = ranks.len();
        let span = packed::span_of(bytes, ranks);
        packed::remove(&mut self.0, span, count);
    }
}

/// The members of a range of ranks.
pub struct Iter<'a>(Walk<'a>);

enum Walk<'a> {
    Packed(std::iter::Take<packed::Entries<'a>>),
    /// Packed entries can only be read forwards, so they are stacked first.
    PackedReverse(Vec<packed::Entry<'a>>),
    Big(big::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        match &mut self.0 {
            Walk::Packed(entries) => entries.next().map(packed::Entry::item),
            Walk::PackedReverse(stack) => stack.pop().map(packed::Entry::item),
            Walk::Big(items) => items.next(),
        }
    }
}
