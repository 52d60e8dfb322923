//! The queue from the shards of a cut to the reader of their snapshot.
//!
//! Walkers rest while a megabyte of work waits. Old values that writes hand over cannot wait, so the queue counts the
//! memory that only it keeps alive: the records, and what each share has been charged. That memory never causes
//! eviction. Instead writers are [held back](super::congestion) when there is too much of it. They are never held for a
//! replica, whose snapshot may so come to hold all the data as of its cut.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use super::congestion::{HeldBytes, Throttle};
use super::{Cancel, Request, Turn};
use crate::memory::{self, Exemption};
use crate::rdb::Metadata;
use crate::types::{Kind, Object};

pub(super) const WALKERS_REST_BYTES: usize = 1 << 20;

/// How much a snapshot may hold.
pub(super) struct Bounds {
    /// Whether writes are held back for its sake.
    pub holds_writes: bool,
    pub memory_limit_bytes: Option<usize>,
    /// If writes are not held back, it fails when the process has this much in use.
    pub fatal_bytes: Option<usize>,
}

/// A boxed value as it was at the cut.
pub(super) struct Share {
    pub db: u16,
    pub key: Box<[u8]>,
    pub metadata: Metadata,
    pub kind: Kind,
    pub object: Box<dyn Object>,
    pub charge: Arc<Mutex<Charge>>,
}

/// The part of a value that only its share keeps alive. It is changed only with the queue's state locked.
pub(super) struct Charge {
    /// What writes have been measured to leave to the share, which may err either way.
    measured_bytes: isize,
    value_bytes: usize,
    exemption: Exemption,
    is_queued: bool,
}

impl Charge {
    pub fn new(value_bytes: usize) -> Charge {
        Charge { measured_bytes: 0, value_bytes, exemption: Exemption::default(), is_queued: true }
    }
}

/// Either keys that are encoded already, or shares.
#[derive(Default)]
pub(super) struct Batch {
    pub records: Vec<u8>,
    /// For each run of records in one database: that, and where the run ends.
    pub runs: Vec<(u16, usize)>,
    pub shares: Vec<Share>,
    pub keys: u64,
    /// About how much there is to write.
    pub work_bytes: usize,
    /// Its own memory, apart from what its shares are charged.
    pub exemption: Exemption,
}

/// The shares that a snapshot has not written. Each may be the last holder of a huge value.
pub struct Leftovers(Vec<Share>);

impl Leftovers {
    /// Frees a slice of them, and says whether any are left.
    pub fn free_some(&mut self) -> bool {
        while self.0.pop_if(|share| share.object.dismantle()).is_some() {}
        !self.0.is_empty()
    }
}

struct State {
    records: VecDeque<Batch>,
    shares: VecDeque<Batch>,
    /// The senders that have yet to finish.
    senders: usize,
    has_overflowed: bool,
    has_reader: bool,
    /// Kept until neither the shards nor the reader have any more use for the queue.
    turn: Option<Turn>,
    held: HeldBytes,
    /// What the share that is being written has been charged.
    current_charge_bytes: usize,
    peak_bytes: usize,
    throttle: Throttle,
}

impl State {
    fn held_bytes(&self) -> usize {
        self.held.record_bytes + self.held.charged_bytes + self.current_charge_bytes
    }

    /// Records are quick to write, so they go first, unless shares hold far more memory and few records wait.
    fn pop(&mut self) -> Option<Batch> {
        let are_shares_pressing = self.held.record_bytes < self.held.charged_bytes.min(WALKERS_REST_BYTES);
        let (first, second) = match are_shares_pressing {
            true => (&mut self.shares, &mut self.records),
            false => (&mut self.records, &mut self.shares),
        };
        first.pop_front().or_else(|| second.pop_front())
    }
}

pub(super) struct SnapshotQueue {
    state: Mutex<State>,
    /// Of the batches that are not yet written.
    work_bytes: AtomicUsize,
    is_closed: AtomicBool,
    written_keys: AtomicU64,
    bounds: Bounds,
    cancel: Cancel,
    driver: async_channel::Sender<Request>,
}

impl SnapshotQueue {
    pub fn new(bounds: Bounds, turn: Turn) -> Arc<SnapshotQueue> {
        Arc::new(SnapshotQueue {
            work_bytes: AtomicUsize::new(0),
            is_closed: AtomicBool::new(false),
            written_keys: AtomicU64::new(0),
            cancel: turn.cancel_handle(),
            driver: turn.driver(),
            state: Mutex::new(State {
                records: VecDeque::new(),
                shares: VecDeque::new(),
                senders: 0,
                has_overflowed: false,
                has_reader: true,
                turn: Some(turn),
                held: HeldBytes::default(),
                current_charge_bytes: 0,
                peak_bytes: 0,
                throttle: Throttle::new(bounds.memory_limit_bytes),
            }),
            bounds,
        })
    }

    /// The memory that only the snapshot keeps alive.
    pub fn held_bytes(&self) -> usize {
        self.state.lock().held_bytes()
    }

    pub fn peak_bytes(&self) -> usize {
        self.state.lock().peak_bytes
    }

    pub fn is_heavy_writer(&self, client: u64) -> bool {
        self.state.lock().throttle.is_heavy_writer(client)
    }

    pub fn written_keys(&self) -> u64 {
        self.written_keys.load(Ordering::Relaxed)
    }

    pub fn work_bytes(&self) -> usize {
        self.work_bytes.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed) || self.cancel.is_cancelled()
    }

    /// Follows a change in what it holds.
    fn review(&self, state: &mut State) {
        state.peak_bytes = state.peak_bytes.max(state.held_bytes());
        if self.bounds.holds_writes {
            if state.throttle.review(state.held)
                && let Some(turn) = &state.turn
            {
                turn.set_congestion(state.throttle.congestion);
            }
        } else if let Some(fatal_bytes) = self.bounds.fatal_bytes
            && state.held_bytes() > fatal_bytes / 32
            && memory::used_bytes() > fatal_bytes
        {
            state.has_overflowed = true;
            self.is_closed.store(true, Ordering::Relaxed);
            self.cancel.wake_reader();
        }
    }

    fn pass_turn_if_unused(mut state: MutexGuard<State>) {
        let is_unused = state.senders == 0 && !state.has_reader;
        let turn = state.turn.take_if(|_| is_unused);
        drop(state);
        drop(turn);
    }
}

/// The shards' side.
impl SnapshotQueue {
    pub fn add_sender(&self) {
        self.state.lock().senders += 1;
    }

    pub fn remove_sender(&self) {
        let mut state = self.state.lock();
        state.senders -= 1;
        SnapshotQueue::pass_turn_if_unused(state);
        self.cancel.wake_reader();
    }

    pub fn put(&self, batch: Batch) {
        let mut state = self.state.lock();
        if !state.has_reader {
            return self.discard(batch.shares);
        }
        self.work_bytes.fetch_add(batch.work_bytes, Ordering::Relaxed);
        state.held.record_bytes += batch.exemption.bytes();
        if batch.shares.is_empty() {
            state.records.push_back(batch);
        } else {
            state.shares.push_back(batch);
        }
        self.review(&mut state);
        drop(state);
        self.cancel.wake_reader();
    }

    /// See [`Saver::charge`](crate::keyspace::Saver::charge).
    pub fn charge(&self, charge: &Weak<Mutex<Charge>>, bytes: Option<isize>, client: u64) {
        let state = &mut *self.state.lock();
        let Some(charge) = charge.upgrade().filter(|_| state.has_reader) else { return };
        let mut charge = charge.lock();
        charge.measured_bytes += bytes.unwrap_or(charge.value_bytes as isize);
        let old_bytes = charge.exemption.bytes();
        let new_bytes = charge.measured_bytes.clamp(0, charge.value_bytes as isize) as usize;
        charge.exemption.set(new_bytes);
        if charge.is_queued {
            state.held.charged_bytes = state.held.charged_bytes - old_bytes + new_bytes;
            state.throttle.blame(client, new_bytes.saturating_sub(old_bytes), state.held);
        } else {
            state.current_charge_bytes = new_bytes;
        }
        self.review(state);
    }
}

/// The reader's side.
impl SnapshotQueue {
    /// Fails if the snapshot has been called off.
    pub fn check(&self) -> io::Result<()> {
        match self.is_over() {
            false => Ok(()),
            true if self.state.lock().has_overflowed => {
                Err(io::Error::other("the control group has no room for the snapshot's old values"))
            }
            true => Err(io::Error::other("the snapshot was cancelled")),
        }
    }

    /// The next batch, or nothing after the last.
    pub fn poll_batch(&self, waker: &Waker) -> Poll<io::Result<Option<Batch>>> {
        self.cancel.set_reader(waker);
        let has_senders = self.state.lock().senders > 0;
        // Senders also leave when they are called off, so this comes after counting them.
        self.check()?;
        match self.state.lock().pop() {
            None if has_senders => Poll::Pending,
            batch => Poll::Ready(Ok(batch)),
        }
    }

    pub fn end_batch(&self, batch: Batch) {
        self.written_keys.fetch_add(batch.keys, Ordering::Relaxed);
        self.work_bytes.fetch_sub(batch.work_bytes, Ordering::Relaxed);
        let mut state = self.state.lock();
        state.held.record_bytes -= batch.exemption.bytes();
        state.held.allowance_bytes = state.held.allowance_bytes.min(state.held.record_bytes);
        self.review(&mut state);
    }

    pub fn begin_share(&self, share: &Share) {
        let mut state = self.state.lock();
        let mut charge = share.charge.lock();
        charge.is_queued = false;
        state.current_charge_bytes = charge.exemption.bytes();
        state.held.charged_bytes -= charge.exemption.bytes();
        state.held.allowance_bytes = state.held.allowance_bytes.max(charge.value_bytes / 4);
        self.review(&mut state);
    }

    /// The share has been dismantled.
    pub fn end_share(&self, share: Share) {
        drop(share.object);
        let mut state = self.state.lock();
        state.current_charge_bytes = 0;
        drop(share.charge);
    }

    /// Has the driver free shares that will not be written.
    pub fn discard(&self, shares: Vec<Share>) {
        if !shares.is_empty() {
            // It fails only once the server has gone.
            let _ = self.driver.try_send(Request::Free(Leftovers(shares)));
        }
    }

    /// The reader's last call. Whatever the shards still send is discarded.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.is_closed.store(true, Ordering::Relaxed);
        let records = std::mem::take(&mut state.records);
        let shares = std::mem::take(&mut state.shares);
        state.held = HeldBytes::default();
        self.review(&mut state);
        state.has_reader = false;
        SnapshotQueue::pass_turn_if_unused(state);
        drop(records);
        self.discard(shares.into_iter().flat_map(|batch| batch.shares).collect());
    }
}
