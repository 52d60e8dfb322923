//! The host's own files.

use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::direct::DirectWriter;
use crate::disk::{Disk, File};

pub struct HostDisk;

impl Disk for HostDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::create(path)?))
    }

    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn File>> {
        let file = fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
        if let Ok(model) = fs::metadata(model) {
            file.set_permissions(model.permissions())?;
        }
        Ok(Box::new(file))
    }

    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().create(true).append(true).open(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn io::Read + Send>> {
        Ok(Box::new(fs::File::open(path)?))
    }

    fn open_direct(&self, path: &Path, offset: u64) -> Option<Box<dyn io::Write + Send>> {
        match DirectWriter::open(path, offset) {
            Ok(writer) => Some(Box::new(writer)),
            Err(error) => {
                tracing::debug!("Writing {} through the page cache, without direct I/O: {error}", path.display());
                None
            }
        }
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::metadata(path)?.len())
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(fs::read_dir(dir)?.flatten().map(|entry| entry.path()).collect())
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
    let _ =
        rustix::fs::fadvise(file, range.start, NonZeroU64::new(range.end - range.start), rustix::fs::Advice::DontNeed);
}

fn sync_range(file: &fs::File, range: &Range<u64>, flags: u32) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sync_file_range(file.as_raw_fd(), range.start as i64, (range.end - range.start) as i64, flags) };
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
        sync_range(self, &range, libc::SYNC_FILE_RANGE_WRITE);
    }

    fn uncache(&self, range: Range<u64>) {
        // The kernel reports a failed write once to each open file, and waiting for one counts as the report. So the
        // wait is made through a second opening, which leaves the error for `sync`.
        if let Ok(second) = fs::File::open(format!("/proc/self/fd/{}", self.as_raw_fd())) {
            sync_range(&second, &range, libc::SYNC_FILE_RANGE_WAIT_BEFORE);
        }
        drop_pages(self, range);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::disk::Draft;

    const FILE_BYTES: usize = (6 << 20) + 123;

    fn cached_bytes(path: &Path) -> usize {
        let file = fs::File::open(path).unwrap();
        // SAFETY: the mapping is never read, and `pages` has a byte for each of its pages.
        unsafe {
            let map = memmap2::Mmap::map(&file).unwrap();
            let page_bytes = rustix::param::page_size();
            let mut pages = vec![0u8; map.len().div_ceil(page_bytes)];
            assert_eq!(libc::mincore(map.as_ptr().cast_mut().cast(), map.len(), pages.as_mut_ptr()), 0);
            page_bytes * pages.iter().filter(|&&page| page & 1 == 1).count()
        }
    }

    #[test]
    fn a_draft_bypasses_the_page_cache_wherever_it_can_and_is_whole_everywhere() {
        let mut contents = vec![0; FILE_BYTES];
        fastrand::fill(&mut contents);
        let build = std::env::current_exe().unwrap().with_file_name("");
        for folder in [&build, Path::new("/dev/shm")].into_iter().filter_map(|path| tempfile::tempdir_in(path).ok()) {
            let temporary = folder.path().join("temporary");
            let path = folder.path().join("file");
            for is_incremental in [false, true] {
                let mut draft = Draft::create(&HostDisk, temporary.clone()).unwrap();
                draft.is_incremental = is_incremental;
                for chunk in contents.chunks(33_333) {
                    draft.write_all(chunk).unwrap();
                }
                draft.flush().unwrap();
                let is_direct = is_incremental && HostDisk.open_direct(&temporary, 0).is_some();
                assert_eq!(cached_bytes(&temporary) < FILE_BYTES / 4, is_direct, "in {}", folder.path().display());
                draft.publish(&path).unwrap();
                assert!(fs::read(&path).unwrap() == contents);
            }
        }
    }

    #[test]
    fn a_reader_of_a_file_that_is_replaced_still_has_all_of_it() {
        let folder = tempfile::tempdir().unwrap();
        let new = folder.path().join("new");
        let path = folder.path().join("file");
        fs::write(&path, vec![7; FILE_BYTES]).unwrap();
        fs::write(&new, "new").unwrap();
        let mut reader = HostDisk.open(&path).unwrap();
        HostDisk.rename(&new, &path).unwrap();
        let mut old = Vec::new();
        reader.read_to_end(&mut old).unwrap();
        assert!(old == vec![7; FILE_BYTES] && fs::read(&path).unwrap() == b"new");
    }
}
