//! A look-up that is made a bucket at a time, to bring a key into the cache and to note where it is.

use std::ptr;

use super::bucket::Bucket;
use super::segment::Segment;
use crate::keyspace::{Entry, Key};
use crate::memory::{Burst, Intent, prefetch_for};

/// A search that has not ended after so many buckets is left to the look-up itself.
const MAX_BUCKETS: u8 = 12;
/// How many hints a look-up may pass over, for requests that never came to their keys. After more than that in a row,
/// the rest of the batch searches without hints.
const MAX_PASSED_HINTS: usize = 3;

/// Where a probe last was. The table may have changed since, so whoever follows it checks what is there now.
#[derive(Clone, Copy)]
pub(in crate::keyspace) struct Hint {
    /// Of the key in its request. It only tells which look-up the hint is for.
    key_address: usize,
    /// The lines that lead to the bucket: its segment, the pointer to its block, and the bucket itself.
    path: [usize; 3],
    /// Of an entry whose tag matches, or else zero.
    pub(super) entry_address: usize,
    pub(super) segment: u32,
    pub(super) bucket: u32,
    pub(super) lane: u8,
    pub shard: u8,
}

/// Each step reads only what the one before has asked for, so many probes can wait for memory together.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    hint: Hint,
    hash: u64,
    segment: Option<&'a Segment>,
    buckets_left: u8,
}

impl<'a> Probe<'a> {
    /// Reads nothing of the segment.
    #[inline(always)]
    pub(super) fn new(key: Key, hash: u64, shard: usize, segments: &'a [Segment], index: usize) -> Probe<'a> {
        let key_address = key.as_ptr().addr();
        let segment = index as u32;
        let shard = shard as u8;
        let hint = Hint { key_address, path: [0; 3], entry_address: 0, segment, bucket: 0, lane: 0, shard };
        Probe { hint, hash, segment: segments.get(index), buckets_left: MAX_BUCKETS }
    }

    /// Asks for the first bucket.
    #[inline(always)]
    pub fn start(&mut self, burst: &mut Burst) {
        if let Some(segment) = self.segment {
            self.prefetch_bucket(segment, segment.home(self.hash), burst);
        }
    }

    /// Asks for the entries that may be the key's, or else for the next bucket. Says whether the search is over.
    #[inline(always)]
    pub fn advance(&mut self, burst: &mut Burst) -> bool {
        let Some(segment) = self.segment else { return true };
        let bucket = segment.bucket(self.hint.bucket as usize);
        for lane in bucket.candidates(self.hash) {
            self.hint.lane = lane as u8;
            self.hint.entry_address = bucket.address(lane);
            Entry::prefetch(self.hint.entry_address, burst);
        }
        if self.hint.entry_address != 0 || !bucket.overflowed() || self.buckets_left == 1 {
            return true;
        }
        self.buckets_left -= 1;
        self.prefetch_bucket(segment, segment.after(self.hint.bucket as usize), burst);
        false
    }

    #[inline(always)]
    fn prefetch_bucket(&mut self, segment: &Segment, at: usize, burst: &mut Burst) {
        let bucket: *const Bucket = segment.bucket(at);
        self.hint.bucket = at as u32;
        self.hint.path = [ptr::from_ref(segment).addr(), segment.block_pointer_address(at), bucket.addr()];
        burst.add(bucket);
    }

    /// An entry whose tag matches, which is nearly always the key's. It has not been read.
    #[inline]
    pub fn entry(&self) -> Option<&'a Entry> {
        // SAFETY: the address is from a lane with a tag, whose entry lives while the segment is borrowed.
        (self.hint.entry_address != 0).then(|| unsafe { Entry::at(self.hint.entry_address) })
    }
}

/// The hints of a batch's probes, for the look-ups that follow them.
///
/// A search is a chain of a hash and four loads, each of which waits for the one before. With a hint, a look-up goes
/// straight to the entry, and reads the rest only to confirm it.
#[derive(Default)]
pub struct Hints {
    /// The last comes first.
    hints: Vec<Hint>,
}

impl Hints {
    #[inline(always)]
    pub fn fill(&mut self, probes: &[Probe]) {
        self.hints.clear();
        self.hints.extend(probes.iter().rev().map(|probe| probe.hint));
    }

    /// Takes the hint for `key`. By now the next key is only in the second-level cache, so this asks for it again.
    #[inline(always)]
    pub(in crate::keyspace) fn follow(&mut self, key: Key) -> Option<Hint> {
        if self.hints.last()?.key_address != key.as_ptr().addr() {
            self.skip_to(key)?;
        }
        let hint = self.hints.pop();
        if let Some(next) = self.hints.last() {
            let [segment, block, bucket] = next.path;
            for address in [segment, block, bucket, next.entry_address, next.entry_address + Entry::USUAL_SPAN_BYTES] {
                prefetch_for(Intent::ReadNext, address);
            }
        }
        hint
    }

    #[inline(never)]
    fn skip_to(&mut self, key: Key) -> Option<()> {
        let mut near = self.hints.iter().rev().take(MAX_PASSED_HINTS + 1);
        let passed = near.position(|hint| hint.key_address == key.as_ptr().addr())?;
        self.hints.truncate(self.hints.len() - passed);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::keyspace::{Deadline, Event, Keys, Shard};
    use crate::memory::Placement;
    use crate::types::{Holder, Kind, Stored};

    #[test]
    fn look_ups_are_right_whatever_has_happened_since_their_probes() {
        let mut keys = Keys::new(2);
        let mut model = HashMap::new();
        let mut random = fastrand::Rng::with_seed(1);
        for index in 0..2 {
            keys.hold(Shard::new(index, 2, Placement::default()));
        }
        for batch in 0..3000 {
            // The tables grow and shrink by turns. A batch names some keys twice, and uses the same buffers again.
            let base = random.u32(..8000);
            let deletes_in_ten = if batch / 1000 == 1 { 9 } else { 2 };
            let names = [(); 32].map(|()| (base + random.u32(..64)).to_le_bytes());
            let mut hints = std::mem::take(&mut keys.hints);
            let mut burst = Burst::default();
            let mut probes = Vec::from_iter(names.iter().filter_map(|name| keys.probe(0, name, true)));
            for probe in &mut probes {
                probe.start(&mut burst);
                while !probe.advance(&mut burst) {}
            }
            if batch % 7 != 0 {
                hints.fill(&probes);
            }
            keys.hints = hints;
            for name in &names {
                keys.db = u16::from(random.u8(..10) == 0);
                let id = (keys.db, *name);
                let value = vec![random.u8(..); random.usize(..20)];
                match random.u8(..20) {
                    0..2 => {}
                    2..10 => {
                        let found = keys.read_any(name).map(|entry| entry.stored());
                        let bytes = found.map(|stored| if let Stored::Packed(bytes) = stored { bytes } else { b"?" });
                        assert_eq!(bytes, model.get(&id).map(Vec::as_slice));
                    }
                    dice if dice < 10 + deletes_in_ten => assert_eq!(keys.delete(name), model.remove(&id).is_some()),
                    _ => {
                        keys.put_packed(name, Kind::String, &value, Deadline::Never).changed(Event::NONE);
                        model.insert(id, value);
                    }
                }
            }
        }
    }
}
