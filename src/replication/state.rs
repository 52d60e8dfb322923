//! The state of replication, and what is done with it under its lock.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Failover, LinkState, Point, Replica, ReplicaStage, StreamHistory, Wait};
use crate::aof::Failure;
use crate::clients::{Client, Message};
use crate::config::{Config, OutputLimit};
use crate::server::Server;

const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";
const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";

#[derive(Default)]
pub struct ReplicationState {
    pub history: StreamHistory,
    pub link: LinkState,
    pub failover: Option<Failover>,
    /// The write of its master's that this replica lacks.
    pub unfit: Option<Failure>,
    /// Whether a shutdown is waiting for the replicas.
    pub is_shutting_down: bool,
    /// Whether the offset must stand still, while a replica in a cluster takes over.
    pub is_offset_frozen: bool,
    /// With those that are still introducing themselves.
    pub(crate) replicas: Vec<Replica>,
    pub(crate) waits: Vec<Wait>,
    /// A copy of `appendonly`.
    pub(crate) is_appending: bool,
    /// The end of the last write. What follows it is only pings and requests to acknowledge.
    pub written_offset: u64,
    /// The end of the last request to acknowledge.
    asked_offset: u64,
    /// When it last had a replica.
    pub needed_ms: u64,
    pub totals: Totals,
    limits: Limits,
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

/// A copy of the settings that are needed where the rules are not at hand.
#[derive(Default)]
struct Limits {
    backlog_bytes: usize,
    output: OutputLimit,
    min_replicas: usize,
    max_lag_secs: u64,
}

/// The state, locked.
pub struct LockedReplication<'a> {
    state: MutexGuard<'a, ReplicationState>,
    pub(crate) server: &'a Server,
    /// On a clock that never steps.
    pub now_ms: u64,
}

impl Deref for LockedReplication<'_> {
    type Target = ReplicationState;

    fn deref(&self) -> &ReplicationState {
        &self.state
    }
}

impl DerefMut for LockedReplication<'_> {
    fn deref_mut(&mut self) -> &mut ReplicationState {
        &mut self.state
    }
}

fn steady_ms(server: &Server) -> u64 {
    server.environment.unix_ms().saturating_add_signed(-server.environment.clock_step_ms())
}

impl<'a> LockedReplication<'a> {
    pub(crate) fn open(server: &'a Server) -> LockedReplication<'a> {
        let mut replication =
            LockedReplication { state: server.replication.state.lock(), now_ms: steady_ms(server), server };
        replication.forget_closed();
        replication.notice_failure();
        replication
    }

    /// Lets go of the lock until there is news for the replication threads, or for `patience` at most.
    pub fn await_news(&mut self, patience: Duration) {
        self.server.replication.news.wait_for(&mut self.state, patience);
        self.now_ms = steady_ms(self.server);
        self.forget_closed();
        self.notice_failure();
    }

    pub fn wake_tasks(&self) {
        self.server.replication.news.notify_all();
    }

    pub fn configure(&mut self, config: &Config) {
        self.limits = Limits {
            backlog_bytes: config.repl_backlog_bytes,
            output: config.replica_output_limit(),
            min_replicas: config.min_replicas_to_write,
            max_lag_secs: config.min_replicas_max_lag_secs.into(),
        };
        self.is_appending = config.appendonly;
        self.trim();
        self.review();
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

    pub fn replicas_mut(&mut self) -> impl Iterator<Item = &mut Replica> {
        self.replicas.iter_mut().filter(|replica| replica.stage != ReplicaStage::Introducing)
    }

    /// The entry for a connection, which is made if there is none.
    pub fn replica(&mut self, client: &Arc<Client>) -> &mut Replica {
        let at = self.replicas.iter().position(|replica| Arc::ptr_eq(&replica.client, client)).unwrap_or_else(|| {
            self.replicas.push(Replica::new(client.clone()));
            self.replicas.len() - 1
        });
        &mut self.replicas[at]
    }

    fn forget_closed(&mut self) {
        if self.replicas.iter().any(|replica| replica.client.is_closing()) {
            let closed = self.replicas.extract_if(.., |replica| replica.client.is_closing());
            for replica in closed.filter(|replica| replica.stage != ReplicaStage::Introducing) {
                tracing::info!("Connection with replica {} lost.", replica.name());
            }
            self.review();
        }
    }

    pub fn disconnect(&self, client: &Client) {
        client.start_closing();
        self.server.mailboxes.send(client.address(), Message::Kill);
    }

    pub fn disconnect_replicas(&mut self) {
        self.replicas().for_each(|replica| self.disconnect(&replica.client));
        self.forget_closed();
    }

    pub fn send(&mut self, client: &Client, chunk: Arc<[u8]>) {
        self.totals.output_bytes += chunk.len() as u64;
        self.server.mailboxes.send(client.address(), Message::Stream(chunk));
    }

    /// Sends a replica `missed`, and from then on the stream as it comes.
    pub fn put_online(&mut self, client: &Arc<Client>, missed: Vec<Arc<[u8]>>) {
        let now_ms = self.now_ms;
        missed.into_iter().for_each(|chunk| self.send(client, chunk));
        self.replica(client).enter(ReplicaStage::Online, now_ms);
        self.review();
    }

    /// Puts a replica online that has the snapshot which was cut at `offset`.
    pub fn catch_up(&mut self, client: &Arc<Client>, offset: u64) {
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
        replica.synced_offset = replica.synced_offset.max(synced_offset);
        replica.heard_ms = now_ms;
        if let (ReplicaStage::Loading(_), Some(offset)) = (replica.stage, replica.held_from()) {
            self.catch_up(client, offset);
        }
        if self.failover.is_some() {
            self.wake_tasks();
        }
        self.review();
    }

    /// Closes the connection of a replica that wanted only a snapshot, once that has been sent.
    pub fn dismiss(&self, client: &Client) {
        self.server.mailboxes.send(client.address(), Message::Dismiss);
    }

    pub fn good_replicas(&self) -> usize {
        let is_good = |replica: &&Replica| replica.lag_secs(self.now_ms) <= self.limits.max_lag_secs;
        self.replicas().filter(|replica| replica.is_online()).filter(is_good).count()
    }

    /// Acts on whatever has become true, by an acknowledgement or by the clock.
    pub fn review(&mut self) {
        let has_enough = self.limits.max_lag_secs == 0 || self.good_replicas() >= self.limits.min_replicas;
        if has_enough != self.server.replication.has_enough_replicas() {
            self.server.replication.has_enough_replicas.store(has_enough, Ordering::Relaxed);
        }
        self.end_waits();
    }
}

/// The stream.
impl LockedReplication<'_> {
    /// Adds whole commands or transactions.
    pub fn append(&mut self, chunk: Arc<[u8]>) {
        self.extend(chunk);
        self.written_offset = self.history.now.offset;
    }

    pub fn ping(&mut self) {
        if !self.is_offset_frozen {
            self.extend(PING.into());
        }
    }

    /// Has the replicas acknowledge now, unless they have been asked since the last write.
    pub fn ask_for_acknowledgements(&mut self) {
        if self.asked_offset <= self.written_offset && self.replicas().next().is_some() && !self.is_offset_frozen {
            self.extend(GETACK.into());
            self.asked_offset = self.history.now.offset;
        }
    }

    fn extend(&mut self, chunk: Arc<[u8]>) {
        let ReplicationState { history, replicas, totals, .. } = &mut *self.state;
        let Some(backlog) = &mut history.backlog else { return };
        backlog.push(&chunk);
        history.now.offset += chunk.len() as u64;
        for replica in replicas.iter().filter(|replica| replica.stage == ReplicaStage::Online) {
            totals.output_bytes += chunk.len() as u64;
            self.server.mailboxes.send(replica.client.address(), Message::Stream(chunk.clone()));
        }
        self.trim();
    }

    /// Holds the backlog to its size, or to what is kept for replicas in a full sync, and those to their limit.
    pub fn trim(&mut self) {
        let (end, limit, now_ms) = (self.history.now.offset, self.limits.output, self.now_ms);
        let mut keep_bytes = self.limits.backlog_bytes;
        for at in 0..self.replicas.len() {
            let replica = &mut self.replicas[at];
            let Some(held_bytes) = replica.held_from().map(|offset| end.saturating_sub(offset)) else { continue };
            if !limit.is_broken_by(held_bytes, &mut replica.over_soft_limit_since_ms, now_ms) {
                keep_bytes = keep_bytes.max(held_bytes as usize);
            } else if !replica.client.is_closing() {
                tracing::warn!("Replica {} closed for overcoming of output buffer limits.", replica.name());
                self.disconnect(&self.replicas[at].client);
            }
        }
        self.server.budget.note_replica_lag(keep_bytes - self.limits.backlog_bytes);
        self.history.backlog.iter_mut().for_each(|backlog| backlog.trim(keep_bytes));
    }

    /// Starts over with another history, which no replica of this server can follow.
    pub fn replace_history(&mut self, history: StreamHistory) {
        self.disconnect_replicas();
        (self.written_offset, self.asked_offset) = (history.now.offset, 0);
        (self.history, self.needed_ms) = (history, self.now_ms);
    }
}
