//! The files that are being appended to.
//!
//! | listed | provisional | the AOF |
//! |---|---|---|
//! | no | no | is off, or waits for its first rewrite to start |
//! | no | yes | is having its first base written |
//! | yes | no | is on. A rewrite of sound files stays in this state, with a new listed increment. |
//! | yes | yes | is being replaced, since it is in doubt or in another folder. Each write goes to both. |
//!
//! In any state the files may be *in doubt*: they may lack a write that is no longer in memory. Writes are then refused
//! until a rewrite has succeeded.

use std::io;

use super::{Aof, AofContext, Folder, Tail, WriterMessage, reason};
use crate::config::Config;
use crate::disk::Disk;
use crate::stats::latency::Cause;

#[derive(Default)]
pub(super) struct Increments {
    /// The one that a restart would load.
    pub listed: Option<Tail>,
    /// One that counts only once the rewrite that runs has finished.
    pub provisional: Option<Tail>,
    /// Why the files are in doubt.
    pub doubt: Option<String>,
}

impl Increments {
    pub fn push(&mut self, bytes: &[u8]) {
        for tail in self.listed.iter_mut().chain(&mut self.provisional) {
            tail.push(bytes);
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.listed.as_ref().is_some_and(|tail| tail.backlog_bytes() > 0)
    }

    /// Writes the backlog of the listed increment, which ends at `offset` of the stream.
    pub fn write_listed(&mut self, offset: u64, syncs: bool, context: AofContext) -> io::Result<()> {
        let Some(tail) = &mut self.listed else { return Ok(()) };
        let cause = if syncs { Cause::AOF_FSYNC_ALWAYS } else { Cause::AOF_WRITE };
        let mut outcome = Ok(0);
        context.stopwatch.time(cause, &mut || outcome = tail.write(syncs));
        context.aof.status().backlog_bytes = tail.backlog_bytes();
        match outcome {
            Ok(grown_bytes) => {
                context.aof.status().current_bytes += grown_bytes;
                if syncs && self.doubt.is_none() {
                    context.aof.set_synced(offset);
                }
                Ok(())
            }
            Err(error) => {
                if tail.is_doubtful() {
                    self.doubt.get_or_insert_with(|| reason(&error));
                }
                Err(error)
            }
        }
    }

    /// The provisional increment is synced only when it is listed. If it cannot be written, its rewrite fails.
    pub fn write_provisional(&mut self, disk: &dyn Disk) {
        let Some(Err(error)) = self.provisional.as_mut().map(|tail| tail.write(false)) else { return };
        tracing::warn!("Error writing to the AOF file that a rewrite has started: {error}");
        self.discard_provisional(disk);
        if self.listed.is_none() {
            self.doubt = Some(reason(&error));
        }
    }

    pub fn discard_provisional(&mut self, disk: &dyn Disk) {
        if let Some(tail) = self.provisional.take() {
            tail.discard(disk);
        }
    }

    /// Whether a restart from `folder` would load every write so far.
    pub fn are_sound_in(&self, folder: &Folder) -> bool {
        self.doubt.is_none() && self.listed.as_ref().is_some_and(|tail| folder.lists(tail))
    }

    /// Whether only a rewrite can give the AOF sound files in the right folder.
    pub fn need_rewrite(&self, config: &Config) -> bool {
        let folder = config.dir.join(&config.appenddirname);
        self.doubt.is_some() || !self.listed.as_ref().is_some_and(|tail| tail.is_in(&folder))
    }
}

/// Syncs the listed increment through a second handle and without the lock, so that the writer goes on meanwhile.
pub(super) fn sync_listed(aof: &Aof) {
    let increments = aof.increments.lock();
    let Some(tail) = increments.listed.as_ref().filter(|_| increments.doubt.is_none()) else { return };
    let file = tail.sync_handle();
    let offset = aof.written_offset();
    drop(increments);

    aof.status().is_syncing = true;
    let outcome = file.sync();
    aof.status().is_syncing = false;
    match outcome {
        Ok(()) => aof.set_synced(offset),
        Err(error) => {
            tracing::warn!("Fail to fsync the AOF file: {error}");
            let mut increments = aof.increments.lock();
            if increments.listed.is_some() {
                increments.doubt = Some(reason(&error));
            }
            aof.tell(WriterMessage::Review);
        }
    }
}
