//! Why a file is not loaded, who wrote it, and what the operator can do about it.

use std::{fmt, io};

use crate::rdb::{self, Fault, Origin};

#[derive(Debug)]
pub struct LoadError {
    pub cause: LoadCause,
    origin: Option<Origin>,
}

#[derive(Debug)]
pub enum LoadCause {
    Io(io::Error),
    Format(rdb::Error),
    Database {
        db: u32,
        databases: usize,
    },
    /// The error of a library of functions.
    Library(Vec<u8>),
    Stopping,
}

impl LoadCause {
    pub fn duplicate_key(offset: u64) -> LoadCause {
        LoadCause::Format(Fault::Corrupt("a key that is there already").at(offset))
    }

    /// Unless the fault lies elsewhere than in the file.
    pub fn way_out(&self, origin: Option<&Origin>) -> Option<&'static str> {
        let is_newer = origin.is_some_and(|origin| origin.version.is_unknown());
        Some(match self {
            LoadCause::Io(_) | LoadCause::Stopping => return None,
            LoadCause::Database { .. } => "Raise 'databases'",
            LoadCause::Library(_) => "Replace or delete the library on the server that wrote it, and save again",
            LoadCause::Format(error) => match error.fault {
                Fault::Module(_) => "Delete that module's keys and indexes on the server that wrote it, and save again",
                Fault::Unsupported(_) => "Finish or remove that on the server that wrote it, and save again",
                Fault::UnknownType(_) | Fault::Corrupt(_) if is_newer => {
                    "Upgrade percore, or delete the keys that use that release's new features, and save again"
                }
                _ => "Save it again on a server that has the data, or restore a backup",
            },
        })
    }

    pub fn in_file(self, origin: Option<&Origin>) -> LoadError {
        LoadError { cause: self, origin: origin.cloned() }
    }
}

impl LoadError {
    /// Whether the file holds what this server lacks, so that another copy of it would fail too.
    pub fn is_lasting(&self) -> bool {
        match self.cause {
            LoadCause::Io(_) | LoadCause::Stopping => false,
            LoadCause::Format(error) => {
                !matches!(error.fault, Fault::Truncated | Fault::Corrupt(_) | Fault::Checksum { .. })
            }
            LoadCause::Database { .. } | LoadCause::Library(_) => true,
        }
    }

    /// Whether bytes have been read that are wrong, as opposed to missing.
    pub fn is_damage(&self) -> bool {
        matches!(self.cause, LoadCause::Format(rdb::Error { fault: Fault::Corrupt(_) | Fault::Checksum { .. }, .. }))
    }
}

impl fmt::Display for LoadCause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            LoadCause::Io(error) => error.fmt(f),
            LoadCause::Format(error) => error.fmt(f),
            LoadCause::Database { db, databases } => write!(f, "it uses database {db}, but 'databases' is {databases}"),
            LoadCause::Library(error) => write!(f, "a library of functions fails to load: {}", error.escape_ascii()),
            LoadCause::Stopping => f.write_str("the server is stopping"),
        }
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.cause.fmt(f)?;
        let Some(way_out) = self.cause.way_out(self.origin.as_ref()) else { return Ok(()) };
        if let Some(origin) = &self.origin {
            write!(f, ". It was written by {origin}")?;
        }
        write!(f, ". {way_out}.")
    }
}
