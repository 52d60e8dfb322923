//! Moves blocks out of the heap's sparse pages.
//!
//! mimalloc cannot say how full a page is once its thread has let go of it. So the blocks are shown twice: first to
//! count the bytes in each page, and then to copy those in pages that came out sparse. The copies fill other such pages.

use std::collections::BTreeMap;

use triomphe::Arc as Shared;

use super::home::MEDIUM_PAGE_BYTES;
use super::region::{FRAME_BYTES, PAGE_BYTES};

/// mimalloc keeps blocks of up to this size in pages of [`PAGE_BYTES`], and the next sizes in medium pages.
const MAX_SMALL_BYTES: usize = 10 << 10;
/// Bigger blocks stay, so that a step which moves a few dozen is still short.
const MAX_BLOCK_BYTES: usize = 16 << 10;
/// A page that is less full than this is sparse, unless the compactor is thorough.
const SPARSE_PERCENT: usize = 80;
const THOROUGH_PERCENT: usize = 90;

/// The owner of a block on the heap.
pub trait Movable {
    /// The block's address and size, unless another owner would keep it where it is.
    fn block(&self) -> Option<(usize, usize)>;

    /// Moves the contents to a new block of the same size.
    fn relocate(&mut self);
}

#[derive(Default)]
pub struct Compactor {
    /// For each frame, the bytes that are known to be in each of its pages.
    frames: BTreeMap<usize, [u32; FRAME_BYTES / PAGE_BYTES]>,
    /// Whether the count is done.
    pub is_moving: bool,
    is_thorough: bool,
    /// The blocks that were moved, and those that were left.
    pub moved: u64,
    pub unmoved: u64,
}

impl Compactor {
    /// One that moves more blocks for the same gain.
    pub fn thorough() -> Compactor {
        Compactor { is_thorough: true, ..Compactor::default() }
    }

    /// Counts a block or, once all are counted, moves it if its page is sparse.
    pub fn visit(&mut self, owner: &mut impl Movable) {
        let Some((address, bytes @ 1..=MAX_BLOCK_BYTES)) = owner.block() else { return };
        let (bytes, is_moving) = (super::block_bytes(bytes), self.is_moving);
        let full_percent = if self.is_thorough { THOROUGH_PERCENT } else { SPARSE_PERCENT };
        let (count, page_bytes) = self.page(address, bytes);
        if !is_moving {
            *count = count.saturating_add(bytes as u32);
        } else if (*count as usize + bytes / 2) * 100 >= page_bytes * full_percent {
            self.unmoved += 1;
        } else {
            *count = count.saturating_sub(bytes as u32);
            owner.relocate();
            self.moved += 1;
            if let Some((address, _)) = owner.block() {
                let count = self.page(address, bytes).0;
                *count = count.saturating_add(bytes as u32);
            }
        }
    }

    /// Visits a shared chunk, and opens it for a visit of its parts unless a snapshot or a copy has it too.
    pub fn enter<'a, T>(&mut self, chunk: &'a mut Shared<T>) -> Option<&'a mut T> {
        self.visit(chunk);
        Shared::get_mut(chunk)
    }

    /// The count and the size of the page that holds a block.
    fn page(&mut self, address: usize, bytes: usize) -> (&mut u32, usize) {
        let page_bytes = if bytes <= MAX_SMALL_BYTES { PAGE_BYTES } else { MEDIUM_PAGE_BYTES };
        let first = address % FRAME_BYTES / page_bytes * (page_bytes / PAGE_BYTES);
        (&mut self.frames.entry(address / FRAME_BYTES).or_default()[first], page_bytes)
    }
}

/// The block around `contents`, which follow `counts` reference counts.
fn block_of<T: ?Sized>(contents: &T, counts: usize) -> (usize, usize) {
    (std::ptr::from_ref(contents).addr(), size_of_val(contents) + counts * size_of::<usize>())
}

impl<T> Movable for Shared<T> {
    fn block(&self) -> Option<(usize, usize)> {
        self.is_unique().then(|| block_of(&**self, 1))
    }

    fn relocate(&mut self) {
        // A clone would also copy whatever the contents own.
        // SAFETY: the pointer that is read out is replaced before anything can look at it, and nothing between the two
        // unwinds: a failed allocation aborts.
        unsafe { std::ptr::write(self, Shared::try_unwrap(std::ptr::read(self)).map_or_else(|same| same, Shared::new)) }
    }
}

impl<T: Clone> Movable for Shared<[T]> {
    fn block(&self) -> Option<(usize, usize)> {
        self.is_unique().then(|| block_of(&**self, 1))
    }

    fn relocate(&mut self) {
        *self = self.iter().cloned().collect();
    }
}

impl Movable for std::sync::Arc<[u8]> {
    fn block(&self) -> Option<(usize, usize)> {
        (Self::strong_count(self) == 1).then(|| block_of(&**self, 2))
    }

    fn relocate(&mut self) {
        *self = Self::from(&**self);
    }
}

impl<T: Copy> Movable for Box<T> {
    fn block(&self) -> Option<(usize, usize)> {
        Some(block_of(&**self, 0))
    }

    fn relocate(&mut self) {
        #[expect(clippy::replace_box, reason = "a new block is the point")]
        {
            *self = Box::new(**self);
        }
    }
}

impl<T> Movable for Box<[T]> {
    fn block(&self) -> Option<(usize, usize)> {
        Some(block_of(&**self, 0))
    }

    fn relocate(&mut self) {
        let mut items = std::mem::take(self).into_vec();
        items.relocate();
        *self = items.into_boxed_slice();
    }
}

impl<T> Movable for Vec<T> {
    fn block(&self) -> Option<(usize, usize)> {
        Some((self.as_ptr().addr(), self.capacity() * size_of::<T>()))
    }

    fn relocate(&mut self) {
        let mut items = Vec::with_capacity(self.capacity());
        items.append(self);
        *self = items;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::memory::{Home, Visit};

    #[test]
    fn scattered_blocks_end_up_in_few_pages() {
        let _visit = Visit::to(Some(Home::new(None, false)));
        let mut blocks: Vec<Box<[u32]>> = (0..20_000).map(|number| vec![number; 256].into()).collect();
        blocks.retain(|block| block[0].is_multiple_of(5));
        let pages = |blocks: &[Box<[u32]>]| BTreeSet::from_iter(blocks.iter().map(|it| it.as_ptr().addr() >> 16)).len();
        let (before, mut compactor) = (pages(&blocks), Compactor::default());
        for is_moving in [false, true] {
            compactor.is_moving = is_moving;
            blocks.iter_mut().for_each(|block| compactor.visit(block));
        }
        assert!(before > 300 && pages(&blocks) < before / 5 + 12, "{before} pages became {}", pages(&blocks));
        assert!(blocks.iter().zip((0..).step_by(5)).all(|(block, number)| **block == [number; 256]));
    }
}
