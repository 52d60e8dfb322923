//! Which keys each slot has. Only a cluster node keeps this.
//!
//! A table is in the order of its hashes, so the top half of a key's hash is enough to find the key again. A slot's
//! slot index is a bag of those halves: some five bytes a key, and the table stays as it is on any other server. The bag is
//! a linear hash table, so a slot that has every key grows in small steps like any other.

use super::{Entry, Event, Keys, SLOTS, Shard, shard_of, slot_of};
use crate::resp::Words;

const MARKS_PER_BUCKET: usize = 64;
/// A bucket grows by one cache line at a time.
const GROWTH_MARKS: usize = 16;
const KEYS_PER_SLICE: usize = 32;

/// The top half of a key's hash.
type Mark = u32;

fn mark_of(hash: u64) -> Mark {
    (hash >> 32) as Mark
}

/// The marks of one slot's keys. Two keys may have the same.
#[derive(Default)]
struct SlotIndex {
    /// Indexed by the low bits of the mark.
    buckets: Vec<Vec<Mark>>,
    len: usize,
}

impl SlotIndex {
    fn bucket(&mut self, mark: Mark) -> &mut Vec<Mark> {
        let mask = self.buckets.len().next_power_of_two() - 1;
        let index = mark as usize & mask;
        let index = if index < self.buckets.len() { index } else { index & mask >> 1 };
        &mut self.buckets[index]
    }

    /// The bucket that the one at `index` was split from.
    fn parent(index: usize) -> usize {
        index - (1 << index.ilog2())
    }

    fn insert(&mut self, mark: Mark) {
        if self.len >= self.buckets.len() * MARKS_PER_BUCKET {
            self.split();
        }
        let bucket = self.bucket(mark);
        if bucket.len() == bucket.capacity() {
            bucket.reserve_exact(GROWTH_MARKS);
        }
        bucket.push(mark);
        self.len += 1;
    }

    fn split(&mut self) {
        let Some(bit) = self.buckets.len().checked_ilog2() else { return self.buckets = vec![Vec::new()] };
        let parent = SlotIndex::parent(self.buckets.len());
        let mut moved: Vec<Mark> = self.buckets[parent].extract_if(.., |mark| *mark >> bit & 1 != 0).collect();
        self.buckets[parent].shrink_to_fit();
        moved.shrink_to_fit();
        self.buckets.push(moved);
    }

    fn remove(&mut self, mark: Mark) {
        let bucket = self.bucket(mark);
        let at = bucket.iter().position(|&other| other == mark).expect("every key is on its slot's slot index");
        bucket.swap_remove(at);
        self.len -= 1;
        if self.len == 0 {
            return self.buckets = Vec::new();
        }
        // A slot is emptied from its last bucket on, so listing it never has far to look.
        while let [_, .., last] = &self.buckets[..]
            && (last.is_empty() || self.len < self.buckets.len() * (MARKS_PER_BUCKET / 4))
        {
            let last = self.buckets.pop().expect("there are two buckets");
            let parent = SlotIndex::parent(self.buckets.len());
            self.buckets[parent].extend(last);
        }
    }

    /// Each mark, once.
    fn marks(&self) -> impl Iterator<Item = Mark> {
        self.buckets.iter().rev().flat_map(|bucket| {
            let mut marks = bucket.clone();
            marks.sort_unstable();
            marks.dedup();
            marks
        })
    }
}

/// The slot indexes of one shard's slots.
pub(super) struct SlotIndexes {
    /// Indexed by the slot, divided by `shards`.
    slot_indexes: Vec<SlotIndex>,
    shards: usize,
    /// The slots whose keys are being deleted.
    abandoned: Vec<u16>,
}

impl SlotIndexes {
    pub fn new(shards: usize) -> Box<SlotIndexes> {
        let slot_indexes = std::iter::repeat_with(SlotIndex::default).take(SLOTS.div_ceil(shards)).collect();
        Box::new(SlotIndexes { slot_indexes, shards, abandoned: Vec::new() })
    }

    /// Empty slot indexes for the same shard.
    pub fn renewed(&self) -> Box<SlotIndexes> {
        SlotIndexes::new(self.shards)
    }

    fn of(&self, slot: u16) -> &SlotIndex {
        &self.slot_indexes[usize::from(slot) / self.shards]
    }

    #[inline(never)]
    pub fn insert(&mut self, key: &[u8], hash: u64) {
        self.slot_indexes[usize::from(slot_of(key)) / self.shards].insert(mark_of(hash));
    }

    #[inline(never)]
    pub fn remove(&mut self, key: &[u8], hash: u64) {
        self.slot_indexes[usize::from(slot_of(key)) / self.shards].remove(mark_of(hash));
    }

    /// Frees a slice, and says whether that was the last. Nothing else may follow.
    pub fn dismantle(&mut self) -> bool {
        const BUCKETS_PER_SLICE: usize = 256;
        for _ in 0..BUCKETS_PER_SLICE {
            self.slot_indexes.pop_if(|last| last.buckets.pop().is_none());
        }
        self.slot_indexes.is_empty()
    }
}

/// A cluster node has one database.
impl Shard {
    /// Has the shard, which is still empty and one of `shards`, keep slot indexes from now on.
    pub fn keep_slot_indexes(&mut self, shards: usize) {
        self.databases[0].slot_indexes = Some(SlotIndexes::new(shards));
    }

    fn index_of_slot(&self, slot: u16) -> Option<&SlotIndex> {
        Some(self.databases[0].slot_indexes.as_ref()?.of(slot))
    }

    fn abandoned(&mut self) -> Option<&mut Vec<u16>> {
        Some(&mut self.databases[0].slot_indexes.as_mut()?.abandoned)
    }
}

/// Each of these needs the slot's shard in hand. As in Redis, a key that has expired counts until it is reclaimed.
impl Keys {
    fn shard_of_slot(&self, slot: u16) -> &Shard {
        self.shard(shard_of(slot, self.shard_count()))
    }

    pub fn count_in_slot(&self, slot: u16) -> usize {
        self.shard_of_slot(slot).index_of_slot(slot).map_or(0, |index_of_slot| index_of_slot.len)
    }

    /// Up to `limit` keys of a slot.
    pub fn keys_in_slot(&self, slot: u16, limit: usize) -> Vec<&[u8]> {
        let shard = self.shard_of_slot(slot);
        let mut found = Vec::new();
        let mut marks = shard.index_of_slot(slot).into_iter().flat_map(SlotIndex::marks);
        while found.len() < limit
            && let Some(mark) = marks.next()
        {
            let first = u64::from(mark) << 32;
            shard.table(0).visit(first..=first | u64::from(Mark::MAX), &mut |entry: &Entry| {
                found.extend(Some(entry.key()).filter(|key| slot_of(key) == slot));
            });
        }
        found.truncate(limit);
        found
    }

    /// Has the keys of a slot that has gone to another node deleted between requests. Each deletion is propagated.
    pub fn abandon_slot(&mut self, slot: u16) {
        let has_keys = self.count_in_slot(slot) > 0;
        let shard = self.shard_mut(shard_of(slot, self.shard_count()));
        shard
            .abandoned()
            .filter(|slots| has_keys && !slots.contains(&slot))
            .into_iter()
            .for_each(|slots| slots.push(slot));
    }

    /// Deletes a slice of the keys that shard `index` has abandoned, and says whether there may be more.
    pub fn drop_abandoned(&mut self, index: usize) -> bool {
        let Some(&mut slot) = self.shard_mut(index).abandoned().and_then(|slots| slots.last_mut()) else {
            return false;
        };
        if self.drop_from_slot(slot, KEYS_PER_SLICE) < KEYS_PER_SLICE {
            self.shard_mut(index).abandoned().and_then(Vec::pop);
        }
        true
    }

    /// Ends the abandonment of the slots that `ends` picks, in all the shards in hand, and returns them.
    pub fn recall_abandoned(&mut self, ends: impl Fn(u16) -> bool) -> Vec<u16> {
        let lists = self.shards_mut().filter_map(Shard::abandoned);
        lists.flat_map(|slots| slots.extract_if(.., |slot| ends(*slot))).collect()
    }

    /// Deletes up to `limit` keys of a slot, and returns how many. They have only moved, so there is no event.
    pub fn drop_from_slot(&mut self, slot: u16, limit: usize) -> usize {
        let doomed: Words = self.keys_in_slot(slot, limit).into_iter().collect();
        self.db = 0;
        for key in doomed.args() {
            if self.write_any(key).map(|write| write.delete(Event::NONE)).is_some() {
                self.journal.log_write(0, [b"DEL", key].into_iter());
            }
        }
        doomed.len()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::keyspace::Deadline;
    use crate::memory::Placement;
    use crate::types::Kind;

    fn node(shards: usize) -> Keys {
        let mut keys = Keys::new(shards);
        for index in 0..shards {
            keys.hold(Shard::new(index, 1, Placement::default()));
        }
        for shard in keys.shards_mut() {
            shard.keep_slot_indexes(shards);
        }
        keys
    }

    #[test]
    fn a_slot_lists_its_keys_as_they_come_and_go() {
        let mut keys = node(3);
        let mut model = BTreeSet::new();
        let mut random = fastrand::Rng::with_seed(1);
        for (round, percent_added) in [90, 50, 5, 70, 0].into_iter().enumerate() {
            for _ in 0..20_000 {
                let key = format!("{{{}}}{}", random.u8(..4), random.u16(..3000)).into_bytes();
                if random.u8(..100) < percent_added {
                    keys.put_packed(&key, Kind::String, b"v", Deadline::Never).changed(Event::NONE);
                    model.insert(key);
                } else {
                    assert_eq!(keys.delete(&key), model.remove(&key));
                }
            }
            for slot in [b"0", b"1", b"2", b"3", b"4"].map(|tag| slot_of(tag)) {
                let mut listed = keys.keys_in_slot(slot, usize::MAX);
                listed.sort_unstable();
                assert!(listed.iter().eq(model.iter().filter(|key| slot_of(key) == slot)));
                assert_eq!(keys.count_in_slot(slot), listed.len());
                assert_eq!(keys.keys_in_slot(slot, 7).len(), listed.len().min(7));
            }
            if round == 2 {
                keys.flush(0);
                model.clear();
            }
        }
    }

    #[test]
    fn an_abandoned_slot_is_emptied_and_no_other() {
        let mut keys = node(1);
        for key in (0..1000).map(|number| format!("{{{}}}{number}", number % 2)) {
            keys.put_packed(key.as_bytes(), Kind::String, b"v", Deadline::Never).changed(Event::NONE);
        }
        keys.abandon_slot(slot_of(b"0"));
        while keys.drop_abandoned(0) {}
        assert_eq!((keys.count(), keys.count_in_slot(slot_of(b"1"))), (500, 500));
    }
}
