//! Consumer groups, which track the entries that were delivered and not yet acknowledged.

use super::{Id, Log};
use crate::types::sequence::{Dismantle, SortedMap};
use crate::types::unshare_fields;

/// The name of a group or a consumer.
pub type Name = std::sync::Arc<[u8]>;

/// An entry that a consumer has yet to acknowledge.
#[derive(Clone, Debug, PartialEq)]
pub struct Pending {
    pub consumer: Name,
    pub delivered_ms: u64,
    pub deliveries: u64,
}

#[derive(Clone)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_ms: u64,
    /// When it last succeeded.
    pub active_ms: Option<u64>,
    pending: SortedMap<Id, ()>,
}

impl Consumer {
    pub fn pending(&self) -> &SortedMap<Id, ()> {
        &self.pending
    }
}

/// Every pending entry is listed both by the group and by the one consumer that it names.
#[derive(Clone)]
pub struct Group {
    /// The last entry delivered.
    pub last_id: Id,
    /// How many of all the entries ever added the group has passed, unless that is unknown.
    pub entries_read: Option<u64>,
    pending: SortedMap<Id, Pending>,
    consumers: SortedMap<Name, Consumer>,
}

impl Group {
    pub fn new(last_id: Id, entries_read: Option<u64>) -> Group {
        Group { last_id, entries_read, pending: SortedMap::new(), consumers: SortedMap::new() }
    }

    pub fn pending(&self) -> &SortedMap<Id, Pending> {
        &self.pending
    }

    pub(super) fn is_pending(&self, id: Id) -> bool {
        self.pending.get(&id).is_some()
    }

    pub fn consumers(&self) -> &SortedMap<Name, Consumer> {
        &self.consumers
    }

    /// The entries that `consumer` has yet to acknowledge, from `first` on.
    pub fn pending_of<'a>(&'a self, consumer: &'a Consumer, first: Id) -> impl Iterator<Item = &'a (Id, Pending)> {
        consumer.pending.iter_from(first).map(|(id, ())| self.pending.pair(id).expect("the group lists it too"))
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Adds a consumer unless it exists. Returns its name, to be shared, and whether it is new.
    pub fn enrol(&mut self, name: &[u8], now_ms: u64) -> (Name, bool) {
        if let Some((name, _)) = self.consumers.pair(name) {
            return (name.clone(), false);
        }
        let name = Name::from(name);
        self.consumers.insert(name.clone(), Consumer { seen_ms: now_ms, active_ms: None, pending: SortedMap::new() });
        (name, true)
    }

    /// Removes a consumer with its pending entries, and counts those.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|(id, ())| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for an enrolled consumer, taking it from any other.
    pub fn assign(&mut self, id: Id, pending: Pending) {
        let consumer = pending.consumer.clone();
        match self.pending.insert(id, pending) {
            Some(old) if old.consumer == consumer => return,
            Some(old) => _ = self.ids_of(&old.consumer).remove(&id),
            None => {}
        }
        self.ids_of(&consumer).insert(id, ());
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).is_some_and(|old| self.ids_of(&old.consumer).remove(&id).is_some())
    }

    fn ids_of(&mut self, consumer: &[u8]) -> &mut SortedMap<Id, ()> {
        &mut self.consumers.get_mut(consumer).expect("a pending entry's consumer is enrolled").pending
    }

    /// Moves the group on to `id`, the first entry of `log` that it has not been given.
    pub fn advance(&mut self, id: Id, log: &Log) {
        let follows_on = self.last_id >= log.first_id() && !log.has_gap_from(self.last_id);
        self.entries_read = match self.entries_read {
            Some(read) if follows_on => Some(read.saturating_add(1)),
            _ => log.entries_up_to(id),
        };
        self.last_id = id;
    }

    /// How many entries of `log` the group has yet to be given, where the counters can tell.
    ///
    /// A client that sets the counters at odds with each other can make it negative.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        if log.is_empty() || self.last_id.max(log.max_deleted_id) < log.first_id() {
            return Some(log.len() as i64);
        }
        let counted = self.entries_read.filter(|_| !log.has_gap_from(self.last_id));
        let read = counted.or_else(|| log.entries_up_to(self.last_id))?;
        Some(log.entries_added.wrapping_sub(read) as i64)
    }

    pub(super) fn memory(&self) -> usize {
        self.pending.memory() + self.pending.len() * size_of::<Id>() * 3 / 2 + self.consumers.memory()
    }
}

impl Dismantle for Pending {}

impl Dismantle for Consumer {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.pending.dismantle(budget)
    }
}

impl Dismantle for Group {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.pending.dismantle(budget) && self.consumers.dismantle(budget)
    }
}

unshare_fields!(Pending);
unshare_fields!(Consumer: pending);
unshare_fields!(Group: pending, consumers);
