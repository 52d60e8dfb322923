//! Reclaims expired keys and hash fields that nobody reads, and the expired records of streams' producers.
//!
//! Redis samples keys at random, and gives up while most are live. Here each segment of a table, and
//! each bucket, keeps its earliest expiry time. A sweep reads those times, and only the keys near one
//! that is due. So it finds every expired key on each pass, at little cost when there are few.

use super::local_ttls::Target;
use super::{Expiry, Keys, Shard, Write};
use crate::resp::Words;
use crate::types::Kind;
use crate::types::hash::Hash;
use crate::types::stream::Stream;

const BUCKETS_PER_SLICE: usize = 32;
const MEMBERS_PER_SLICE: usize = 256;
const LOCAL_TTLS_PER_SLICE: usize = 32;

impl Keys {
    /// Does one slice of a pass over shard `index`, and says whether the pass has further to go.
    pub fn expire_slice(&mut self, index: usize) -> bool {
        let now_ms = self.now_ms;
        let mut budget = BUCKETS_PER_SLICE;
        let mut due = Words::default();
        loop {
            let shard = self.split(index).0;
            let db = shard.sweep_db;
            let swept = shard.table_mut(db).sweep(now_ms, &mut budget, &mut |entry| _ = due.push(entry.key()));
            let is_last = usize::from(db) + 1 == shard.databases.len();
            if swept {
                shard.sweep_db = if is_last { 0 } else { db + 1 };
            }
            let mut members = MEMBERS_PER_SLICE;
            self.in_db(db, |keys| due.args().for_each(|key| keys.reclaim_due(key, &mut members)));
            due.clear();
            if !swept || is_last || members == 0 {
                return !swept || members == 0;
            }
        }
    }

    /// Deletes a key that is due, or else up to `budget` of its fields or records.
    fn reclaim_due(&mut self, key: &[u8], budget: &mut usize) {
        if self.is_hidden(key) {
            return;
        }
        let now_ms = self.now_ms;
        let touches = std::mem::replace(&mut self.touches, false);
        match self.write_any(key) {
            Some(write) if write.entry().kind() == Kind::Hash => *budget -= Hash(write).reclaim_fields(now_ms, *budget),
            Some(write) if write.entry().kind() == Kind::Stream => {
                let mut stream = Stream(write);
                *budget -= stream.contents_mut().idempotence.expire(now_ms, *budget);
                // Nothing is propagated: whoever has the records can tell that they have expired.
                stream.0.unchanged();
            }
            _ => {}
        }
        self.touches = touches;
    }

    /// On a replica, deletes a slice of the keys and fields whose TTLs its own clients have set, and which have run
    /// out. Says whether there may be more.
    pub fn expire_local_slice(&mut self, index: usize) -> bool {
        let now_ms = self.now_ms;
        let mut budget = LOCAL_TTLS_PER_SLICE;
        for db in 0..self.shard(index).databases.len() {
            loop {
                let database = &mut self.shard_mut(index).databases[db];
                database.local_ttls.take_if(|ttls| ttls.is_empty());
                let due = database.local_ttls.as_mut().and_then(|ttls| ttls.pop_due(now_ms, &database.table));
                let Some((target, counts)) = due else { break };
                if counts {
                    self.in_db(db as u16, |keys| keys.reclaim_local(&target));
                }
                budget -= 1;
                if budget == 0 {
                    return true;
                }
            }
        }
        false
    }

    fn reclaim_local(&mut self, target: &Target) {
        // A hash whose own TTL has run out is still the master's to delete.
        let expiry = std::mem::replace(&mut self.expiry, Expiry::Ignore);
        let touches = std::mem::replace(&mut self.touches, false);
        match (self.write_any(&target.key), &target.field) {
            (Some(write), None) => write.expire(),
            (Some(write), Some(field)) => {
                let mut hash = Hash(write);
                hash.remove(field);
                hash.0.expired_fields(&[field]);
            }
            (None, _) => unreachable!("the key has just been found"),
        }
        self.expiry = expiry;
        self.touches = touches;
    }

    /// On a master, which enforces every TTL, frees a slice of what was listed while it was a replica. Says whether
    /// there may be more.
    pub fn forget_local_ttls(&mut self, index: usize) -> bool {
        let mut databases = self.shard_mut(index).databases.iter_mut();
        let Some(database) = databases.find(|database| database.local_ttls.is_some()) else { return false };
        database.local_ttls.take_if(|ttls| ttls.dismantle());
        true
    }
}

impl Shard {
    /// After a whole pass with no write beside it, no key or field expires before this time.
    pub fn earliest_swept_ms(&self) -> u64 {
        self.databases.iter().map(|database| database.table.earliest_swept_ms).min().unwrap_or(u64::MAX)
    }

    /// Whether it lists TTLs that a replica's own clients have set.
    pub fn has_local_ttls(&self) -> bool {
        self.databases.iter().any(|database| database.local_ttls.is_some())
    }
}

impl Hash<Write<'_>> {
    /// Deletes up to `limit` fields that have expired, propagates and announces that, and returns how many.
    pub fn reclaim_fields(&mut self, now_ms: u64, limit: usize) -> usize {
        let fields = self.expire(now_ms, limit);
        self.0.expired_fields(&fields);
        fields.len()
    }
}
