//! Where the whole server stands against `maxmemory`. Requests read two flags here, which seldom change.
//!
//! The limit is on the bytes in use, less those that eviction could not free: clients' input, what a snapshot holds, and
//! what replicas have yet to be sent. Each of those is bounded where it arises.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::Residency;
use crate::config::{Config, EvictionPolicy};
use crate::keyspace::Epoch;
use crate::memory;
use crate::stats::Gauge;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pressure {
    /// Under the limit, or on the way there.
    Bearable,
    /// Writers have outrun eviction, and wait for a job that catches up.
    Behind,
    /// Nothing was left to evict.
    Full,
}

/// `maxmemory` and its kin, as they apply at the moment.
#[derive(Clone, Copy)]
pub struct Maxmemory<'a> {
    pub config: &'a Config,
    /// False while keys may not go at this server's own wish, as on a replica or in a pause.
    pub is_enforced: bool,
}

/// What one core's connections held at its last tick.
#[derive(Default)]
pub struct ClientMemory {
    pub bytes: Gauge,
    /// The most for one that may be evicted.
    pub biggest_bytes: Gauge,
    /// The most that is unsent to one replica. Replicas share those bytes.
    pub replica_bytes: Gauge,
}

pub struct Budget {
    pressure: CachePadded<AtomicU8>,
    /// Whether the control group is about to run out of memory, whatever that is used for.
    is_group_full: CachePadded<AtomicBool>,
    pub residency: CachePadded<Residency>,
    /// The least use since the limit was last changed. While that is above the limit, writers are held to it.
    ceiling_bytes: CachePadded<AtomicUsize>,
    /// For each shard, the bits of an `f32`: how cold the keys are that it would evict, or zero if not known.
    coldness: Box<[CachePadded<AtomicU32>]>,
    epoch: CachePadded<AtomicU64>,
    client_memory_by_core: Box<[CachePadded<ClientMemory>]>,
    /// What replicas hold beyond the backlog. To evict for it would only give them more to hold.
    replica_lag_bytes: AtomicUsize,
    /// The last measure of that. One that is taken as bytes pass from the backlog to a connection misses them.
    measured_lag_bytes: AtomicUsize,
    /// When use went over the limit, or zero, and the length of all such spells before.
    exceeded_since_ms: AtomicU64,
    exceeded_ms: AtomicU64,
    peak_bytes: AtomicUsize,
    peak_ms: AtomicU64,
    startup_bytes: AtomicUsize,
}

impl Budget {
    pub fn new(shards: usize) -> Budget {
        Budget {
            pressure: CachePadded::default(),
            is_group_full: CachePadded::default(),
            residency: CachePadded::default(),
            ceiling_bytes: CachePadded::default(),
            coldness: std::iter::repeat_with(CachePadded::default).take(shards).collect(),
            epoch: CachePadded::default(),
            client_memory_by_core: std::iter::repeat_with(CachePadded::default).take(shards).collect(),
            replica_lag_bytes: AtomicUsize::new(0),
            measured_lag_bytes: AtomicUsize::new(0),
            exceeded_since_ms: AtomicU64::new(0),
            exceeded_ms: AtomicU64::new(0),
            peak_bytes: AtomicUsize::new(0),
            peak_ms: AtomicU64::new(0),
            startup_bytes: AtomicUsize::new(0),
        }
    }

    /// The bytes that count against the limit.
    pub fn counted_bytes(&self) -> usize {
        memory::unexempt_bytes().saturating_sub(self.replica_lag_bytes.load(Relaxed))
    }

    pub fn exempt_bytes(&self) -> usize {
        memory::exempt_bytes() + self.replica_lag_bytes()
    }

    pub(crate) fn replica_lag_bytes(&self) -> usize {
        self.replica_lag_bytes.load(Relaxed)
    }

    /// What [`Budget::counted_bytes`] is held to, if there is a limit.
    pub fn effective_limit_bytes(&self, config: &Config) -> Option<usize> {
        config
            .memory_limit_bytes()
            .map(|bytes| bytes - self.residency.deducted_bytes(bytes, self.client_memory_by_core.len()))
    }

    /// As [`Budget::effective_limit_bytes`], unless keys may not go at this server's own wish.
    pub fn limit_bytes(&self, maxmemory: Maxmemory) -> Option<usize> {
        self.effective_limit_bytes(maxmemory.config).filter(|_| maxmemory.is_enforced)
    }

    /// Notes that a replica is at least so far behind the backlog.
    #[inline]
    pub fn note_replica_lag(&self, bytes: usize) {
        if bytes > self.replica_lag_bytes.load(Relaxed) {
            self.replica_lag_bytes.fetch_max(bytes, Relaxed);
        }
    }

    pub fn measure_replica_lag(&self, backlog_bytes: usize, config: &Config) {
        let unsent_bytes =
            self.client_memory_by_core().map(|core| core.replica_bytes.get()).max().unwrap_or(0) as usize;
        let bytes = unsent_bytes.max(backlog_bytes).saturating_sub(config.repl_backlog_bytes);
        self.replica_lag_bytes.store(bytes.max(self.measured_lag_bytes.swap(bytes, Relaxed)), Relaxed);
    }

    pub fn client_memory(&self, core: usize) -> &ClientMemory {
        &self.client_memory_by_core[core]
    }

    pub fn client_memory_by_core(&self) -> impl Iterator<Item = &ClientMemory> {
        self.client_memory_by_core.iter().map(|client_memory| &**client_memory)
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Relaxed))
    }

    pub fn advance_epoch(&self, by: u64) {
        if by > 0 {
            self.epoch.fetch_add(by, Relaxed);
        }
    }

    /// Whether what may need more memory is admitted without a closer look.
    #[inline]
    pub fn is_at_ease(&self) -> bool {
        self.pressure() == Pressure::Bearable && !self.is_group_full.load(Relaxed)
    }

    /// Whether what may need more memory is refused.
    #[inline]
    pub fn is_exhausted(&self, maxmemory: Maxmemory) -> bool {
        !self.is_at_ease()
            && self.limit_bytes(maxmemory).is_some_and(|limit| {
                self.check_group(maxmemory.config)
                    || (self.pressure() == Pressure::Full && self.counted_bytes() > limit)
            })
    }

    /// Whether there is room for so many more bytes of data, or eviction could make it.
    pub fn could_hold(&self, bytes: usize, maxmemory: Maxmemory) -> bool {
        let evicts = maxmemory.config.eviction_policy() != EvictionPolicy::NoEviction;
        self.limit_bytes(maxmemory).is_none_or(|limit| bytes + if evicts { 0 } else { self.counted_bytes() } <= limit)
    }

    /// Finds out whether the control group is about to run out of memory.
    pub fn check_group(&self, config: &Config) -> bool {
        let Some(group) = config.directives.memory.group else { return false };
        let overhead_bytes = config.memory_limit_bytes().unwrap_or(0) - self.effective_limit_bytes(config).unwrap_or(0);
        let is_full = memory::used_bytes() + overhead_bytes > group.full_bytes;
        if self.is_group_full.load(Relaxed) != is_full {
            self.is_group_full.store(is_full, Relaxed);
        }
        is_full
    }

    #[inline]
    pub fn pressure(&self) -> Pressure {
        [Pressure::Bearable, Pressure::Behind, Pressure::Full][usize::from(self.pressure.load(Relaxed))]
    }

    /// Changes the pressure if it is `from`, and says whether it was.
    pub fn shift(&self, from: Pressure, to: Pressure) -> bool {
        self.pressure() == from && self.pressure.compare_exchange(from as u8, to as u8, Relaxed, Relaxed).is_ok()
    }

    /// Starts afresh under another limit or policy, with every shard in hand.
    pub fn restart(&self) {
        self.ceiling_bytes.store(self.counted_bytes(), Relaxed);
        self.residency.restart();
        self.coldness.iter().for_each(|coldness| coldness.store(0, Relaxed));
        self.shift(Pressure::Full, Pressure::Bearable);
    }

    /// Lets writers keep the use of the moment while the shards work down to a limit that has fallen by itself.
    pub fn follow_deduction(&self, limit_bytes: usize) {
        self.ceiling_bytes.fetch_max(self.counted_bytes().min(limit_bytes), Relaxed);
    }

    /// The use that writers must not raise, given the use now.
    pub fn ceiling_bytes(&self, used_bytes: usize, limit_bytes: usize) -> usize {
        let ceiling_bytes = self.ceiling_bytes.load(Relaxed);
        if ceiling_bytes > limit_bytes && used_bytes < ceiling_bytes {
            self.ceiling_bytes.fetch_min(used_bytes, Relaxed);
        }
        ceiling_bytes.min(used_bytes).max(limit_bytes)
    }

    pub fn coldness(&self, shard: usize) -> f32 {
        f32::from_bits(self.coldness[shard].load(Relaxed))
    }

    pub fn set_coldness(&self, shard: usize, coldness: f32) {
        if self.coldness(shard) != coldness {
            self.coldness[shard].store(coldness.to_bits(), Relaxed);
        }
    }

    /// Brings the records that `INFO` shows up to date, and returns the bytes in use.
    pub fn observe(&self, maxmemory: Maxmemory, now_ms: u64) -> usize {
        self.check_group(maxmemory.config);
        let used_bytes = memory::used_bytes();
        if self.peak_bytes.fetch_max(used_bytes, Relaxed) < used_bytes {
            self.peak_ms.store(now_ms, Relaxed);
        }
        let _ = self.startup_bytes.compare_exchange(0, used_bytes, Relaxed, Relaxed);
        if self.limit_bytes(maxmemory).is_some_and(|limit| self.counted_bytes() > limit) {
            let _ = self.exceeded_since_ms.compare_exchange(0, now_ms, Relaxed, Relaxed);
        } else if let since_ms @ 1.. = self.exceeded_since_ms.swap(0, Relaxed) {
            self.exceeded_ms.fetch_add(now_ms.saturating_sub(since_ms), Relaxed);
        }
        used_bytes
    }

    pub fn peak_bytes(&self) -> usize {
        self.peak_bytes.load(Relaxed)
    }

    pub fn peak_ms(&self) -> u64 {
        self.peak_ms.load(Relaxed)
    }

    pub fn startup_bytes(&self) -> usize {
        self.startup_bytes.load(Relaxed)
    }

    /// How long use has been over the limit: in all, and this time.
    pub fn exceeded_ms(&self, now_ms: u64) -> (u64, u64) {
        let since_ms = self.exceeded_since_ms.load(Relaxed);
        let current_ms = if since_ms == 0 { 0 } else { now_ms.saturating_sub(since_ms) };
        (self.exceeded_ms.load(Relaxed) + current_ms, current_ms)
    }

    pub fn reset_stats(&self) {
        self.exceeded_ms.store(0, Relaxed);
        self.exceeded_since_ms.store(0, Relaxed);
    }
}
