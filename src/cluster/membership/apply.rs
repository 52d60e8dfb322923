//! Brings the server into line with the state machine: its routes, its role, its pause and its keys.

use std::sync::Arc;

use foldhash::HashMap;

use super::Member;
use crate::cluster::{Cluster, Node, NodeAddress, NodeIndex, SlotMap};
use crate::config::{Config, Master};
use crate::keyspace::Keys;
use crate::replication::RoleChange;

impl Node {
    pub fn client_address(&self) -> NodeAddress {
        let (ip, hostname) = (self.address.host.as_str().to_owned(), self.hostname.clone());
        NodeAddress { ip, hostname, port: self.address.port, tls_port: self.address.tls_port }
    }
}

/// Whom to replicate, if that is known.
pub fn master_address(cluster: &Cluster, config: &Config) -> Option<Master> {
    let address = cluster.master().map(|master| master.address).filter(|address| address.host.is_known())?;
    Some(Master { host: address.host.as_str().to_owned(), port: address.port_for(config.tls_replication) })
}

impl Member<'_> {
    /// It goes by how things stand, not by what has happened, so it may be called late or twice.
    pub fn enact(&mut self, change: &mut RoleChange, keys: &mut Keys) {
        self.conclude();
        let map = slot_map(self);
        if change.rules.slots.as_deref() != Some(&map) {
            change.rules.slots = Some(Arc::new(map));
        }
        // A load must end under the role that it began with.
        if change.rules.is_loading {
            return;
        }
        match master_address(self, &change.rules.config) {
            Some(master) if change.rules.config.replicaof.as_ref() != Some(&master) => change.become_replica(master),
            None if self.myself().is_master() && change.rules.is_replica() => change.become_master(),
            _ => {}
        }
        self.enacted().iter().for_each(|slot| keys.abandon_slot(slot));

        change.rules.pause.for_failover = self.wants_pause();
        change.propagator.log.replicas.flush();
        let mut replication = change.server.lock_replication();
        replication.is_offset_frozen = self.wants_pause();
        self.paused(replication.history.now.offset);
    }
}

fn slot_map(cluster: &Cluster) -> SlotMap {
    let mut map = SlotMap::new(cluster.myself().client_address());
    let mut indexes = HashMap::default();
    for node in cluster.nodes() {
        let index = if indexes.is_empty() { NodeIndex::MYSELF } else { map.add_node(node.client_address()) };
        indexes.insert(node.id, index);
        node.slots.iter().for_each(|slot| map.assign(slot, index));
    }
    map.is_down = !cluster.is_up();
    map.master = cluster.master().map(|master| indexes[&master.id]);
    cluster.migrating().iter().for_each(|(&slot, target)| map.set_migrating(slot, indexes[target]));
    cluster.importing().keys().for_each(|&slot| map.set_importing(slot));
    map
}
