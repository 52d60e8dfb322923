//! The writes of all rounds, in ticket order, as the commands that repeat them.
//!
//! The append-only file and the replicas each have a [`CommandStream`] of their own, since they start at different
//! moments and a script may speak to one alone. A stream hands its sink one chunk for each round.

use std::sync::Arc;

use crate::keyspace::{Destinations, Effect, EffectRecord};
use crate::resp::request;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
const KEPT_BYTES: usize = 1 << 20;

/// Takes a stream's bytes. It is called with the propagator in hand, so it must not block.
pub trait StreamSink: Send {
    /// `chunk` holds whole units, and ends at offset `end` of the stream.
    fn append(&mut self, chunk: Arc<[u8]>, end: u64);
}

#[derive(Default)]
pub struct WriteLog {
    pub aof: CommandStream,
    pub replicas: CommandStream,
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
        }
    }

    /// Hands over what a round has added.
    #[inline]
    pub fn end_round(&mut self) -> Option<AofDue> {
        self.replicas.flush();
        self.aof.flush();
        let aof_offset = self.aof.offset();
        let has_written = std::mem::replace(&mut self.aof_settled, aof_offset) != aof_offset;
        (has_written || self.aof.is_attached()).then_some(AofDue { aof_offset, has_written })
    }
}

#[derive(Default)]
pub struct CommandStream {
    sink: Option<Box<dyn StreamSink>>,
    /// The offset at which `pending` starts.
    handed_over: u64,
    pending: Vec<u8>,
    /// The database that a reader of the stream has selected.
    db: Option<u16>,
    unit: Option<Unit>,
}

/// The command, transaction or script whose effects are coming in.
struct Unit {
    /// Its number in the round, and its client. The blocked clients that one write serves share a number.
    identity: (u32, u64),
    /// Where it starts in the pending bytes, for a `MULTI` to go if a second effect comes.
    start: usize,
    is_wrapped: bool,
}

impl CommandStream {
    /// Has what follows go to `sink`, counted from `offset`.
    pub fn attach(&mut self, sink: Box<dyn StreamSink>, offset: u64) {
        self.flush();
        self.sink = Some(sink);
        self.handed_over = offset;
        self.db = None;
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
        self.handed_over + self.pending.len() as u64
    }

    /// Has the next effect name its database, for a reader who starts here.
    pub fn forget_db(&mut self) {
        self.db = None;
    }

    /// Adds a command that belongs to no database and no unit.
    pub fn command(&mut self, words: &[&[u8]]) {
        if self.is_attached() {
            self.end_unit();
            self.spell(words);
        }
    }

    /// Ends the open unit, and hands what is pending to the sink.
    #[inline]
    pub fn flush(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        self.end_unit();
        self.handed_over = self.offset();
        if let Some(sink) = &mut self.sink {
            sink.append(self.pending.as_slice().into(), self.handed_over);
        }
        self.pending.clear();
        self.pending.shrink_to(KEPT_BYTES);
    }

    #[inline]
    fn effect(&mut self, record: &EffectRecord, command: &[u8]) {
        if !self.is_attached() {
            return;
        }
        let identity = (record.position.unit, record.client);
        match &mut self.unit {
            // The server's own deletions have no client, and each stands alone.
            Some(unit) if unit.identity == identity && record.client != 0 => {
                if !std::mem::replace(&mut unit.is_wrapped, true) {
                    self.pending.splice(unit.start..unit.start, MULTI.iter().copied());
                }
            }
            _ => {
                self.end_unit();
                self.unit = Some(Unit { identity, start: self.pending.len(), is_wrapped: false });
            }
        }
        if self.db.replace(record.db) != Some(record.db) {
            self.spell(&[b"SELECT", itoa::Buffer::new().format(record.db).as_bytes()]);
        }
        self.pending.extend_from_slice(command);
    }

    #[inline]
    fn end_unit(&mut self) {
        if self.unit.take().is_some_and(|unit| unit.is_wrapped) {
            self.pending.extend_from_slice(EXEC);
        }
    }

    fn spell(&mut self, words: &[&[u8]]) {
        request::write(&mut self.pending, words).expect("a vector takes any write");
    }
}
