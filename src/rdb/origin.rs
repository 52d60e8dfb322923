//! What a file says of the server that wrote it.

use std::fmt;

use super::Version;

/// The names of the facts that give a release. percore writes Redis's too, and then its own.
const SERVERS: [(&str, &str); 3] = [("redis-ver", "Redis"), ("valkey-ver", "Valkey"), ("percore-ver", "percore")];
const MAX_RELEASE_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub version: Version,
    /// Such as `Redis 8.8.0`, and fit to be printed.
    release: Option<String>,
}

impl Origin {
    pub(super) fn new(version: Version) -> Origin {
        Origin { version, release: None }
    }

    pub(super) fn note(&mut self, name: &[u8], value: &[u8]) {
        if let Some((_, server)) = SERVERS.iter().find(|(known, _)| known.as_bytes() == name) {
            self.release = Some(format!("{server} {}", value[..value.len().min(MAX_RELEASE_BYTES)].escape_ascii()));
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, in {}", self.release.as_deref().unwrap_or("a release that it does not name"), self.version)
    }
}
