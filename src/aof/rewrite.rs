//! Writes a new base from a snapshot, and has it replace the older files.
//!
//! At the cut, the writer opens a new increment and goes on in that. The driver then calls [`Rewrite::open`], pours the
//! snapshot into the [`Base`], and calls [`Rewrite::adopt`]. Whatever has happened, [`conclude`] comes last.

use std::io::{self, BufWriter, Write};

use parking_lot::MutexGuard;

use super::{Aof, AofContext, Folder, RewriteCut, Since, Transcript, WriterMessage, reason, timestamp};
use crate::config::Config;
use crate::disk::Draft;
use crate::snapshot::{Aux, Snapshot};

const TRANSCRIPT_BUFFER_BYTES: usize = 256 << 10;

/// What the writer has opened at a cut, for later writes to go to.
#[derive(Clone, Copy)]
pub(super) enum NewIncrement {
    None,
    Listed,
    Provisional,
}

pub struct Rewrite {
    pub cut: RewriteCut,
    increment: NewIncrement,
    /// Why the writer could open no increment.
    error: Option<io::Error>,
}

impl Rewrite {
    pub(super) fn new(cut: RewriteCut, opened: io::Result<NewIncrement>) -> Rewrite {
        tracing::info!("Background append only file rewriting started");
        match opened {
            Ok(increment) => Rewrite { cut, increment, error: None },
            Err(error) => Rewrite { cut, increment: NewIncrement::None, error: Some(error) },
        }
    }

    /// The folder that the new base belongs in.
    pub fn open<'a>(&mut self, context: AofContext<'a>) -> io::Result<Folder<'a>> {
        match self.error.take() {
            Some(error) => Err(error),
            None => context.open_folder(&self.cut.dir),
        }
    }

    /// Has a whole base replace all that came before the cut.
    pub fn adopt(&self, base: Draft, mut folder: Folder, context: AofContext) -> io::Result<()> {
        let aof = context.aof;
        let is_snapshot = context.config.aof_use_rdb_preamble;
        let closed = || io::Error::other("the append only file was closed");
        let mut increments = aof.increments.lock();
        match self.increment {
            NewIncrement::Provisional => {
                let tail = increments.provisional.as_mut().ok_or_else(closed)?;
                // After a failure here, the manifest on the disk may be the old one or the new.
                let adopted = folder.adopt(base, is_snapshot, Since::Provisional(tail));
                increments.doubt = adopted.as_ref().err().map(reason);
                adopted?;
                increments.listed = increments.provisional.take();
                aof.status().backlog_bytes = 0;
                aof.set_synced(aof.written_offset());
                aof.set_on_quietly();
            }
            NewIncrement::Listed if increments.listed.is_none() => return Err(closed()),
            NewIncrement::Listed => {
                MutexGuard::unlocked(&mut increments, || folder.adopt(base, is_snapshot, Since::Listed))?;
            }
            NewIncrement::None => {
                MutexGuard::unlocked(&mut increments, || folder.adopt(base, is_snapshot, Since::Nothing))?;
            }
        }
        note_base_size(aof, &folder);
        drop(increments);
        delete_replaced_files(context.config, &mut folder);
        Ok(())
    }
}

/// A new base, which takes the bytes of a snapshot. `aof-use-rdb-preamble` says which kind it is.
pub enum Base<'a> {
    Snapshot(Draft<'a>),
    Commands(Box<Transcript<BufWriter<Draft<'a>>>>),
}

impl<'a> Base<'a> {
    pub fn create(folder: &Folder<'a>, context: AofContext) -> io::Result<Base<'a>> {
        let config = context.config;
        let mut draft = folder.draft_base()?;
        draft.is_incremental = config.aof_rewrite_incremental_fsync;
        if config.aof_use_rdb_preamble {
            return Ok(Base::Snapshot(draft));
        }
        if config.aof_timestamp_enabled {
            draft.write_all(timestamp(context.unix_ms / 1000).as_bytes())?;
        }
        Ok(Base::Commands(Box::new(Transcript::new(BufWriter::with_capacity(TRANSCRIPT_BUFFER_BYTES, draft)))))
    }

    /// The facts that its snapshot holds besides the standard ones.
    pub fn aux(&self) -> Aux<'static> {
        match self {
            Base::Snapshot(_) => &[("aof-base", b"1")],
            Base::Commands(_) => &[],
        }
    }

    pub fn out(&mut self) -> &mut dyn Write {
        match self {
            Base::Snapshot(draft) => draft,
            Base::Commands(transcript) => transcript,
        }
    }

    /// Syncs it.
    pub fn finish(self) -> io::Result<Draft<'a>> {
        let mut draft = match self {
            Base::Snapshot(draft) => draft,
            Base::Commands(transcript) => transcript.into_inner().into_inner().map_err(|error| error.into_error())?,
        };
        draft.sync()?;
        Ok(draft)
    }
}

/// Notes the size that growth is measured from. The caller keeps the writer away meanwhile.
pub(super) fn note_base_size(aof: &Aof, folder: &Folder) {
    let bytes = folder.bytes();
    let mut status = aof.status();
    status.current_bytes = bytes;
    status.base_bytes = bytes;
}

pub(super) fn delete_replaced_files(config: &Config, folder: &mut Folder) {
    if !config.aof_disable_auto_gc
        && let Err(error) = folder.delete_history()
    {
        tracing::warn!("Can't remove the files that a rewrite has replaced: {error}");
    }
}

/// Ends a rewrite, and returns the reply for the `CONFIG SET` that may have started it. `is_on` is that of its cut.
///
/// Its snapshot holds the turn, which keeps other rewrites and reloads out of the folder until now.
pub fn conclude(
    outcome: io::Result<()>,
    is_on: bool,
    snapshot: Option<Snapshot>,
    context: AofContext,
) -> Result<(), String> {
    let mut increments = context.aof.increments.lock();
    increments.discard_provisional(context.disk);
    let mut status = context.aof.status();
    let rewrite = status.rewrite.take().expect("a rewrite is noted at its cut");
    status.last_rewrite_secs = Some(context.unix_ms.saturating_sub(rewrite.started_ms) / 1000);
    let mut reply = Ok(());
    match outcome {
        Ok(()) => {
            tracing::info!("Background AOF rewrite finished successfully");
            status.failures = 0;
        }
        Err(_) if rewrite.cancel.is_cancelled() => tracing::info!("Background AOF rewrite cancelled"),
        Err(error) => {
            tracing::warn!("Background AOF rewrite terminated with error: {error}");
            status.note_rewrite_failure(context.unix_ms);
            let reason = reason(&error);
            reply = Err(format!(
                "ERR The settings have changed, but the AOF could not be written, and is tried again: {reason}"
            ));
            if is_on && increments.listed.is_none() {
                increments.doubt.get_or_insert(reason);
            }
        }
    }
    drop(increments);
    // Whoever sees that no rewrite runs can have the next turn.
    drop(snapshot);
    drop(status);
    context.aof.call_on_sync();
    context.aof.tell(WriterMessage::Review);
    reply
}
