//! Where the process's resident memory stands against `maxmemory`.
//!
//! Resident memory is the bytes in use and the *overhead*: the holes that freed blocks leave in their pages. Evicting a
//! key only makes another hole. So when resident memory passes the limit by a few percent the shards are compacted, and
//! only the overhead that outlasts two compactions in a row is taken off the limit. One is not proof, since writers make
//! new holes while it runs. Nor does a compaction count while a snapshot or a lagging replica holds chunks, since
//! those cannot move.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

use crate::memory;

/// The overhead that a limit allows for, and how much more starts a compaction. Each is at least so many bytes.
const ALLOWED_PERCENT: usize = 3;
const MIN_ALLOWED_BYTES: usize = 2 << 20;
const TOLERATED_PERCENT: usize = 2;
const MIN_TOLERATED_BYTES: usize = 1 << 20;
/// The growth past that at which compaction takes all the time that it may.
const URGENT_PERCENT: usize = 3;
/// The most that is taken off a limit.
const MAX_DEDUCTED_PERCENT: usize = 25;
/// Each shard has some overhead whatever it stores, which a limit below this for each cannot make up for.
const MIN_LIMIT_BYTES_PER_SHARD: usize = 8 << 20;
/// The lasting overhead is lowered by this share at each tick, so that it is measured again now and then.
const FADING: usize = 1024;

#[derive(Default)]
pub struct Residency {
    sampled_ms: AtomicU64,
    /// The overhead at the start.
    baseline_bytes: AtomicUsize,
    /// The least overhead since the last compaction ended, and since the one before it did.
    latest_bytes: AtomicUsize,
    lasting_bytes: AtomicUsize,
    /// Whether a compaction has ended while chunks were pinned, and they still are.
    is_hindered: AtomicBool,
    /// Resident memory that rises above this is growing, and is not just left from an earlier limit or snapshot.
    level_bytes: AtomicUsize,
    urgency_percent: AtomicU8,
    /// How many shards are being compacted.
    compacting: AtomicUsize,
}

/// Both leave out the baseline, and what eviction could not free anyway.
struct Sample {
    resident_bytes: usize,
    overhead_bytes: usize,
}

fn allowed_bytes(limit_bytes: usize) -> usize {
    (limit_bytes / 100 * ALLOWED_PERCENT).max(MIN_ALLOWED_BYTES)
}

fn tolerated_bytes(limit_bytes: usize) -> usize {
    (limit_bytes / 100 * TOLERATED_PERCENT).max(MIN_TOLERATED_BYTES)
}

/// What the process and the server are like at one moment.
#[derive(Clone, Copy)]
pub struct Observation {
    /// Anonymous resident memory, less all that is in use.
    pub overhead_bytes: usize,
    /// See [`Budget::counted_bytes`](super::Budget::counted_bytes).
    pub counted_bytes: usize,
    pub replica_lag_bytes: usize,
    pub has_snapshot: bool,
}

impl Observation {
    fn are_chunks_pinned(self) -> bool {
        self.has_snapshot || self.replica_lag_bytes > tolerated_bytes(self.counted_bytes)
    }
}

/// Each `observe` is called only if it is needed. It gives nothing on a host that does not tell.
impl Residency {
    fn sample(&self, observation: Observation) -> Sample {
        let _ = self.baseline_bytes.compare_exchange(0, observation.overhead_bytes.max(1), Relaxed, Relaxed);
        let overhead_bytes = observation.overhead_bytes.saturating_sub(self.baseline_bytes.load(Relaxed));
        Sample { resident_bytes: observation.counted_bytes + overhead_bytes, overhead_bytes }
    }

    /// Comes ten times a second, from the start.
    pub fn tick(&self, observe: impl Fn() -> Option<Observation>) {
        if self.baseline_bytes.load(Relaxed) == 0
            && let Some(first) = observe()
        {
            self.sample(first);
        }
        let lasting_bytes = self.lasting_bytes.load(Relaxed);
        self.lasting_bytes.fetch_min(lasting_bytes - lasting_bytes / FADING, Relaxed);
        if self.is_hindered.load(Relaxed) && !observe().is_some_and(Observation::are_chunks_pinned) {
            self.latest_bytes.fetch_min(lasting_bytes, Relaxed);
            self.is_hindered.store(false, Relaxed);
        }
    }

    /// The overhead that another compaction is not expected to win back.
    fn accepted_bytes(&self) -> usize {
        if self.is_hindered.load(Relaxed) { &self.latest_bytes } else { &self.lasting_bytes }.load(Relaxed)
    }

    /// Looks at resident memory, unless that has been done in this millisecond. If it returns true, the caller has each
    /// shard compacted, and calls [`Residency::end_compaction`] for each.
    pub fn review(
        &self,
        observe: impl Fn() -> Option<Observation>,
        shards: usize,
        limit_bytes: usize,
        now_ms: u64,
    ) -> bool {
        let is_due = self.sampled_ms.load(Relaxed) < now_ms && self.sampled_ms.fetch_max(now_ms, Relaxed) < now_ms;
        let Some(observation) = is_due.then(observe).flatten() else { return false };
        let sample = self.sample(observation);
        self.latest_bytes.fetch_min(sample.overhead_bytes, Relaxed);
        self.lasting_bytes.fetch_min(sample.overhead_bytes, Relaxed);
        let goal_bytes = limit_bytes.saturating_add(allowed_bytes(limit_bytes) + tolerated_bytes(limit_bytes));
        let is_wasteful = sample.resident_bytes > goal_bytes
            && sample.overhead_bytes > self.accepted_bytes() + tolerated_bytes(limit_bytes);

        let urgent_bytes = (limit_bytes / 100 * URGENT_PERCENT).max(MIN_TOLERATED_BYTES);
        let lowest_level = sample.resident_bytes.saturating_sub(2 * urgent_bytes);
        let level_bytes = self.level_bytes.load(Relaxed).clamp(lowest_level, sample.resident_bytes).max(goal_bytes);
        self.level_bytes.store(level_bytes, Relaxed);
        let growth_bytes = if is_wasteful { sample.resident_bytes.saturating_sub(level_bytes) } else { 0 };
        self.urgency_percent.store((100 * growth_bytes).div_ceil(urgent_bytes).min(100) as u8, Relaxed);

        is_wasteful && self.compacting.compare_exchange(0, shards, Relaxed, Relaxed).is_ok()
    }

    /// How fast compaction must go to keep up with the writers. It is zero while resident memory is not rising.
    pub fn urgency_percent(&self) -> u64 {
        self.urgency_percent.load(Relaxed).into()
    }

    /// Whether enough of the overhead is outside the slabs, and new, to make a pass over the heap pay.
    pub fn is_heap_wasteful(&self, observe: impl Fn() -> Option<Observation>, limit_bytes: usize) -> bool {
        let allowed_bytes = allowed_bytes(limit_bytes);
        let spare_bytes = tolerated_bytes(limit_bytes) / 2;
        observe().map(|observation| self.sample(observation)).is_some_and(|sample| {
            sample.overhead_bytes > self.accepted_bytes().max(allowed_bytes) + spare_bytes
                && sample.overhead_bytes > memory::slab_waste_bytes() + spare_bytes
        })
    }

    pub fn end_compaction(&self, observe: impl Fn() -> Option<Observation>) {
        if self.compacting.load(Relaxed) == 1
            && let Some(observation) = observe()
        {
            let sample = self.sample(observation);
            let earlier_bytes = self.latest_bytes.swap(sample.overhead_bytes, Relaxed);
            if observation.are_chunks_pinned() {
                self.is_hindered.store(true, Relaxed);
            } else {
                self.lasting_bytes.store(sample.overhead_bytes.min(earlier_bytes), Relaxed);
            }
        }
        self.compacting.fetch_sub(1, Relaxed);
    }

    /// What is taken off a limit for the overhead that compaction could not win back.
    pub(crate) fn deducted_bytes(&self, limit_bytes: usize, shards: usize) -> usize {
        let spare_bytes = limit_bytes.saturating_sub(shards * MIN_LIMIT_BYTES_PER_SHARD) / 2;
        let most_bytes = spare_bytes.min(limit_bytes / 100 * MAX_DEDUCTED_PERCENT);
        self.lasting_bytes.load(Relaxed).saturating_sub(allowed_bytes(limit_bytes)).min(most_bytes)
    }

    /// Starts afresh under another limit.
    pub(crate) fn restart(&self) {
        self.latest_bytes.store(0, Relaxed);
        self.lasting_bytes.store(0, Relaxed);
        self.level_bytes.store(usize::MAX, Relaxed);
    }
}
