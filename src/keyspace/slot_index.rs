//! Which keys each slot has. Only a cluster node keeps this.
//!
//! A table is in the order of its hashes, so the top half of a key's hash is enough to find the key again. A slot's
//! slot index is a bag of those halves: some five bytes a key, and the table stays as it is on any other server. The bag is
//! a linear hash table, so a slot that has every key grows in small steps like any other.
//!
//! A node can have keys in another's slots, while those arrive or until they are deleted. Such keys are *hidden*: they
//! are not listed, and neither expire nor are evicted, since what becomes of them is their owner's to say.

use std::sync::Arc;

use super::table::Table;
use super::{Database, Entry, Event, Keys, SLOTS, Shard, shard_of, slot_of};
use crate::fiber;
use crate::resp::Words;
use crate::types::hash_bytes;

const MARKS_PER_BUCKET: usize = 64;
/// A bucket grows by one cache line at a time.
const GROWTH_MARKS: usize = 16;
const KEYS_PER_SLICE: usize = 32;

/// The top half of a key's hash.
type Mark = u32;

fn mark_of(hash: u64) -> Mark {
    (hash >> 32) as Mark
}

/// Visits the keys of a slot that have this mark.
fn visit_marked<'a>(table: &'a Table, slot: u16, mark: Mark, visit: &mut impl FnMut(&'a Entry)) {
    let first = u64::from(mark) << 32;
    table.visit(first..=first | u64::from(Mark::MAX), &mut |entry: &'a Entry| {
        if slot_of(entry.key()) == slot {
            visit(entry);
        }
    });
}

/// The slots whose keys are hidden, with a bit for each.
#[derive(Clone, PartialEq, Eq)]
pub struct HiddenSlots(Arc<[u64; SLOTS / 64]>);

impl HiddenSlots {
    pub fn of(is_hidden: impl Fn(u16) -> bool) -> HiddenSlots {
        let mut words = [0; SLOTS / 64];
        for slot in (0..SLOTS).filter(|&slot| is_hidden(slot as u16)) {
            words[slot / 64] |= 1 << (slot % 64);
        }
        HiddenSlots(Arc::new(words))
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot) / 64] >> (slot % 64) & 1 != 0
    }
}

/// The marks of one slot's keys. Two keys may have the same.
#[derive(Default)]
struct SlotIndex {
    /// Indexed by the low bits of the mark.
    buckets: Vec<Vec<Mark>>,
    len: usize,
    /// Of its keys and their values, if the shard counts memory.
    bytes: usize,
    is_abandoned: bool,
}

impl SlotIndex {
    fn place(&self, mark: Mark) -> usize {
        let mask = self.buckets.len().next_power_of_two() - 1;
        let index = mark as usize & mask;
        if index < self.buckets.len() { index } else { index & mask >> 1 }
    }

    fn bucket(&mut self, mark: Mark) -> &mut Vec<Mark> {
        let index = self.place(mark);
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

    /// Each mark that leaves `rest` when it is divided by `groups`, which is a power of two, once.
    fn group(&self, rest: usize, groups: usize) -> Vec<Mark> {
        let first = if self.buckets.len() < groups { self.place(rest as Mark) } else { rest };
        let buckets = self.buckets.iter().skip(first).step_by(groups);
        let mut marks: Vec<_> = buckets.flatten().copied().filter(|&mark| mark as usize % groups == rest).collect();
        marks.sort_unstable();
        marks.dedup();
        marks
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
    hidden: HiddenSlots,
    hidden_keys: usize,
}

impl SlotIndexes {
    fn new(shards: usize, hidden: HiddenSlots) -> Box<SlotIndexes> {
        let slot_indexes = std::iter::repeat_with(SlotIndex::default).take(SLOTS.div_ceil(shards)).collect();
        Box::new(SlotIndexes { slot_indexes, shards, abandoned: Vec::new(), hidden, hidden_keys: 0 })
    }

    /// Empty slot indexes for the same shard.
    pub fn renewed(&self) -> Box<SlotIndexes> {
        SlotIndexes::new(self.shards, self.hidden.clone())
    }

    fn of(&self, slot: u16) -> &SlotIndex {
        &self.slot_indexes[usize::from(slot) / self.shards]
    }

    fn of_mut(&mut self, slot: u16) -> &mut SlotIndex {
        &mut self.slot_indexes[usize::from(slot) / self.shards]
    }

    pub fn count_bytes(&mut self, key: &[u8], change: isize) {
        let index = self.of_mut(slot_of(key));
        index.bytes = index.bytes.saturating_add_signed(change);
    }

    /// A walk over those of `slots` that belong to `shard`, whose indexes these are.
    pub fn walk(&self, shard: usize, slots: &[u16]) -> SlotWalk {
        let has_keys = |slot: &u16| shard_of(*slot, self.shards) == shard && self.of(*slot).len > 0;
        SlotWalk { slots: slots.iter().copied().filter(has_keys).collect(), groups: 1, groups_done: 0 }
    }

    #[inline(never)]
    pub fn insert(&mut self, key: &[u8], hash: u64) {
        let slot = slot_of(key);
        self.of_mut(slot).insert(mark_of(hash));
        if self.hidden.contains(slot) {
            self.hidden_keys += 1;
        }
    }

    #[inline(never)]
    pub fn remove(&mut self, key: &[u8], hash: u64) {
        let slot = slot_of(key);
        self.of_mut(slot).remove(mark_of(hash));
        if self.hidden.contains(slot) {
            self.hidden_keys -= 1;
        }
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

/// A walker's place in a [cut](super::cut) of some slots. It takes a slot's marks in groups, by their low bits, which
/// means the same however the slot grows or shrinks meanwhile.
pub(super) struct SlotWalk {
    /// Those that are left, in order. The last is being walked.
    slots: Vec<u16>,
    groups: usize,
    groups_done: usize,
}

impl SlotWalk {
    /// A key of any other slot has been passed from the start.
    pub fn has_passed(&self, key: &[u8]) -> bool {
        match self.slots.binary_search(&slot_of(key)) {
            Ok(at) => at + 1 == self.slots.len() && mark_of(hash_bytes(key)) as usize % self.groups < self.groups_done,
            Err(_) => true,
        }
    }

    /// Visits the next group, and says whether there was one.
    pub fn step(&mut self, indexes: &SlotIndexes, table: &Table, visit: &mut impl FnMut(&Entry)) -> bool {
        let Some(&slot) = self.slots.last() else { return false };
        let index = indexes.of(slot);
        if self.groups_done == 0 {
            self.groups = (index.len / KEYS_PER_SLICE).next_power_of_two();
        }
        for mark in index.group(self.groups_done, self.groups) {
            visit_marked(table, slot, mark, visit);
        }
        self.groups_done = (self.groups_done + 1) % self.groups;
        if self.groups_done == 0 {
            self.slots.pop();
        }
        true
    }
}

impl Database {
    pub fn hidden_keys(&self) -> usize {
        self.slot_indexes.as_ref().map_or(0, |indexes| indexes.hidden_keys)
    }

    /// The hidden slots, unless they have no keys.
    #[inline]
    pub fn hidden_slots(&self) -> Option<&HiddenSlots> {
        self.slot_indexes.as_ref().filter(|indexes| indexes.hidden_keys > 0).map(|indexes| &indexes.hidden)
    }

    #[inline]
    pub fn hides(&self, key: &[u8]) -> bool {
        self.hidden_slots().is_some_and(|hidden| hidden.contains(slot_of(key)))
    }
}

/// A cluster node has one database.
impl Shard {
    /// Has the shard, which is still empty and one of `shards`, keep slot indexes from now on.
    pub fn keep_slot_indexes(&mut self, shards: usize) {
        self.databases[0].slot_indexes = Some(SlotIndexes::new(shards, HiddenSlots::of(|_| false)));
    }

    fn index_of_slot(&self, slot: u16) -> Option<&SlotIndex> {
        Some(self.databases[0].slot_indexes.as_ref()?.of(slot))
    }

    fn slot_indexes(&mut self) -> Option<&mut SlotIndexes> {
        self.databases[0].slot_indexes.as_deref_mut()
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

    /// What a slot's keys and values take, if that is counted.
    pub fn bytes_in_slot(&self, slot: u16) -> Option<usize> {
        let shard = self.shard_of_slot(slot);
        shard.index_of_slot(slot).filter(|_| shard.counts_memory).map(|index| index.bytes)
    }

    /// Up to `limit` keys of a slot.
    pub fn keys_in_slot(&self, slot: u16, limit: usize) -> Vec<&[u8]> {
        let shard = self.shard_of_slot(slot);
        let mut found = Vec::new();
        let mut marks = shard.index_of_slot(slot).into_iter().flat_map(SlotIndex::marks);
        while found.len() < limit
            && let Some(mark) = marks.next()
        {
            visit_marked(shard.table(0), slot, mark, &mut |entry| found.push(entry.key()));
        }
        found.truncate(limit);
        found
    }

    /// Has the keys of a slot that has gone to another node deleted between requests. Each deletion is propagated.
    pub fn abandon_slot(&mut self, slot: u16) {
        let Some(indexes) = self.shard_mut(shard_of(slot, self.shard_count())).slot_indexes() else { return };
        if indexes.of(slot).len > 0 && !std::mem::replace(&mut indexes.of_mut(slot).is_abandoned, true) {
            indexes.abandoned.push(slot);
        }
    }

    /// Whether any shard in hand has a slot that is abandoned.
    #[inline]
    pub fn has_abandoned(&self) -> bool {
        self.shards().filter_map(|shard| shard.databases[0].slot_indexes.as_ref()).any(|it| !it.abandoned.is_empty())
    }

    /// Deletes a slice of the keys that shard `index` has abandoned, and says whether there may be more.
    pub fn drop_abandoned(&mut self, index: usize) -> bool {
        let Some(&slot) = self.shard_mut(index).slot_indexes().and_then(|indexes| indexes.abandoned.last()) else {
            return false;
        };
        if self.drop_from_slot(slot, KEYS_PER_SLICE) < KEYS_PER_SLICE {
            self.recall_abandoned(slot);
        }
        true
    }

    /// Ends the abandonment of a slot, and says whether it was abandoned.
    pub fn recall_abandoned(&mut self, slot: u16) -> bool {
        let Some(indexes) = self.shard_mut(shard_of(slot, self.shard_count())).slot_indexes() else { return false };
        let was_abandoned = std::mem::take(&mut indexes.of_mut(slot).is_abandoned);
        if was_abandoned && let Some(at) = indexes.abandoned.iter().rposition(|&other| other == slot) {
            indexes.abandoned.remove(at);
        }
        was_abandoned
    }

    /// Deletes now what is left in a slot, if it is abandoned, so that it can take keys again.
    pub fn finish_abandoning(&mut self, slot: u16) {
        if self.recall_abandoned(slot) {
            while self.drop_from_slot(slot, KEYS_PER_SLICE) > 0 {
                fiber::steps(KEYS_PER_SLICE);
            }
        }
    }

    /// The slots that the shards in hand have abandoned, the latest of each first.
    pub fn abandoned_slots(&self) -> Vec<u16> {
        let indexes = self.shards().filter_map(|shard| shard.databases[0].slot_indexes.as_ref());
        indexes.flat_map(|indexes| indexes.abandoned.iter().rev().copied()).collect()
    }

    pub fn abandoned_keys(&self) -> usize {
        self.abandoned_slots().into_iter().map(|slot| self.count_in_slot(slot)).sum()
    }

    /// Hides the keys of these slots, and of no others, in all the shards in hand.
    pub fn hide_slots(&mut self, hidden: &HiddenSlots) {
        for shard in self.shards_mut() {
            let own = shard.index;
            let Some(indexes) = shard.slot_indexes().filter(|indexes| indexes.hidden != *hidden) else { continue };
            let slots = (own..SLOTS).step_by(indexes.shards).map(|slot| slot as u16);
            indexes.hidden_keys = slots.filter(|&slot| hidden.contains(slot)).map(|slot| indexes.of(slot).len).sum();
            indexes.hidden = hidden.clone();
        }
    }

    pub fn is_hidden_slot(&self, slot: u16) -> bool {
        self.shard_of_slot(slot).databases[0].hidden_slots().is_some_and(|hidden| hidden.contains(slot))
    }

    /// Some key that is not hidden, from `first_slot` on and round again. It needs every shard.
    pub(super) fn first_shown_key(&self, first_slot: u16) -> Option<&[u8]> {
        let mut slots = (first_slot..SLOTS as u16).chain(0..first_slot);
        self.keys_in_slot(slots.find(|&slot| self.count_in_slot(slot) > 0 && !self.is_hidden_slot(slot))?, 1).pop()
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
