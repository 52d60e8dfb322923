//! What the AOF's machines are given for each step.

use std::io;
use std::path::Path;

use super::{Aof, Folder};
use crate::config::{AppendFsync, Config};
use crate::disk::Disk;
use crate::snapshot::Snapshots;
use crate::stats::latency::Cause;

/// Tells the latency monitor how long some work takes.
pub trait Stopwatch {
    fn time(&self, cause: Cause, work: &mut dyn FnMut());
}

#[derive(Clone, Copy)]
pub struct AofContext<'a> {
    pub aof: &'a Aof,
    pub disk: &'a dyn Disk,
    pub config: &'a Config,
    pub snapshots: &'a Snapshots,
    pub stopwatch: &'a dyn Stopwatch,
    pub unix_ms: u64,
}

impl<'a> AofContext<'a> {
    /// The `appendfsync` policy of the moment.
    pub(super) fn sync_policy(&self) -> AppendFsync {
        let is_excused = self.config.no_appendfsync_on_rewrite && self.snapshots.running().is_some();
        if is_excused { AppendFsync::No } else { self.config.appendfsync }
    }

    /// The AOF's folder inside `dir`.
    pub(super) fn open_folder(&self, dir: &Path) -> io::Result<Folder<'a>> {
        Folder::open(self.disk, dir.join(&self.config.appenddirname), self.config.appendfilename.clone())
    }
}
