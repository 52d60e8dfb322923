//! The snapshot file: saving it, and the record of past saves.

use std::io;
use std::path::PathBuf;

use parking_lot::{Mutex, MutexGuard};

use super::queue::Cancel;
use super::turns::{self, Purpose, Snapshot, Turn};
use super::writer::{self, Aux};
use crate::config::{Config, SavePoint};
use crate::disk::Draft;
use crate::keyspace::Keys;
use crate::replication::Bookmark;
use crate::server::background::BackgroundTask;
use crate::server::{Rules, Server};

/// After a failure, save points wait this long before they try again.
const RETRY_MS: u64 = 5000;

pub struct Saves {
    history: Mutex<SaveHistory>,
    /// Held while a file takes the name, so that a save which was called off cannot replace a later one.
    naming: Mutex<()>,
}

#[derive(Clone, Copy, Default)]
pub struct SaveHistory {
    pub count: u64,
    pub last_success_ms: u64,
    /// The shards' count of changes at the point that the file holds.
    pub saved_changes: u64,
    /// When the last background save started.
    pub last_start_ms: u64,
    pub last_duration_ms: Option<u64>,
    pub last_peak_queued_bytes: usize,
    /// Whether a background save has failed, and no save has succeeded since.
    pub has_failed: bool,
    pub is_scheduled: bool,
}

impl Saves {
    pub fn new(started_ms: u64) -> Saves {
        let history = SaveHistory { last_success_ms: started_ms, ..SaveHistory::default() };
        Saves { history: Mutex::new(history), naming: Mutex::default() }
    }

    pub fn history(&self) -> MutexGuard<'_, SaveHistory> {
        self.history.lock()
    }
}

impl SaveHistory {
    /// `keys` holds every shard.
    pub fn unsaved_changes(&self, keys: &Keys) -> u64 {
        changes(keys).saturating_sub(self.saved_changes)
    }

    /// Of the save points whose time has come, the one that asks for the fewest changes.
    pub fn due_save_point(&self, config: &Config, now_ms: u64) -> Option<SavePoint> {
        let may_try = !self.has_failed || now_ms.saturating_sub(self.last_start_ms) > RETRY_MS;
        let seconds = now_ms.saturating_sub(self.last_success_ms) / 1000;
        config
            .save
            .iter()
            .filter(|point| may_try && seconds >= point.seconds)
            .min_by_key(|point| point.changes)
            .copied()
    }
}

/// How many changes the shards have ever taken.
pub fn changes(keys: &Keys) -> u64 {
    keys.shards().map(|shard| shard.changes).sum()
}

/// The facts that the file holds besides the standard ones.
fn aux(bookmark: Option<Bookmark>) -> Vec<(&'static str, Vec<u8>)> {
    bookmark.into_iter().flat_map(Bookmark::fields).chain([("aof-base", b"0".to_vec())]).collect()
}

/// Where one save goes, and what it stands for.
struct Target {
    path: PathBuf,
    temporary: PathBuf,
    is_incremental: bool,
    aux: Vec<(&'static str, Vec<u8>)>,
    changes: u64,
    cancel: Cancel,
}

impl Target {
    fn new(temporary: PathBuf, cancel: Cancel, keys: &Keys, bookmark: Option<Bookmark>, rules: &Rules) -> Target {
        let (path, is_incremental) = (path(&rules.config), rules.config.rdb_save_incremental_fsync);
        Target { path, temporary, is_incremental, aux: aux(bookmark), changes: changes(keys), cancel }
    }

    fn fill(&self, server: &Server, write: impl FnOnce(Aux, &mut Draft) -> io::Result<u64>) -> io::Result<()> {
        let mut draft = Draft::create(server.environment.disk(), self.temporary.clone()).inspect_err(|error| {
            tracing::warn!("Failed opening the temp RDB file {} for saving: {error}", self.temporary.display());
        })?;
        draft.is_incremental = self.is_incremental;
        let aux: Vec<_> = self.aux.iter().map(|(name, value)| (*name, &value[..])).collect();
        write(&aux, &mut draft)?;
        draft.sync()?;
        let _naming = server.saves.naming.lock();
        // A stopping server aborts a running script, and half of one is never saved.
        if self.cancel.is_cancelled() || server.is_stopping() {
            return Err(io::Error::other("the save was called off"));
        }
        draft.publish(&self.path)?;
        let mut history = server.saves.history();
        (history.last_success_ms, history.saved_changes, history.has_failed) =
            (server.environment.unix_ms(), self.changes, false);
        tracing::info!("DB saved on disk");
        Ok(())
    }
}

pub fn path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename)
}

/// The file that a [`Save`] fills.
pub fn temporary_path(config: &Config) -> PathBuf {
    config.dir.join(format!("temp-{}.rdb", std::process::id()))
}

/// The file that [`save_at_once`] fills, while a save that it has called off may still have the other.
pub fn urgent_temporary_path(config: &Config) -> PathBuf {
    config.dir.join(format!("temp-{}-urgent.rdb", std::process::id()))
}

/// A save that has been cut, and waits for a thread to write it.
pub struct Save {
    snapshot: Snapshot,
    target: Target,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Saved,
    Failed,
    Cancelled,
}

impl Save {
    /// `cancel` is the turn's, and `keys` holds every shard.
    pub fn cut(
        turn: Turn,
        cancel: Cancel,
        keys: &mut Keys,
        bookmark: Option<Bookmark>,
        rules: &Rules,
        server: &Server,
    ) -> Save {
        let mut history = server.saves.history();
        (history.count, history.last_start_ms, history.is_scheduled) =
            (history.count + 1, server.environment.unix_ms(), false);
        drop(history);
        let target = Target::new(temporary_path(&rules.config), cancel, keys, bookmark, rules);
        Save { snapshot: turn.cut(keys, rules), target }
    }

    /// Blocks until the file is in place. The turn lasts until this is dropped.
    pub fn write(&mut self, server: &Server) -> Ending {
        let outcome = self.target.fill(server, |aux, draft| self.snapshot.write_to(aux, draft));
        server.saves.history().last_peak_queued_bytes = self.snapshot.peak_queued_bytes();
        match outcome {
            Ok(()) => Ending::Saved,
            Err(_) if self.target.cancel.is_cancelled() || server.is_stopping() => Ending::Cancelled,
            Err(error) => {
                tracing::warn!("Write error while saving DB to the disk: {error}");
                Ending::Failed
            }
        }
    }
}

/// Starts a background save from this point in the order, unless a snapshot is running.
pub fn start(keys: &mut Keys, bookmark: Option<Bookmark>, rules: &Rules, server: &Server) -> Result<(), Purpose> {
    let cancel = Cancel::default();
    let turn = server.snapshots.try_turn(Purpose::Save, cancel.clone())?;
    tracing::info!("Background saving started");
    server.background.ask(BackgroundTask::Write(Box::new(Save::cut(turn, cancel, keys, bookmark, rules, server))));
    Ok(())
}

/// Has a background save start as soon as it can.
pub fn schedule(server: &Server) {
    if !std::mem::replace(&mut server.saves.history().is_scheduled, true) {
        server.background.ask(BackgroundTask::SaveInTurn(None));
    }
}

/// Saves while every shard stays in hand, in place of any save that is running. Says whether it succeeded.
pub fn save_at_once(keys: &Keys, bookmark: Option<Bookmark>, rules: &Rules, server: &Server) -> bool {
    server.snapshots.cancel_save();
    server.saves.history().count += 1;
    let temporary = urgent_temporary_path(&rules.config);
    let (target, outline) =
        (Target::new(temporary, Cancel::default(), keys, bookmark, rules), turns::outline(keys, rules));
    let outcome = target.fill(server, |aux, draft| writer::write_at_once(keys, &outline, aux, draft));
    outcome.inspect_err(|error| tracing::warn!("Write error while saving DB to the disk: {error}")).is_ok()
}
