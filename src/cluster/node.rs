//! What one node knows of each node, itself included.

use std::ops::{Deref, DerefMut};

use foldhash::HashMap;

use super::{Address, LinkId, NodeId, SlotSet, Testimony};

/// The place of this node among [`Nodes`].
pub(super) const ME: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    /// Of a known node, unless that has yet to be learnt.
    Replica(Option<NodeId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    /// It has not answered this node for the node time-out.
    Suspected,
    /// A majority of the masters has suspected it.
    Failed {
        since_ms: u64,
    },
}

pub struct Node {
    pub id: NodeId,
    /// Shared by a master and its replicas.
    pub shard: NodeId,
    pub address: Address,
    pub hostname: String,
    pub nickname: String,
    pub role: Role,
    pub health: Health,
    /// The epoch of its claim to its slots. Of two claims to a slot, the one with the higher epoch holds.
    pub epoch: u64,
    pub slots: SlotSet,
    /// Those of its slots that it has stopped claiming. Clients are sent to it until another node claims them.
    pub(super) disclaimed: SlotSet,
    /// How much of the replication stream it has.
    pub offset: u64,
    pub(super) testimony: Testimony,
    pub(super) declines_failover: bool,
    /// Whether it is a master that has yet to get a replica, in a cluster where masters have them.
    pub(super) awaits_replica: bool,
    pub(super) orphaned_ms: Option<u64>,
    /// When this node last voted to replace it.
    pub(super) voted_ms: Option<u64>,
    /// The masters that suspect it, and when each last said so.
    pub(super) accusers: Vec<(NodeId, u64)>,
    pub(super) contact: Contact,
}

/// Each pair of nodes has two links, and each node pings on the one that it has opened.
#[derive(Default)]
pub(super) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub dialed_ms: u64,
    pub is_connected: bool,
    /// Since when an answer has been owed.
    pub pinged_ms: Option<u64>,
    /// Its last answer, to this node or to one that has gossiped of it.
    pub answered_ms: u64,
    /// Its last message of any kind.
    pub heard_ms: u64,
    /// There is none until its first heartbeat.
    pub dialect: Option<Dialect>,
}

/// Which extensions of a heartbeat a node reads.
#[derive(Clone, Copy)]
pub(super) enum Dialect {
    /// Only the host name. It logs a warning for any other.
    Redis70,
    Current,
    /// The same, but it would take the secret for an address, and redirect its clients there.
    Valkey,
}

impl Node {
    pub(super) fn new(id: NodeId, shard: NodeId, address: Address, role: Role) -> Node {
        Node {
            id,
            shard,
            address,
            hostname: String::new(),
            nickname: String::new(),
            role,
            health: Health::Up,
            epoch: 0,
            slots: SlotSet::default(),
            disclaimed: SlotSet::default(),
            offset: 0,
            testimony: Testimony::default(),
            declines_failover: false,
            awaits_replica: false,
            orphaned_ms: None,
            voted_ms: None,
            accusers: Vec::new(),
            contact: Contact::default(),
        }
    }

    pub fn is_master(&self) -> bool {
        self.role == Role::Master
    }

    pub fn master(&self) -> Option<NodeId> {
        match self.role {
            Role::Master => None,
            Role::Replica(master) => master,
        }
    }

    /// Whether it counts towards a majority. Only masters have slots.
    pub fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    /// How many masters have lately said that they suspect it.
    pub fn accusations(&self) -> usize {
        self.accusers.len()
    }

    pub(super) fn claimed(&self) -> SlotSet {
        self.slots.without(&self.disclaimed)
    }
}

/// The known nodes, with this one first. A node keeps its place until one is removed.
pub(super) struct Nodes {
    list: Vec<Node>,
    places: HashMap<NodeId, u32>,
}

impl Nodes {
    pub fn new(myself: Node) -> Nodes {
        Nodes { places: HashMap::from_iter([(myself.id, ME as u32)]), list: vec![myself] }
    }

    pub fn find(&self, id: NodeId) -> Option<usize> {
        self.places.get(&id).map(|&at| at as usize)
    }

    pub fn master_of(&self, at: usize) -> Option<usize> {
        self.find(self.list[at].master()?)
    }

    /// The node whose slots and epoch a node speaks for: its master, or else itself.
    pub fn head_of(&self, at: usize) -> usize {
        self.master_of(at).unwrap_or(at)
    }

    /// The node must be new.
    pub fn add(&mut self, node: Node) -> usize {
        self.places.insert(node.id, self.list.len() as u32);
        self.list.push(node);
        self.list.len() - 1
    }

    pub fn remove(&mut self, at: usize) {
        assert_ne!(at, ME);
        let gone = self.list.swap_remove(at).id;
        self.places.remove(&gone);
        self.places.extend(self.list.get(at).map(|moved| (moved.id, at as u32)));
        for node in self.list.iter_mut().filter(|node| node.master() == Some(gone)) {
            node.role = Role::Replica(None);
        }
    }
}

impl Deref for Nodes {
    type Target = [Node];

    fn deref(&self) -> &[Node] {
        &self.list
    }
}

impl DerefMut for Nodes {
    fn deref_mut(&mut self) -> &mut [Node] {
        &mut self.list
    }
}
