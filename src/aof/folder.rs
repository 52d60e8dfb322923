//! The AOF's folder, and the steps that change it. A crash or a failure in any of them leaves it loadable.

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use super::{Manifest, ManifestEntry, Tail};
use crate::disk::{Disk, Draft};

const MAX_MANIFEST_BYTES: u64 = 16 << 20;

/// A folder is opened afresh for each load or rewrite, so after a failure the manifest on the disk is what counts.
pub struct Folder<'a> {
    disk: &'a dyn Disk,
    path: PathBuf,
    /// What the name of each file starts with.
    stem: PathBuf,
    manifest: Manifest,
}

/// Where the writes have gone since the cut of a new base.
pub enum Since<'a> {
    /// Nowhere: the AOF is off.
    Nothing,
    /// To the increment that was added at the cut.
    Listed,
    /// To a file that is to be listed with the base.
    Provisional(&'a mut Tail),
}

impl<'a> Folder<'a> {
    /// Reads the manifest, if there is one.
    pub fn open(disk: &'a dyn Disk, path: PathBuf, stem: PathBuf) -> io::Result<Folder<'a>> {
        let mut folder = Folder { disk, path, stem, manifest: Manifest::default() };
        let path = folder.manifest_path();
        let mut text = Vec::new();
        let read = disk.open(&path).and_then(|file| file.take(MAX_MANIFEST_BYTES + 1).read_to_end(&mut text));
        let manifest = match read {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(folder),
            Ok(len) if len as u64 > MAX_MANIFEST_BYTES => Err("it is too big for a manifest".to_owned()),
            read => read.map_err(|error| error.to_string()).and_then(|_| Manifest::parse(&text)),
        };
        folder.manifest = manifest.map_err(|why| io::Error::other(format!("{}: {why}", path.display())))?;
        Ok(folder)
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn path_of(&self, part: &ManifestEntry) -> PathBuf {
        self.path.join(&part.name)
    }

    /// The size of all that would be loaded.
    pub fn bytes(&self) -> u64 {
        self.manifest.parts().filter_map(|part| self.disk.size(&self.path_of(part)).ok()).sum()
    }

    /// The files that a start loads, in order, where they lie now.
    pub fn paths_to_load(&self) -> Vec<PathBuf> {
        match self.single_file() {
            Some((path, _)) => vec![path],
            None => self.manifest.parts().map(|part| self.path_of(part)).collect(),
        }
    }

    /// Where the single file of older versions lies, if it has yet to be moved in, and how it is then listed.
    fn single_file(&self) -> Option<(PathBuf, ManifestEntry)> {
        let outside = self.path.with_file_name(&self.stem);
        let base = ManifestEntry { name: self.stem.clone(), sequence: 1 };
        let is_interrupted = self.manifest.parts().eq([&base]) && self.disk.size(&self.path_of(&base)).is_err();
        let is_due = self.manifest.parts().next().is_none() || is_interrupted;
        (is_due && self.disk.size(&outside).is_ok()).then_some((outside, base))
    }

    /// Moves in the single file of Redis 6 and before, which lies beside the folder, as the base. Says whether it did.
    pub fn take_in_single_file(&mut self) -> io::Result<bool> {
        let Some((outside, base)) = self.single_file() else { return Ok(false) };
        let inside = self.path_of(&base);
        self.create()?;
        self.list(Manifest { base: Some(base), ..Manifest::default() })?;
        self.disk.rename(&outside, &inside)?;
        self.disk.sync_dir(&self.path).map(|()| true)
    }

    /// Opens the last increment for more, or else a first one.
    pub fn resume(&mut self) -> io::Result<Tail> {
        match self.manifest.increments.last() {
            Some(last) => Tail::open(self.disk, self.path_of(last)),
            None => self.add_increment(),
        }
    }

    /// Whether a restart would load `tail`.
    pub fn lists(&self, tail: &Tail) -> bool {
        self.manifest.increments.iter().any(|part| self.path_of(part) == tail.path)
    }

    /// Lists a new, empty increment. The last one must have been synced.
    pub fn add_increment(&mut self) -> io::Result<Tail> {
        let part = self.next_increment();
        let mut manifest = self.manifest.clone();
        let tail = Tail::create(self.disk, self.path_of(&part))?;
        self.disk.sync_dir(&self.path)?;
        manifest.increments.push(part);
        self.list(manifest).map(|()| tail)
    }

    /// Starts an increment that does not follow from what is listed, and so counts only with a new base.
    pub fn add_provisional(&self) -> io::Result<Tail> {
        self.create()?;
        Tail::create(self.disk, self.named("temp-", ".incr"))
    }

    pub fn draft_base(&self) -> io::Result<Draft<'a>> {
        self.create()?;
        Draft::create(self.disk, self.named("temp-", ".base"))
    }

    /// Has a new base replace all that came before its cut.
    pub fn adopt(&mut self, base: Draft, is_snapshot: bool, since: Since) -> io::Result<()> {
        let sequence = self.manifest.base.as_ref().map_or(1, |base| base.sequence + 1);
        let part = self.part(sequence, if is_snapshot { "base.rdb" } else { "base.aof" });
        base.publish(&self.path_of(&part))?;
        let mut manifest = self.manifest.clone();
        manifest.history.extend(manifest.base.replace(part));
        let kept = if matches!(since, Since::Listed) { manifest.increments.pop() } else { None };
        manifest.history.append(&mut manifest.increments);
        manifest.increments.extend(kept);
        if let Since::Provisional(tail) = since {
            let part = self.next_increment();
            tail.write(true)?;
            self.disk.rename(&tail.path, &self.path_of(&part))?;
            self.disk.sync_dir(&self.path)?;
            tail.path = self.path_of(&part);
            manifest.increments.push(part);
        }
        self.list(manifest)
    }

    /// Deletes the files that rewrites have replaced.
    pub fn delete_history(&mut self) -> io::Result<()> {
        if self.manifest.history.is_empty() {
            return Ok(());
        }
        let is_needed = |old: &ManifestEntry| self.manifest.parts().any(|part| part.name == old.name);
        for old in self.manifest.history.iter().filter(|old| !is_needed(old)) {
            match self.disk.remove(&self.path_of(old)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        self.list(Manifest { history: Vec::new(), ..self.manifest.clone() })
    }

    fn create(&self) -> io::Result<()> {
        self.disk.create_dir(&self.path)?;
        self.disk.sync_dir(self.path.parent().unwrap_or(Path::new(".")))
    }

    fn list(&mut self, manifest: Manifest) -> io::Result<()> {
        let mut draft = Draft::create(self.disk, self.named("temp-", ".manifest"))?;
        draft.write_all(manifest.to_string().as_bytes())?;
        draft.publish(&self.manifest_path())?;
        self.manifest = manifest;
        Ok(())
    }

    fn next_increment(&self) -> ManifestEntry {
        self.part(self.manifest.increments.last().map_or(1, |last| last.sequence + 1), "incr.aof")
    }

    fn part(&self, sequence: u64, kind: &str) -> ManifestEntry {
        let mut name = self.stem.clone();
        name.as_mut_os_string().push(format!(".{sequence}.{kind}"));
        ManifestEntry { name, sequence }
    }

    fn manifest_path(&self) -> PathBuf {
        self.named("", ".manifest")
    }

    fn named(&self, prefix: &str, suffix: &str) -> PathBuf {
        self.path.join([prefix.as_ref(), self.stem.as_os_str(), suffix.as_ref()].join("".as_ref()))
    }
}
