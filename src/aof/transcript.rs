//! A base made of commands, for `aof-use-rdb-preamble no`. It is transcribed from the snapshot, off the shards' cores.

use std::io::{self, Write};

use crate::rdb::{self, KeyRecord, Limits, Record, payload};
use crate::resp::{Words, float, request};
use crate::types::array::Array;
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::string::Text;
use crate::types::{Holder, Kind, Stored};

const MEMBERS_PER_COMMAND: usize = 64;

/// Takes the bytes of a snapshot, and writes the commands that rebuild its data.
pub struct Transcript<W> {
    framer: rdb::Framer,
    unread: Vec<u8>,
    writer: CommandWriter<W>,
}

struct CommandWriter<W> {
    out: W,
    db: Option<u32>,
}

impl<W: Write> Transcript<W> {
    /// `out` gets many small writes.
    pub fn new(out: W) -> Transcript<W> {
        Transcript { framer: rdb::Framer::new(false), unread: Vec::new(), writer: CommandWriter { out, db: None } }
    }

    pub fn into_inner(self) -> W {
        self.writer.out
    }
}

impl<W: Write> Write for Transcript<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unread.extend_from_slice(bytes);
        let mut outcome = Ok(());
        let consumed = self.framer.feed(&self.unread, |record| {
            if outcome.is_ok() {
                outcome = self.writer.record(record, &self.unread);
            }
        });
        self.unread.drain(..consumed.map_err(io::Error::other)?);
        outcome.map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.out.flush()
    }
}

impl<W: Write> CommandWriter<W> {
    fn record(&mut self, record: Record, bytes: &[u8]) -> io::Result<()> {
        match record {
            Record::Key(record) => self.key(&record, bytes),
            Record::Function(source) => self.command(&[b"FUNCTION", b"LOAD", &source]),
            Record::Refused(error) => Err(io::Error::other(error)),
            Record::Aux { .. } | Record::SizeHint { .. } => Ok(()),
        }
    }

    fn key(&mut self, record: &KeyRecord, bytes: &[u8]) -> io::Result<()> {
        if self.db.replace(record.db) != Some(record.db) {
            self.command(&[b"SELECT", record.db.to_string().as_bytes()])?;
        }
        if let Some(text) = record.value.string(bytes).map_err(io::Error::other)? {
            self.command(&[b"SET", &record.key, &text])?;
        } else if let Some((kind, value)) = record.value.decode(bytes, &Limits::default()).map_err(io::Error::other)? {
            self.value(&record.key, kind, value.stored())?;
        }
        let Some(deadline_ms) = record.metadata.deadline_ms else { return Ok(()) };
        self.command(&[b"PEXPIREAT", &record.key, deadline_ms.to_string().as_bytes()])
    }

    fn value(&mut self, key: &[u8], kind: Kind, value: Stored) -> io::Result<()> {
        match kind {
            Kind::String => self.command(&[b"SET", key, &Text(value).contiguous()]),
            Kind::List => self.batches(b"RPUSH", key, List(value).iter(), |words, element| {
                words.push(element.bytes(&mut itoa::Buffer::new()));
            }),
            Kind::Set => self.batches(b"SADD", key, Set(value).iter(), |words, member| _ = words.push(&member)),
            Kind::SortedSet => self.batches(b"ZADD", key, SortedSet(value).iter(), |words, (member, score)| {
                let mut digits = Vec::new();
                float::write(score, &mut digits);
                words.push(&digits).push(member);
            }),
            Kind::Hash => self.hash(key, Hash(value)),
            Kind::Array => self.array(key, Array(value)),
            // No commands rebuild all of these exactly.
            Kind::Stream | Kind::Custom => self.command(&[b"RESTORE", key, b"0", &payload::dump(kind, value, false)]),
        }
    }

    fn hash(&mut self, key: &[u8], hash: Hash<Stored>) -> io::Result<()> {
        self.batches(b"HMSET", key, hash.iter(), |words, field| _ = words.push(field.name).push(field.value))?;
        for field in hash.iter() {
            if let Some(at_ms) = field.deadline_ms {
                self.command(&[b"HPEXPIREAT", key, at_ms.to_string().as_bytes(), b"FIELDS", b"1", field.name])?;
            }
        }
        Ok(())
    }

    fn array(&mut self, key: &[u8], array: Array<Stored>) -> io::Result<()> {
        self.batches(b"ARMSET", key, array.iter(), |words, (index, element)| {
            words.number(index).push(element.bytes(&mut itoa::Buffer::new()));
        })?;
        self.command(&[b"ARSEEK", key, array.cursor().to_string().as_bytes()])
    }

    fn batches<T>(
        &mut self,
        name: &[u8],
        key: &[u8],
        members: impl Iterator<Item = T>,
        spell: impl Fn(&mut Words, T),
    ) -> io::Result<()> {
        let mut members = members.peekable();
        let mut words = Words::default();
        while members.peek().is_some() {
            words.clear();
            words.push(name).push(key);
            for member in members.by_ref().take(MEMBERS_PER_COMMAND) {
                spell(&mut words, member);
            }
            self.command(&words.args().collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn command(&mut self, words: &[&[u8]]) -> io::Result<()> {
        request::write(&mut self.out, words)
    }
}
