//! The values that `--apply` replaced, in a file with one `PATH MASK` on each line.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::knob::Knob;
use crate::{CpuList, Error};

pub(super) type Saved = Vec<(Knob, CpuList)>;

/// A file that does not exist holds nothing.
pub(super) fn load(path: &Path) -> Result<Saved, Error> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        other => other.map_err(|error| Error(format!("cannot read {path:?}: {error}")))?,
    };
    let entry = |(index, line): (usize, &str)| {
        let parsed = line.split_once(' ').and_then(|(knob, mask)| Knob::from_path(knob).zip(CpuList::from_mask(mask)));
        parsed.ok_or_else(|| Error(format!("line {} of {path:?} was not written by `percore tune --apply`", index + 1)))
    };
    text.lines().enumerate().map(entry).collect()
}

/// Replaces the file in one step, or removes it if there is nothing to keep.
pub(super) fn store(path: &Path, saved: &Saved) -> Result<(), Error> {
    replace(path, saved).map_err(|error| {
        let hint = if error.kind() == ErrorKind::PermissionDenied { "; run it as root" } else { "" };
        Error(format!("cannot save the old values in {path:?}: {error}{hint}"))
    })
}

fn replace(path: &Path, saved: &Saved) -> io::Result<()> {
    if saved.is_empty() {
        return if path.exists() { fs::remove_file(path) } else { Ok(()) };
    }
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let text: String = saved.iter().map(|(knob, cpus)| format!("{} {}\n", knob.path(), cpus.to_mask())).collect();
    let draft = path.with_added_extension("new");
    fs::write(&draft, text)?;
    fs::rename(draft, path)
}
