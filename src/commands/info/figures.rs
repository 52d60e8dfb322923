//! What each shard reports for `INFO`.

use super::{Selection, shards};
use crate::commands::memory::ShardMemory;
use crate::commands::{Call, Report};
use crate::keyspace::{Database, Shard, Tally};

/// The keys that are looked at, in all shards together, to estimate how many have expired.
const STALE_SAMPLES: usize = 64;

/// Those that take a search or a sample are zero unless their section is asked for.
#[derive(Default)]
pub(super) struct Figures {
    pub index: usize,
    pub tally: Tally,
    pub memory: ShardMemory,
    pub changes: u64,
    pub garbage: usize,
    pub defragmenting_percent: u64,
    /// Those that have keys, with their numbers.
    pub databases: Vec<(usize, KeyCounts)>,
    pub watched_keys: usize,
    pub blocking_keys: usize,
    pub blocking_keys_woken_when_gone: usize,
    /// In a small sample: the keys with TTLs, and those of them that have expired.
    pub sampled_expiring: usize,
    pub sampled_expired: usize,
    /// On the shard's NUMA node, and elsewhere.
    pub bytes_by_place: [u64; 2],
}

#[derive(Default)]
pub(super) struct KeyCounts {
    pub keys: usize,
    pub expiring: usize,
    pub timed_hashes: usize,
    pub deadline_sum_ms: u128,
}

impl KeyCounts {
    fn of(database: &Database) -> KeyCounts {
        KeyCounts {
            keys: database.keys(),
            expiring: database.expiring_keys(),
            timed_hashes: database.timed_hashes(),
            deadline_sum_ms: database.deadline_sum_ms(),
        }
    }

    pub fn add(&mut self, other: &KeyCounts) {
        self.keys += other.keys;
        self.expiring += other.expiring;
        self.timed_hashes += other.timed_hashes;
        self.deadline_sum_ms += other.deadline_sum_ms;
    }
}

/// The [`Figures`] of each shard in hand.
pub(super) fn report(call: &mut Call) -> Report {
    let selection = Selection::of(call.args);
    Box::new(call.keys.shards().map(|shard| Figures::of(shard, selection, call)).collect::<Vec<_>>())
}

impl Figures {
    fn of(shard: &Shard, selection: Selection, call: &Call) -> Figures {
        let databases = shard.databases().iter().enumerate().filter(|(_, database)| database.keys() > 0);
        let mut figures = Figures {
            index: shard.index,
            tally: shard.tally,
            memory: ShardMemory::of(shard),
            changes: shard.changes,
            garbage: shard.garbage(),
            defragmenting_percent: shard.defragmenting_percent,
            databases: databases.map(|(db, database)| (db, KeyCounts::of(database))).collect(),
            ..Figures::default()
        };
        if selection.has("Clients") {
            for interest in shard.interests.iter() {
                figures.watched_keys += usize::from(!interest.watches.is_empty());
                figures.blocking_keys += usize::from(!interest.waiters.is_empty());
                figures.blocking_keys_woken_when_gone += usize::from(interest.woken_when_gone > 0);
            }
        }
        if selection.has("Stats") && figures.databases.iter().any(|(_, counts)| counts.expiring > 0) {
            let mut sample = shard.sample(STALE_SAMPLES.div_ceil(call.keys.shard_count()), &mut fastrand::Rng::new());
            sample.retain(|entry| entry.deadline_ms().is_some());
            figures.sampled_expiring = sample.len();
            figures.sampled_expired = sample.iter().filter(|entry| call.keys.is_expired(entry)).count();
        }
        if selection.has("Shards") {
            figures.bytes_by_place = shards::bytes_by_place(call, shard, figures.memory.keys);
        }
        figures
    }
}
