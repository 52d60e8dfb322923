//! Roles, epochs and claims to slots.

use super::election::Candidacy;
use super::node::ME;
use super::wire::{Body, Header};
use super::{Cluster, LinkId, NodeId, Role, SlotSet};

/// What other nodes say.
impl Cluster {
    pub(super) fn learn_standing(&mut self, sender: usize, link: LinkId, header: &Header) {
        match header.master {
            None => self.learn_of_master(sender, header),
            Some(master) => self.learn_of_replica(sender, master, header),
        }
        if self.nodes[self.nodes.head_of(sender)].slots != header.slots {
            // These go ahead of the answer, so a master that returns hears of its successor before it feels safe.
            for at in self.overruling(header.epoch, &header.slots).into_iter().filter(|&at| at != sender) {
                let owner = &self.nodes[at];
                self.send(link, Body::Update { owner: owner.id, epoch: owner.epoch, slots: owner.claimed() });
            }
        }
        self.skip_middleman();
    }

    fn learn_of_master(&mut self, sender: usize, header: &Header) {
        self.set_role(sender, Role::Master);
        self.weigh_claim(sender, header.epoch, &header.slots);
        let node = &mut self.nodes[sender];
        if header.epoch == node.epoch {
            node.disclaimed = node.slots.without(&header.slots);
        }
        // Equal epochs could not settle a dispute, so the lesser id moves on.
        if self.myself().is_master() && header.epoch == self.myself().epoch && self.myself().id < header.sender {
            self.nodes[ME].epoch = self.next_epoch();
            tracing::debug!(
                "configEpoch collision with node {}. configEpoch set to {}",
                header.sender,
                self.current_epoch
            );
        }
    }

    fn learn_of_replica(&mut self, sender: usize, master: NodeId, header: &Header) {
        let master = self.nodes.find(master).filter(|&master| master != sender);
        let node = &self.nodes[sender];
        if let Some(master) = master.filter(|_| node.is_voter()) {
            // Its two links can deliver out of order, and this message may be from before it was elected.
            if header.epoch < node.epoch && node.shard == self.nodes[master].shard && !node.claimed().is_empty() {
                return;
            }
            // It names its successor. To go by that saves a moment in which the slots would have no owner.
            let bequest = node.slots.within(&header.slots);
            if master != ME && header.epoch > node.epoch && !bequest.is_empty() {
                self.set_role(master, Role::Master);
                self.weigh_claim(master, header.epoch, &bequest);
            }
        }
        self.set_role(sender, Role::Replica(master.map(|master| self.nodes[master].id)));
    }

    pub(super) fn on_update(&mut self, owner: NodeId, epoch: u64, slots: &SlotSet) {
        if let Some(at) = self.nodes.find(owner).filter(|&at| at != ME && self.nodes[at].epoch < epoch) {
            self.set_role(at, Role::Master);
            self.weigh_claim(at, epoch, slots);
        }
    }

    /// The nodes that have a better claim to some of these slots.
    pub(super) fn overruling(&self, epoch: u64, slots: &SlotSet) -> Vec<usize> {
        let later = self.nodes.iter().enumerate().filter(|(_, node)| node.epoch > epoch && node.is_voter());
        later.filter(|(_, node)| !node.claimed().within(slots).is_empty()).map(|(at, _)| at).collect()
    }

    /// Gives another master the slots that it claims, but for those to which some node has as good a claim.
    fn weigh_claim(&mut self, claimant: usize, epoch: u64, claim: &SlotSet) {
        if epoch > self.nodes[claimant].epoch {
            self.nodes[claimant].epoch = epoch;
            self.observe_epoch(epoch);
            self.is_unsaved = true;
        }
        let mut won = claim.without(&self.nodes[claimant].slots);
        if won.is_empty() {
            return;
        }
        // An import is ended only by the operator.
        won = won.without(&self.importing.keys().copied().collect());
        for rival in self.nodes.iter().filter(|rival| rival.epoch >= epoch && rival.is_voter()) {
            won = won.without(&rival.claimed());
        }
        let head = self.nodes.head_of(ME);
        let taken = won.within(&self.nodes[head].slots);
        self.assign(&won, Some(claimant));
        if head == ME {
            self.lost = self.lost.with(&taken);
        }
        let is_successor = taken == *claim || self.nodes[claimant].shard == self.myself().shard;
        if !taken.is_empty() && !self.nodes[head].is_voter() && (is_successor || self.settings.allows_migration) {
            self.follow(claimant);
        }
    }

    /// A replica whose master has become a replica follows the same node.
    fn skip_middleman(&mut self) {
        let above = self.nodes.master_of(ME).and_then(|master| self.nodes.master_of(master));
        if let Some(above) = above.filter(|&above| above != ME && self.nodes[above].is_master()) {
            self.follow(above);
        }
    }
}

/// The changes themselves.
impl Cluster {
    pub(super) fn observe_epoch(&mut self, epoch: u64) {
        self.is_unsaved |= epoch > self.current_epoch;
        self.current_epoch = self.current_epoch.max(epoch);
    }

    pub(super) fn next_epoch(&mut self) -> u64 {
        self.current_epoch = self.current_epoch.saturating_add(1);
        self.is_unsaved = true;
        self.current_epoch
    }

    /// Takes a new epoch without asking anyone, unless this node's is the highest already. Says whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let is_behind = self.myself().epoch == 0 || self.myself().epoch < self.current_epoch;
        if is_behind {
            self.nodes[ME].epoch = self.next_epoch();
            tracing::info!("New configEpoch set to {}", self.current_epoch);
        }
        is_behind
    }

    /// Takes slots from whoever has them, and gives them to a master or to nobody.
    pub(super) fn assign(&mut self, slots: &SlotSet, owner: Option<usize>) {
        if slots.is_empty() {
            return;
        }
        let is_first = owner.is_some_and(|owner| !self.nodes[owner].is_voter());
        let awaits_replica = is_first && self.nodes.iter().any(|node| node.master().is_some());
        for node in self.nodes.iter_mut().filter(|node| node.is_voter()) {
            node.slots = node.slots.without(slots);
            node.disclaimed = node.disclaimed.without(slots);
        }
        if let Some(owner) = owner.map(|owner| &mut self.nodes[owner]) {
            owner.slots = owner.slots.with(slots);
            owner.awaits_replica |= awaits_replica;
        }
        self.changed();
    }

    pub(super) fn set_role(&mut self, at: usize, role: Role) {
        let before = self.nodes[at].role;
        if before == role {
            return;
        }
        self.nodes[at].role = role;
        self.nodes[at].awaits_replica = role == Role::Master && before != Role::Replica(None);
        if role != Role::Master {
            self.assign(&self.nodes[at].slots.clone(), None);
        }
        if let Some(master) = self.nodes.master_of(at) {
            self.nodes[master].awaits_replica = false;
            self.fence_orders.has_changed_shard |= at == ME && self.nodes[at].shard != self.nodes[master].shard;
            self.nodes[at].shard = self.nodes[master].shard;
        }
        if at == ME {
            self.candidacy = Candidacy::None;
            self.fence_orders.epoch = None;
            self.handover = None;
            self.migrating.clear();
            self.importing.clear();
        }
        self.changed();
    }

    /// Makes this node, which has no slots, a replica.
    pub(super) fn follow(&mut self, master: usize) {
        let id = self.nodes[master].id;
        tracing::info!("Configuration change detected. Reconfiguring myself as a replica of {id}");
        self.set_role(ME, Role::Replica(Some(id)));
        self.announce(|_| true);
    }

    /// Makes this replica the master of its master's slots, under the epoch that it now has.
    pub(super) fn succeed(&mut self, master: usize) {
        self.set_role(ME, Role::Master);
        self.assign(&self.nodes[master].slots.clone(), Some(ME));
        self.review_outlook();
        self.announce(|_| true);
    }

    /// A master's shard is also its replicas'.
    pub(super) fn name_shard(&mut self, master: usize, shard: NodeId) {
        if self.nodes[master].shard != shard {
            let id = self.nodes[master].id;
            let members = self.nodes.iter_mut().filter(|node| node.id == id || node.master() == Some(id));
            members.for_each(|node| node.shard = shard);
            self.is_unsaved = true;
        }
    }
}
