//! The big form of a sorted set: records, an index of them by member, and a tree of them by score.
//!
//! The index and the tree refer to a record by a 32-bit number, so a 16-byte member costs about 28 bytes
//! as a record, 11 in the index and 16 in the tree.

use std::ops::Range;

use super::index::{Index, hash_member};
use super::records::{Id, Records};
use super::tree::{Search, Tree};
use super::{Change, Item};
use crate::fiber;
use crate::memory::{Burst, Compactor, prefetch};
use crate::types::compaction::in_turn;
use crate::types::{Object, unshare_fields};

/// Up to this many records of equal score are fetched together before they are compared.
const PREFETCHED_TIES: usize = 8;

#[derive(Clone)]
pub struct Big {
    records: Records,
    index: Index,
    tree: Tree,
}

/// Seeks the place just after where `member` belongs under `score`. Knowing the member's `id` mostly
/// saves reading the members that tie with it.
#[inline]
fn seek<'a>(records: &'a Records, score: f64, member: &'a [u8], id: Option<Id>) -> impl Search + 'a {
    move |scores: &[f64], ids: &[Id]| {
        let below = scores.partition_point(|other| *other < score);
        if scores.get(below) != Some(&score) {
            return below;
        }
        let ties = &ids[below..][..scores[below..].iter().take_while(|other| **other == score).count()];
        if let Some(at) = id.and_then(|id| ties.iter().position(|tie| *tie == id)) {
            return below + at + 1;
        }
        ties.iter().step_by(ties.len().div_ceil(PREFETCHED_TIES)).for_each(|tie| records.prefetch(*tie, prefetch));
        below + ties.partition_point(|tie| records.member(*tie) < member)
    }
}

impl Big {
    pub fn new() -> Big {
        Big { records: Records::new(), index: Index::new(), tree: Tree::new() }
    }

    pub fn len(&self) -> usize {
        self.tree.len()
    }

    #[inline]
    pub fn has_room_for(&self, additions: usize) -> bool {
        self.records.has_room_for(additions)
    }

    #[inline]
    fn find(&self, hash: u32, member: &[u8]) -> Option<(Id, f64)> {
        fiber::step();
        let mut score = 0.0;
        let id = self.index.find(hash, |id| {
            let candidate;
            (candidate, score) = self.records.get(id);
            candidate == member
        })?;
        Some((id, score))
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.find(hash_member(member), member).map(|(_, score)| score)
    }

    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (id, score) = self.find(hash_member(member), member)?;
        Some((self.tree.rank(self.tree.find(&seek(&self.records, score, member, Some(id)))) - 1, score))
    }

    /// How many members have scores that are `before` some bound.
    pub fn count_scores(&self, before: impl Fn(f64) -> bool) -> usize {
        self.tree.rank(self.tree.find(&|scores: &[f64], _: &[Id]| scores.partition_point(|score| before(*score))))
    }

    /// How many members are `before` some bound, if all have one score.
    pub fn count_members(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        self.tree
            .rank(self.tree.find(&|_: &[f64], ids: &[Id]| ids.partition_point(|id| before(self.records.member(*id)))))
    }

    pub fn range(&self, ranks: Range<usize>, reverse: bool) -> Iter<'_> {
        Iter { set: self, run: [].iter(), ranks, reverse }
    }

    pub fn scan<'a>(&'a self, cursor: u32, count: usize, mut visit: impl FnMut(Item<'a>)) -> u32 {
        self.index.scan(cursor, count, |id| {
            fiber::step();
            visit(self.records.get(id));
        })
    }

    #[inline]
    pub fn prefetch(&self, member: &[u8], stage: usize, burst: &mut Burst) {
        let hash = hash_member(member);
        if stage == 0 {
            self.index.prefetch(hash, burst);
        } else if let Some(id) = self.index.find(hash, |_| true) {
            self.records.prefetch(id, |line| burst.add(line));
        }
    }

    pub fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) -> Change {
        let hash = hash_member(member);
        let found = self.find(hash, member);
        match (found, decide(found.map(|(_, score)| score))) {
            (None, Some(score)) => {
                self.add(hash, member, score);
                Change::Added
            }
            (Some((id, old)), Some(new)) if old != new => {
                self.rescore(id, member, old, new);
                Change::Rescored
            }
            _ => Change::None,
        }
    }

    fn add(&mut self, hash: u32, member: &[u8], score: f64) {
        let id = self.records.insert(score, member);
        let search = seek(&self.records, score, member, None);
        let approach = self.tree.approach(&search);
        self.index.insert(hash, id);
        self.tree.insert(approach.finish(&search), &search, score, id);
    }

    fn rescore(&mut self, id: Id, member: &[u8], old: f64, new: f64) {
        self.records.set_score(id, new);
        let seek_old = seek(&self.records, old, member, Some(id));
        let seek_new = seek(&self.records, new, member, None);
        // Both leaves are on their way from memory before either is read.
        let from = self.tree.approach(&seek_old);
        let to = self.tree.approach(&seek_new);
        let from = from.finish(&seek_old).previous();
        let mut to = to.finish(&seek_new);
        let (_, reshaped) = self.tree.remove(from);
        if reshaped || to.shares_leaf_with(from) {
            to = self.tree.find(&seek_new);
        }
        self.tree.insert(to, &seek_new, new, id);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let hash = hash_member(member);
        let Some((id, _)) = self.find(hash, member) else { return false };
        self.unlink(hash, id);
        self.gather_stragglers(id);
        true
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        for rank in fiber::stepping(ranks.rev()) {
            let (id, _) = self.tree.remove(self.tree.path_to(rank));
            self.index.remove(hash_member(self.records.member(id)), id);
            self.records.remove(id);
            self.gather_stragglers(id);
        }
    }

    fn unlink(&mut self, hash: u32, id: Id) {
        let (member, score) = self.records.get(id);
        self.tree.remove(self.tree.find(&seek(&self.records, score, member, Some(id))).previous());
        self.index.remove(hash, id);
        self.records.remove(id);
    }

    fn gather_stragglers(&mut self, removed: Id) {
        for id in self.records.stragglers(removed, self.len()) {
            let (member, score) = self.records.get(id);
            let hash = hash_member(member);
            let member = member.to_vec();
            self.unlink(hash, id);
            self.add(hash, &member, score);
        }
    }
}

impl Object for Big {
    fn encoding(&self) -> &'static str {
        "skiplist"
    }

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn memory(&self) -> usize {
        size_of::<Big>() + self.records.memory() + self.index.memory() + self.tree.memory()
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        in_turn([&mut self.records, &mut self.index, &mut self.tree], cursor, compactor)
    }

    fn dismantle(&mut self) -> bool {
        self.tree.dismantle() && self.index.dismantle() && self.records.dismantle()
    }
}

/// Walks a range of ranks a leaf at a time, fetching each leaf's records together.
pub struct Iter<'a> {
    set: &'a Big,
    run: std::slice::Iter<'a, Id>,
    /// What is left after the run.
    ranks: Range<usize>,
    reverse: bool,
}

impl Iter<'_> {
    fn next_run(&mut self) {
        let run = self.set.tree.run(self.ranks.clone(), self.reverse);
        run.iter().for_each(|id| self.set.records.prefetch(*id, prefetch));
        if self.reverse {
            self.ranks.end -= run.len();
        } else {
            self.ranks.start += run.len();
        }
        self.run = run.iter();
        fiber::steps(self.run.len());
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        if self.run.len() == 0 && !self.ranks.is_empty() {
            self.next_run();
        }
        let id = if self.reverse { self.run.next_back() } else { self.run.next() }?;
        Some(self.set.records.get(*id))
    }
}

unshare_fields!(Big: records, index, tree);
