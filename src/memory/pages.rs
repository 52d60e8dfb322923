//! The pages of one shard's slabs, mapped from the kernel on the shard's node.

use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use super::Home;
use super::region::{Density, FRAME_BYTES, PAGE_BYTES, Region};

/// The size of each region but the first, which is one frame, so that a small shard reserves little.
const REGION_BYTES: usize = 256 << 20;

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
///
/// It takes free pages from the bottom and returns them from the top, so that frames end up full or empty.
#[derive(Default)]
pub(super) struct Pages {
    placement: Placement,
    /// In the order of their addresses.
    regions: Vec<Arc<Region>>,
    mapped_bytes: usize,
    untouched: Range<usize>,
    /// Free pages that are still resident.
    warm: BTreeSet<usize>,
    /// Free pages that the kernel has taken back.
    cold: BTreeSet<usize>,
}

impl Pages {
    pub fn new(placement: Placement) -> Pages {
        Pages { placement, ..Pages::default() }
    }

    #[inline]
    pub fn home(&self) -> Option<&'static Home> {
        self.placement.home
    }

    pub fn take(&mut self) -> NonNull<u8> {
        let address = self.warm.pop_first().unwrap_or_else(|| {
            let address = self.cold.pop_first().unwrap_or_else(|| self.take_untouched());
            // Many small shards should cost little, so each starts on small pages.
            let density = if self.regions.len() == 1 { Density::Modest } else { Density::of_growth() };
            self.region_of(address).claim(address..address + PAGE_BYTES, density);
            address
        });
        NonNull::new(std::ptr::with_exposed_provenance_mut(address)).expect("no mapping is at address zero")
    }

    /// Takes back a page, whose contents may then vanish.
    #[inline(never)]
    pub fn give_back(&mut self, page: NonNull<u8>) {
        self.warm.insert(page.addr().get());
    }

    /// Returns a run of free pages within one frame to the kernel, keeping `keep`, and says whether more could go.
    pub fn release(&mut self, keep: usize) -> bool {
        let Some(end) = self.warm.last().map(|last| last + PAGE_BYTES) else { return false };
        let mut start = end;
        while self.warm.len() > keep
            && (start == end || !start.is_multiple_of(FRAME_BYTES))
            && self.warm.remove(&(start - PAGE_BYTES))
        {
            start -= PAGE_BYTES;
            self.cold.insert(start);
        }
        if start < end {
            // SAFETY: the pages were given back, and every page that is handed out is claimed.
            unsafe { self.region_of(start).release(start..end) };
        }
        self.warm.len() > keep
    }

    /// The bytes of the pages that are in use, or free but resident.
    pub fn held_bytes(&self) -> usize {
        self.mapped_bytes - self.untouched.len() - self.cold.len() * PAGE_BYTES
    }

    fn region_of(&self, address: usize) -> &Arc<Region> {
        &self.regions[self.regions.partition_point(|region| region.addresses().end <= address)]
    }

    fn take_untouched(&mut self) -> usize {
        if self.untouched.is_empty() {
            let bytes = if self.regions.is_empty() { FRAME_BYTES } else { REGION_BYTES };
            let region = Region::map(bytes, self.placement.node, self.placement.huge_pages);
            let region = region.unwrap_or_else(|error| panic!("out of memory: {error}"));
            self.mapped_bytes += bytes;
            self.untouched = region.addresses();
            self.regions.push(region);
            self.regions.sort_by_key(|region| region.addresses().start);
        }
        self.untouched.start += PAGE_BYTES;
        self.untouched.start - PAGE_BYTES
    }
}
