//! The allocator of one shard's entries.
//!
//! Small blocks come from pages that each hold one size class. Up to a kilobyte the classes are 8 bytes apart, and
//! above that there is one for each number of blocks that fill a page. A block of over a quarter of a page comes from
//! the heap. The slabs are a plain value that travels with its shard, so a block may be freed on another core than
//! made it.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::pages::{Pages, Placement};
use super::region::PAGE_BYTES;
use super::{Home, HomeGuard, account, heap, sanitizer};

const ROOM_BYTES: usize = PAGE_BYTES - size_of::<Page>();
const MAX_FINE_BYTES: usize = 1024;
const MAX_SMALL_BYTES: usize = ROOM_BYTES / 4;
const CLASSES: usize = class_of(MAX_SMALL_BYTES) + 1;
const FULL: u32 = u32::MAX;

/// The first cache line of a page. Blocks fill the rest.
#[repr(align(64))]
struct Page {
    /// The freed blocks, each of which starts with the address of the next.
    freed: Option<NonNull<u8>>,
    /// The offset of the first block that was never used.
    untouched: u32,
    used_blocks: u32,
    /// The page's index in its class's list of open pages, or [`FULL`].
    index: u32,
}

#[derive(Default)]
struct Class {
    /// The pages with room. The last is the one to fill.
    open: Vec<NonNull<Page>>,
    /// How many of those, from the first, are being emptied.
    condemned: usize,
    pages: usize,
    blocks: usize,
    block_bytes: usize,
    blocks_per_page: usize,
}

/// The class of a small block of exactly `bytes`.
#[inline]
const fn class_of(bytes: usize) -> usize {
    if bytes <= MAX_FINE_BYTES {
        bytes / 8
    } else {
        MAX_FINE_BYTES / 8 + PAGE_BYTES / MAX_FINE_BYTES - ROOM_BYTES / bytes
    }
}

/// The page of a small block.
#[inline]
fn page_of(block: NonNull<u8>) -> NonNull<Page> {
    NonNull::new(block.as_ptr().map_addr(|address| address & !(PAGE_BYTES - 1)).cast()).expect("no page is at zero")
}

/// # Safety
/// `start` is a page in use, whose blocks have `block_bytes`.
unsafe fn blocks_in_use(start: NonNull<Page>, block_bytes: usize) -> Vec<usize> {
    // SAFETY: a page in use starts with its header.
    let page = unsafe { start.as_ref() };
    let first = start.addr().get() + size_of::<Page>();
    let mut is_free = vec![false; (page.untouched as usize - size_of::<Page>()) / block_bytes];
    let mut next = page.freed;
    while let Some(block) = next {
        is_free[(block.addr().get() - first) / block_bytes] = true;
        sanitizer::permit(block, block_bytes);
        // SAFETY: `free` wrote a link at the start of this aligned block.
        next = unsafe { block.cast().read() };
        sanitizer::forbid(block, block_bytes);
    }
    (0..is_free.len()).filter(|&index| !is_free[index]).map(|index| first + index * block_bytes).collect()
}

impl Class {
    /// The pages that it would not need if its blocks were close together.
    fn spare_pages(&self) -> usize {
        self.pages - self.blocks.div_ceil(self.blocks_per_page.max(1))
    }

    /// Takes an open page off the list, and keeps the condemned ones first.
    fn close(&mut self, mut index: usize) {
        if index < self.condemned {
            self.condemned -= 1;
            self.move_page(self.condemned, index);
            index = self.condemned;
        }
        if index + 1 < self.open.len() {
            self.move_page(self.open.len() - 1, index);
        }
        self.open.pop();
        self.pages -= 1;
    }

    fn swap_pages(&mut self, first: usize, second: usize) {
        self.open.swap(first, second);
        self.move_page(first, first);
        self.move_page(second, second);
    }

    fn move_page(&mut self, from: usize, to: usize) {
        self.open[to] = self.open[from];
        // SAFETY: an open page starts with its header, which nothing else refers to.
        unsafe { self.open[to].as_mut().index = to as u32 };
    }
}

pub struct Slabs {
    classes: [Class; CLASSES],
    pages: Pages,
    small_bytes: usize,
    /// What the process's account has of the bytes in use, and of the waste.
    reported_bytes: (usize, usize),
}

// SAFETY: the pointers are into pages that the slabs own, and nothing ties those to a thread.
unsafe impl Send for Slabs {}

impl Slabs {
    pub fn new(placement: Placement) -> Slabs {
        let classes = std::array::from_fn(|_| Class::default());
        Slabs { classes, pages: Pages::new(placement), small_bytes: 0, reported_bytes: (0, 0) }
    }

    /// The heap on the shard's node, if it is bound to one.
    #[inline]
    pub fn home(&self) -> Option<&'static Home> {
        self.pages.home()
    }

    /// The size of the block that holds `bytes`. Sizes with the same answer are interchangeable.
    #[inline]
    pub fn block_bytes(bytes: usize) -> usize {
        match bytes.next_multiple_of(8) {
            fine @ ..=MAX_FINE_BYTES => fine,
            small @ ..=MAX_SMALL_BYTES => (ROOM_BYTES / (ROOM_BYTES / small)) & !7,
            _ => heap::block_bytes(bytes),
        }
    }

    /// A block of at least `bytes`, which is not zero, aligned to 8. It lasts until it is freed or the slabs go.
    #[inline]
    pub fn allocate(&mut self, bytes: usize) -> NonNull<u8> {
        let bytes = Slabs::block_bytes(bytes);
        if bytes > MAX_SMALL_BYTES {
            let _visit = HomeGuard::to(self.home());
            // SAFETY: the layout is not empty.
            let block = NonNull::new(unsafe { std::alloc::alloc(layout(bytes)) });
            return block.unwrap_or_else(|| std::alloc::handle_alloc_error(layout(bytes)));
        }
        let class = class_of(bytes);
        let mut start = self.classes[class].open.last().copied().unwrap_or_else(|| self.open_page(bytes));
        let class = &mut self.classes[class];
        // SAFETY: an open page starts with its header, which nothing else refers to.
        let page = unsafe { start.as_mut() };
        let block = if let Some(block) = page.freed {
            sanitizer::permit(block, bytes);
            // SAFETY: `free` wrote a link at the start of this aligned block.
            page.freed = unsafe { block.cast().read() };
            block
        } else {
            page.untouched += bytes as u32;
            // SAFETY: the page is open and has no freed block, so this block is inside it.
            unsafe { start.cast().add(page.untouched as usize - bytes) }
        };
        sanitizer::permit(block, bytes);
        page.used_blocks += 1;
        if page.freed.is_none() && page.untouched as usize + bytes > PAGE_BYTES {
            page.index = FULL;
            class.open.pop();
            class.condemned = class.condemned.min(class.open.len());
        }
        class.blocks += 1;
        self.small_bytes += bytes;
        block
    }

    /// # Safety
    /// `block` came from these slabs for a size interchangeable with `bytes`, and is not used again.
    #[inline]
    pub unsafe fn free(&mut self, block: NonNull<u8>, bytes: usize) {
        let bytes = Slabs::block_bytes(bytes);
        if bytes > MAX_SMALL_BYTES {
            // SAFETY: `allocate` took it from the heap with this layout.
            return unsafe { std::alloc::dealloc(block.as_ptr(), layout(bytes)) };
        }
        let mut start = page_of(block);
        // SAFETY: a page in use starts with its header, and the block is ours to write.
        let page = unsafe {
            block.cast().write(start.as_ref().freed);
            start.as_mut()
        };
        sanitizer::forbid(block, bytes);
        page.freed = Some(block);
        page.used_blocks -= 1;
        self.small_bytes -= bytes;
        let class = &mut self.classes[class_of(bytes)];
        class.blocks -= 1;
        if page.index == FULL {
            page.index = class.open.len() as u32;
            class.open.push(start);
        } else if page.used_blocks == 0 {
            class.close(page.index as usize);
            self.pages.give_back(start.cast());
        }
    }

    /// Whether more than a sixty-fourth of the resident pages hold nothing.
    pub fn is_wasteful(&self) -> bool {
        self.held_bytes() - self.small_bytes > self.held_bytes() / 64
    }

    /// The bytes of the pages that defragmentation could free.
    pub fn spare_bytes(&self) -> usize {
        self.classes.iter().map(Class::spare_pages).sum::<usize>() * PAGE_BYTES
    }

    /// Marks as many pages as are spare. The others have room for all their blocks, and are filled first.
    pub fn condemn_spare_pages(&mut self) {
        self.classes.iter_mut().for_each(|class| class.condemned = class.spare_pages());
    }

    /// Marks one page that its class could do without, and returns the addresses of up to `count` of its blocks.
    pub fn condemn_one_page(&mut self, count: usize) -> Vec<usize> {
        /// The emptiest of so many pages is chosen. One that is being emptied is first among them.
        const CANDIDATES: usize = 16;
        let class = self.classes.iter_mut().max_by_key(|class| class.spare_pages());
        let Some(class) = class.filter(|class| class.spare_pages() > 0) else { return Vec::new() };
        // SAFETY: an open page starts with its header, which nothing else refers to.
        let used_blocks = |index: &usize| unsafe { class.open[*index].as_ref().used_blocks };
        let emptiest = (0..class.open.len().min(CANDIDATES)).min_by_key(used_blocks).expect("a spare page is open");
        class.swap_pages(0, emptiest);
        class.condemned = class.condemned.max(1);
        // SAFETY: the page is in use, for blocks of this class.
        let mut blocks = unsafe { blocks_in_use(class.open[0], class.block_bytes) };
        blocks.truncate(count);
        blocks
    }

    /// Whether a block should move.
    ///
    /// # Safety
    /// `block` is in use, and came from these slabs for a size interchangeable with `bytes`.
    pub unsafe fn is_condemned(&self, block: NonNull<u8>, bytes: usize) -> bool {
        let bytes = Slabs::block_bytes(bytes);
        bytes <= MAX_SMALL_BYTES && {
            let class = &self.classes[class_of(bytes)];
            // SAFETY: a page in use starts with its header.
            class.condemned < class.open.len() && (unsafe { page_of(block).as_ref().index } as usize) < class.condemned
        }
    }

    fn open_page(&mut self, bytes: usize) -> NonNull<Page> {
        let start: NonNull<Page> = self.pages.take().cast();
        sanitizer::forbid(start.cast(), PAGE_BYTES);
        sanitizer::permit(start.cast(), size_of::<Page>());
        // SAFETY: the page is ours, aligned, and larger than its header.
        unsafe { start.write(Page { freed: None, untouched: size_of::<Page>() as u32, used_blocks: 0, index: 0 }) };
        let class = &mut self.classes[class_of(bytes)];
        class.open.push(start);
        class.pages += 1;
        class.block_bytes = bytes;
        class.blocks_per_page = ROOM_BYTES / bytes;
        self.report();
        start
    }

    /// Brings the process's account of memory up to date, which is too dear to do for each block.
    #[inline]
    pub fn report(&mut self) {
        self.report_as((self.small_bytes, self.held_bytes() - self.small_bytes));
    }

    #[inline]
    fn report_as(&mut self, (used, waste): (usize, usize)) {
        let (old_used, old_waste) = std::mem::replace(&mut self.reported_bytes, (used, waste));
        if (used, waste) != (old_used, old_waste) {
            account::add_to_slabs(used as isize - old_used as isize, waste as isize - old_waste as isize);
        }
    }

    /// Returns a slice's worth of free pages to the kernel, and says whether more could go.
    pub fn trim(&mut self) -> bool {
        // Some stay, so that the ups and downs of a steady load do not break up huge pages.
        self.pages.release((self.small_bytes / PAGE_BYTES / 128).max(4))
    }

    /// Returns every free page to the kernel.
    pub fn purge(&mut self) {
        while self.pages.release(0) {}
    }

    /// The bytes of the small blocks in use.
    pub fn used_bytes(&self) -> usize {
        self.small_bytes
    }

    /// The bytes of the pages that hold those blocks, and of free pages not yet returned.
    pub fn held_bytes(&self) -> usize {
        self.pages.held_bytes()
    }
}

impl Drop for Slabs {
    fn drop(&mut self) {
        self.report_as((0, 0));
    }
}

fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(bytes, 8).expect("an entry is smaller than the address space")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_never_overlap_and_free_pages_go_back() {
        let mut slabs = Slabs::new(Placement::default());
        let mut live = Vec::new();
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..60_000 {
            if step % 1000 == 0 {
                slabs.condemn_spare_pages();
            }
            if step < 30_000 && random.u8(..3) > 0 {
                let bytes = [1, 8, 50, 1024, 1025, 4100, 16_368, 16_369][random.usize(..8)];
                let fill = random.u8(..);
                let block = slabs.allocate(bytes);
                // SAFETY: the block has that many bytes.
                unsafe { block.write_bytes(fill, bytes) };
                live.push((block, bytes, fill));
            } else if !live.is_empty() {
                let (block, bytes, fill) = live.swap_remove(random.usize(..live.len()));
                // SAFETY: the block is live, was filled, and is forgotten here.
                unsafe {
                    assert_eq!(std::slice::from_raw_parts(block.as_ptr(), bytes), vec![fill; bytes]);
                    slabs.free(block, bytes);
                }
            }
        }
        while slabs.trim() {}
        assert_eq!((slabs.used_bytes(), slabs.held_bytes()), (0, 4 * PAGE_BYTES));
    }
}
