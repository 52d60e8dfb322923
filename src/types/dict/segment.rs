//! A few hundred records whose hashes share a prefix, behind a linearly probed index.

use std::iter::repeat_n;

use super::arena::{Address, Arena, COUNT_BYTES};
use crate::memory::{Burst, Compactor};
use crate::types::probing::{Probed, place, probe, vacate};
use crate::types::shared::{Shared, unshare};
use crate::types::{hash_bytes, unshare_fields};

/// The lengths that an index can have. Each fills one of the allocator's size classes.
const INDEX_LENS: [usize; 7] = [8, 18, 38, 78, 158, 318, 638];
const MAX_LEN: usize = capacity(INDEX_LENS[INDEX_LENS.len() - 1]);
/// How many leading bits of a hash can choose a segment. The rest are its tag.
pub(super) const PREFIX_BITS: u32 = u64::BITS - u16::BITS;

/// The most records that an index of this many slots takes.
const fn capacity(slots: usize) -> usize {
    slots * 4 / 5
}

/// One entry of the index. The tag also decides where probing starts, so entries move without rehashing.
#[derive(Clone, Copy)]
struct Slot {
    tag: u16,
    address: Address,
}

impl Probed for Slot {
    const VACANT: Slot = Slot { tag: 0, address: Address(0) };

    #[inline]
    fn is_vacant(self) -> bool {
        self.tag == 0
    }

    #[inline]
    fn home(self, slots: usize) -> usize {
        home(self.tag, slots)
    }
}

fn tag_of(hash: u64) -> u16 {
    (hash as u16).max(1)
}

#[inline]
fn home(tag: u16, slots: usize) -> usize {
    (usize::from(tag) * slots) >> u16::BITS
}

fn index_for(records: usize) -> Shared<[Slot]> {
    let slots = INDEX_LENS.into_iter().find(|&slots| capacity(slots) >= records);
    repeat_n(Slot::VACANT, slots.expect("a full segment is split before it takes a record")).collect()
}

#[derive(Clone)]
pub(super) struct Segment {
    index: Shared<[Slot]>,
    arena: Arena,
    len: u16,
    /// How many leading bits the hashes of all its records have in common.
    depth: u8,
}

impl Segment {
    pub fn new(depth: u32, records: usize) -> Segment {
        Segment { index: index_for(records), arena: Arena::new(depth == 0), len: 0, depth: depth as u8 }
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn depth(&self) -> u32 {
        self.depth.into()
    }

    pub fn is_full(&self) -> bool {
        self.len() == MAX_LEN || self.arena.is_full()
    }

    /// Whether the two are siblings, and so empty that their union would be far from splitting again.
    pub fn should_merge(&self, other: &Segment) -> bool {
        self.depth == other.depth && self.len() + other.len() <= MAX_LEN / 2 && self.arena.fits_with(&other.arena)
    }

    pub fn memory(&self) -> usize {
        COUNT_BYTES + size_of_val(&*self.index) + self.arena.memory()
    }

    pub fn compact(&mut self, compactor: &mut Compactor) {
        compactor.visit(&mut self.index);
        self.arena.compact(compactor);
    }

    #[inline]
    pub fn get(&self, hash: u64, key: &[u8]) -> Option<(&[u8], &[u8])> {
        let slot = self.index[self.find(hash, key)];
        (!slot.is_vacant()).then(|| self.arena.get(slot.address))
    }

    /// Returns whether the key is new. The segment must not be full.
    #[inline]
    pub fn insert(&mut self, hash: u64, key: &[u8], value: &[u8]) -> bool {
        let at = self.find(hash, key);
        if !self.index[at].is_vacant() {
            self.overwrite(at, key, value);
            return false;
        }
        let slot = Slot { tag: tag_of(hash), address: self.arena.push(key, value) };
        if self.len() < capacity(self.index.len()) {
            unshare(&mut self.index)[at] = slot;
        } else {
            self.grow_index(slot);
        }
        self.len += 1;
        true
    }

    pub fn remove(&mut self, hash: u64, key: &[u8]) -> bool {
        let at = self.find(hash, key);
        if self.index[at].is_vacant() {
            return false;
        }
        self.arena.release(self.index[at].address);
        vacate(unshare(&mut self.index), at);
        self.len -= 1;
        self.tidy();
        true
    }

    pub fn iter(&self) -> Records<'_> {
        Records { slots: self.index.iter(), arena: &self.arena }
    }

    /// Any record, each as likely as the next. There must be one.
    pub fn random(&self) -> (&[u8], &[u8]) {
        loop {
            let slot = self.index[fastrand::usize(..self.index.len())];
            if !slot.is_vacant() {
                return self.arena.get(slot.address);
            }
        }
    }

    /// The two segments that share out the records by the next bit of their hashes.
    pub fn split(&self) -> [Segment; 2] {
        assert!(self.depth() < PREFIX_BITS, "a seeded hash does not give a segment's worth of keys one prefix");
        let mut halves = [(); 2].map(|()| Segment::new(self.depth() + 1, self.len()));
        for slot in self.slots() {
            let hash = hash_bytes(self.arena.get(slot.address).0);
            halves[((hash << self.depth) >> 63) as usize].adopt(self, slot);
        }
        halves
    }

    /// One freshly packed segment with the records of all `parts`.
    pub fn join(depth: u32, parts: &[&Segment]) -> Segment {
        let mut whole = Segment::new(depth, parts.iter().map(|part| part.len()).sum());
        for part in parts {
            part.slots().for_each(|slot| whole.adopt(part, slot));
        }
        whole
    }

    #[inline]
    pub fn prefetch_index(&self, hash: u64, burst: &mut Burst) {
        let first = self.index[..].as_ptr().wrapping_add(home(tag_of(hash), self.index.len()));
        burst.add(first);
        burst.add(first.wrapping_add(4));
        self.arena.prefetch_page_table(burst);
    }

    /// Prefetches the record that the hash leads to or, if there is none, what inserting one touches.
    #[inline]
    pub fn prefetch_record(&self, hash: u64, burst: &mut Burst) {
        let tag = tag_of(hash);
        let slot = self.index[probe(&self.index, home(tag, self.index.len()), |slot| slot.tag == tag)];
        if slot.is_vacant() {
            burst.add(self.index.heap_ptr());
            self.arena.prefetch_tail(burst);
        } else {
            self.arena.prefetch_record(slot.address, burst);
        }
    }

    /// The slot of `key`, or the vacant one that it would take.
    #[inline]
    fn find(&self, hash: u64, key: &[u8]) -> usize {
        let tag = tag_of(hash);
        let is_key = |slot: Slot| slot.tag == tag && self.arena.get(slot.address).0 == key;
        probe(&self.index, home(tag, self.index.len()), is_key)
    }

    fn slots(&self) -> impl Iterator<Item = Slot> {
        self.index.iter().copied().filter(|slot| !slot.is_vacant())
    }

    fn adopt(&mut self, source: &Segment, slot: Slot) {
        let address = self.arena.adopt(&source.arena, slot.address);
        place(unshare(&mut self.index), Slot { address, ..slot });
        self.len += 1;
    }

    #[inline]
    fn overwrite(&mut self, at: usize, key: &[u8], value: &[u8]) {
        let address = self.index[at].address;
        if self.arena.get(address).1.len() != value.len() {
            self.arena.release(address);
            unshare(&mut self.index)[at].address = self.arena.push(key, value);
            self.tidy();
        } else if !value.is_empty() {
            self.arena.value_mut(address).copy_from_slice(value);
        }
    }

    #[cold]
    fn grow_index(&mut self, newcomer: Slot) {
        let mut index = index_for(self.len() + 1);
        let slots = unshare(&mut index);
        self.slots().chain([newcomer]).for_each(|slot| place(slots, slot));
        self.index = index;
    }

    fn tidy(&mut self) {
        if self.arena.is_wasteful() || self.len() < self.index.len() / 16 {
            *self = Segment::join(self.depth(), &[self]);
        }
    }
}

/// The keys and values of a segment.
#[derive(Clone)]
pub(super) struct Records<'a> {
    slots: std::slice::Iter<'a, Slot>,
    arena: &'a Arena,
}

impl<'a> Iterator for Records<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.slots.find(|slot| !slot.is_vacant()).map(|slot| self.arena.get(slot.address))
    }
}

unshare_fields!(Slot);
unshare_fields!(Segment: index, arena);
