//! A base made of commands, for `aof-use-rdb-preamble no`. It is transcribed from the snapshot, off the shards' cores.

use std::io::{self, Write};

use crate::rdb::{self, KeyEncoder, KeyRecord, Limits, Record, payload};
use crate::resp::request;
use crate::types::string::Text;
use crate::types::{Holder, Kind, Stored};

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
            // A stream is quicker to load whole.
            Kind::Stream | Kind::Custom => self.command(&[b"RESTORE", key, b"0", &payload::dump(kind, value, false)]),
            _ => self.collection(KeyEncoder::of_commands(key, None, kind, value.share())),
        }
    }

    fn collection(&mut self, mut encoder: KeyEncoder) -> io::Result<()> {
        loop {
            let mut slice = rdb::Output::new(false);
            let is_last = encoder.step(&mut slice);
            self.out.write_all(&slice.bytes)?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn command(&mut self, words: &[&[u8]]) -> io::Result<()> {
        request::write(&mut self.out, words)
    }
}
