//! One shard: a plain value that does no I/O, so that any core can take a lease on it.

use std::sync::Arc;

use super::adaptive::Model;
use super::channels::SubscriberCounts;
use super::cut::{Cut, Walk};
use super::entry::{Entry, Loose};
use super::key_sizes::KeySizes;
use super::label_index::LabelIndex;
use super::listing::Listings;
use super::local_ttls::LocalTtls;
use super::recent_writes::RecentWrites;
use super::slot_index::SlotIndexes;
use super::table::{Place, Table};
use super::versions::VersionCounts;
use super::{Effect, Interests, Journal, Usage};
use crate::memory::{Exemption, HomeGuard, Placement, Slabs};
use crate::rdb::Version;
use crate::types::{Kind, Object};

/// One shard's part of a database.
#[derive(Default)]
pub struct Database {
    pub(super) table: Table,
    expiring_keys: usize,
    deadline_sum_ms: u128,
    pub(super) timed_hashes: usize,
    pub(super) versions: VersionCounts,
    /// Present once it has had a key.
    pub(super) key_sizes: Option<Box<KeySizes>>,
    /// Present while a snapshot has yet to pass some of the keys.
    pub(super) walk: Option<Walk>,
    pub(super) labels: LabelIndex,
    pub(super) slot_indexes: Option<Box<SlotIndexes>>,
    /// Present on a replica whose own clients have set TTLs.
    pub(super) local_ttls: Option<Box<LocalTtls>>,
    pub(super) listings: Option<Box<Listings>>,
}

impl Database {
    /// Keys that have expired count until they are reclaimed, as in Redis.
    pub fn keys(&self) -> usize {
        self.table.len()
    }

    pub fn expiring_keys(&self) -> usize {
        self.expiring_keys
    }

    pub fn deadline_sum_ms(&self) -> u128 {
        self.deadline_sum_ms
    }

    /// The hashes in which some field has a TTL. Only newer files can hold those.
    pub fn timed_hashes(&self) -> usize {
        self.timed_hashes
    }

    /// The newest RDB version that one of its streams or arrays needs.
    pub fn newest_version(&self) -> Option<Version> {
        self.versions.newest()
    }

    pub fn table_bytes(&self) -> usize {
        self.table.memory()
    }

    #[inline]
    pub(super) fn count_deadline(&mut self, old_ms: Option<u64>, new_ms: Option<u64>) {
        if old_ms != new_ms {
            match (old_ms, new_ms) {
                (None, Some(_)) => self.expiring_keys += 1,
                (Some(_), None) => self.expiring_keys -= 1,
                _ => {}
            }
            self.deadline_sum_ms =
                self.deadline_sum_ms + u128::from(new_ms.unwrap_or(0)) - u128::from(old_ms.unwrap_or(0));
        }
    }
}

/// What `CONFIG RESETSTAT` clears.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_members: u64,
    /// Those of them that the search for expired keys found before any command did.
    pub swept_keys: u64,
    pub swept_members: u64,
    pub evicted_keys: u64,
    /// Values that were freed in slices: big ones, and those of a flushed database.
    pub freed_later: u64,
    /// The keys that defragmentation moved, and those that it passed by.
    pub moved_keys: u64,
    pub unmoved_keys: u64,
    /// The same for the blocks of tables and big values.
    pub moved_chunks: u64,
    pub unmoved_chunks: u64,
    /// How long its passes have lasted: all of them, and the latest.
    pub defragmenting_ms: u64,
    pub last_pass_ms: u64,
}

/// What is too big to free at once.
enum Garbage {
    Object(Box<dyn Object>),
    Table(Table),
    Labels(LabelIndex),
    SlotIndexes(Box<SlotIndexes>),
    LocalTtls(Box<LocalTtls>),
    /// It takes one step.
    Part(Arc<dyn Send + Sync>),
}

pub struct Shard {
    pub index: usize,
    pub(super) databases: Box<[Database]>,
    pub(super) cut: Option<Box<Cut>>,
    /// Databases that were flushed while they had listings.
    pub(super) listed_databases: Vec<(Database, Exemption)>,
    pub(super) may_have_listings: bool,
    /// Whether it keeps histograms of its values' memory. That is settled before it has a key.
    pub counts_memory: bool,
    pub interests: Interests,
    pub recent_writes: RecentWrites,
    pub(super) subscriber_counts: SubscriberCounts,
    pub tally: Tally,
    /// How many changes the shard has ever taken.
    pub changes: u64,
    /// The latest time by which a read that ran behind its ticket has judged expiry here, in Unix milliseconds.
    pub(super) late_read_ms: u64,
    /// The next database to look for expired keys in.
    pub(super) sweep_db: u16,
    garbage: Vec<Garbage>,
    /// Present once the adaptive policy has looked for a key to evict.
    pub(super) model: Option<Box<Model>>,
    /// The share of a core that defragmentation takes, or zero between passes.
    pub defragmenting_percent: u64,
    /// Whether the AOF or the master's stream that follows the loaded data may have been written by percore 0.1.
    pub follows_first_release: bool,
    pub slabs: Slabs,
}

impl Shard {
    pub fn new(index: usize, databases: usize, placement: Placement) -> Box<Shard> {
        Box::new(Shard {
            index,
            databases: std::iter::repeat_with(Database::default).take(databases).collect(),
            cut: None,
            listed_databases: Vec::new(),
            may_have_listings: false,
            counts_memory: false,
            interests: Interests::default(),
            recent_writes: RecentWrites::default(),
            subscriber_counts: SubscriberCounts::default(),
            tally: Tally::default(),
            changes: 0,
            late_read_ms: 0,
            sweep_db: 0,
            garbage: Vec::new(),
            model: None,
            defragmenting_percent: 0,
            follows_first_release: false,
            slabs: Slabs::new(placement),
        })
    }

    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    /// About `count` entries at random, from each database in proportion, or all if there are no more than that.
    pub fn sample(&self, count: usize, random: &mut fastrand::Rng) -> Vec<&Entry> {
        let keys = self.databases.iter().map(Database::keys).sum::<usize>();
        let mut entries = Vec::new();
        for Database { table, .. } in self.databases.iter().filter(|database| database.keys() > 0) {
            if keys <= count {
                table.visit(0..=u64::MAX, &mut |entry| entries.push(entry));
            } else {
                // Rounding at random keeps many small databases from being all left out, or all let in.
                let share = (count * table.len() + random.usize(..keys)) / keys;
                entries.extend((0..share).filter_map(|_| table.random(random)));
            }
        }
        entries
    }

    /// How many values and tables wait to be freed.
    pub fn garbage(&self) -> usize {
        self.garbage.len()
    }

    #[inline]
    pub(super) fn table(&self, db: u16) -> &Table {
        &self.databases[usize::from(db)].table
    }

    #[inline]
    pub(super) fn table_mut(&mut self, db: u16) -> &mut Table {
        &mut self.databases[usize::from(db)].table
    }

    /// The entry at `place`, which counts as a use of it.
    #[inline(always)]
    pub(super) fn touch(&mut self, db: u16, place: Place, usage: Usage, now_ms: u64) -> &mut Entry {
        let entry = self.databases[usize::from(db)].table.get_mut(place);
        let access = usage.touched(entry.access(), now_ms, &mut self.model);
        if entry.access() != access {
            entry.set_access(access);
        }
        entry
    }

    #[inline]
    pub(super) fn insert(&mut self, db: u16, hash: u64, entry: Loose) -> Place {
        let _visit = HomeGuard::to(self.slabs.home());
        let database = &mut self.databases[usize::from(db)];
        database.count_deadline(None, entry.deadline_ms());
        if let Some(slot_indexes) = &mut database.slot_indexes {
            slot_indexes.insert(entry.key(), hash);
        }
        if let Some(listings) = &mut database.listings {
            listings.note(entry.key(), None);
        }
        database.table.insert(hash, entry)
    }

    /// Takes an entry out and frees it. Nobody is told.
    #[inline]
    pub(super) fn remove(&mut self, db: u16, hash: u64, place: Place) {
        let database = &mut self.databases[usize::from(db)];
        let entry = database.table.remove(hash, place);
        database.count_deadline(entry.deadline_ms(), None);
        if let Some(slot_indexes) = &mut database.slot_indexes {
            slot_indexes.remove(entry.key(), hash);
        }
        if let Some(listings) = &mut database.listings {
            listings.note(entry.key(), Some(&entry));
        }
        if let Some(object) = entry.free(&mut self.slabs) {
            database.labels.remove(&*object);
            self.discard(object);
        }
    }

    /// Tells watchers, waiters and caches that a key has changed, and now holds `kind` or is gone.
    #[inline]
    pub(super) fn signal(&mut self, db: u16, key: &[u8], kind: Option<Kind>, journal: &mut Journal) {
        self.changes += 1;
        if let Some(interest) = self.interests.get(db, key) {
            interest.signal(kind, journal);
        }
        if journal.audience.tracking {
            journal.add(db, Effect::Modified, key);
        }
    }

    /// Frees a slice of `object` now, and the rest between requests.
    pub(super) fn discard(&mut self, mut object: Box<dyn Object>) {
        if let Some(cut) = &mut self.cut {
            cut.charge_whole(&*object);
        }
        if !object.dismantle() {
            self.garbage.push(Garbage::Object(object));
        }
    }

    /// Has values that belong to no key freed between requests.
    pub fn discard_later(&mut self, objects: Vec<Box<dyn Object>>) {
        self.garbage.extend(objects.into_iter().map(Garbage::Object));
        self.free_garbage();
    }

    /// Has one part of something big dropped between requests. The part that came last goes first.
    pub fn drop_later(&mut self, part: Arc<impl Send + Sync + 'static>) {
        self.garbage.push(Garbage::Part(part));
    }

    /// Empties a database at once, and frees its keys between requests. A snapshot or a listing may need them first.
    pub(super) fn clear(&mut self, db: u16, bytes_per_key: usize) {
        let database = std::mem::take(&mut self.databases[usize::from(db)]);
        self.databases[usize::from(db)].slot_indexes = database.slot_indexes.as_deref().map(SlotIndexes::renewed);
        self.changes += database.keys() as u64;
        let mut exemption = Exemption::default();
        exemption.set(database.keys() * bytes_per_key);
        match self.cut.as_mut().filter(|_| database.walk.is_some()) {
            Some(cut) => cut.flushed.push((database, exemption)),
            None => self.discard_database(database, exemption),
        }
    }

    /// `exemption` covers the database for as long as a listing keeps it.
    pub(super) fn discard_database(&mut self, database: Database, exemption: Exemption) {
        if database.listings.is_some() {
            return self.listed_databases.push((database, exemption));
        }
        drop(exemption);
        let Database { table, labels, slot_indexes, local_ttls, .. } = database;
        self.garbage.extend(local_ttls.map(Garbage::LocalTtls));
        self.garbage.extend(slot_indexes.map(Garbage::SlotIndexes));
        self.garbage.extend((!labels.is_empty()).then_some(Garbage::Labels(labels)));
        if table.len() > 0 {
            self.garbage.push(Garbage::Table(table));
            self.free_garbage();
        }
    }

    /// Frees a slice of what was discarded, and says whether any is left.
    pub fn free_garbage(&mut self) -> bool {
        /// Objects of a flushed table are small more often than not, so a slice takes several.
        const SMALL_OBJECTS: usize = 16;
        for _ in 0..SMALL_OBJECTS {
            match self.garbage.pop() {
                Some(Garbage::Object(mut object)) => {
                    if object.dismantle() {
                        self.tally.freed_later += 1;
                        continue;
                    }
                    self.garbage.push(Garbage::Object(object));
                }
                Some(Garbage::Table(mut table)) => {
                    let below_its_objects = self.garbage.len();
                    let free = |entry: Loose| match entry.free(&mut self.slabs) {
                        Some(object) => {
                            if let Some(cut) = &mut self.cut {
                                cut.charge_whole(&*object);
                            }
                            self.garbage.push(Garbage::Object(object));
                        }
                        None => self.tally.freed_later += 1,
                    };
                    if !table.dismantle(free) {
                        self.garbage.insert(below_its_objects, Garbage::Table(table));
                    }
                }
                Some(Garbage::Labels(mut labels)) => {
                    if !labels.dismantle() {
                        self.garbage.push(Garbage::Labels(labels));
                    }
                }
                Some(Garbage::SlotIndexes(mut slot_indexes)) => {
                    if !slot_indexes.dismantle() {
                        self.garbage.push(Garbage::SlotIndexes(slot_indexes));
                    }
                }
                Some(Garbage::LocalTtls(mut ttls)) => {
                    if !ttls.dismantle() {
                        self.garbage.push(Garbage::LocalTtls(ttls));
                    }
                }
                Some(Garbage::Part(part)) => {
                    drop(part);
                    self.tally.freed_later += 1;
                }
                None => self.garbage.shrink_to(SMALL_OBJECTS),
            }
            break;
        }
        !self.garbage.is_empty()
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        for db in 0..self.databases.len() {
            self.clear(db as u16, 0);
        }
        let flushed = self.cut.take().into_iter().flat_map(|cut| cut.flushed);
        for (database, exemption) in flushed.chain(std::mem::take(&mut self.listed_databases)) {
            self.discard_database(Database { listings: None, ..database }, exemption);
        }
        while self.free_garbage() {}
    }
}
