//! The hash table of one database in one shard.
//!
//! It is a linear hash table of segments. A segment holds the keys whose hashes start with the same
//! bits, a thousand or two, and is rebuilt at another size when it gets full or sparse. As the table
//! grows, segments split in turn. So no step moves more than one segment's keys, and the table stays
//! about four fifths full: some ten bytes a key.
//!
//! Segments and their buckets are in the order of the hashes. A position in a scan is just a hash,
//! which means the same at any size, and in every shard.

mod bucket;
mod probe;
mod row;
mod segment;

pub use probe::{Hints, Probe};

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;

pub(super) use probe::Hint;
use segment::{Segment, Spot};

use super::entry::{Entry, Loose};
use crate::memory::{Compactor, Elastic};
use crate::types::hash_bytes;

const KEYS_PER_SEGMENT: usize = 1024;

/// Where an entry is. It must not be used after an insertion, a removal, or an update through another.
///
/// It is two whole words, so that it stays in registers. A copy of narrower fields would stall on their stores.
#[derive(Clone, Copy)]
pub(super) struct Place {
    address: NonZeroUsize,
    /// segment: 32 bits | bucket: 28 | lane: 4
    indices: u64,
}

impl Place {
    #[inline(always)]
    fn new(segment: usize, Spot { bucket, lane, address }: Spot) -> Place {
        Place { address, indices: (segment as u64) << 32 | u64::from(bucket << 4 | lane) }
    }

    #[inline(always)]
    fn segment(self) -> usize {
        (self.indices >> 32) as usize
    }

    #[inline(always)]
    fn spot(self) -> Spot {
        Spot { bucket: self.indices as u32 >> 4, lane: self.indices as u32 & 0xf, address: self.address }
    }
}

/// Owns its entries, but cannot free them: [`Table::dismantle`] hands them to someone who can.
#[derive(Default)]
pub(super) struct Table {
    /// Placed so that a split only adds one at the end: see [`Table::heir`].
    segments: Elastic<Segment>,
    len: usize,
    /// The next segment for [`Table::sweep`].
    sweep_at: usize,
    /// The earliest time at which a key could fall due, as the latest sweep found the segments that it has reached.
    pub earliest_swept_ms: u64,
    /// The next segment and bucket for [`Table::tour`].
    hand: (usize, usize),
}

impl Table {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.segments.memory() + self.segments.iter().map(Segment::memory).sum::<usize>()
    }

    /// Zero for a table with no segment.
    #[inline(always)]
    fn index(&self, hash: u64) -> usize {
        let count = self.segments.len().max(1);
        // A one, and then as many bits of the hash as a segment that has been split in this lap has.
        let path = ((hash >> 1 | 1 << 63) >> (count.leading_zeros() - 1)) as usize;
        Table::heir(if path >> 1 < count { path } else { path >> 1 })
    }

    /// The index of the segment at the end of `path`: a one, and then the bits that its hashes start with. In a
    /// split the half whose next bit is zero stays in its place, and the other takes the parent's path as its index.
    #[inline(always)]
    fn heir(path: usize) -> usize {
        path >> 1 >> path.trailing_zeros()
    }

    #[inline]
    fn segment(&self, hash: u64) -> Option<&Segment> {
        self.segments.get(self.index(hash))
    }

    /// Whether it has so few keys that they stay in the cache by themselves.
    #[inline]
    pub fn is_small(&self) -> bool {
        self.len < 256
    }

    /// A search for a key that will bring it into the cache, well before it is looked up.
    #[inline(always)]
    pub fn probe(&self, key: &[u8], shard: usize) -> Probe<'_> {
        let hash = hash_bytes(key);
        Probe::new(key, hash, shard, &self.segments, self.index(hash))
    }

    /// The key's place, if it is where `hint` says.
    #[inline(always)]
    pub fn confirm(&self, hint: Hint, key: &[u8]) -> Option<Place> {
        let spot = self.segments.get(hint.segment as usize)?.confirm(hint.bucket, hint.lane, hint.entry_address)?;
        let place = Place::new(hint.segment as usize, spot);
        self.get(place).has_key(key).then_some(place)
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<Place> {
        let index = self.index(hash);
        let spot = self.segments.get(index)?.probe(hash, |entry| entry.has_key(key))?;
        Some(Place::new(index, spot))
    }

    #[inline(always)]
    pub fn get(&self, place: Place) -> &Entry {
        debug_assert!(self.segments[place.segment()].has(place.spot()));
        // SAFETY: a place is used only while its lane is unchanged, so the table owns this entry.
        unsafe { Entry::at(place.address.get()) }
    }

    #[inline(always)]
    pub fn get_mut(&mut self, place: Place) -> &mut Entry {
        let address = std::ptr::from_ref(self.get(place)).addr();
        // SAFETY: the table owns the entry, and is borrowed uniquely.
        unsafe { &mut *std::ptr::with_exposed_provenance_mut(address) }
    }

    /// Lets `change` move the entry in memory. It keeps its key and its place.
    #[inline]
    pub fn update(&mut self, place: &mut Place, change: impl FnOnce(Loose) -> Loose) {
        place.address = self.segments[place.segment()].update(place.spot(), change).address;
    }

    /// Has [`Table::sweep`] look at this entry once `due_ms` has passed.
    #[inline]
    pub fn note_due(&mut self, place: Place, due_ms: u64) {
        self.segments[place.segment()].note_due(place.spot(), due_ms);
    }

    /// Adds an entry whose key is not in the table.
    #[inline]
    pub fn insert(&mut self, hash: u64, entry: Loose) -> Place {
        if self.len >= self.segments.len() * KEYS_PER_SEGMENT {
            self.split();
        }
        let index = self.index(hash);
        if self.segments[index].is_full() {
            self.rebuild(index, self.segments[index].len() * 9 / 8 + 1);
        }
        self.len += 1;
        Place::new(index, self.segments[index].insert(hash, entry))
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, place: Place) -> Loose {
        let index = place.segment();
        let entry = self.segments[index].remove(hash, place.spot());
        self.len -= 1;
        if self.len < (self.segments.len() - 1) * (KEYS_PER_SEGMENT / 4) {
            self.merge();
        } else if self.segments[index].is_sparse() {
            self.rebuild(index, self.segments[index].len() * 5 / 4);
        }
        entry
    }

    #[cold]
    fn rebuild(&mut self, index: usize, room: usize) {
        let segment = &mut self.segments[index];
        std::mem::replace(segment, Segment::new(segment.depth(), room)).pour_into(segment);
    }

    #[cold]
    fn split(&mut self) {
        if self.segments.is_empty() {
            return self.segments.push(Segment::new(0, 1));
        }
        let parent = Table::heir(self.segments.len());
        let depth = self.segments[parent].depth() + 1;
        let mut halves = [(); 2].map(|()| Vec::with_capacity(self.segments[parent].len()));
        std::mem::replace(&mut self.segments[parent], Segment::new(depth, 0)).drain(|entry| {
            let hash = hash_bytes(entry.key());
            halves[(hash >> (64 - depth)) as usize & 1].push((hash, entry));
        });
        let [low, high] = halves.map(|half| {
            let mut segment = Segment::new(depth, half.len());
            for (hash, entry) in half {
                segment.insert(hash, entry);
            }
            segment
        });
        self.segments[parent] = low;
        self.segments.push(high);
    }

    #[cold]
    fn merge(&mut self) {
        let child = self.segments.pop().expect("a table that merges has two segments");
        let parent = Table::heir(self.segments.len());
        let parent = &mut self.segments[parent];
        let merged = Segment::new(parent.depth() - 1, parent.len() + child.len());
        std::mem::replace(parent, merged).pour_into(parent);
        child.pour_into(parent);
    }

    /// Visits the entries whose hashes are in `hashes`.
    pub fn visit<'a>(&'a self, hashes: RangeInclusive<u64>, visit: &mut impl FnMut(&'a Entry)) {
        let (mut first, last) = hashes.into_inner();
        while let Some(segment) = self.segment(first) {
            let end = last.min(first | u64::MAX >> segment.depth());
            segment.visit(first..=end, visit);
            if end == last {
                break;
            }
            first = end + 1;
        }
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<&Entry> {
        let throws = std::iter::repeat_with(|| random.u64(..)).take_while(|_| self.len > 0);
        throws.into_iter().find_map(|dice| self.segment(dice)?.sample(dice))
    }

    /// Goes on looking for entries that are past due, for as many buckets as `budget` allows, and says
    /// whether it reached the end of the table. The caller removes those found, or notes them again.
    pub fn sweep(&mut self, now_ms: u64, budget: &mut usize, found: &mut impl FnMut(&Entry)) -> bool {
        const SEGMENTS_PER_BUCKET: usize = 128;
        if self.sweep_at == 0 {
            self.earliest_swept_ms = u64::MAX;
        }
        while let Some(segment) = self.segments.get_mut(self.sweep_at) {
            self.earliest_swept_ms = self.earliest_swept_ms.min(segment.earliest_ms());
            if segment.earliest_ms() < now_ms {
                segment.sweep(now_ms, budget, found);
            }
            if *budget == 0 {
                return false;
            }
            self.sweep_at += 1;
            if self.sweep_at.is_multiple_of(SEGMENTS_PER_BUCKET) {
                *budget -= 1;
            }
        }
        self.sweep_at = 0;
        true
    }

    /// Goes on round the table until it has passed `count` entries, or else read `buckets`. It may be
    /// told to pass only entries with TTLs.
    pub fn tour(&mut self, mut count: usize, expiring: bool, buckets: usize, pass: &mut impl FnMut(Place, &Entry)) {
        const SEGMENTS_PER_BUCKET: usize = 16;
        let mut budget = buckets * SEGMENTS_PER_BUCKET;
        while count > 0 && budget > 0 && self.len > 0 {
            let index = if self.hand.0 < self.segments.len() { self.hand.0 } else { 0 };
            let next = self.segments[index].tour(self.hand.1, expiring, &mut |spot, entry| {
                count = count.saturating_sub(1);
                pass(Place::new(index, spot), entry);
            });
            budget = budget.saturating_sub(if next.is_some() { SEGMENTS_PER_BUCKET } else { 1 });
            self.hand = next.map_or((index + 1, 0), |bucket| (index, bucket));
        }
    }

    /// Does [`Table::update`] for the entries of the bucket that `hand` names, by segment and bucket, and
    /// moves the hand on. Says whether it was still in the table.
    pub fn update_bucket(&mut self, hand: &mut (usize, usize), change: &mut impl FnMut(Loose) -> Loose) -> bool {
        let Some(segment) = self.segments.get_mut(hand.0) else { return false };
        let mut spots = smallvec::SmallVec::<[Spot; bucket::LANES]>::new();
        let next = segment.tour(hand.1, false, &mut |spot, _| spots.push(spot));
        for spot in spots {
            segment.update(spot, &mut *change);
        }
        *hand = next.map_or((hand.0 + 1, 0), |bucket| (hand.0, bucket));
        true
    }

    /// Shows the blocks of one segment, which no [`Place`] depends on.
    pub fn compact_segment(&mut self, index: usize, compactor: &mut Compactor) {
        if let Some(segment) = self.segments.get_mut(index) {
            segment.compact(compactor);
        }
    }

    /// Hands over one segment's entries, and says whether the table is gone. Nothing else may follow.
    pub fn dismantle(&mut self, take: impl FnMut(Loose)) -> bool {
        if let Some(segment) = self.segments.pop() {
            self.len -= segment.len();
            segment.drain(take);
        }
        self.segments.is_empty()
    }
}

#[cfg(test)]
mod tests;
