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
    relays_first_release: bool,
}

impl Origin {
    /// The fact by which a replica of percore 0.1 says that it passes on that release's writes.
    pub const RELAYS_FIRST_RELEASE: &str = "percore-relays-0.1";

    pub(super) fn new(version: Version) -> Origin {
        Origin { version, release: None, relays_first_release: false }
    }

    pub(super) fn note(&mut self, name: &[u8], value: &[u8]) {
        self.relays_first_release |= name == Origin::RELAYS_FIRST_RELEASE.as_bytes();
        if let Some((_, server)) = SERVERS.iter().find(|(known, _)| known.as_bytes() == name) {
            self.release = Some(format!("{server} {}", value[..value.len().min(MAX_RELEASE_BYTES)].escape_ascii()));
        }
    }

    /// Whether the writes that follow the file may be those of percore 0.1, which named itself only as Redis 8.2.0.
    pub fn may_precede_first_release(&self) -> bool {
        self.relays_first_release || self.release.as_deref() == Some("Redis 8.2.0")
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, in {}", self.release.as_deref().unwrap_or("a release that it does not name"), self.version)
    }
}
