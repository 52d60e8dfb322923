//! The clients that care about one of a shard's keys, whether or not it exists: watchers and waiters.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashTable;

use super::Journal;
use crate::types::{Kind, hash_bytes};

/// Set when a key that a client watches is changed. The order makes it visible to that client's `EXEC`.
pub type Watch = Arc<AtomicBool>;

/// A blocked client. The keyspace keeps its place in line, and the order knows what it waits to do.
pub type Waiter = Arc<dyn Any + Send + Sync>;

pub struct Interest {
    pub db: u16,
    pub key: Box<[u8]>,
    pub watches: Vec<Watch>,
    /// In order of arrival.
    pub waiters: VecDeque<Waiter>,
    /// How many of the waiters must hear that the key has gone.
    pub woken_when_gone: usize,
    /// The kinds of value that its waiters have asked for, as bits.
    wanted_kinds: u8,
}

impl Interest {
    pub fn want(&mut self, kind: Kind) {
        self.wanted_kinds |= 1 << kind as u8;
    }

    /// For a key that now holds `kind`, or is gone.
    ///
    /// Keys are served in the order in which they were woken, so one that could serve nobody must not take a place.
    pub(super) fn signal(&self, kind: Option<Kind>, journal: &mut Journal) {
        if journal.undo.is_on {
            journal.undo.watches.extend_from_slice(&self.watches);
        } else {
            self.spoil_watches();
        }
        if self.woken_when_gone > 0 || kind.is_some_and(|kind| self.wanted_kinds >> kind as u8 & 1 != 0) {
            self.wake(journal);
        }
    }

    pub(super) fn spoil_watches(&self) {
        for watch in &self.watches {
            watch.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn wake(&self, journal: &mut Journal) {
        if !self.waiters.is_empty() && journal.fed.last().is_none_or(|(db, key)| (*db, key) != (self.db, &self.key)) {
            journal.fed.push((self.db, self.key.clone()));
        }
    }
}

#[derive(Default)]
pub struct Interests {
    by_key: HashTable<Interest>,
}

impl Interests {
    #[inline]
    pub fn get(&self, db: u16, key: &[u8]) -> Option<&Interest> {
        if self.by_key.is_empty() {
            return None;
        }
        self.by_key.find(hash_bytes(key), |interest| interest.db == db && *interest.key == *key)
    }

    /// Lets `change` add or remove watchers and waiters of a key.
    pub fn update(&mut self, db: u16, key: &[u8], change: impl FnOnce(&mut Interest)) {
        let is_it = |interest: &Interest| interest.db == db && *interest.key == *key;
        let entry = self.by_key.entry(hash_bytes(key), is_it, |interest| hash_bytes(&interest.key));
        let mut entry = entry.or_insert_with(|| Interest {
            db,
            key: key.into(),
            watches: Vec::new(),
            waiters: VecDeque::new(),
            woken_when_gone: 0,
            wanted_kinds: 0,
        });
        change(entry.get_mut());
        if entry.get().watches.is_empty() && entry.get().waiters.is_empty() {
            entry.remove();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interest> {
        self.by_key.iter()
    }
}
