//! The host's files, with direct I/O for the big ones that are written once.

mod direct;

use std::io;
use std::path::Path;

use crate::disk::{Disk, File, FileSystem};
use direct::DirectWriter;

pub(crate) struct HostDisk;

impl Disk for HostDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        FileSystem.create(path)
    }

    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        FileSystem.append(path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn io::Read + Send>> {
        FileSystem.open(path)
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
        FileSystem.size(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        FileSystem.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        FileSystem.remove(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        FileSystem.create_dir(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        FileSystem.sync_dir(path)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;

    use super::*;
    use crate::disk::Draft;

    const FILE_BYTES: usize = (6 << 20) + 123;

    fn cached_bytes(path: &Path) -> usize {
        let file = fs::File::open(path).unwrap();
        // SAFETY: the mapping is never read, and `pages` has a byte for each of its pages.
        unsafe {
            let map = memmap2::Mmap::map(&file).unwrap();
            let page_bytes = libc::sysconf(libc::_SC_PAGESIZE) as usize;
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
            let (temporary, path) = (folder.path().join("temporary"), folder.path().join("file"));
            for is_incremental in [false, true] {
                let mut draft = Draft::create(&HostDisk, temporary.clone()).unwrap();
                draft.is_incremental = is_incremental;
                contents.chunks(33_333).for_each(|chunk| draft.write_all(chunk).unwrap());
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
        let (new, path) = (folder.path().join("new"), folder.path().join("file"));
        fs::write(&path, vec![7; FILE_BYTES]).unwrap();
        fs::write(&new, "new").unwrap();
        let mut reader = HostDisk.open(&path).unwrap();
        HostDisk.rename(&new, &path).unwrap();
        let mut old = Vec::new();
        reader.read_to_end(&mut old).unwrap();
        assert!(old == vec![7; FILE_BYTES] && fs::read(&path).unwrap() == b"new");
    }
}
