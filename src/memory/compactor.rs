//! Moves blocks out of the heap's sparse pages.
//!
//! mimalloc cannot say how full a page is once its thread has let go of it. So the blocks are shown twice: first to
//! count the bytes in each page, and then to copy those in pages that came out sparse. The copies fill other such pages.
//!
//! A page can hold blocks of several shards. To a compactor that counted only its own shard's, a full page would look
//! sparse, and copying those blocks would take more memory and free none. So compactors can share their counts.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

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

/// For each frame, the bytes that are known to be in each of its pages.
type Frames = BTreeMap<usize, Arc<[AtomicU32; FRAME_BYTES / PAGE_BYTES]>>;

/// What some compactors have counted. Clones share the counts.
#[derive(Clone, Default)]
pub struct PageCounts(Arc<Mutex<Frames>>);

#[derive(Default)]
pub struct Compactor {
    counts: PageCounts,
    /// The frames of `counts` that this compactor has met, so that it takes the lock once for each.
    frames: Frames,
    /// Whether the count is done.
    pub is_moving: bool,
    is_thorough: bool,
    /// The lots whose blocks it moves, if not all.
    pub lots: Option<Range<usize>>,
    pub moved_bytes: usize,
    /// The blocks that were moved, and those that were left.
    pub moved: u64,
    pub unmoved: u64,
}

impl Compactor {
    /// The frames are dealt into so many lots, so that the heap can be compacted a part at a time.
    pub const LOTS: usize = 16;

    /// One that moves more blocks for the same gain. It must move none until all that share `counts` have counted.
    pub fn thorough(counts: PageCounts) -> Compactor {
        Compactor { counts, is_thorough: true, ..Compactor::default() }
    }

    /// Counts a block or, once all are counted, moves it if its page is sparse.
    pub fn visit(&mut self, owner: &mut impl Movable) {
        let Some((address, bytes @ 1..=MAX_BLOCK_BYTES)) = owner.block() else { return };
        let bytes = super::block_bytes(bytes);
        let is_moving = self.is_moving;
        let full_percent = if self.is_thorough { THOROUGH_PERCENT } else { SPARSE_PERCENT };
        if self.lots.as_ref().is_some_and(|lots| !lots.contains(&(address / FRAME_BYTES % Compactor::LOTS))) {
            return;
        }
        let (count, page_bytes) = self.page(address, bytes);
        if !is_moving {
            count.fetch_add(bytes as u32, Relaxed);
        } else if (count.load(Relaxed) as usize + bytes / 2) * 100 >= page_bytes * full_percent {
            self.unmoved += 1;
        } else {
            // A block that is newer than the count was never added.
            let _ = count.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(bytes as u32));
            owner.relocate();
            self.moved += 1;
            self.moved_bytes += bytes;
            if let Some((address, _)) = owner.block() {
                self.page(address, bytes).0.fetch_add(bytes as u32, Relaxed);
            }
        }
    }

    /// Visits a shared chunk, and opens it for a visit of its parts unless a snapshot or a copy has it too.
    pub fn enter<'a, T>(&mut self, chunk: &'a mut Shared<T>) -> Option<&'a mut T> {
        self.visit(chunk);
        Shared::get_mut(chunk)
    }

    /// The count and the size of the page that holds a block.
    fn page(&mut self, address: usize, bytes: usize) -> (&AtomicU32, usize) {
        let page_bytes = if bytes <= MAX_SMALL_BYTES { PAGE_BYTES } else { MEDIUM_PAGE_BYTES };
        let first = address % FRAME_BYTES / page_bytes * (page_bytes / PAGE_BYTES);
        let frame = address / FRAME_BYTES;
        let share = || self.counts.0.lock().expect("a panic aborts the process").entry(frame).or_default().clone();
        (&self.frames.entry(frame).or_insert_with(share)[first], page_bytes)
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

impl Movable for Arc<[u8]> {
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
    use crate::memory::{Home, HomeGuard};

    #[test]
    fn scattered_blocks_end_up_in_few_pages() {
        let _visit = HomeGuard::to(Some(Home::new(None, false)));
        let mut blocks: Vec<Box<[u32]>> = (0..20_000).map(|number| vec![number; 256].into()).collect();
        blocks.retain(|block| block[0].is_multiple_of(5));
        let pages = |blocks: &[Box<[u32]>]| BTreeSet::from_iter(blocks.iter().map(|it| it.as_ptr().addr() >> 16)).len();
        let before = pages(&blocks);
        let mut compactor = Compactor::default();
        for is_moving in [false, true] {
            compactor.is_moving = is_moving;
            blocks.iter_mut().for_each(|block| compactor.visit(block));
        }
        assert!(before > 300 && pages(&blocks) < before / 5 + 12, "{before} pages became {}", pages(&blocks));
        assert!(blocks.iter().zip((0..).step_by(5)).all(|(block, number)| **block == [number; 256]));
    }

    #[test]
    fn pages_that_two_shards_fill_between_them_are_not_sparse() {
        let _visit = HomeGuard::to(Some(Home::new(None, false)));
        let moved_blocks = |counts: [PageCounts; 2]| {
            let mut blocks: Vec<Box<[u8]>> = (0..10_000).map(|_| vec![1; 1000].into()).collect();
            let mut compactors = counts.map(Compactor::thorough);
            for is_moving in [false, true] {
                for (index, block) in blocks.iter_mut().enumerate() {
                    compactors[index % 2].is_moving = is_moving;
                    compactors[index % 2].visit(block);
                }
            }
            compactors[0].moved + compactors[1].moved
        };
        let shared = PageCounts::default();
        assert!(moved_blocks([shared.clone(), shared]) < 500);
        assert!(moved_blocks(Default::default()) > 5000);
    }
}
