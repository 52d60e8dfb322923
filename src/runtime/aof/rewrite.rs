//! Writes a new base from a snapshot, and has it replace the older files.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use super::Desk;
use crate::config::Config;
use crate::order::Order;
use crate::persist::aof::{self, Folder, Since, Transcript};
use crate::persist::disk::Draft;
use crate::runtime::errand;
use crate::server::Server;
use crate::server::aof::Entry;
use crate::server::snapshots::Snapshot;

/// Carries on from a cut, at which the writer has opened `folder` and a new increment, or has failed to.
pub(super) fn start(order: &Arc<Order>, desk: &Desk, mut snapshot: Snapshot, folder: io::Result<Folder<'static>>) {
    tracing::info!("Background append only file rewriting started");
    let (shared, was_on) = (desk.clone(), desk.lock().is_some());
    let spawned = errand::spawn("aof-rewrite", order, move |order| {
        errand::give_way();
        let outcome = folder.and_then(|folder| rewrite(order, &shared, &mut snapshot, folder, was_on));
        // No other rewrite or reload may touch the folder before this.
        conclude(&order.server, &shared, outcome, Some(snapshot));
    });
    if let Err(error) = spawned {
        conclude(&order.server, desk, Err(error), None);
    }
}

fn rewrite(order: &Order, desk: &Desk, snapshot: &mut Snapshot, mut folder: Folder, was_on: bool) -> io::Result<()> {
    let (server, config) = (&order.server, &order.rules().config);
    let base = write_base(server, config, snapshot, &folder)?;
    let mut open = desk.lock();
    match &mut *open {
        None if was_on => return Err(io::Error::other("the append only file was closed")),
        Some(open) if open.is_provisional => {
            folder.adopt(base, config.aof_use_rdb_preamble, Since::Provisional(&mut open.tail))?;
            (open.is_provisional, open.doubt) = (false, None);
            server.aof.set_synced(server.aof.written_offset());
            server.aof.set_on(true);
        }
        _ => {
            let since = if was_on { Since::Listed } else { Since::Nothing };
            parking_lot::MutexGuard::unlocked(&mut open, || folder.adopt(base, config.aof_use_rdb_preamble, since))?;
        }
    }
    measure(server, &folder);
    drop(open);
    tidy(config, &mut folder);
    Ok(())
}

pub(super) fn write_base<'a>(
    server: &Server,
    config: &Config,
    snapshot: &mut Snapshot,
    folder: &Folder<'a>,
) -> io::Result<Draft<'a>> {
    let mut base = folder.draft_base()?;
    base.is_incremental = config.aof_rewrite_incremental_fsync;
    if config.aof_use_rdb_preamble {
        snapshot.write_to(&[("aof-base", b"1")], &mut base)?;
    } else {
        if config.aof_timestamp_enabled {
            base.write_all(aof::timestamp(server.environment.unix_secs()).as_bytes())?;
        }
        let mut transcript = Transcript::new(BufWriter::with_capacity(256 << 10, &mut base));
        snapshot.write_to(&[], &mut transcript)?;
        transcript.flush()?;
    }
    base.sync()?;
    Ok(base)
}

/// Notes the size that growth is measured from. The caller keeps the writer away meanwhile.
pub(super) fn measure(server: &Server, folder: &Folder) {
    let (bytes, mut status) = (folder.bytes(), server.aof.status());
    (status.current_bytes, status.base_bytes) = (bytes, bytes);
}

pub(super) fn tidy(config: &Config, folder: &mut Folder) {
    if !config.aof_disable_auto_gc
        && let Err(error) = folder.delete_history()
    {
        tracing::warn!("Can't remove the files that a rewrite has replaced: {error}");
    }
}

fn conclude(server: &Server, desk: &Desk, outcome: io::Result<()>, snapshot: Option<Snapshot>) {
    if let Some(open) = desk.lock().take_if(|open| open.is_provisional) {
        open.tail.discard(server.environment.disk());
    }
    let (now_ms, mut status) = (server.environment.unix_ms(), server.aof.status());
    let (start_ms, cancel) = status.rewrite.take().expect("a rewrite is noted at its cut");
    status.last_rewrite_secs = Some(now_ms.saturating_sub(start_ms) / 1000);
    match outcome {
        Ok(()) => {
            tracing::info!("Background AOF rewrite finished successfully");
            status.failures = 0;
        }
        Err(_) if cancel.is_cancelled() => tracing::info!("Background AOF rewrite cancelled"),
        Err(error) => {
            tracing::warn!("Background AOF rewrite terminated with error: {error}");
            (status.failures, status.failed_ms) = (status.failures.saturating_add(1), now_ms);
        }
    }
    drop((snapshot, status));
    server.aof.tell(Entry::Review);
}
