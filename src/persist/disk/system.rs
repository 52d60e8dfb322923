//! The host's own files.

use std::ops::Range;
use std::os::fd::AsRawFd;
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
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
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
        let second = fs::File::open(format!("/proc/self/fd/{}", self.as_raw_fd()));
        // SAFETY: neither call takes a pointer.
        unsafe {
            if let Ok(second) = &second {
                libc::sync_file_range(second.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WAIT_BEFORE);
            }
            libc::posix_fadvise(self.as_raw_fd(), start, len, libc::POSIX_FADV_DONTNEED);
        }
    }
}
