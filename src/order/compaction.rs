//! Wins back the holes in a shard's pages when resident memory has passed `maxmemory`, whatever `activedefrag` says.
//!
//! [`Residency`](crate::maxmemory::Residency) decides when. The slabs come first, since emptying a page of theirs costs
//! only what it holds. The heap takes a pass over every big value, so that is made only if the waste is there. Shards
//! share the heap's pages, so they make that pass together: all count their blocks before any moves one.
//!
//! A page of the heap is free only once its last block has gone, near the end of a pass, while the copies may take new
//! pages from the start. So the blocks are moved in several passes, each of which keeps to a part of the heap.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Job, JobContext, Needs, Next};
use crate::keyspace::{Pass, ShardSet};
use crate::maxmemory::Observation;
use crate::memory::{self, Compactor, PageCounts};
use crate::server::{Rules, Server};
use crate::stats::ticks;

const SLICE_US: std::ops::RangeInclusive<u64> = 50..=5000;
/// While resident memory is rising, a slice is up to this many times as long as the time since the last one. So writers
/// cannot outrun it, and a light load still sees short slices.
const MAX_TIME_RATIO: u64 = 8;
/// How often the heap's free pages are returned meanwhile.
const PURGE_PERIOD_MS: u64 = 2;
/// A pass takes as many of the heap's lots as should have it move this share of the limit, and at least so many.
const MOVED_PERCENT: usize = 2;
const MIN_LOTS: usize = 6;

fn observe(server: &Server) -> Option<Observation> {
    let lua_bytes = server.scripts.heap_bytes.iter().map(|heap| heap.get() as usize).sum::<usize>();
    Some(Observation {
        overhead_bytes: server.environment.anonymous_bytes()?.saturating_sub(memory::used_bytes() + lua_bytes),
        counted_bytes: server.budget.counted_bytes(),
        replica_lag_bytes: server.budget.replica_lag_bytes(),
        has_snapshot: server.snapshots.running().is_some(),
    })
}

/// Comes ten times a second, on one core.
pub fn tick(server: &Server) {
    server.budget.residency.tick(|| observe(server));
}

/// Starts a compaction of every shard, if resident memory calls for one.
pub(super) fn review(rules: &Rules, server: &Server, now_ms: u64, jobs: &mut Vec<Job>) {
    if rules
        .memory_limit()
        .is_some_and(|limit| server.budget.residency.review(|| observe(server), server.shard_count(), limit, now_ms))
    {
        let progress = Arc::<Mutex<Progress>>::default();
        let counts = PageCounts::default();
        jobs.extend((0..server.shard_count()).map(|shard| compact(shard, progress.clone(), counts.clone())));
    }
}

fn compact(shard: usize, progress: Arc<Mutex<Progress>>, counts: PageCounts) -> Job {
    let mut compaction = Compaction {
        shard,
        progress,
        stage: Stage::Slabs,
        is_waiting: false,
        pass: Pass::over_heap(counts),
        rested_from_ticks: ticks::now(),
        purged_ms: 0,
    };
    Job::new(Needs::shards(ShardSet::one(shard)), move |job| {
        if let Some(limit_bytes) = job.rules.memory_limit() {
            review(job.rules, job.server, job.keys.now_ms, job.follow_up_jobs);
            let next = compaction.slice(job, limit_bytes);
            if next != Next::Never {
                return next;
            }
        }
        // If the limit has gone, no other shard may go on waiting for this one.
        compaction.progress.lock().stage = Stage::Done;
        job.keys.report_memory();
        job.server.budget.residency.end_compaction(|| observe(job.server));
        job.server.budget.follow_deduction(job.rules.memory_limit().unwrap_or(0));
        Next::Never
    })
    .on_core(shard)
}

#[derive(Clone, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Slabs,
    Counting,
    /// Of the blocks in these lots.
    Moving(Range<usize>),
    Done,
}

/// The stage that all shards are at, and what has been done in it.
#[derive(Default)]
struct Progress {
    stage: Stage,
    finished_shards: usize,
    moved_bytes: usize,
}

impl Progress {
    /// Notes that a shard has finished the stage. The last to do so starts the next.
    fn finish(&mut self, moved_bytes: usize, server: &Server, limit_bytes: usize) {
        self.finished_shards += 1;
        self.moved_bytes += moved_bytes;
        if self.finished_shards < server.shard_count() {
            return;
        }
        let stage = match &self.stage {
            Stage::Slabs if server.budget.residency.is_heap_wasteful(|| observe(server), limit_bytes) => {
                Stage::Counting
            }
            Stage::Counting => Stage::Moving(0..MIN_LOTS),
            Stage::Moving(lots) if lots.end < Compactor::LOTS => {
                let count = (limit_bytes / 100 * MOVED_PERCENT / (self.moved_bytes / lots.len()).max(1)).max(MIN_LOTS);
                Stage::Moving(lots.end..(lots.end + count).min(Compactor::LOTS))
            }
            Stage::Slabs | Stage::Moving(_) | Stage::Done => Stage::Done,
        };
        *self = Progress { stage, ..Progress::default() };
    }
}

/// One shard's part.
struct Compaction {
    shard: usize,
    progress: Arc<Mutex<Progress>>,
    stage: Stage,
    /// Whether it has finished that stage.
    is_waiting: bool,
    pass: Pass,
    rested_from_ticks: u64,
    purged_ms: u64,
}

impl Compaction {
    fn slice(&mut self, job: &mut JobContext, limit_bytes: usize) -> Next {
        let start_ticks = ticks::now();
        let urgency_percent = job.server.budget.residency.urgency_percent();
        let rested_us = ticks::to_micros(start_ticks.saturating_sub(self.rested_from_ticks));
        let slice_us = (rested_us * MAX_TIME_RATIO * urgency_percent / 100).clamp(*SLICE_US.start(), *SLICE_US.end());
        if urgency_percent > 0 && job.keys.now_ms >= self.purged_ms + PURGE_PERIOD_MS {
            self.purged_ms = job.keys.now_ms;
            memory::collect(true);
        }
        let end_ticks = start_ticks + ticks::from_micros(slice_us);
        loop {
            let next = self.step(job, limit_bytes);
            self.rested_from_ticks = ticks::now();
            if next != Next::Soon || self.rested_from_ticks >= end_ticks {
                return next;
            }
        }
    }

    fn step(&mut self, job: &mut JobContext, limit_bytes: usize) -> Next {
        if self.is_waiting {
            return self.start_next_stage();
        }
        let shard = job.keys.shard_mut(self.shard);
        if shard.free_garbage() || shard.slabs.is_wasteful() && shard.compact_slabs() {
            return Next::Soon;
        }
        let goes_on = match self.stage {
            Stage::Counting => shard.defragment(&mut self.pass) && !self.pass.has_counted(),
            Stage::Moving(_) => shard.defragment(&mut self.pass),
            Stage::Slabs | Stage::Done => false,
        };
        if !goes_on {
            shard.slabs.report();
            memory::collect(true);
            self.progress.lock().finish(self.pass.take_moved_bytes(), job.server, limit_bytes);
            self.is_waiting = true;
        }
        Next::Soon
    }

    fn start_next_stage(&mut self) -> Next {
        let stage = self.progress.lock().stage.clone();
        if stage == self.stage {
            return Next::AfterMs(1);
        }
        // Other shards may have emptied pages that belong to this thread.
        memory::collect(true);
        match &stage {
            Stage::Done => return Next::Never,
            Stage::Moving(lots) => self.pass.keep_to(lots.clone()),
            Stage::Slabs | Stage::Counting => {}
        }
        self.stage = stage;
        self.is_waiting = false;
        Next::Soon
    }
}
