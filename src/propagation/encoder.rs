//! Strings writes together as a reader of the AOF or the replication stream is to get them: each in its database, and
//! those of one command, transaction or script between `MULTI` and `EXEC`.

use std::sync::Arc;

use crate::keyspace::{Destinations, Effect, EffectRecord};
use crate::resp::request;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

#[derive(Default)]
pub(super) struct Encoder {
    pub bytes: Vec<u8>,
    /// The database that a reader has selected after those.
    pub db: Option<u16>,
    unit: Option<Unit>,
}

/// The command, transaction or script whose effects are coming in.
struct Unit {
    /// Its number in the round, and its client. The blocked clients that one write serves share a number.
    identity: (u32, u64),
    /// Where it starts, for a `MULTI` to go if a second effect comes.
    start: usize,
    is_wrapped: bool,
}

impl Encoder {
    #[inline]
    pub fn write(&mut self, record: &EffectRecord, command: &[u8]) {
        let identity = (record.position.unit, record.client);
        match &mut self.unit {
            // The server's own deletions have no client, and each stands alone.
            Some(unit) if unit.identity == identity && record.client != 0 => {
                if !std::mem::replace(&mut unit.is_wrapped, true) {
                    self.bytes.splice(unit.start..unit.start, MULTI.iter().copied());
                }
            }
            _ => {
                self.end_unit();
                self.unit = Some(Unit { identity, start: self.bytes.len(), is_wrapped: false });
            }
        }
        self.select(record.db);
        self.bytes.extend_from_slice(command);
    }

    /// Adds whole units that another core has encoded.
    #[inline]
    pub fn append(&mut self, encoded: &Encoded) {
        let opening_len = if encoded.bytes.starts_with(MULTI) { MULTI.len() } else { 0 };
        let (opening, rest) = encoded.bytes.split_at(opening_len);
        self.end_unit();
        self.bytes.extend_from_slice(opening);
        self.select(encoded.first_db);
        self.bytes.extend_from_slice(rest);
        self.db = Some(encoded.last_db);
    }

    #[inline]
    pub fn end_unit(&mut self) {
        if self.unit.take().is_some_and(|unit| unit.is_wrapped) {
            self.bytes.extend_from_slice(EXEC);
        }
    }

    #[inline]
    fn select(&mut self, db: u16) {
        if self.db.replace(db) != Some(db) {
            self.spell(&[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
        }
    }

    pub fn spell(&mut self, words: &[&[u8]]) {
        request::write(&mut self.bytes, words).expect("a vector takes any write");
    }
}

/// Whole units, for a reader that has selected `first_db`.
pub(super) struct Encoded {
    pub bytes: Arc<[u8]>,
    pub first_db: u16,
    pub last_db: u16,
}

impl Encoded {
    fn of(effects: &[(&EffectRecord, &[u8])], reader: Destinations) -> Option<Encoded> {
        let is_for_reader = |record: &EffectRecord| matches!(record.effect, Effect::Write(all) if all.contains(reader));
        let writes = effects.iter().filter(|(record, _)| is_for_reader(record));
        let first_db = writes.clone().next()?.0.db;
        let bytes = Vec::with_capacity(writes.clone().map(|(_, command)| command.len()).sum());
        let mut encoder = Encoder { bytes, db: Some(first_db), unit: None };
        for (record, command) in writes {
            encoder.write(record, command);
        }
        encoder.end_unit();
        Some(Encoded { bytes: encoder.bytes.into(), first_db, last_db: encoder.db.unwrap_or(first_db) })
    }
}

/// The writes of one round.
pub struct EncodedWrites {
    aof: Option<Encoded>,
    /// There if a script has had the replicas get other writes than the AOF.
    replicas: Option<Box<Option<Encoded>>>,
}

impl EncodedWrites {
    /// `effects` are sorted by position.
    pub fn of(effects: &[(&EffectRecord, &[u8])]) -> EncodedWrites {
        let is_for_one = |record: &EffectRecord| matches!(record.effect, Effect::Write(readers) if !readers.is_all());
        let differ = effects.iter().any(|(record, _)| is_for_one(record));
        EncodedWrites {
            aof: Encoded::of(effects, Destinations::AOF),
            replicas: differ.then(|| Box::new(Encoded::of(effects, Destinations::REPLICAS))),
        }
    }

    pub fn bytes(&self) -> usize {
        self.aof.iter().chain(self.replicas.as_deref().into_iter().flatten()).map(|encoded| encoded.bytes.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.for_aof().is_none() && self.for_replicas().is_none()
    }

    pub(super) fn for_aof(&self) -> Option<&Encoded> {
        self.aof.as_ref()
    }

    pub(super) fn for_replicas(&self) -> Option<&Encoded> {
        self.replicas.as_deref().unwrap_or(&self.aof).as_ref()
    }
}
