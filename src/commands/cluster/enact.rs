//! Where the cluster's state machine meets the rest of the server.

use std::sync::Arc;

use crate::cluster::membership::{self, Member, Membership};
use crate::commands::replication::RoleChange;
use crate::keyspace::Keys;
use crate::propagation::Propagator;
use crate::server::{Rules, Server};

/// Locks the state machine, and tells it the time and how far replication is. That must not be locked already.
pub fn lock_member<'a>(membership: &'a Membership, server: &Server) -> Member<'a> {
    membership.lock(|| membership::senses(&server.lock_replication(), server.environment.clock_step_ms()))
}

/// Brings the server into line with the state machine: its routes, its role, its pause and its keys.
///
/// It goes by how things stand, not by what has happened, so it may be called late or twice.
pub fn enact(member: &mut Member, change: &mut RoleChange, keys: &mut Keys) {
    let (migrations, cluster) = member.parts();
    cluster.conclude();
    migrations.follow(cluster);
    change.rules.pause.for_slots = migrations.wants_pause();
    let map = membership::slot_map(cluster);
    if change.rules.slots.as_deref() != Some(&map) {
        change.rules.slots = Some(Arc::new(map));
    }
    // A load must end under the role that it began with.
    if change.rules.is_loading {
        return;
    }
    let fence_orders = cluster.take_fence_orders();
    if fence_orders.has_changed_shard {
        change.server.lock_replication().forget_promises();
    }
    match membership::master_address(cluster, &change.rules.config) {
        Some(master) if change.rules.config.replicaof.as_ref() != Some(&master) => change.become_replica(master),
        None if cluster.myself().is_master() && change.rules.is_replica() => {
            change.become_master_in(cluster.myself().epoch);
            migrations.end_arrival();
        }
        _ => {}
    }
    if let Some(Err(error)) = fence_orders.epoch.map(|epoch| change.fence(epoch)) {
        tracing::warn!("Cannot be a witness in the election: {}", error.text().escape_ascii());
    }
    for slot in cluster.enacted().with(&migrations.strays(cluster)).iter() {
        keys.abandon_slot(slot);
    }

    change.rules.pause.for_failover = cluster.wants_pause();
    report_migrations(member, change.rules, change.propagator, keys);

    change.propagator.log.replicas.flush();
    let mut replication = change.server.lock_replication();
    replication.freeze_offset(member.wants_pause());
    // A replica must not take over slots that may just have been handed to another node.
    if !change.rules.pause.for_slots {
        member.paused(replication.history.now.offset);
    }
}

/// Counts the keys that are left to trim, and tells the replicas what has become of a slot migration. It needs everything.
pub fn report_migrations(member: &mut Member, rules: &Rules, propagator: &mut Propagator, keys: &Keys) {
    let migrations = &mut member.state.migrations;
    migrations.note_trimming(keys.abandoned_keys());
    // A pause promises that the stream stands still.
    if !rules.pause.is_on()
        && let Some(notice) = migrations.take_announcement()
    {
        propagator.log.replicas.command(&[b"CLUSTER", b"SYNCSLOTS", b"CONF", b"ASM-TASK", notice.as_bytes()]);
    }
}
