//! The file layer: all that the server asks of a disk, so that a test can stand in for it.
//!
//! Written bytes outlast a loss of power only after [`File::sync`], and a name only after [`Disk::sync_dir`].

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub trait Disk: Send + Sync {
    /// A new file, or an old one emptied.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// A new file for secrets. It has the permissions of `model`, or is private if there is no such file.
    fn create_like(&self, path: &Path, _model: &Path) -> io::Result<Box<dyn File>> {
        self.create(path)
    }

    /// A file to add to. It is created if it is absent.
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>>;

    fn open(&self, path: &Path) -> io::Result<Box<dyn io::Read + Send>>;

    /// A way to write a file from `offset` on that bypasses the page cache, if the disk has one. What is written is in the
    /// file only after a flush.
    fn open_direct(&self, _path: &Path, _offset: u64) -> Option<Box<dyn io::Write + Send>> {
        None
    }

    fn size(&self, path: &Path) -> io::Result<u64>;

    /// Where `path` leads once its symbolic links are followed, if the disk has those.
    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.to_owned())
    }

    /// The paths of what a directory holds, in any order. Only the wildcards of `include` need it.
    fn list(&self, _dir: &Path) -> io::Result<Vec<PathBuf>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// It may exist already.
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    fn sync_dir(&self, path: &Path) -> io::Result<()>;
}

/// Every write goes to its end.
pub trait File: io::Write + Send + Sync {
    fn sync(&self) -> io::Result<()>;

    fn truncate(&mut self, len: u64) -> io::Result<()>;

    /// Starts moving these bytes to the disk.
    fn write_back(&self, _range: Range<u64>) {}

    /// Waits until these bytes have been moved to the disk, and drops them from the page cache.
    fn uncache(&self, _range: Range<u64>) {}
}

/// A file that takes its name only once it is whole and durable, and that is removed if it never does.
///
/// Past its first step, it is written with direct I/O if the disk has that. If not, it is moved out of the page cache a
/// step at a time. It must be flushed before it is read.
pub struct Draft<'a> {
    disk: &'a dyn Disk,
    file: Box<dyn File>,
    /// Where writes go once it is there, in place of `file`.
    direct: Option<Box<dyn io::Write + Send>>,
    /// Until it is published.
    temporary: Option<PathBuf>,
    len: u64,
    written_back: u64,
    uncached: u64,
    is_synced: bool,
    /// Whether it goes to the disk bit by bit, or is left to the kernel until the end.
    pub is_incremental: bool,
}

impl<'a> Draft<'a> {
    /// Small, so that no system call keeps a core that a shard may share.
    const STEP_BYTES: u64 = 512 << 10;
    /// How much may be on its way to the disk.
    const WINDOW_BYTES: u64 = 8 << 20;

    pub fn create(disk: &'a dyn Disk, temporary: PathBuf) -> io::Result<Draft<'a>> {
        Ok(Draft {
            disk,
            file: disk.create(&temporary)?,
            direct: None,
            temporary: Some(temporary),
            len: 0,
            written_back: 0,
            uncached: 0,
            is_synced: false,
            is_incremental: true,
        })
    }

    pub fn sync(&mut self) -> io::Result<()> {
        if !self.is_synced {
            io::Write::flush(self)?;
            self.file.sync()?;
            self.is_synced = true;
            self.uncache_up_to(self.len);
        }
        Ok(())
    }

    /// Puts it in place of whatever is at `path`.
    pub fn publish(mut self, path: &Path) -> io::Result<()> {
        self.sync()?;
        self.direct = None;
        self.disk.rename(self.temporary.as_ref().expect("a draft is published once"), path)?;
        self.temporary = None;
        self.disk.sync_dir(path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new(".")))
    }

    fn write_cached(&mut self, mut bytes: &[u8]) -> io::Result<usize> {
        // Direct I/O must start at an aligned offset.
        if self.len < Self::STEP_BYTES {
            bytes = &bytes[..bytes.len().min((Self::STEP_BYTES - self.len) as usize)];
        }
        let written = self.file.write(bytes)?;
        self.len += written as u64;
        let end = self.len - self.len % Self::STEP_BYTES;
        if self.is_incremental && end > self.written_back {
            self.file.write_back(std::mem::replace(&mut self.written_back, end)..end);
            self.uncache_up_to(end.saturating_sub(Self::WINDOW_BYTES));
            if self.len == Self::STEP_BYTES {
                self.direct = self.temporary.as_ref().and_then(|path| self.disk.open_direct(path, self.len));
            }
        }
        Ok(written)
    }

    fn uncache_up_to(&mut self, end: u64) {
        if end > self.uncached {
            self.file.uncache(std::mem::replace(&mut self.uncached, end)..end);
        }
    }
}

impl io::Write for Draft<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.is_synced = false;
        let Some(direct) = &mut self.direct else { return self.write_cached(bytes) };
        let written = direct.write(bytes)?;
        self.len += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        match &mut self.direct {
            Some(direct) => direct.flush(),
            None => Ok(()),
        }
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.direct = None;
        if let Some(temporary) = &self.temporary {
            // The failure that led here is the one to report.
            let _ = self.disk.remove(temporary);
        }
    }
}
