//! Where each slot of a cluster is served, as far as admission needs to know.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{Config, EndpointType};
use crate::keyspace::SLOTS;

/// Where clients reach a node. A port that the node does not have is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct NodeAddress {
    pub ip: String,
    /// Empty if it announces none.
    pub hostname: String,
    pub port: u16,
    pub tls_port: u16,
}

impl NodeAddress {
    /// The host to name to a client, by `cluster-preferred-endpoint-type`.
    pub fn preferred_host(&self, config: &Config) -> &str {
        match config.cluster_preferred_endpoint_type {
            EndpointType::Ip => &self.ip,
            EndpointType::Hostname if self.hostname.is_empty() => "?",
            EndpointType::Hostname => &self.hostname,
            EndpointType::Unknown => "",
        }
    }

    pub fn port_for(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }
}

/// A node's place in one [`SlotMap`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeIndex(u32);

impl NodeIndex {
    pub const MYSELF: NodeIndex = NodeIndex(0);
    const NOBODY: NodeIndex = NodeIndex(u32::MAX);

    /// Its place among [`SlotMap::addresses`].
    pub fn position(self) -> usize {
        self.0 as usize
    }
}

/// A slot on its way between two nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Move {
    migrating_to: Option<NodeIndex>,
    is_importing: bool,
}

/// One node's view of its cluster. It is part of the rules, and is replaced whole.
///
/// Whoever replaces it need do no more: the order then redirects the clients that wait or listen in a slot that has
/// gone elsewhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotMap {
    /// Whether the cluster's state is `fail`.
    pub is_down: bool,
    /// The node that this one replicates.
    pub master: Option<NodeIndex>,
    nodes: Vec<NodeAddress>,
    owners: Box<[NodeIndex]>,
    moves: BTreeMap<u16, Move>,
    /// A bit for each slot that is this node's and is not on the move: all that most requests ask about.
    settled: [u64; SLOTS / 64],
}

/// Building one.
impl SlotMap {
    /// A cluster that is up, in which no slot has an owner.
    pub fn new(myself: NodeAddress) -> SlotMap {
        SlotMap {
            is_down: false,
            master: None,
            nodes: vec![myself],
            owners: vec![NodeIndex::NOBODY; SLOTS].into(),
            moves: BTreeMap::new(),
            settled: [0; _],
        }
    }

    /// What a server starts with: no map outside a cluster, and in one a map that serves nothing yet.
    pub(crate) fn at_start(config: &Config) -> Option<Arc<SlotMap>> {
        config.cluster_enabled.then(|| Arc::new(SlotMap { is_down: true, ..SlotMap::new(NodeAddress::default()) }))
    }

    pub fn add_node(&mut self, address: NodeAddress) -> NodeIndex {
        self.nodes.push(address);
        NodeIndex(self.nodes.len() as u32 - 1)
    }

    pub fn assign(&mut self, slot: u16, owner: NodeIndex) {
        self.owners[usize::from(slot)] = owner;
        self.review(slot);
    }

    pub fn set_migrating(&mut self, slot: u16, to: NodeIndex) {
        self.moves.entry(slot).or_default().migrating_to = Some(to);
        self.review(slot);
    }

    pub fn set_importing(&mut self, slot: u16) {
        self.moves.entry(slot).or_default().is_importing = true;
        self.review(slot);
    }

    fn review(&mut self, slot: u16) {
        let is_settled = self.is_mine(slot) && !self.moves.contains_key(&slot);
        let word = &mut self.settled[usize::from(slot) / 64];
        *word = *word & !(1 << (slot % 64)) | u64::from(is_settled) << (slot % 64);
    }
}

/// Reading one.
impl SlotMap {
    /// Whether every request for the slot is served here, whatever keys exist.
    #[inline]
    pub fn is_settled(&self, slot: u16) -> bool {
        self.settled[usize::from(slot) / 64] >> (slot % 64) & 1 != 0 && !self.is_down
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<NodeIndex> {
        Some(self.owners[usize::from(slot)]).filter(|&owner| owner != NodeIndex::NOBODY)
    }

    pub fn is_mine(&self, slot: u16) -> bool {
        self.owner(slot) == Some(NodeIndex::MYSELF)
    }

    /// Whether the slot is this node's, or its master's.
    pub fn is_in_my_shard(&self, slot: u16) -> bool {
        self.owner(slot) == Some(self.master.unwrap_or(NodeIndex::MYSELF))
    }

    /// Whether the slot is another master's, and is not being imported key by key.
    pub fn is_foreign(&self, slot: u16) -> bool {
        self.owner(slot).is_some() && !self.is_in_my_shard(slot) && !self.is_importing(slot)
    }

    pub fn migrating_to(&self, slot: u16) -> Option<NodeIndex> {
        self.moves.get(&slot)?.migrating_to
    }

    pub fn is_importing(&self, slot: u16) -> bool {
        self.moves.get(&slot).is_some_and(|under_way| under_way.is_importing)
    }

    pub fn address(&self, node: NodeIndex) -> &NodeAddress {
        &self.nodes[node.0 as usize]
    }

    pub fn addresses(&self) -> &[NodeAddress] {
        &self.nodes
    }

    /// Each node that owns a slot, once.
    pub fn owners(&self) -> impl Iterator<Item = NodeIndex> {
        let mut is_listed = vec![false; self.nodes.len()];
        let owners = (0..SLOTS as u16).filter_map(|slot| self.owner(slot));
        owners.filter(move |owner| !std::mem::replace(&mut is_listed[owner.0 as usize], true))
    }
}
