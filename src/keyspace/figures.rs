//! A shard's counts at one moment, which can be read without the shard.

use super::{Shard, Tally};

#[derive(Clone, Default)]
pub struct ShardFigures {
    pub tally: Tally,
    pub changes: u64,
    pub garbage: usize,
    pub defragmenting_percent: u64,
    /// The databases that have keys, with their numbers, and all of them together.
    pub databases: Vec<(usize, KeyCounts)>,
    pub total: KeyCounts,
    pub table_bytes: usize,
    /// What the slabs' blocks take, and the room in their pages that none does.
    pub slab_bytes: usize,
    pub waste_bytes: usize,
}

#[derive(Clone, Default)]
pub struct KeyCounts {
    pub keys: usize,
    pub expiring: usize,
    pub timed_hashes: usize,
    pub deadline_sum_ms: u128,
}

impl KeyCounts {
    pub fn add(&mut self, other: &KeyCounts) {
        self.keys += other.keys;
        self.expiring += other.expiring;
        self.timed_hashes += other.timed_hashes;
        self.deadline_sum_ms += other.deadline_sum_ms;
    }
}

impl ShardFigures {
    pub fn of(shard: &Shard) -> ShardFigures {
        let mut figures = ShardFigures {
            tally: shard.tally,
            changes: shard.changes,
            garbage: shard.garbage(),
            defragmenting_percent: shard.defragmenting_percent,
            slab_bytes: shard.slabs.used_bytes(),
            waste_bytes: shard.slabs.held_bytes() - shard.slabs.used_bytes(),
            ..ShardFigures::default()
        };
        for (db, database) in shard.databases().iter().enumerate() {
            figures.table_bytes += database.table_bytes();
            if database.keys() > 0 {
                let counts = KeyCounts {
                    keys: database.keys(),
                    expiring: database.expiring_keys(),
                    timed_hashes: database.timed_hashes(),
                    deadline_sum_ms: database.deadline_sum_ms(),
                };
                figures.total.add(&counts);
                figures.databases.push((db, counts));
            }
        }
        figures
    }
}
