//! One shard's end of a snapshot's queue.
//!
//! A shard encodes a packed value at once. Of a boxed one it sends a share, which the reader encodes, so no write waits
//! for a big value to be saved.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::encoder::{Style, WRITE_BYTES};
use super::queue::{Batch, Charge, Share, SnapshotQueue, WALKERS_REST_BYTES};
use crate::keyspace::{Demand, Entry, Saver, ValueId};
use crate::memory;
use crate::rdb::Output;
use crate::types::{Holder, Object, Stored};

/// The snapshot is whole once every sender has finished.
pub(super) fn open(queue: &Arc<SnapshotQueue>, style: Style) -> Box<dyn Saver> {
    queue.add_sender();
    Box::new(Sender {
        queue: queue.clone(),
        style,
        out: style.output(),
        records: Batch::default(),
        shares: Batch::default(),
        charges: HashMap::new(),
        room_for_charges: 0,
        has_finished: false,
    })
}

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
    /// How many more may be added before that.
    room_for_charges: usize,
    has_finished: bool,
}

impl Sender {
    fn add_record(&mut self, db: u16, entry: &Entry) {
        self.style.write(&mut self.out, entry.key(), self.style.metadata(entry), entry.kind(), entry.stored());
        let batch = &mut self.records;
        batch.keys += 1;
        batch.runs.pop_if(|(last_db, _)| *last_db == db);
        batch.runs.push((db, self.out.bytes.len()));
        batch.exemption.set(memory::block_bytes(self.out.bytes.capacity()));
        if self.out.bytes.len() >= WRITE_BYTES {
            self.send_records();
            self.out.bytes.reserve_exact(WRITE_BYTES + WRITE_BYTES / 4);
            self.records.exemption.set(memory::block_bytes(self.out.bytes.capacity()));
        }
    }

    fn send_records(&mut self) {
        let records = std::mem::take(&mut self.out.bytes);
        self.queue.put(Batch { work_bytes: records.len(), records, ..std::mem::take(&mut self.records) });
    }

    fn add_share(&mut self, db: u16, entry: &Entry, object: &dyn Object) {
        let allocated_bytes = memory::allocated_by_thread();
        let value_bytes = object.memory();
        let charge = Arc::new(Mutex::new(Charge::new(value_bytes)));
        let metadata = self.style.metadata(entry);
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
        if self.room_for_charges == 0 {
            self.drop_written_charges();
        }
        self.room_for_charges -= 1;
        self.charges.insert(ValueId::of(object), weak_charge);
        if self.shares.work_bytes >= WRITE_BYTES {
            self.queue.put(std::mem::take(&mut self.shares));
        }
    }

    /// Starts a new table. The old one would grow by how its addresses had collided, and no simulation would repeat.
    fn drop_written_charges(&mut self) {
        const MIN_ROOM: usize = 16;
        self.charges.retain(|_, charge| charge.strong_count() > 0);
        let mut charges = HashMap::with_capacity((2 * self.charges.len()).max(MIN_ROOM));
        charges.extend(self.charges.drain());
        self.room_for_charges = charges.capacity() - charges.len();
        self.charges = charges;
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
        match self.queue.work_bytes() {
            _ if self.queue.is_over() => Demand::Over,
            WALKERS_REST_BYTES.. => Demand::Later,
            _ => Demand::More,
        }
    }

    fn finish(&mut self) -> bool {
        if !std::mem::replace(&mut self.has_finished, true) {
            self.send_records();
            self.queue.put(std::mem::take(&mut self.shares));
            self.queue.remove_sender();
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
        if bytes.is_none() && self.shares(value) {
            self.charges.remove(&value);
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.finish();
    }
}
