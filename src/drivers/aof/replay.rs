//! Replays the files: a snapshot through the parallel loader, and commands through an applier.
//!
//! Commands run in batches, in parallel over the shards, so a write that fails is known only by its batch. To name its
//! offset, the files are replayed once more, and from that batch on one unit at a time.

use std::fmt;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use super::STOPPED;
use crate::aof::{self, Failure, Scan, ScanError};
use crate::commands::aof::check_database;
use crate::drivers::applier::Applier;
use crate::drivers::blocking::loading;
use crate::order::Order;
use crate::resp::Args;

const READ_BYTES: usize = 256 << 10;

/// Judges a command as it is read, given the setting `databases`. One that it refuses ends the replay as damage does.
pub(super) type CommandCheck = fn(Args, usize) -> Result<(), String>;

/// How the replay of one file has ended.
pub(super) struct Ending {
    /// Why the file could not be read to its end.
    pub stop: Option<ScanError>,
    /// Where its last whole unit ends.
    pub sound_bytes: u64,
    pub is_in_transaction: bool,
    /// Whether what looks like a torn tail may be sound commands behind a damaged length.
    pub may_hide_commands: bool,
    pub failed_write: Option<FailedWrite>,
}

/// The first write in a file that could not be applied.
pub struct FailedWrite {
    pub path: PathBuf,
    /// Where its command or transaction starts, once it has been located. Until then, where its batch does.
    pub offset: u64,
    pub failure: Failure,
}

impl fmt::Display for FailedWrite {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: the write at offset {} cannot be applied: {}", self.path.display(), self.offset, self.failure)
    }
}

pub(super) fn place(path: &Path) -> String {
    format!("reading the append only file {}", path.display())
}

pub(super) fn unreadable(path: &Path, error: &io::Error) -> String {
    format!("Unrecoverable error {}: {error}", place(path))
}

pub(super) fn replay(order: &Order, path: &Path, check: CommandCheck) -> Result<Ending, String> {
    replay_stepping(order, path, check, u64::MAX)
}

/// Finds the exact offset of a write that has failed after the `earlier` files. The data is then of no use.
pub(super) fn locate(order: &Order, earlier: &[PathBuf], rough: FailedWrite) -> Result<FailedWrite, String> {
    loading::empty(order);
    for path in earlier {
        replay(order, path, check_database)?;
    }
    Ok(replay_stepping(order, &rough.path, check_database, rough.offset)?.failed_write.unwrap_or(rough))
}

/// From `step_offset` on, each unit has run before the next is read.
fn replay_stepping(order: &Order, path: &Path, check: CommandCheck, step_offset: u64) -> Result<Ending, String> {
    let config = &order.rules().config;
    let skips = config.aof_skip_failed_writes;
    let (reader, start) = load_preamble(order, path)?;
    let (mut scan, applier) = (Scan::new(reader, start), Applier::open(&order.server, 0, None));
    let mut stop = None;
    while skips || applier.progress().failed_after_bytes.is_none() {
        scan.is_stepping = scan.sound_bytes() >= step_offset;
        if scan.is_stepping {
            crate::io::task::block_on(applier.drain()).map_err(|_| STOPPED)?;
        }
        match scan.next(|args| check(args, config.databases)) {
            Ok(Some(units)) if units.is_empty() => {}
            Ok(Some(units)) => {
                order.server.loading.advance(units.len() as u64);
                crate::io::task::block_on(applier.apply(units)).map_err(|_| STOPPED)?;
            }
            outcome => {
                stop = outcome.err();
                break;
            }
        }
    }
    crate::io::task::block_on(applier.drain()).map_err(|_| STOPPED)?;
    let mut failed_write = applier.feed().failure().map(|(bytes, failure)| FailedWrite {
        path: path.to_owned(),
        offset: start + bytes,
        failure,
    });
    if failed_write.take_if(|_| skips).is_some() {
        tracing::warn!("The AOF {} is loaded without some writes, since aof-skip-failed-writes is on.", path.display());
    }
    Ok(Ending {
        stop,
        sound_bytes: scan.sound_bytes(),
        is_in_transaction: scan.is_in_transaction(),
        may_hide_commands: scan.may_hide_commands(),
        failed_write,
    })
}

/// Loads the snapshot that the file starts with, if it has one. Returns the rest, and where that starts.
fn load_preamble(order: &Order, path: &Path) -> Result<(impl BufRead + use<>, u64), String> {
    let file = order.server.environment.disk().open(path).map_err(|error| unreadable(path, &error))?;
    let mut reader = BufReader::with_capacity(READ_BYTES, file);
    if !aof::has_preamble(reader.fill_buf().map_err(|error| unreadable(path, &error))?) {
        return Ok((reader, 0));
    }
    let loaded = loading::load_rdb(order, &mut reader, true);
    let start = loaded.map_err(|error| format!("Error in the RDB preamble {}: {error}", place(path)))?.bytes;
    Ok((reader, start))
}
