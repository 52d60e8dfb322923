//! The queue from the shards of a cut to the thread that writes their snapshot.
//!
//! A shard encodes a packed value at once. Of a boxed one it sends a share, which the thread encodes, so no write
//! waits for a big value to be saved.
//!
//! Walkers rest while a megabyte of work waits. Old values that writes hand over cannot wait, so the queue counts the
//! memory that only it keeps alive: the records, and what each share has been charged. That memory never causes
//! eviction. Instead writers are [held back](super::congestion) when there is too much of it. They are never held for a
//! replica, whose snapshot may so come to hold all the data as of its cut.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};

use super::congestion::{Congestion, HeldBytes, Throttle};
use super::writer::{Aux, Outline, Style, WRITE_BYTES, Writer};
use crate::io::yielding::offer_core;
use crate::keyspace::{Demand, Entry, Saver, ValueId};
use crate::memory::{self, Exemption, Restraint};
use crate::rdb::{Metadata, Output};
use crate::types::{Holder, Kind, Object, Stored};

const WALKERS_REST_BYTES: usize = 1 << 20;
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

/// How much a snapshot may hold.
pub struct Bounds {
    /// Whether writes are held back for its sake.
    pub holds_writes: bool,
    pub memory_limit_bytes: Option<usize>,
    /// If writes are not held back, it fails when the process has this much in use.
    pub fatal_bytes: Option<usize>,
}

/// What a queue tells the server.
pub trait QueueObserver: Send + Sync {
    fn set_congestion(&self, congestion: Congestion);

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
    charge: Arc<Mutex<Charge>>,
}

/// The part of a value that only its share keeps alive. It is changed only with the queue's state locked.
struct Charge {
    /// What writes have been measured to leave to the share, which may err either way.
    measured_bytes: isize,
    value_bytes: usize,
    exemption: Exemption,
    is_queued: bool,
}

/// Either keys that are encoded already, or shares.
#[derive(Default)]
struct Batch {
    records: Vec<u8>,
    /// For each run of records in one database: that, and where the run ends.
    runs: Vec<(u16, usize)>,
    shares: Vec<Share>,
    keys: u64,
    /// About how much there is to write.
    work_bytes: usize,
    /// Its own memory, apart from what its shares are charged.
    exemption: Exemption,
}

struct State {
    records: VecDeque<Batch>,
    shares: VecDeque<Batch>,
    /// The senders that have yet to finish.
    senders: usize,
    has_overflowed: bool,
    has_reader: bool,
    load: HeldBytes,
    /// What the share that is being written has been charged.
    current_charge_bytes: usize,
    peak_bytes: usize,
    throttle: Throttle,
}

impl State {
    fn held_bytes(&self) -> usize {
        self.load.record_bytes + self.load.charged_bytes + self.current_charge_bytes
    }
}

pub struct SnapshotQueue {
    state: Mutex<State>,
    arrived: Condvar,
    /// Of the batches that are not yet written.
    work_bytes: AtomicUsize,
    is_closed: AtomicBool,
    written_keys: AtomicU64,
    bounds: Bounds,
    cancel: Cancel,
    traffic: Box<dyn QueueObserver>,
}

impl SnapshotQueue {
    pub fn new(bounds: Bounds, cancel: Cancel, traffic: Box<dyn QueueObserver>) -> Arc<SnapshotQueue> {
        let (arrived, work_bytes, is_closed, written_keys) = Default::default();
        let state = Mutex::new(State {
            records: VecDeque::new(),
            shares: VecDeque::new(),
            senders: 0,
            has_overflowed: false,
            has_reader: true,
            load: HeldBytes::default(),
            current_charge_bytes: 0,
            peak_bytes: 0,
            throttle: Throttle::new(bounds.memory_limit_bytes),
        });
        Arc::new(SnapshotQueue { state, arrived, work_bytes, is_closed, written_keys, bounds, cancel, traffic })
    }

    /// For one shard. The snapshot is whole once every sender has finished.
    pub fn sender(self: &Arc<SnapshotQueue>, outline: &Outline) -> Box<dyn Saver> {
        self.state.lock().senders += 1;
        let (records, shares, charges) = Default::default();
        let (style, out) = (outline.style, Output::new(outline.style.compresses));
        Box::new(Sender { queue: self.clone(), style, out, records, shares, charges, has_finished: false })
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

    /// Writes the whole file. `delay_per_key` stands in for a slow disk.
    pub fn write(
        &self,
        (outline, aux): (&Outline, Aux),
        delay_per_key: Duration,
        sink: &mut dyn io::Write,
    ) -> io::Result<u64> {
        // Until this ends, each write to a big value copies chunks.
        let _small_pages = Restraint::begin();
        let mut sink = YieldingWriter { queue: self, sink };
        let mut writer = Writer::begin(outline, aux, &mut sink);
        while let Some(mut batch) = self.take()? {
            self.delay(delay_per_key.saturating_mul(batch.keys as u32))?;
            let mut start = 0;
            for &(db, end) in &batch.runs {
                writer.records(db, &batch.records[std::mem::replace(&mut start, end)..end])?;
            }
            while let Some(share) = batch.shares.pop() {
                self.write_share(share, &mut writer)?;
            }
            self.written_keys.fetch_add(batch.keys, Ordering::Relaxed);
            self.work_bytes.fetch_sub(batch.work_bytes, Ordering::Relaxed);
            let mut state = self.state.lock();
            state.load.record_bytes -= batch.exemption.bytes();
            state.load.allowance_bytes = state.load.allowance_bytes.min(state.load.record_bytes);
            self.review(&mut state);
        }
        writer.finish()
    }

    fn write_share(
        &self,
        Share { db, key, metadata, kind, object, charge }: Share,
        writer: &mut Writer,
    ) -> io::Result<()> {
        {
            let (mut state, mut charge) = (self.state.lock(), charge.lock());
            charge.is_queued = false;
            state.current_charge_bytes = charge.exemption.bytes();
            state.load.charged_bytes -= charge.exemption.bytes();
            state.load.allowance_bytes = state.load.allowance_bytes.max(charge.value_bytes / 4);
            self.review(&mut state);
        }
        let outcome = writer.key(db, &key, metadata, kind, Stored::Boxed(&*object));
        dismantle(object);
        let mut state = self.state.lock();
        state.current_charge_bytes = 0;
        drop(charge);
        outcome
    }

    /// The reader's last call. Whatever the shards still send is dropped.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.is_closed.store(true, Ordering::Relaxed);
        let batches = [std::mem::take(&mut state.records), std::mem::take(&mut state.shares)];
        state.load = HeldBytes::default();
        self.review(&mut state);
        state.has_reader = false;
        self.release_if_unused(&state);
        drop(state);
        batches.into_iter().flatten().flat_map(|batch| batch.shares).for_each(|share| dismantle(share.object));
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
            true if self.state.lock().has_overflowed => {
                Err(io::Error::other("the control group has no room for the snapshot's old values"))
            }
            true => Err(io::Error::other("the snapshot was cancelled")),
        }
    }

    fn put(&self, batch: Batch) {
        let mut state = self.state.lock();
        if !state.has_reader {
            return;
        }
        self.work_bytes.fetch_add(batch.work_bytes, Ordering::Relaxed);
        state.load.record_bytes += batch.exemption.bytes();
        if batch.shares.is_empty() {
            state.records.push_back(batch)
        } else {
            state.shares.push_back(batch)
        }
        self.review(&mut state);
        drop(state);
        self.arrived.notify_one();
    }

    /// The next batch, or nothing after the last.
    fn take(&self) -> io::Result<Option<Batch>> {
        loop {
            let mut state = self.state.lock();
            if state.records.is_empty() && state.shares.is_empty() && state.senders > 0 {
                self.arrived.wait_for(&mut state, CANCEL_POLL);
            }
            // Records are quick to write, so they go first, unless shares hold far more memory and few records wait.
            let are_shares_pressing = state.load.record_bytes < state.load.charged_bytes.min(WALKERS_REST_BYTES);
            let share = if are_shares_pressing || state.records.is_empty() { state.shares.pop_front() } else { None };
            let (batch, is_last) = (share.or_else(|| state.records.pop_front()), state.senders == 0);
            drop(state);
            // Senders also leave when they are called off, so this comes after counting them.
            self.check()?;
            if batch.is_some() || is_last {
                return Ok(batch);
            }
        }
    }

    /// See [`Saver::charge`].
    fn charge(&self, charge: &Weak<Mutex<Charge>>, bytes: Option<isize>, client: u64) {
        let state = &mut *self.state.lock();
        let Some(charge) = charge.upgrade().filter(|_| state.has_reader) else { return };
        let mut charge = charge.lock();
        charge.measured_bytes += bytes.unwrap_or(charge.value_bytes as isize);
        let (old_bytes, new_bytes) =
            (charge.exemption.bytes(), charge.measured_bytes.clamp(0, charge.value_bytes as isize) as usize);
        charge.exemption.set(new_bytes);
        if charge.is_queued {
            state.load.charged_bytes = state.load.charged_bytes - old_bytes + new_bytes;
            state.throttle.blame(client, new_bytes.saturating_sub(old_bytes), state.load);
        } else {
            state.current_charge_bytes = new_bytes;
        }
        self.review(state);
    }

    /// Follows a change in what it holds.
    fn review(&self, state: &mut State) {
        state.peak_bytes = state.peak_bytes.max(state.held_bytes());
        if self.bounds.holds_writes {
            if state.throttle.review(state.load) {
                self.traffic.set_congestion(state.throttle.congestion);
            }
        } else if let Some(fatal_bytes) = self.bounds.fatal_bytes
            && state.held_bytes() > fatal_bytes / 32
            && memory::used_bytes() > fatal_bytes
        {
            state.has_overflowed = true;
            self.is_closed.store(true, Ordering::Relaxed);
        }
    }

    /// Sleeps, unless the snapshot is called off meanwhile.
    fn delay(&self, mut left: Duration) -> io::Result<()> {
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
        offer_core();
    }
}

/// Stops at a cancellation, and after each write offers the core to a shard that may share it.
struct YieldingWriter<'a> {
    queue: &'a SnapshotQueue,
    sink: &'a mut dyn io::Write,
}

impl io::Write for YieldingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.queue.check()?;
        self.sink.write(bytes).inspect(|_| offer_core())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

/// One shard's end of the queue.
struct Sender {
    queue: Arc<SnapshotQueue>,
    style: Style,
    /// The bytes of `records`.
    out: Output,
    /// The batches that are being filled.
    records: Batch,
    shares: Batch,
    /// Of the values that it has sent shares of. Those that have been written since are dropped now and then.
    charges: HashMap<ValueId, Weak<Mutex<Charge>>>,
    has_finished: bool,
}

impl Sender {
    fn add_record(&mut self, db: u16, entry: &Entry) {
        self.out.key(entry.key(), self.style.metadata(entry), entry.kind(), entry.stored());
        let batch = &mut self.records;
        batch.keys += 1;
        batch.runs.pop_if(|(last_db, _)| *last_db == db);
        batch.runs.push((db, self.out.bytes.len()));
        batch.exemption.set(memory::block_bytes(self.out.bytes.capacity()));
        if self.out.bytes.len() >= WRITE_BYTES {
            self.send_records();
            self.out.bytes.reserve_exact(WRITE_BYTES + WRITE_BYTES / 4);
        }
    }

    fn send_records(&mut self) {
        let records = std::mem::take(&mut self.out.bytes);
        self.queue.put(Batch { work_bytes: records.len(), records, ..std::mem::take(&mut self.records) });
    }

    fn add_share(&mut self, db: u16, entry: &Entry, object: &dyn Object) {
        let (allocated_bytes, value_bytes) = (memory::allocated_by_thread(), object.memory());
        let charge = Charge { measured_bytes: 0, value_bytes, exemption: Exemption::default(), is_queued: true };
        let (charge, metadata) = (Arc::new(Mutex::new(charge)), self.style.metadata(entry));
        let weak_charge = Arc::downgrade(&charge);
        let batch = &mut self.shares;
        batch.shares.push(Share {
            db,
            key: entry.key().into(),
            metadata,
            kind: entry.kind(),
            object: object.share(),
            charge,
        });
        let own_bytes = (memory::allocated_by_thread() - allocated_bytes) as usize;
        batch.keys += 1;
        batch.work_bytes += own_bytes + value_bytes;
        batch.exemption.set(batch.exemption.bytes() + own_bytes);
        if self.charges.len() == self.charges.capacity() {
            self.drop_written_charges();
            self.charges.reserve(self.charges.len());
        }
        self.charges.insert(ValueId::of(object), weak_charge);
        if self.shares.work_bytes >= WRITE_BYTES {
            self.queue.put(std::mem::take(&mut self.shares));
        }
    }

    fn drop_written_charges(&mut self) {
        self.charges.retain(|_, charge| charge.strong_count() > 0);
    }
}

impl Saver for Sender {
    fn save(&mut self, db: u16, entry: &Entry) {
        match entry.stored() {
            _ if self.queue.is_over() => {}
            Stored::Packed(_) => self.add_record(db, entry),
            Stored::Boxed(object) => self.add_share(db, entry, object),
        }
    }

    fn demand(&self) -> Demand {
        match self.queue.work_bytes.load(Ordering::Relaxed) {
            _ if self.queue.is_over() => Demand::Over,
            WALKERS_REST_BYTES.. => Demand::Later,
            _ => Demand::More,
        }
    }

    fn finish(&mut self) -> bool {
        if !std::mem::replace(&mut self.has_finished, true) {
            self.send_records();
            self.queue.put(std::mem::take(&mut self.shares));
            let mut state = self.queue.state.lock();
            state.senders -= 1;
            self.queue.release_if_unused(&state);
            self.queue.arrived.notify_one();
        }
        !self.charges.is_empty() && !self.queue.is_over()
    }

    fn shares(&self, value: ValueId) -> bool {
        self.charges.get(&value).is_some_and(|charge| charge.strong_count() > 0)
    }

    fn charge(&mut self, value: ValueId, bytes: Option<isize>, client: u64) {
        if let Some(charge) = self.charges.get(&value).filter(|_| bytes != Some(0)) {
            self.queue.charge(charge, bytes, client);
        }
        if bytes.is_none() {
            self.charges.remove(&value);
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.finish();
    }
}
