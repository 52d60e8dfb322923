//! The file that says, beside the snapshot, that this replica's data lacks a write. It keeps a restart unfit.
//!
//! It has two lines: the command, and its error.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::aof::Failure;
use crate::config::Config;
use crate::disk::{Disk, Draft};
use crate::order::Order;
use crate::snapshot;

const MAX_BYTES: u64 = 4096;

/// Where the file is, if there is one.
static PLACE: Mutex<Option<PathBuf>> = Mutex::new(None);

fn path(config: &Config) -> PathBuf {
    snapshot::path(config).with_added_extension("unfit")
}

/// At the start, takes up what an earlier run has left.
pub(super) fn recall(order: &Order) {
    let rules = order.rules();
    let (path, mut bytes) = (path(&rules.config), Vec::new());
    let Ok(file) = order.server.environment.disk().open(&path) else { return };
    // That it is there says enough.
    let _ = file.take(MAX_BYTES).read_to_end(&mut bytes);
    let text = String::from_utf8_lossy(&bytes);
    let (command, error) = text.trim_end().split_once('\n').unwrap_or_default();
    let failure = Failure { command: command.to_owned(), error: error.to_owned() };
    tracing::warn!("The data was saved by an unfit replica, and lacks a write: {failure}");
    if rules.is_replica() {
        order.server.lock_replication().unfit = Some(failure);
    }
    *PLACE.lock() = Some(path);
}

/// Writes the file or removes it, to agree with the server. The replication state must not be open.
pub fn update(order: &Order) {
    let (mut place, server, rules) = (PLACE.lock(), &order.server, order.rules());
    let (unfit, disk) = (server.lock_replication().unfit.clone(), server.environment.disk());
    // After a full sync, a restart loads the old AOF until a rewrite has replaced it.
    let has_old_files = rules.is_loading || (rules.config.appendonly && !server.aof.is_on());
    let outcome = match (unfit, &*place) {
        (Some(failure), None) => write(disk, place.insert(path(&rules.config)), &failure),
        (None, Some(_)) if !has_old_files => place.take().map_or(Ok(()), |path| disk.remove(&path)),
        _ => Ok(()),
    };
    if let Err(error) = outcome {
        tracing::warn!("Cannot update {}: {error}", path(&rules.config).display());
    }
}

fn write(disk: &dyn Disk, path: &Path, failure: &Failure) -> io::Result<()> {
    // An empty file needs no room on a full disk.
    disk.create(path)?;
    let mut draft = Draft::create(disk, path.with_added_extension("temp"))?;
    writeln!(draft, "{}\n{}", failure.command, failure.error)?;
    draft.publish(path)
}
