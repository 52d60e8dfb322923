//! Takes back all that was done to the shards in hand since a mark, for a script that runs on a guess.
//!
//! Every change opens a [`Write`](super::Write), which has the entry saved here if this is the first time. A small value
//! is copied and a big one is shared, so later writes copy the chunks that they change. To undo is to put those entries
//! back, unknown to watchers, blocked clients and caches. They have heard nothing yet either: effects and fed keys wait in
//! the journal, which is cut back, and the watches that are to be spoiled wait here.
//!
//! A snapshot's walker does not move meanwhile, and has been handed each entry before it is saved here. So the entry goes
//! back with the mark that it got then.

use std::ops::Range;
use std::sync::atomic::Ordering;

use hashbrown::HashTable;

use super::entry::{Entry, Loose};
use super::table::Place;
use super::{Keys, Shard, Tally, Watch};
use crate::memory::HomeGuard;
use crate::types::{Holder, Kind, Object, Stored, hash_bytes};

/// What the buffers keep between two uses.
const KEPT_KEYS: usize = 64;
const KEPT_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Undo {
    pub is_on: bool,
    pub watches: Vec<Watch>,
    saved: Vec<SavedKey>,
    /// Indices into `saved`.
    by_key: HashTable<usize>,
    /// The keys and the packed values.
    bytes: Vec<u8>,
    /// Each shard in hand, with its tally and its count of changes.
    shard_counts: Vec<(usize, Tally, u64)>,
    /// How far the journal had come.
    changes: u64,
    fed: usize,
    effects: usize,
}

struct SavedKey {
    shard: usize,
    db: u16,
    hash: u64,
    key: Range<usize>,
    /// `None` if the key did not exist.
    entry: Option<SavedEntry>,
}

struct SavedEntry {
    kind: Kind,
    packed: Range<usize>,
    object: Option<Box<dyn Object>>,
    deadline_ms: Option<u64>,
    access: u32,
    is_edited: bool,
    is_marked: bool,
}

impl Undo {
    /// Comes before any change to the entry at `place`.
    #[inline(never)]
    pub fn save(&mut self, shard: &Shard, (db, key): (u16, &[u8]), place: Place, is_new: bool) {
        let hash = hash_bytes(key);
        let is_it = |&index: &usize| self.saved[index].db == db && self.bytes[self.saved[index].key.clone()] == *key;
        if self.by_key.find(hash, is_it).is_some() {
            return;
        }
        let key = self.copy(key);
        let entry = (!is_new).then(|| self.save_entry(shard.table(db).get(place)));
        self.saved.push(SavedKey { shard: shard.index, db, hash, key, entry });
        self.by_key.insert_unique(hash, self.saved.len() - 1, |&index| self.saved[index].hash);
    }

    fn save_entry(&mut self, entry: &Entry) -> SavedEntry {
        let (packed, object) = match entry.stored() {
            Stored::Packed(bytes) => (self.copy(bytes), None),
            Stored::Boxed(object) => (0..0, Some(object.share())),
        };
        SavedEntry {
            kind: entry.kind(),
            packed,
            object,
            deadline_ms: entry.deadline_ms(),
            access: entry.access(),
            is_edited: entry.is_edited(),
            is_marked: entry.is_marked(),
        }
    }

    fn copy(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    fn end(&mut self) {
        self.is_on = false;
        self.watches.clear();
        self.watches.shrink_to(KEPT_KEYS);
        self.saved.shrink_to(KEPT_KEYS);
        self.by_key.clear();
        self.by_key.shrink_to(KEPT_KEYS, |_| unreachable!("the table is empty"));
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.shard_counts.clear();
    }
}

impl Keys {
    /// Makes the changes to single keys tentative, until [`Keys::commit`] or [`Keys::roll_back`]. Nothing may take effects
    /// from the journal meanwhile.
    pub fn begin_undo(&mut self) {
        let mut shard_counts = std::mem::take(&mut self.journal.undo.shard_counts);
        shard_counts.extend(self.shards().map(|shard| (shard.index, shard.tally, shard.changes)));
        let journal = &mut self.journal;
        assert!(!journal.undo.is_on, "tentative work does not nest");
        journal.undo.is_on = true;
        journal.undo.shard_counts = shard_counts;
        journal.undo.changes = journal.changes;
        journal.undo.fed = journal.fed.len();
        journal.undo.effects = journal.effects.len();
    }

    /// Lets the tentative changes stand.
    pub fn commit(&mut self) {
        for watch in &self.journal.undo.watches {
            watch.store(true, Ordering::Relaxed);
        }
        while let Some(saved) = self.journal.undo.saved.pop() {
            if let Some(object) = saved.entry.and_then(|entry| entry.object) {
                self.shard_mut(saved.shard).discard(object);
            }
        }
        self.journal.undo.end();
    }

    /// Takes the tentative changes back.
    #[cold]
    pub fn roll_back(&mut self) {
        let mut undo = std::mem::take(&mut self.journal.undo);
        for saved in undo.saved.drain(..) {
            self.shard_mut(saved.shard).restore(saved, &undo.bytes);
        }
        for &(index, tally, changes) in &undo.shard_counts {
            let shard = self.shard_mut(index);
            shard.tally = tally;
            shard.changes = changes;
        }
        self.journal.changes = undo.changes;
        self.journal.fed.truncate(undo.fed);
        self.journal.effects.truncate(undo.effects);
        undo.end();
        self.journal.undo = undo;
    }
}

impl Shard {
    fn restore(&mut self, SavedKey { db, hash, key, entry, .. }: SavedKey, bytes: &[u8]) {
        let _visit = HomeGuard::to(self.slabs.home());
        let key = &bytes[key];
        if let Some(place) = self.table(db).find(hash, key) {
            if self.table(db).get(place).field_deadline_ms().is_some() {
                self.databases[usize::from(db)].timed_hashes -= 1;
            }
            self.count_entry(db, place, -1);
            self.remove(db, hash, place);
        }
        let Some(saved) = entry else { return };
        let mut entry = Loose::new(&mut self.slabs, saved.kind, key, &bytes[saved.packed], saved.deadline_ms);
        if let Some(mut object) = saved.object {
            self.databases[usize::from(db)].labels.add(key, &mut *object);
            entry = entry.set_object(&mut self.slabs, object);
        }
        entry.set_access(saved.access);
        entry.set_edited(saved.is_edited);
        entry.set_marked(saved.is_marked);
        if entry.field_deadline_ms().is_some() {
            self.databases[usize::from(db)].timed_hashes += 1;
        }
        let due_ms = entry.due_ms();
        let place = self.insert(db, hash, entry);
        self.count_entry(db, place, 1);
        if let Some(due_ms) = due_ms {
            self.table_mut(db).note_due(place, due_ms);
        }
    }
}
