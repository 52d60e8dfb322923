//! Snapshots, one at a time: whose turn it is, and the cut that a turn allows.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use async_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::queue::{Bounds, SnapshotQueue};
use super::{Cancel, Congestion, Outline, Request, Snapshot, delay_per_key, sender};
use crate::config::Config;
use crate::keyspace::{Keys, Saver, Shard};
use crate::rdb::Dialect;
use crate::script_store::Libraries;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Save,
    /// A client's `SAVE`, which is not a background save though others are served meanwhile.
    AwaitedSave,
    Rewrite,
    /// A full sync, or a slot migration.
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

pub struct Snapshots {
    shared: Arc<Shared>,
    requests: Receiver<Request>,
}

struct Shared {
    congestion: Mutex<Congestion>,
    /// Counts its changes.
    congestion_epoch: AtomicU64,
    turns: Mutex<Turns>,
    requests: Sender<Request>,
}

#[derive(Default)]
struct Turns {
    holder: Option<Holder>,
    /// Those who wait, each with the way to hand it its turn.
    waiting: VecDeque<(Purpose, Sender<Turn>)>,
}

struct Holder {
    purpose: Purpose,
    cancel: Cancel,
    queue: Weak<SnapshotQueue>,
    total_keys: u64,
}

/// The right to take the next snapshot. When it is dropped, it passes to whoever has waited longest.
pub struct Turn {
    shared: Arc<Shared>,
    purpose: Purpose,
    cancel: Cancel,
}

impl Default for Snapshots {
    fn default() -> Snapshots {
        let (sender, requests) = async_channel::unbounded();
        let shared = Shared {
            congestion: Mutex::default(),
            congestion_epoch: AtomicU64::new(0),
            turns: Mutex::default(),
            requests: sender,
        };
        Snapshots { shared: Arc::new(shared), requests }
    }
}

impl Snapshots {
    pub fn ask(&self, request: Request) {
        self.shared.ask(request);
    }

    /// For the driver.
    pub fn requests(&self) -> &Receiver<Request> {
        &self.requests
    }

    /// A turn, or else what the one that is running is for.
    pub fn try_turn(&self, purpose: Purpose) -> Result<Turn, Purpose> {
        let mut turns = self.shared.turns.lock();
        match &turns.holder {
            Some(holder) => Err(holder.purpose),
            None => Ok(self.shared.grant(&mut turns, purpose)),
        }
    }

    /// A turn, once those who asked earlier are done.
    pub async fn turn(&self, purpose: Purpose) -> Turn {
        let (sender, turn) = async_channel::bounded(1);
        {
            let mut turns = self.shared.turns.lock();
            if turns.holder.is_none() {
                return self.shared.grant(&mut turns, purpose);
            }
            turns.waiting.push_back((purpose, sender));
        }
        turn.recv().await.expect("each who waits is handed a turn")
    }

    pub fn running(&self) -> Option<Purpose> {
        self.shared.turns.lock().holder.as_ref().map(|holder| holder.purpose)
    }

    /// Calls off the running snapshot if it is for the RDB file, and says whether it was.
    pub fn cancel_save(&self) -> bool {
        match &self.shared.turns.lock().holder {
            Some(Holder { purpose: Purpose::Save | Purpose::AwaitedSave, cancel, .. }) => {
                cancel.cancel();
                true
            }
            _ => false,
        }
    }

    pub fn progress(&self) -> SnapshotProgress {
        let Some((queue, total_keys)) = self.running_queue() else { return SnapshotProgress::default() };
        SnapshotProgress {
            total_keys,
            written_keys: queue.written_keys(),
            queued_bytes: queue.held_bytes(),
            peak_queued_bytes: queue.peak_bytes(),
        }
    }

    /// The queue of the running snapshot, and how many keys it is to get.
    fn running_queue(&self) -> Option<(Arc<SnapshotQueue>, u64)> {
        let turns = self.shared.turns.lock();
        let holder = turns.holder.as_ref()?;
        Some((holder.queue.upgrade()?, holder.total_keys))
    }

    /// Whose writes should wait, because old values are outrunning the disk.
    pub fn congestion(&self) -> Congestion {
        *self.shared.congestion.lock()
    }

    /// Changes whenever that does.
    #[inline]
    pub fn congestion_epoch(&self) -> u64 {
        self.shared.congestion_epoch.load(Ordering::Acquire)
    }

    /// See [`Congestion::HeavyWriters`].
    pub fn is_heavy_writer(&self, client: u64) -> bool {
        self.running_queue().is_some_and(|(queue, _)| queue.is_heavy_writer(client))
    }
}

impl Drop for Snapshots {
    /// A request that nobody has taken may hold a turn, and so the channel that it is in.
    fn drop(&mut self) {
        self.requests.close();
        while self.requests.try_recv().is_ok() {}
    }
}

impl Shared {
    fn ask(&self, request: Request) {
        // It fails only once the server has gone.
        let _ = self.requests.try_send(request);
    }

    fn grant(self: &Arc<Shared>, turns: &mut Turns, purpose: Purpose) -> Turn {
        let cancel = Cancel::default();
        turns.holder = Some(Holder { purpose, cancel: cancel.clone(), queue: Weak::new(), total_keys: 0 });
        Turn { shared: self.clone(), purpose, cancel }
    }
}

impl Turn {
    /// What calls off the snapshot of this turn, before its cut or after.
    pub fn cancel_handle(&self) -> Cancel {
        self.cancel.clone()
    }

    /// Cuts every shard at this point in the order. `keys` holds them all.
    pub fn cut(self, keys: &mut Keys, config: &Config, libraries: &Libraries) -> Snapshot {
        self.cut_in_dialect(config.into(), keys, config, libraries)
    }

    /// As [`Turn::cut`], for a reader that is known to need this dialect whatever the settings say.
    pub fn cut_in_dialect(self, dialect: Dialect, keys: &mut Keys, config: &Config, libraries: &Libraries) -> Snapshot {
        let outline = Outline::in_dialect(dialect, keys, config, libraries);
        self.cut_by(Shard::cut, outline, keys, config)
    }

    /// As [`Turn::cut`], for some slots of a cluster node, in order. The snapshot is read as commands.
    pub fn cut_slots(self, slots: &[u16], keys: &mut Keys, config: &Config, libraries: &Libraries) -> Snapshot {
        let outline = Outline::of_slots(slots, keys, config, libraries);
        self.cut_by(|shard, saver| shard.cut_slots(saver, slots), outline, keys, config)
    }

    fn cut_by(
        self,
        cut: impl Fn(&mut Shard, Box<dyn Saver>),
        outline: Outline,
        keys: &mut Keys,
        config: &Config,
    ) -> Snapshot {
        assert_eq!(keys.shards().count(), keys.shard_count(), "a cut takes every shard");
        let shared = self.shared.clone();
        let bounds = Bounds {
            holds_writes: self.purpose != Purpose::Replica,
            memory_limit_bytes: config.memory_limit_bytes(),
            fatal_bytes: config.directives.memory.group.map(|group| group.full_bytes),
        };
        let queue = SnapshotQueue::new(bounds, self);
        for shard in keys.shards_mut() {
            cut(shard, sender::open(&queue, outline.style));
        }
        if let Some(holder) = &mut shared.turns.lock().holder {
            holder.queue = Arc::downgrade(&queue);
            holder.total_keys = outline.keys();
        }
        shared.ask(Request::Walk);
        Snapshot::new(outline, queue, delay_per_key(config.rdb_key_save_delay_us))
    }

    pub(super) fn set_congestion(&self, congestion: Congestion) {
        let before = std::mem::replace(&mut *self.shared.congestion.lock(), congestion);
        self.shared.congestion_epoch.fetch_add(1, Ordering::Release);
        if congestion < before {
            self.shared.ask(Request::WakeCores);
        }
    }

    pub(super) fn driver(&self) -> Sender<Request> {
        self.shared.requests.clone()
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut turns = self.shared.turns.lock();
        turns.holder = None;
        turns.waiting.retain(|(_, sender)| !sender.is_closed());
        let Some((purpose, sender)) = turns.waiting.pop_front() else { return };
        let turn = self.shared.grant(&mut turns, purpose);
        drop(turns);
        // If that one has just given up, the turn is dropped and passes on again.
        let _ = sender.try_send(turn);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    #[test]
    fn turns_pass_in_the_order_of_asking_and_over_those_who_gave_up() {
        let snapshots = Snapshots::default();
        let context = &mut Context::from_waker(Waker::noop());
        let first = snapshots.try_turn(Purpose::Save).unwrap();
        let mut impatient = Box::pin(snapshots.turn(Purpose::AwaitedSave));
        let mut second = pin!(snapshots.turn(Purpose::Replica));
        let mut third = pin!(snapshots.turn(Purpose::Rewrite));
        assert!(impatient.as_mut().poll(context).is_pending());
        assert!(second.as_mut().poll(context).is_pending() && third.as_mut().poll(context).is_pending());
        drop(impatient);

        drop(first);
        assert_eq!(snapshots.try_turn(Purpose::Save).err(), Some(Purpose::Replica));
        assert!(third.as_mut().poll(context).is_pending());
        assert!(matches!(second.poll(context), Poll::Ready(_)));
        assert_eq!(snapshots.running(), Some(Purpose::Rewrite));
        assert!(third.poll(context).is_ready());
        assert_eq!(snapshots.running(), None);
    }
}
