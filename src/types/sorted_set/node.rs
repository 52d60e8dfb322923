//! A node of the sorted set's tree: rows kept as columns, so a search reads only the scores.

use super::records::Id;
use crate::memory::prefetch;

/// With its length and reference count, a leaf then just fits an allocation of 768 bytes.
pub const CAPACITY: usize = 62;

/// A score and a record. In an inner node: those of a child's first item, its item count, and the child.
pub type Row<Count, Child> = (f64, Id, Count, Child);

/// A leaf has `()` for both parameters, and those columns take no room.
#[derive(Clone)]
#[repr(C)]
pub struct Node<Count, Child> {
    len: usize,
    pub scores: [f64; CAPACITY],
    pub ids: [Id; CAPACITY],
    pub counts: [Count; CAPACITY],
    pub children: [Child; CAPACITY],
}

impl<Count: Copy + Default, Child: Default> Node<Count, Child> {
    pub fn new() -> Self {
        Node {
            len: 0,
            scores: [0.0; CAPACITY],
            ids: [0; CAPACITY],
            counts: [Count::default(); CAPACITY],
            children: std::array::from_fn(|_| Child::default()),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn keys(&self) -> (&[f64], &[Id]) {
        (&self.scores[..self.len], &self.ids[..self.len])
    }

    /// Asks for all of the node at once, so that a search in it waits for memory once, not at each step.
    #[inline]
    pub fn prefetch(&self) {
        let start = std::ptr::from_ref(self).cast::<u8>().wrapping_sub(size_of::<usize>());
        for offset in (0..size_of::<Self>() + size_of::<usize>()).step_by(64) {
            prefetch(start.wrapping_add(offset));
        }
    }

    #[inline]
    pub fn insert(&mut self, at: usize, (score, id, count, child): Row<Count, Child>) {
        self.scores.copy_within(at..self.len, at + 1);
        self.ids.copy_within(at..self.len, at + 1);
        self.counts.copy_within(at..self.len, at + 1);
        self.children[at..=self.len].rotate_right(1);
        self.scores[at] = score;
        self.ids[at] = id;
        self.counts[at] = count;
        self.children[at] = child;
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, at: usize) -> Row<Count, Child> {
        let row = (self.scores[at], self.ids[at], self.counts[at], std::mem::take(&mut self.children[at]));
        self.scores.copy_within(at + 1..self.len, at);
        self.ids.copy_within(at + 1..self.len, at);
        self.counts.copy_within(at + 1..self.len, at);
        self.children[at..self.len].rotate_left(1);
        self.len -= 1;
        row
    }

    /// Moves rows between this node and the next, in order, until this one has `len`.
    pub fn rebalance(&mut self, right: &mut Self, len: usize) {
        let lens = (self.len, right.len);
        shift(&mut self.scores, &mut right.scores, lens, len);
        shift(&mut self.ids, &mut right.ids, lens, len);
        shift(&mut self.counts, &mut right.counts, lens, len);
        shift(&mut self.children, &mut right.children, lens, len);
        (self.len, right.len) = (len, self.len + right.len - len);
    }
}

/// One column's part of [`Node::rebalance`]. Rows trade places with the unused ones past the end.
fn shift<T>(left: &mut [T], right: &mut [T], (left_len, right_len): (usize, usize), len: usize) {
    let moved = left_len.abs_diff(len);
    if len > left_len {
        left[left_len..len].swap_with_slice(&mut right[..moved]);
        right[..right_len].rotate_left(moved);
    } else {
        right[..right_len + moved].rotate_right(moved);
        left[len..left_len].swap_with_slice(&mut right[..moved]);
    }
}
