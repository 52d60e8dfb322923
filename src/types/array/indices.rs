//! The set of an array's indices: a tree of those slices that have any.

use std::ops::{Range, RangeInclusive};

use super::Limits;
use super::slice::{Shape, Slice};
use crate::fiber;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::sequence::{Dismantle, End, Floor, Seek, Span, Tree};
use crate::types::unshare_fields;

#[derive(Clone)]
pub(super) struct Indices {
    slices: Tree<Slice>,
    /// The bits of an index that are its offset in its slice.
    offset_mask: u64,
    /// What the slices have on the heap.
    slice_bytes: usize,
}

/// Seeks as [`Floor`] does, and counts the indices in the slices that it passes.
struct Ranking {
    index: u64,
    passed: usize,
}

impl Seek<u64> for Ranking {
    #[inline]
    fn choose<S: Span<Key = u64>>(&mut self, spans: &[S]) -> usize {
        let chosen = Floor(&self.index).choose(spans);
        self.passed += spans[..chosen].iter().map(Span::weight).sum::<usize>();
        chosen
    }
}

impl Indices {
    pub fn new(limits: Limits) -> Indices {
        Indices { slices: Tree::new(), offset_mask: limits.slice_size as u64 - 1, slice_bytes: 0 }
    }

    pub fn slice_size(&self) -> usize {
        self.offset_mask as usize + 1
    }

    pub fn slice_count(&self) -> usize {
        self.slices.len()
    }

    pub fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.slices.walk(&mut End::Front, End::Front).map(Slice::shape)
    }

    pub fn memory(&self) -> usize {
        self.slices.memory() + self.slice_bytes
    }

    pub fn last(&self) -> Option<u64> {
        self.slices.get(&mut End::Back)?.next(u64::MAX, End::Back)
    }

    /// How many indices are below `index`, which is an error if that one is not in the set.
    pub fn rank(&self, index: u64) -> Result<usize, usize> {
        let mut ranking = Ranking { index, passed: 0 };
        let slice = self.slices.get(&mut ranking).ok_or(0usize)?;
        slice.rank(index).map(|rank| ranking.passed + rank).map_err(|rank| ranking.passed + rank)
    }

    /// The ranks of the indices in `range`.
    pub fn ranks(&self, range: RangeInclusive<u64>) -> Range<usize> {
        let (Ok(start) | Err(start)) = self.rank(*range.start());
        start..self.rank(*range.end()).map_or_else(|rank| rank, |rank| rank + 1)
    }

    /// The indices from `start` on, on a walk away from the end `from`.
    pub fn walk(&self, start: u64, from: End) -> impl Iterator<Item = u64> {
        self.slices.walk(&mut Floor(&start), from).flat_map(move |slice| slice.walk(start, from))
    }

    /// Adds an index that is not in the set.
    pub fn insert(&mut self, index: u64, limits: Limits) {
        let base = index & !self.offset_mask;
        self.slices.edit(Floor(&base), |slices, mut at, _| {
            if slices.get(at).is_some_and(|slice| *slice.key() < base) {
                at += 1;
            }
            if slices.get(at).is_none_or(|slice| *slice.key() != base) {
                slices.insert(at, Slice::new(base));
            }
            self.slice_bytes -= slices[at].memory();
            slices[at].insert(index, limits);
            self.slice_bytes += slices[at].memory();
        });
    }

    pub fn remove(&mut self, range: RangeInclusive<u64>, limits: Limits) {
        loop {
            let Some(first) = self.walk(*range.start(), End::Front).next().filter(|first| range.contains(first)) else {
                return;
            };
            let last = (first | self.offset_mask).min(*range.end());
            let removed = self.slices.edit(Floor(&first), |slices, at, _| {
                self.slice_bytes -= slices[at].memory();
                let removed = slices[at].remove(first..=last, limits);
                if slices[at].weight() == 0 {
                    slices.remove(at);
                } else {
                    self.slice_bytes += slices[at].memory();
                }
                removed
            });
            fiber::step_over(removed);
        }
    }
}

impl Dismantle for Indices {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.slices.dismantle(budget)
    }
}

impl Compact for Indices {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.slices.compact(cursor, compactor)
    }
}

unshare_fields!(Indices: slices);
