//! The keys on which clients have lately blocked together, as in `BLMOVE` or a `BLPOP` of several lists.
//!
//! Serving such a client takes the shards of all its keys, at the moment of the write that feeds it, and it may feed
//! another in turn. So the slots of those keys are joined into a group, and a write to a linked key needs its whole group.
//! Keys that no one wait connects are in different groups, and the other keys of a linked slot are nearly all unaffected.

use std::sync::Arc;

use crate::keyspace::{SLOTS, ShardSet, SlotFilter, hash_tag, shard_of, slot_of};

/// Some of the keys of one slot: those whose hashes pick these bits.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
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

#[derive(Clone, Copy, Default)]
pub struct LinkGroup {
    pub shards: ShardSet,
    pub slots: SlotFilter,
}

impl LinkGroup {
    fn insert(&mut self, slot: u16, shards: usize) {
        self.shards.insert(shard_of(slot, shards));
        self.slots.insert(slot);
    }
}

#[derive(Clone, Default)]
pub struct LinkedKeys(Option<Arc<Table>>);

#[derive(Clone)]
struct Table {
    /// The linked keys of each slot.
    keys: Vec<KeyMask>,
    /// For each slot that has any, the index of its group.
    group_of_slot: Vec<u16>,
    /// One that has been merged into another stays, unused, until the next pruning.
    groups: Vec<LinkGroup>,
}

impl Table {
    fn new() -> Table {
        Table { keys: vec![KeyMask::default(); SLOTS], group_of_slot: vec![0; SLOTS], groups: Vec::new() }
    }

    #[inline]
    fn group_index(&self, slot: u16) -> Option<u16> {
        (self.keys[usize::from(slot)].0 != 0).then(|| self.group_of_slot[usize::from(slot)])
    }

    fn linked_slots(&self) -> impl Iterator<Item = u16> {
        (0..SLOTS as u16).filter(|&slot| self.group_index(slot).is_some())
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
        (table.keys[usize::from(slot)].0 & keys().0 != 0).then(|| &table.groups[usize::from(index)])
    }

    /// Whether [`LinkedKeys::link`] would change nothing.
    pub fn are_linked(&self, keys: &[&[u8]]) -> bool {
        let Some(table) = &self.0 else { return keys.is_empty() };
        let mut group = None;
        keys.iter().all(|key| {
            let slot = slot_of(key);
            let mask = KeyMask::of(key).0;
            let index = table.group_of_slot[usize::from(slot)];
            table.keys[usize::from(slot)].0 & mask == mask && *group.get_or_insert(index) == index
        })
    }

    /// Puts the keys of one wait into one group.
    pub fn link(&mut self, keys: &[&[u8]], shards: usize) {
        if self.are_linked(keys) {
            return;
        }
        let table = Arc::make_mut(self.0.get_or_insert_with(|| Arc::new(Table::new())));
        let mut joined: Vec<u16> = keys.iter().filter_map(|key| table.group_index(slot_of(key))).collect();
        joined.sort_unstable();
        joined.dedup();
        let index = joined.first().copied().unwrap_or_else(|| {
            table.groups.push(LinkGroup::default());
            table.groups.len() as u16 - 1
        });
        let mut slots = Vec::new();
        if joined.len() > 1 {
            let is_joined = |slot: &u16| joined.binary_search(&table.group_of_slot[usize::from(*slot)]).is_ok();
            slots.extend(table.linked_slots().filter(is_joined));
        }
        for key in keys {
            let slot = slot_of(key);
            table.keys[usize::from(slot)].0 |= KeyMask::of(key).0;
            slots.push(slot);
        }
        for slot in slots {
            table.group_of_slot[usize::from(slot)] = index;
            table.groups[usize::from(index)].insert(slot, shards);
        }
    }

    /// The links of `slots` alone, unless that is all of them. A group is never split.
    pub fn pruned_to(&self, slots: impl Iterator<Item = u16>, shards: usize) -> Option<LinkedKeys> {
        let old = self.0.as_ref()?;
        let mut table = Table::new();
        let mut new_index = vec![None; old.groups.len()];
        for slot in slots {
            let Some(old_index) = old.group_index(slot) else { continue };
            let index = *new_index[usize::from(old_index)].get_or_insert_with(|| {
                table.groups.push(LinkGroup::default());
                table.groups.len() as u16 - 1
            });
            table.keys[usize::from(slot)] = old.keys[usize::from(slot)];
            table.group_of_slot[usize::from(slot)] = index;
            table.groups[usize::from(index)].insert(slot, shards);
        }
        (table.keys != old.keys).then(|| LinkedKeys((!table.groups.is_empty()).then(|| Arc::new(table))))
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
    fn groups_stay_apart_until_a_wait_joins_them_and_shrink_when_pruned() {
        let mut links = LinkedKeys::default();
        links.link(&[b"a", b"b"], SHARDS);
        links.link(&[b"c", b"d"], SHARDS);
        assert_eq!(needed(&links, b"a"), Some(shards_of(&[b"a", b"b"])));
        assert_eq!(needed(&links, b"e"), None);
        assert!(links.are_linked(&[b"d", b"c"]) && !links.are_linked(&[b"b", b"c"]));

        links.link(&[b"b", b"c"], SHARDS);
        assert_eq!(needed(&links, b"d"), Some(shards_of(&[b"a", b"b", b"c", b"d"])));

        let pruned = |keys: &[&[u8]]| links.pruned_to(keys.iter().map(|key| slot_of(key)), SHARDS);
        assert!(pruned(&[b"a", b"b", b"c", b"d"]).is_none());
        assert!(pruned(&[]).unwrap().is_empty());
        let half = pruned(&[b"a", b"b"]).unwrap();
        assert_eq!([needed(&half, b"a"), needed(&half, b"c")], [Some(shards_of(&[b"a", b"b"])), None]);
    }

    #[test]
    fn of_the_other_keys_of_a_linked_slot_only_those_with_a_tag_and_a_few_more_are_affected() {
        let mut links = LinkedKeys::default();
        links.link(&[b"a", b"b"], SHARDS);
        assert!(needed(&links, b"{a}other").is_some());
        let keys = (0..500_000).map(|n| n.to_string());
        let neighbours: Vec<_> = keys.filter(|key| slot_of(key.as_bytes()) == slot_of(b"a")).collect();
        let affected = neighbours.iter().filter(|key| needed(&links, key.as_bytes()).is_some()).count();
        assert!(neighbours.len() > 20 && affected < neighbours.len() / 4, "{affected} of {}", neighbours.len());
    }
}
