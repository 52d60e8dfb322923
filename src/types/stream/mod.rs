//! Streams: a log of entries, and the consumer groups that read it.
//!
//! A block of the log holds the same entries as a node of Redis's would, though in fewer bytes,
//! because approximate trimming drops whole blocks and so shows clients where they end.

mod block;
mod group;
mod id;
mod idempotence;
mod log;
#[cfg(test)]
mod tests;

pub use self::block::{Entry, Field};
pub use self::group::{Consumer, Group, Groups, Name, Pending};
pub use self::id::{Id, IdText};
pub use self::idempotence::{Idempotence, Window, token_of};
pub use self::log::{Log, Threshold};
use super::sequence::{DISMANTLE_BUDGET, Dismantle};
use super::{Cell, Holder, Object, Stored, StoredMut, unshare_fields};
use crate::memory::Compactor;
use crate::types::compaction::Compact;

/// The most bytes in a block, whatever the settings, and in an entry.
pub const MAX_BLOCK_BYTES: usize = 1 << 30;

/// When a block is full.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    max_entries: usize,
    max_bytes: usize,
}

impl Limits {
    /// Reads `stream-node-max-entries` and `stream-node-max-bytes`, where zero is no limit.
    #[inline]
    pub fn new(max_entries: usize, max_bytes: usize) -> Limits {
        let or_unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
        Limits { max_entries: or_unlimited(max_entries), max_bytes: or_unlimited(max_bytes).min(MAX_BLOCK_BYTES) }
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits::new(100, 4096)
    }
}

/// What a deletion does about the groups that still refer to an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum References {
    /// Deletes the entry, and leaves it pending.
    #[default]
    Keep,
    /// Deletes the entry, and drops it from every group.
    Delete,
    /// Spares the entry until every group has read and acknowledged it.
    Respect,
}

/// A request to remove a stream's oldest entries.
#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    pub references: References,
    /// Makes the trim approximate: it stops before a block that could take it past this many entries in all. If it
    /// keeps references, it also drops only whole blocks.
    pub limit: Option<u64>,
}

/// What a trim has removed.
#[derive(Clone, Copy, Debug)]
pub struct Trimmed {
    pub count: u64,
    /// The newest entry that went, if the trim respected references, and so may have left older ones.
    pub last_acknowledged: Option<Id>,
}

data_type!(
    /// A stream, which is boxed from its first write on, and outlives its entries.
    Stream: Stream
);

#[derive(Clone, Default)]
pub struct Contents {
    pub log: Log,
    pub groups: Groups,
    pub idempotence: Idempotence,
}

impl<C: Holder> Stream<C> {
    #[inline]
    pub fn contents(&self) -> &Contents {
        static EMPTY: Contents = Contents { log: Log::new(), groups: Groups::new(), idempotence: Idempotence::DEFAULT };
        match self.0.stored() {
            Stored::Packed(_) => &EMPTY,
            Stored::Boxed(object) => object.cast(),
        }
    }

    #[inline]
    pub fn log(&self) -> &Log {
        &self.contents().log
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.contents().groups.get(name)
    }

    pub fn encoding(&self) -> &'static str {
        self.contents().encoding()
    }
}

impl<C: Cell> Stream<C> {
    #[inline]
    pub fn contents_mut(&mut self) -> &mut Contents {
        if let Stored::Packed(_) = self.0.stored() {
            self.0.set_boxed(Box::new(Contents::default()));
        }
        let StoredMut::Boxed(object) = self.0.stored_mut() else { unreachable!("the stream is boxed") };
        object.cast_mut()
    }
}

impl Contents {
    #[inline]
    pub fn trim(&mut self, trim: Trim) -> Trimmed {
        let Contents { log, groups, .. } = self;
        let len = log.len();
        let mut last_acknowledged = None;
        match (trim.references, trim.limit) {
            (References::Keep, Some(limit)) => log.trim_blocks(trim.threshold, limit),
            (References::Keep, None) => {
                log.trim_blocks(trim.threshold, u64::MAX);
                log.trim_entries(trim.threshold, Id::MAX, None, |_| true);
            }
            (references, limit) => {
                // No entry that a group has yet to read is acknowledged, so there is no need to look at those.
                let readers = groups.iter().filter(|_| references == References::Respect);
                let last_id = readers.map(|(_, group)| group.last_id).min().unwrap_or(Id::MAX);
                log.trim_entries(trim.threshold, last_id, limit, |id| {
                    let goes = release(groups, id, references);
                    if goes && references == References::Respect {
                        last_acknowledged = Some(id);
                    }
                    goes
                });
            }
        }
        Trimmed { count: len - log.len(), last_acknowledged }
    }

    /// Whether any group has `id` pending.
    pub fn is_pending(&self, id: Id) -> bool {
        self.groups.iter().any(|(_, group)| group.is_pending(id))
    }

    /// Does about the groups' references to `id` as `references` says. Returns whether the entry may go.
    pub fn release(&mut self, id: Id, references: References) -> bool {
        release(&mut self.groups, id, references)
    }
}

fn release(groups: &mut Groups, id: Id, references: References) -> bool {
    match references {
        References::Keep => true,
        References::Respect => groups.iter().all(|(_, group)| id <= group.last_id && !group.is_pending(id)),
        References::Delete => {
            let holders: Vec<_> =
                groups.iter().filter(|(_, group)| group.is_pending(id)).map(|pair| pair.0.clone()).collect();
            for name in holders {
                groups.edit(&name, |group| group.acknowledge(id));
            }
            true
        }
    }
}

impl Object for Contents {
    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn is_empty(&self) -> bool {
        false
    }

    /// Scales up from the first few groups, to be quick however many there are.
    fn memory(&self) -> usize {
        const SAMPLES: usize = 8;
        let mut bytes = size_of::<Contents>() + self.log.memory() + self.idempotence.memory();
        if !self.groups.is_empty() {
            let sampled: usize = self.groups.iter().take(SAMPLES).map(|(_, group)| group.memory()).sum();
            bytes += self.groups.memory() + sampled / self.groups.len().min(SAMPLES) * self.groups.len();
        }
        bytes
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.log.compact(cursor, compactor)
    }

    fn dismantle(&mut self) -> bool {
        let mut budget = DISMANTLE_BUDGET;
        self.log.dismantle(&mut budget) && self.groups.dismantle(&mut budget) && self.idempotence.dismantle(&mut budget)
    }

    fn next_deadline_ms(&self) -> Option<u64> {
        self.idempotence.next_deadline_ms()
    }
}

unshare_fields!(Contents: log, groups, idempotence);
