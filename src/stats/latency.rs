//! The latency monitor: a short history of the delays that reached `latency-monitor-threshold`, by cause.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::ticks;

const SAMPLES: usize = 160;
/// Less than a millisecond, which is the lowest threshold, on any counter of over 131 MHz.
const NEGLIGIBLE_TICKS: u64 = 1 << 17;

/// Something that can keep clients waiting. Where Redis has the like, it has Redis's name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cause {
    pub name: &'static str,
    /// What `LATENCY DOCTOR` says of it.
    pub advice: &'static str,
}

impl Cause {
    pub const COMMAND: Cause =
        Cause { name: "command", advice: "A command or script held its shards this long. SLOWLOG GET names it." };
    pub const FAST_COMMAND: Cause = Cause {
        name: "fast-command",
        advice: "A command that does little took this long, so its thread was probably kept from its core. \
                 Run 'percore doctor', and see the involuntary switches in INFO shards.",
    };
    pub const EVENT_LOOP: Cause = Cause {
        name: "event-loop",
        advice: "A core took this long over one batch. If no other event has the same time, the batch was a deep \
                 pipeline or a long transaction, or the thread was kept from its core.",
    };
    pub const EXPIRE_CYCLE: Cause = Cause {
        name: "expire-cycle",
        advice: "A slice of expiring keys and freeing values overran. Look for swapping, or a rival for the core.",
    };
    pub const EVICTION_CYCLE: Cause = Cause {
        name: "eviction-cycle",
        advice: "Writers waited for eviction to catch up. Raise maxmemory, or write values that are smaller.",
    };
    pub const AOF_WRITE: Cause = Cause {
        name: "aof-write",
        advice: "Replies waited for a write to the append-only file. Give it a disk that nothing else is busy with.",
    };
    pub const AOF_FSYNC_ALWAYS: Cause = Cause {
        name: "aof-fsync-always",
        advice: "Replies waited for the disk to sync. Use a faster one, or 'appendfsync everysec'.",
    };
    pub const AOF_FSYNC: Cause = Cause {
        name: "aof-fsync",
        advice: "A background sync was slow. No reply waits for one, but a power cut can lose that much more.",
    };
    pub const JOB: Cause = Cause {
        name: "job-slice",
        advice: "A slice of a snapshot, or of other work of the server's own, overran. Look for swapping.",
    };
}

/// The worst delay within one second.
#[derive(Clone, Copy)]
pub struct Sample {
    pub unix_secs: u64,
    pub delay_ms: u64,
}

#[derive(Default)]
pub struct LatencyHistory {
    /// The latest, oldest first.
    pub samples: VecDeque<Sample>,
    /// Of all time.
    pub worst_ms: u64,
}

impl LatencyHistory {
    fn add(&mut self, sample: Sample) {
        self.worst_ms = self.worst_ms.max(sample.delay_ms);
        match self.samples.back_mut() {
            Some(last) if last.unix_secs == sample.unix_secs => last.delay_ms = last.delay_ms.max(sample.delay_ms),
            _ => self.samples.push_back(sample),
        }
        if self.samples.len() > SAMPLES {
            self.samples.pop_front();
        }
    }
}

#[derive(Default)]
pub struct LatencyMonitor {
    /// A copy of the setting, for the threads that have no rules at hand.
    threshold_ms: AtomicU64,
    histories: Mutex<BTreeMap<Cause, LatencyHistory>>,
}

impl LatencyMonitor {
    pub fn set_threshold(&self, threshold_ms: u64) {
        self.threshold_ms.store(threshold_ms, Ordering::Relaxed);
    }

    pub fn histories(&self) -> MutexGuard<'_, BTreeMap<Cause, LatencyHistory>> {
        self.histories.lock()
    }

    /// Takes in how long something took, in [`ticks`]. Any thread may call this, and a short time costs one comparison.
    #[inline]
    pub fn record(&self, cause: impl FnOnce() -> Cause, elapsed_ticks: u64, unix_secs: impl FnOnce() -> u64) {
        if elapsed_ticks > NEGLIGIBLE_TICKS {
            self.record_if_slow(cause(), elapsed_ticks, unix_secs);
        }
    }

    #[cold]
    fn record_if_slow(&self, cause: Cause, elapsed_ticks: u64, unix_secs: impl FnOnce() -> u64) {
        let delay_ms = ticks::to_micros(elapsed_ticks) / 1000;
        if (1..=delay_ms).contains(&self.threshold_ms.load(Ordering::Relaxed)) {
            self.histories().entry(cause).or_default().add(Sample { unix_secs: unix_secs(), delay_ms });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_keeps_the_worst_of_each_recent_second() {
        let mut history = LatencyHistory::default();
        history.add(Sample { unix_secs: 0, delay_ms: 900 });
        for unix_secs in 1..=SAMPLES as u64 {
            for delay_ms in [5, 7, 6] {
                history.add(Sample { unix_secs, delay_ms });
            }
        }
        assert_eq!((history.samples.len(), history.worst_ms), (SAMPLES, 900));
        assert!(history.samples.iter().all(|sample| sample.delay_ms == 7));
    }
}
