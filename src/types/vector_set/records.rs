//! Records of one size, side by side in chunks that a snapshot shares.

use super::Slot;
use crate::fiber;
use crate::types::Unshare;
use crate::types::sequence::Chunked;
use crate::types::shared::{Shared, unshare};

const CHUNK_BYTES: usize = 8 << 10;

#[derive(Clone)]
pub struct Records<T> {
    /// Each has room for all its records, but the first grows by doubling, so that a small set stays small.
    chunks: Chunked<Chunk<T>>,
    /// The items in a record.
    width: usize,
    /// A chunk holds two to the power of this many records.
    shift: u32,
    len: usize,
}

#[derive(Clone)]
struct Chunk<T>(Shared<[T]>);

impl<T: Copy + Default> Records<T> {
    pub fn new(width: usize) -> Records<T> {
        let shift = (CHUNK_BYTES / (width * size_of::<T>())).max(1).ilog2();
        Records { chunks: Chunked::new(), width, shift, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// A record's chunk, and where it starts there.
    #[inline]
    fn place(&self, slot: usize) -> (usize, usize) {
        (slot >> self.shift, (slot & ((1 << self.shift) - 1)) * self.width)
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> &[T] {
        let (chunk, start) = self.place(slot as usize);
        &self.chunks[chunk].0[start..start + self.width]
    }

    pub fn get_mut(&mut self, slot: Slot) -> &mut [T] {
        let (chunk, start) = self.place(slot as usize);
        &mut unshare(&mut self.chunks[chunk].0)[start..start + self.width]
    }

    /// Adds a record, for the caller to fill.
    pub fn push(&mut self) -> &mut [T] {
        let (chunk, start) = self.place(self.len);
        if chunk == self.chunks.len() {
            self.chunks.push(Chunk::padded(&[], if chunk == 0 { self.width } else { self.width << self.shift }));
        } else if start == self.chunks[chunk].0.len() {
            self.chunks[chunk] = Chunk::padded(&self.chunks[chunk].0, 2 * start);
        }
        self.len += 1;
        self.get_mut(self.len as Slot - 1)
    }

    pub fn pop(&mut self) {
        self.len -= 1;
        if let (_, 0) = self.place(self.len) {
            self.chunks.pop();
        }
    }

    pub fn memory(&self) -> usize {
        let chunks = self.chunks.len();
        let items = if chunks == 1 { self.chunks[0].0.len() } else { chunks * (self.width << self.shift) };
        items * size_of::<T>() + chunks * (size_of::<Chunk<T>>() + size_of::<usize>())
    }

    /// Frees some chunks, and says whether little is left.
    pub fn dismantle(&mut self) -> bool {
        self.chunks.dismantle()
    }
}

impl<T: Copy + Default> Chunk<T> {
    fn padded(items: &[T], len: usize) -> Chunk<T> {
        let mut chunk: Shared<[T]> = std::iter::repeat_n(T::default(), len).collect();
        unshare(&mut chunk)[..items.len()].copy_from_slice(items);
        Chunk(chunk)
    }
}

impl<T: Copy> Unshare for Chunk<T> {
    fn unshare(&mut self) {
        fiber::step_over(size_of_val(unshare(&mut self.0)));
    }
}

impl<T: Copy> Unshare for Records<T> {
    fn unshare(&mut self) {
        self.chunks.unshare();
    }
}
