//! Appends to the AOF in groups, and says when the replies that wait for it may leave.
//!
//! The driver hands the writer every message that has queued up, and then has it commit. So one write, and under
//! `appendfsync always` one sync, serves all the rounds that ended during the last one.
//!
//! A commit that fails is a *fault*. Further writes are refused, and the commit is tried again until it works. The order of
//! the actions matters: writes are refused for as long as rounds are let go that the file lacks.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use super::increments::sync_listed;
use super::rewrite::NewIncrement;
use super::{AofContext, Rewrite, RewriteCut, WriterMessage, reason, timestamp};
use crate::clients::ClientAddress;
use crate::config::AppendFsync;

const RETRY_PERIOD: Duration = Duration::from_millis(200);

/// What becomes of rounds whose effects are not in the file yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unwritten {
    #[default]
    Wait,
    /// The file cannot be written. The rounds return to their cores, and the clients that wrote in them are closed.
    CloseWriters,
}

/// The driver finishes each before it takes the next, or hands over another message.
pub enum WriterAction {
    /// Let the rounds up to this offset reply.
    Release(u64, Unwritten),
    /// Have the rules refuse writes for this reason, or admit them again. No transaction is then refused in part.
    SetFault(Option<String>),
    StartRewrite(Box<Rewrite>),
    /// Load the files again, and answer this client.
    Reload(ClientAddress),
    Exit,
}

#[derive(Default)]
pub struct Writer {
    /// How much of the stream has come.
    offset: u64,
    /// How much of it may be acknowledged.
    released_offset: u64,
    /// The time of the increment's last annotation.
    dated_secs: u64,
    /// Why the rules refuse writes.
    fault: Option<String>,
    actions: VecDeque<WriterAction>,
}

impl Writer {
    pub fn next_action(&mut self) -> Option<WriterAction> {
        self.actions.pop_front()
    }

    /// How soon to commit again, even if no message comes.
    pub fn retry_after(&self) -> Option<Duration> {
        self.fault.is_some().then_some(RETRY_PERIOD)
    }

    pub fn handle(&mut self, message: WriterMessage, context: AofContext) {
        match message {
            WriterMessage::Chunk(chunk, end) => self.append(&chunk, end, context),
            WriterMessage::Cut(cut) => {
                let increment = self.open_increment(&cut, context);
                self.actions.push_back(WriterAction::StartRewrite(Box::new(Rewrite::new(*cut, increment))));
            }
            WriterMessage::Close => {
                self.close(context);
                context.aof.note_closed();
                self.commit(context);
            }
            WriterMessage::Review => {}
            WriterMessage::Sync(verdict) => {
                sync_listed(context.aof);
                let doubt = context.aof.increments.lock().doubt.clone();
                // Whoever asked may have given up.
                let _ = verdict.try_send(doubt.map_or(Ok(()), Err));
            }
            WriterMessage::Reload(client) => {
                self.commit(context);
                self.actions.push_back(WriterAction::Reload(client));
            }
            WriterMessage::Exit(_until_closed) => {
                self.close(context);
                self.actions.push_back(WriterAction::Exit);
            }
        }
    }

    /// Writes what has come, and settles the rounds that wait.
    pub fn commit(&mut self, context: AofContext) {
        let fault = self.write(context);
        if fault.is_none() {
            self.released_offset = self.offset;
            self.actions.push_back(WriterAction::Release(self.released_offset, Unwritten::Wait));
            self.set_fault(None);
        } else {
            self.set_fault(fault);
            self.actions.push_back(WriterAction::Release(self.released_offset, Unwritten::CloseWriters));
        }
    }

    /// With no file open, the bytes are dropped: the rewrite that opens one will hold their effects.
    fn append(&mut self, chunk: &[u8], end: u64, context: AofContext) {
        self.offset = end;
        let now_secs = context.unix_ms / 1000;
        let mut increments = context.aof.increments.lock();
        if context.config.aof_timestamp_enabled && self.dated_secs != now_secs {
            self.dated_secs = now_secs;
            increments.push(timestamp(now_secs).as_bytes());
        }
        increments.push(chunk);
    }

    /// Returns the fault, if there is one.
    fn write(&self, context: AofContext) -> Option<String> {
        let mut increments = context.aof.increments.lock();
        let syncs = context.sync_policy() == AppendFsync::Always;
        let outcome =
            if increments.has_backlog() { increments.write_listed(self.offset, syncs, context) } else { Ok(()) };
        increments.write_provisional(context.disk);
        if let Err(error) = outcome {
            return Some(reason(&error));
        }
        context.aof.set_written(self.offset);
        increments.doubt.clone()
    }

    fn set_fault(&mut self, fault: Option<String>) {
        if self.fault == fault {
            return;
        }
        match &fault {
            Some(fault) => tracing::warn!("Error writing to the AOF file: {fault}"),
            None => tracing::warn!("AOF write error looks solved, Redis can write again."),
        }
        self.fault.clone_from(&fault);
        self.actions.push_back(WriterAction::SetFault(fault));
    }

    /// Has what follows a cut go to a new increment.
    fn open_increment(&mut self, cut: &RewriteCut, context: AofContext) -> io::Result<NewIncrement> {
        let mut folder = context.open_folder(&cut.dir)?;
        self.dated_secs = 0;
        if !cut.is_on {
            return Ok(NewIncrement::None);
        }
        let mut increments = context.aof.increments.lock();
        if increments.are_sound_in(&folder) && increments.write_listed(self.offset, true, context).is_ok() {
            increments.listed = Some(folder.add_increment()?);
            return Ok(NewIncrement::Listed);
        }
        increments.provisional = Some(folder.add_provisional()?);
        Ok(NewIncrement::Provisional)
    }

    fn close(&mut self, context: AofContext) {
        let mut increments = std::mem::take(&mut *context.aof.increments.lock());
        increments.discard_provisional(context.disk);
        if increments.listed.is_some() {
            tracing::info!("Calling fsync() on the AOF file.");
        }
        if let Err(error) = increments.write_listed(self.offset, true, context) {
            tracing::warn!("The last writes did not reach the AOF file: {error}");
        }
        context.aof.status().backlog_bytes = 0;
        context.aof.set_on(false);
    }
}
