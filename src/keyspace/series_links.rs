//! The keys that compaction rules join, for those who plan requests and cannot look at the series.
//!
//! A write to a source may write its destinations, and a read of a destination may read its source. So a request for a
//! linked key takes the shards of that key's peers as well. The table may list too much, which costs only speed, so a
//! deletion, an expiry or a flush need not tell it. It must never list too little. So it changes only while no request is
//! planned and has yet to run: in an exclusive round, and as a file is loaded. A request that may make a link which it
//! lacks is exclusive for that reason. Each such round also drops a few links that have gone out of use.
//!
//! It is by name alone, whatever the database. A server with one shard has no need of it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

use super::{Key, ShardSet, shard_of, slot_of};
use crate::types::time_series::{Name, TimeSeries};
use crate::types::{Stored, hash_bytes};

/// Enough that two cores seldom read the same at once. No reader ever waits for a writer, except during a load.
const STRIPES: usize = 256;

/// For each key, the shards of its peers in other slots.
type Stripe = CachePadded<RwLock<BTreeMap<Name, ShardSet>>>;

pub struct SeriesLinks {
    shards: usize,
    has_any: AtomicBool,
    stripes: Box<[Stripe]>,
    /// Each key once, in the order in which they are to be checked.
    queue: Mutex<VecDeque<Name>>,
}

impl SeriesLinks {
    pub fn new(shards: usize) -> SeriesLinks {
        let stripes = std::iter::repeat_with(Stripe::default).take(if shards > 1 { STRIPES } else { 0 }).collect();
        SeriesLinks { shards, has_any: AtomicBool::new(false), stripes, queue: Mutex::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::Acquire)
    }

    /// The shards of a key's peers in other slots, if it may have peers at all.
    #[inline]
    pub fn peer_shards(&self, key: Key) -> Option<ShardSet> {
        if self.is_empty() { None } else { self.look_up(key) }
    }

    fn look_up(&self, key: Key) -> Option<ShardSet> {
        self.stripe(key).read().get(key).copied()
    }

    fn stripe(&self, key: Key) -> &Stripe {
        &self.stripes[hash_bytes(key) as usize % STRIPES]
    }

    /// What `peer` adds to the entry of `key`. Work on one slot needs no more than that slot.
    fn shards_for(&self, key: Key, peer: Key) -> ShardSet {
        let slot = slot_of(peer);
        if slot == slot_of(key) { ShardSet::default() } else { ShardSet::one(shard_of(slot, self.shards)) }
    }

    /// Whether a rule may join two keys with no change here.
    pub fn has(&self, one: Key, other: Key) -> bool {
        let lists =
            |key, peer| self.peer_shards(key).is_some_and(|all| self.shards_for(key, peer).without(all).is_empty());
        self.shards == 1 || (lists(one, other) && lists(other, one))
    }

    pub fn add(&self, one: Key, other: Key) {
        if self.shards == 1 {
            return;
        }
        self.has_any.store(true, Ordering::Release);
        for (key, peer) in [(one, other), (other, one)] {
            let mut stripe = self.stripe(key).write();
            let shards = stripe.entry(key.into()).or_insert_with_key(|name| {
                self.queue.lock().push_back(name.clone());
                ShardSet::default()
            });
            *shards = shards.union(self.shards_for(key, peer));
        }
    }

    /// For a value of any type that comes from a file.
    pub fn add_loaded(&self, key: Key, value: Stored) {
        value.custom().into_iter().flat_map(TimeSeries::peers).for_each(|peer| self.add(key, peer));
    }

    /// Checks the `count` keys that were checked longest ago, and drops those that are not in use.
    pub fn prune(&self, count: usize, mut is_in_use: impl FnMut(Key) -> bool) {
        for _ in 0..count {
            let Some(name) = self.queue.lock().pop_front() else { return };
            if is_in_use(&name) {
                self.queue.lock().push_back(name);
            } else {
                self.stripe(&name).write().remove(&name[..]);
            }
        }
    }
}
