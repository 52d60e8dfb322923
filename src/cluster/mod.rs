//! One node's part in a Redis Cluster: who the others are, who owns each slot, and what to do when one fails.
//!
//! [`Cluster`] is a state machine. It is told the time, what happens on its links and what an operator wants, and
//! [`Cluster::take_output`] says what to store and what to send. `drivers::cluster` drives it, or a simulation does.
//!
//! Agreement rests on epochs. A master claims its slots under an epoch, and the higher claim wins wherever two meet.
//! A replica gets a new epoch from a majority of the masters, each of which votes once in an epoch. So that a node
//! cannot forget a vote or an epoch that another has heard of, an [`Output`]'s file is stored before its messages leave.

mod election;
mod file;
mod gossip;
mod handover;
mod health;
mod links;
mod meeting;
pub mod membership;
mod migration;
mod names;
mod node;
mod orders;
mod ownership;
mod slot_map;
mod slots;
mod transit;
pub mod wire;
mod witnesses;

use std::collections::BTreeMap;
use std::mem;

pub use handover::Failover;
pub use links::{Action, BusLink, Ends, LinkId, MessageCounts};
pub use names::{Address, Host, NodeId, label};
pub use node::{Health, Node, Role};
pub use orders::{Refusal, SlotChange};
pub use slot_map::{NodeAddress, NodeIndex, SlotMap};
pub use slots::SlotSet;
pub use transit::Secret;
pub use wire::Publication;
pub use witnesses::{FenceOrders, Testimony};

use election::Candidacy;
use handover::Handover;
use health::Outlook;
use meeting::Meeting;
use node::{ME, Nodes};
use wire::{Body, Message};

/// How often [`Cluster::tick`] is to be called.
pub const TICK_MS: u64 = 100;
const TICKS_PER_SECOND: u64 = 1000 / TICK_MS;

/// No more are let in. It is a master and a replica for each slot.
const MAX_NODES: usize = 32_768;

/// The `cluster-*` settings. No span of time is longer than [`Settings::MAX_MS`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// What this node announces. Without a host, each node goes by where the connections come from.
    pub address: Address,
    pub hostname: String,
    pub nickname: String,
    pub is_tls: bool,
    pub node_timeout_ms: u64,
    pub ping_interval_ms: u64,
    pub needs_full_coverage: bool,
    pub allows_migration: bool,
    pub migration_barrier: usize,
    pub declines_failover: bool,
    /// For how long a replica may have been without its master, and still take over by itself.
    pub max_data_age_ms: Option<u64>,
    /// How many slot migrations are remembered after their end.
    pub max_archived_tasks: usize,
}

impl Settings {
    pub const MAX_MS: u64 = 1 << 48;
}

/// What the node knows without being sent it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Senses {
    /// On a clock that never steps.
    pub now_ms: u64,
    /// What to add to that for the Unix time.
    pub clock_step_ms: i64,
    /// How much of the replication stream this node has.
    pub offset: u64,
    /// When a replica last heard from its master, if it holds that master's data.
    pub synced_ms: Option<u64>,
    /// Whether a replica has given up its data for a snapshot that it has yet to load.
    pub is_void: bool,
    /// Whether a replica lacks a write that it could not apply.
    pub is_unfit: bool,
    pub min_replicas_to_ack: usize,
    pub testimony: Testimony,
    /// The highest epoch that its state of replication knows.
    pub promised_epoch: u64,
}

#[derive(Default)]
pub struct Output {
    /// The new `nodes.conf`. It must be durable before any of the actions is taken.
    pub file: Option<String>,
    pub actions: Vec<Action>,
}

pub struct Cluster {
    settings: Settings,
    senses: Senses,
    rng: fastrand::Rng,
    ticks: u64,

    nodes: Nodes,
    meetings: Vec<Meeting>,
    /// Nodes that gossip may not bring back, and until when.
    banned: BTreeMap<NodeId, u64>,
    /// The highest epoch that this node has heard of.
    current_epoch: u64,
    last_vote_epoch: u64,
    /// Slots on their way out and in, with the node at the other end.
    migrating: BTreeMap<u16, NodeId>,
    importing: BTreeMap<u16, NodeId>,
    /// Slots that were taken from this node, whose keys it has yet to drop.
    lost: SlotSet,
    in_transit: SlotSet,
    secret: Option<Secret>,
    outlook: Outlook,
    candidacy: Candidacy,
    fence_orders: FenceOrders,
    handover: Option<Handover>,

    links: BTreeMap<LinkId, BusLink>,
    last_link: LinkId,
    traffic: MessageCounts,
    actions: Vec<Action>,
    is_unsaved: bool,
    is_unenacted: bool,
}

/// Driving it.
impl Cluster {
    /// A master that has no slot and knows no other node.
    pub fn new(settings: Settings, senses: Senses, seed: u64) -> Cluster {
        let mut rng = fastrand::Rng::with_seed(seed);
        let myself = Node::new(NodeId::random(&mut rng), NodeId::random(&mut rng), settings.address, Role::Master);
        let mut cluster = Cluster {
            settings: Settings::default(),
            senses,
            ticks: rng.u64(..TICKS_PER_SECOND),
            rng,
            nodes: Nodes::new(myself),
            meetings: Vec::new(),
            banned: BTreeMap::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            lost: SlotSet::default(),
            in_transit: SlotSet::default(),
            secret: None,
            outlook: Outlook::default(),
            candidacy: Candidacy::None,
            fence_orders: FenceOrders::default(),
            handover: None,
            links: BTreeMap::new(),
            last_link: LinkId::default(),
            traffic: MessageCounts::default(),
            actions: Vec::new(),
            is_unsaved: true,
            is_unenacted: true,
        };
        cluster.configure(settings);
        cluster
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings != self.settings {
            self.settings = settings;
            self.describe_myself();
        }
    }

    /// Call it before anything else, whenever time may have passed.
    pub fn sense(&mut self, senses: Senses) {
        if mem::replace(&mut self.senses, senses).is_unfit != senses.is_unfit {
            self.describe_myself();
        }
        self.nodes[ME].offset = senses.offset;
        self.follow_own_testimony();
    }

    pub fn tick(&mut self) {
        self.ticks += 1;
        self.tend_meetings();
        self.watch_nodes();
        self.tend_handover();
        if self.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.banned.retain(|_, until_ms| *until_ms > self.senses.now_ms);
            self.close_silent_strangers();
            self.ping_at_random();
            self.consider_migrating();
        }
        // A cluster that is down may only be waiting for time to pass.
        self.outlook.is_stale |= !self.outlook.is_up;
    }

    /// Takes in a message, and returns what it has for this node's subscribers.
    pub fn receive<'a>(&mut self, link: LinkId, message: Message<'a>) -> Option<Publication<&'a [u8]>> {
        let Message { mut header, body } = message;
        self.links.get_mut(&link)?.heard_ms = self.senses.now_ms;
        if let Some(count) = self.traffic.received.get_mut(usize::from(body.kind())) {
            *count += 1;
        }
        header.address = header.address.oriented(self.settings.is_tls);
        if let Body::Heartbeat(beat, gossip) = body {
            self.on_heartbeat(link, &header, beat, gossip);
            return None;
        }
        let sender = self.recognise(link, &header)?;
        match body {
            Body::Publish(publication) => return Some(publication),
            Body::Fail(id) => self.on_verdict(sender, id),
            Body::VoteRequest => self.on_vote_request(sender, &header),
            Body::Vote => self.on_vote(sender, &header),
            Body::Update { owner, epoch, slots } => self.on_update(owner, epoch, &slots),
            Body::Pause => self.on_pause_request(sender),
            Body::Heartbeat(..) | Body::Other(_) => {}
        }
        None
    }

    /// Passes on what a client has published: to every node, or for a shard channel to those of this shard.
    pub fn publish(&mut self, publication: Publication<&[u8]>) {
        let head = self.nodes[self.nodes.head_of(ME)].id;
        let listens = |node: &Node| !publication.is_sharded || node.master().unwrap_or(node.id) == head;
        self.broadcast(Body::Publish(publication), listens);
    }

    /// Draws the conclusions from all that has happened since the last call.
    pub fn conclude(&mut self) {
        self.review_outlook();
        self.campaign();
        self.review_outlook();
    }

    pub fn take_output(&mut self) -> Output {
        self.conclude();
        Output { file: mem::take(&mut self.is_unsaved).then(|| self.to_file()), actions: mem::take(&mut self.actions) }
    }

    /// Whether the next output brings the file.
    pub fn is_unsaved(&self) -> bool {
        self.is_unsaved
    }

    /// Whether the server may have to change how it routes, replicates or pauses.
    pub fn is_unenacted(&self) -> bool {
        self.is_unenacted
    }

    /// Notes that the server has caught up, and returns the slots whose keys it must drop.
    pub fn enacted(&mut self) -> SlotSet {
        self.is_unenacted = false;
        let lost = mem::take(&mut self.lost).without(&self.myself().slots);
        lost.iter().filter(|slot| self.myself().is_master() && !self.importing.contains_key(slot)).collect()
    }

    /// Notes a change to what the file holds and the server goes by.
    fn changed(&mut self) {
        self.is_unsaved = true;
        self.is_unenacted = true;
        self.outlook.is_stale = true;
    }

    fn describe_myself(&mut self) {
        let myself = &mut self.nodes[ME];
        let settings = &self.settings;
        myself.address = settings.address.or_host(myself.address.host);
        myself.hostname = settings.hostname.clone();
        myself.nickname = settings.nickname.clone();
        myself.declines_failover = settings.declines_failover || self.senses.is_unfit;
        self.changed();
    }

    fn since_ms(&self, moment_ms: u64) -> u64 {
        self.senses.now_ms.saturating_sub(moment_ms)
    }

    /// On the clock that never steps.
    pub fn now_ms(&self) -> u64 {
        self.senses.now_ms
    }

    pub fn unix_now_ms(&self) -> u64 {
        self.unix_ms(self.senses.now_ms)
    }

    /// Zero stands for never, on either clock.
    pub fn unix_ms(&self, moment_ms: u64) -> u64 {
        if moment_ms == 0 { 0 } else { moment_ms.saturating_add_signed(self.senses.clock_step_ms) }
    }
}

/// Reading it.
impl Cluster {
    pub fn myself(&self) -> &Node {
        &self.nodes[ME]
    }

    /// This node comes first.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.find(id).map(|at| &self.nodes[at])
    }

    pub fn master(&self) -> Option<&Node> {
        self.node(self.myself().master()?)
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(move |node| node.master() == Some(master))
    }

    pub fn owner(&self, slot: u16) -> Option<&Node> {
        self.nodes.iter().find(|node| node.slots.contains(slot))
    }

    /// With the nodes that are still being met.
    pub fn known_nodes(&self) -> usize {
        self.nodes.len() + self.meetings.len()
    }

    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    /// The epoch of a node's slots, or of its master's.
    pub fn epoch_of(&self, node: &Node) -> u64 {
        node.master().and_then(|master| self.node(master)).unwrap_or(node).epoch
    }

    pub fn migrating(&self) -> &BTreeMap<u16, NodeId> {
        &self.migrating
    }

    pub fn importing(&self) -> &BTreeMap<u16, NodeId> {
        &self.importing
    }
}
