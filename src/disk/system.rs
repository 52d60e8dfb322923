//! The host's own files.

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::{fs, io};

use super::{Disk, File};

pub struct FileSystem;

impl Disk for FileSystem {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::create(path)?))
    }

    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().create(true).append(true).open(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn io::Read + Send>> {
        Ok(Box::new(fs::File::open(path)?))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::metadata(path)?.len())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        unlink_gently(to, || fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        unlink_gently(path, || fs::remove_file(path))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        // Some file systems cannot sync a directory, and say so in this way.
        let is_unable = |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF));
        fs::File::open(path)?.sync_all().or_else(|error| if is_unable(&error) { Ok(()) } else { Err(error) })
    }
}

/// Runs `unlink`, which takes the name away from the file at `path`, if there is one.
///
/// The kernel would free all of that file's cached pages within the one call, at some milliseconds for each gigabyte. So
/// the file is held open, and its pages are dropped in steps. Its contents stay, for whoever else has it open.
fn unlink_gently(path: &Path, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    const STEP_BYTES: u64 = 4 << 20;
    let old = fs::File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(path);
    unlink()?;
    let Ok(old) = old else { return Ok(()) };
    let len = old.metadata().ok().filter(|status| status.nlink() == 0).map_or(0, |status| status.len());
    for step in 0..len / STEP_BYTES {
        drop_pages(&old, step * STEP_BYTES..(step + 1) * STEP_BYTES);
        crate::io::yielding::offer_core();
    }
    Ok(())
}

/// Drops a range from the page cache, but for pages that have yet to reach the disk.
fn drop_pages(file: &fs::File, range: Range<u64>) {
    let (start, len) = (range.start as i64, (range.end - range.start) as i64);
    // SAFETY: the call takes no pointer.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), start, len, libc::POSIX_FADV_DONTNEED) };
}

impl File for fs::File {
    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.set_len(len)?;
        io::Seek::seek(self, io::SeekFrom::End(0)).map(drop)
    }

    fn write_back(&self, range: Range<u64>) {
        let (start, len) = (range.start as i64, (range.end - range.start) as i64);
        // SAFETY: the call takes no pointer.
        unsafe { libc::sync_file_range(self.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WRITE) };
    }

    fn uncache(&self, range: Range<u64>) {
        let (start, len) = (range.start as i64, (range.end - range.start) as i64);
        // The kernel reports a failed write once to each open file, and waiting for one counts as the report. So the
        // wait is made through a second opening, which leaves the error for `sync`.
        if let Ok(second) = fs::File::open(format!("/proc/self/fd/{}", self.as_raw_fd())) {
            // SAFETY: the call takes no pointer.
            unsafe { libc::sync_file_range(second.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WAIT_BEFORE) };
        }
        drop_pages(self, range);
    }
}
