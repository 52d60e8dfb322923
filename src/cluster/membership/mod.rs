//! This server as a node of a cluster, which commands and the bus's thread share.
//!
//! Requests never see the state machine: they go by the server's rules. Whoever changes the one brings the other into
//! line, in an exclusive round, with `commands::cluster::enact`.

mod bus_queue;
mod routes;

pub use bus_queue::{BusQueue, PublishedBatch};
pub use routes::{master_address, slot_map};

use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard};

use super::{Address, Cluster, Host, Publication, Senses, Settings, Testimony, label};
use crate::clients;
use crate::clients::Waker;
use crate::config::Config;
use crate::keyspace::{Effect, EffectRecord, Topic};
use crate::replication::{LinkPhase, LockedReplication};
use crate::resp::Replies;
use crate::slot_migration::{Buffers, SlotMigrations};

pub struct Membership {
    state: Mutex<State>,
    /// Wakes the bus's thread.
    waker: Waker,
    /// Where the bus listens.
    bus_port: u16,
    /// What clients have published, for the other nodes.
    pub outgoing: BusQueue,
}

pub struct State {
    pub machine: Cluster,
    pub migrations: SlotMigrations,
    /// Whether the bus's thread is writing `nodes.conf`.
    pub is_saving: bool,
    /// Replies that wait for `nodes.conf` to be on disk.
    pub receipts: Vec<Receipt>,
    pub sockets: Sockets,
}

pub struct Receipt {
    pub client: clients::ClientAddress,
    pub reply: Replies,
}

/// What the bus's thread has last said of its connections.
#[derive(Clone, Copy, Default)]
pub struct Sockets {
    pub count: usize,
    pub buffer_bytes: usize,
    /// How many were closed for having too much to send.
    pub overflows: u64,
}

/// The state machine, locked and told the time. It is locked before the state of replication, never after.
pub struct Member<'a> {
    pub state: MutexGuard<'a, State>,
}

impl Member<'_> {
    pub fn parts(&mut self) -> (&mut SlotMigrations, &mut Cluster) {
        let State { migrations, machine, .. } = &mut *self.state;
        (migrations, machine)
    }

    /// Whether `nodes.conf` has all that the state machine knows.
    pub fn is_saved(&self) -> bool {
        !self.is_unsaved() && !self.state.is_saving
    }
}

impl Deref for Member<'_> {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.state.machine
    }
}

impl DerefMut for Member<'_> {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.state.machine
    }
}

impl Membership {
    pub fn new(machine: Cluster, bus_port: u16, waker: Waker) -> Membership {
        let state = State {
            machine,
            migrations: SlotMigrations::default(),
            is_saving: false,
            receipts: Vec::new(),
            sockets: Sockets::default(),
        };
        Membership { state: Mutex::new(state), waker, bus_port, outgoing: BusQueue::default() }
    }

    /// `senses` is called with the lock held, so the machine never sees time go back.
    pub fn lock(&self, senses: impl FnOnce() -> Senses) -> Member<'_> {
        let mut state = self.state.lock();
        state.machine.sense(senses());
        Member { state }
    }

    pub fn sockets(&self) -> Sockets {
        self.state.lock().sockets
    }

    pub fn migration_buffers(&self) -> Buffers {
        self.state.lock().migrations.buffers
    }

    /// Has the bus's thread store and send what a change calls for.
    pub fn wake_bus(&self) {
        (self.waker)();
    }

    /// Sends the messages among some effects on to the other nodes.
    pub fn forward<'a>(&self, effects: impl Iterator<Item = (&'a EffectRecord, &'a [u8])>) {
        for (record, bytes) in effects {
            let Effect::Published { topic, channel_bytes } = record.effect else { continue };
            let (channel, message) = bytes.split_at(channel_bytes as usize);
            if self.outgoing.add(Publication { channel, message, is_sharded: topic == Topic::ShardChannel }) {
                self.wake_bus();
            }
        }
    }

    pub fn configure(&self, config: &Config) {
        self.state.lock().machine.configure(settings(config, self.bus_port));
        self.wake_bus();
    }
}

pub fn senses(replication: &LockedReplication, clock_step_ms: i64) -> Senses {
    let is_unfit = replication.unfit.is_some();
    let synced_ms = if replication.link.phase == LinkPhase::Connected {
        Some(replication.link.heard_ms)
    } else {
        replication.link.lost_ms
    };
    Senses {
        now_ms: replication.now_ms,
        clock_step_ms,
        // Other nodes take a replica with no offset for one that has no data to serve.
        offset: if is_unfit { 0 } else { replication.applied_offset() },
        synced_ms,
        is_void: replication.is_void(),
        is_unfit,
        min_replicas_to_ack: replication.min_replicas_to_ack(),
        testimony: Testimony {
            term: replication.rank().map(|rank| rank.term),
            fence_epoch: replication.fence_epoch().unwrap_or(0),
            needs_election: replication.needs_election(),
            asks_for_fence: false,
        },
        promised_epoch: replication.promised_epoch(),
    }
}

/// The port for clients that is of the bus's own kind, plain or TLS. It is zero if there is none.
pub fn client_port(config: &Config) -> u16 {
    if config.tls_cluster { config.tls_port } else { config.port }
}

pub fn settings(config: &Config, bus_port: u16) -> Settings {
    let announced = |port, otherwise| if port == 0 { otherwise } else { port };
    let text = |setting: &Option<String>| label(setting.as_deref().unwrap_or_default().as_bytes());
    let host = config.cluster_announce_ip.as_ref().and_then(|ip| Host::parse(ip.as_bytes()));
    let node_timeout_ms = config.cluster_node_timeout_ms.min(Settings::MAX_MS);
    let lenience_ms = node_timeout_ms.saturating_mul(config.cluster_replica_validity_factor.into());
    Settings {
        address: Address {
            host: host.unwrap_or_default(),
            port: announced(config.cluster_announce_port, config.port),
            tls_port: announced(config.cluster_announce_tls_port, config.tls_port),
            bus_port: announced(config.cluster_announce_bus_port, bus_port),
        },
        hostname: text(&config.cluster_announce_hostname),
        nickname: text(&config.cluster_announce_human_nodename),
        is_tls: config.tls_cluster,
        node_timeout_ms,
        ping_interval_ms: Some(config.cluster_ping_interval_ms).filter(|&ms| ms != 0).unwrap_or(node_timeout_ms / 2),
        needs_full_coverage: config.cluster_require_full_coverage,
        // A replica that left might be the only one with a confirmed write.
        allows_migration: config.cluster_allow_replica_migration && config.min_replicas_to_ack == 0,
        migration_barrier: config.cluster_migration_barrier,
        max_archived_tasks: config.cluster_slot_migration_max_archived_tasks as usize,
        declines_failover: config.cluster_replica_no_failover,
        max_data_age_ms: (config.cluster_replica_validity_factor != 0)
            .then(|| lenience_ms.saturating_add(u64::from(config.repl_ping_replica_period_secs) * 1000)),
    }
}
