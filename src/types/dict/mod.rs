//! A copy-on-write table from bytes to bytes, for big hashes and sets.
//!
//! The leading bits of a key's hash choose a *segment*, through a trie that is two branches deep at
//! ten million keys and so stays in the cache. A segment holds up to about 500 records: an index of
//! four bytes a slot, and pages in which the records lie side by side. A look-up so misses the cache
//! for one slot and one record.
//!
//! A full segment splits and two sparse siblings merge, and no change does more work than that. A clone
//! shares everything; a write after it copies its branches, one index and one page.

mod arena;
mod segment;
#[cfg(test)]
mod tests;
mod trie;

use segment::{PREFIX_BITS, Records, Segment};
use trie::Node;

use super::compaction::Compact;
use super::hash_bytes;
use crate::fiber;
use crate::memory::{Burst, Compactor};
use crate::types::unshare_fields;

/// How many segments one call of [`Dict::dismantle`] frees.
const DISMANTLE_SEGMENTS: usize = 16;
/// Where the positions end, which are the prefixes of hashes.
const END: u64 = 1 << PREFIX_BITS;
/// A scan's cursor counts in so many positions, which keeps it under 2^31: clients keep it in an `int`.
const CURSOR_UNIT: u64 = END >> 31;

#[derive(Clone)]
pub struct Dict {
    root: Node,
    memory: usize,
}

impl Default for Dict {
    fn default() -> Dict {
        let segment = Segment::new(0, 0);
        Dict { memory: segment.memory(), root: Node::Segment(segment) }
    }
}

impl Dict {
    pub fn len(&self) -> usize {
        self.root.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap bytes that the table holds.
    pub fn memory(&self) -> usize {
        self.memory
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.get_record(key).map(|(_, value)| value)
    }

    /// The table's own copy of the key, and its value.
    #[inline]
    pub fn get_record(&self, key: &[u8]) -> Option<(&[u8], &[u8])> {
        let hash = hash_bytes(key);
        self.root.segment(hash).get(hash, key)
    }

    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        self.get(key).is_some()
    }

    /// Sets the key's value, and returns whether the key is new.
    #[inline]
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.root.insert(hash_bytes(key), key, value, &mut self.memory)
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.root.remove(hash_bytes(key), key, &mut self.memory)
    }

    /// Every key and its value, in no particular order.
    pub fn iter(&self) -> Iter<'_> {
        let (segment, next) = self.segment_from(0);
        Iter { dict: self, records: segment.iter(), next, left: self.len() }
    }

    /// Any key and its value, each exactly as likely as the next.
    pub fn random(&self) -> Option<(&[u8], &[u8])> {
        (!self.is_empty()).then(|| self.root.segment_at(fastrand::usize(..self.len())).random())
    }

    /// Visits about `count` records from `cursor` on, and returns the next cursor, or 0 at the end.
    ///
    /// A scan goes in the order of hashes, which no split or merge changes. So it visits a key that is
    /// there throughout exactly once.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8], &'a [u8])) -> u64 {
        let mut next = cursor.saturating_mul(CURSOR_UNIT);
        let mut wanted = count.max(1) as u64;
        while next < END && (wanted > 0 || !next.is_multiple_of(CURSOR_UNIT)) {
            let (segment, segment_end) = self.segment_from(next);
            let gap = (END >> segment.depth()).div_ceil(segment.len().max(1) as u64);
            let reach = next.saturating_add(gap.saturating_mul(wanted)).min(END).next_multiple_of(CURSOR_UNIT);
            let range = next..segment_end.min(reach);
            for (key, value) in segment.iter().filter(|(key, _)| range.contains(&position(hash_bytes(key)))) {
                visit(key, value);
                wanted = wanted.saturating_sub(1);
            }
            next = range.end;
            fiber::steps(segment.len());
        }
        if next < END { next / CURSOR_UNIT } else { 0 }
    }

    /// Starts loading what a look-up of `key` needs: its slot at stage 0, and its record at stage 1.
    #[inline]
    pub fn prefetch(&self, key: &[u8], stage: usize, burst: &mut Burst) {
        let hash = hash_bytes(key);
        let segment = self.root.segment(hash);
        if stage == 0 { segment.prefetch_index(hash, burst) } else { segment.prefetch_record(hash, burst) }
    }

    /// As [`Object::dismantle`](super::Object::dismantle).
    pub fn dismantle(&mut self) -> bool {
        self.root.dismantle(&mut { DISMANTLE_SEGMENTS })
    }

    /// The segment at a position, and the position at which the next one starts.
    fn segment_from(&self, position: u64) -> (&Segment, u64) {
        let segment = self.root.segment(position << (u64::BITS - PREFIX_BITS));
        let width = END >> segment.depth();
        (segment, (position | (width - 1)) + 1)
    }
}

impl Compact for Dict {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.root.compact(cursor << (u64::BITS - PREFIX_BITS), compactor);
        Some(self.segment_from(cursor % END).1).filter(|&next| next < END)
    }
}

fn position(hash: u64) -> u64 {
    hash >> (u64::BITS - PREFIX_BITS)
}

#[derive(Clone)]
pub struct Iter<'a> {
    dict: &'a Dict,
    records: Records<'a>,
    /// The position of the next segment.
    next: u64,
    left: usize,
}

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        fiber::step();
        loop {
            if let Some(record) = self.records.next() {
                return Some(record);
            }
            let (segment, next) = self.dict.segment_from(self.next);
            self.records = segment.iter();
            self.next = next;
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Iter<'_> {}

unshare_fields!(Dict: root);
