//! The servers and Sentinels of one history, and the story of what has happened to them.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::appender::{READ_REPLIES, ask_to_read, numbers_of_master};
use crate::clients::Client;
use crate::seeds::{pick, reach, reach_if};
use crate::world::{Setup, World, clock};

pub const SENTINELS: [u16; 3] = [26379, 26380, 26381];
const NAME: &str = "group";
/// The protocol's periods, shortened so that a history takes seconds.
const TIMING: &str = "SENTINEL DEBUG INFO-PERIOD 2000 PING-PERIOD 500 ASK-PERIOD 300 PUBLISH-PERIOD 1000 TILT-PERIOD 2000 \
    ELECTION-TIMEOUT 1000 MIN-LINK-RECONNECT-PERIOD 1500 SLAVE-RECONF-TIMEOUT 2000";

pub struct Group {
    pub world: World,
    pub min_replicas: usize,
    /// What each server starts with, by its port.
    pub setups: BTreeMap<u16, Setup>,
    /// The servers that are not running.
    pub dead: Vec<u16>,
    /// The Sentinels that are not, each with its file.
    pub dead_sentinels: Vec<(u16, Vec<u8>)>,
    pub failovers: usize,
    event_counts: BTreeMap<&'static str, usize>,
    story: Vec<(u64, String)>,
}

impl Group {
    pub fn start(servers: usize, min_replicas: usize) -> Group {
        let mut group = Group {
            world: World::default(),
            min_replicas,
            setups: BTreeMap::new(),
            dead: Vec::new(),
            dead_sentinels: Vec::new(),
            failovers: 0,
            event_counts: BTreeMap::new(),
            story: Vec::new(),
        };
        let master = group.start_server(None);
        let replicas = Vec::from_iter((1..servers).map(|_| group.start_server(Some(master))));
        group.note(format_args!("{master} has the replicas {replicas:?}, of which {min_replicas} must acknowledge"));
        let quorum = pick(&[1, 2, 2]);
        for port in SENTINELS {
            group.start_sentinel(port, sentinel_file(port, master, &replicas, quorum).into());
        }
        group
    }

    fn start_server(&mut self, master: Option<u16>) -> u16 {
        let mut setup = Setup { has_settings_file: true, ..Setup::with_shards(pick(&[1, 1, 2])) }
            .set("min-replicas-to-ack", self.min_replicas)
            .set("min-replicas-ack-timeout", pick(&[1000, 10_000]))
            .set("repl-timeout", pick(&[3, 60]))
            .set("repl-ping-replica-period", 1)
            .set("repl-diskless-sync-delay", 0)
            .set("repl-diskless-load", pick(&["disabled", "on-empty-db"]))
            .set("appendonly", pick(&["no", "no", "yes"]));
        if let Some(master) = master {
            setup = setup.set("replicaof 127.0.0.1", master);
        }
        let port = self.world.start(&setup);
        self.setups.insert(port, setup);
        port
    }

    pub fn start_sentinel(&mut self, port: u16, file: Vec<u8>) {
        assert_eq!(self.world.start_sentinel(port, file).answer(TIMING.split(' ')), b"+OK\r\n");
    }

    pub fn living(&self) -> Vec<u16> {
        self.setups.keys().copied().filter(|port| !self.dead.contains(port)).collect()
    }

    /// Mostly what some Sentinel says.
    pub fn alleged_master(&self) -> u16 {
        let sentinel = fastrand::choice(&self.world.sentinels).filter(|_| fastrand::u8(..5) > 0);
        let announced = sentinel.map(|sentinel| sentinel.machine.master(NAME).expect("it is watched").port);
        announced.or_else(|| fastrand::choice(self.setups.keys().copied())).expect("there are servers")
    }

    pub fn restart_dead(&mut self) {
        for port in std::mem::take(&mut self.dead) {
            self.note(format_args!("{port} restarts"));
            self.world.try_start_on(port, &self.setups[&port]).unwrap();
        }
        for (port, file) in std::mem::take(&mut self.dead_sentinels) {
            reach("a Sentinel restarts");
            self.note(format_args!("{port} restarts"));
            self.start_sentinel(port, file);
        }
    }

    pub fn heal(&mut self) {
        self.note("the network heals");
        self.world.network.cut([]);
    }

    pub fn resume(&mut self) {
        self.note("all pauses end");
        self.world.resume_all();
    }

    pub fn mend(&mut self) {
        self.heal();
        self.resume();
        self.restart_dead();
    }

    fn ask_each(&mut self, field: &str) -> Vec<i64> {
        let ask = |port| loop {
            // A Sentinel disconnects the clients of a server whose role it changes.
            if let Some(number) = Client::connect(&self.world, port).try_info(&mut self.world, "replication", field) {
                break number;
            }
        };
        Vec::from_iter(self.setups.keys().copied()).into_iter().map(ask).collect()
    }

    /// Whether the promise allows a failover. This and the next are for a group with nothing dead or paused.
    pub fn has_enough_intact(&mut self) -> bool {
        let intact_count = self.ask_each("history_intact").into_iter().filter(|&is_intact| is_intact == 1).count();
        intact_count >= self.setups.len() - self.min_replicas
    }

    /// A master that needs no election may still be filling its replicas.
    pub fn may_yet_serve(&mut self) -> bool {
        self.min_replicas == 0
            || self.has_enough_intact()
            || self.ask_each("connected_slaves").iter().any(|&count| count > 0)
    }

    /// A list, if the server answers as a master.
    pub fn read(&mut self, port: u16, key: &str) -> Option<Vec<u64>> {
        let mut client = Client::connect(&self.world, port);
        ask_to_read(&mut client, key);
        numbers_of_master(&client.try_await_replies(&mut self.world, READ_REPLIES)?)
    }
}

/// The story.
impl Group {
    pub fn note(&mut self, what: impl Display) {
        self.story.push((clock::now_us(), what.to_string()));
    }

    pub fn collect_events(&mut self) {
        for sentinel in &mut self.world.sentinels {
            for (at_us, event) in sentinel.events.drain(..) {
                if event.kind == "+promoted-slave" {
                    self.failovers += 1;
                    reach_if(event.text.starts_with("master"), "the old master is elected again");
                }
                *self.event_counts.entry(event.kind).or_default() += 1;
                self.story.push((at_us, format!("{}: {} {}", sentinel.port, event.kind, event.text)));
            }
        }
    }

    pub fn count_events(&self, kind: &str) -> usize {
        self.event_counts.get(kind).copied().unwrap_or(0)
    }

    /// With the state that each server has ended in.
    pub fn story(&mut self) -> String {
        self.collect_events();
        self.story.sort_by_key(|(at_us, _)| *at_us);
        let mut text = String::new();
        for (at_us, what) in &self.story {
            writeln!(text, "{at_us:>10} µs  {what}").unwrap();
        }
        for port in self.living() {
            let info = Client::connect(&self.world, port).call(&mut self.world, "INFO replication").text();
            writeln!(text, "{port}: {}", info.replace("\r\n", " ")).unwrap();
        }
        text
    }
}

/// Each starts out knowing the whole group, as it does some seconds after it is first started.
fn sentinel_file(port: u16, master: u16, replicas: &[u16], quorum: usize) -> String {
    let mut lines = vec![
        format!("myid {port:040}"),
        format!("monitor {NAME} 127.0.0.1 {master} {quorum}"),
        format!("down-after-milliseconds {NAME} 700"),
        format!("failover-timeout {NAME} 1500"),
    ];
    lines.extend(replicas.iter().map(|replica| format!("known-replica {NAME} 127.0.0.1 {replica}")));
    lines.extend(SENTINELS.map(|other| format!("known-sentinel {NAME} 127.0.0.1 {other} {other:040}")));
    lines.iter().map(|line| format!("sentinel {line}\n")).collect()
}
