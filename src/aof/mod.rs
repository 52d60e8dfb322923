//! The append-only file, in the layout of Redis 7: a folder with a base, increments and a manifest.
//!
//! The base is the data at some cut, as a snapshot or as commands. The increments are the log since. Only what the
//! [`Manifest`] lists counts, and it is replaced in one rename, after all that it lists is on the disk. So at every
//! moment the folder holds a prefix of the log. The commands are also what a master sends to its replicas.

mod failure;
mod folder;
mod framer;
mod manifest;
mod scan;
pub mod state;
mod tail;
mod transcript;

pub use failure::Failure;
pub use folder::{Folder, Since};
pub use framer::{Damage, Framer};
pub use manifest::{Manifest, ManifestEntry};
pub use scan::{Scan, ScanError, has_preamble};
pub use tail::Tail;
pub use transcript::Transcript;
#[cfg(test)]
mod tests;

/// The annotation that dates the commands after it.
pub fn timestamp(unix_seconds: u64) -> String {
    format!("#TS:{unix_seconds}\r\n")
}
