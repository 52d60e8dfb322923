//! The state of replication, and a master's list of its replicas.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::confirmation::Confirmation;
use super::promise::Promises;
use super::{Failover, LinkState, LockedReplication, Point, Replica, ReplicaStage, StreamHistory, Wait};
use crate::clients::{ApplyFailure, Client, Message};
use crate::config::{Config, OutputLimit};

#[derive(Default)]
pub struct ReplicationState {
    pub history: StreamHistory,
    pub link: LinkState,
    pub failover: Option<Failover>,
    /// The write of its master's that this replica lacks.
    pub unfit: Option<ApplyFailure>,
    /// Whether the offset must stand still, while a replica in a cluster takes over.
    pub(super) is_offset_frozen: bool,
    /// The end of the last write. What follows it is only pings and requests to acknowledge.
    pub written_offset: u64,
    pub totals: Totals,
    /// Whether a shutdown is waiting for the replicas.
    pub(super) is_shutting_down: bool,
    /// It includes those that are still introducing themselves.
    pub(super) replicas: Vec<Replica>,
    pub(super) waits: Vec<Wait>,
    /// The end of the last request to acknowledge.
    pub(super) asked_offset: u64,
    /// When the backlog was last of use to a replica.
    pub(super) backlog_needed_ms: u64,
    pub(super) confirmation: Confirmation,
    pub(super) promises: Promises,
    pub(super) settings: Settings,
}

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Commands from the master that failed.
    pub failed_commands: u64,
}

/// A copy of the settings. A task that is woken by a change finds it here, before the new rules are in force.
#[derive(Default)]
pub(super) struct Settings {
    pub backlog_bytes: usize,
    pub backlog_ttl_secs: u64,
    pub output_limit: OutputLimit,
    pub min_replicas: usize,
    pub max_lag_secs: u64,
    pub min_replicas_to_ack: usize,
    pub ack_timeout_ms: u64,
    pub timeout_ms: u64,
    pub ping_period_ms: u64,
    pub is_diskless: bool,
    pub diskless_delay_ms: u64,
    pub diskless_max_replicas: usize,
    pub appendonly: bool,
}

impl LockedReplication<'_> {
    pub fn configure(&mut self, config: &Config) {
        let kept_promises = self.keeps_promises();
        self.settings = Settings {
            backlog_bytes: config.repl_backlog_bytes,
            backlog_ttl_secs: config.repl_backlog_ttl_secs,
            output_limit: config.replica_output_limit(),
            min_replicas: config.min_replicas_to_write,
            max_lag_secs: config.min_replicas_max_lag_secs.into(),
            min_replicas_to_ack: config.min_replicas_to_ack,
            ack_timeout_ms: config.min_replicas_ack_timeout_ms,
            timeout_ms: u64::from(config.repl_timeout_secs) * 1000,
            ping_period_ms: u64::from(config.repl_ping_replica_period_secs) * 1000,
            is_diskless: config.repl_diskless_sync,
            diskless_delay_ms: u64::from(config.repl_diskless_sync_delay_secs) * 1000,
            diskless_max_replicas: config.repl_diskless_sync_max_replicas,
            appendonly: config.appendonly,
        };
        if self.keeps_promises() != kept_promises {
            self.restart_promises();
        }
        self.switch_gate();
        self.trim_backlog();
        self.review();
        self.wake_tasks();
    }

    /// `repl-timeout`.
    pub fn timeout_ms(&self) -> u64 {
        self.settings.timeout_ms
    }
}

/// The replicas.
impl LockedReplication<'_> {
    /// Those that have asked for the stream.
    pub fn replicas(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.replicas
            .iter()
            .filter(|replica| replica.stage != ReplicaStage::Introducing && !replica.client.is_closing())
    }

    pub(super) fn has_replicas(&self) -> bool {
        self.replicas().next().is_some()
    }

    /// The entry for a connection, which is made if there is none.
    pub fn replica(&mut self, client: &Arc<Client>) -> &mut Replica {
        let at = self.replicas.iter().position(|replica| Arc::ptr_eq(&replica.client, client)).unwrap_or_else(|| {
            self.replicas.push(Replica::new(client.clone()));
            self.replicas.len() - 1
        });
        &mut self.replicas[at]
    }

    pub(super) fn forget_closed(&mut self) {
        if self.replicas.iter().any(|replica| replica.client.is_closing()) {
            let closed = self.replicas.extract_if(.., |replica| replica.client.is_closing());
            for replica in closed.filter(|replica| replica.stage != ReplicaStage::Introducing) {
                tracing::info!("Connection with replica {} lost.", replica.name());
            }
            self.review();
            self.wake_tasks();
        }
    }

    pub(super) fn disconnect(&self, client: &Client) {
        client.start_closing();
        self.neighbours.mailboxes.send(client.address(), Message::Kill);
    }

    pub(super) fn disconnect_replicas(&mut self) {
        for replica in self.replicas() {
            self.disconnect(&replica.client);
        }
        self.forget_closed();
    }

    pub(super) fn send(&mut self, client: &Client, chunk: Arc<[u8]>) {
        self.totals.output_bytes += chunk.len() as u64;
        self.neighbours.mailboxes.send(client.address(), Message::Stream(chunk));
    }

    /// Sends a replica `missed`, and from then on the stream as it comes.
    pub(super) fn put_online(&mut self, client: &Arc<Client>, missed: Vec<Arc<[u8]>>) {
        let now_ms = self.now_ms;
        for chunk in missed {
            self.send(client, chunk);
        }
        self.replica(client).enter(ReplicaStage::Online, now_ms);
        if self.confirmation.is_asking() {
            self.asked_offset = 0;
            self.ask_for_acknowledgements();
        }
        self.review();
    }

    /// Puts a replica online that has the snapshot which was cut at `offset`.
    pub(super) fn catch_up(&mut self, client: &Arc<Client>, offset: u64) {
        match self.history.since(Point { offset, ..self.history.now }) {
            Ok(missed) => self.put_online(client, missed),
            Err(_) => self.disconnect(client),
        }
    }

    /// Takes in `REPLCONF ACK`.
    pub fn acknowledge(&mut self, client: &Arc<Client>, applied_offset: u64, synced_offset: Option<u64>) {
        let now_ms = self.now_ms;
        let replica = self.replica(client);
        replica.applied_offset = replica.applied_offset.max(applied_offset);
        replica.has_acknowledged = true;
        replica.synced_offset = replica.synced_offset.max(synced_offset);
        replica.heard_ms = now_ms;
        if let (ReplicaStage::Loading(_), Some(offset)) = (replica.stage, replica.held_from()) {
            self.catch_up(client, offset);
        }
        if self.failover.is_some() || self.is_shutting_down {
            self.wake_tasks();
        }
        self.review();
    }

    /// Closes the connection of a replica that wanted only a snapshot, once that has been sent.
    pub(super) fn dismiss(&self, client: &Client) {
        self.neighbours.mailboxes.send(client.address(), Message::Dismiss);
    }

    pub fn good_replicas(&self) -> usize {
        let is_good = |replica: &&Replica| replica.lag_secs(self.now_ms) <= self.settings.max_lag_secs;
        self.replicas().filter(|replica| replica.is_online()).filter(is_good).count()
    }

    /// Acts on whatever has become true, by an acknowledgement or by the clock.
    pub(super) fn review(&mut self) {
        let has_enough = self.settings.max_lag_secs == 0 || self.good_replicas() >= self.settings.min_replicas;
        if has_enough != self.shared.has_enough_replicas() {
            self.shared.has_enough_replicas.store(has_enough, Ordering::Relaxed);
        }
        self.review_confirmation();
        self.end_waits();
    }
}
