//! The queue from the shards of a cut to the thread that writes their snapshot.
//!
//! A shard encodes a packed value at once. Of a boxed one it sends a share, which the thread encodes, so no write
//! waits for a big value to be saved.
//!
//! The queue is bounded twice. Walkers rest at a low mark. Old values that writes hand over cannot wait, so at a
//! higher mark the queue calls itself congested, and the cores hold back writes until it has drained by half.
//! Nothing else can be written in the middle of a huge value, so that mark is raised by a part of its size.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::rdb::{Metadata, Output};
use super::save::{Aux, Outline, Style, WRITE_BYTES, Writer};
use crate::keyspace::{Demand, Entry, Saver};
use crate::memory::Restraint;
use crate::types::{Holder, Kind, Object, Stored};

const WALKERS_REST_BYTES: usize = 1 << 20;
const CONGESTED_BYTES: usize = 6 << 20;
const OVERFLOW_BYTES: usize = 64 << 20;
/// A share costs only what is written to its value meanwhile, so a huge one counts for no more than this.
const MAX_SHARE_BYTES: usize = WALKERS_REST_BYTES;
/// How long a waiting thread may take to notice that it was cancelled.
pub const CANCEL_POLL: Duration = Duration::from_millis(10);

/// Calls off a snapshot, or the wait for one, from any thread.
#[derive(Clone, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// What a queue tells the server.
pub trait Traffic: Send + Sync {
    /// Whether writes are held back for this snapshot's sake. If not, it fails when they outrun it.
    fn may_hold_writes(&self) -> bool;

    fn set_congested(&self, is_congested: bool);

    /// Neither the shards nor the writer have any more use for the queue.
    fn release(&self);
}

/// A boxed value as it was at the cut.
struct Share {
    db: u16,
    key: Box<[u8]>,
    metadata: Metadata,
    kind: Kind,
    object: Box<dyn Object>,
}

#[derive(Default)]
struct Parcel {
    records: Vec<u8>,
    /// For each run of records in one database: that, and where the run ends.
    runs: Vec<(u16, usize)>,
    shares: Vec<Share>,
    share_bytes: usize,
    keys: u64,
}

impl Parcel {
    fn bytes(&self) -> usize {
        self.records.len() + self.share_bytes
    }
}

#[derive(Default)]
struct State {
    parcels: VecDeque<Parcel>,
    senders: usize,
    is_congested: bool,
    has_overflowed: bool,
    has_reader: bool,
    peak_bytes: usize,
    /// How far the limits are raised for what piles up behind a huge value. It shrinks with that pile.
    allowance_bytes: usize,
}

pub struct Queue {
    state: Mutex<State>,
    arrived: Condvar,
    /// Changed only with the state locked.
    bytes: AtomicUsize,
    is_closed: AtomicBool,
    written_keys: AtomicU64,
    cancel: Cancel,
    traffic: Box<dyn Traffic>,
}

impl Queue {
    pub fn new(cancel: Cancel, traffic: Box<dyn Traffic>) -> Arc<Queue> {
        let (arrived, bytes, is_closed, written_keys) = Default::default();
        let state = Mutex::new(State { has_reader: true, ..State::default() });
        Arc::new(Queue { state, arrived, bytes, is_closed, written_keys, cancel, traffic })
    }

    /// For one shard. The snapshot is whole once every sender has been dropped.
    pub fn sender(self: &Arc<Queue>, outline: &Outline) -> Box<dyn Saver> {
        self.state.lock().senders += 1;
        let (style, parcel) = (outline.style, Parcel::default());
        Box::new(Sender { queue: self.clone(), out: Output::new(style.compresses), style, parcel })
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub fn peak_bytes(&self) -> usize {
        self.state.lock().peak_bytes
    }

    pub fn written_keys(&self) -> u64 {
        self.written_keys.load(Ordering::Relaxed)
    }

    /// Writes the whole file. `delay_per_key` stands in for a slow disk.
    pub fn write(
        &self,
        (outline, aux): (&Outline, Aux),
        delay_per_key: Duration,
        sink: &mut dyn io::Write,
    ) -> io::Result<u64> {
        // Until this ends, each write to a big value copies chunks.
        let _small_pages = Restraint::begin();
        let mut sink = Courteous { queue: self, sink };
        let mut writer = Writer::begin(outline, aux, &mut sink);
        while let Some(mut parcel) = self.take()? {
            let (bytes, mut start) = (parcel.bytes(), 0);
            self.dawdle(delay_per_key.saturating_mul(parcel.keys as u32))?;
            for (db, end) in parcel.runs {
                writer.records(db, &parcel.records[std::mem::replace(&mut start, end)..end])?;
            }
            while let Some(Share { db, key, metadata, kind, object }) = parcel.shares.pop() {
                self.allow(object.memory());
                let outcome = writer.key(db, &key, metadata, kind, Stored::Boxed(&*object));
                dismantle(object);
                outcome?;
            }
            self.written_keys.fetch_add(parcel.keys, Ordering::Relaxed);
            self.relieve(&mut self.state.lock(), bytes);
        }
        writer.finish()
    }

    /// The reader's last call. Whatever the shards still send is dropped.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.is_closed.store(true, Ordering::Relaxed);
        let parcels = std::mem::take(&mut state.parcels);
        self.relieve(&mut state, self.bytes());
        state.has_reader = false;
        self.release_if_unused(&state);
        drop(state);
        parcels.into_iter().flat_map(|parcel| parcel.shares).for_each(|share| dismantle(share.object));
    }

    fn release_if_unused(&self, state: &State) {
        if state.senders == 0 && !state.has_reader {
            self.traffic.release();
        }
    }

    #[inline]
    fn is_over(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed) || self.cancel.is_cancelled()
    }

    fn check(&self) -> io::Result<()> {
        match self.is_over() {
            false => Ok(()),
            true if self.state.lock().has_overflowed => Err(io::Error::other("writes have outrun the snapshot")),
            true => Err(io::Error::other("the snapshot was cancelled")),
        }
    }

    fn put(&self, parcel: Parcel) {
        let mut state = self.state.lock();
        if !state.has_reader {
            return;
        }
        let bytes = self.bytes.fetch_add(parcel.bytes(), Ordering::Relaxed) + parcel.bytes();
        state.parcels.push_back(parcel);
        state.peak_bytes = state.peak_bytes.max(bytes);
        if !self.traffic.may_hold_writes() {
            state.has_overflowed |= bytes > OVERFLOW_BYTES + state.allowance_bytes;
            self.is_closed.fetch_or(state.has_overflowed, Ordering::Relaxed);
        } else if bytes > CONGESTED_BYTES + state.allowance_bytes && !std::mem::replace(&mut state.is_congested, true) {
            self.traffic.set_congested(true);
        }
        drop(state);
        self.arrived.notify_one();
    }

    /// The next parcel, or nothing after the last.
    fn take(&self) -> io::Result<Option<Parcel>> {
        loop {
            let mut state = self.state.lock();
            if state.parcels.is_empty() && state.senders > 0 {
                self.arrived.wait_for(&mut state, CANCEL_POLL);
            }
            let (parcel, is_last) = (state.parcels.pop_front(), state.senders == 0);
            drop(state);
            // Senders also leave when they are called off, so this comes after counting them.
            self.check()?;
            if parcel.is_some() || is_last {
                return Ok(parcel);
            }
        }
    }

    fn relieve(&self, state: &mut State, bytes: usize) {
        let left = self.bytes.fetch_sub(bytes, Ordering::Relaxed) - bytes;
        state.allowance_bytes = state.allowance_bytes.min(left);
        self.review_congestion(state);
    }

    fn allow(&self, value_bytes: usize) {
        if value_bytes > MAX_SHARE_BYTES {
            let mut state = self.state.lock();
            state.allowance_bytes = state.allowance_bytes.max(value_bytes / 4);
            self.review_congestion(&mut state);
        }
    }

    fn review_congestion(&self, state: &mut State) {
        if self.bytes() <= CONGESTED_BYTES / 2 + state.allowance_bytes && std::mem::take(&mut state.is_congested) {
            self.traffic.set_congested(false);
        }
    }

    /// Sleeps, unless the snapshot is called off meanwhile.
    fn dawdle(&self, mut left: Duration) -> io::Result<()> {
        while !left.is_zero() {
            self.check()?;
            Condvar::new().wait_for(&mut Mutex::new(()).lock(), left.min(CANCEL_POLL));
            left = left.saturating_sub(CANCEL_POLL);
        }
        Ok(())
    }
}

/// A share may be the last holder of a huge value.
fn dismantle(mut object: Box<dyn Object>) {
    while !object.dismantle() {
        std::thread::yield_now();
    }
}

/// Stops at a cancellation, and after each write offers the core to a shard that may share it.
struct Courteous<'a> {
    queue: &'a Queue,
    sink: &'a mut dyn io::Write,
}

impl io::Write for Courteous<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.queue.check()?;
        self.sink.write(bytes).inspect(|_| std::thread::yield_now())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

/// One shard's end of the queue.
struct Sender {
    queue: Arc<Queue>,
    style: Style,
    /// The records of the parcel.
    out: Output,
    parcel: Parcel,
}

impl Sender {
    fn send(&mut self) {
        let records = std::mem::replace(&mut self.out.bytes, Vec::with_capacity(WRITE_BYTES + WRITE_BYTES / 4));
        self.queue.put(Parcel { records, ..std::mem::take(&mut self.parcel) });
    }
}

impl Saver for Sender {
    fn save(&mut self, db: u16, entry: &Entry) {
        if self.queue.is_over() {
            return;
        }
        let (key, metadata, kind, parcel) = (entry.key(), self.style.metadata(entry), entry.kind(), &mut self.parcel);
        parcel.keys += 1;
        if let Stored::Boxed(object) = entry.stored() {
            parcel.share_bytes += size_of::<Share>() + key.len() + object.memory().min(MAX_SHARE_BYTES);
            parcel.shares.push(Share { db, key: key.into(), metadata, kind, object: object.share() });
        } else {
            self.out.key(key, metadata, kind, entry.stored());
            parcel.runs.pop_if(|(last_db, _)| *last_db == db);
            parcel.runs.push((db, self.out.bytes.len()));
        }
        if self.out.bytes.len() + parcel.share_bytes >= WRITE_BYTES {
            self.send();
        }
    }

    fn demand(&self) -> Demand {
        match self.queue.bytes() {
            _ if self.queue.is_over() => Demand::Over,
            WALKERS_REST_BYTES.. => Demand::Later,
            _ => Demand::More,
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.send();
        let mut state = self.queue.state.lock();
        state.senders -= 1;
        self.queue.release_if_unused(&state);
        self.queue.arrived.notify_one();
    }
}
