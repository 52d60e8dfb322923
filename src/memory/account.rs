//! How many bytes the process has in use. Each thread keeps its own part of the count, so allocating shares no line.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use crossbeam_utils::CachePadded;

const ACCOUNTS: usize = 512;

/// One thread's part of each total. It can be negative, since any thread may free.
struct Balance {
    heap: AtomicIsize,
    slabs: AtomicIsize,
    /// The room in the slabs' pages that no block takes.
    slab_waste: AtomicIsize,
    exempt: AtomicIsize,
}

impl Balance {
    const fn new() -> Balance {
        Balance {
            heap: AtomicIsize::new(0),
            slabs: AtomicIsize::new(0),
            slab_waste: AtomicIsize::new(0),
            exempt: AtomicIsize::new(0),
        }
    }

    #[inline]
    fn used(&self) -> isize {
        self.heap.load(Relaxed) + self.slabs.load(Relaxed)
    }
}

static BALANCES: [CachePadded<Balance>; ACCOUNTS] = [const { CachePadded::new(Balance::new()) }; ACCOUNTS];
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static BALANCE: Cell<Option<&'static Balance>> = const { Cell::new(None) };
}

#[inline]
fn own_balance() -> &'static Balance {
    #[cfg(debug_assertions)]
    if let Some(balance) = SEPARATE.get() {
        return balance;
    }
    BALANCE.get().unwrap_or_else(|| {
        let own = &*BALANCES[THREADS.fetch_add(1, Relaxed) % ACCOUNTS];
        BALANCE.set(Some(own));
        own
    })
}

#[inline]
pub(super) fn add_to_heap(bytes: isize) {
    own_balance().heap.fetch_add(bytes, Relaxed);
}

#[inline]
pub(super) fn add_to_slabs(used_bytes: isize, waste_bytes: isize) {
    let balance = own_balance();
    balance.slabs.fetch_add(used_bytes, Relaxed);
    balance.slab_waste.fetch_add(waste_bytes, Relaxed);
}

/// It reads a line for each thread.
fn total(part: impl Fn(&Balance) -> isize) -> usize {
    #[cfg(debug_assertions)]
    if let Some(balance) = SEPARATE.get() {
        return part(balance).max(0) as usize;
    }
    BALANCES[..THREADS.load(Relaxed).min(ACCOUNTS)].iter().map(|balance| part(balance)).sum::<isize>().max(0) as usize
}

/// The bytes in use by the whole process, in slabs and on the heap.
pub fn used_bytes() -> usize {
    total(Balance::used)
}

pub(super) fn heap_bytes() -> usize {
    total(|balance| balance.heap.load(Relaxed))
}

/// The bytes of the slabs' pages that are resident and hold nothing.
pub fn slab_waste_bytes() -> usize {
    total(|balance| balance.slab_waste.load(Relaxed))
}

/// The part of [`used_bytes`] that is under an [`Exemption`].
pub fn exempt_bytes() -> usize {
    total(|balance| balance.exempt.load(Relaxed))
}

/// [`used_bytes`] less [`exempt_bytes`], in one pass so that the two agree.
pub fn unexempt_bytes() -> usize {
    total(|balance| balance.used() - balance.exempt.load(Relaxed))
}

/// What this thread has allocated, less what it has freed. Only the difference between two readings means anything.
#[inline]
pub fn allocated_by_thread() -> isize {
    own_balance().used()
}

/// Builds something that lasts as long as the process, and that a core needs whatever it stores. Like a stack, it is
/// left out of the bytes in use.
pub fn unaccounted<T>(build: impl FnOnce() -> T) -> T {
    let before = allocated_by_thread();
    let built = build();
    add_to_heap(before - allocated_by_thread());
    built
}

#[cfg(debug_assertions)]
thread_local! {
    static SEPARATE: Cell<Option<&'static Balance>> = const { Cell::new(None) };
}

/// For a simulation, which has several servers in one process: an account that stands in for the whole process's.
/// Its own few bytes are never freed.
#[cfg(debug_assertions)]
#[derive(Clone, Copy)]
pub struct SeparateAccount(&'static Balance);

#[cfg(debug_assertions)]
impl SeparateAccount {
    pub fn open() -> SeparateAccount {
        SeparateAccount(Box::leak(Box::new(Balance::new())))
    }

    /// Counts what `work` allocates and frees here, and has it see no other bytes in use.
    pub fn charge<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = SEPARATE.replace(Some(self.0));
        let result = work();
        SEPARATE.set(outer);
        result
    }
}

/// Marks some of the bytes in use as ones that eviction cannot free, for as long as it lives.
#[derive(Default)]
pub struct Exemption {
    bytes: usize,
}

impl Exemption {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            own_balance().exempt.fetch_add(bytes as isize - self.bytes as isize, Relaxed);
            self.bytes = bytes;
        }
    }

    /// Covers the whole pages among `bytes`, so that a small buffer which comes and goes costs no update.
    #[inline]
    pub fn set_roughly(&mut self, bytes: usize) {
        self.set(bytes & !4095);
    }
}

impl Drop for Exemption {
    fn drop(&mut self) {
        self.set(0);
    }
}
