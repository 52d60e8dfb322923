//! The file that keeps a server's [promise](super::promise) over a restart, beside the snapshot.
//!
//! ```text
//! promise ID
//! stopped ID OFFSET AOF-BYTES      only from a clean stop until the next start
//! ```

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;

use super::{CleanStop, LockedReplication, Point, StreamId};
use crate::config::Config;
use crate::disk::{Disk, Draft};
use crate::snapshot;

const MAX_BYTES: u64 = 4096;

#[derive(Default)]
pub struct TermFile {
    /// Where the file is and what it says, if there is one.
    stored: Option<(PathBuf, Contents)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Contents {
    promise: StreamId,
    stop: Option<CleanStop>,
}

impl TermFile {
    /// At the start, takes up what an earlier run has left. With the setting off, the file is only to be removed.
    pub fn read<'a>(
        &mut self,
        disk: &dyn Disk,
        config: &Config,
        lock: impl Fn() -> LockedReplication<'a>,
    ) -> io::Result<()> {
        let path = path(config);
        let mut text = String::new();
        let contents = match disk.open(&path).and_then(|file| file.take(MAX_BYTES).read_to_string(&mut text)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Err(error) => Err(error.to_string()),
            Ok(_) => Contents::parse(&text).ok_or("it is damaged".to_owned()),
        };
        if config.min_replicas_to_ack == 0 {
            let _ = disk.remove(&path);
            return Ok(());
        }
        let contents = contents.map_err(|why| io::Error::other(format!("cannot read {}: {why}", path.display())))?;
        lock().restore_promise(contents.promise, contents.stop);
        self.stored = Some((path, contents));
        Ok(())
    }

    /// Writes, moves or removes the file, to agree with the settings and the state. That is not kept locked meanwhile.
    pub fn update<'a>(
        &mut self,
        disk: &dyn Disk,
        config: &Config,
        lock: impl Fn() -> LockedReplication<'a>,
    ) -> io::Result<()> {
        let wanted = Contents::of(&lock()).map(|contents| (path(config), contents));
        if wanted == self.stored {
            return Ok(());
        }
        if let Some((path, contents)) = &wanted {
            let mut draft = Draft::create(disk, path.with_added_extension("temp"))?;
            contents.write(&mut draft)?;
            draft.publish(path)?;
        }
        lock().promises.stored = wanted.as_ref().map(|(_, contents)| contents.promise);
        if let Some((old_path, _)) = std::mem::replace(&mut self.stored, wanted)
            && self.stored.as_ref().is_none_or(|(path, _)| *path != old_path)
        {
            disk.remove(&old_path)?;
        }
        Ok(())
    }
}

impl Contents {
    fn of(replication: &LockedReplication) -> Option<Contents> {
        Some(Contents { promise: replication.promise()?, stop: replication.promises.stop })
    }

    fn parse(text: &str) -> Option<Contents> {
        let id = |word: &str| StreamId::parse(word.as_bytes());
        match text.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["promise", promise] => Some(Contents { promise: id(promise)?, stop: None }),
            ["promise", promise, "stopped", history, offset, aof_bytes] => {
                let point = Point { id: id(history)?, offset: offset.parse::<i64>().ok()?.try_into().ok()? };
                let stop = CleanStop { point, aof_bytes: aof_bytes.parse().ok()? };
                Some(Contents { promise: id(promise)?, stop: Some(stop) })
            }
            _ => None,
        }
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "promise {}", self.promise)?;
        if let Some(CleanStop { point, aof_bytes }) = self.stop {
            writeln!(out, "stopped {} {} {aof_bytes}", point.id, point.offset)?;
        }
        Ok(())
    }
}

fn path(config: &Config) -> PathBuf {
    snapshot::path(config).with_added_extension("term")
}
