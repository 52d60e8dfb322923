//! Replays the commands of one file.
//!
//! Commands run in batches, in parallel over the shards, so a write that fails is known only by its batch. To name its
//! offset, the files are replayed once more, and from that batch on one unit at a time.

use std::fmt;
use std::io::BufRead;
use std::path::{Path, PathBuf};

use super::{Scan, ScanError};
use crate::clients::ApplyFailure;
use crate::config::Config;
use crate::rdb::Origin;
use crate::resp::Args;

/// Judges a command as it is read, given the setting `databases`. One that it refuses ends the replay as damage does.
pub type CommandCheck = fn(Args, usize) -> Result<(), String>;

/// What the driver is to do before it asks for the next step.
#[derive(Debug, PartialEq, Eq)]
pub enum ReplayStep {
    /// Queue these whole units.
    Apply(Vec<u8>),
    /// Wait until all that was queued has run.
    Drain,
    /// Call [`Replay::end`].
    Done,
}

pub struct Replay<R> {
    scan: Scan<R>,
    /// Where the commands start in the file.
    start: u64,
    check: CommandCheck,
    databases: usize,
    skips_failed_writes: bool,
    /// From this offset on, each unit has run before the next is read.
    step_offset: u64,
    is_drained: bool,
    is_read: bool,
    stop: Option<ScanError>,
}

/// How the replay of one file has ended.
pub struct ReplayEnd {
    /// Why the file could not be read to its end.
    pub stop: Option<ScanError>,
    /// Where its last whole unit ends.
    pub sound_bytes: u64,
    pub is_in_transaction: bool,
    /// Whether what looks like a torn tail may be sound commands behind a damaged length.
    pub may_hide_commands: bool,
    pub failed_write: Option<FailedWrite>,
    /// Who wrote the snapshot that the file starts with, if it has one.
    pub origin: Option<Origin>,
}

/// The first write in a file that could not be applied.
pub struct FailedWrite {
    pub path: PathBuf,
    /// Where its command or transaction starts, once it has been located. Until then, where its batch does.
    pub offset: u64,
    pub failure: ApplyFailure,
}

impl fmt::Display for FailedWrite {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: the write at offset {} cannot be applied: {}", self.path.display(), self.offset, self.failure)
    }
}

impl<R: BufRead> Replay<R> {
    /// `reader` is at offset `start` of its file.
    pub fn new(reader: R, start: u64, check: CommandCheck, step_offset: u64, config: &Config) -> Replay<R> {
        Replay {
            scan: Scan::new(reader, start),
            start,
            check,
            databases: config.databases,
            skips_failed_writes: config.aof_skip_failed_writes,
            step_offset,
            is_drained: true,
            is_read: false,
            stop: None,
        }
    }

    /// `has_failed` says whether a write that was queued has failed so far.
    pub fn step(&mut self, has_failed: bool) -> ReplayStep {
        self.is_read |= has_failed && !self.skips_failed_writes;
        loop {
            self.scan.is_stepping = self.scan.sound_bytes() >= self.step_offset;
            if !self.is_drained && (self.is_read || self.scan.is_stepping) {
                self.is_drained = true;
                return ReplayStep::Drain;
            }
            if self.is_read {
                return ReplayStep::Done;
            }
            match self.scan.next(|args| (self.check)(args, self.databases)) {
                Ok(Some(units)) if units.is_empty() => {}
                Ok(Some(units)) => {
                    self.is_drained = false;
                    return ReplayStep::Apply(units);
                }
                outcome => {
                    self.stop = outcome.err();
                    self.is_read = true;
                }
            }
        }
    }

    /// `failure` is the first write that has failed, and how many bytes had been applied before its batch.
    pub fn end(self, path: &Path, failure: Option<(u64, ApplyFailure)>) -> ReplayEnd {
        let failed_write = match failure {
            Some(_) if self.skips_failed_writes => {
                let name = path.display();
                tracing::warn!("The AOF {name} is loaded without some writes, since aof-skip-failed-writes is on.");
                None
            }
            Some((bytes, failure)) => Some(FailedWrite { path: path.to_owned(), offset: self.start + bytes, failure }),
            None => None,
        };
        ReplayEnd {
            stop: self.stop,
            sound_bytes: self.scan.sound_bytes(),
            is_in_transaction: self.scan.is_in_transaction(),
            may_hide_commands: self.scan.may_hide_commands(),
            failed_write,
            origin: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ReplayStep::{Apply, Done, Drain};
    use super::*;

    const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

    fn steps(step_offset: u64, failures: &[bool]) -> Vec<ReplayStep> {
        let file = PING.repeat(2);
        let mut replay = Replay::new(&file[..], 0, |_, _| Ok(()), step_offset, &Config::default());
        failures.iter().map(|&has_failed| replay.step(has_failed)).collect()
    }

    #[test]
    fn units_run_in_batches_or_one_at_a_time_until_one_fails() {
        let one = || Apply(PING.to_vec());
        assert_eq!(steps(u64::MAX, &[false; 3]), [Apply(PING.repeat(2)), Drain, Done]);
        assert_eq!(steps(0, &[false; 5]), [one(), Drain, one(), Drain, Done]);
        assert_eq!(steps(0, &[false, false, true]), [one(), Drain, Done]);
    }
}
