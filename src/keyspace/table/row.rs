//! A segment's buckets, in blocks of one size.
//!
//! Segments grow together, so arrays of their own would all leave one size class of the heap for the
//! next, and strand as much memory as they use. A block that one segment frees is the next one's.

use std::ops::{Index, IndexMut};

use super::bucket::Bucket;
use crate::memory::Compactor;

const BLOCK_BUCKETS: usize = 16;

type Block = Box<[Bucket; BLOCK_BUCKETS]>;

pub(super) struct Row(Box<[Block]>);

impl Row {
    /// At least `count` empty buckets, and at least one.
    pub fn new(count: usize) -> Row {
        Row((0..count.div_ceil(BLOCK_BUCKETS).max(1)).map(|_| Box::new([Bucket::NEW; BLOCK_BUCKETS])).collect())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() * BLOCK_BUCKETS
    }

    #[inline]
    pub fn can_shrink(&self) -> bool {
        self.0.len() > 1
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.0) + self.len() * size_of::<Bucket>()
    }

    pub fn compact(&mut self, compactor: &mut Compactor) {
        compactor.visit(&mut self.0);
        for block in &mut self.0 {
            compactor.visit(block);
        }
    }

    #[inline]
    pub fn get(&self, at: usize) -> Option<&Bucket> {
        Some(&self.0.get(at / BLOCK_BUCKETS)?[at % BLOCK_BUCKETS])
    }

    /// Where the pointer to the block of bucket `at` is kept.
    #[inline]
    pub fn block_pointer_address(&self, at: usize) -> usize {
        self.0.as_ptr().wrapping_add(at / BLOCK_BUCKETS).addr()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bucket> {
        self.0.iter().flat_map(|block| block.iter())
    }
}

impl Index<usize> for Row {
    type Output = Bucket;

    #[inline]
    fn index(&self, at: usize) -> &Bucket {
        &self.0[at / BLOCK_BUCKETS][at % BLOCK_BUCKETS]
    }
}

impl IndexMut<usize> for Row {
    #[inline]
    fn index_mut(&mut self, at: usize) -> &mut Bucket {
        &mut self.0[at / BLOCK_BUCKETS][at % BLOCK_BUCKETS]
    }
}
