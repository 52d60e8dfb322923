//! Ordered containers that are shared a chunk at a time, which lists and streams are made of.
//!
//! [`Tree`] is a copy-on-write B+tree that finds an item by position or by key. [`Chain`] adds quick
//! access to its two ends, and [`SortedMap`] is the usual map on top of it. [`Chunked`] is a plain vector.

mod chain;
mod chunked;
mod map;
mod tree;

use std::borrow::Borrow;

pub use chain::Chain;
pub(super) use chunked::Chunked;
pub use map::SortedMap;
pub use tree::Tree;

/// One end of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    #[inline]
    pub fn opposite(self) -> End {
        match self {
            End::Front => End::Back,
            End::Back => End::Front,
        }
    }

    /// Takes the item at this end of `items`.
    #[inline]
    pub fn next<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            End::Front => items.next(),
            End::Back => items.next_back(),
        }
    }

    /// Walks `items`, starting at this end.
    #[inline]
    pub fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || self.next(&mut items))
    }
}

/// An item of a sequence, or a run of items, as a search sees it.
pub trait Span {
    type Key: Clone;

    /// The key of the first item.
    fn key(&self) -> &Self::Key;

    /// How many positions the span takes.
    fn weight(&self) -> usize {
        1
    }
}

/// A part of a big value that is freed in steps.
pub trait Dismantle {
    /// Frees what `budget`, a number of allocations, allows. Returns whether the rest is quick to drop.
    fn dismantle(&mut self, _budget: &mut usize) -> bool {
        true
    }
}

/// How many allocations one step of dismantling frees. The command that deletes a value takes the first step.
pub const DISMANTLE_BUDGET: usize = 64;

/// A search, which picks its way down through ever smaller spans.
pub trait Seek<K> {
    /// The index of the span to enter. There is at least one.
    fn choose<S: Span<Key = K>>(&mut self, spans: &[S]) -> usize;
}

impl<K> Seek<K> for End {
    #[inline]
    fn choose<S: Span<Key = K>>(&mut self, spans: &[S]) -> usize {
        match self {
            End::Front => 0,
            End::Back => spans.len() - 1,
        }
    }
}

/// Seeks the item that covers a position, and is left holding the position within that item.
pub struct Position(pub usize);

impl<K> Seek<K> for Position {
    fn choose<S: Span<Key = K>>(&mut self, spans: &[S]) -> usize {
        let mut index = 0;
        while index + 1 < spans.len() && self.0 >= spans[index].weight() {
            self.0 -= spans[index].weight();
            index += 1;
        }
        index
    }
}

/// Seeks the last item whose key is at most this one, or else the first item.
pub struct Floor<'a, Q: ?Sized>(pub &'a Q);

impl<K: Borrow<Q>, Q: Ord + ?Sized> Seek<K> for Floor<'_, Q> {
    #[inline]
    fn choose<S: Span<Key = K>>(&mut self, spans: &[S]) -> usize {
        spans[1..].partition_point(|span| span.key().borrow() <= self.0)
    }
}
