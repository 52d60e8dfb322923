//! Where servers and Sentinels are, and what is known of host names.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use super::context::Action;

const MAX_HOST_BYTES: usize = 255;
const MAX_NAMES: usize = 16_384;
/// How soon a name is looked up again: if its host cannot be reached, and otherwise.
const RETRY_MS: u64 = 1000;
const REFRESH_MS: u64 = 30_000;
const UNUSED_MS: u64 = 120_000;

/// The host is an IP address or a name. It is safe in a hello, an event and a line of the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub(super) fn parse(host: &[u8], port: &[u8]) -> Option<Address> {
        Some(Address { host: Address::parse_host(host)?, port: super::settings::number(port)? })
    }

    pub(super) fn parse_host(host: &[u8]) -> Option<String> {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
        let is_valid = (1..=MAX_HOST_BYTES).contains(&host.len()) && host.iter().all(is_allowed);
        is_valid.then(|| String::from_utf8_lossy(host).into_owned())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Address { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lookup {
    Pending,
    Found(IpAddr),
    Failed,
}

struct Name {
    lookup: Lookup,
    is_being_resolved: bool,
    asked_ms: u64,
    used_ms: u64,
}

/// The answers so far. Nothing waits for one, so a slow name server holds up no `PING`.
#[derive(Default)]
pub(super) struct Names(BTreeMap<String, Name>);

impl Names {
    pub fn ip_of(&self, host: &str) -> Option<IpAddr> {
        match self.0.get(host).map(|name| name.lookup) {
            Some(Lookup::Found(ip)) => Some(ip),
            _ => host.parse().ok(),
        }
    }

    pub fn look_up(&mut self, host: &str, is_suspect: bool, now_ms: u64, actions: &mut Vec<Action>) -> Lookup {
        let is_full = self.0.len() >= MAX_NAMES;
        let Some(name) = self.0.get_mut(host) else {
            if is_full {
                return Lookup::Failed;
            }
            let name = Name { lookup: Lookup::Pending, is_being_resolved: true, asked_ms: now_ms, used_ms: now_ms };
            self.0.insert(host.into(), name);
            actions.push(Action::Resolve(host.into()));
            return Lookup::Pending;
        };
        name.used_ms = now_ms;
        let period_ms = if is_suspect || name.lookup == Lookup::Failed { RETRY_MS } else { REFRESH_MS };
        if !name.is_being_resolved && now_ms.saturating_sub(name.asked_ms) >= period_ms {
            name.is_being_resolved = true;
            name.asked_ms = now_ms;
            actions.push(Action::Resolve(host.into()));
        }
        name.lookup
    }

    /// Says whether it is the first answer for that name. An address outlasts a failure of the name server.
    pub fn learn(&mut self, host: &str, ip: Option<IpAddr>) -> bool {
        let Some(name) = self.0.get_mut(host) else { return false };
        let is_first = name.lookup == Lookup::Pending;
        name.is_being_resolved = false;
        match ip {
            Some(ip) => name.lookup = Lookup::Found(ip),
            None if is_first => name.lookup = Lookup::Failed,
            None => {}
        }
        is_first
    }

    pub fn forget_unused(&mut self, now_ms: u64) {
        self.0.retain(|_, name| name.is_being_resolved || now_ms.saturating_sub(name.used_ms) < UNUSED_MS);
    }
}
