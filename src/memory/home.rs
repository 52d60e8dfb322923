//! The heaps of the shards' threads: one for each NUMA node, or one for all.
//!
//! The ordinary heap hands a page that one thread freed to any other, so over time its pages are on no particular node.
//! A [`Home`] keeps to [`Region`]s of its own, which the kernel fills from the home's node while it has room, and
//! with huge pages where they pay. A thread allocates there for as long as it holds a [`HomeGuard`], and any thread may
//! free the blocks.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use libmimalloc_sys::{mi_arena_id_t, mi_heap_collect, mi_heap_new_in_arena, mi_heap_t};

use super::region::{Density, PAGE_BYTES, Region};

/// mimalloc keeps a heap to one arena, of less than 16 GiB, so a home is a ring of heaps. Under the sanitizer it keeps
/// more about each page, and so takes less.
const ARENA_BYTES: usize = if cfg!(asan) { 8 << 30 } else { 15 << 30 };
const MAX_ARENAS: usize = 128;
/// A block above this share of an arena is left to the ordinary heap, so that no one request can use up arenas.
const MAX_BLOCK_SHARE: usize = 16;
/// The size of mimalloc's medium pages. Its small ones are of [`PAGE_BYTES`].
pub(super) const MEDIUM_PAGE_BYTES: usize = 8 * PAGE_BYTES;
/// Below this, most medium pages are the one barely used page that each thread has of each size.
const DENSE_MEDIUM_FROM_BYTES: usize = 64 << 20;

unsafe extern "C" {
    fn mi_manage_memory(
        start: *mut c_void,
        size: usize,
        is_committed: bool,
        is_pinned: bool,
        is_zero: bool,
        numa_node: c_int,
        exclusive: bool,
        commit: unsafe extern "C" fn(bool, *mut c_void, usize, *mut bool, *mut c_void) -> bool,
        argument: *mut c_void,
        arena: *mut mi_arena_id_t,
    ) -> bool;
}

thread_local! {
    static CURRENT: Cell<Option<&'static Home>> = const { Cell::new(None) };
    static BUILDING: Cell<bool> = const { Cell::new(false) };
}

static TIER: OnceLock<(&'static Home, usize)> = OnceLock::new();
/// The regions of all homes, from the first on. mimalloc has no more arenas than this.
static REGIONS: [OnceLock<Arc<Region>>; 160] = [const { OnceLock::new() }; 160];
static REGION_COUNT: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub struct Home {
    node: Option<usize>,
    huge_pages: bool,
    arena_bytes: usize,
    /// The first `count` are heaps, which are never deleted.
    heaps: [AtomicPtr<mi_heap_t>; MAX_ARENAS],
    count: AtomicUsize,
    /// The heap that last had room.
    filling: AtomicUsize,
    growing: Mutex<()>,
    /// No more address space could be had. The ordinary heap serves from then on.
    closed: AtomicBool,
}

/// While it lives, the thread's allocations go to a home. Guards must be dropped in the reverse order of their making.
#[derive(Default)]
#[must_use]
pub struct HomeGuard {
    /// Where the thread allocated before, if this guard has changed that.
    back: Option<Option<&'static Home>>,
    of_one_thread: PhantomData<*const ()>,
}

/// Puts back where the thread allocated when this was made.
#[must_use]
pub struct PreservedHome {
    home: Option<&'static Home>,
    is_building: bool,
}

impl Drop for PreservedHome {
    #[inline]
    fn drop(&mut self) {
        CURRENT.set(self.home);
        BUILDING.set(self.is_building);
    }
}

impl Home {
    /// For either side of a change of stacks, since the guards of the other side may still be open.
    #[inline]
    pub fn preserve() -> PreservedHome {
        PreservedHome { home: CURRENT.get(), is_building: BUILDING.get() }
    }

    /// A home lasts as long as the process, since its blocks may.
    pub fn new(node: Option<usize>, huge_pages: bool) -> &'static Home {
        Home::with_arenas_of(ARENA_BYTES, node, huge_pages)
    }

    fn with_arenas_of(arena_bytes: usize, node: Option<usize>, huge_pages: bool) -> &'static Home {
        let (count, filling, growing, closed) = Default::default();
        let heaps = [const { AtomicPtr::new(ptr::null_mut()) }; MAX_ARENAS];
        Box::leak(Box::new(Home { node, huge_pages, arena_bytes, heaps, count, filling, growing, closed }))
    }

    /// Makes this the place for values of at least `min_bytes`. Only the first call counts.
    pub fn make_tier(&'static self, min_bytes: usize) {
        let _ = TIER.set((self, min_bytes));
    }

    /// The tier's home, if there is a tier and a value of this size belongs there.
    #[inline]
    pub fn tier_for(value_bytes: impl FnOnce() -> usize) -> Option<&'static Home> {
        TIER.get().filter(|(_, min_bytes)| value_bytes() >= *min_bytes).map(|(home, _)| *home)
    }

    /// Runs `build`, which makes one value, in the tier from when [`Home::note_size`] hears that the value is big.
    pub fn build_value<T>(build: impl FnOnce() -> T) -> T {
        let _back = HomeGuard { back: Some(CURRENT.get()), of_one_thread: PhantomData };
        let was_building = BUILDING.replace(true);
        let value = build();
        BUILDING.set(was_building);
        value
    }

    #[inline]
    pub fn note_size(value_bytes: impl FnOnce() -> usize) {
        if let Some(tier) = Home::tier_for(value_bytes).filter(|_| BUILDING.get()) {
            CURRENT.set(Some(tier));
        }
    }

    #[inline]
    pub(super) fn current() -> Option<&'static Home> {
        CURRENT.get()
    }

    /// Tries `allocate` on each heap, adding one if all are full. `None` leaves the block to the ordinary heap.
    #[inline(never)]
    pub(super) fn serve(&self, bytes: usize, allocate: impl Fn(*mut mi_heap_t) -> *mut c_void) -> Option<*mut u8> {
        while bytes <= self.arena_bytes / MAX_BLOCK_SHARE && !self.closed.load(Relaxed) {
            let count = self.count.load(Acquire);
            let filling = self.filling.load(Relaxed);
            for index in (filling..count).chain(0..filling.min(count)) {
                let block = allocate(self.heaps[index].load(Relaxed));
                if !block.is_null() {
                    if index != filling {
                        self.filling.store(index, Relaxed);
                    }
                    return Some(block.cast());
                }
            }
            self.grow_beyond(count);
        }
        None
    }

    #[cold]
    fn grow_beyond(&self, count: usize) {
        // This runs inside the allocator, so what it allocates must come from the ordinary heap.
        let _away = HomeGuard { back: Some(CURRENT.take()), of_one_thread: PhantomData };
        let _alone = self.growing.lock();
        if self.count.load(Relaxed) > count {
            return;
        }
        match self.heaps.get(count).and_then(|slot| Some((slot, self.new_heap()?))) {
            Some((slot, heap)) => {
                slot.store(heap, Relaxed);
                self.count.store(count + 1, Release);
                self.filling.store(count, Relaxed);
            }
            None => self.closed.store(true, Relaxed),
        }
    }

    fn new_heap(&self) -> Option<*mut mi_heap_t> {
        // With this on, as the environment could ask, mimalloc would use pages without a call of `commit`.
        const COMMIT_ON_DEMAND: libmimalloc_sys::mi_option_t = 40;
        // SAFETY: the option is a number that is read afresh each time it is used.
        unsafe { libmimalloc_sys::mi_option_set(COMMIT_ON_DEMAND, 0) };
        let region = Region::map(self.arena_bytes, self.node, self.huge_pages).ok()?;
        let region = REGIONS.get(REGION_COUNT.fetch_add(1, Relaxed))?.get_or_init(|| region);
        let start = ptr::with_exposed_provenance_mut(region.addresses().start);
        let len = self.arena_bytes;
        let committed = false;
        let pinned = false;
        let zeroed = true;
        let any_node = -1;
        let exclusive = true;
        let argument = ptr::from_ref(region).cast_mut().cast();
        let mut arena = ptr::null_mut();
        // SAFETY: the region is new, writable and zero, and is mimalloc's for good. `commit` gets what it expects.
        let heap = unsafe {
            mi_manage_memory(start, len, committed, pinned, zeroed, any_node, exclusive, commit, argument, &mut arena)
                .then(|| mi_heap_new_in_arena(arena))
        };
        heap.filter(|heap| !heap.is_null())
    }

    /// The bytes of all homes' small and medium pages.
    pub(super) fn claimed_bytes() -> usize {
        REGIONS.iter().map_while(OnceLock::get).map(|region| region.claimed_bytes()).sum()
    }

    /// See [`super::collect`].
    pub(super) fn collect_for_thread(all: bool) {
        for home in Home::current().into_iter().chain(TIER.get().map(|(home, _)| *home)) {
            for heap in &home.heaps[..home.count.load(Acquire)] {
                // SAFETY: the heap is live, and any thread may collect its own part of it.
                unsafe { mi_heap_collect(heap.load(Relaxed), all) };
            }
        }
    }
}

/// What mimalloc calls before it uses pages of an arena, and to return pages that are free.
///
/// # Safety
/// `region` points to the arena's entry in [`REGIONS`].
unsafe extern "C" fn commit(
    is_needed: bool,
    start: *mut c_void,
    len: usize,
    _: *mut bool,
    region: *mut c_void,
) -> bool {
    // SAFETY: the entry is static, and never changes.
    let region = unsafe { &*region.cast::<Arc<Region>>() };
    let pages = start.addr()..start.addr() + len;
    if is_needed {
        let density = match len {
            PAGE_BYTES => Density::of_growth(),
            MEDIUM_PAGE_BYTES if region.claimed_bytes() >= DENSE_MEDIUM_FROM_BYTES => Density::of_growth(),
            ..=MEDIUM_PAGE_BYTES => Density::Modest,
            _ => Density::Sparse,
        };
        region.claim(pages, density);
    } else {
        // SAFETY: mimalloc holds these free pages back meanwhile, and uses no page without asking first.
        unsafe { region.release(pages) };
    }
    true
}

impl HomeGuard {
    /// With no home, the thread stays where it is.
    #[inline]
    pub fn to(home: Option<&'static Home>) -> HomeGuard {
        let mut visit = HomeGuard::default();
        visit.move_to(home);
        visit
    }

    /// Changes the home until this guard is dropped.
    #[inline]
    pub fn move_to(&mut self, home: Option<&'static Home>) {
        if home.is_some() {
            self.back.get_or_insert(CURRENT.replace(home));
        }
    }
}

impl Drop for HomeGuard {
    #[inline]
    fn drop(&mut self) {
        if let Some(back) = self.back {
            CURRENT.set(back);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    unsafe extern "C" {
        fn mi_heap_contains(heap: *const mi_heap_t, block: *const c_void) -> bool;
    }

    fn holds(home: &Home, block: &[u8]) -> bool {
        let heaps = &home.heaps[..home.count.load(Acquire)];
        // SAFETY: the heaps and the block are live.
        heaps.iter().any(|heap| unsafe { mi_heap_contains(heap.load(Relaxed), block.as_ptr().cast()) })
    }

    #[test]
    fn visits_nest_and_blocks_outlive_them() {
        let [outer, inner] = [(); 2].map(|()| Home::new(None, false));
        let visit = HomeGuard::to(Some(outer));
        let mut moving = HomeGuard::to(None);
        let first = vec![1u8; 100];
        moving.move_to(Some(inner));
        let second = vec![0u8; 5000];
        drop(moving);
        let mut third = second.clone();
        third.resize(100_000, 3);
        drop(visit);
        let fourth = vec![4u8; 100];
        assert!(holds(outer, &first) && holds(inner, &second) && holds(outer, &third));
        assert!(!holds(outer, &fourth) && !holds(inner, &fourth));
        assert_eq!((third[4999], third[5000]), (0, 3));
        std::thread::spawn(move || drop((first, second, third))).join().unwrap();
    }

    #[test]
    fn a_full_home_grows_and_then_reuses_its_room() {
        let home = Home::with_arenas_of(64 << 20, Some(0), true);
        let _visit = HomeGuard::to(Some(home));
        let fill = || {
            let blocks: Vec<Vec<u8>> = (0..80).map(|_| Vec::with_capacity(2 << 20)).collect();
            assert!(blocks.iter().all(|block| holds(home, block)));
            home.count.load(Acquire)
        };
        let arenas = fill();
        assert!(arenas >= 3);
        assert_eq!([fill(), fill()], [arenas; 2]);
        assert!(!holds(home, &Vec::with_capacity(100 << 20)));
    }
}
