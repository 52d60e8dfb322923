//! A look-up that is made a bucket at a time, only to bring a key into the cache.

use super::bucket::Bucket;
use super::segment::Segment;
use crate::keyspace::Entry;
use crate::memory::{Burst, prefetch_near};

/// A search that has not ended after so many buckets is left to the look-up itself.
const MAX_BUCKETS: u8 = 4;

/// Each step reads only what the one before has asked for, so many scouts can wait for memory together.
#[derive(Clone, Copy)]
pub struct Scout<'a> {
    hash: u64,
    segment: Option<&'a Segment>,
    /// The bucket to read next.
    at: u32,
    buckets_left: u8,
    /// The table is so small that only the key's value may be far away.
    is_near: bool,
    entry: Option<&'a Entry>,
}

impl<'a> Scout<'a> {
    /// Reads nothing of the segment.
    #[inline(always)]
    pub(super) fn new(segment: Option<&'a Segment>, hash: u64, is_near: bool) -> Scout<'a> {
        Scout { hash, segment, at: 0, buckets_left: MAX_BUCKETS, is_near, entry: None }
    }

    /// Asks for the first bucket.
    #[inline(always)]
    pub fn set_out(&mut self, burst: &mut Burst) {
        if let Some(segment) = self.segment {
            self.at = segment.home(self.hash) as u32;
            burst.add::<Bucket>(segment.bucket(self.at as usize));
        }
    }

    /// Asks for the entries that may be the key's, or else for the next bucket. Says whether the search is over.
    #[inline(always)]
    pub fn advance(&mut self, burst: &mut Burst) -> bool {
        let Some(segment) = self.segment else { return true };
        let bucket = segment.bucket(self.at as usize);
        for lane in bucket.candidates(self.hash) {
            Entry::prefetch(bucket.address(lane), burst);
            // SAFETY: a lane with a tag is occupied, and its entry lives while the segment is borrowed.
            self.entry = Some(unsafe { Entry::at(bucket.address(lane)) });
        }
        if self.entry.is_some() || !bucket.overflowed() || self.buckets_left == 1 {
            return true;
        }
        (self.at, self.buckets_left) = (segment.after(self.at as usize) as u32, self.buckets_left - 1);
        burst.add::<Bucket>(segment.bucket(self.at as usize));
        false
    }

    /// An entry whose tag matches, which is nearly always the key's. It has not been read.
    #[inline]
    pub fn entry(&self) -> Option<&'a Entry> {
        self.entry
    }
}

/// The addresses that a batch's scouts have read, for the look-ups that follow them.
///
/// By its turn, a key is in the second-level cache, but no longer in the first, nor its pages in the first TLB. Its
/// look-up would wait for each of four loads in a row. So each look-up asks for the lines of the next.
#[derive(Default)]
pub struct Trail {
    /// The last comes first. They are only hints, so it does no harm if they are stale or out of step.
    steps: Vec<([usize; 3], usize)>,
}

impl Trail {
    #[inline(always)]
    pub fn lay(&mut self, scouts: &[Scout]) {
        let step = |scout: &Scout| {
            let way = scout.segment.map_or([0; 3], |segment| segment.way_to(scout.at as usize));
            (way, scout.entry.map_or(0, |entry| std::ptr::from_ref(entry).addr()))
        };
        self.steps.clear();
        if !scouts.iter().all(|scout| scout.is_near) {
            self.steps.extend(scouts.iter().skip(1).rev().map(step));
        }
    }

    #[inline(always)]
    pub(in crate::keyspace) fn step(&mut self) {
        if let Some((way, entry)) = self.steps.pop() {
            way.into_iter().chain([entry, entry + Entry::USUAL_SPAN_BYTES]).for_each(prefetch_near);
        }
    }
}
