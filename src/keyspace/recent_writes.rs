//! Remembers, roughly, when each of a shard's keys was last written, so that a read need not wait for the AOF to have the
//! writes of other keys.

use super::Journal;
use crate::types::hash_bytes;

const PLACES: usize = 64;

/// The latest ticket that wrote a key, for each class of keys. It is kept only while writes are propagated.
pub struct RecentWrites([u64; PLACES]);

impl Default for RecentWrites {
    fn default() -> RecentWrites {
        RecentWrites([0; _])
    }
}

impl RecentWrites {
    /// The journal notes it too.
    #[inline(never)]
    pub(super) fn note(&mut self, key: &[u8], journal: &mut Journal) {
        let hash = hash_bytes(key);
        let latest = &mut self.0[hash as usize % PLACES];
        *latest = journal.ticket.max(*latest);
        journal.touch(hash, true);
    }

    pub(super) fn note_all(&mut self, ticket: u64) {
        self.0 = self.0.map(|latest| ticket.max(latest));
    }

    /// No later ticket has written `key`, in any database.
    #[inline]
    pub fn latest(&self, key: &[u8]) -> u64 {
        self.0[hash_bytes(key) as usize % PLACES]
    }
}
