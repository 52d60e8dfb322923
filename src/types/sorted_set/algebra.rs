//! Unions, intersections and differences, of sorted sets and of plain sets, whose members score 1.

use std::ops::ControlFlow;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::SortedSet;
use crate::fiber;
use crate::types::set::{Member, Set};
use crate::types::{Holder, Stored, hash_bytes};

/// A member of a result, and its score.
pub type Scored<'a> = (Member<'a>, f64);

pub enum Source<'a> {
    Sorted(SortedSet<Stored<'a>>),
    Plain(Set<Stored<'a>>),
}

/// A set, and what its scores are multiplied by.
pub struct Operand<'a> {
    pub source: Source<'a>,
    pub weight: f64,
    /// Whether each member scores 1, as in a plain set.
    pub ignores_scores: bool,
}

impl Operand<'_> {
    pub fn size(&self) -> (usize, Stored<'_>) {
        match &self.source {
            Source::Sorted(set) => (set.len(), set.stored()),
            Source::Plain(set) => (set.len(), set.stored()),
        }
    }

    fn len(&self) -> usize {
        self.size().0
    }

    /// It is NaN for an infinity times zero.
    fn weigh(&self, score: f64) -> f64 {
        if self.ignores_scores { self.weight } else { score * self.weight }
    }

    /// The weighted score.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.source {
            Source::Sorted(set) => set.score(member).map(|score| self.weigh(score)),
            Source::Plain(set) => set.contains(member).then_some(self.weight),
        }
    }

    /// Visits members with their weighted scores, until `visit` breaks.
    fn visit<'a>(&'a self, visit: impl FnMut(Scored<'a>) -> ControlFlow<()>) {
        let weigh = |(member, score): (_, f64)| (Member::Stored(member), or_zero(self.weigh(score)));
        _ = match &self.source {
            Source::Sorted(set) => set.iter().map(weigh).try_for_each(visit),
            Source::Plain(set) => set.iter().map(|member| (member, self.weight)).try_for_each(visit),
        };
    }
}

/// For a table that grows, and so hashes all that it has again.
fn rehash(member: &[u8]) -> u64 {
    fiber::step();
    hash_bytes(member)
}

fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// How the scores of one member are joined.
#[derive(Clone, Copy)]
pub enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn join(self, total: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum => or_zero(total + score),
            Aggregate::Min if score < total => score,
            Aggregate::Max if score > total => score,
            Aggregate::Min | Aggregate::Max => total,
        }
    }
}

/// Sums are rounded at each step, so they are taken in Redis's order: from the smallest set up.
fn smallest_first<'a, 'b>(operands: &'a [Operand<'b>]) -> Vec<&'a Operand<'b>> {
    let mut ordered: Vec<_> = operands.iter().collect();
    ordered.sort_by_cached_key(|operand| operand.len());
    ordered
}

pub fn union<'a>(operands: &'a [Operand], aggregate: Aggregate) -> Vec<Scored<'a>> {
    let ordered = smallest_first(operands);
    let at_least = ordered.last().map_or(0, |largest| largest.len());
    let mut result: Vec<Scored> = Vec::with_capacity(at_least);
    let mut places: HashTable<usize> = HashTable::with_capacity(at_least);
    for operand in ordered {
        operand.visit(|(member, score)| {
            match places.entry(hash_bytes(&member), |&at| *result[at].0 == *member, |&at| rehash(&result[at].0)) {
                Entry::Occupied(place) => result[*place.get()].1 = aggregate.join(result[*place.get()].1, score),
                Entry::Vacant(place) => {
                    place.insert(result.len());
                    result.push((member, score));
                }
            }
            ControlFlow::Continue(())
        });
    }
    result
}

/// Visits the members that all operands have, until `visit` breaks.
pub fn intersect<'a>(
    operands: &'a [Operand],
    aggregate: Aggregate,
    mut visit: impl FnMut(Scored<'a>) -> ControlFlow<()>,
) {
    let ordered = smallest_first(operands);
    let Some((smallest, others)) = ordered.split_first() else { return };
    smallest.visit(|(member, score)| {
        let total = others.iter().try_fold(score, |total, other| Some(aggregate.join(total, other.score(&member)?)));
        total.map_or(ControlFlow::Continue(()), |total| visit((member, total)))
    });
}

/// The members of the first operand that no other has.
pub fn difference<'a>(operands: &'a [Operand]) -> Vec<Scored<'a>> {
    let Some((first, others)) = operands.split_first() else { return Vec::new() };
    // A set smaller than the first is cheaper to read once than to ask about every member.
    let (read, asked): (Vec<_>, Vec<_>) = others.iter().partition(|other| other.len() * 2 < first.len());
    let mut banned: HashTable<Member> = HashTable::new();
    for other in read {
        other.visit(|(member, _)| {
            banned.entry(hash_bytes(&member), |known| **known == *member, |known| rehash(known)).or_insert(member);
            ControlFlow::Continue(())
        });
    }
    let mut result = Vec::new();
    first.visit(|(member, score)| {
        let is_banned = banned.find(hash_bytes(&member), |known| **known == *member).is_some();
        if !is_banned && asked.iter().all(|other| other.score(&member).is_none()) {
            result.push((member, score));
        }
        ControlFlow::Continue(())
    });
    result
}
