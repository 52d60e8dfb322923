//! The cluster's part in an atomic [slot migration](crate::slot_migration).

use std::fmt;

use subtle::ConstantTimeEq;

use super::node::ME;
use super::{Cluster, NodeId, Refusal, SlotSet};

/// What nodes log in to each other's ports with. Each starts with one of its own, and takes any lesser that it hears.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Secret(pub [u8; Secret::BYTES]);

impl Secret {
    pub const BYTES: usize = 40;

    /// It is in hexadecimal digits, as Redis's is.
    pub fn from_random(bytes: [u8; Secret::BYTES]) -> Secret {
        Secret(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]))
    }

    pub fn matches(&self, guess: &[u8]) -> bool {
        self.0.ct_eq(guess).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret")
    }
}

impl Cluster {
    pub fn secret(&self) -> Option<Secret> {
        self.secret
    }

    pub fn hear_secret(&mut self, secret: Secret) {
        self.secret = Some(self.secret.map_or(secret, |own| own.min(secret)));
    }

    /// The slots of which this node may hold a copy that is partial or out of date, unless they are its own.
    pub fn in_transit(&self) -> &SlotSet {
        &self.in_transit
    }

    pub fn set_in_transit(&mut self, slots: SlotSet) {
        self.is_unsaved |= slots != self.in_transit;
        self.in_transit = slots;
    }

    /// The one owner of some slots, if this node is in a state to take part in their move.
    pub fn giver_of(&self, slots: &SlotSet) -> Result<NodeId, Refusal> {
        if !self.myself().is_master() {
            return Err("slot migration not allowed on replica.".into());
        } else if !self.importing.is_empty() || !self.migrating.is_empty() {
            return Err("all slot states must be STABLE to start a slot migration task.".into());
        }
        let first_owner = slots.iter().next().and_then(|slot| self.owner(slot));
        let others = first_owner.map_or(slots.clone(), |owner| slots.without(&owner.slots));
        match (others.iter().next(), first_owner) {
            (None, Some(owner)) => Ok(owner.id),
            (Some(slot), _) if self.owner(slot).is_none() => Err(format!("slot has no owner: {slot}")),
            _ => Err("slots belong to different source nodes".into()),
        }
    }

    pub fn ping_now(&mut self, id: NodeId) {
        if let Some(at) = self.nodes.find(id) {
            self.ping(at);
        }
    }

    /// Claims slots whose owner has agreed to that, and so with no vote.
    pub fn take_slots(&mut self, slots: &SlotSet) {
        self.assign(slots, Some(ME));
        self.nodes[ME].epoch = self.next_epoch();
        tracing::info!("New configEpoch set to {}", self.current_epoch);
        self.announce(|_| true);
    }

    pub fn max_archived_tasks(&self) -> usize {
        self.settings.max_archived_tasks
    }
}
