//! The kernel's files, under a root that a test can replace.

use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// A view of `/proc` and `/sys`. A file that is missing or unreadable reads as `None`: kernels and containers differ
/// in what they show.
#[derive(Clone, Debug)]
pub struct Files {
    root: PathBuf,
}

impl Files {
    pub fn system() -> Self {
        Self::under("/")
    }

    pub fn under(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub(crate) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }

    pub(crate) fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.path(path)).ok()?).trim().to_owned())
    }

    pub(crate) fn parse<T: FromStr>(&self, path: impl AsRef<Path>) -> Option<T> {
        self.read(path)?.parse().ok()
    }

    /// The first word after `name`, on the line that starts with it.
    pub(crate) fn field<T: FromStr>(&self, path: impl AsRef<Path>, name: &str) -> Option<T> {
        self.read(path)?.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
    }

    /// The names in a directory, sorted.
    pub(crate) fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.path(path)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    /// The numbers that follow `prefix` in the names in a directory, in rising order.
    pub(crate) fn numbered(&self, path: impl AsRef<Path>, prefix: &str) -> Vec<usize> {
        let mut numbers: Vec<_> =
            self.list(path).iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).collect();
        numbers.sort_unstable();
        numbers
    }

    /// The ids of the processes that have one of these names.
    pub(crate) fn processes(&self, names: &[&str]) -> Vec<usize> {
        let mut pids = self.numbered("/proc", "");
        pids.retain(|pid| self.read(format!("/proc/{pid}/comm")).is_some_and(|name| names.contains(&&*name)));
        pids
    }
}

/// A temporary tree of these files, which lasts as long as the directory handle.
#[cfg(test)]
pub(crate) fn fake(contents: &[(&str, &str)]) -> (tempfile::TempDir, Files) {
    let root = tempfile::tempdir().unwrap();
    let files = Files::under(root.path());
    for (path, text) in contents {
        let path = files.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    (root, files)
}
