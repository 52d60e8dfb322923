//! The TTLs that a writable replica's own clients have set.
//!
//! A replica leaves each key and hash field for its master to delete. But the master knows nothing of a TTL that was
//! set on the replica, so those are listed here, and the replica enforces them itself.
//!
//! A record counts only while the key or field still has the expiry time that it states. So a write that deletes a key,
//! or lifts its TTL, need not know of this list. Instead each new record has two older ones checked, which keeps the
//! list in proportion to the data.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::table::Table;
use crate::types::hash::Hash;
use crate::types::{Holder, Kind, hash_bytes};

const CHECKS_PER_RECORD: usize = 2;
const RECORDS_FREED_PER_SLICE: usize = 256;

/// What has a TTL: a key, or a field of the hash at a key.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Target {
    pub key: Box<[u8]>,
    pub field: Option<Box<[u8]>>,
}

impl Target {
    pub fn new(key: &[u8], field: Option<&[u8]>) -> Target {
        Target { key: key.into(), field: field.map(Box::from) }
    }

    /// The expiry time that it has now.
    fn deadline_ms(&self, table: &Table) -> Option<u64> {
        let entry = table.get(table.find(hash_bytes(&self.key), &self.key)?);
        match &self.field {
            None => entry.deadline_ms(),
            Some(field) if entry.kind() == Kind::Hash => Hash(entry.stored()).get(field)?.deadline_ms,
            Some(_) => None,
        }
    }
}

/// Those of one shard's part of a database.
#[derive(Default)]
pub struct LocalTtls {
    deadlines_ms: BTreeMap<Arc<Target>, u64>,
    by_deadline: BTreeSet<(u64, Arc<Target>)>,
    last_checked: Option<Arc<Target>>,
}

impl LocalTtls {
    pub(super) fn is_empty(&self) -> bool {
        self.deadlines_ms.is_empty()
    }

    pub(super) fn insert(&mut self, target: Target, deadline_ms: u64, table: &Table) {
        for _ in 0..CHECKS_PER_RECORD {
            self.check_next(table);
        }
        self.remove(&target);
        let target = Arc::new(target);
        self.by_deadline.insert((deadline_ms, target.clone()));
        self.deadlines_ms.insert(target, deadline_ms);
    }

    pub(super) fn remove(&mut self, target: &Target) {
        if let Some((target, deadline_ms)) = self.deadlines_ms.remove_entry(target) {
            self.by_deadline.remove(&(deadline_ms, target));
        }
    }

    /// Takes out the earliest record if its expiry time is before `now_ms`, and says whether it still counts.
    pub(super) fn pop_due(&mut self, now_ms: u64, table: &Table) -> Option<(Arc<Target>, bool)> {
        let (deadline_ms, target) = self.by_deadline.first().filter(|(due_ms, _)| *due_ms < now_ms)?.clone();
        self.remove(&target);
        let counts = target.deadline_ms(table) == Some(deadline_ms);
        Some((target, counts))
    }

    /// Frees a slice of the records, and says whether that was all.
    pub fn dismantle(&mut self) -> bool {
        for _ in 0..RECORDS_FREED_PER_SLICE {
            let Some((_, target)) = self.by_deadline.pop_first() else { return true };
            self.deadlines_ms.remove(&target);
        }
        false
    }

    /// Goes one step round the records, and drops the one there if it no longer counts.
    fn check_next(&mut self, table: &Table) {
        let start = self.last_checked.take().map_or(Bound::Unbounded, Bound::Excluded);
        let Some((target, &deadline_ms)) = self.deadlines_ms.range((start, Bound::Unbounded)).next() else { return };
        let target = target.clone();
        if target.deadline_ms(table) != Some(deadline_ms) {
            self.remove(&target);
        }
        self.last_checked = Some(target);
    }
}
