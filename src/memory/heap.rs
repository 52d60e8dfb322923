//! The process's allocator: mimalloc, with an account of the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use crossbeam_utils::CachePadded;
use libmimalloc_sys::{mi_heap_malloc_aligned, mi_heap_realloc_aligned, mi_heap_t, mi_heap_zalloc_aligned};
use mimalloc::MiMalloc;

use super::Home;

const ACCOUNTS: usize = 512;

/// One thread's part of the bytes in use. It can be negative, since any thread may free.
struct Balance {
    heap: AtomicIsize,
    slabs: AtomicIsize,
}

/// Each thread adds to a cache line of its own.
static BALANCES: [CachePadded<Balance>; ACCOUNTS] =
    [const { CachePadded::new(Balance { heap: AtomicIsize::new(0), slabs: AtomicIsize::new(0) }) }; ACCOUNTS];
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static BALANCE: Cell<Option<&'static Balance>> = const { Cell::new(None) };
}

#[inline]
fn own_balance() -> &'static Balance {
    BALANCE.get().unwrap_or_else(|| {
        let own = &*BALANCES[THREADS.fetch_add(1, Relaxed) % ACCOUNTS];
        BALANCE.set(Some(own));
        own
    })
}

/// Adds to the bytes in use on the heap.
#[inline]
pub(super) fn account(bytes: isize) {
    own_balance().heap.fetch_add(bytes, Relaxed);
}

#[inline]
pub(super) fn account_slabs(bytes: isize) {
    own_balance().slabs.fetch_add(bytes, Relaxed);
}

fn total(part: impl Fn(&Balance) -> isize) -> usize {
    BALANCES[..THREADS.load(Relaxed).min(ACCOUNTS)].iter().map(|balance| part(balance)).sum::<isize>().max(0) as usize
}

/// The bytes in use by the whole process, in slabs and on the heap. It reads a line for each thread.
pub fn used_bytes() -> usize {
    total(|balance| balance.heap.load(Relaxed) + balance.slabs.load(Relaxed))
}

/// How full the heap is.
pub struct Occupancy {
    pub used_bytes: usize,
    /// The unused room in the pages of the shards' heaps. Big buffers count against it, so it errs low.
    pub waste_bytes: usize,
}

pub fn heap_occupancy() -> Occupancy {
    let used_bytes = total(|balance| balance.heap.load(Relaxed));
    Occupancy { used_bytes, waste_bytes: Home::claimed_bytes().saturating_sub(used_bytes) }
}

/// Builds something that lasts as long as the process, and reserves far more than it ever touches. Like a
/// stack, it is left out of the bytes in use.
pub fn unaccounted<T>(build: impl FnOnce() -> T) -> T {
    let balance = || own_balance().heap.load(Relaxed);
    let (before, built) = (balance(), build());
    account(before - balance());
    built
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

/// A block from the home that the thread is visiting, if any.
#[inline]
fn at_home(bytes: usize, allocate: impl Fn(*mut mi_heap_t) -> *mut c_void) -> Option<*mut u8> {
    Home::current()?.serve(bytes, allocate)
}

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: every call goes to one of mimalloc's heaps, any of which frees another's blocks. The account and
// the homes themselves allocate nothing.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        account(block_bytes(layout.size()) as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe {
            at_home(layout.size(), |heap| mi_heap_malloc_aligned(heap, layout.size(), layout.align()))
                .unwrap_or_else(|| MiMalloc.alloc(layout))
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        account(block_bytes(layout.size()) as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe {
            at_home(layout.size(), |heap| mi_heap_zalloc_aligned(heap, layout.size(), layout.align()))
                .unwrap_or_else(|| MiMalloc.alloc_zeroed(layout))
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        account(-(block_bytes(layout.size()) as isize));
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        account(block_bytes(new_size) as isize - block_bytes(layout.size()) as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe {
            at_home(new_size, |heap| mi_heap_realloc_aligned(heap, block.cast(), new_size, layout.align()))
                .unwrap_or_else(|| MiMalloc.realloc(block, layout, new_size))
        }
    }
}
