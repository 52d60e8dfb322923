//! A [`Fragile`] disk whose files, though they are in memory, do not count as a server's memory.

use std::io;
use std::path::Path;

use percore::disk::{Disk, File};
use percore::memory::unaccounted;

use super::Fragile;

pub struct Uncounted<T>(Option<T>);

impl<T> Uncounted<T> {
    pub fn new(inner: T) -> Uncounted<T> {
        Uncounted(Some(inner))
    }

    fn with<R>(&self, work: impl FnOnce(&T) -> R) -> R {
        unaccounted(|| work(self.0.as_ref().expect("it is there until the drop")))
    }

    fn with_mut<R>(&mut self, work: impl FnOnce(&mut T) -> R) -> R {
        unaccounted(|| work(self.0.as_mut().expect("it is there until the drop")))
    }
}

impl<T> Drop for Uncounted<T> {
    fn drop(&mut self) {
        unaccounted(|| self.0 = None);
    }
}

impl Disk for Uncounted<Fragile> {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(Uncounted::new(self.with(|disk| disk.create(path))?)))
    }

    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(Uncounted::new(self.with(|disk| disk.append(path))?)))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn io::Read + Send>> {
        Ok(Box::new(Uncounted::new(self.with(|disk| disk.open(path))?)))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        self.with(|disk| disk.size(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.with(|disk| disk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.with(|disk| disk.remove(path))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.with(|disk| disk.create_dir(path))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.with(|disk| disk.sync_dir(path))
    }
}

impl File for Uncounted<Box<dyn File>> {
    fn sync(&self) -> io::Result<()> {
        self.with(|file| file.sync())
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.with_mut(|file| file.truncate(len))
    }
}

impl<W: io::Write> io::Write for Uncounted<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with_mut(|file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.with_mut(|file| file.flush())
    }
}

impl<R: io::Read> io::Read for Uncounted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_mut(|file| file.read(buffer))
    }
}
