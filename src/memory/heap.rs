//! The process's allocator: mimalloc, with an account of the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;

use libmimalloc_sys::{
    mi_heap_malloc, mi_heap_malloc_aligned, mi_heap_realloc_aligned, mi_heap_t, mi_heap_zalloc, mi_heap_zalloc_aligned,
    mi_malloc, mi_zalloc,
};
use mimalloc::MiMalloc;

use super::{Home, account, mapped};

/// Every block is aligned to this. When it is asked for an alignment, however small, mimalloc adds that to most sizes,
/// which puts a chunk of exactly 16 KB in a block of 20.
const NATURAL_ALIGNMENT: usize = 8;

/// How full the heap is.
pub struct Occupancy {
    pub used_bytes: usize,
    /// The unused room in the pages of the shards' heaps. Big buffers count against it, so it errs low.
    pub waste_bytes: usize,
}

pub fn heap_occupancy() -> Occupancy {
    let used_bytes = account::heap_bytes();
    Occupancy { used_bytes, waste_bytes: Home::claimed_bytes().saturating_sub(used_bytes) }
}

/// The size of the block that the heap gives for `bytes`: a multiple of 16, in four steps to a doubling.
#[inline]
pub fn block_bytes(bytes: usize) -> usize {
    let step = match bytes {
        0..=8 => 8,
        9..=128 => 16,
        129..=0x1_0000 => 1 << ((bytes - 1).ilog2() - 2),
        _ => 4096,
    };
    (bytes + step - 1) & !(step - 1)
}

/// Lets the heap return this thread's free pages to the kernel: those that have lain idle, or all.
pub fn collect(all: bool) {
    Home::collect_for_thread(all);
    // SAFETY: this has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(all) }
}

/// Has free pages go back to the kernel only in a [`collect`] of all, which the caller undertakes to do from now on.
pub fn purge_only_on_request() {
    const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;
    // A thread that has never allocated has no heap, and collects nothing.
    drop(std::hint::black_box(Box::new(0u8)));
    // SAFETY: the option is a number that is read afresh each time it is used.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, i32::MAX.into()) }
}

/// A block from the home that the thread allocates in, if it has one.
#[inline]
fn at_home(bytes: usize, allocate: impl Fn(*mut mi_heap_t) -> *mut c_void) -> Option<*mut u8> {
    Home::current()?.serve(bytes, allocate)
}

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: every call goes to one of mimalloc's heaps, any of which frees another's blocks, or else to a mapping that
// `mapped::owns` tells from those. The account and the homes themselves allocate nothing.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        account::add_to_heap(block_bytes(layout.size()) as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe {
            if layout.align() <= NATURAL_ALIGNMENT {
                return at_home(layout.size(), |heap| mi_heap_malloc(heap, layout.size()))
                    .unwrap_or_else(|| mi_malloc(layout.size()).cast());
            }
            at_home(layout.size(), |heap| mi_heap_malloc_aligned(heap, layout.size(), layout.align()))
                .unwrap_or_else(|| MiMalloc.alloc(layout))
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        account::add_to_heap(block_bytes(layout.size()) as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe {
            if layout.align() <= NATURAL_ALIGNMENT {
                return at_home(layout.size(), |heap| mi_heap_zalloc(heap, layout.size()))
                    .unwrap_or_else(|| mi_zalloc(layout.size()).cast());
            }
            at_home(layout.size(), |heap| mi_heap_zalloc_aligned(heap, layout.size(), layout.align()))
                .unwrap_or_else(|| MiMalloc.alloc_zeroed(layout))
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        account::add_to_heap(-(block_bytes(layout.size()) as isize));
        // SAFETY: the caller's promises are passed on.
        unsafe { free(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        account::add_to_heap(block_bytes(new_size) as isize - block_bytes(layout.size()) as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe {
            if mapped::suits(layout.size().max(new_size), layout) {
                return resize_huge(block, layout, new_size);
            }
            at_home(new_size, |heap| mi_heap_realloc_aligned(heap, block.cast(), new_size, layout.align()))
                .unwrap_or_else(|| MiMalloc.realloc(block, layout, new_size))
        }
    }
}

/// # Safety
/// As for [`GlobalAlloc::dealloc`].
#[inline]
unsafe fn free(block: *mut u8, layout: Layout) {
    // SAFETY: the block goes back to where it came from.
    unsafe {
        if mapped::owns(block, layout) { mapped::free(block, layout.size()) } else { MiMalloc.dealloc(block, layout) }
    }
}

/// # Safety
/// As for [`GlobalAlloc::realloc`].
#[cold]
unsafe fn resize_huge(block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
    // SAFETY: the new block has room for what is copied, and the old one is freed only once there is a new one.
    unsafe {
        let moved = match (mapped::owns(block, layout), mapped::suits(new_size, layout)) {
            (true, true) => return mapped::resize(block, layout.size(), new_size),
            (false, true) => mapped::allocate(new_size),
            (_, false) => MiMalloc.alloc(Layout::from_size_align_unchecked(new_size, layout.align())),
        };
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
            free(block, layout);
        }
        moved
    }
}

#[cfg(all(test, not(asan)))]
mod tests {
    use super::*;
    use crate::memory::HomeGuard;

    #[test]
    fn a_block_is_as_big_as_the_account_says() {
        for home in [None, Some(Home::new(None, false))] {
            let _visit = HomeGuard::to(home);
            for bytes in [48, 640, 1280, 4096, 8192, 10_000, 16 << 10, 64 << 10] {
                for block in [Vec::with_capacity(bytes / 8), vec![0u64; bytes / 8]] {
                    // SAFETY: the block is live, and mimalloc's.
                    let usable_bytes = unsafe { libmimalloc_sys::mi_usable_size(block.as_ptr().cast()) };
                    assert_eq!(usable_bytes, block_bytes(bytes));
                }
            }
        }
    }
}
