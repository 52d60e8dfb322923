//! What the state machine means for the server: its routes and its role.

use foldhash::HashMap;

use crate::cluster::{Cluster, Node, NodeAddress, NodeIndex, SlotMap};
use crate::config::{Config, Master};

impl Node {
    pub fn client_address(&self) -> NodeAddress {
        let ip = self.address.host.as_str().to_owned();
        let hostname = self.hostname.clone();
        NodeAddress { ip, hostname, port: self.address.port, tls_port: self.address.tls_port }
    }
}

/// Whom to replicate, if that is known.
pub fn master_address(cluster: &Cluster, config: &Config) -> Option<Master> {
    let address = cluster.master().map(|master| master.address).filter(|address| address.host.is_known())?;
    Some(Master { host: address.host.as_str().to_owned(), port: address.port_for(config.tls_replication) })
}

pub fn slot_map(cluster: &Cluster) -> SlotMap {
    let mut map = SlotMap::new(cluster.myself().client_address());
    let mut indexes = HashMap::default();
    for node in cluster.nodes() {
        let index = if indexes.is_empty() { NodeIndex::MYSELF } else { map.add_node(node.client_address()) };
        indexes.insert(node.id, index);
        for slot in node.slots.iter() {
            map.assign(slot, index);
        }
    }
    map.is_down = !cluster.is_up();
    map.master = cluster.master().map(|master| indexes[&master.id]);
    for (&slot, target) in cluster.migrating() {
        map.set_migrating(slot, indexes[target]);
    }
    for &slot in cluster.importing().keys() {
        map.set_importing(slot);
    }
    map
}
