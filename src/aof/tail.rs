//! The increment that is being appended to.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Disk, File};

const KEPT_BYTES: usize = 4 << 20;

/// Bytes stay in the backlog until a write has succeeded, and a failed one is cut off again. So it can be tried
/// anew, even after a failed sync, when the kernel may have dropped the pages that it could not store.
pub struct Tail {
    pub(super) path: PathBuf,
    file: Box<dyn File>,
    sync_handle: Arc<dyn File>,
    /// The file's size after the last write that succeeded.
    len: u64,
    backlog: Vec<u8>,
    /// The file may be longer than `len`.
    has_partial_write: bool,
    /// Some bytes have left the backlog without a sync.
    has_unsynced_bytes: bool,
    is_doubtful: bool,
}

impl Tail {
    pub(super) fn create(disk: &dyn Disk, path: PathBuf) -> io::Result<Tail> {
        disk.create(&path)?;
        Tail::open(disk, path)
    }

    pub(super) fn open(disk: &dyn Disk, path: PathBuf) -> io::Result<Tail> {
        let file = disk.append(&path)?;
        let sync_handle = disk.append(&path)?.into();
        let len = disk.size(&path)?;
        let backlog = Vec::new();
        Ok(Tail {
            path,
            file,
            sync_handle,
            len,
            backlog,
            has_partial_write: false,
            has_unsynced_bytes: len > 0,
            is_doubtful: false,
        })
    }

    pub fn is_in(&self, folder: &Path) -> bool {
        self.path.starts_with(folder)
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.backlog.extend_from_slice(bytes);
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog.len()
    }

    /// Writes the backlog, and syncs the file if asked to. Returns by how much the file has grown.
    pub fn write(&mut self, syncs: bool) -> io::Result<u64> {
        if let Err(error) = self.try_write(syncs) {
            self.has_partial_write = self.file.truncate(self.len).is_err();
            return Err(error);
        }
        let grown = self.backlog.len() as u64;
        self.len += grown;
        self.has_partial_write = false;
        self.has_unsynced_bytes = !syncs;
        self.backlog.clear();
        self.backlog.shrink_to(KEPT_BYTES);
        Ok(grown)
    }

    fn try_write(&mut self, syncs: bool) -> io::Result<()> {
        if self.has_partial_write {
            self.file.truncate(self.len)?;
        }
        self.file.write_all(&self.backlog)?;
        if syncs && let Err(error) = self.file.sync() {
            self.is_doubtful |= self.has_unsynced_bytes;
            return Err(error);
        }
        Ok(())
    }

    /// Removes a provisional file that will never count. One that a failed rewrite has renamed may be listed, and stays.
    pub fn discard(self, disk: &dyn Disk) {
        if self.path.extension().is_some_and(|extension| extension == "incr") {
            let _ = disk.remove(&self.path);
        }
    }

    /// A second handle, for another task to sync while this one writes.
    pub fn sync_handle(&self) -> Arc<dyn File> {
        self.sync_handle.clone()
    }

    /// Whether a sync has failed on bytes that are no longer at hand. Only a rewrite mends that.
    pub fn is_doubtful(&self) -> bool {
        self.is_doubtful
    }
}
