//! A cluster's node: the messages of the bus, `nodes.conf`, and the state machine behind both.

use std::net::{IpAddr, Ipv4Addr};

use percore::cluster::wire::{self, Beat, Body, Gossip, Header, Marks, Message, Rumour, Traits};
use percore::cluster::{
    Action, Address, Cluster, Ends, Failover, LinkId, NodeId, Publication, Senses, Settings, SlotChange, SlotSet,
};

const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// Masters 0, 1 and 2, and replicas 3 and 4 of the first. A node's id is its number, forty times.
fn file(myself: u8) -> String {
    let line = |number: u8| {
        let mark = if number == myself { "myself," } else { "" };
        let rest = match ["0-99", "100-199", "200-16383"].get(usize::from(number)) {
            Some(slots) => format!("master - 0 0 {} connected {slots}", number + 1),
            None => format!("slave {} 0 0 1 connected", id(0)),
        };
        format!("{} 127.0.0.1:700{number}@1700{number},,shard-id={} {mark}{rest}\n", id(number), id(number % 3))
    };
    (0..5).map(line).collect::<String>() + "vars currentEpoch 3 lastVoteEpoch 0\n"
}

/// There are few, so that they recur. The last three start as strangers.
fn id(number: u8) -> NodeId {
    NodeId::parse(&[b'0' + number % 8; NodeId::BYTES]).unwrap()
}

fn load(file: &str, senses: Senses) -> Result<Cluster, String> {
    let settings = Settings {
        node_timeout_ms: 1000,
        ping_interval_ms: 500,
        needs_full_coverage: true,
        allows_migration: true,
        ..Settings::default()
    };
    Cluster::from_file(file, settings, senses, 1)
}

/// A node, with what its driver would keep for it.
struct Bench {
    node: Cluster,
    senses: Senses,
    links: Vec<LinkId>,
}

impl Bench {
    fn start(file: &str) -> Option<Bench> {
        let senses = Senses { now_ms: 1 << 40, synced_ms: Some(1 << 40), ..Senses::default() };
        let mut bench = Bench { node: load(file, senses).ok()?, senses, links: Vec::new() };
        bench.wait(100);
        bench.audit();
        Some(bench)
    }

    fn wait(&mut self, span_ms: u64) {
        self.senses.now_ms += span_ms;
        self.node.sense(self.senses);
        self.node.tick();
    }

    fn accept(&mut self) -> LinkId {
        self.links.push(self.node.accepted(Ends { peer: LOCAL, local: LOCAL }));
        self.links[self.links.len() - 1]
    }

    /// Whatever it was told, the node can start again from its file, and its peers can read what it sends.
    fn audit(&mut self) {
        self.node.paused(self.senses.offset);
        let output = self.node.take_output();
        if let Some(file) = output.file {
            let again = load(&file, self.senses).unwrap_or_else(|fault| panic!("{fault}:\n{file}"));
            let gist = |node: &Cluster| -> Vec<_> {
                node.nodes().iter().map(|it| (it.id, it.role, it.slots.clone(), it.hostname.clone())).collect()
            };
            assert_eq!((gist(&again), again.current_epoch()), (gist(&self.node), self.node.current_epoch()));
        }
        assert!(self.node.migrating().values().all(|&target| self.node.node(target).is_some()));
        self.node.enacted();
        for action in output.actions {
            match action {
                Action::Dial(link, ..) => self.links.push(link),
                Action::Send(_, bytes) => _ = wire::decode(&bytes).expect("what is sent can be read"),
                Action::Close(link) => self.links.retain(|&other| other != link),
            }
        }
    }
}

/// A `nodes.conf`.
pub fn nodes(input: &[u8]) {
    let Some(mut bench) = Bench::start(&String::from_utf8_lossy(input)) else { return };
    for _ in 0..12 {
        bench.wait(1000);
        bench.audit();
    }
    assert_eq!(bench.node.listing(false).lines().count(), bench.node.known_nodes());
}

pub fn nodes_seeds() -> Vec<Vec<u8>> {
    let moving = file(0).replace("0-99", &format!("0-98 99 [5->-{0}] [150-<-{0}]", id(1)));
    let named = file(3).replace(",,", ",host,tcp-port=1,nodename=n,").replace(" master", " master,fail,nofailover");
    vec![moving.into(), named.into(), format!("{} ::1:1 myself,noaddr,fail? - 0 0 0 x", id(0)).into()]
}

/// One message, as bytes. If it is sound, it means the same once it has been written again.
pub fn bus(input: &[u8]) {
    let _ = wire::decode(input);
    // The fuzzer would seldom get the length right by itself.
    let framed = [&b"RCmb"[..], &(input.len() as u32).to_be_bytes(), input.get(8..).unwrap_or_default()].concat();
    let Ok(mut message) = wire::decode(&framed) else { return };
    message.header.marks |= Marks::EXTENSIBLE;
    assert_eq!(wire::decode(&wire::encode(&message)).as_ref(), Ok(&message));
    for myself in [1, 4] {
        let mut bench = Bench::start(&file(myself)).unwrap();
        let link = bench.accept();
        bench.node.receive(link, message.clone());
        bench.audit();
    }
}

pub fn bus_seeds() -> Vec<Vec<u8>> {
    cluster_seeds().iter().map(|seed| wire::encode(&Choices(seed).message())).collect()
}

/// The input, read as a series of small choices. Past its end they are all zero.
struct Choices<'a>(&'a [u8]);

impl Choices<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn of<T: Copy>(&mut self, options: &[T]) -> T {
        options[usize::from(self.byte()) % options.len()]
    }

    fn id(&mut self) -> NodeId {
        id(self.byte())
    }

    fn optional_id(&mut self) -> Option<NodeId> {
        Some(self.byte()).filter(|&byte| byte < 128).map(id)
    }

    fn epoch(&mut self) -> u64 {
        Some(self.byte()).filter(|&byte| byte < 255).map_or(u64::MAX, |byte| u64::from(byte % 16))
    }

    fn slots(&mut self) -> SlotSet {
        let ranges = [(0, 0), (1, 99), (100, 199), (200, 16383)].into_iter().enumerate();
        let wanted = self.byte();
        let ranges = ranges.filter(|(bit, _)| wanted >> bit & 1 == 1);
        ranges.fold(SlotSet::default(), |all, (_, (first, last))| all.with(&SlotSet::range(first, last)))
    }

    fn address(&mut self) -> Address {
        let host = self.of(&[LOCAL.into(), Default::default()]);
        let port = 7000 + u16::from(self.byte() % 8);
        Address { host, port, tls_port: 0, bus_port: port + Address::BUS_OFFSET }
    }

    fn traits(&mut self) -> Traits {
        Traits::from_bits_truncate(u16::from_le_bytes([self.byte(), self.byte()]))
    }

    fn gossip(&mut self) -> Gossip {
        let rumour = |_| {
            let id = self.id();
            let address = self.address();
            let traits = self.traits();
            Rumour { id, address, traits, pinged_secs: 0, answered_secs: self.of(&[0, 1_099_511_628, u32::MAX]) }
        };
        Gossip {
            rumours: (0..2).map(rumour).collect(),
            hostname: self.of(&["", "host"]).into(),
            nickname: self.of(&["", "nick"]).into(),
            shard: self.optional_id(),
            secret: None,
            forgotten: (self.byte() < 16).then(|| (self.id(), self.epoch())).into_iter().collect(),
        }
    }

    fn message(&mut self) -> Message<'static> {
        let header = Header {
            sender: self.id(),
            master: self.optional_id(),
            address: self.address(),
            current_epoch: self.epoch(),
            epoch: self.epoch(),
            slots: self.slots(),
            offset: self.epoch(),
            traits: self.traits(),
            is_down: false,
            marks: Marks::from_bits_truncate(self.byte()),
            testimony: Default::default(),
        };
        let body = match self.byte() % 10 {
            0 => Body::Fail(self.id()),
            1 => Body::Publish(Publication {
                channel: &b"channel"[..],
                message: b"message",
                is_sharded: self.byte() < 128,
            }),
            2 => Body::VoteRequest,
            3 => Body::Vote,
            4 => Body::Update { owner: self.id(), epoch: self.epoch(), slots: self.slots() },
            5 => Body::Pause,
            _ => Body::Heartbeat(self.of(&[Beat::Ping, Beat::Pong, Beat::Meet]), self.gossip()),
        };
        Message { header, body }
    }

    /// Has the operator ask for something, as far as the commands would pass it on.
    fn order(&mut self, node: &mut Cluster) {
        let id = self.id();
        let slot = self.of(&[0, 100, 200]);
        let name = id.as_bytes();
        let has_keys = self.byte() < 64;
        match self.byte() % 10 {
            0 => node.meet(Address { host: LOCAL.into(), ..self.address() }),
            1 => _ = node.forget(name),
            2 => _ = node.replicate(name, has_keys),
            3 => _ = node.fail_over(self.of(&[Failover::Graceful, Failover::Force, Failover::Takeover])),
            4 => _ = node.add_slots(&self.slots().without(&node.assigned())),
            5 => node.delete_slots(&self.slots()),
            6 => _ = node.bump_epoch(),
            7 if has_keys => node.reset(self.byte() < 128),
            _ if node.myself().is_master() => {
                use SlotChange::{ImportingFrom, MigratingTo, Owner, Stable};
                _ = node.set_slot(
                    slot,
                    self.of(&[MigratingTo(name), ImportingFrom(name), Owner(name), Stable]),
                    has_keys,
                );
            }
            _ => {}
        }
    }
}

/// A series of messages, orders and events on links, from peers that follow no rule.
pub fn cluster(input: &[u8]) {
    let mut choices = Choices(input);
    let mut bench = Bench::start(&file(choices.byte() % 5)).unwrap();
    while !choices.0.is_empty() {
        let link =
            if bench.links.is_empty() || choices.byte() < 96 { bench.accept() } else { choices.of(&bench.links) };
        match choices.byte() % 8 {
            0 => bench.wait(20 * u64::from(choices.byte())),
            1 => choices.order(&mut bench.node),
            2 if choices.byte() < 192 => bench.node.connected(link),
            2 => bench.node.disconnected(link),
            _ => _ = bench.node.receive(link, choices.message()),
        }
        bench.audit();
    }
}

pub fn cluster_seeds() -> Vec<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..40).map(|_| (0..500).map(|_| rng.u8(..)).collect()).collect()
}
