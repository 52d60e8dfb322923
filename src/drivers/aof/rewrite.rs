//! Writes a new base from a snapshot, and has it replace the older files.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{AofFiles, reason};
use crate::aof::state::{RewriteCut, WriterMessage};
use crate::aof::{self, Folder, Since, Transcript};
use crate::clients::ClientAddress;
use crate::config::Config;
use crate::disk::Draft;
use crate::drivers::blocking as jobs;
use crate::order::Order;
use crate::server::Server;
use crate::snapshot::Snapshot;

/// What the writer has opened at a cut, for the log to go on in.
#[derive(Clone, Copy)]
pub(super) enum Increment {
    None,
    Listed,
    Provisional,
}

/// Carries on from a cut, at which the writer has opened a folder and a new increment, or has failed to.
pub(super) fn start(order: &Arc<Order>, files: &AofFiles, cut: RewriteCut, opened: io::Result<Increment>) {
    tracing::info!("Background append only file rewriting started");
    let (shared, RewriteCut { mut snapshot, is_on, client, dir }) = (files.clone(), cut);
    let spawned = jobs::spawn("aof-rewrite", order, move |order| {
        jobs::give_way();
        let outcome = opened.and_then(|increment| {
            rewrite(
                order,
                &shared,
                &mut snapshot,
                super::open_folder(&dir, &order.rules().config, &order.server)?,
                increment,
            )
        });
        // No other rewrite or reload may touch the folder before this.
        let outcome = conclude(&order.server, &shared, outcome, is_on, Some(snapshot));
        answer(&order.server, client, outcome);
    });
    if let Err(error) = spawned {
        answer(&order.server, client, conclude(&order.server, files, Err(error), is_on, None));
    }
}

fn rewrite(
    order: &Order,
    files: &AofFiles,
    snapshot: &mut Snapshot,
    mut folder: Folder,
    increment: Increment,
) -> io::Result<()> {
    let (server, config) = (&order.server, &order.rules().config);
    let base = write_base(server, config, snapshot, &folder)?;
    let (mut increments, is_snapshot) = (files.lock(), config.aof_use_rdb_preamble);
    let closed = || io::Error::other("the append only file was closed");
    match increment {
        Increment::Provisional => {
            let tail = increments.provisional.as_mut().ok_or_else(closed)?;
            // After a failure here, the manifest on the disk may be the old one or the new.
            let adopted = folder.adopt(base, is_snapshot, Since::Provisional(tail));
            increments.doubt = adopted.as_ref().err().map(reason);
            adopted?;
            increments.listed = increments.provisional.take();
            server.aof.status().backlog_bytes = 0;
            server.aof.set_synced(server.aof.written_offset());
            server.aof.set_on(true);
        }
        Increment::Listed if increments.listed.is_none() => return Err(closed()),
        Increment::Listed => MutexGuard::unlocked(&mut increments, || folder.adopt(base, is_snapshot, Since::Listed))?,
        Increment::None => MutexGuard::unlocked(&mut increments, || folder.adopt(base, is_snapshot, Since::Nothing))?,
    }
    measure(server, &folder);
    drop(increments);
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
        jobs::write_to(server, snapshot, &[("aof-base", b"1")], &mut base)?;
    } else {
        if config.aof_timestamp_enabled {
            base.write_all(aof::timestamp(server.environment.unix_secs()).as_bytes())?;
        }
        let mut transcript = Transcript::new(BufWriter::with_capacity(256 << 10, &mut base));
        jobs::write_to(server, snapshot, &[], &mut transcript)?;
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

/// Returns the error, unless the rewrite was called off.
fn conclude(
    server: &Server,
    files: &AofFiles,
    outcome: io::Result<()>,
    is_on: bool,
    snapshot: Option<Snapshot>,
) -> io::Result<()> {
    let mut increments = files.lock();
    increments.discard_provisional(server);
    let (now_ms, mut status) = (server.environment.unix_ms(), server.aof.status());
    let (start_ms, cancel) = status.rewrite.take().expect("a rewrite is noted at its cut");
    status.last_rewrite_secs = Some(now_ms.saturating_sub(start_ms) / 1000);
    let is_cancelled = cancel.is_cancelled();
    match &outcome {
        Ok(()) => {
            tracing::info!("Background AOF rewrite finished successfully");
            status.failures = 0;
        }
        Err(_) if is_cancelled => tracing::info!("Background AOF rewrite cancelled"),
        Err(error) => {
            tracing::warn!("Background AOF rewrite terminated with error: {error}");
            (status.failures, status.failed_ms) = (status.failures.saturating_add(1), now_ms);
            if is_on && increments.listed.is_none() {
                increments.doubt.get_or_insert_with(|| reason(error));
            }
        }
    }
    drop(increments);
    drop((snapshot, status));
    server.aof.tell(WriterMessage::Review);
    if is_cancelled { Ok(()) } else { outcome }
}

/// Answers the `CONFIG SET` that has started a rewrite, if one has.
fn answer(server: &Server, client: Option<ClientAddress>, outcome: io::Result<()>) {
    let complaint = outcome.err().map(|error| {
        format!(
            "ERR The settings have changed, but the AOF could not be written, and is tried again: {}",
            reason(&error)
        )
    });
    jobs::answer(server, client, complaint.as_deref().map_or(Ok(()), Err));
}
