//! Where the whole server stands against `maxmemory`. Requests read one flag here, which seldom changes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::Rules;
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

/// What one core's connections held at its last tick.
#[derive(Default)]
pub struct Census {
    pub bytes: Gauge,
    /// The most for one that may be evicted.
    pub biggest_bytes: Gauge,
    /// The most that is unsent to one replica. Replicas share those bytes.
    pub replica_bytes: Gauge,
}

pub struct Budget {
    pressure: CachePadded<AtomicU8>,
    /// The least use since the limit was last changed. While that is above the limit, writers are held to it.
    ceiling_bytes: CachePadded<AtomicUsize>,
    /// For each shard, the bits of an `f32`: how cold the keys are that it would evict, or zero if not known.
    coldness: Box<[CachePadded<AtomicU32>]>,
    epoch: CachePadded<AtomicU64>,
    censuses: Box<[CachePadded<Census>]>,
    /// What replicas hold beyond the backlog. To evict for it would only give them more to hold.
    exempt_bytes: AtomicUsize,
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
            ceiling_bytes: CachePadded::default(),
            coldness: std::iter::repeat_with(CachePadded::default).take(shards).collect(),
            epoch: CachePadded::default(),
            censuses: std::iter::repeat_with(CachePadded::default).take(shards).collect(),
            exempt_bytes: AtomicUsize::new(0),
            exceeded_since_ms: AtomicU64::new(0),
            exceeded_ms: AtomicU64::new(0),
            peak_bytes: AtomicUsize::new(0),
            peak_ms: AtomicU64::new(0),
            startup_bytes: AtomicUsize::new(0),
        }
    }

    /// The bytes that count against the limit.
    pub fn counted_bytes(&self) -> usize {
        memory::used_bytes().saturating_sub(self.exempt_bytes())
    }

    pub fn exempt_bytes(&self) -> usize {
        self.exempt_bytes.load(Relaxed)
    }

    pub fn census(&self, core: usize) -> &Census {
        &self.censuses[core]
    }

    pub fn censuses(&self) -> impl Iterator<Item = &Census> {
        self.censuses.iter().map(|census| &**census)
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Relaxed))
    }

    pub fn advance_epoch(&self, by: u64) {
        if by > 0 {
            self.epoch.fetch_add(by, Relaxed);
        }
    }

    /// Whether what may need more memory is refused.
    #[inline]
    pub fn is_exhausted(&self, rules: &Rules) -> bool {
        rules.memory_limit().is_some_and(|limit| self.pressure() == Pressure::Full && self.counted_bytes() > limit)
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
        self.coldness.iter().for_each(|coldness| coldness.store(0, Relaxed));
        self.shift(Pressure::Full, Pressure::Bearable);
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

    /// Brings the exemption and the records that `INFO` shows up to date, and returns the bytes in use.
    pub fn observe(&self, rules: &Rules, now_ms: u64) -> usize {
        let unsent_bytes = self.censuses().map(|census| census.replica_bytes.get()).max().unwrap_or(0) as usize;
        self.exempt_bytes.store(unsent_bytes.saturating_sub(rules.config.repl_backlog_bytes), Relaxed);
        let used_bytes = memory::used_bytes();
        if self.peak_bytes.fetch_max(used_bytes, Relaxed) < used_bytes {
            self.peak_ms.store(now_ms, Relaxed);
        }
        let _ = self.startup_bytes.compare_exchange(0, used_bytes, Relaxed, Relaxed);
        if rules.memory_limit().is_some_and(|limit| self.counted_bytes() > limit) {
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
