//! The writes of all rounds, in ticket order, as the commands that repeat them.
//!
//! The append-only file and the replicas each have a [`CommandStream`] of their own, since they start at different
//! moments and a script may speak to one alone. A stream hands its sink the writes of all the rounds that end together at
//! once. It copies those of small rounds into one chunk, and passes the others on by reference.

use std::sync::Arc;
use std::vec::Drain;

use super::encoder::{Encoded, EncodedWrites, Encoder};
use crate::keyspace::{Destinations, Effect, EffectRecord};

const KEPT_BYTES: usize = 1 << 20;
/// Fewer bytes are cheaper to copy than to refer to.
const MIN_SHARED_BYTES: usize = 512;

/// Takes a stream's bytes. It is called with the propagator in hand, so it must not block.
pub trait StreamSink: Send {
    /// Each chunk holds whole units, and the first is at offset `start` of the stream.
    fn append(&mut self, chunks: Drain<Arc<[u8]>>, start: u64);

    /// Comes before the pushes of a round that has the propagator in hand. `has_pending` says whether bytes will follow.
    fn announce(&mut self, _turn: u64, _has_pending: bool) {}
}

#[derive(Default)]
pub struct WriteLog {
    pub aof: CommandStream,
    pub replicas: CommandStream,
    /// What the replicas get, for a slot migration to pick its slots' writes from.
    pub migration: CommandStream,
    /// The append-only file's offset as the last round ended.
    aof_settled: u64,
}

/// What a round must wait for, before anyone may hear of what it wrote or read.
#[derive(Clone, Copy, Debug)]
pub struct AofDue {
    pub aof_offset: u64,
    /// Whether the round itself added to the file.
    pub has_written: bool,
}

impl WriteLog {
    /// Takes in an effect, if it is a write.
    #[inline]
    pub(super) fn observe(&mut self, record: &EffectRecord, bytes: &[u8]) {
        let Effect::Write(readers) = record.effect else { return };
        if readers.contains(Destinations::AOF) {
            self.aof.effect(record, bytes);
        }
        if readers.contains(Destinations::REPLICAS) {
            self.replicas.effect(record, bytes);
            self.migration.effect(record, bytes);
        }
    }

    /// Takes in all the writes of a round. They are handed over at the next [`WriteLog::flush`].
    #[inline]
    pub fn append(&mut self, writes: &EncodedWrites) -> Option<AofDue> {
        self.aof.append(writes.for_aof());
        self.replicas.append(writes.for_replicas());
        self.migration.append(writes.for_replicas());
        self.settle()
    }

    #[inline]
    pub fn flush(&mut self) {
        self.replicas.flush();
        self.aof.flush();
        self.migration.flush();
    }

    /// Hands over what a round has added while it had the propagator in hand.
    #[inline]
    pub fn end_round(&mut self) -> Option<AofDue> {
        self.flush();
        self.settle()
    }

    #[inline]
    fn settle(&mut self) -> Option<AofDue> {
        let aof_offset = self.aof.offset();
        let has_written = std::mem::replace(&mut self.aof_settled, aof_offset) != aof_offset;
        (has_written || self.aof.is_attached()).then_some(AofDue { aof_offset, has_written })
    }
}

#[derive(Default)]
pub struct CommandStream {
    sink: Option<Box<dyn StreamSink>>,
    /// The offsets at which `chunks` start and end.
    handed_over: u64,
    sealed: u64,
    chunks: Vec<Arc<[u8]>>,
    pending: Encoder,
}

impl CommandStream {
    /// Has what follows go to `sink`, counted from `offset`.
    pub fn attach(&mut self, sink: Box<dyn StreamSink>, offset: u64) {
        self.flush();
        self.sink = Some(sink);
        self.handed_over = offset;
        self.sealed = offset;
        self.pending.db = None;
    }

    pub fn detach(&mut self) {
        self.flush();
        self.sink = None;
    }

    #[inline]
    pub fn is_attached(&self) -> bool {
        self.sink.is_some()
    }

    /// How many bytes the stream has had.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.sealed + self.pending.bytes.len() as u64
    }

    /// Whether the next flush has anything to hand over.
    #[inline]
    pub fn has_pending(&self) -> bool {
        self.offset() > self.handed_over
    }

    #[inline]
    pub(super) fn announce(&mut self, turn: u64) {
        let has_pending = self.has_pending();
        if let Some(sink) = &mut self.sink {
            sink.announce(turn, has_pending);
        }
    }

    /// Has the next effect name its database, for a reader who starts here.
    pub fn forget_db(&mut self) {
        self.pending.db = None;
    }

    /// Adds a command that belongs to no database and no unit.
    pub fn command(&mut self, words: &[&[u8]]) {
        if self.is_attached() {
            self.pending.end_unit();
            self.pending.spell(words);
        }
    }

    /// Ends the open unit, and hands what is pending to the sink.
    #[inline]
    pub fn flush(&mut self) {
        self.seal_pending();
        if let Some(sink) = self.sink.as_mut().filter(|_| !self.chunks.is_empty()) {
            sink.append(self.chunks.drain(..), std::mem::replace(&mut self.handed_over, self.sealed));
        }
    }

    #[inline]
    fn seal_pending(&mut self) {
        if !self.pending.bytes.is_empty() {
            self.pending.end_unit();
            self.add_chunk(self.pending.bytes.as_slice().into());
            self.pending.bytes.clear();
            self.pending.bytes.shrink_to(KEPT_BYTES);
        }
    }

    #[inline]
    fn add_chunk(&mut self, chunk: Arc<[u8]>) {
        self.sealed += chunk.len() as u64;
        self.chunks.push(chunk);
    }

    #[inline]
    fn effect(&mut self, record: &EffectRecord, command: &[u8]) {
        if self.is_attached() {
            self.pending.write(record, command);
        }
    }

    #[inline]
    fn append(&mut self, encoded: Option<&Encoded>) {
        let Some(encoded) = encoded.filter(|_| self.is_attached()) else { return };
        if encoded.bytes.len() < MIN_SHARED_BYTES || self.pending.db != Some(encoded.first_db) {
            return self.pending.append(encoded);
        }
        self.seal_pending();
        self.add_chunk(encoded.bytes.clone());
        self.pending.db = Some(encoded.last_db);
    }
}
