//! Wins back the holes in a shard's pages when resident memory has passed `maxmemory`, whatever `activedefrag` says.
//!
//! [`Residency`](crate::server::Residency) decides when. The slabs come first, since emptying a page of theirs costs
//! only what it holds. The heap takes a pass over every big value, so that is made only if the waste is there. Shards
//! share the heap's pages, so they make that pass together: all count their blocks before any moves one.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::{Job, Next, Reach, Site};
use crate::keyspace::{Pass, ShardSet};
use crate::memory::{self, PageCounts};
use crate::server::{Rules, Server};
use crate::stats::ticks;

const SLICE_US: std::ops::RangeInclusive<u64> = 50..=2000;
/// While resident memory is rising, a slice is up to this many times as long as the time since the last one. So writers
/// cannot outrun it, and a light load still sees short slices.
const MAX_TIME_RATIO: u64 = 8;
/// How often the heap's free pages are returned meanwhile.
const PURGE_PERIOD_MS: u64 = 2;
const AWAIT_OTHERS: Next = Next::AfterMs(1);

/// Starts a compaction of every shard, if resident memory calls for one.
pub(super) fn review(rules: &Rules, server: &Server, now_ms: u64, jobs: &mut Vec<Job>) {
    if rules.memory_limit().is_some_and(|limit| server.budget.residency.review(server, limit, now_ms)) {
        let common = Arc::new(Common::default());
        jobs.extend((0..server.shard_count()).map(|shard| compact(shard, common.clone())));
    }
}

fn compact(shard: usize, common: Arc<Common>) -> Job {
    let mut compaction = Compaction {
        shard,
        pass: Pass::over_heap(common.counts.clone()),
        common,
        stage: Stage::Slabs,
        rested_from_ticks: ticks::now(),
        purged_ms: 0,
    };
    Job::new(Reach::shards(ShardSet::one(shard)), move |site| {
        if let Some(limit_bytes) = site.rules.memory_limit().filter(|_| !compaction.common.is_called_off.load(Relaxed))
        {
            review(site.rules, site.server, site.keys.now_ms, site.sequels);
            let next = compaction.slice(site, limit_bytes);
            if next != Next::Never {
                return next;
            }
        } else {
            compaction.common.is_called_off.store(true, Relaxed);
        }
        site.keys.report_memory();
        site.server.budget.residency.end_compaction(site.server);
        site.server.budget.follow_deduction(site.rules.memory_limit().unwrap_or(0));
        Next::Never
    })
    .on_core(shard)
}

/// What the shards' parts of one compaction share.
#[derive(Default)]
struct Common {
    /// How many shards have compacted their slabs. The last of them judges the heap.
    ready_shards: AtomicUsize,
    is_heap_wasteful: OnceLock<bool>,
    counts: PageCounts,
    counted_shards: AtomicUsize,
    /// A shard has found no limit and given up, so the others must not wait for it.
    is_called_off: AtomicBool,
}

struct Compaction {
    shard: usize,
    common: Arc<Common>,
    stage: Stage,
    pass: Pass,
    rested_from_ticks: u64,
    purged_ms: u64,
}

enum Stage {
    Slabs,
    Judging,
    Counting,
    Counted,
    Moving,
}

impl Compaction {
    fn slice(&mut self, site: &mut Site, limit_bytes: usize) -> Next {
        let (start_ticks, urgency_percent) = (ticks::now(), site.server.budget.residency.urgency_percent());
        let rested_us = ticks::to_micros(start_ticks.saturating_sub(self.rested_from_ticks));
        let slice_us = (rested_us * MAX_TIME_RATIO * urgency_percent / 100).clamp(*SLICE_US.start(), *SLICE_US.end());
        if urgency_percent > 0 && site.keys.now_ms >= self.purged_ms + PURGE_PERIOD_MS {
            self.purged_ms = site.keys.now_ms;
            memory::collect(true);
        }
        let end_ticks = start_ticks + ticks::from_micros(slice_us);
        loop {
            let next = self.step(site, limit_bytes);
            self.rested_from_ticks = ticks::now();
            if next != Next::Soon || self.rested_from_ticks >= end_ticks {
                return next;
            }
        }
    }

    fn step(&mut self, site: &mut Site, limit_bytes: usize) -> Next {
        let (shard, common, server) = (site.keys.shard_mut(self.shard), &self.common, site.server);
        if shard.free_garbage() || shard.slabs.is_wasteful() && shard.compact_slabs() {
            return Next::Soon;
        }
        match self.stage {
            Stage::Slabs => {
                shard.slabs.report();
                memory::collect(true);
                if common.ready_shards.fetch_add(1, AcqRel) + 1 == server.shard_count() {
                    let _ = common.is_heap_wasteful.set(server.budget.residency.is_heap_wasteful(server, limit_bytes));
                }
                self.stage = Stage::Judging;
            }
            Stage::Judging => match common.is_heap_wasteful.get() {
                Some(true) => self.stage = Stage::Counting,
                Some(false) => return Next::Never,
                None => return AWAIT_OTHERS,
            },
            Stage::Counting => {
                shard.defragment(&mut self.pass);
                if self.pass.has_counted() {
                    common.counted_shards.fetch_add(1, AcqRel);
                    self.stage = Stage::Counted;
                }
            }
            Stage::Counted if common.counted_shards.load(Acquire) < server.shard_count() => return AWAIT_OTHERS,
            Stage::Counted => self.stage = Stage::Moving,
            Stage::Moving => {
                if !shard.defragment(&mut self.pass) {
                    memory::collect(true);
                    return Next::Never;
                }
            }
        }
        Next::Soon
    }
}
