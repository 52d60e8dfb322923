//! What `min-replicas-to-ack` adds to an [election](super::election), so that it loses no confirmed write.
//!
//! A candidate's request for votes also asks its siblings to fence themselves. Each does, and then tells its
//! [`Rank`] in a heartbeat. With the votes, the candidate needs enough of those *witnesses* that have no more than it has.
//! Voters take no part in this, so they may be Redis.

use super::node::ME;
use super::wire::Header;
use super::{Cluster, Health, Node};
use crate::replication::Rank;

/// What a node says of its data. It is in bytes of the header that Redis leaves zero and does not read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Testimony {
    /// It has one if it is intact. With its offset, that makes its rank.
    pub term: Option<u64>,
    /// The epoch of the fence that it is behind, or 0.
    pub fence_epoch: u64,
    /// It is a master that is up, but asks to be replaced.
    pub needs_election: bool,
    /// It is a candidate, and wants its siblings fenced in its current epoch.
    pub asks_for_fence: bool,
}

impl Testimony {
    pub const BYTES: usize = 17;

    /// `flags:1 term:8 fence-epoch:8`
    pub(super) fn encode(self) -> Vec<u8> {
        let flags =
            u8::from(self.term.is_some()) | u8::from(self.needs_election) << 1 | u8::from(self.asks_for_fence) << 2;
        [&[flags][..], &self.term.unwrap_or(0).to_be_bytes(), &self.fence_epoch.to_be_bytes()].concat()
    }

    pub(super) fn decode(bytes: &[u8; Testimony::BYTES]) -> Testimony {
        let has = |bit: u8| bytes[0] >> bit & 1 != 0;
        let number_at = |at: usize| u64::from_be_bytes(*bytes[at..].first_chunk().expect("it has two numbers"));
        Testimony {
            term: has(0).then(|| number_at(1)),
            fence_epoch: number_at(9),
            needs_election: has(1),
            asks_for_fence: has(2),
        }
    }
}

/// What the server is to do to its state of replication.
#[derive(Default)]
pub struct FenceOrders {
    pub epoch: Option<u64>,
    /// The node has moved to another shard, whose histories have nothing to do with those that it knows.
    pub has_changed_shard: bool,
}

impl Node {
    pub(super) fn rank(&self) -> Option<Rank> {
        Some(Rank { term: self.testimony.term?, offset: self.offset })
    }
}

impl Cluster {
    pub fn take_fence_orders(&mut self) -> FenceOrders {
        std::mem::take(&mut self.fence_orders)
    }

    /// An operator's failover needs none. A graceful one has the master's own word.
    pub(super) fn needs_witnesses(&self) -> bool {
        self.senses.min_replicas_to_ack > 0 && !self.is_cleared_to_take_over()
    }

    pub(super) fn follow_own_testimony(&mut self) {
        let testimony = self.senses.testimony;
        if std::mem::replace(&mut self.nodes[ME].testimony, testimony) != testimony {
            let shard = self.myself().shard;
            self.announce(|node| node.shard == shard);
        }
    }

    pub(super) fn order_fence(&mut self, epoch: u64) {
        self.fence_orders.epoch = self.fence_orders.epoch.max(Some(epoch));
        self.is_unenacted = true;
    }

    /// Whether a request for votes is from a sibling that wants this node as a witness.
    pub(super) fn is_summoned_by(&self, request: &Header) -> bool {
        let is_sibling = request.master.is_some() && request.master == self.myself().master();
        is_sibling && request.testimony.asks_for_fence && self.senses.min_replicas_to_ack > 0
    }

    /// Whether an election is worth fencing anyone for.
    pub(super) fn may_find_witnesses(&self) -> bool {
        self.is_safe_among(|node| node.health == Health::Up)
    }

    pub(super) fn has_witnesses(&self, epoch: u64) -> bool {
        let is_fenced = |node: &Node| node.testimony.fence_epoch == epoch;
        is_fenced(self.myself()) && self.is_safe_among(is_fenced)
    }

    /// A former master counts as a server until it is forgotten, since it may have come back as a replica.
    fn is_safe_among(&self, is_witness: impl Fn(&Node) -> bool) -> bool {
        let myself = self.myself();
        let servers = self.nodes.iter().filter(|node| node.shard == myself.shard);
        let witnesses = servers.clone().filter(|node| !node.is_master() && is_witness(node)).filter_map(Node::rank);
        myself.rank().is_some_and(|rank| rank.is_safe(witnesses, servers.count(), self.senses.min_replicas_to_ack))
    }
}
