//! Replays one file of the AOF: a snapshot through the parallel loader, and commands through an applier.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use futures_lite::AsyncBufReadExt;
use futures_lite::io::AssertAsync;

use super::STOPPED;
use crate::aof::load::{place, unreadable};
use crate::aof::{self, CommandCheck, FailedWrite, Replay, ReplayEnd, ReplayStep};
use crate::commands::aof::check_database;
use crate::drivers::applier::Applier;
use crate::drivers::snapshot::loading;
use crate::order::Order;
use crate::snapshot::loader::Loaded;

const READ_BYTES: usize = 256 << 10;

pub(super) async fn replay(order: &Order, path: &Path, check: CommandCheck) -> Result<ReplayEnd, String> {
    replay_stepping(order, path, check, u64::MAX).await
}

/// Finds the exact offset of a write that has failed after the `earlier` files. The data is then of no use.
pub(super) async fn locate(order: &Order, earlier: &[PathBuf], rough: FailedWrite) -> Result<FailedWrite, String> {
    loading::empty(order).await;
    for path in earlier {
        replay(order, path, check_database).await?;
    }
    let end = replay_stepping(order, &rough.path, check_database, rough.offset).await?;
    Ok(end.failed_write.unwrap_or(rough))
}

/// From `step_offset` on, each unit has run before the next is read.
async fn replay_stepping(
    order: &Order,
    path: &Path,
    check: CommandCheck,
    step_offset: u64,
) -> Result<ReplayEnd, String> {
    let (reader, Loaded { bytes: start, origin, .. }) = load_preamble(order, path).await?;
    let mut replay = Replay::new(reader, start, check, step_offset, &order.rules().config);
    let applier = Applier::open(&order.server, 0, None);
    loop {
        match replay.step(applier.progress().failed_after_bytes.is_some()) {
            ReplayStep::Apply(units) => {
                order.server.loading.advance(units.len() as u64);
                applier.apply(units).await.map_err(|_| STOPPED)?;
            }
            ReplayStep::Drain => applier.drain().await.map_err(|_| STOPPED)?,
            ReplayStep::Done => return Ok(ReplayEnd { origin, ..replay.end(path, applier.feed().failure()) }),
        }
    }
}

/// Loads the snapshot that the file starts with, if it has one. Returns the rest, and what was loaded.
async fn load_preamble(order: &Order, path: &Path) -> Result<(impl BufRead + use<>, Loaded), String> {
    let file = order.server.environment.disk().open(path).map_err(|error| unreadable(path, &error))?;
    let mut reader = futures_lite::io::BufReader::with_capacity(READ_BYTES, AssertAsync::new(file));
    let mut preamble = Loaded::default();
    if aof::has_preamble(reader.fill_buf().await.map_err(|error| unreadable(path, &error))?) {
        let loaded = loading::load_rdb(order, &mut reader, true).await;
        preamble = loaded.map_err(|error| format!("Error in the RDB preamble {}: {error}", place(path)))?;
    }
    let buffered = Cursor::new(reader.buffer().to_vec());
    let unread = BufReader::with_capacity(READ_BYTES, reader.into_inner().into_inner());
    Ok((buffered.chain(unread), preamble))
}
