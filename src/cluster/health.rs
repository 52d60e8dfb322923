//! Finding out that a node has failed, and whether the cluster is up.
//!
//! A node that owes an answer for the node time-out is suspected, and gossip spreads that. Whoever suspects it and
//! learns that a majority of the masters does so too declares it failed, and tells everyone.

use super::node::ME;
use super::wire::Body;
use super::{Cluster, Health, NodeId};
use crate::keyspace::SLOTS;

/// Of so many nodes, picked each second, the one that has been quiet for longest is pinged.
const PING_SAMPLE: usize = 5;

/// What follows from the health of all nodes.
#[derive(Default)]
pub(super) struct Outlook {
    pub is_stale: bool,
    pub is_up: bool,
    pub voters: usize,
    pub suspects: Vec<NodeId>,
    /// A master that has been away serves no earlier than this, so that it first hears if it has been replaced.
    pub wary_until_ms: u64,
}

impl Outlook {
    pub fn majority(&self) -> usize {
        self.voters / 2 + 1
    }
}

impl Cluster {
    pub fn is_up(&self) -> bool {
        self.outlook.is_up
    }

    pub(super) fn watch_nodes(&mut self) {
        let now_ms = self.senses.now_ms;
        let timeout_ms = self.settings.node_timeout_ms;
        for at in 1..self.nodes.len() {
            self.nodes[at].accusers.retain(|(_, said_ms)| now_ms.saturating_sub(*said_ms) <= 2 * timeout_ms);
            let contact = &self.nodes[at].contact;
            let silence_ms = contact.pinged_ms.map_or(0, |pinged_ms| self.since_ms(pinged_ms.max(contact.heard_ms)));
            if contact.outbound.is_none() {
                self.reach_out(at);
            } else if contact.pinged_ms.is_none() {
                if self.since_ms(contact.answered_ms) > self.settings.ping_interval_ms {
                    self.ping(at);
                }
            } else if self.is_link_stuck(at, silence_ms) {
                self.close(contact.outbound);
            }
            if silence_ms > timeout_ms && self.nodes[at].health == Health::Up {
                self.set_health(at, Health::Suspected);
                self.judge(at);
            }
        }
    }

    /// Whether the fault may lie with the link rather than the node. A new link then gets a chance before the time-out.
    fn is_link_stuck(&self, at: usize, silence_ms: u64) -> bool {
        let contact = &self.nodes[at].contact;
        let timeout_ms = self.settings.node_timeout_ms;
        // A node that talks on its own link is alive, but this one's messages do not reach it.
        let is_one_way = contact.pinged_ms.is_some_and(|pinged_ms| self.since_ms(pinged_ms) > 2 * timeout_ms);
        (silence_ms > timeout_ms / 2 || is_one_way) && self.since_ms(contact.dialed_ms) > timeout_ms
    }

    /// From here on the node owes an answer, even if there is nowhere to ask for one.
    fn reach_out(&mut self, at: usize) {
        let id = self.nodes[at].id;
        let address = self.nodes[at].address;
        let now_ms = self.senses.now_ms;
        let outbound = address.host.is_known().then(|| self.dial(Some(id), address));
        let contact = &mut self.nodes[at].contact;
        contact.outbound = outbound;
        contact.dialed_ms = now_ms;
        contact.pinged_ms.get_or_insert(now_ms);
    }

    pub(super) fn ping_at_random(&mut self) {
        let sample: [_; PING_SAMPLE] = std::array::from_fn(|_| self.rng.usize(..self.nodes.len()));
        let contacts = sample.into_iter().map(|at| (at, &self.nodes[at].contact));
        let idle = contacts.filter(|(_, contact)| contact.is_connected && contact.pinged_ms.is_none());
        if let Some((at, _)) = idle.min_by_key(|(_, contact)| contact.answered_ms) {
            self.ping(at);
        }
    }

    pub(super) fn on_answer(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        node.contact.pinged_ms = None;
        node.contact.answered_ms = self.senses.now_ms;
        let id = node.id;
        let is_voter = node.is_voter();
        match self.nodes[at].health {
            Health::Up => {}
            Health::Suspected => self.set_health(at, Health::Up),
            // Its replicas may be holding an election, and get the time for it.
            Health::Failed { since_ms } if is_voter && self.since_ms(since_ms) <= 2 * self.settings.node_timeout_ms => {
            }
            Health::Failed { .. } => {
                tracing::info!("Clear FAIL state for node {id}: it is reachable again.");
                self.set_health(at, Health::Up);
            }
        }
    }

    /// Takes in what a master says of a node.
    pub(super) fn hear_witness(&mut self, at: usize, witness: NodeId, is_accused: bool) {
        let accusers = &mut self.nodes[at].accusers;
        accusers.retain(|(accuser, _)| *accuser != witness);
        if is_accused {
            accusers.push((witness, self.senses.now_ms));
            self.judge(at);
        }
    }

    fn judge(&mut self, at: usize) {
        self.review_outlook();
        let node = &self.nodes[at];
        let majority = self.outlook.majority();
        if node.health != Health::Suspected || node.accusers.len() + 1 < majority {
            return;
        }
        let accusers = node.accusers.iter().filter_map(|&(id, _)| self.node(id)).chain([self.myself()]);
        if accusers.filter(|accuser| accuser.is_voter()).count() >= majority {
            let id = node.id;
            tracing::info!("Marking node {id} as failing (quorum reached).");
            self.set_health(at, Health::Failed { since_ms: self.senses.now_ms });
            self.broadcast(Body::Fail(id), |_| true);
        }
    }

    pub(super) fn on_verdict(&mut self, sender: usize, id: NodeId) {
        if let Some(at) = self.nodes.find(id).filter(|&at| at != ME && !self.nodes[at].has_failed()) {
            tracing::info!("FAIL message received from {} about {id}", self.nodes[sender].id);
            self.set_health(at, Health::Failed { since_ms: self.senses.now_ms });
        }
    }

    fn set_health(&mut self, at: usize, health: Health) {
        let had_failed = self.nodes[at].has_failed();
        self.nodes[at].health = health;
        self.outlook.is_stale = true;
        self.is_unsaved |= had_failed != self.nodes[at].has_failed();
    }

    pub(super) fn review_outlook(&mut self) {
        if !std::mem::take(&mut self.outlook.is_stale) {
            return;
        }
        let now_ms = self.senses.now_ms;
        let outlook = &mut self.outlook;
        let mut voters = 0;
        let mut reachable = 0;
        let mut served_slots = 0;
        outlook.suspects.clear();
        for node in self.nodes.iter() {
            outlook.suspects.extend((node.health == Health::Suspected).then_some(node.id));
            if node.is_voter() {
                voters += 1;
                reachable += usize::from(node.health == Health::Up);
                served_slots += if node.has_failed() { 0 } else { node.slots.len() };
            }
        }
        outlook.voters = voters;
        let has_majority = reachable >= outlook.majority();
        if !has_majority && voters > 0 {
            outlook.wary_until_ms = now_ms + self.settings.node_timeout_ms.clamp(500, 5000);
        }
        let is_wary = self.nodes[ME].is_master() && !outlook.is_up && now_ms < outlook.wary_until_ms;
        let is_up = has_majority && !is_wary && (served_slots == SLOTS || !self.settings.needs_full_coverage);
        if is_up != std::mem::replace(&mut outlook.is_up, is_up) {
            self.is_unenacted = true;
            if is_up {
                tracing::info!("Cluster state changed: ok");
            } else {
                tracing::warn!("Cluster state changed: fail");
            }
        }
    }
}
