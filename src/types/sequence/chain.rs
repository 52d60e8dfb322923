//! A sequence of blocks whose ends are reached in constant time.

use std::{iter, option};

use smallvec::SmallVec;

use super::tree::Walk;
use super::{Dismantle, End, Seek, Span, Tree};
use crate::memory::Compactor;
use crate::types::Unshare;
use crate::types::compaction::Compact;

/// A tree with a resting place at each end. The block at an end is lifted out of the tree when it is
/// first written to, so that a run of pushes or pops never touches the tree.
#[derive(Clone)]
pub struct Chain<T: Span> {
    /// Indexed by [`End`].
    lifted: [Option<T>; 2],
    tree: Tree<T>,
}

type ChainWalk<'a, T> = iter::Chain<iter::Chain<option::IntoIter<&'a T>, Walk<'a, T>>, option::IntoIter<&'a T>>;

/// One of the three parts of a chain: a lifted block, or with `end: None` the tree.
struct Part<'a, K> {
    end: Option<End>,
    first: &'a K,
    weight: usize,
}

impl<'a, K> Part<'a, K> {
    fn new(end: Option<End>, span: &'a impl Span<Key = K>) -> Part<'a, K> {
        Part { end, first: span.key(), weight: span.weight() }
    }
}

impl<K: Clone> Span for Part<'_, K> {
    type Key = K;

    fn key(&self) -> &K {
        self.first
    }

    fn weight(&self) -> usize {
        self.weight
    }
}

impl<T: Span + Clone> Chain<T> {
    pub const fn new() -> Chain<T> {
        Chain { lifted: [None, None], tree: Tree::new() }
    }

    pub fn block_count(&self) -> usize {
        self.lifted.iter().flatten().count() + self.tree.len()
    }

    #[inline]
    pub fn end(&self, mut end: End) -> Option<&T> {
        self.lifted(end).or_else(|| self.tree.get(&mut end)).or_else(|| self.lifted(end.opposite()))
    }

    #[inline]
    pub fn end_mut(&mut self, end: End) -> Option<&mut T> {
        if self.lifted(end).is_none() {
            if self.tree.is_empty() {
                return self.lifted[end.opposite() as usize].as_mut();
            }
            self.lifted[end as usize] = self.tree.pop(end);
        }
        self.lifted[end as usize].as_mut()
    }

    pub fn push(&mut self, end: End, block: T) {
        if let Some(inner) = self.lifted[end as usize].replace(block) {
            self.tree.push(end, inner);
        }
    }

    pub fn pop(&mut self, end: End) -> Option<T> {
        let lifted = self.lifted[end as usize].take();
        lifted.or_else(|| self.tree.pop(end)).or_else(|| self.lifted[end.opposite() as usize].take())
    }

    /// All the blocks as one tree, for a change that may be anywhere.
    pub fn tree_mut(&mut self) -> &mut Tree<T> {
        for end in [End::Front, End::Back] {
            if let Some(block) = self.lifted[end as usize].take() {
                self.tree.push(end, block);
            }
        }
        &mut self.tree
    }

    /// Walks from the sought block, away from the end `from`.
    pub fn walk<'a>(&'a self, seek: &mut impl Seek<T::Key>, from: End) -> ChainWalk<'a, T> {
        let lifted = |end| self.lifted(end).map(|block| Part::new(Some(end), block));
        let parts = [lifted(End::Front), self.tree.span().map(|tree| Part::new(None, tree)), lifted(End::Back)];
        let parts: SmallVec<[_; 3]> = parts.into_iter().flatten().collect();
        let start = if parts.is_empty() { None } else { parts[seek.choose(&parts)].end };
        let (near, tree) = match start {
            None => (None, self.tree.walk(seek, from)),
            Some(end) if end == from => (self.lifted(end), self.tree.walk(&mut { from }, from)),
            Some(_) => (None, Walk::empty(from)),
        };
        near.into_iter().chain(tree).chain(self.lifted(from.opposite()))
    }

    /// The heap bytes that hold the blocks, apart from what those own.
    pub fn memory(&self) -> usize {
        self.tree.memory()
    }

    #[inline]
    fn lifted(&self, end: End) -> Option<&T> {
        self.lifted[end as usize].as_ref()
    }
}

impl<T: Span + Clone> Default for Chain<T> {
    fn default() -> Chain<T> {
        Chain::new()
    }
}

impl<T: Span + Dismantle> Dismantle for Chain<T> {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.tree.dismantle(budget)
    }
}

impl<T: Span + Compact> Compact for Chain<T> {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        if cursor == 0 {
            self.lifted.iter_mut().flatten().for_each(|block| _ = block.compact(0, compactor));
        }
        self.tree.compact(cursor, compactor)
    }
}

impl<T: Span + Clone + Unshare> Unshare for Chain<T> {
    fn unshare(&mut self) {
        self.lifted.unshare();
        self.tree.unshare();
    }
}
