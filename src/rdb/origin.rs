//! What a file says of the server that wrote it.

use std::fmt;

use super::Version;
use crate::types::custom::{CustomType, Format};
use crate::types::json::{EmptiedRoot, Json};

/// The names of the facts that give a release. percore writes Redis's too, and then its own.
const SERVERS: [(&str, &str); 3] = [("redis-ver", "Redis"), ("valkey-ver", "Valkey"), ("percore-ver", "percore")];
const MAX_RELEASE_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub version: Version,
    /// Such as `Redis 8.8.0`, and fit to be printed.
    release: Option<String>,
    relays_first_release: bool,
    /// That of its JSON documents, if it has any.
    json_format: Option<Format>,
}

impl Origin {
    /// The fact by which a replica of percore 0.1 says that it passes on that release's writes.
    pub const RELAYS_FIRST_RELEASE: &str = "percore-relays-0.1";

    pub(super) fn new(version: Version) -> Origin {
        Origin { version, release: None, relays_first_release: false, json_format: None }
    }

    pub(super) fn note(&mut self, name: &[u8], value: &[u8]) {
        self.relays_first_release |= name == Origin::RELAYS_FIRST_RELEASE.as_bytes();
        if let Some((_, server)) = SERVERS.iter().find(|(known, _)| known.as_bytes() == name) {
            self.release = Some(format!("{server} {}", value[..value.len().min(MAX_RELEASE_BYTES)].escape_ascii()));
        }
    }

    pub(super) fn note_format(&mut self, format: Format) {
        if format.tag == Json::FORMATS[0].tag {
            self.json_format = Some(format);
        }
    }

    /// What the writes that follow the file mean by it. percore sends none that depends on that, but it may relay some.
    pub fn emptied_json_root(&self) -> EmptiedRoot {
        match self.release.as_deref().and_then(|release| release.split_once(' ')) {
            Some(("Redis", release)) => {
                let mut numbers = release.split('.').map_while(|number| number.parse().ok());
                let release = numbers.next().zip(numbers.next());
                release.map_or(EmptiedRoot::Unknown, |release| EmptiedRoot::in_redis(release, self.json_format))
            }
            Some(("Valkey", _)) => EmptiedRoot::Stays,
            _ => EmptiedRoot::Unknown,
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
