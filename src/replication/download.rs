//! The snapshot of a full sync, as it comes over the link.

use crate::rdb::{Framer, Record};
use crate::resp::integer;
use crate::snapshot::loader::LoadError;

const MARK_BYTES: usize = 40;

/// How the master shows where the snapshot ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotEnd {
    /// `$LENGTH`, and then so many bytes.
    Sized(u64),
    /// `$EOF:MARK`, and then the snapshot, and then the mark again.
    Marked([u8; MARK_BYTES]),
}

impl SnapshotEnd {
    pub fn parse(line: &[u8]) -> Result<SnapshotEnd, String> {
        let parsed = match line.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(SnapshotEnd::Marked),
            None => {
                line.strip_prefix(b"$").and_then(|len| integer::parse(len)?.try_into().ok()).map(SnapshotEnd::Sized)
            }
        };
        parsed.ok_or_else(|| format!("MASTER aborted replication with: {}", line.escape_ascii()))
    }

    pub fn size(&self) -> Option<u64> {
        if let SnapshotEnd::Sized(bytes) = self { Some(*bytes) } else { None }
    }

    /// What must follow a snapshot that has turned out to be `bytes` long.
    pub fn trailer(&self, bytes: u64) -> Result<&[u8], String> {
        match self {
            SnapshotEnd::Marked(mark) => Ok(mark),
            SnapshotEnd::Sized(announced) if *announced == bytes => Ok(&[]),
            SnapshotEnd::Sized(announced) => Err(format!("it has {bytes} bytes, and {announced} were announced")),
        }
    }
}

/// Checks a snapshot's records and checksum as it passes, so that a bad one is known before the old data is given up.
pub struct SnapshotChecker {
    framer: Framer,
    /// The start of a record that is not yet whole.
    held: Vec<u8>,
    databases: usize,
}

impl SnapshotChecker {
    pub fn new(verifies_checksum: bool, databases: usize) -> SnapshotChecker {
        SnapshotChecker { framer: Framer::new(verifies_checksum), held: Vec::new(), databases }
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
        assert_eq!(SnapshotEnd::parse(b"$12"), Ok(SnapshotEnd::Sized(12)));
        assert_eq!(SnapshotEnd::parse(&[&b"$EOF:"[..], &[b'a'; 40]].concat()), Ok(SnapshotEnd::Marked([b'a'; 40])));
        for line in ["$-1", "$EOF:short", "-ERR no", "12"] {
            assert!(SnapshotEnd::parse(line.as_bytes()).is_err(), "{line}");
        }
    }

    #[test]
    fn the_stream_that_follows_a_snapshot_is_left_alone() {
        let snapshot = b"REDIS0010\xfe\x01\x00\x01k\x01v\xff\0\0\0\0\0\0\0\0";
        let bytes = [&snapshot[..], b"*1\r\n$4\r\nping\r\n"].concat();
        for step in 1..bytes.len() {
            let (mut checker, mut pieces, mut taken) = (SnapshotChecker::new(true, 2), bytes.chunks(step), 0);
            while checker.size().is_none() {
                taken += checker.push(pieces.next().unwrap()).unwrap();
            }
            assert_eq!((taken, checker.size()), (snapshot.len(), Some(snapshot.len() as u64)));
        }
        assert!(SnapshotChecker::new(true, 1).push(&bytes).is_err());
    }
}
