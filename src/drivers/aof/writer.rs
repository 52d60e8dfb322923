//! Appends the log in groups, and releases the rounds that wait for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::rewrite::{self, Increment};
use super::{AofFiles, Increments, cron, load, open_folder, reason, sync_policy};
use crate::aof;
use crate::aof::state::{RewriteCut, WriterMessage};
use crate::config::{AppendFsync, Config};
use crate::drivers::blocking as jobs;
use crate::keyspace::Destinations;
use crate::order::{Needs, Order, Unwritten};
use crate::stats::latency::Cause;

/// How often a failed write is tried again.
const RETRY: Duration = Duration::from_millis(200);

struct Writer<'a> {
    order: &'a Arc<Order>,
    files: &'a AofFiles,
    /// How much of the log has come, and how much of it may be acknowledged.
    offset: u64,
    released_offset: u64,
    /// The time of the increment's last annotation.
    dated_secs: u64,
    /// What the rules say of why writes are refused.
    fault: Option<String>,
}

pub(super) fn run(order: &Arc<Order>, files: &AofFiles) {
    let mut writer = Writer { order, files, offset: 0, released_offset: 0, dated_secs: 0, fault: None };
    let mut entries = Vec::new();
    loop {
        order.server.aof.take_entries(&mut entries, writer.fault.as_ref().map(|_| RETRY));
        let rules = order.rules();
        for entry in entries.drain(..) {
            match entry {
                WriterMessage::Chunk(chunk, end) => writer.take(&chunk, end, &rules.config),
                WriterMessage::Cut(cut) => {
                    let opened = writer.cut(&cut, &rules.config);
                    rewrite::start(order, files, *cut, opened);
                }
                WriterMessage::Close => {
                    writer.close();
                    writer.commit(&rules.config);
                }
                WriterMessage::Review => {}
                WriterMessage::Sync(verdict) => {
                    cron::sync(&order.server.aof, files);
                    let _ = verdict.try_send(files.lock().doubt.clone().map_or(Ok(()), Err));
                }
                WriterMessage::Reload(client) => {
                    writer.commit(&rules.config);
                    load::start_reload(order, files, client);
                }
                WriterMessage::Exit => return writer.close(),
            }
        }
        writer.commit(&rules.config);
    }
}

impl Writer<'_> {
    /// With no file open, the bytes are dropped: the rewrite that opens one will hold their effects.
    fn take(&mut self, chunk: &[u8], end: u64, config: &Config) {
        self.offset = end;
        let timestamp = config.aof_timestamp_enabled.then(|| self.next_timestamp()).flatten();
        let increments = &mut *self.files.lock();
        for tail in increments.listed.iter_mut().chain(&mut increments.provisional) {
            if let Some(timestamp) = &timestamp {
                tail.push(timestamp.as_bytes());
            }
            tail.push(chunk);
        }
    }

    /// The annotation that is due, unless this second has had one.
    fn next_timestamp(&mut self) -> Option<String> {
        let now_secs = self.order.server.environment.unix_secs();
        (std::mem::replace(&mut self.dated_secs, now_secs) != now_secs).then(|| aof::timestamp(now_secs))
    }

    /// Writes what has been taken, and settles the rounds that wait.
    fn commit(&mut self, config: &Config) {
        let (server, mut increments) = (&self.order.server, self.files.lock());
        let syncs = sync_policy(config, server) == AppendFsync::Always;
        let has_backlog = increments.listed.as_ref().is_some_and(|tail| tail.backlog_bytes() > 0);
        let outcome = if has_backlog { self.write_listed(&mut increments, syncs) } else { Ok(()) };
        self.write_provisional(&mut increments);
        if outcome.is_ok() {
            server.aof.set_written(self.offset);
        }
        let fault = outcome.err().map(|error| reason(&error)).or_else(|| increments.doubt.clone());
        drop(increments);
        // Writes are refused for as long as unwritten rounds are let go.
        if fault.is_none() {
            self.released_offset = self.offset;
            self.order.release(self.released_offset, Unwritten::Wait);
            self.announce(None);
        } else {
            self.announce(fault);
            self.order.release(self.released_offset, Unwritten::Disown);
        }
    }

    fn write_listed(&self, increments: &mut Increments, syncs: bool) -> io::Result<()> {
        let Some(tail) = &mut increments.listed else { return Ok(()) };
        let cause = if syncs { Cause::AOF_FSYNC_ALWAYS } else { Cause::AOF_WRITE };
        let (aof, outcome) = (&self.order.server.aof, self.order.server.timed(cause, || tail.write(syncs)));
        aof.status().backlog_bytes = tail.backlog_bytes();
        match &outcome {
            Ok(grown_bytes) => aof.status().current_bytes += grown_bytes,
            Err(error) if tail.is_doubtful() => _ = increments.doubt.get_or_insert_with(|| reason(error)),
            Err(_) => {}
        }
        if outcome.is_ok() && syncs && increments.doubt.is_none() {
            aof.set_synced(self.offset);
        }
        outcome.map(drop)
    }

    /// It is synced when it is listed. If it cannot be written, its rewrite fails.
    fn write_provisional(&self, increments: &mut Increments) {
        let Some(Err(error)) = increments.provisional.as_mut().map(|tail| tail.write(false)) else { return };
        tracing::warn!("Error writing to the AOF file that a rewrite has started: {error}");
        increments.discard_provisional(&self.order.server);
        if increments.listed.is_none() {
            increments.doubt = Some(reason(&error));
        }
    }

    /// Has writes refused, or admitted again. It is a change of the rules, so no transaction is refused in part.
    fn announce(&mut self, fault: Option<String>) {
        if self.fault == fault {
            return;
        }
        match &fault {
            Some(fault) => tracing::warn!("Error writing to the AOF file: {fault}"),
            None => tracing::warn!("AOF write error looks solved, Redis can write again."),
        }
        self.fault.clone_from(&fault);
        jobs::run(self.order, Needs::exclusive(&self.order.server), move |job| {
            let is_on = job.rules.logs.contains(Destinations::AOF);
            job.amend().aof_fault = fault.filter(|_| is_on).map(Arc::from);
        });
    }

    /// Has what follows go to a new increment, and returns the folder that the new base belongs in.
    fn cut(&mut self, cut: &RewriteCut, config: &Config) -> io::Result<Increment> {
        let (mut folder, mut increments) = (open_folder(&cut.dir, config, &self.order.server)?, self.files.lock());
        self.dated_secs = 0;
        if !cut.is_on {
            return Ok(Increment::None);
        }
        let is_sound = increments.doubt.is_none() && increments.listed.as_ref().is_some_and(|tail| folder.lists(tail));
        if is_sound && self.write_listed(&mut increments, true).is_ok() {
            increments.listed = Some(folder.add_increment()?);
            return Ok(Increment::Listed);
        }
        increments.provisional = Some(folder.add_provisional()?);
        Ok(Increment::Provisional)
    }

    fn close(&mut self) {
        let (server, mut increments) = (&self.order.server, std::mem::take(&mut *self.files.lock()));
        increments.discard_provisional(server);
        if increments.listed.is_some() {
            tracing::info!("Calling fsync() on the AOF file.");
        }
        if let Err(error) = self.write_listed(&mut increments, true) {
            tracing::warn!("The last writes did not reach the AOF file: {error}");
        }
        server.aof.status().backlog_bytes = 0;
        server.aof.set_on(false);
    }
}
