//! Chooses the keys of one shard to evict, and evicts them.
//!
//! A hand goes round each table. Of the keys that it passes, the coldest one in `maxmemory-samples` goes.
//! Neighbours in a table are unrelated, so they are as good as a random sample. They also share a cache
//! line of the table, and no key comes up again before every other has.

use smallvec::SmallVec;

use super::table::Place;
use super::{Database, Entry, Epoch, Keys, Shard, Usage, Write, slot_of};
use crate::config::{Config, EvictionPolicy};
use crate::resp::Words;
use crate::types::hash_bytes;

/// The fewest and the most keys that are chosen at once.
const VICTIMS: std::ops::RangeInclusive<usize> = 4..=16;
const SMALL_KEY_BYTES: usize = 64;
/// Bounds a search for keys with TTLs, where they are few.
const BUCKETS_PER_CHOICE: usize = 160;

/// Keys to evict, the coldest first. The choice holds until the shard changes.
pub struct Victims {
    shard: usize,
    keys: SmallVec<[Candidate; 96]>,
    coldness: Option<f32>,
}

struct Candidate {
    coldness: f32,
    db: u16,
    place: Place,
}

impl Victims {
    /// How cold they are, to compare with another shard's, or `None` if the hand passed no key.
    pub fn coldness(&self) -> Option<f32> {
        self.coldness
    }
}

impl Database {
    fn evictable_keys(&self, policy: EvictionPolicy) -> usize {
        match policy {
            EvictionPolicy::NoEviction => 0,
            // Any of the hidden keys may be among those with a TTL.
            _ if policy.is_volatile() => self.expiring_keys().saturating_sub(self.hidden_keys()),
            _ => self.keys() - self.hidden_keys(),
        }
    }
}

impl Shard {
    pub fn evictable_keys(&self, policy: EvictionPolicy) -> usize {
        self.databases.iter().map(|database| database.evictable_keys(policy)).sum()
    }
}

fn has_expired(entry: &Entry, now_ms: u64) -> bool {
    entry.deadline_ms().is_some_and(|deadline_ms| deadline_ms < now_ms)
}

/// On a scale that all shards share.
fn coldness(entry: &Entry, policy: EvictionPolicy, usage: Usage, now_ms: u64) -> f32 {
    match entry.deadline_ms() {
        _ if has_expired(entry, now_ms) => f32::INFINITY,
        Some(deadline_ms) if policy == EvictionPolicy::VolatileTtl => 1.0 / (deadline_ms - now_ms + 1000) as f32,
        _ => usage.coldness(entry.access(), now_ms),
    }
}

impl Keys {
    /// Chooses a few keys of shard `index`, or a few more if `wanted_bytes` calls for that.
    pub fn choose_victims(&mut self, index: usize, config: &Config, wanted_bytes: usize) -> Victims {
        let policy = config.maxmemory_policy;
        let usage = self.usage;
        let now_ms = self.now_ms;
        let mut random = self.random.fork();
        let samples = config.maxmemory_samples.max(2);
        let count = (wanted_bytes / SMALL_KEY_BYTES).min(128 / samples).clamp(*VICTIMS.start(), *VICTIMS.end());
        let shard = self.shard_mut(index);
        let total = shard.evictable_keys(policy);
        let mut keys = SmallVec::<[Candidate; 96]>::new();
        for (db, database) in shard.databases.iter_mut().enumerate() {
            let evictable = database.evictable_keys(policy);
            if evictable == 0 {
                continue;
            }
            // Rounding at random keeps many small databases from being all left out, or all let in.
            let share = ((count * samples * evictable + random.usize(..total)) / total).min(evictable);
            let hidden = database.hidden_slots().cloned();
            database.table.tour(share, policy.is_volatile(), BUCKETS_PER_CHOICE, &mut |place, entry| {
                if hidden.as_ref().is_some_and(|hidden| hidden.contains(slot_of(entry.key()))) {
                    return;
                }
                let coldness = match usage {
                    Usage::Adaptive(epoch) if !has_expired(entry, now_ms) => {
                        shard.model.get_or_insert_default().pass(epoch, entry.access())
                    }
                    _ => coldness(entry, policy, usage, now_ms),
                };
                keys.push(Candidate { coldness, db: db as u16, place });
            });
        }
        let chosen = keys.len().div_ceil(samples);
        if policy.is_random() {
            random.shuffle(&mut keys);
        } else if chosen < keys.len() {
            keys.select_nth_unstable_by(chosen, |a, b| b.coldness.total_cmp(&a.coldness));
        }
        keys.truncate(chosen);
        if !policy.is_random() {
            keys.sort_unstable_by(|a, b| b.coldness.total_cmp(&a.coldness));
        }
        let middle = keys.get(keys.len() / 2).map(|middle| shard.table(middle.db).get(middle.place));
        Victims { shard: index, coldness: middle.map(|entry| coldness(entry, policy, usage, now_ms)), keys }
    }

    /// Evicts as many of `victims` as it takes to free `wanted_bytes`, and returns how far that moves the
    /// adaptive policy's [`Epoch`].
    pub fn evict(&mut self, victims: Victims, wanted_bytes: usize, limit_bytes: usize) -> u64 {
        let mut names = Words::default();
        let mut freed_bytes = 0;
        let now_ms = self.now_ms;
        for victim in &victims.keys {
            let entry = self.shard(victims.shard).table(victim.db).get(victim.place);
            names.push(entry.key());
            freed_bytes += entry.memory();
            if freed_bytes >= wanted_bytes {
                break;
            }
        }
        for (key, &Candidate { db, .. }) in names.args().zip(&victims.keys) {
            let hash = hash_bytes(key);
            let (shard, journal) = self.split(victims.shard);
            let Some(place) = shard.table(db).find(hash, key) else { continue };
            let write = Write::open((shard, journal), (db, key), place, false);
            if has_expired(write.entry(), now_ms) {
                write.expire();
            } else {
                write.evict();
            }
        }
        if let Usage::Adaptive(_) = self.usage { Epoch::elapsed(freed_bytes as f32 / limit_bytes as f32) } else { 0 }
    }
}
