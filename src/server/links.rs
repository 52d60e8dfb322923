//! The keys on which clients have lately blocked together, as in `BLMOVE` or a `BLPOP` of several lists.
//!
//! Serving such a client takes the shards of all its keys, at the moment of the write that feeds it, and it may feed
//! another in turn. So the slots of those keys are joined into a group, and a write to a linked key needs its whole group.
//! Keys that no one wait connects are in different groups, and the other keys of a linked slot are nearly all unaffected.
//!
//! A subscriber's keys are linked even if it waits on only one. Its reply has a place among its messages, so the write that
//! feeds it must pass through the propagator.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::keyspace::{SLOTS, ShardSet, SlotFilter, hash_tag, shard_of, slot_of};

/// Some of the keys of one slot: those whose hashes pick these bits.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct KeyMask(u32);

impl KeyMask {
    pub const ALL: KeyMask = KeyMask(u32::MAX);

    /// A wait on keys that share a hash tag links nothing, yet may pass an element from one of them to a linked one. So
    /// a key with a tag stands for all of its slot.
    #[inline]
    pub fn of(key: &[u8]) -> KeyMask {
        match hash_tag(key) {
            Some(_) => KeyMask::ALL,
            None => KeyMask(1 << (xxhash_rust::xxh3::xxh3_64(key) % u64::from(u32::BITS))),
        }
    }
}

/// The keys of one wait.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct WaitKeys {
    /// In order.
    slots: SmallVec<[(u16, KeyMask); 4]>,
    is_of_subscriber: bool,
}

impl WaitKeys {
    pub fn of(keys: &[&[u8]], is_of_subscriber: bool) -> WaitKeys {
        let mut slots: SmallVec<[_; 4]> = keys.iter().map(|key| (slot_of(key), KeyMask::of(key))).collect();
        slots.sort_unstable_by_key(|(slot, _)| *slot);
        slots.dedup_by(|(slot, keys), (kept_slot, kept_keys)| {
            if slot == kept_slot {
                kept_keys.0 |= keys.0;
            }
            slot == kept_slot
        });
        WaitKeys { slots, is_of_subscriber }
    }
}

#[derive(Clone, Copy, Default)]
pub struct LinkGroup {
    pub shards: ShardSet,
    pub slots: SlotFilter,
    pub has_subscriber: bool,
    size: usize,
    /// The index of a bigger group that has taken this one in.
    merged_into: Option<u16>,
}

#[derive(Clone, Default)]
pub struct LinkedKeys(Option<Arc<Table>>);

#[derive(Clone)]
struct Table {
    /// The linked keys of each slot.
    keys: Vec<KeyMask>,
    /// For each slot that has any, the index of its first group.
    group_of_slot: Vec<u16>,
    groups: Vec<LinkGroup>,
}

impl Table {
    fn new() -> Table {
        Table { keys: vec![KeyMask::default(); SLOTS], group_of_slot: vec![0; SLOTS], groups: Vec::new() }
    }

    #[inline]
    fn group_index(&self, slot: u16) -> Option<usize> {
        if self.keys[usize::from(slot)].0 == 0 {
            return None;
        }
        let mut index = self.group_of_slot[usize::from(slot)];
        while let Some(bigger) = self.groups[usize::from(index)].merged_into {
            index = bigger;
        }
        Some(index.into())
    }

    /// Returns the index of the group that both make.
    fn merge(&mut self, one: usize, other: usize) -> usize {
        let (small, big) = if self.groups[one].size < self.groups[other].size { (one, other) } else { (other, one) };
        if small != big {
            let LinkGroup { shards, slots, has_subscriber, size, .. } = self.groups[small];
            self.groups[small].merged_into = Some(big as u16);
            let group = &mut self.groups[big];
            group.shards = group.shards.union(shards);
            group.slots = group.slots.union(slots);
            group.has_subscriber |= has_subscriber;
            group.size += size;
        }
        big
    }
}

impl LinkedKeys {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// The group that a write to some keys of `slot` needs, if any of them is linked.
    #[inline]
    pub fn group(&self, slot: u16, keys: impl FnOnce() -> KeyMask) -> Option<&LinkGroup> {
        let table = self.0.as_ref()?;
        let index = table.group_index(slot)?;
        (table.keys[usize::from(slot)].0 & keys().0 != 0).then(|| &table.groups[index])
    }

    /// Whether [`LinkedKeys::link`] would change nothing.
    pub fn are_linked(&self, WaitKeys { slots, is_of_subscriber }: &WaitKeys) -> bool {
        let Some(table) = &self.0 else { return false };
        let group = table.group_index(slots[0].0);
        let has_keys = |slot: u16, keys: KeyMask| table.keys[usize::from(slot)].0 & keys.0 == keys.0;
        slots.iter().all(|&(slot, keys)| has_keys(slot, keys) && table.group_index(slot) == group)
            && group.is_some_and(|index| table.groups[index].has_subscriber || !is_of_subscriber)
    }

    /// Puts the keys of one wait into one group.
    pub fn link(&mut self, WaitKeys { slots, is_of_subscriber }: &WaitKeys, shards: usize) {
        let table = Arc::make_mut(self.0.get_or_insert_with(|| Arc::new(Table::new())));
        let mut index = slots.iter().find_map(|(slot, _)| table.group_index(*slot)).unwrap_or_else(|| {
            table.groups.push(LinkGroup::default());
            table.groups.len() - 1
        });
        for &(slot, keys) in slots {
            if let Some(other) = table.group_index(slot) {
                index = table.merge(index, other);
            } else {
                table.group_of_slot[usize::from(slot)] = index as u16;
                let group = &mut table.groups[index];
                group.shards.insert(shard_of(slot, shards));
                group.slots.insert(slot);
                group.size += 1;
            }
            table.keys[usize::from(slot)].0 |= keys.0;
        }
        table.groups[index].has_subscriber |= is_of_subscriber;
    }

    /// All that have a linked key.
    pub fn shards(&self) -> ShardSet {
        let groups = self.0.iter().flat_map(|table| &table.groups);
        groups.fold(ShardSet::default(), |all, group| all.union(group.shards))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARDS: usize = 64;

    fn shards_of(keys: &[&[u8]]) -> ShardSet {
        keys.iter().map(|key| shard_of(slot_of(key), SHARDS)).collect()
    }

    fn needed(links: &LinkedKeys, key: &[u8]) -> Option<ShardSet> {
        links.group(slot_of(key), || KeyMask::of(key)).map(|group| group.shards)
    }

    #[test]
    fn groups_stay_apart_until_a_wait_joins_them() {
        let mut links = LinkedKeys::default();
        links.link(&WaitKeys::of(&[b"a", b"b"], false), SHARDS);
        links.link(&WaitKeys::of(&[b"c", b"d"], false), SHARDS);
        assert_eq!(needed(&links, b"a"), Some(shards_of(&[b"a", b"b"])));
        assert_eq!(needed(&links, b"e"), None);
        assert!(
            links.are_linked(&WaitKeys::of(&[b"d", b"c"], false))
                && !links.are_linked(&WaitKeys::of(&[b"b", b"c"], false))
        );

        links.link(&WaitKeys::of(&[b"b", b"c"], false), SHARDS);
        assert_eq!(needed(&links, b"d"), Some(shards_of(&[b"a", b"b", b"c", b"d"])));
        assert!(links.are_linked(&WaitKeys::of(&[b"a", b"d"], false)));
    }

    #[test]
    fn of_the_other_keys_of_a_linked_slot_only_those_with_a_tag_and_a_few_more_are_affected() {
        let mut links = LinkedKeys::default();
        links.link(&WaitKeys::of(&[b"a", b"b"], false), SHARDS);
        assert!(needed(&links, b"{a}other").is_some());
        let keys = (0..1_000_000).map(|n| n.to_string());
        let neighbours: Vec<_> = keys.filter(|key| slot_of(key.as_bytes()) == slot_of(b"a")).collect();
        let affected = neighbours.iter().filter(|key| needed(&links, key.as_bytes()).is_some()).count();
        assert!(neighbours.len() > 20 && affected < neighbours.len() / 4, "{affected} of {}", neighbours.len());
    }
}
