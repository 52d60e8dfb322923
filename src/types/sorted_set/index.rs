//! From a member's hash to its record: linear hashing over small open-addressed segments.
//!
//! The low bits of a hash pick a segment, and the high bits a place in it. Segments split and merge
//! one at a time, and each is sized to what it holds, so the load stays high at every size. An entry
//! keeps its whole hash, so neither a resize nor a failed look-up reads a member.

use smallvec::SmallVec;

use super::records::Id;
use crate::memory::{Burst, Compactor};
use crate::types::compaction::Compact;
use crate::types::probing::{Probed, place, probe, vacate};
use crate::types::sequence::Chunked;
use crate::types::shared::{Shared, unshare};
use crate::types::{hash_bytes, unshare_fields};

/// The mean number of entries to a segment, above which one splits and below which two merge.
const SPLIT_LOAD: usize = 256;
const MERGE_LOAD: usize = 64;

pub fn hash_member(member: &[u8]) -> u32 {
    hash_bytes(member) as u32
}

#[derive(Clone, Copy, PartialEq)]
struct Entry {
    hash: u32,
    id: Id,
}

impl Probed for Entry {
    const VACANT: Entry = Entry { hash: 0, id: Id::MAX };

    #[inline]
    fn is_vacant(self) -> bool {
        self.id == Id::MAX
    }

    #[inline]
    fn home(self, slots: usize) -> usize {
        home(self.hash, slots)
    }
}

/// A table with linear probing. At least one slot is always vacant.
#[derive(Clone)]
struct Segment {
    slots: Shared<[Entry]>,
    len: usize,
}

#[inline]
fn home(hash: u32, slots: usize) -> usize {
    ((u64::from(hash) * slots as u64) >> 32) as usize
}

impl Segment {
    fn build(entries: impl Iterator<Item = Entry> + Clone) -> Segment {
        let len = entries.clone().count();
        // With its reference count, the table fills one of the allocator's four sizes to a doubling.
        let words = (len * 4 / 3 + 2).max(16);
        let capacity = words.next_multiple_of(1 << (words.ilog2() - 2)) - 1;
        let mut shared: Shared<[Entry]> = std::iter::repeat_n(Entry::VACANT, capacity).collect();
        let slots = unshare(&mut shared);
        entries.for_each(|entry| place(slots, entry));
        Segment { slots: shared, len }
    }

    fn entries(&self) -> impl Iterator<Item = Entry> + Clone {
        self.slots.iter().copied().filter(|entry| !entry.is_vacant())
    }

    fn insert(&mut self, entry: Entry) {
        if self.len * 6 >= self.slots.len() * 5 {
            *self = Segment::build(self.entries().chain([entry]));
            return;
        }
        place(unshare(&mut self.slots), entry);
        self.len += 1;
    }

    fn remove(&mut self, entry: Entry) {
        let slots = unshare(&mut self.slots);
        let capacity = slots.len();
        let at = probe(slots, entry.home(capacity), |other| other == entry);
        debug_assert!(slots[at] == entry, "only an entry that is there is removed");
        vacate(slots, at);
        self.len -= 1;
        if capacity > 32 && self.len * 3 < capacity {
            *self = Segment::build(self.entries());
        }
    }
}

#[derive(Clone)]
pub struct Index {
    segments: Chunked<Segment>,
    len: usize,
}

/// The segment that segment `number` splits from, and the bit of the hash that tells them apart.
fn parent_of(number: usize) -> (usize, u32) {
    let bit = 1 << number.ilog2();
    (number - bit, bit as u32)
}

impl Index {
    pub fn new() -> Index {
        let mut segments = Chunked::new();
        segments.push(Segment::build(std::iter::empty()));
        Index { segments, len: 0 }
    }

    /// The segment of a hash, and the mask of the bits that all hashes in it share.
    #[inline]
    fn route(&self, hash: u32) -> (usize, u32) {
        let narrow = (1u32 << self.segments.len().ilog2()) - 1;
        let has_split = (((hash & narrow) + narrow + 1) as usize) < self.segments.len();
        let mask = narrow << u32::from(has_split) | u32::from(has_split);
        ((hash & mask) as usize, mask)
    }

    /// The first record with this hash that `accept` takes.
    #[inline]
    pub fn find(&self, hash: u32, mut accept: impl FnMut(Id) -> bool) -> Option<Id> {
        let slots = &self.segments[self.route(hash).0].slots;
        let is_sought = |entry: Entry| entry.hash == hash && accept(entry.id);
        let entry = slots[probe(slots, home(hash, slots.len()), is_sought)];
        (!entry.is_vacant()).then_some(entry.id)
    }

    #[inline]
    pub fn prefetch(&self, hash: u32, burst: &mut Burst) {
        let slots = &self.segments[self.route(hash).0].slots;
        let first = slots[..].as_ptr().wrapping_add(home(hash, slots.len()));
        burst.add(first);
        burst.add(first.wrapping_add(6));
    }

    pub fn insert(&mut self, hash: u32, id: Id) {
        let number = self.route(hash).0;
        self.segments[number].insert(Entry { hash, id });
        self.len += 1;
        if self.len > self.segments.len() * SPLIT_LOAD {
            let (parent, bit) = parent_of(self.segments.len());
            let entries = self.segments[parent].entries();
            let [low, high] =
                [0, bit].map(|side| Segment::build(entries.clone().filter(|entry| entry.hash & bit == side)));
            drop(entries);
            self.segments[parent] = low;
            self.segments.push(high);
        }
    }

    pub fn remove(&mut self, hash: u32, id: Id) {
        let number = self.route(hash).0;
        self.segments[number].remove(Entry { hash, id });
        self.len -= 1;
        if self.len < (self.segments.len() - 1) * MERGE_LOAD {
            let last = self.segments.pop().expect("there are two segments or more");
            let parent = parent_of(self.segments.len()).0;
            let parent = &mut self.segments[parent];
            *parent = Segment::build(parent.entries().chain(last.entries()));
        }
    }

    /// Visits about `count` records from `cursor` on, and returns the next cursor, which is 0 at the end.
    ///
    /// A cursor is a place in the order of bit-reversed hashes. Each segment is one stretch of that
    /// order, however the segments split or merge between calls. A place has 31 bits, since clients keep it in an `int`.
    pub fn scan(&self, cursor: u32, count: usize, mut visit: impl FnMut(Id)) -> u32 {
        let mut cursor = cursor << 1;
        let mut wanted = count.max(1);
        loop {
            let (number, mask) = self.route(cursor.reverse_bits());
            let places = self.segments[number].entries().map(|entry| (entry.hash.reverse_bits(), entry.id));
            let mut ahead: SmallVec<[(u32, Id); 2 * SPLIT_LOAD]> =
                places.filter(|(place, _)| *place >= cursor).collect();
            let last = if ahead.len() > wanted {
                ahead.select_nth_unstable(wanted - 1).1.0 | 1
            } else {
                cursor | !mask.reverse_bits()
            };
            ahead.iter().filter(|(place, _)| *place <= last).for_each(|(_, id)| visit(*id));
            wanted = wanted.saturating_sub(ahead.len());
            cursor = last.wrapping_add(1);
            if wanted == 0 || cursor == 0 {
                return cursor >> 1;
            }
        }
    }

    /// An estimate, from the usual load.
    pub fn memory(&self) -> usize {
        self.len * size_of::<Entry>() * 4 / 3 + self.segments.len() * size_of::<Segment>()
    }

    pub fn dismantle(&mut self) -> bool {
        self.segments.dismantle()
    }
}

impl Compact for Index {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.segments.compact(cursor, compactor, |segment, compactor| compactor.visit(&mut segment.slots))
    }
}

unshare_fields!(Entry);
unshare_fields!(Segment: slots);
unshare_fields!(Index: segments);
