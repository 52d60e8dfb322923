//! Consumer groups, which track the entries that were delivered and not yet acknowledged.
//!
//! A pending entry belongs to one consumer, or has been released by `XNACK` and belongs to none. `XREADGROUP CLAIM`
//! takes the released ones first, in the order of their release, and then the others, the longest idle first.

use std::ops::Deref;

use super::{Id, Log};
use crate::types::sequence::{Dismantle, SortedMap};
use crate::types::unshare_fields;

/// The name of a group or a consumer.
pub type Name = std::sync::Arc<[u8]>;

/// An entry that a group has yet to acknowledge.
#[derive(Clone, Debug, PartialEq)]
pub struct Pending {
    /// None if it has been released.
    pub consumer: Option<Name>,
    /// Zero if it has been released.
    pub delivered_ms: u64,
    pub deliveries: u64,
    /// Counts the group's deliveries and releases, to order those of one millisecond.
    turn: u64,
}

impl Pending {
    /// The count at which deliveries stop being counted. It marks an entry that can never be handled.
    pub const MAX_DELIVERIES: u64 = i64::MAX as u64;

    /// `deliveries` and one more.
    pub fn count_on(deliveries: u64) -> u64 {
        deliveries.saturating_add(1).min(Pending::MAX_DELIVERIES)
    }

    /// Whether it may be claimed by someone who asks for entries that have been idle for so long.
    pub fn is_idle_for(&self, min_idle_ms: u64, now_ms: u64) -> bool {
        self.consumer.is_none() || now_ms.saturating_sub(self.delivered_ms) >= min_idle_ms
    }

    fn age_key(&self) -> (u64, u64) {
        (self.delivered_ms, self.turn)
    }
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

/// Every pending entry is listed both by the group and by the one consumer that it names, or else as released.
#[derive(Clone)]
pub struct Group {
    /// The last entry delivered.
    pub last_id: Id,
    /// How many of all the entries ever added the group has passed, unless that is unknown.
    pub entries_read: Option<u64>,
    pending: SortedMap<Id, Pending>,
    consumers: SortedMap<Name, Consumer>,
    /// By turn.
    released: SortedMap<u64, Id>,
    /// The entries that consumers have. Only a group that is read with `CLAIM` pays for keeping this.
    by_age: Option<SortedMap<(u64, u64), Id>>,
    next_turn: u64,
}

impl Group {
    pub fn new(last_id: Id, entries_read: Option<u64>) -> Group {
        Group {
            last_id,
            entries_read,
            pending: SortedMap::new(),
            consumers: SortedMap::new(),
            released: SortedMap::new(),
            by_age: None,
            next_turn: 0,
        }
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

    pub fn released_count(&self) -> usize {
        self.released.len()
    }

    /// The entries that belong to no consumer, in the order of their release.
    pub fn released(&self) -> impl Iterator<Item = Id> {
        self.released.iter().map(|(_, id)| *id)
    }

    /// All that is pending, in the order in which it is claimed. The first call goes through all of it.
    pub fn longest_idle(&mut self) -> impl Iterator<Item = &(Id, Pending)> {
        let Group { pending, released, by_age, .. } = self;
        let by_age = by_age.get_or_insert_with(|| {
            let mut by_age = SortedMap::new();
            for (id, pending) in pending.iter().filter(|(_, pending)| pending.consumer.is_some()) {
                by_age.insert(pending.age_key(), *id);
            }
            by_age
        });
        let ids = released.iter().map(|(_, id)| id).chain(by_age.iter().map(|(_, id)| id));
        let pending = &*pending;
        ids.map(move |id| pending.pair(id).expect("the group lists it too"))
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
        for (id, ()) in consumer.pending.iter() {
            if let (Some(old), Some(by_age)) = (self.pending.remove(id), &mut self.by_age) {
                by_age.remove(&old.age_key());
            }
        }
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for an enrolled consumer, taking it from any other.
    pub fn assign(&mut self, id: Id, consumer: &Name, delivered_ms: u64, deliveries: u64) {
        let turn = self.put(id, Some(consumer.clone()), delivered_ms, deliveries);
        self.ids_of(consumer).insert(id, ());
        if let Some(by_age) = &mut self.by_age {
            by_age.insert((delivered_ms, turn), id);
        }
    }

    /// Makes `id` pending for nobody, and the last of such entries to be claimed.
    pub fn release(&mut self, id: Id, deliveries: u64) {
        let turn = self.put(id, None, 0, deliveries);
        self.released.insert(turn, id);
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).map(|old| self.unlist(id, &old)).is_some()
    }

    /// Replaces what is pending under `id`, and returns the turn that it is given.
    fn put(&mut self, id: Id, consumer: Option<Name>, delivered_ms: u64, deliveries: u64) -> u64 {
        let turn = self.next_turn;
        self.next_turn += 1;
        if let Some(old) = self.pending.insert(id, Pending { consumer, delivered_ms, deliveries, turn }) {
            self.unlist(id, &old);
        }
        turn
    }

    /// Takes what has left `pending` off the other lists.
    fn unlist(&mut self, id: Id, old: &Pending) {
        let Some(consumer) = &old.consumer else {
            self.released.remove(&old.turn);
            return;
        };
        self.ids_of(consumer).remove(&id);
        if let Some(by_age) = &mut self.by_age {
            by_age.remove(&old.age_key());
        }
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
        let lists = self.released.memory() + self.by_age.as_ref().map_or(0, SortedMap::memory);
        self.pending.memory() + self.pending.len() * size_of::<Id>() * 3 / 2 + self.consumers.memory() + lists
    }
}

/// A stream's groups, by name.
#[derive(Clone, Default)]
pub struct Groups {
    by_name: SortedMap<Name, Group>,
    /// In all of them. Each write to a stream asks whether there are any, as that decides which files can hold it.
    released_count: usize,
}

impl Groups {
    pub(super) const fn new() -> Groups {
        Groups { by_name: SortedMap::new(), released_count: 0 }
    }

    pub fn has_released(&self) -> bool {
        self.released_count > 0
    }

    /// Returns the group that had the name.
    pub fn insert(&mut self, name: Name, group: Group) -> Option<Group> {
        self.released_count += group.released_count();
        self.by_name.insert(name, group).inspect(|old| self.released_count -= old.released_count())
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Group> {
        self.by_name.remove(name).inspect(|old| self.released_count -= old.released_count())
    }

    /// Lets `change` alter a group, which exists.
    pub fn edit<R>(&mut self, name: &[u8], change: impl FnOnce(&mut Group) -> R) -> R {
        let group = self.by_name.get_mut(name).expect("the group was looked up before");
        self.released_count -= group.released_count();
        let outcome = change(group);
        self.released_count += group.released_count();
        outcome
    }
}

impl Deref for Groups {
    type Target = SortedMap<Name, Group>;

    fn deref(&self) -> &SortedMap<Name, Group> {
        &self.by_name
    }
}

impl Dismantle for Id {}

impl Dismantle for Pending {}

impl Dismantle for Consumer {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.pending.dismantle(budget)
    }
}

impl Dismantle for Group {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.pending.dismantle(budget)
            && self.consumers.dismantle(budget)
            && self.released.dismantle(budget)
            && self.by_age.as_mut().is_none_or(|by_age| by_age.dismantle(budget))
    }
}

impl Dismantle for Groups {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.by_name.dismantle(budget)
    }
}

unshare_fields!(Id);
unshare_fields!(Pending);
unshare_fields!(Consumer: pending);
unshare_fields!(Group: pending, consumers, released, by_age);
unshare_fields!(Groups: by_name);
