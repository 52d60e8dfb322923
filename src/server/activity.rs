//! What lets the shards of an idle server stop tidying, and start again: see `order/idle.rs`.

use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;

use crate::stats::Gauge;

pub struct Activity {
    /// For each core, how many changes it has made, to keys or to the rules.
    changes: Box<[CachePadded<Gauge>]>,
    /// For each shard, whether its tidying has stopped.
    is_suspended: Box<[AtomicBool]>,
}

impl Activity {
    pub fn new(shards: usize) -> Activity {
        Activity {
            changes: std::iter::repeat_with(CachePadded::default).take(shards).collect(),
            is_suspended: std::iter::repeat_with(AtomicBool::default).take(shards).collect(),
        }
    }

    #[inline]
    pub fn add_changes(&self, core: usize, count: u64) {
        self.changes[core].add(count);
    }

    pub fn changes(&self) -> u64 {
        self.changes.iter().map(|changes| changes.get()).sum()
    }

    pub fn suspend(&self, shard: usize) {
        self.is_suspended[shard].store(true, Ordering::Release);
    }

    /// Says to just one caller that a shard's tidying had stopped. That caller must start it.
    pub fn resume(&self, shard: usize) -> bool {
        let is_suspended = &self.is_suspended[shard];
        is_suspended.load(Ordering::Relaxed) && is_suspended.swap(false, Ordering::Acquire)
    }
}
