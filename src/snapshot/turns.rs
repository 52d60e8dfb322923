//! Snapshots, one at a time: whose turn it is, and the cut that a turn allows.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub use super::congestion::Congestion;
pub use super::queue::Cancel;
use super::queue::{Bounds, CANCEL_POLL, QueueObserver, SnapshotQueue};
use super::writer::{Aux, Outline};
use crate::keyspace::Keys;
use crate::server::Rules;
use crate::server::background::{BackgroundTask, BackgroundWorker};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Save,
    /// A client's `SAVE`, which is not a background save though others are served meanwhile.
    AwaitedSave,
    Rewrite,
    Replica,
}

/// How far the running snapshot has come.
#[derive(Clone, Copy, Default)]
pub struct SnapshotProgress {
    pub total_keys: u64,
    pub written_keys: u64,
    pub queued_bytes: usize,
    pub peak_queued_bytes: usize,
}

pub struct Snapshots(Arc<Shared>);

struct Shared {
    congestion: Mutex<Congestion>,
    /// Counts its changes.
    congestion_epoch: AtomicU64,
    line: Mutex<WaitingTurns>,
    freed: Condvar,
    background: BackgroundWorker,
}

#[derive(Default)]
struct WaitingTurns {
    holder: Option<Holder>,
    /// The numbers of those who wait.
    waiting: VecDeque<u64>,
    last_number: u64,
}

struct Holder {
    purpose: Purpose,
    cancel: Cancel,
    queue: Weak<SnapshotQueue>,
    total_keys: u64,
}

/// The right to take the next snapshot.
pub struct Turn(Option<TurnGuard>);

/// A turn that someone must hand on.
struct TurnGuard {
    shared: Arc<Shared>,
    purpose: Purpose,
    cancel: Cancel,
}

/// The keys as they were at one point in the order. Dropping it calls off whatever has not been written.
pub struct Snapshot {
    outline: Outline,
    queue: Arc<SnapshotQueue>,
    delay_per_key: Duration,
}

impl Snapshots {
    pub fn new(background: BackgroundWorker) -> Snapshots {
        let (congestion, congestion_epoch, line, freed) = Default::default();
        Snapshots(Arc::new(Shared { congestion, congestion_epoch, line, freed, background }))
    }

    /// A turn, or else what the one that is running is for. It may pass those who wait.
    pub fn try_turn(&self, purpose: Purpose, cancel: Cancel) -> Result<Turn, Purpose> {
        let mut line = self.0.line.lock();
        match &line.holder {
            Some(holder) => Err(holder.purpose),
            None => Ok(self.grant(&mut line, purpose, cancel)),
        }
    }

    /// Blocks until those who asked earlier are done, or until it is cancelled.
    pub fn wait_for_turn(&self, purpose: Purpose, cancel: Cancel) -> Option<Turn> {
        let mut line = self.0.line.lock();
        line.last_number += 1;
        let number = line.last_number;
        line.waiting.push_back(number);
        while !cancel.is_cancelled() && (line.holder.is_some() || line.waiting[0] != number) {
            self.0.freed.wait_for(&mut line, CANCEL_POLL);
        }
        line.waiting.retain(|&other| other != number);
        (!cancel.is_cancelled()).then(|| self.grant(&mut line, purpose, cancel))
    }

    fn grant(&self, line: &mut WaitingTurns, purpose: Purpose, cancel: Cancel) -> Turn {
        line.holder = Some(Holder { purpose, cancel: cancel.clone(), queue: Weak::new(), total_keys: 0 });
        Turn(Some(TurnGuard { shared: self.0.clone(), purpose, cancel }))
    }

    pub fn running(&self) -> Option<Purpose> {
        self.0.line.lock().holder.as_ref().map(|holder| holder.purpose)
    }

    /// Calls off the running snapshot if it is for the snapshot file, and says whether it was.
    pub fn cancel_save(&self) -> bool {
        let line = self.0.line.lock();
        let saver =
            line.holder.as_ref().filter(|holder| matches!(holder.purpose, Purpose::Save | Purpose::AwaitedSave));
        saver.inspect(|holder| holder.cancel.cancel()).is_some()
    }

    pub fn progress(&self) -> SnapshotProgress {
        let line = self.0.line.lock();
        let running = line.holder.as_ref().and_then(|holder| Some((holder.queue.upgrade()?, holder.total_keys)));
        drop(line);
        running.map_or_else(SnapshotProgress::default, |(queue, total_keys)| SnapshotProgress {
            total_keys,
            written_keys: queue.written_keys(),
            queued_bytes: queue.held_bytes(),
            peak_queued_bytes: queue.peak_bytes(),
        })
    }

    /// Whose writes should wait, because old values are outrunning the disk.
    pub fn congestion(&self) -> Congestion {
        *self.0.congestion.lock()
    }

    /// Changes whenever that does.
    #[inline]
    pub fn congestion_epoch(&self) -> u64 {
        self.0.congestion_epoch.load(Ordering::Acquire)
    }

    /// See [`Congestion::HeavyWriters`].
    pub fn is_heavy_writer(&self, client: u64) -> bool {
        let queue = self.0.line.lock().holder.as_ref().and_then(|holder| holder.queue.upgrade());
        queue.is_some_and(|queue| queue.is_heavy_writer(client))
    }
}

impl Turn {
    /// Cuts every shard at this point in the order. `keys` holds them all.
    pub fn cut(mut self, keys: &mut Keys, rules: &Rules) -> Snapshot {
        assert_eq!(keys.shards().count(), keys.shard_count(), "a cut takes every shard");
        let lease = self.0.take().expect("a turn is used once");
        let (shared, outline) = (lease.shared.clone(), outline(keys, rules));
        let bounds = Bounds {
            holds_writes: lease.purpose != Purpose::Replica,
            memory_limit_bytes: rules.config.memory_limit_bytes(),
            fatal_bytes: rules.config.directives.memory.group.map(|group| group.full_bytes),
        };
        let queue = SnapshotQueue::new(bounds, lease.cancel.clone(), Box::new(lease));
        keys.shards_mut().for_each(|shard| shard.cut(queue.sender(&outline)));
        if let Some(holder) = &mut shared.line.lock().holder {
            (holder.queue, holder.total_keys) = (Arc::downgrade(&queue), outline.keys());
        }
        shared.background.ask(BackgroundTask::Walk);
        Snapshot { outline, queue, delay_per_key: delay_per_key(rules.config.rdb_key_save_delay_us) }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.iter().for_each(TurnGuard::release);
    }
}

impl QueueObserver for TurnGuard {
    fn set_congestion(&self, congestion: Congestion) {
        let before = std::mem::replace(&mut *self.shared.congestion.lock(), congestion);
        self.shared.congestion_epoch.fetch_add(1, Ordering::Release);
        if congestion < before {
            self.shared.background.ask(BackgroundTask::WakeCores);
        }
    }

    fn release(&self) {
        self.shared.line.lock().holder = None;
        self.shared.freed.notify_all();
    }
}

impl Snapshot {
    /// Writes the RDB file, once, and returns its length. It blocks until the shards have handed over every key.
    pub fn write_to(&mut self, aux: Aux, out: &mut dyn io::Write) -> io::Result<u64> {
        self.queue.write((&self.outline, aux), self.delay_per_key, out)
    }

    /// The most memory that it alone has kept alive.
    pub fn peak_queued_bytes(&self) -> usize {
        self.queue.peak_bytes()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.queue.close();
    }
}

pub(crate) fn outline(keys: &Keys, rules: &Rules) -> Outline {
    Outline::of(keys, &rules.config, rules.libraries.iter().map(|library| library.source.clone()).collect())
}

/// Reads a setting that slows down saving or loading, for tests. A negative one is a fraction of a microsecond.
pub fn delay_per_key(setting_us: i32) -> Duration {
    let (microsecond, size) = (Duration::from_micros(1), setting_us.unsigned_abs());
    if setting_us < 0 { microsecond / size } else { microsecond * size }
}
