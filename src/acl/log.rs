//! The record of refusals that `ACL LOG` shows.

use std::collections::VecDeque;

/// A repeat within this time, among the newest few entries, adds to that entry's count.
const GROUPING_MS: u64 = 60_000;
const GROUPING_ENTRIES: usize = 10;
/// Names come from clients, so they are cut to keep the ACL log's size bounded.
const MAX_NAME_BYTES: usize = 1024;

/// Where a refused command stood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DenialPlace {
    TopLevel,
    Multi,
    Script,
}

impl DenialPlace {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::TopLevel => "toplevel",
            Self::Multi => "multi",
            Self::Script => "lua",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    TlsCert,
    Database,
}

impl Reason {
    pub const ALL: [Self; 6] = [Self::Auth, Self::Command, Self::Key, Self::Channel, Self::TlsCert, Self::Database];

    pub fn as_str(self) -> &'static str {
        ["auth", "command", "key", "channel", "tls-cert", "database"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Incident {
    pub reason: Reason,
    pub context: DenialPlace,
    /// The command, key, channel or database that was refused.
    pub object: Vec<u8>,
    pub username: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct LogEntry {
    pub id: u64,
    pub incident: Incident,
    pub count: u64,
    /// The latest offender, as `CLIENT LIST` shows it.
    pub client_info: Vec<u8>,
    pub created_ms: u64,
    pub updated_ms: u64,
}

#[derive(Debug, Default)]
pub struct AclLog {
    /// Newest first.
    entries: VecDeque<LogEntry>,
    next_id: u64,
    totals: [u64; Reason::ALL.len()],
}

impl AclLog {
    pub fn record(&mut self, mut incident: Incident, client_info: Vec<u8>, now_ms: u64, max_len: usize) {
        self.totals[incident.reason as usize] += 1;
        for name in [&mut incident.object, &mut incident.username] {
            name.truncate(MAX_NAME_BYTES);
            name.shrink_to_fit();
        }
        let is_repeat =
            |entry: &LogEntry| entry.incident == incident && entry.updated_ms.abs_diff(now_ms) <= GROUPING_MS;
        let repeated = self.entries.iter().take(GROUPING_ENTRIES).position(is_repeat);
        let entry = match repeated.and_then(|at| self.entries.remove(at)) {
            Some(entry) => LogEntry { count: entry.count + 1, client_info, updated_ms: now_ms, ..entry },
            None => {
                let id = self.next_id;
                self.next_id += 1;
                LogEntry { id, incident, count: 1, client_info, created_ms: now_ms, updated_ms: now_ms }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }

    /// Newest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &LogEntry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// The refusals for this reason, whether or not they are still in the ACL log.
    pub fn total(&self, reason: Reason) -> u64 {
        self.totals[reason as usize]
    }

    pub fn reset_totals(&mut self) {
        self.totals = Default::default();
    }
}
