//! A run of a list's elements.

use std::ops::Range;

use super::Limits;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::element::{Element, Elements};
use crate::types::sequence::{Dismantle, End, Span};
use crate::types::{Shared, unshare_fields};

/// Packed elements, borrowed, with their number.
#[derive(Clone, Copy, Default)]
pub(super) struct Run<'a> {
    pub bytes: &'a [u8],
    pub len: usize,
}

impl<'a> Run<'a> {
    /// Where the element at `index` starts, or with `index == len` where the last one ends.
    #[inline]
    pub fn offset(self, index: usize) -> usize {
        let mut rest = Elements(self.bytes);
        if index <= self.len / 2 {
            (0..index).for_each(|_| _ = rest.next());
            self.bytes.len() - rest.0.len()
        } else {
            (index..self.len).for_each(|_| _ = rest.next_back());
            rest.0.len()
        }
    }

    /// The bytes of the elements at `indices`.
    #[inline]
    pub fn span(self, indices: Range<usize>) -> Range<usize> {
        self.offset(indices.start)..self.offset(indices.end)
    }

    /// The element at `index`, and those that follow it on a walk from the end `from`.
    pub fn onward(self, index: usize, from: End) -> Elements<'a> {
        Elements(match from {
            End::Front => &self.bytes[self.offset(index)..],
            End::Back => &self.bytes[..self.offset(index + 1)],
        })
    }

    /// What is left without up to `most` copies of `unwanted` that are nearest the end `from`, and
    /// the number of those, unless there is none.
    pub fn without(self, unwanted: Element, most: usize, from: End) -> Option<(Vec<u8>, usize)> {
        let mut rest = Elements(self.bytes);
        let mut starts = Vec::new();
        while starts.len() < most {
            let before = rest.0.len();
            if from.next(&mut rest).is_none_or(|element| element == unwanted) {
                match from {
                    _ if before == 0 => break,
                    End::Front => starts.push(self.bytes.len() - before),
                    End::Back => starts.push(rest.0.len()),
                }
            }
        }
        if starts.is_empty() {
            return None;
        }
        let mut kept = Vec::with_capacity(self.bytes.len() - starts.len() * unwanted.packed_len());
        let mut copied = 0;
        for &start in from.walk(starts.iter()) {
            kept.extend_from_slice(&self.bytes[copied..start]);
            copied = start + unwanted.packed_len();
        }
        kept.extend_from_slice(&self.bytes[copied..]);
        Some((kept, starts.len()))
    }
}

/// Packed elements in a buffer with room on either side, so that a push or a pop moves no other.
///
/// A pop only narrows `used`, so it need not copy a buffer that a snapshot holds.
#[derive(Clone)]
pub(super) struct Block {
    buffer: Shared<Box<[u8]>>,
    used: Range<usize>,
    len: usize,
}

impl Span for Block {
    type Key = ();

    fn key(&self) -> &() {
        &()
    }

    fn weight(&self) -> usize {
        self.len
    }
}

impl Dismantle for Block {}

impl Compact for Block {
    fn compact(&mut self, _: u64, compactor: &mut Compactor) -> Option<u64> {
        let bytes = compactor.enter(&mut self.buffer)?;
        compactor.visit(bytes);
        None
    }
}

impl Block {
    pub fn new(bytes: Vec<u8>, len: usize) -> Block {
        Block { used: 0..bytes.len(), buffer: Shared::new(bytes.into()), len }
    }

    /// An empty block with room for `room` bytes to be pushed at `end`.
    pub fn with_room(room: usize, end: End) -> Block {
        let start = if end == End::Front { room } else { 0 };
        Block { used: start..start, ..Block::new(vec![0; room], 0) }
    }

    #[inline]
    pub fn run(&self) -> Run<'_> {
        Run { bytes: &self.buffer[self.used.clone()], len: self.len }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The size of the packed elements.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.used.end - self.used.start
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Element) {
        let size = element.packed_len();
        let room = if end == End::Front { self.used.start } else { self.buffer.len() - self.used.end };
        if room < size {
            self.grow(end, size);
        }
        let start = match end {
            End::Front => {
                self.used.start -= size;
                self.used.start
            }
            End::Back => {
                self.used.end += size;
                self.used.end - size
            }
        };
        element.pack(&mut Shared::make_mut(&mut self.buffer)[start..start + size]);
        self.len += 1;
    }

    /// Makes room for `size` bytes at `end`, and for more at both ends, chiefly that one.
    #[cold]
    fn grow(&mut self, end: End, size: usize) {
        let spare = (self.bytes() + size) / 2;
        let near = size + spare;
        let far = spare / 4;
        let start = if end == End::Front { near } else { far };
        let used = start..start + self.bytes();
        let mut buffer = vec![0; near + self.bytes() + far];
        buffer[used.clone()].copy_from_slice(self.run().bytes);
        *self = Block { used, ..Block::new(buffer, self.len) };
    }

    /// Gives back the room, if it is more than a little.
    pub fn shrink(&mut self) {
        if self.buffer.len() - self.bytes() > self.bytes() / 8 {
            *self = Block::new(self.run().bytes.to_vec(), self.len);
        }
    }

    /// Forgets `count` elements at `end`.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize) {
        match end {
            End::Front => self.used.start += self.run().offset(count),
            End::Back => self.used.end = self.used.start + self.run().offset(self.len - count),
        }
        self.len -= count;
    }

    /// Replaces the elements at `indices` with `element`, whatever the size that results.
    pub fn splice(&mut self, indices: Range<usize>, element: Element) {
        let run = self.run();
        let old = run.span(indices.clone());
        let size = element.packed_len();
        if old.len() == size && indices.len() == 1 {
            return element.pack(&mut Shared::make_mut(&mut self.buffer)[self.used.clone()][old]);
        }
        let mut bytes = Vec::with_capacity(run.bytes.len() - old.len() + size);
        bytes.extend_from_slice(&run.bytes[..old.start]);
        element.append_to(&mut bytes);
        bytes.extend_from_slice(&run.bytes[old.end..]);
        *self = Block::new(bytes, self.len - indices.len() + 1);
    }

    /// Whether the block keeps to `limits`, as one of a single element always does.
    pub fn keeps_to(&self, limits: Limits) -> bool {
        self.len == 1 || limits.admit(self.len, self.bytes())
    }

    /// Copies the elements before `index`, and the rest, into a block each.
    pub fn split(&self, index: usize) -> [Block; 2] {
        let (lower, upper) = self.run().bytes.split_at(self.run().offset(index));
        [Block::new(lower.to_vec(), index), Block::new(upper.to_vec(), self.len - index)]
    }
}

unshare_fields!(Block: buffer);
