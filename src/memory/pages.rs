//! The pages of one shard's slabs, mapped from the kernel on the shard's node.

use std::io;
use std::ptr::NonNull;

use super::Home;

pub(super) const PAGE_BYTES: usize = 64 << 10;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const MAX_REGION_BYTES: usize = 256 << 20;
/// A shard smaller than this stays on small pages, so that many idle shards cost little.
const HUGE_PAGES_FROM_BYTES: usize = 4 << 20;

/// Where a shard's memory comes from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    /// The NUMA node to prefer.
    pub node: Option<usize>,
    /// The heap on that node, for tables and whatever else is too big for a slab.
    pub home: Option<&'static Home>,
    pub huge_pages: bool,
}

/// Hands out aligned pages of [`PAGE_BYTES`], which stay mapped until it is dropped.
#[derive(Default)]
pub(super) struct Pages {
    placement: Placement,
    /// Each mapping's address and length.
    regions: Vec<(usize, usize)>,
    mapped_bytes: usize,
    untouched: std::ops::Range<usize>,
    /// Free pages that are still resident.
    warm: Vec<usize>,
    /// Free pages that the kernel has taken back.
    cold: Vec<usize>,
    /// Huge pages are off for now, or the kernel would fill the cold pages again to make some.
    has_holes: bool,
}

impl Pages {
    pub fn new(placement: Placement) -> Pages {
        let mut pages = Pages::default();
        pages.placement = placement;
        pages
    }

    #[inline]
    pub fn home(&self) -> Option<&'static Home> {
        self.placement.home
    }

    pub fn take(&mut self) -> NonNull<u8> {
        let address = self.warm.pop().or_else(|| self.cold.pop()).unwrap_or_else(|| {
            self.set_has_holes(false);
            if self.untouched.is_empty() {
                self.map_region();
            }
            self.untouched.start += PAGE_BYTES;
            self.untouched.start - PAGE_BYTES
        });
        NonNull::new(std::ptr::with_exposed_provenance_mut(address)).expect("no mapping is at address zero")
    }

    /// Takes back a page, whose contents may then vanish.
    pub fn give_back(&mut self, page: NonNull<u8>) {
        self.warm.push(page.addr().get());
    }

    /// Returns up to `limit` free pages to the kernel, keeping `keep`, and says whether more could go.
    pub fn release(&mut self, keep: usize, limit: usize) -> bool {
        let first = self.warm.len().saturating_sub(limit).max(keep.min(self.warm.len()));
        for address in self.warm.drain(first..) {
            advise(address, PAGE_BYTES, libc::MADV_DONTNEED);
            self.cold.push(address);
        }
        if self.cold.len() * PAGE_BYTES > HUGE_PAGE_BYTES.max(self.mapped_bytes / 32) {
            self.set_has_holes(true);
        }
        self.warm.len() > keep
    }

    fn set_has_holes(&mut self, has_holes: bool) {
        if std::mem::replace(&mut self.has_holes, has_holes) != has_holes && self.placement.huge_pages {
            let advice = if has_holes { libc::MADV_NOHUGEPAGE } else { libc::MADV_HUGEPAGE };
            // The first region is always on small pages.
            self.regions.iter().skip(1).for_each(|&(address, len)| advise(address, len, advice));
        }
    }

    /// The bytes of the pages that are in use, or free but resident.
    pub fn held_bytes(&self) -> usize {
        self.mapped_bytes - self.untouched.len() - self.cold.len() * PAGE_BYTES
    }

    pub fn regions(&self) -> &[(usize, usize)] {
        &self.regions
    }

    #[cold]
    fn map_region(&mut self) {
        let usable = self.mapped_bytes.clamp(HUGE_PAGES_FROM_BYTES, MAX_REGION_BYTES);
        let len = usable + HUGE_PAGE_BYTES;
        let huge = self.placement.huge_pages && self.mapped_bytes >= HUGE_PAGES_FROM_BYTES;
        let mapping = map_on_node(len, self.placement.node, huge);
        let address = mapping.unwrap_or_else(|error| panic!("out of memory: {error}")).expose_provenance();
        let start = address.next_multiple_of(HUGE_PAGE_BYTES);
        self.regions.push((address, len));
        self.mapped_bytes += usable;
        self.untouched = start..start + usable;
    }
}

/// Maps zeroed memory, which costs nothing until it is touched.
pub(super) fn map_on_node(len: usize, node: Option<usize>, huge_pages: bool) -> io::Result<*mut u8> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new anonymous mapping overlaps nothing.
    let mapping = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags | libc::MAP_NORESERVE, -1, 0) };
    if mapping == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    if let Some(node) = node {
        // Where the kernel refuses, the pages come from the node of the thread that first touches them.
        let _ = numa::memory::prefer_node(mapping.cast(), len, node);
    }
    advise(mapping.expose_provenance(), len, if huge_pages { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE });
    Ok(mapping.cast())
}

fn advise(address: usize, len: usize, advice: libc::c_int) {
    // SAFETY: the range is in one of our mappings, and only pages that hold nothing are discarded.
    unsafe { libc::madvise(std::ptr::with_exposed_provenance_mut(address), len, advice) };
}

impl Drop for Pages {
    fn drop(&mut self) {
        for &(address, len) in &self.regions {
            // SAFETY: the mapping is ours, and its pages were only lent for as long as we live.
            unsafe { libc::munmap(std::ptr::with_exposed_provenance_mut(address), len) };
        }
    }
}
