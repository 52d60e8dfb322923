//! The keys whose hashes share a prefix: a small open-addressed table that is rebuilt whole.

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::ptr;

use super::bucket::{Bucket, LANES};
use super::row::Row;
use crate::keyspace::entry::{Entry, Loose};
use crate::memory::{Compactor, prefetch};
use crate::types::hash_bytes;

/// Of a bucket's nine lanes, this many quarters are filled on average before the segment grows.
const MAX_QUARTERS: usize = 31;
const NEVER: u64 = u64::MAX;

/// An occupied lane's place in its segment, and what it holds. See [`Place`](super::Place) for how long.
#[derive(Clone, Copy)]
pub(super) struct Spot {
    pub bucket: u32,
    pub lane: u32,
    pub address: NonZeroUsize,
}

impl Spot {
    #[inline(always)]
    fn address(self) -> usize {
        self.address.get()
    }
}

/// Every occupied lane holds the address of a live entry, which the segment owns.
pub(super) struct Segment {
    buckets: Row,
    len: u32,
    /// How many leading bits its hashes share.
    depth: u32,
    /// Absent until some key has a TTL.
    due: Option<Box<Due>>,
    /// Nothing in the segment expires earlier.
    earliest_ms: u64,
}

/// For each bucket, a time before which none of its keys falls due. Expiry reads this, not the keys.
struct Due(Box<[u64]>);

impl Segment {
    /// A segment with room for `keys`.
    pub fn new(depth: u32, keys: usize) -> Segment {
        Segment { buckets: Row::new((keys * 4).div_ceil(MAX_QUARTERS)), len: 0, depth, due: None, earliest_ms: NEVER }
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn depth(&self) -> u32 {
        self.depth
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        (self.len() + 1) * 4 > self.buckets.len() * MAX_QUARTERS
    }

    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.len() * 3 < self.buckets.len() * LANES && self.buckets.can_shrink()
    }

    pub fn memory(&self) -> usize {
        self.buckets.memory() + self.due.as_ref().map_or(0, |due| size_of_val(&*due.0))
    }

    pub fn compact(&mut self, compactor: &mut Compactor) {
        self.buckets.compact(compactor);
        if let Some(due) = &mut self.due {
            compactor.visit(&mut due.0);
        }
    }

    /// The bucket where a search starts. It rises with the hash, so that bucket order is hash order.
    #[inline]
    pub fn home(&self, hash: u64) -> usize {
        ((u128::from(hash << self.depth) * self.buckets.len() as u128) >> 64) as usize
    }

    #[inline]
    pub fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline]
    fn entry(&self, bucket: usize, lane: usize) -> &Entry {
        // SAFETY: callers name an occupied lane, whose entry lives while the segment is borrowed.
        unsafe { Entry::at(self.buckets[bucket].address(lane)) }
    }

    /// Whether the lane still holds what it did.
    #[inline(always)]
    pub fn has(&self, spot: Spot) -> bool {
        let lane = spot.lane as usize;
        matches!(self.buckets.get(spot.bucket as usize),
            Some(bucket) if lane < LANES && bucket.holds(lane) && bucket.address(lane) == spot.address())
    }

    #[inline(always)]
    fn get(&self, spot: Spot) -> &Entry {
        debug_assert!(self.has(spot));
        // SAFETY: a spot is used only while its lane is unchanged, so the segment owns this entry.
        unsafe { Entry::at(spot.address()) }
    }

    #[inline(always)]
    fn spot(&self, bucket: usize, lane: usize) -> Spot {
        let address = NonZeroUsize::new(self.buckets[bucket].address(lane)).expect("the lane is occupied");
        Spot { bucket: bucket as u32, lane: lane as u32, address }
    }

    #[inline(always)]
    pub fn bucket(&self, at: usize) -> &Bucket {
        &self.buckets[at]
    }

    #[inline(always)]
    pub fn block_pointer_address(&self, at: usize) -> usize {
        self.buckets.block_pointer_address(at)
    }

    /// The spot, if there is such a lane and it holds `address`.
    #[inline(always)]
    pub fn confirm(&self, bucket: u32, lane: u8, address: usize) -> Option<Spot> {
        let spot = Spot { bucket, lane: lane.into(), address: NonZeroUsize::new(address)? };
        self.has(spot).then_some(spot)
    }

    #[inline(always)]
    pub fn probe(&self, hash: u64, matches: impl Fn(&Entry) -> bool) -> Option<Spot> {
        let mut at = self.home(hash);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[at];
            for lane in bucket.candidates(hash) {
                let spot = self.spot(at, lane);
                if matches(self.get(spot)) {
                    return Some(spot);
                }
            }
            if !bucket.overflowed() {
                break;
            }
            at = self.after(at);
        }
        None
    }

    /// Adds an entry to a segment that is not full.
    #[inline]
    pub fn insert(&mut self, hash: u64, entry: Loose) -> Spot {
        let mut at = self.home(hash);
        let due_ms = entry.due_ms();
        let lane = loop {
            if let Some(lane) = self.buckets[at].vacancy() {
                break lane;
            }
            self.buckets[at].count_overflow(1);
            at = self.after(at);
        };
        self.buckets[at].fill(lane, hash, entry.into_address());
        self.len += 1;
        let spot = self.spot(at, lane);
        if let Some(due_ms) = due_ms {
            self.note_due(spot, due_ms);
        }
        spot
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, spot: Spot) -> Loose {
        let mut at = self.home(hash);
        while at != spot.bucket as usize {
            self.buckets[at].count_overflow(-1);
            at = self.after(at);
        }
        self.len -= 1;
        let entry = self.disown(spot);
        self.buckets[at].vacate(spot.lane as usize);
        entry
    }

    /// Lets `change` move the entry. Its key must stay the same.
    #[inline]
    pub fn update(&mut self, spot: Spot, change: impl FnOnce(Loose) -> Loose) -> Spot {
        let entry = change(self.disown(spot));
        self.buckets[spot.bucket as usize].set_address(spot.lane as usize, entry.into_address());
        self.spot(spot.bucket as usize, spot.lane as usize)
    }

    /// The caller then overwrites or vacates the lane. A panic in between aborts the process.
    #[inline]
    fn disown(&mut self, spot: Spot) -> Loose {
        // SAFETY: the lane held the only copy of the address, and is not read again.
        unsafe { Loose::from_address(ptr::from_ref(self.get(spot)).addr()) }
    }

    /// Takes every entry out.
    pub fn drain(self, mut take: impl FnMut(Loose)) {
        const BUCKETS_AHEAD: usize = 4;
        for at in 0..BUCKETS_AHEAD {
            self.prefetch_entries(at);
        }
        for (at, bucket) in self.buckets.iter().enumerate() {
            self.prefetch_entries(at + BUCKETS_AHEAD);
            for lane in bucket.occupied() {
                // SAFETY: each occupied lane is read once, and the segment is then gone.
                take(unsafe { Loose::from_address(bucket.address(lane)) });
            }
        }
    }

    /// Moves every entry to `to`, which has room for them.
    pub fn pour_into(self, to: &mut Segment) {
        self.drain(|entry| _ = to.insert(hash_bytes(entry.key()), entry));
    }

    #[inline]
    fn prefetch_entries(&self, at: usize) {
        for lane in self.buckets.get(at).into_iter().flat_map(Bucket::occupied) {
            let entry = ptr::from_ref(self.entry(at, lane)).cast::<u8>();
            prefetch(entry);
            prefetch(entry.wrapping_add(24));
        }
    }

    /// Visits the entries whose hashes are in `hashes`, all of which belong to this segment.
    pub fn visit<'a>(&'a self, hashes: RangeInclusive<u64>, visit: &mut impl FnMut(&'a Entry)) {
        let mut at = self.home(*hashes.start());
        let homes = self.home(*hashes.end()) - at + 1;
        self.prefetch_entries(at);
        for visited in 1..=self.buckets.len() {
            self.prefetch_entries(at + 1);
            let entries = self.buckets[at].occupied().map(|lane| self.entry(at, lane));
            entries.filter(|entry| hashes.contains(&hash_bytes(entry.key()))).for_each(&mut *visit);
            if visited >= homes && !self.buckets[at].overflowed() {
                break;
            }
            at = self.after(at);
        }
    }

    /// Passes the entries of the first bucket from `from` on, and returns the next, or `None` if there was
    /// no such bucket. With `expiring` it skips the buckets, and the entries, that have no TTL.
    pub fn tour(&mut self, from: usize, expiring: bool, pass: &mut impl FnMut(Spot, &Entry)) -> Option<usize> {
        let at = match expiring {
            true => from + self.due.as_ref()?.0.get(from..)?.iter().position(|&noted_ms| noted_ms != NEVER)?,
            false => Some(from).filter(|&at| at < self.buckets.len())?,
        };
        for ahead in at..at + 3 {
            self.prefetch_entries(ahead);
        }
        let mut is_due = false;
        for lane in self.buckets[at].occupied() {
            let entry = self.entry(at, lane);
            is_due |= !expiring || entry.due_ms().is_some();
            if !expiring || entry.deadline_ms().is_some() {
                pass(self.spot(at, lane), entry);
            }
        }
        if let Some(due) = self.due.as_mut().filter(|_| !is_due) {
            due.0[at] = NEVER;
        }
        Some(at + 1)
    }

    /// The entry in the lane that `dice` picks, if there is one.
    pub fn sample(&self, dice: u64) -> Option<&Entry> {
        let at = self.home(dice);
        let lane = dice as u16 as usize % LANES;
        self.buckets[at].holds(lane).then(|| self.entry(at, lane))
    }

    #[inline]
    pub fn note_due(&mut self, spot: Spot, due_ms: u64) {
        let due = self.due.get_or_insert_with(|| Box::new(Due(vec![NEVER; self.buckets.len()].into())));
        let noted_ms = &mut due.0[spot.bucket as usize];
        *noted_ms = due_ms.min(*noted_ms);
        self.earliest_ms = self.earliest_ms.min(due_ms);
    }

    #[inline]
    pub fn earliest_ms(&self) -> u64 {
        self.earliest_ms
    }

    /// Hands over the entries that are past due, and forgets that they are. Each bucket that it reads
    /// takes one from `budget`, and it stops when that is spent.
    pub fn sweep(&mut self, now_ms: u64, budget: &mut usize, found: &mut impl FnMut(&Entry)) {
        let Some(mut due) = self.due.take() else { return };
        for (at, noted_ms) in due.0.iter_mut().enumerate().filter(|(_, noted_ms)| **noted_ms < now_ms).take(*budget) {
            *budget -= 1;
            *noted_ms = NEVER;
            self.prefetch_entries(at);
            for entry in self.buckets[at].occupied().map(|lane| self.entry(at, lane)) {
                match entry.due_ms().unwrap_or(NEVER) {
                    due_ms if due_ms < now_ms => found(entry),
                    due_ms => *noted_ms = due_ms.min(*noted_ms),
                }
            }
        }
        self.earliest_ms = due.0.iter().copied().min().unwrap_or(NEVER);
        self.due = Some(due).filter(|_| self.earliest_ms != NEVER);
    }
}
