//! What all groups share, and what they ask of the host.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::address::{Address, Lookup, Names};
use super::link::{LinkId, Owner};
use super::scripts::{ScriptId, Scripts};
use super::settings::{Settings, Timing};
use super::{Id, Process};
use crate::config::LogLevel;

/// Epochs travel as signed integers.
pub(super) const MAX_EPOCH: u64 = i64::MAX as u64;

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// To be answered with `connected` or `disconnected`.
    Dial(LinkId, SocketAddr),
    /// One request, by its words.
    Send(LinkId, Vec<Vec<u8>>),
    Close(LinkId),
    /// To be answered with `resolved`.
    Resolve(String),
    /// For the log, and for the clients that have subscribed.
    Emit(Event),
    /// A script's path and arguments. To be answered with `script_started` if it starts, and with `script_ended`.
    Run(ScriptId, Vec<String>),
    Kill(ScriptId),
    /// `SENTINEL SIMULATE-FAILURE` has struck.
    Crash,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    pub level: LogLevel,
    /// Such as `+sdown`. It is also the channel.
    pub kind: &'static str,
    pub text: String,
}

/// Where `SENTINEL SIMULATE-FAILURE` has the process die.
#[derive(Default)]
pub(super) struct Crashes {
    pub after_election: bool,
    pub after_promotion: bool,
}

pub(super) struct Context {
    pub process: Process,
    pub settings: Settings,
    pub timing: Timing,
    pub now_ms: u64,
    pub rng: fastrand::Rng,

    pub id: Id,
    /// The highest epoch that this Sentinel has heard of.
    pub epoch: u64,
    pub is_unsaved: bool,
    /// When TILT began, while it lasts.
    pub tilted_ms: Option<u64>,
    pub tilts: u64,
    pub crashes: Crashes,

    pub names: Names,
    pub scripts: Scripts,
    pub owners: BTreeMap<LinkId, Owner>,
    pub last_link: LinkId,
    pub actions: Vec<Action>,
}

impl Context {
    pub fn new(process: Process, now_ms: u64, seed: u64) -> Context {
        let mut rng = fastrand::Rng::with_seed(seed);
        Context {
            process,
            settings: Settings::default(),
            timing: Timing::default(),
            now_ms,
            id: Id::random(&mut rng),
            rng,
            epoch: 0,
            is_unsaved: true,
            tilted_ms: None,
            crashes: Crashes::default(),
            tilts: 0,
            names: Names::default(),
            scripts: Scripts::default(),
            owners: BTreeMap::new(),
            last_link: LinkId::default(),
            actions: Vec::new(),
        }
    }

    pub fn since_ms(&self, moment_ms: u64) -> u64 {
        self.now_ms.saturating_sub(moment_ms)
    }

    /// Whether it is time for what was last done at `last_ms`, if ever.
    pub fn is_due(&self, last_ms: Option<u64>, period_ms: u64) -> bool {
        last_ms.is_none_or(|last_ms| self.since_ms(last_ms) >= period_ms)
    }

    pub fn is_tilted(&self) -> bool {
        self.tilted_ms.is_some()
    }

    pub fn emit(&mut self, level: LogLevel, kind: &'static str, text: String) {
        self.actions.push(Action::Emit(Event { level, kind, text }));
    }

    pub fn hear_epoch(&mut self, epoch: u64) {
        if epoch > self.epoch {
            self.epoch = epoch;
            self.is_unsaved = true;
            self.emit(LogLevel::Warning, "+new-epoch", epoch.to_string());
        }
    }

    /// What is known of a host's IP address. A name is looked up if it is new, and again if `is_suspect`.
    pub fn look_up(&mut self, host: &str, is_suspect: bool) -> Lookup {
        match host.parse::<IpAddr>() {
            Ok(ip) => Lookup::Found(ip),
            Err(_) if !self.settings.resolves_hostnames => Lookup::Failed,
            Err(_) => self.names.look_up(host, is_suspect, self.now_ms, &mut self.actions),
        }
    }

    /// Whether an address that another has given can be compared with those that are known. If not, it may be later.
    pub fn can_place(&mut self, address: &Address) -> bool {
        match self.look_up(&address.host, false) {
            Lookup::Found(_) => true,
            Lookup::Pending => false,
            // A pod that is down has no address, and is a member all the same.
            Lookup::Failed => self.settings.resolves_hostnames,
        }
    }

    pub fn is_same(&self, one: &Address, other: &Address) -> bool {
        let have_one_ip = || self.names.ip_of(&one.host).is_some_and(|ip| self.names.ip_of(&other.host) == Some(ip));
        one.port == other.port && (one.host.eq_ignore_ascii_case(&other.host) || have_one_ip())
    }

    /// An address as it is told to others.
    pub fn announced(&self, address: &Address) -> Address {
        match self.names.ip_of(&address.host) {
            Some(ip) if !self.settings.announces_hostnames => Address { host: ip.to_string(), port: address.port },
            _ => address.clone(),
        }
    }

    /// The same, as the two words that events have.
    pub fn words_for(&self, address: &Address) -> String {
        let Address { host, port } = self.announced(address);
        format!("{host} {port}")
    }
}
