//! `nodes.conf` and `CLUSTER NODES`, which have a line for each node.
//!
//! ```text
//! id host:port@bus-port[,hostname[,name=value]...] traits master pinged answered epoch link slots...
//! vars currentEpoch 7 lastVoteEpoch 6 [slotsInTransit 0-5,8-8]
//! ```
//!
//! Only the file has the named values and the last line. Slots are `5`, `5-9`, `[5->-target]` or `[5-<-source]`.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::str::FromStr;

use super::node::{ME, Nodes};
use super::wire::Traits;
use super::{Address, Cluster, Health, Host, Node, NodeId, Role, Senses, Settings, SlotSet, label};
use crate::keyspace::SLOTS;

/// For how long a master that has just started waits to hear whether it has been replaced.
const START_DELAY_MS: u64 = 2000;

const TRAIT_NAMES: [(Traits, &str); 8] = [
    (Traits::MYSELF, "myself"),
    (Traits::MASTER, "master"),
    (Traits::REPLICA, "slave"),
    (Traits::SUSPECTED, "fail?"),
    (Traits::FAILED, "fail"),
    (Traits::HANDSHAKE, "handshake"),
    (Traits::NO_ADDRESS, "noaddr"),
    (Traits::NO_FAILOVER, "nofailover"),
];

/// Writing.
impl Cluster {
    pub fn to_file(&self) -> String {
        let mut text = String::new();
        for node in self.nodes.iter() {
            let Address { tls_port, .. } = node.address;
            let shard = node.shard;
            let nickname =
                if node.nickname.is_empty() { String::new() } else { format!(",nodename={}", node.nickname) };
            let names = format!(",{},tls-port={tls_port}{nickname},shard-id={shard}", node.hostname);
            text += &self.line(node, false, &names);
            text.push('\n');
        }
        text += &format!("vars currentEpoch {} lastVoteEpoch {}", self.current_epoch, self.last_vote_epoch);
        if !self.in_transit.is_empty() {
            text += &format!(" slotsInTransit {}", self.in_transit.to_ranges(","));
        }
        text + "\n"
    }

    /// Has the next output bring the file, whether or not it has changed.
    pub fn save_again(&mut self) {
        self.is_unsaved = true;
    }

    /// For a client, who is given the ports of its own kind.
    pub fn listing(&self, is_tls: bool) -> String {
        let meetings = self.meetings.iter().map(|meeting| {
            let endpoint = endpoint(meeting.address, is_tls);
            format!("{} {endpoint} handshake - 0 0 0 disconnected", meeting.alias)
        });
        self.nodes.iter().map(|node| self.describe(node, is_tls)).chain(meetings).map(|line| line + "\n").collect()
    }

    pub fn describe(&self, node: &Node, is_tls: bool) -> String {
        self.line(node, is_tls, &if node.hostname.is_empty() { String::new() } else { format!(",{}", node.hostname) })
    }

    fn line(&self, node: &Node, is_tls: bool, names: &str) -> String {
        let is_myself = node.id == self.myself().id;
        let traits =
            if is_myself { node.traits().difference(Traits::NO_ADDRESS) | Traits::MYSELF } else { node.traits() };
        let traits: Vec<_> = TRAIT_NAMES.iter().filter(|(it, _)| traits.contains(*it)).map(|(_, name)| *name).collect();
        let mut line = format!(
            "{} {}{names} {} {} {} {} {} {}{}",
            node.id,
            endpoint(node.address, is_tls),
            traits.join(","),
            node.master().map_or("-".into(), |master| master.to_string()),
            self.unix_ms(node.contact.pinged_ms.unwrap_or(0)),
            self.unix_ms(node.contact.answered_ms),
            self.epoch_of(node),
            if is_myself || node.contact.is_connected { "connected" } else { "disconnected" },
            node.slots,
        );
        if is_myself {
            let imports = self.importing.iter().map(|(slot, source)| (slot, ("-<-", source)));
            let moves = imports.chain(self.migrating.iter().map(|(slot, target)| (slot, ("->-", target))));
            for (slot, (arrow, other)) in BTreeMap::from_iter(moves) {
                write!(line, " [{slot}{arrow}{other}]").expect("a string takes anything");
            }
        }
        line
    }
}

fn endpoint(address: Address, is_tls: bool) -> String {
    format!("{}:{}@{}", address.host.as_str(), address.port_for(is_tls), address.bus_port)
}

/// Reading.
impl Cluster {
    /// Takes up where the file leaves off. An error says which line is wrong.
    pub fn from_file(text: &str, settings: Settings, senses: Senses, seed: u64) -> Result<Cluster, String> {
        let mut cluster = Cluster::new(settings, senses, seed);
        let mut nodes = Vec::new();
        for (number, line) in text.lines().enumerate() {
            let parsed = match *line.split_ascii_whitespace().collect::<Vec<_>>() {
                [] => Some(()),
                ["vars", ref pairs @ ..] => cluster.read_variables(pairs),
                ref words => cluster.read_node(words).map(|entry| nodes.push(entry)),
            };
            parsed.ok_or_else(|| format!("line {} is corrupt: \"{}\"", number + 1, line.escape_default()))?;
        }
        nodes.retain(|(_, traits)| !traits.contains(Traits::HANDSHAKE));
        let myself = nodes.iter().position(|(_, traits)| traits.contains(Traits::MYSELF));
        cluster.nodes = Nodes::new(nodes.remove(myself.ok_or("no line is marked 'myself'")?).0);
        for (node, traits) in nodes {
            if traits.contains(Traits::MYSELF) || cluster.nodes.find(node.id).is_some() {
                return Err(format!("node {} is listed twice, or is a second 'myself'", node.id));
            }
            cluster.nodes.add(node);
        }
        cluster.tie_up()?;
        Ok(cluster)
    }

    fn read_variables(&mut self, words: &[&str]) -> Option<()> {
        let (pairs, []) = words.as_chunks() else { return None };
        for [name, value] in pairs {
            match *name {
                "currentEpoch" => self.current_epoch = value.parse().ok()?,
                "lastVoteEpoch" => self.last_vote_epoch = value.parse().ok()?,
                "slotsInTransit" => self.in_transit = SlotSet::from_ranges(value, ',')?,
                _ => {}
            }
        }
        Some(())
    }

    fn read_node(&mut self, words: &[&str]) -> Option<(Node, Traits)> {
        let &[id, place, traits, master, _pinged, _answered, epoch, _link, ref slots @ ..] = words else { return None };
        let named = |name| TRAIT_NAMES.iter().find(|(_, known)| *known == name).map(|(found, _)| *found);
        let traits: Traits = traits.split(',').filter(|&name| name != "noflags").map(named).collect::<Option<_>>()?;
        let master = if master == "-" { None } else { Some(NodeId::parse(master.as_bytes())?) };
        let role = if traits.contains(Traits::REPLICA) { Role::Replica(master) } else { Role::Master };
        let mut node =
            Node::new(NodeId::parse(id.as_bytes())?, NodeId::random(&mut self.rng), Address::default(), role);
        read_place(place, self.settings.is_tls, &mut node)?;
        // A replica's line has its master's epoch.
        node.epoch = epoch.parse().ok().map(|epoch| if node.is_master() { epoch } else { 0 })?;
        node.declines_failover = traits.contains(Traits::NO_FAILOVER);
        if traits.contains(Traits::FAILED) && !traits.contains(Traits::MYSELF) {
            node.health = Health::Failed { since_ms: self.senses.now_ms };
        }
        for word in slots {
            match word.strip_prefix('[').and_then(|word| word.strip_suffix(']')) {
                Some(under_way) => self.read_move(under_way)?,
                None => {
                    let (first, last) = word.split_once('-').unwrap_or((word, word));
                    let first = slot(first)?;
                    let last = slot(last)?;
                    node.slots = node.slots.with(&(first <= last).then(|| SlotSet::range(first, last))?);
                }
            }
        }
        if !node.is_master() {
            node.slots = SlotSet::default();
        }
        Some((node, traits))
    }

    fn read_move(&mut self, text: &str) -> Option<()> {
        let (moves, (number, other)) = match text.split_once("->-") {
            Some(parts) => (&mut self.migrating, parts),
            None => (&mut self.importing, text.split_once("-<-")?),
        };
        moves.insert(slot(number)?, NodeId::parse(other.as_bytes())?);
        Some(())
    }

    /// Makes the lines agree with each other and with the settings.
    fn tie_up(&mut self) -> Result<(), String> {
        if self.nodes.iter().map(|node| node.slots.len()).sum::<usize>() != self.assigned().len() {
            return Err("a slot has two owners".into());
        }
        for at in 0..self.nodes.len() {
            match self.nodes.master_of(at).filter(|&master| master != at) {
                Some(master) => self.nodes[at].shard = self.nodes[master].shard,
                None if self.nodes[at].is_master() => {}
                None => self.nodes[at].role = Role::Replica(None),
            }
            self.observe_epoch(self.nodes[at].epoch);
        }
        self.migrating.retain(|_, target| self.nodes.find(*target).is_some());
        self.importing.retain(|_, source| self.nodes.find(*source).is_some());
        if self.nodes.len() > 1 {
            self.outlook.wary_until_ms = self.senses.now_ms + START_DELAY_MS;
        }
        self.nodes[ME].offset = self.senses.offset;
        self.describe_myself();
        Ok(())
    }
}

fn number<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok()
}

fn slot(text: &str) -> Option<u16> {
    number(text).filter(|&slot| usize::from(slot) < SLOTS)
}

/// The second column. Its first port is of the kind that is not named after it, or else of the bus's kind.
fn read_place(text: &str, is_tls: bool, node: &mut Node) -> Option<()> {
    let mut parts = text.split(',');
    let (host, ports) = parts.next()?.rsplit_once(':')?;
    let (first_port, bus_port): (u16, _) = match ports.split_once('@') {
        Some((port, bus_port)) => (number(port)?, number(bus_port)?),
        None => (number(ports)?, number::<u16>(ports)?.checked_add(Address::BUS_OFFSET)?),
    };
    node.hostname = label(parts.next().unwrap_or_default().as_bytes());
    let mut port = None;
    let mut tls_port = None;
    for part in parts {
        match part.split_once('=')? {
            ("tcp-port", value) => port = Some(number(value)?),
            ("tls-port", value) => tls_port = Some(number(value)?),
            ("nodename", value) => node.nickname = label(value.as_bytes()),
            ("shard-id", value) => node.shard = NodeId::parse(value.as_bytes())?,
            _ => {}
        }
    }
    let host = Host::parse(host.as_bytes())?;
    node.address = match (port, tls_port) {
        (None, None) => Address { host, port: first_port, tls_port: 0, bus_port }.oriented(is_tls),
        _ => Address { host, port: port.unwrap_or(first_port), tls_port: tls_port.unwrap_or(first_port), bus_port },
    };
    Some(())
}
