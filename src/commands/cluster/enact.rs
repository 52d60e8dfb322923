//! Where the cluster's state machine meets the rest of the server.

use std::sync::Arc;

use crate::cluster::Cluster;
use crate::cluster::membership::{self, Member, Membership};
use crate::commands::replication::RoleChange;
use crate::keyspace::Keys;
use crate::server::Server;

/// Locks the state machine, and tells it the time and how far replication is. That must not be locked already.
pub fn lock_member<'a>(membership: &'a Membership, server: &Server) -> Member<'a> {
    membership.lock(|| membership::senses(&server.lock_replication(), server.environment.clock_step_ms()))
}

/// Brings the server into line with the state machine: its routes, its role, its pause and its keys.
///
/// It goes by how things stand, not by what has happened, so it may be called late or twice.
pub fn enact(cluster: &mut Cluster, change: &mut RoleChange, keys: &mut Keys) {
    cluster.conclude();
    let map = membership::slot_map(cluster);
    if change.rules.slots.as_deref() != Some(&map) {
        change.rules.slots = Some(Arc::new(map));
    }
    // A load must end under the role that it began with.
    if change.rules.is_loading {
        return;
    }
    match membership::master_address(cluster, &change.rules.config) {
        Some(master) if change.rules.config.replicaof.as_ref() != Some(&master) => change.become_replica(master),
        None if cluster.myself().is_master() && change.rules.is_replica() => change.become_master(),
        _ => {}
    }
    for slot in cluster.enacted().iter() {
        keys.abandon_slot(slot);
    }

    change.rules.pause.for_failover = cluster.wants_pause();
    change.propagator.log.replicas.flush();
    let mut replication = change.server.lock_replication();
    replication.is_offset_frozen = cluster.wants_pause();
    cluster.paused(replication.history.now.offset);
}
