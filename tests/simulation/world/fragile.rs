//! A disk in memory that fails when it is told to, and that keeps no more than it promised.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use percore::disk::{Disk, File};

#[derive(Clone, Default)]
pub struct Fragile(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    files: Vec<Contents>,
    /// Each name's index in `files`.
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    steps: usize,
    fails_from: Option<usize>,
    cut_bytes: usize,
}

#[derive(Clone, Default)]
struct Contents {
    written: Vec<u8>,
    synced: Vec<u8>,
}

struct Handle(Fragile, usize);

impl Fragile {
    /// How many changes have been tried.
    pub fn steps(&self) -> usize {
        self.0.lock().steps
    }

    /// Fails the change of this number, counting from zero, and all after it. If that is a write, it is torn.
    pub fn fail_from(&self, step: usize) {
        self.0.lock().fails_from = Some(step);
    }

    pub fn mend(&self) {
        self.0.lock().fails_from = None;
    }

    /// How much has been cut off the ends of files.
    pub fn cut_bytes(&self) -> usize {
        self.0.lock().cut_bytes
    }

    /// As the kernel does in time, unless the power fails first.
    pub fn sync_all(&self) {
        let state = &mut *self.0.lock();
        state.synced_names.clone_from(&state.names);
        for file in &mut state.files {
            file.synced.clone_from(&file.written);
        }
    }

    /// Forgets all that was not synced.
    pub fn lose_power(&self) {
        let state = &mut *self.0.lock();
        state.names.clone_from(&state.synced_names);
        for file in &mut state.files {
            file.written.clone_from(&file.synced);
        }
    }

    /// As [`Fragile::lose_power`], but each file keeps a random part of what was appended to it since its last sync.
    pub fn lose_power_tearing(&self, random: &mut Rng) {
        for file in &mut self.0.lock().files {
            if let Some(unsynced) = file.written.strip_prefix(&file.synced[..]) {
                file.synced.extend(&unsynced[..random.usize(..=unsynced.len())]);
            }
        }
        self.lose_power();
    }

    /// Loses every other file.
    pub fn keep_only(&self, keeps: impl Fn(&Path) -> bool) {
        let state = &mut *self.0.lock();
        state.names.retain(|name, _| keeps(name));
        state.synced_names.retain(|name, _| keeps(name));
    }

    /// A sound disk with the same files, which those who still hold this one cannot reach.
    pub fn copy(&self) -> Fragile {
        Fragile(Arc::new(Mutex::new(State { fails_from: None, ..self.0.lock().clone() })))
    }

    pub fn contents(&self, path: &Path) -> Option<Vec<u8>> {
        let state = self.0.lock();
        Some(state.files[*state.names.get(path)?].written.clone())
    }

    fn step(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.steps += 1;
        let fails = state.fails_from.is_some_and(|first| state.steps > first);
        if fails { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(state) }
    }

    fn handle(&self, path: &Path, empties: bool) -> io::Result<Box<dyn File>> {
        let State { files, names, .. } = &mut *self.step()?;
        let index = *names.entry(path.to_owned()).or_insert(files.len());
        files.resize_with(files.len().max(index + 1), Contents::default);
        if empties {
            files[index].written.clear();
        }
        Ok(Box::new(Handle(self.clone(), index)))
    }
}

impl Disk for Fragile {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.handle(path, true)
    }

    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.handle(path, false)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn io::Read + Send>> {
        Ok(Box::new(io::Cursor::new(self.contents(path).ok_or(io::ErrorKind::NotFound)?)))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(self.contents(path).ok_or(io::ErrorKind::NotFound)?.len() as u64)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        let index = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.to_owned(), index);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step()?.names.remove(path).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        self.step().map(drop)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let State { names, synced_names, .. } = &mut *self.step()?;
        let is_inside = |name: &Path| Path::new(".").join(name).parent() == Some(&Path::new(".").join(path));
        synced_names.retain(|name, _| !is_inside(name));
        synced_names.extend(names.clone().into_iter().filter(|(name, _)| is_inside(name)));
        Ok(())
    }
}

impl io::Write for Handle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let outcome = self.0.step().map(drop);
        let mut state = self.0.0.lock();
        let len = match outcome {
            Ok(()) => bytes.len(),
            Err(_) if state.fails_from == Some(state.steps - 1) && bytes.len() > 1 => bytes.len() / 2,
            Err(error) => return Err(error),
        };
        state.files[self.1].written.extend(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl File for Handle {
    fn sync(&self) -> io::Result<()> {
        let file = &mut self.0.step()?.files[self.1];
        file.synced.clone_from(&file.written);
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        let mut state = self.0.step()?;
        state.cut_bytes += state.files[self.1].written.len().saturating_sub(len as usize);
        state.files[self.1].written.resize(len as usize, 0);
        Ok(())
    }
}
