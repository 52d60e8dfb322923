//! Appends the log in groups, and releases the rounds that wait for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{Desk, Open, load, open_folder, reason, rewrite, sync_policy};
use crate::config::{AppendFsync, Config};
use crate::keyspace::Destinations;
use crate::order::{Order, Reach, Unwritten};
use crate::persist::aof::{self, Folder};
use crate::runtime::errand;
use crate::server::aof::Entry;
use crate::server::latency::Cause;

/// How often a failed write is tried again.
const RETRY: Duration = Duration::from_millis(200);

struct Writer<'a> {
    order: &'a Arc<Order>,
    desk: &'a Desk,
    /// How much of the log has come.
    offset: u64,
    /// The time of the increment's last annotation.
    dated_secs: u64,
    /// What the rules say of why writes are refused.
    fault: Option<String>,
}

pub(super) fn run(order: &Arc<Order>, desk: &Desk) {
    let mut writer = Writer { order, desk, offset: 0, dated_secs: 0, fault: None };
    let mut entries = Vec::new();
    loop {
        order.server.aof.take_entries(&mut entries, writer.fault.as_ref().map(|_| RETRY));
        let rules = order.rules();
        for entry in entries.drain(..) {
            match entry {
                Entry::Chunk(chunk, end) => writer.take(&chunk, end, &rules.config),
                Entry::Cut(snapshot, is_on) => rewrite::start(order, desk, *snapshot, writer.cut(is_on, &rules.config)),
                Entry::Close => writer.close(),
                Entry::Review => {}
                Entry::Reload(client) => {
                    writer.commit(&rules.config);
                    load::start_reload(order, desk, client);
                }
                Entry::Exit => return writer.close(),
            }
        }
        writer.commit(&rules.config);
    }
}

impl Writer<'_> {
    /// With no file open, the bytes are dropped: the rewrite that opens one will hold their effects.
    fn take(&mut self, chunk: &[u8], end: u64, config: &Config) {
        self.offset = end;
        let Some(Open { tail, .. }) = &mut *self.desk.lock() else { return };
        if config.aof_timestamp_enabled {
            let now_secs = self.order.server.environment.unix_secs();
            if std::mem::replace(&mut self.dated_secs, now_secs) != now_secs {
                tail.push(aof::timestamp(now_secs).as_bytes());
            }
        }
        tail.push(chunk);
    }

    /// Writes what has been taken, and settles the rounds that wait.
    fn commit(&mut self, config: &Config) {
        let (server, mut desk) = (&self.order.server, self.desk.lock());
        let syncs = sync_policy(config, server) == AppendFsync::Always;
        let due = desk.as_mut().filter(|open| open.tail.backlog_bytes() > 0);
        let outcome = due.map_or(Ok(()), |open| self.write(open, syncs));
        let is_pending = desk.is_none() && config.appendonly && server.aof.status().failures > 0;
        let doubt = desk.as_ref().map_or(self.fault.clone().filter(|_| is_pending), |open| open.doubt.clone());
        if outcome.is_ok() {
            server.aof.set_written(self.offset);
        }
        drop(desk);
        // Writes are refused for as long as unwritten rounds are let go.
        match outcome {
            Ok(()) => {
                self.order.release(self.offset, Unwritten::Wait);
                self.announce(doubt);
            }
            Err(error) => {
                self.announce(Some(reason(&error)));
                let unwritten = if syncs { Unwritten::Disown } else { Unwritten::Answer };
                self.order.release(server.aof.written_offset(), unwritten);
            }
        }
    }

    fn write(&self, open: &mut Open, syncs: bool) -> io::Result<()> {
        let cause = if syncs { Cause::AOF_FSYNC_ALWAYS } else { Cause::AOF_WRITE };
        let (aof, outcome) = (&self.order.server.aof, self.order.server.timed(cause, || open.tail.write(syncs)));
        let mut status = aof.status();
        status.backlog_bytes = open.tail.backlog_bytes();
        if let Err(error) = outcome.as_ref().map(|grown| status.current_bytes += grown)
            && open.tail.is_doubtful()
        {
            open.doubt.get_or_insert_with(|| reason(error));
        }
        drop(status);
        if outcome.is_ok() && syncs && !open.is_provisional && open.doubt.is_none() {
            aof.set_synced(self.offset);
        }
        outcome.map(drop)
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
        errand::run(self.order, Reach::exclusive(&self.order.server), move |site| {
            let is_on = site.rules.logs.contains(Destinations::AOF);
            site.amend().aof_fault = fault.filter(|_| is_on).map(Arc::from);
        });
    }

    /// Has what follows go to a new increment, and returns the folder that the new base belongs in.
    fn cut(&mut self, is_on: bool, config: &Config) -> io::Result<Folder<'static>> {
        let (mut folder, mut desk) = (open_folder(config, &self.order.server)?, self.desk.lock());
        self.dated_secs = 0;
        match &mut *desk {
            _ if !is_on => {}
            Some(open) if open.doubt.is_none() && folder.lists(&open.tail) => {
                self.write(open, true)?;
                open.tail = folder.add_increment()?;
            }
            old => {
                let (tail, doubt) = (folder.add_provisional()?, old.take().and_then(|old| old.doubt));
                *old = Some(Open { tail, is_provisional: true, doubt });
                self.order.server.aof.set_on(false);
            }
        }
        Ok(folder)
    }

    fn close(&mut self) {
        let closed = self.desk.lock().take();
        if let Some(mut open) = closed {
            if open.is_provisional {
                return open.tail.discard(self.order.server.environment.disk());
            }
            tracing::info!("Calling fsync() on the AOF file.");
            if let Err(error) = self.write(&mut open, true) {
                tracing::warn!("The last writes did not reach the AOF file: {error}");
            }
        }
        self.order.server.aof.set_on(false);
    }
}
