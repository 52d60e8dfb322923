//! The RDB file: a save fills a temporary one, which then takes its name.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, MutexGuard};

use super::{Cancel, SaveHistory, Snapshot, Turn, changes};
use crate::config::Config;
use crate::disk::{Disk, Draft};
use crate::keyspace::Keys;
use crate::replication::Bookmark;
use crate::script_store::Libraries;

pub struct Saves {
    history: Mutex<SaveHistory>,
    /// Held while a file takes the name, so that a save which was called off cannot replace a later one.
    naming: Mutex<()>,
    /// Whether `rdb-key-save-delay` has been set to 0, which a test does to let a slow snapshot end.
    pub is_delay_lifted: AtomicBool,
}

impl Saves {
    pub fn new(started_ms: u64) -> Saves {
        let history = SaveHistory { last_success_ms: started_ms, ..SaveHistory::default() };
        Saves { history: Mutex::new(history), naming: Mutex::default(), is_delay_lifted: AtomicBool::new(false) }
    }

    pub fn history(&self) -> MutexGuard<'_, SaveHistory> {
        self.history.lock()
    }

    /// Gives a file that has been synced its name, unless its save has been called off.
    pub fn publish(&self, target: &SaveTarget, draft: Draft, now_ms: u64) -> io::Result<()> {
        let _naming = self.naming.lock();
        if target.cancel.is_cancelled() {
            return Err(io::Error::other("the save was called off"));
        }
        draft.publish(&target.path)?;
        self.history().note_success(now_ms, target.changes);
        tracing::info!("DB saved on disk");
        Ok(())
    }
}

/// Where one save goes, and what it stands for.
pub struct SaveTarget {
    path: PathBuf,
    temporary: PathBuf,
    is_incremental: bool,
    /// The facts that the file holds besides the standard ones.
    aux: Vec<(&'static str, Vec<u8>)>,
    changes: u64,
    pub cancel: Cancel,
}

impl SaveTarget {
    /// For a save that keeps every shard in hand until it is done.
    pub fn urgent(keys: &Keys, bookmark: Option<Bookmark>, config: &Config) -> SaveTarget {
        SaveTarget {
            path: path(config),
            temporary: urgent_temporary_path(config),
            is_incremental: config.rdb_save_incremental_fsync,
            aux: bookmark.into_iter().flat_map(Bookmark::fields).chain([("aof-base", b"0".to_vec())]).collect(),
            changes: changes(keys),
            cancel: Cancel::default(),
        }
    }

    pub fn aux(&self) -> Vec<(&str, &[u8])> {
        self.aux.iter().map(|(name, value)| (*name, &value[..])).collect()
    }

    pub fn create<'a>(&self, disk: &'a dyn Disk) -> io::Result<Draft<'a>> {
        let mut draft = Draft::create(disk, self.temporary.clone()).inspect_err(|error| {
            tracing::warn!("Failed opening the temp RDB file {} for saving: {error}", self.temporary.display());
        })?;
        draft.is_incremental = self.is_incremental;
        Ok(draft)
    }
}

/// A save that has been cut, and waits for a task to write it. Its turn lasts until it is dropped.
pub struct Save {
    pub snapshot: Snapshot,
    pub target: SaveTarget,
}

impl Save {
    /// `keys` holds every shard.
    pub fn cut(
        turn: Turn,
        keys: &mut Keys,
        bookmark: Option<Bookmark>,
        config: &Config,
        libraries: &Libraries,
        saves: &Saves,
    ) -> Save {
        saves.history().note_cut(keys.now_ms);
        let target = SaveTarget {
            temporary: temporary_path(config),
            cancel: turn.cancel_handle(),
            ..SaveTarget::urgent(keys, bookmark, config)
        };
        Save { snapshot: turn.cut(keys, config, libraries), target }
    }
}

pub fn path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename)
}

/// The file that a [`Save`] fills.
pub fn temporary_path(config: &Config) -> PathBuf {
    config.dir.join(format!("temp-{}.rdb", std::process::id()))
}

/// The file that an urgent save fills, while a save that it has called off may still have the other.
pub fn urgent_temporary_path(config: &Config) -> PathBuf {
    config.dir.join(format!("temp-{}-urgent.rdb", std::process::id()))
}
