//! A full sync, on the replica: takes the master's snapshot in place of the data.
//!
//! The snapshot goes to a file, and is checked on the way, so a sync that breaks off leaves the old data in service.
//! From [`Download::give_up_data`] until [`Download::finish`], the replica is *void*: it has no data that may be served.

use std::fmt::Display;
use std::path::PathBuf;

use super::history::stream_db;
use super::{Bookmark, LockedReplication, Point, StreamHistory};
use crate::clients::ApplyFailure;
use crate::config::{Config, DisklessLoad};
use crate::rdb::Framer;
use crate::resp::integer;
use crate::snapshot::loader::{Admission, Loaded};
use crate::snapshot::{LoadCause, LoadError};

const MARK_BYTES: usize = 40;

/// A snapshot that the master has announced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Download {
    /// Where it was cut.
    point: Point,
    end: SnapshotEnd,
}

impl Download {
    /// `line` is the one that comes before the snapshot.
    pub(super) fn new(point: Point, line: &[u8]) -> Result<Download, String> {
        Ok(Download { point, end: SnapshotEnd::parse(line)? })
    }

    pub fn announced_bytes(&self) -> Option<u64> {
        if let SnapshotEnd::Sized(bytes) = self.end { Some(bytes) } else { None }
    }

    /// Whether a replica that has no key and no function loads straight from the socket.
    pub fn may_skip_file(config: &Config) -> bool {
        config.repl_diskless_load == DisklessLoad::OnEmptyDb
    }

    /// The name that the file takes once it has been loaded, unless it is to be removed.
    pub fn final_path(config: &Config) -> Option<PathBuf> {
        let persists = config.appendonly || !config.save.is_empty();
        (persists || !config.rdb_del_sync_files).then(|| config.dir.join(&config.dbfilename))
    }

    /// How many bytes follow the snapshot, before the stream.
    pub fn trailer_bytes(&self) -> usize {
        if let SnapshotEnd::Marked(mark) = self.end { mark.len() } else { 0 }
    }

    /// Checks that a snapshot has ended as the master said that it would.
    pub fn check_end(&self, snapshot_bytes: u64, trailer: &[u8]) -> Result<(), String> {
        match self.end {
            SnapshotEnd::Marked(mark) if mark != trailer => Err(bad_snapshot("its end mark is wrong")),
            SnapshotEnd::Sized(announced) if announced != snapshot_bytes => {
                Err(bad_snapshot(format!("it has {snapshot_bytes} bytes, and {announced} were announced")))
            }
            _ => Ok(()),
        }
    }

    /// For just before the shards are emptied.
    pub fn give_up_data(replication: &mut LockedReplication) {
        replication.replace_history(StreamHistory::unrelated(0));
        replication.set_void(true);
        replication.promises.is_intact = false;
        replication.set_clean_stop(None);
    }

    /// The shards have the whole snapshot.
    pub fn finish(&self, replication: &mut LockedReplication, loaded: &Loaded, config: &Config) {
        replication.resume_from(Bookmark { point: self.point, db: stream_db(loaded, config).unwrap_or(0) });
        replication.set_void(false);
        replication.unfit = None;
        replication.promises.is_intact = replication.keeps_promises();
        replication.link.damaged_snapshots = 0;
    }

    /// Says why the sync has failed. A snapshot with data that this server lacks is a write that it cannot apply.
    pub fn refuse(replication: &mut LockedReplication, error: &LoadError) -> String {
        if error.is_lasting() {
            replication.become_unfit(ApplyFailure::new(b"FULLRESYNC", error.to_string().as_bytes()));
        } else if error.is_damage() {
            replication.link.damaged_snapshots += 1;
        }
        bad_snapshot(error)
    }
}

fn bad_snapshot(fault: impl Display) -> String {
    format!("Failed trying to load the MASTER synchronization DB: {fault}")
}

/// How the master shows where the snapshot ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SnapshotEnd {
    /// `$LENGTH`, and then so many bytes.
    Sized(u64),
    /// `$EOF:MARK`, and then the snapshot, and then the mark again.
    Marked([u8; MARK_BYTES]),
}

impl SnapshotEnd {
    fn parse(line: &[u8]) -> Result<SnapshotEnd, String> {
        let parsed = match line.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(SnapshotEnd::Marked),
            None => {
                line.strip_prefix(b"$").and_then(|len| integer::parse(len)?.try_into().ok()).map(SnapshotEnd::Sized)
            }
        };
        parsed.ok_or_else(|| format!("MASTER aborted replication with: {}", line.escape_ascii()))
    }
}

/// Checks a snapshot's records and checksum as it passes, so that a bad one is known before the old data is given up.
pub struct SnapshotChecker {
    framer: Framer,
    /// The start of a record that is not yet whole.
    held: Vec<u8>,
    admission: Admission,
}

impl SnapshotChecker {
    pub fn new(verifies_checksum: bool, databases: usize) -> SnapshotChecker {
        let admission = Admission { databases, expired_before_ms: 0 };
        SnapshotChecker { framer: Framer::new(verifies_checksum), held: Vec::new(), admission }
    }

    /// The snapshot's length, once it has ended.
    pub fn size(&self) -> Option<u64> {
        self.framer.is_finished().then(|| self.framer.offset())
    }

    /// Takes the next bytes, and returns how many of them belong to the snapshot.
    pub fn push(&mut self, bytes: &[u8]) -> Result<usize, LoadError> {
        self.held.extend_from_slice(bytes);
        let mut refusal = None;
        let framed = self.framer.feed(&self.held, |record| {
            if refusal.is_none() {
                refusal = self.admission.admits(&record, &self.held).err();
            }
        });
        let outcome = refusal.map_or(framed.map_err(LoadCause::Format), Err);
        self.held.drain(..outcome.map_err(|cause| cause.in_file(self.framer.origin()))?);
        let surplus = if self.framer.is_finished() { self.held.len() } else { 0 };
        Ok(bytes.len().saturating_sub(surplus))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_ends_after_a_length_or_at_a_mark() {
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
            let mut checker = SnapshotChecker::new(true, 2);
            let mut pieces = bytes.chunks(step);
            let mut taken = 0;
            while checker.size().is_none() {
                taken += checker.push(pieces.next().unwrap()).unwrap();
            }
            assert_eq!((taken, checker.size()), (snapshot.len(), Some(snapshot.len() as u64)));
        }
        assert!(SnapshotChecker::new(true, 1).push(&bytes).is_err());
    }
}
