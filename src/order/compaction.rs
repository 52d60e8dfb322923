//! Wins back the holes in a shard's pages when resident memory has passed `maxmemory`, whatever `activedefrag` says.
//!
//! [`Residency`](crate::server::Residency) decides when. The slabs come first, since emptying a page of theirs costs
//! only what it holds. The heap takes a pass over every big value, so that is made only if the waste is there.

use super::{Job, Next, Reach, Site};
use crate::keyspace::{Pass, ShardSet};
use crate::memory;
use crate::server::{Rules, Server};
use crate::stats::ticks;

const SLICE_US: std::ops::RangeInclusive<u64> = 50..=2000;
/// While resident memory is rising, a slice is up to this many times as long as the time since the last one. So writers
/// cannot outrun it, and a light load still sees short slices.
const MAX_TIME_RATIO: u64 = 8;
/// How often the heap's free pages are returned meanwhile.
const PURGE_PERIOD_MS: u64 = 2;

/// Starts a compaction of every shard, if resident memory calls for one.
pub(super) fn review(rules: &Rules, server: &Server, now_ms: u64, jobs: &mut Vec<Job>) {
    if rules.memory_limit().is_some_and(|limit| server.budget.residency.review(server, limit, now_ms)) {
        jobs.extend((0..server.shard_count()).map(compact));
    }
}

fn compact(shard: usize) -> Job {
    let mut compaction = Compaction { shard, heap: Heap::Unjudged, rested_from_ticks: ticks::now(), purged_ms: 0 };
    Job::new(Reach::shards(ShardSet::one(shard)), move |site| {
        if let Some(limit_bytes) = site.rules.memory_limit() {
            review(site.rules, site.server, site.keys.now_ms, site.sequels);
            if compaction.slice(site, limit_bytes) {
                return Next::Soon;
            }
        }
        site.keys.report_memory();
        site.server.budget.residency.end_compaction(site.server);
        site.server.budget.follow_deduction(site.rules.memory_limit().unwrap_or(0));
        Next::Never
    })
    .on_core(shard)
}

struct Compaction {
    shard: usize,
    heap: Heap,
    rested_from_ticks: u64,
    purged_ms: u64,
}

enum Heap {
    Unjudged,
    InPass(Pass),
    Done,
}

impl Compaction {
    /// Says whether there is more to do.
    fn slice(&mut self, site: &mut Site, limit_bytes: usize) -> bool {
        let (start_ticks, urgency_percent) = (ticks::now(), site.server.budget.residency.urgency_percent());
        let rested_us = ticks::to_micros(start_ticks.saturating_sub(self.rested_from_ticks));
        let slice_us = (rested_us * MAX_TIME_RATIO * urgency_percent / 100).clamp(*SLICE_US.start(), *SLICE_US.end());
        if urgency_percent > 0 && site.keys.now_ms >= self.purged_ms + PURGE_PERIOD_MS {
            self.purged_ms = site.keys.now_ms;
            memory::collect(true);
        }
        let end_ticks = start_ticks + ticks::from_micros(slice_us);
        while self.step(site, limit_bytes) {
            self.rested_from_ticks = ticks::now();
            if self.rested_from_ticks >= end_ticks {
                return true;
            }
        }
        false
    }

    fn step(&mut self, site: &mut Site, limit_bytes: usize) -> bool {
        let shard = site.keys.shard_mut(self.shard);
        if shard.free_garbage() || shard.slabs.is_wasteful() && shard.compact_slabs() {
            return true;
        }
        match &mut self.heap {
            Heap::Unjudged => {
                shard.slabs.report();
                memory::collect(true);
                self.heap = match site.server.budget.residency.is_heap_wasteful(site.server, limit_bytes) {
                    true => Heap::InPass(shard.start_compacting_heap()),
                    false => Heap::Done,
                };
            }
            Heap::InPass(pass) => {
                if !shard.defragment(pass) {
                    memory::collect(true);
                    self.heap = Heap::Done;
                }
            }
            Heap::Done => return false,
        }
        true
    }
}
