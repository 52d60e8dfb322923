//! What concerns a whole database. Counts and scans are of the shards in hand, and the rest needs them all.

use std::ops::RangeInclusive;

use super::table::Table;
use super::{Cursor, Effect, Entry, Keys, SLOTS, Shard, slot_of};
use crate::resp::Words;
use crate::types::hash_bytes;
use crate::{fiber, memory};

impl Shard {
    /// Visits the entries of a database whose hashes are in `hashes`, the expired ones too, but no hidden ones.
    pub fn visit<'a>(&'a self, db: u16, hashes: RangeInclusive<u64>, mut visit: impl FnMut(&'a Entry)) {
        let database = &self.databases[usize::from(db)];
        database.table.visit(hashes, &mut |entry| {
            fiber::step();
            if !database.hides(entry.key()) {
                visit(entry);
            }
        });
    }
}

impl Keys {
    /// How many databases there are.
    pub fn database_count(&self) -> usize {
        self.shards().next().map_or(0, |shard| shard.databases.len())
    }

    /// The keys in the current database, those that have expired but are not yet reclaimed included.
    pub fn count(&self) -> usize {
        self.shards().map(|shard| shard.table(self.db).len()).sum()
    }

    /// As [`Keys::count`], without those that are [hidden](super::slot_index).
    pub fn count_shown(&self) -> usize {
        self.count() - self.shards().map(|shard| shard.databases[usize::from(self.db)].hidden_keys()).sum::<usize>()
    }

    /// The key's shard is in hand.
    pub(super) fn is_hidden(&self, key: &[u8]) -> bool {
        self.shards().any(|shard| shard.databases[0].hidden_slots().is_some()) && self.is_hidden_slot(slot_of(key))
    }

    /// Visits about `count` keys from `cursor` on, and returns the next cursor, or zero at the end.
    ///
    /// A whole scan visits every key that lasts through it exactly once. It skips expired keys.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a Entry)) -> u64 {
        let cursor = Cursor::new(cursor);
        let end = cursor.reach_in_share(count, self.count(), 1);
        self.visit(cursor.hashes(end), |entry| {
            if !self.is_expired(entry) {
                visit(entry);
            }
        });
        Cursor::number_at(end, self.count())
    }

    /// Of the keys that have some hashes and whose names are wanted, visits the live ones and reclaims the expired ones.
    pub fn visit_and_reclaim(
        &mut self,
        hashes: RangeInclusive<u64>,
        is_wanted: impl Fn(&[u8]) -> bool,
        mut visit: impl FnMut(&Entry),
    ) {
        let mut expired = Words::default();
        self.visit(hashes, |entry| {
            if !is_wanted(entry.key()) {
                return;
            }
            if self.is_expired(entry) {
                expired.push(entry.key());
            } else {
                visit(entry);
            }
        });
        for key in expired.args() {
            self.contains(key);
        }
    }

    fn visit<'a>(&'a self, hashes: RangeInclusive<u64>, mut visit: impl FnMut(&'a Entry)) {
        for shard in self.shards() {
            shard.visit(self.db, hashes.clone(), &mut visit);
        }
    }

    /// A key at random. Expired keys that it meets are reclaimed.
    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        /// Where expired keys cannot be reclaimed, one of them is returned in the end, as Redis does.
        const HIDDEN_TRIES: usize = 100;
        let mut random = self.random.fork();
        let mut hidden = 0;
        loop {
            let count = self.count();
            let rank = (count > 0).then(|| random.usize(..count))?;
            let key = self.table_at_rank(rank)?.random(&mut random)?.key();
            let key =
                if self.is_hidden(key) { self.first_shown_key(random.u16(..SLOTS as u16))? } else { key }.to_vec();
            if self.contains(&key) || hidden == HIDDEN_TRIES {
                return Some(key);
            }
            if self.count() == count {
                hidden += 1;
            }
        }
    }

    /// The table that has the key at `rank`, if the current database's tables are counted one after another.
    fn table_at_rank(&self, mut rank: usize) -> Option<&Table> {
        for table in self.shards().map(|shard| shard.table(self.db)) {
            if rank < table.len() {
                return Some(table);
            }
            rank -= table.len();
        }
        None
    }

    /// Deletes every key of a database. The memory is freed between requests.
    pub fn flush(&mut self, db: u16) {
        self.signal_keys_of(&[db]);
        let may_be_kept = self.shards().any(|shard| shard.cut.is_some() || shard.may_have_listings);
        let bytes_per_key = if may_be_kept { self.mean_key_bytes() } else { 0 };
        for shard in self.shards_mut() {
            shard.clear(db, bytes_per_key);
        }
    }

    /// An estimate, which takes all that is in use for data.
    fn mean_key_bytes(&mut self) -> usize {
        self.report_memory();
        let keys: usize = self.shards().flat_map(|shard| shard.databases()).map(|database| database.keys()).sum();
        memory::unexempt_bytes() / keys.max(1)
    }

    /// Exchanges the keys of two databases. Watchers and waiters stay with their number.
    pub fn swap(&mut self, first: u16, second: u16) {
        self.reclaim_watched(&[first, second]);
        self.signal_keys_of(&[first, second]);
        for shard in self.shards_mut() {
            shard.databases.swap(first.into(), second.into());
            shard.changes += 1;
            if let Some(cut) = &mut shard.cut {
                cut.first_db = 0;
            }
        }
    }

    /// Reclaims the expired keys that would take the place of a watched one, since to its watcher they are no change.
    fn reclaim_watched(&mut self, dbs: &[u16]) {
        let interests = self.shards().flat_map(|shard| shard.interests.iter());
        let watched = interests.filter(|interest| dbs.contains(&interest.db) && !interest.watches.is_empty());
        for key in watched.map(|interest| interest.key.clone()).collect::<Vec<_>>() {
            for &db in dbs.iter() {
                self.in_db(db, |keys| keys.contains(&key));
            }
        }
    }

    /// Tells those who care about a key of these databases, if any of them has that key.
    fn signal_keys_of(&mut self, dbs: &[u16]) {
        self.journal.changes += 1;
        if self.journal.audience.tracking {
            self.journal.add(dbs[0], Effect::Flushed, &[]);
        }
        for index in self.held() {
            let (shard, journal) = self.split(index);
            shard.recent_writes.note_all(journal.ticket);
            for interest in shard.interests.iter().filter(|interest| dbs.contains(&interest.db)) {
                if dbs.iter().any(|&db| shard.table(db).find(hash_bytes(&interest.key), &interest.key).is_some()) {
                    interest.spoil_watches();
                    interest.wake(journal);
                }
            }
        }
    }
}
