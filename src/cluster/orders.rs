//! What an operator can ask of a node. An order that is refused changes nothing.

use super::node::{ME, Nodes};
use super::wire::Beat;
use super::{Address, Cluster, Node, NodeId, Role, SlotSet};

/// Why not, in Redis's words.
pub type Refusal = String;

/// The forms of `CLUSTER SETSLOT`. A node is named as the operator has spelt it.
#[derive(Clone, Copy, Debug)]
pub enum SlotChange<'a> {
    MigratingTo(&'a [u8]),
    ImportingFrom(&'a [u8]),
    Stable,
    Owner(&'a [u8]),
}

impl Cluster {
    fn place_of(&self, name: &[u8], complaint: &str) -> Result<usize, Refusal> {
        let found = NodeId::parse(name).and_then(|id| self.nodes.find(id));
        found.ok_or_else(|| format!("{complaint} {}", String::from_utf8_lossy(name)))
    }

    pub fn named(&self, name: &[u8]) -> Result<&Node, Refusal> {
        Ok(&self.nodes[self.place_of(name, "Unknown node")?])
    }

    fn master_named(&self, name: &[u8], complaint: &str) -> Result<usize, Refusal> {
        let at = self.place_of(name, complaint)?;
        if self.nodes[at].is_master() { Ok(at) } else { Err("Target node is not a master".into()) }
    }

    /// `address.port` is of the bus's own kind: for TLS if that is.
    pub fn meet(&mut self, address: Address) {
        self.start_meeting(address.oriented(self.settings.is_tls), Beat::Meet);
    }

    pub fn forget(&mut self, name: &[u8]) -> Result<(), Refusal> {
        let id = NodeId::parse(name);
        if let Some(place) = self.meetings.iter().position(|meeting| Some(meeting.alias) == id) {
            let link = self.meetings.swap_remove(place).link;
            self.close(link);
            return Ok(());
        }
        match self.place_of(name, "Unknown node") {
            // Gossip has got here first.
            Err(_) if id.is_some_and(|id| self.banned.contains_key(&id)) => {}
            Err(refusal) => return Err(refusal),
            Ok(ME) => return Err("I tried hard but I can't forget myself...".into()),
            Ok(at) if at == self.nodes.head_of(ME) => return Err("Can't forget my master!".into()),
            Ok(at) => self.ban(at, None),
        }
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Result<(), Refusal> {
        let master = self.place_of(name, "Unknown node")?;
        if master == ME {
            Err("Can't replicate myself".into())
        } else if !self.nodes[master].is_master() {
            Err("I can only replicate a master, not a replica.".into())
        } else if self.myself().is_master() && (self.myself().is_voter() || has_keys) {
            Err("To set a master the node must be empty and without assigned slots.".into())
        } else {
            self.follow(master);
            Ok(())
        }
    }

    /// The slots that have an owner.
    pub fn assigned(&self) -> SlotSet {
        self.nodes.iter().filter(|node| node.is_voter()).fold(SlotSet::default(), |all, node| all.with(&node.slots))
    }

    /// Takes slots that have no owner.
    pub fn add_slots(&mut self, slots: &SlotSet) -> Result<(), Refusal> {
        if !self.myself().is_master() {
            return Err("Please use ADDSLOTS only with masters.".into());
        }
        self.importing.retain(|&slot, _| !slots.contains(slot));
        self.assign(slots, Some(ME));
        Ok(())
    }

    /// Has this node, and it alone, hold that these slots have no owner.
    pub fn delete_slots(&mut self, slots: &SlotSet) {
        self.importing.retain(|&slot, _| !slots.contains(slot));
        self.assign(slots, None);
    }

    /// This node must be a master.
    pub fn set_slot(&mut self, slot: u16, change: SlotChange, has_keys: bool) -> Result<(), Refusal> {
        const UNKNOWN: &str = "I don't know about node";
        let is_mine = self.myself().slots.contains(slot);
        match change {
            SlotChange::MigratingTo(_) if !is_mine => return Err(format!("I'm not the owner of hash slot {slot}")),
            SlotChange::ImportingFrom(_) if is_mine => {
                return Err(format!("I'm already the owner of hash slot {slot}"));
            }
            SlotChange::MigratingTo(name) => {
                self.migrating.insert(slot, self.nodes[self.master_named(name, UNKNOWN)?].id);
            }
            SlotChange::ImportingFrom(name) => {
                self.importing.insert(slot, self.nodes[self.master_named(name, UNKNOWN)?].id);
            }
            SlotChange::Stable => _ = (self.migrating.remove(&slot), self.importing.remove(&slot)),
            SlotChange::Owner(name) => {
                let owner = self.master_named(name, "Unknown node")?;
                if is_mine && owner != ME && has_keys {
                    return Err(format!(
                        "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
                    ));
                }
                self.migrating.retain(|&other, _| other != slot || has_keys);
                self.hand_slot(slot, owner, is_mine);
            }
        }
        self.changed();
        Ok(())
    }

    fn hand_slot(&mut self, slot: u16, owner: usize, was_mine: bool) {
        self.assign(&SlotSet::one(slot), Some(owner));
        if owner == ME && self.importing.remove(&slot).is_some() {
            // A vote for each slot would be slow, and the operator has made sure that the old owner agrees.
            self.bump_epoch();
            self.announce(|_| true);
        } else if was_mine && !self.myself().is_voter() && self.settings.allows_migration {
            self.follow(owner);
        }
    }

    pub fn set_epoch(&mut self, epoch: u64) -> Result<(), Refusal> {
        if self.known_nodes() > 1 {
            return Err("The user can assign a config epoch only when the node does not know any other node.".into());
        } else if self.myself().epoch != 0 {
            return Err("Node config epoch is already non-zero".into());
        }
        tracing::info!("configEpoch set to {epoch} via CLUSTER SET-CONFIG-EPOCH");
        self.nodes[ME].epoch = epoch;
        self.observe_epoch(epoch);
        self.changed();
        Ok(())
    }

    /// Leaves the cluster, as a master without slots. A hard reset also takes a new id, and starts the epochs over.
    pub fn reset(&mut self, is_hard: bool) {
        if !self.myself().is_master() {
            self.set_role(ME, Role::Master);
            self.nodes[ME].shard = NodeId::random(&mut self.rng);
        }
        (1..self.nodes.len()).rev().for_each(|at| self.remove(at));
        for meeting in std::mem::take(&mut self.meetings) {
            self.close(meeting.link);
        }
        self.assign(&self.assigned(), None);
        self.set_in_transit(SlotSet::default());
        (self.migrating, self.importing, self.banned, self.handover) = Default::default();
        if is_hard {
            let id = NodeId::random(&mut self.rng);
            let shard = NodeId::random(&mut self.rng);
            tracing::info!("Node hard reset, now I'm {id}");
            self.nodes = Nodes::new(Node::new(id, shard, self.myself().address, Role::Master));
            self.current_epoch = 0;
            self.last_vote_epoch = 0;
        }
        self.describe_myself();
    }

    /// Squares a master's slots with the keys that it has loaded at start-up, so that no key is out of reach for good.
    pub fn account_for(&mut self, populated: &SlotSet) {
        if !self.myself().is_master() {
            return;
        }
        let strays = populated.without(&self.myself().slots).without(&self.importing.keys().copied().collect());
        let strays = strays.without(&self.in_transit);
        let unowned = strays.without(&self.assigned());
        if !unowned.is_empty() {
            tracing::info!("I have keys for unassigned slots{unowned}. Taking responsibility for them.");
            self.assign(&unowned, Some(ME));
        }
        for at in 1..self.nodes.len() {
            let id = self.nodes[at].id;
            let foreign = strays.within(&self.nodes[at].slots);
            if !foreign.is_empty() {
                tracing::warn!(
                    "I have keys for slots{foreign}, which are assigned to {id}. Setting them to importing."
                );
                self.importing.extend(foreign.iter().map(|slot| (slot, id)));
                self.changed();
            }
        }
    }
}
