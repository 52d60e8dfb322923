//! Nodes, their disks and the network between them, on a clock that jumps. One seed decides all that happens.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::Ipv4Addr;
use std::sync::Arc;

use percore::cluster::{Action, Address, Cluster, Ends, LinkId, Senses, Settings, TICK_MS, wire};

const FIRST_IP: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();

/// Looks at each node as it acts.
pub trait Witness {
    fn stored(&mut self, _node: &Cluster) {}

    fn sent(&mut self, _message: &[u8], _file: &str) {}
}

impl Witness for () {}

#[derive(Clone, Default)]
pub struct Weather {
    /// The share of messages that vanish.
    pub loss: f64,
    /// A message takes a millisecond, and up to this much more. It never overtakes another on its link.
    pub max_delay_ms: u64,
    /// Nothing passes from the first of a pair to the second.
    pub cuts: BTreeSet<(usize, usize)>,
}

#[derive(Default)]
pub struct Machine {
    /// There is none while it is off.
    pub node: Option<Cluster>,
    pub file: String,
    /// How much of the replication stream it has.
    pub offset: u64,
    /// Counts its starts, since each process numbers its links anew.
    life: u32,
    /// A link that is being dialed has no other end yet.
    links: HashMap<LinkId, Option<Pipe>>,
}

#[derive(Clone, Copy)]
struct End {
    machine: usize,
    life: u32,
    link: LinkId,
}

struct Pipe {
    to: End,
    /// When the last message on it arrives.
    busy_until_ms: u64,
}

enum Event {
    Tick { machine: usize, life: u32 },
    Call { from: End, to: usize },
    Arrive(End, Arc<Vec<u8>>),
    HangUp(End),
}

pub struct World<W> {
    pub now_ms: u64,
    pub rng: fastrand::Rng,
    pub machines: Vec<Machine>,
    pub weather: Weather,
    pub witness: W,
    pub sent_bytes: u64,
    pub sent_messages: u64,
    node_timeout_ms: u64,
    /// By time, and then in the order in which they were planned.
    events: BTreeMap<(u64, u64), Event>,
    planned: u64,
}

fn ip(machine: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_IP + machine as u32)
}

pub fn address(machine: usize) -> Address {
    Address { host: std::net::IpAddr::from(ip(machine)).into(), port: 6379, tls_port: 0, bus_port: 16379 }
}

impl<W: Witness> World<W> {
    /// The machines are off, and their disks are empty.
    pub fn new(machines: usize, node_timeout_ms: u64, seed: u64, witness: W) -> World<W> {
        World {
            now_ms: 1_700_000_000_000,
            rng: fastrand::Rng::with_seed(seed),
            machines: std::iter::repeat_with(Machine::default).take(machines).collect(),
            weather: Weather::default(),
            witness,
            sent_bytes: 0,
            sent_messages: 0,
            node_timeout_ms,
            events: BTreeMap::new(),
            planned: 0,
        }
    }

    /// Those that are running.
    pub fn nodes(&self) -> impl Iterator<Item = &Cluster> + Clone {
        self.machines.iter().filter_map(|machine| machine.node.as_ref())
    }

    pub fn node(&self, machine: usize) -> &Cluster {
        self.machines[machine].node.as_ref().expect("it is running")
    }

    /// Starts a node from what its disk holds. Its first tick comes within `delay_ms`.
    pub fn start(&mut self, machine: usize, delay_ms: u64) {
        let settings = Settings {
            address: Address { host: Default::default(), ..address(machine) },
            node_timeout_ms: self.node_timeout_ms,
            ping_interval_ms: self.node_timeout_ms / 2,
            needs_full_coverage: true,
            allows_migration: true,
            migration_barrier: 1,
            ..Settings::default()
        };
        let senses = self.senses(machine);
        let seed = self.rng.u64(..);
        let own = &mut self.machines[machine];
        own.node = Some(match own.file.as_str() {
            "" => Cluster::new(settings, senses, seed),
            file => Cluster::from_file(file, settings, senses, seed).unwrap(),
        });
        own.life += 1;
        let life = own.life;
        let at_ms = self.now_ms + self.rng.u64(..=delay_ms);
        self.plan(at_ms, Event::Tick { machine, life });
        self.drive(machine, |_| ());
    }

    /// Cuts its power, so no connection is closed.
    pub fn crash(&mut self, machine: usize) {
        self.machines[machine].node = None;
        self.machines[machine].links.clear();
    }

    /// Has something happen to a running node, and does what it then asks for, as the runtime would.
    pub fn drive<T>(&mut self, machine: usize, happen: impl FnOnce(&mut Cluster) -> T) -> T {
        let senses = self.senses(machine);
        let own = &mut self.machines[machine];
        let node = own.node.as_mut().expect("it is running");
        node.sense(senses);
        let result = happen(node);
        node.paused(senses.offset);
        let output = node.take_output();
        if let Some(file) = output.file {
            own.file = file;
            self.witness.stored(node);
        }
        output.actions.into_iter().for_each(|action| self.take(machine, action));
        result
    }

    pub fn run_for(&mut self, span_ms: u64) {
        let end_ms = self.now_ms + span_ms;
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end_ms) {
            let ((at_ms, _), event) = entry.remove_entry();
            self.now_ms = at_ms;
            self.happen(event);
        }
        self.now_ms = end_ms;
    }

    /// Returns how long it took, to a tick, unless that was more than `limit_ms`.
    pub fn run_until(&mut self, limit_ms: u64, holds: impl Fn(&World<W>) -> bool) -> Option<u64> {
        let start_ms = self.now_ms;
        while !holds(self) {
            if self.now_ms - start_ms > limit_ms {
                return None;
            }
            self.run_for(TICK_MS);
        }
        Some(self.now_ms - start_ms)
    }

    fn senses(&self, machine: usize) -> Senses {
        let offset = self.machines[machine].offset;
        Senses { now_ms: self.now_ms, offset, synced_ms: Some(self.now_ms), ..Senses::default() }
    }

    fn plan(&mut self, at_ms: u64, event: Event) {
        self.planned += 1;
        self.events.insert((at_ms, self.planned), event);
    }

    /// When something that is sent now arrives, if it does.
    fn arrival_ms(&mut self, from: usize, to: usize) -> Option<u64> {
        let passes = !self.weather.cuts.contains(&(from, to)) && self.rng.f64() >= self.weather.loss;
        passes.then(|| self.now_ms + 1 + self.rng.u64(..=self.weather.max_delay_ms))
    }

    fn take(&mut self, machine: usize, action: Action) {
        match action {
            Action::Dial(link, host, _) => {
                let to = (host.as_str().parse::<Ipv4Addr>().unwrap().to_bits() - FIRST_IP) as usize;
                let from = End { machine, life: self.machines[machine].life, link };
                self.machines[machine].links.insert(link, None);
                self.arrival_ms(machine, to).into_iter().for_each(|at_ms| self.plan(at_ms, Event::Call { from, to }));
            }
            Action::Send(link, message) => {
                self.witness.sent(&message, &self.machines[machine].file);
                self.sent_bytes += message.len() as u64;
                self.sent_messages += 1;
                self.pass(machine, link, |to| Event::Arrive(to, message));
            }
            Action::Close(link) => {
                self.pass(machine, link, Event::HangUp);
                self.machines[machine].links.remove(&link);
            }
        }
    }

    fn pass(&mut self, machine: usize, link: LinkId, event: impl FnOnce(End) -> Event) -> Option<()> {
        let to = self.machines[machine].links.get(&link)?.as_ref()?.to;
        let arrival_ms = self.arrival_ms(machine, to.machine)?;
        let pipe = self.machines[machine].links.get_mut(&link)?.as_mut()?;
        pipe.busy_until_ms = pipe.busy_until_ms.max(arrival_ms);
        let at_ms = pipe.busy_until_ms;
        self.plan(at_ms, event(to));
        Some(())
    }

    fn is_open(&self, end: End) -> bool {
        let machine = &self.machines[end.machine];
        machine.life == end.life && machine.links.contains_key(&end.link)
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Tick { machine, life }
                if self.machines[machine].life == life && self.machines[machine].node.is_some() =>
            {
                self.plan(self.now_ms + TICK_MS, event);
                self.drive(machine, Cluster::tick);
            }
            Event::Call { from, to } if self.is_open(from) && self.machines[to].node.is_some() => {
                self.connect(from, to)
            }
            Event::Arrive(end, message) if self.is_open(end) => {
                self.drive(end.machine, |node| node.receive(end.link, wire::decode(&message).unwrap()).is_some());
            }
            Event::HangUp(end) if self.is_open(end) => {
                self.machines[end.machine].links.remove(&end.link);
                self.drive(end.machine, |node| node.disconnected(end.link));
            }
            _ => {}
        }
    }

    fn connect(&mut self, from: End, machine: usize) {
        if self.arrival_ms(machine, from.machine).is_none() {
            return;
        }
        let link = self
            .drive(machine, |node| node.accepted(Ends { peer: ip(from.machine).into(), local: ip(machine).into() }));
        let to = End { machine, life: self.machines[machine].life, link };
        for (near, far) in [(from, to), (to, from)] {
            self.machines[near.machine].links.insert(near.link, Some(Pipe { to: far, busy_until_ms: 0 }));
        }
        self.drive(from.machine, |node| node.connected(from.link));
    }
}
