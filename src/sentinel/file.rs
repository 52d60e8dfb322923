//! The `sentinel` lines of `sentinel.conf`, which hold both an operator's settings and what the Sentinel must not
//! forget.

use std::collections::{BTreeMap, BTreeSet};

use super::address::Address;
use super::group::{Group, MASTER};
use super::settings::{self, GroupSettings, Refusal, Row, Settings, Timing, number};
use super::{Id, Process, Sentinel};
use crate::config::{Place, SentinelLine, text};
use crate::resp::quoting;

const UNKNOWN: &str = "Unrecognized sentinel configuration statement, or wrong number of arguments";
const NO_MASTER: &str = "No such master with specified name";
const BAD_ADDRESS: &str = "Invalid IP address or port. A host name needs 'sentinel resolve-hostnames yes'";

/// Reading it.
impl Sentinel {
    /// `own_password` is `requirepass`. The error starts with the place of the line.
    pub fn load(&mut self, lines: &[SentinelLine], own_password: Option<&[u8]>) -> Result<(), String> {
        self.context.settings.own_password = own_password.map(Vec::from);
        // Wherever it stands, a line follows those that it depends on.
        let mut lines: Vec<_> = lines.iter().map(|line| (directive_of(&line.words), line)).collect();
        lines.sort_by_key(|(directive, line)| {
            (line.words.len() > 2, directive != "monitor", directive == "monitor" && !line.is_rewritten)
        });
        let mut stored = BTreeSet::new();
        for (directive, SentinelLine { place, is_rewritten, words }) in lines {
            let values: Vec<_> = words.iter().skip(1).map(Vec::as_slice).collect();
            if let ("monitor", [name, ..]) = (directive.as_str(), &values[..]) {
                // An included file or a flag still names the first master, whatever failovers there have been.
                if *is_rewritten {
                    stored.insert(*name);
                } else if stored.contains(name) {
                    continue;
                }
            }
            let failure = |why| format!("{place}: 'sentinel {:.64}': {why}", directive.escape_default().to_string());
            self.apply(&directive, &values).map_err(failure)?;
        }
        for group in self.groups.values() {
            self.context.epoch = self.context.epoch.max(group.config_epoch).max(group.vote.epoch);
            group.announce_monitoring(&mut self.context);
        }
        Ok(())
    }

    /// [`Sentinel::new`] and [`Sentinel::load`], for a file that has only `sentinel` lines.
    pub fn from_file(contents: &[u8], process: Process, now_ms: u64, seed: u64) -> Result<Sentinel, String> {
        let read = |(number, line)| {
            let place = Place { source: "sentinel.conf".into(), line: Some(number) };
            words_after_sentinel(line).map(|words| SentinelLine { place, is_rewritten: true, words })
        };
        let mut sentinel = Sentinel::new(process, now_ms, seed);
        sentinel.load(&text::lines(contents).filter_map(read).collect::<Vec<_>>(), None)?;
        Ok(sentinel)
    }

    fn apply(&mut self, directive: &str, values: &[&[u8]]) -> Result<(), String> {
        let context = &mut self.context;
        match (directive, values) {
            ("myid", [id]) => context.id = Id::parse(id).ok_or("Malformed Sentinel id")?,
            ("current-epoch", [epoch]) => context.epoch = context.epoch.max(parse_epoch(epoch)?),
            (_, [value]) => {
                let row = settings::find(Settings::ROWS, directive.as_bytes()).ok_or(UNKNOWN)?;
                (row.set)(&mut context.settings, value, &context.process).map_err(explain)?;
            }
            ("monitor", [name, host, port, quorum]) => {
                let address = self.parse_address(host, port)?;
                let quorum = number(quorum).filter(|&quorum| quorum > 0).ok_or("Quorum must be 1 or greater")?;
                self.monitor(name, address, quorum)?;
            }
            (_, [name, values @ ..]) => self.apply_to_group(directive, name, values)?,
            (_, []) => return Err(UNKNOWN.into()),
        }
        Ok(())
    }

    fn apply_to_group(&mut self, directive: &str, name: &[u8], values: &[&[u8]]) -> Result<(), String> {
        let address = match values {
            [host, port, ..] if directive.starts_with("known-") => Some(self.parse_address(host, port)?),
            _ => None,
        };
        let Sentinel { groups, peers, context } = self;
        let group = str::from_utf8(name).ok().and_then(|name| groups.get_mut(name)).ok_or(NO_MASTER)?;
        match (directive, values, address) {
            ("config-epoch", [epoch], _) => group.config_epoch = parse_epoch(epoch)?,
            ("leader-epoch", [epoch], _) => group.vote.epoch = parse_epoch(epoch)?,
            ("known-replica", [_, _], Some(address)) => _ = group.add_replica(address, context),
            // Redis once wrote no id, and ignores such a line.
            ("known-sentinel", [_, _], _) => {}
            ("known-sentinel", [_, _, id], Some(address)) => {
                let id = Id::parse(id).ok_or("Malformed Sentinel id")?;
                if id != context.id {
                    group.admit(id, &address, peers, context);
                }
            }
            ("rename-command", [from, to], _) => group.settings.rename(from, to).map_err(explain)?,
            (_, [value], _) => {
                let row = settings::find(GroupSettings::FILE_ROWS, directive.as_bytes()).ok_or(UNKNOWN)?;
                (row.set)(&mut group.settings, value, &context.process).map_err(explain)?;
            }
            _ => return Err(UNKNOWN.into()),
        }
        Ok(())
    }

    /// A name that has no address yet is no reason not to start.
    fn parse_address(&mut self, host: &[u8], port: &[u8]) -> Result<Address, &'static str> {
        let address = Address::parse(host, port).ok_or(BAD_ADDRESS)?;
        let is_usable = self.context.can_place(&address) || self.context.settings.resolves_hostnames;
        if is_usable { Ok(address) } else { Err(BAD_ADDRESS) }
    }
}

fn parse_epoch(word: &[u8]) -> Result<u64, &'static str> {
    number(word).ok_or("The epoch must be an integer, 0 or greater")
}

fn explain(refusal: Refusal) -> String {
    match refusal {
        Refusal::Invalid(expected) => format!("The value must be {expected}"),
        Refusal::ControlCharacters => "The value must not contain control characters".into(),
        Refusal::NoScript => "The script seems non existing or non executable".into(),
    }
}

fn words_after_sentinel(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = quoting::split(line)?;
    words.first()?.eq_ignore_ascii_case(b"sentinel").then(|| words.split_off(1))
}

/// In lower case, and under the name that both Redis and Valkey read.
fn directive_of(words: &[Vec<u8>]) -> String {
    match words.first().map(|word| String::from_utf8_lossy(word).to_ascii_lowercase()).unwrap_or_default() {
        name if name == "known-slave" => "known-replica".into(),
        name if name == "primary-reboot-down-after-period" => "master-reboot-down-after-period".into(),
        name => name,
    }
}

/// A line's words after `sentinel`.
struct Line {
    words: Vec<Vec<u8>>,
    /// A line for a default is written only where the file has one.
    is_default: bool,
}

/// What a line is about, and so which line takes its place: all its words but the values.
fn topic_of(words: &[Vec<u8>]) -> (String, Vec<Vec<u8>>) {
    let directive = directive_of(words);
    let subjects = match directive.as_str() {
        "known-replica" | "known-sentinel" => words.len(),
        "monitor" => 1,
        _ => words.len().saturating_sub(2),
    };
    (directive, words.iter().skip(1).take(subjects).cloned().collect())
}

/// Writing it.
impl Sentinel {
    /// The file with its `sentinel` lines brought up to date. They keep their places, and all else stays as it is.
    pub fn rewrite(&self, contents: &[u8]) -> Vec<u8> {
        let mut lines: Vec<_> = self.lines().into_iter().map(Some).collect();
        let topics = lines.iter().flatten().map(|line| topic_of(&line.words));
        let places: BTreeMap<_, _> = topics.zip(0..).collect();
        let mut file = Vec::new();
        for (_, old) in text::lines(contents).filter(|_| !contents.is_empty()) {
            match words_after_sentinel(old) {
                None => file.extend([old, b"\n"].concat()),
                Some(words) => {
                    let line = places.get(&topic_of(&words)).and_then(|&at: &usize| lines[at].take());
                    file.extend(line.map(|line| line.spell(&words[0])).unwrap_or_default());
                }
            }
        }
        for line in lines.into_iter().flatten().filter(|line| !line.is_default) {
            file.extend(line.spell(&line.words[0]));
        }
        file
    }

    fn lines(&self) -> Vec<Line> {
        let context = &self.context;
        let mut lines = vec![Line::of(["myid", &context.id.to_string()])];
        lines.push(Line::of(["current-epoch", &context.epoch.to_string()]));
        lines.extend(Line::for_settings(Settings::ROWS, &context.settings, &Settings::default(), None));
        for group in self.groups.values() {
            self.add_lines(group, &mut lines);
        }
        lines
    }

    fn add_lines(&self, group: &Group, lines: &mut Vec<Line>) {
        let Group { name, settings, .. } = group;
        let Address { host, port } = &group.servers[group.acting_master()].address;
        lines.push(Line::of(["monitor", name, host, &port.to_string(), &settings.quorum.to_string()]));
        let defaults = GroupSettings::new(settings.quorum, &Timing::default());
        lines.extend(Line::for_settings(GroupSettings::FILE_ROWS, settings, &defaults, Some(name)));
        lines.extend(settings.renames.iter().map(|(from, to)| Line::of(["rename-command", name, from, to])));
        lines.push(Line::of(["config-epoch", name, &group.config_epoch.to_string()]));
        lines.push(Line::of(["leader-epoch", name, &group.vote.epoch.to_string()]));
        for at in (MASTER..group.servers.len()).filter(|&at| at != group.acting_master()) {
            let Address { host, port } = &group.servers[at].address;
            lines.push(Line::of(["known-replica", name, host, &port.to_string()]));
        }
        for &id in group.colleagues.keys() {
            let Address { host, port } = &self.peers[id].address;
            lines.push(Line::of(["known-sentinel", name, host, &port.to_string(), &id.to_string()]));
        }
    }
}

impl Line {
    fn of<const N: usize>(words: [&str; N]) -> Line {
        Line { words: words.map(Vec::from).into(), is_default: false }
    }

    /// Redis has no empty value for a script or a password, so those get no line.
    fn for_settings<T>(rows: &[Row<T>], settings: &T, defaults: &T, group: Option<&str>) -> Vec<Line> {
        let line = |row: &Row<T>| {
            let value = Some((row.get)(settings)).filter(|value| !value.is_empty())?;
            let is_default = value == (row.get)(defaults);
            let words = [row.name].into_iter().chain(group).map(Vec::from).chain([value]).collect();
            Some(Line { words, is_default })
        };
        rows.iter().filter_map(line).collect()
    }

    /// `directive` is the file's own spelling.
    fn spell(&self, directive: &[u8]) -> Vec<u8> {
        let values = self.words[1..].iter().map(|word| quoting::quote_if_needed(word)).collect::<Vec<_>>().join(" ");
        [b"sentinel ", &directive.to_ascii_lowercase()[..], b" ", values.as_bytes(), b"\n"].concat()
    }
}
