//! The snapshot of a full sync, as it comes over the link.

use crate::rdb::{Framer, Record};
use crate::resp::integer;
use crate::snapshot::loader::LoadError;

const MARK_BYTES: usize = 40;

/// How the master shows where the snapshot ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Envelope {
    /// `$LENGTH`, and then so many bytes.
    Sized(u64),
    /// `$EOF:MARK`, and then the snapshot, and then the mark again.
    Marked([u8; MARK_BYTES]),
}

impl Envelope {
    pub fn parse(line: &[u8]) -> Result<Envelope, String> {
        let parsed = match line.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(Envelope::Marked),
            None => line.strip_prefix(b"$").and_then(|len| integer::parse(len)?.try_into().ok()).map(Envelope::Sized),
        };
        parsed.ok_or_else(|| format!("MASTER aborted replication with: {}", line.escape_ascii()))
    }

    pub fn size(&self) -> Option<u64> {
        if let Envelope::Sized(bytes) = self { Some(*bytes) } else { None }
    }

    /// What must follow a snapshot that has turned out to be `bytes` long.
    pub fn trailer(&self, bytes: u64) -> Result<&[u8], String> {
        match self {
            Envelope::Marked(mark) => Ok(mark),
            Envelope::Sized(announced) if *announced == bytes => Ok(&[]),
            Envelope::Sized(announced) => Err(format!("it has {bytes} bytes, and {announced} were announced")),
        }
    }
}

/// Checks a snapshot's records and checksum as it passes, so that a bad one is known before the old data is given up.
pub struct Inspector {
    framer: Framer,
    /// The start of a record that is not yet whole.
    held: Vec<u8>,
    databases: usize,
}

impl Inspector {
    pub fn new(verifies_checksum: bool, databases: usize) -> Inspector {
        Inspector { framer: Framer::new(verifies_checksum), held: Vec::new(), databases }
    }

    /// The snapshot's length, once it has ended.
    pub fn size(&self) -> Option<u64> {
        self.framer.is_finished().then(|| self.framer.offset())
    }

    /// Takes the next bytes, and returns how many of them belong to the snapshot.
    pub fn push(&mut self, bytes: &[u8]) -> Result<usize, LoadError> {
        self.held.extend_from_slice(bytes);
        let mut refusal = None;
        let judge = |record| match record {
            Record::Refused(error) => refusal = Some(LoadError::Format(error)),
            Record::Key(key) if key.db as usize >= self.databases => {
                let why = format!("it uses database {}, and 'databases' is {}", key.db, self.databases);
                refusal = Some(LoadError::Refused(why));
            }
            _ => {}
        };
        let consumed = self.framer.feed(&self.held, judge).map_err(LoadError::Format)?;
        self.held.drain(..consumed);
        let surplus = if self.framer.is_finished() { self.held.len() } else { 0 };
        refusal.map_or(Ok(bytes.len().saturating_sub(surplus)), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_is_a_length_or_a_mark() {
        assert_eq!(Envelope::parse(b"$12"), Ok(Envelope::Sized(12)));
        assert_eq!(Envelope::parse(&[&b"$EOF:"[..], &[b'a'; 40]].concat()), Ok(Envelope::Marked([b'a'; 40])));
        for line in ["$-1", "$EOF:short", "-ERR no", "12"] {
            assert!(Envelope::parse(line.as_bytes()).is_err(), "{line}");
        }
    }

    #[test]
    fn the_stream_that_follows_a_snapshot_is_left_alone() {
        let snapshot = b"REDIS0010\xfe\x01\x00\x01k\x01v\xff\0\0\0\0\0\0\0\0";
        let bytes = [&snapshot[..], b"*1\r\n$4\r\nping\r\n"].concat();
        for step in 1..bytes.len() {
            let (mut inspector, mut pieces, mut taken) = (Inspector::new(true, 2), bytes.chunks(step), 0);
            while inspector.size().is_none() {
                taken += inspector.push(pieces.next().unwrap()).unwrap();
            }
            assert_eq!((taken, inspector.size()), (snapshot.len(), Some(snapshot.len() as u64)));
        }
        assert!(Inspector::new(true, 1).push(&bytes).is_err());
    }
}
