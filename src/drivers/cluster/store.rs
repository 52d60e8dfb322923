//! `nodes.conf` on disk.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The file, which is locked for as long as this lives, so that no two servers are the same node.
pub(crate) struct Store {
    path: PathBuf,
    _locked: File,
}

impl Store {
    /// Also returns the contents, which are empty if there was no file.
    pub fn open(path: PathBuf) -> Result<(Store, String), String> {
        let failure = |error: io::Error| format!("Can't open the cluster config file {}: {error}", path.display());
        let mut file = File::options().read(true).append(true).create(true).open(&path).map_err(failure)?;
        let inode = |metadata: io::Result<fs::Metadata>| metadata.map(|metadata| metadata.ino()).map_err(failure);
        match file.try_lock() {
            // Otherwise its owner has just replaced it.
            Ok(()) if inode(file.metadata())? == inode(fs::metadata(&path))? => {}
            Err(TryLockError::Error(error)) => return Err(failure(error)),
            _ => {
                return Err(format!(
                    "Sorry, the cluster configuration file {} is already used by a different Redis Cluster node. \
                     Please make sure that different nodes use different cluster configuration files.",
                    path.display()
                ));
            }
        }
        let mut contents = Vec::new();
        file.read_to_end(&mut contents).map_err(failure)?;
        Ok((Store { path, _locked: file }, String::from_utf8_lossy(&contents).into_owned()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Replaces the file at once and for good. The new one is locked before it takes the name.
    pub fn save(&mut self, contents: &str) -> io::Result<()> {
        let draft = self.path.with_added_extension("tmp");
        let mut file = File::create(&draft)?;
        let written = file.try_lock().map_err(io::Error::from).and_then(|()| {
            file.write_all(contents.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)
        });
        written.inspect_err(|_| _ = fs::remove_file(&draft))?;
        self._locked = file;
        File::open(self.path.parent().expect("the path is absolute, and a file's"))?.sync_all()
    }
}
