//! What an operator sets. One table for each kind serves the file, its rewrite and the commands.

use std::collections::BTreeMap;

use super::Process;
use super::address::Address;
use crate::resp::integer;

/// No span of time is longer, so that none of the sums and multiples overflows. It is nearly 9,000 years.
const MAX_MS: u64 = 1 << 48;
pub(super) const MAX_VALUE_BYTES: usize = 4096;
const MAX_RENAMES: usize = 256;

/// Why a value is refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    /// With what it should be.
    Invalid(&'static str),
    ControlCharacters,
    NoScript,
}

/// A setting that is part of a `T`.
pub(super) struct Row<T> {
    pub name: &'static str,
    pub get: fn(&T) -> Vec<u8>,
    pub set: fn(&mut T, &[u8], &Process) -> Result<(), Refusal>,
}

pub(super) fn find<'a, T>(rows: &'a [Row<T>], name: &[u8]) -> Option<&'a Row<T>> {
    let is_valkeys = name.eq_ignore_ascii_case(b"primary-reboot-down-after-period");
    let name = if is_valkeys { b"master-reboot-down-after-period" } else { name };
    rows.iter().find(|row| row.name.as_bytes().eq_ignore_ascii_case(name))
}

/// `row!("name", field, parse, show)`
macro_rules! row {
    ($name:literal, $($field:ident).+, $parse:expr, $show:expr) => {
        Row {
            name: $name,
            get: |settings| $show(&settings.$($field).+),
            set: |settings, value, process| $parse(value, process).map(|value| settings.$($field).+ = value),
        }
    };
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Login {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
}

/// Those of the whole Sentinel.
#[derive(Clone)]
pub(super) struct Settings {
    pub resolves_hostnames: bool,
    pub announces_hostnames: bool,
    pub announce_ip: Option<String>,
    pub announce_port: u16,
    /// For the other Sentinels.
    pub login: Login,
    pub denies_scripts_reconfig: bool,
    /// The password for the other Sentinels if `sentinel-pass` gives none: this one's own `requirepass`.
    pub own_password: Option<Vec<u8>>,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            resolves_hostnames: false,
            announces_hostnames: false,
            announce_ip: None,
            announce_port: 0,
            login: Login::default(),
            denies_scripts_reconfig: true,
            own_password: None,
        }
    }
}

impl Settings {
    pub const ROWS: &[Row<Settings>] = &[
        row!("deny-scripts-reconfig", denies_scripts_reconfig, boolean, yes_or_no),
        row!("resolve-hostnames", resolves_hostnames, boolean, yes_or_no),
        row!("announce-hostnames", announces_hostnames, boolean, yes_or_no),
        row!("announce-ip", announce_ip, host, or_empty),
        row!("announce-port", announce_port, port, digits),
        row!("sentinel-user", login.user, secret, or_empty),
        row!("sentinel-pass", login.password, secret, or_empty),
    ];
    /// Those that `SENTINEL CONFIG` knows. It must not lift the ban on scripts.
    pub const MUTABLE_ROWS: &[Row<Settings>] = Settings::ROWS.split_at(1).1;

    pub fn peer_login(&self) -> Login {
        match self.login.password {
            Some(_) => self.login.clone(),
            None => Login { user: None, password: self.own_password.clone() },
        }
    }
}

/// Those of one master.
#[derive(Clone)]
pub(super) struct GroupSettings {
    pub quorum: usize,
    pub down_after_ms: u64,
    pub failover_timeout_ms: u64,
    pub parallel_syncs: usize,
    /// For how long a master that has restarted may be loading. Zero is for ever.
    pub reboot_down_after_ms: u64,
    pub notification_script: Option<String>,
    pub reconfig_script: Option<String>,
    pub login: Login,
    /// By the command's usual name, in upper case.
    pub renames: BTreeMap<String, String>,
}

impl GroupSettings {
    pub const ROWS: &[Row<GroupSettings>] = &[
        row!("quorum", quorum, count, digits),
        row!("down-after-milliseconds", down_after_ms, span, digits),
        row!("failover-timeout", failover_timeout_ms, span, digits),
        row!("parallel-syncs", parallel_syncs, count, digits),
        row!("master-reboot-down-after-period", reboot_down_after_ms, span_or_zero, digits),
        row!("notification-script", notification_script, script, or_empty),
        row!("client-reconfig-script", reconfig_script, script, or_empty),
        row!("auth-user", login.user, secret, or_empty),
        row!("auth-pass", login.password, secret, or_empty),
    ];
    /// Those that have lines of their own. The quorum is part of `monitor`.
    pub const FILE_ROWS: &[Row<GroupSettings>] = GroupSettings::ROWS.split_at(1).1;

    pub fn new(quorum: usize, timing: &Timing) -> GroupSettings {
        GroupSettings {
            quorum,
            down_after_ms: timing.default_down_after_ms,
            failover_timeout_ms: timing.default_failover_timeout_ms,
            parallel_syncs: 1,
            reboot_down_after_ms: 0,
            notification_script: None,
            reconfig_script: None,
            login: Login::default(),
            renames: BTreeMap::new(),
        }
    }

    /// To give a command its own name is to undo its renaming.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<(), Refusal> {
        let from = text(from)?.to_ascii_uppercase();
        let to = text(to)?;
        self.renames.remove(&from);
        if from.is_empty() || to.is_empty() || self.renames.len() >= MAX_RENAMES {
            return Err(Refusal::Invalid("two names, for at most 256 commands"));
        }
        if !from.eq_ignore_ascii_case(&to) {
            self.renames.insert(from, to);
        }
        Ok(())
    }

    /// What this group's servers call a command.
    pub fn spell<'a>(&'a self, command: &'a str) -> &'a [u8] {
        self.renames.get(command).map_or(command, String::as_str).as_bytes()
    }

    pub fn ping_period_ms(&self, timing: &Timing) -> u64 {
        timing.ping_period_ms.min(self.down_after_ms)
    }
}

/// The protocol's periods, which `SENTINEL DEBUG` changes for tests.
#[derive(Clone)]
pub(super) struct Timing {
    pub info_period_ms: u64,
    pub ping_period_ms: u64,
    pub ask_period_ms: u64,
    pub publish_period_ms: u64,
    pub default_down_after_ms: u64,
    pub default_failover_timeout_ms: u64,
    pub tilt_trigger_ms: u64,
    pub tilt_period_ms: u64,
    pub reconf_timeout_ms: u64,
    pub min_link_age_ms: u64,
    pub election_timeout_ms: u64,
    pub script_max_runtime_ms: u64,
    pub script_retry_delay_ms: u64,
}

impl Default for Timing {
    fn default() -> Self {
        Timing {
            info_period_ms: 10_000,
            ping_period_ms: 1000,
            ask_period_ms: 1000,
            publish_period_ms: 2000,
            default_down_after_ms: 30_000,
            default_failover_timeout_ms: 180_000,
            tilt_trigger_ms: 2000,
            tilt_period_ms: 30_000,
            reconf_timeout_ms: 10_000,
            min_link_age_ms: 15_000,
            election_timeout_ms: 10_000,
            script_max_runtime_ms: 60_000,
            script_retry_delay_ms: 30_000,
        }
    }
}

impl Timing {
    pub const ROWS: &[Row<Timing>] = &[
        row!("INFO-PERIOD", info_period_ms, span, digits),
        row!("PING-PERIOD", ping_period_ms, span, digits),
        row!("ASK-PERIOD", ask_period_ms, span, digits),
        row!("PUBLISH-PERIOD", publish_period_ms, span, digits),
        row!("DEFAULT-DOWN-AFTER", default_down_after_ms, span, digits),
        row!("DEFAULT-FAILOVER-TIMEOUT", default_failover_timeout_ms, span, digits),
        row!("TILT-TRIGGER", tilt_trigger_ms, span, digits),
        row!("TILT-PERIOD", tilt_period_ms, span, digits),
        row!("SLAVE-RECONF-TIMEOUT", reconf_timeout_ms, span, digits),
        row!("MIN-LINK-RECONNECT-PERIOD", min_link_age_ms, span, digits),
        row!("ELECTION-TIMEOUT", election_timeout_ms, span, digits),
        row!("SCRIPT-MAX-RUNTIME", script_max_runtime_ms, span, digits),
        row!("SCRIPT-RETRY-DELAY", script_retry_delay_ms, span, digits),
    ];
}

/// An integer that is in the range of `T`.
pub(super) fn number<T: TryFrom<i64>>(word: &[u8]) -> Option<T> {
    T::try_from(integer::parse(word)?).ok()
}

/// Text that is safe in an event and in a line of `INFO`.
pub(super) fn text(word: &[u8]) -> Result<String, Refusal> {
    let text = str::from_utf8(word).ok().filter(|text| text.len() <= MAX_VALUE_BYTES);
    let text = text.ok_or(Refusal::Invalid("UTF-8, and at most 4096 bytes"))?;
    if text.contains(char::is_control) { Err(Refusal::ControlCharacters) } else { Ok(text.into()) }
}

fn boolean(word: &[u8], _: &Process) -> Result<bool, Refusal> {
    match &word.to_ascii_lowercase()[..] {
        b"yes" => Ok(true),
        b"no" => Ok(false),
        _ => Err(Refusal::Invalid("yes or no")),
    }
}

fn count(word: &[u8], _: &Process) -> Result<usize, Refusal> {
    number(word).filter(|&count| count > 0).ok_or(Refusal::Invalid("1 or greater"))
}

fn span(word: &[u8], process: &Process) -> Result<u64, Refusal> {
    span_or_zero(word, process).ok().filter(|&ms| ms > 0).ok_or(Refusal::Invalid("milliseconds, 1 or more"))
}

fn span_or_zero(word: &[u8], _: &Process) -> Result<u64, Refusal> {
    number(word).map(|ms| MAX_MS.min(ms)).ok_or(Refusal::Invalid("milliseconds, 0 or more"))
}

fn port(word: &[u8], _: &Process) -> Result<u16, Refusal> {
    number(word).ok_or(Refusal::Invalid("a port, or 0"))
}

fn host(word: &[u8], _: &Process) -> Result<Option<String>, Refusal> {
    if text(word)?.is_empty() {
        return Ok(None);
    }
    Address::parse_host(word).map(Some).ok_or(Refusal::Invalid("an IP address or a host name"))
}

fn secret(word: &[u8], _: &Process) -> Result<Option<Vec<u8>>, Refusal> {
    match word.len() {
        0 => Ok(None),
        1..=MAX_VALUE_BYTES => Ok(Some(word.into())),
        _ => Err(Refusal::Invalid("at most 4096 bytes")),
    }
}

fn script(word: &[u8], process: &Process) -> Result<Option<String>, Refusal> {
    match text(word)? {
        path if path.is_empty() => Ok(None),
        path if (process.is_executable)(&path) => Ok(Some(path)),
        _ => Err(Refusal::NoScript),
    }
}

fn yes_or_no(is_on: &bool) -> Vec<u8> {
    if *is_on { "yes".into() } else { "no".into() }
}

fn digits(number: &impl ToString) -> Vec<u8> {
    number.to_string().into()
}

fn or_empty(value: &Option<impl AsRef<[u8]>>) -> Vec<u8> {
    value.as_ref().map_or(Vec::new(), |value| value.as_ref().into())
}
