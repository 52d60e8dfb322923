//! The file that says, beside the snapshot, that this replica's data lacks a write. It keeps a restart unfit.
//!
//! It has two lines: the command, and its error.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::clients::ApplyFailure;
use crate::config::Config;
use crate::disk::{Disk, Draft};
use crate::snapshot;

const MAX_BYTES: u64 = 4096;

#[derive(Default)]
pub struct UnfitFile {
    /// Where the file is, if there is one.
    path: Option<PathBuf>,
}

impl UnfitFile {
    /// At the start, takes up what an earlier run has left.
    pub fn read(&mut self, disk: &dyn Disk, config: &Config) -> Option<ApplyFailure> {
        let path = path(config);
        let mut bytes = Vec::new();
        // That it is there says enough.
        let _ = disk.open(&path).ok()?.take(MAX_BYTES).read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        let (command, error) = text.trim_end().split_once('\n').unwrap_or_default();
        let failure = ApplyFailure { command: command.to_owned(), error: error.to_owned() };
        tracing::warn!("The data was saved by an unfit replica, and lacks a write: {failure}");
        self.path = Some(path);
        Some(failure)
    }

    /// Writes the file or removes it, to agree with `unfit`. It stays while a restart would still load the old data.
    pub fn update(&mut self, disk: &dyn Disk, config: &Config, unfit: Option<&ApplyFailure>, has_old_files: bool) {
        let outcome = match (unfit, &self.path) {
            (Some(failure), None) => write(disk, self.path.insert(path(config)), failure),
            (None, Some(_)) if !has_old_files => self.path.take().map_or(Ok(()), |path| disk.remove(&path)),
            _ => Ok(()),
        };
        if let Err(error) = outcome {
            tracing::warn!("Cannot update {}: {error}", path(config).display());
        }
    }
}

fn path(config: &Config) -> PathBuf {
    snapshot::path(config).with_added_extension("unfit")
}

fn write(disk: &dyn Disk, path: &Path, failure: &ApplyFailure) -> io::Result<()> {
    // An empty file needs no room on a full disk.
    disk.create(path)?;
    let mut draft = Draft::create(disk, path.with_added_extension("temp"))?;
    writeln!(draft, "{}\n{}", failure.command, failure.error)?;
    draft.publish(path)
}
