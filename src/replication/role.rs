//! Changes of role. Each is made in an exclusive round, with the propagator in hand and the rules to come.

use std::sync::Arc;

use super::{Bookmark, Point, StreamHistory, StreamId};
use crate::clients::Message;
use crate::config::Master;
use crate::keyspace::Destinations;
use crate::propagation::{Propagator, StreamSink};
use crate::server::{Rules, Server};

const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// Takes a master's own writes to its backlog and its replicas.
struct BacklogSink(Arc<Server>);

impl StreamSink for BacklogSink {
    fn append(&mut self, chunk: Arc<[u8]>, _end: u64) {
        // Stopping cuts a running script short, and no replica may have half of one.
        if !self.0.is_stopping() {
            self.0.lock_replication().append(chunk);
        }
    }
}

pub struct RoleChange<'a> {
    pub server: &'a Arc<Server>,
    pub propagator: &'a mut Propagator,
    pub rules: &'a mut Rules,
}

impl RoleChange<'_> {
    /// Becomes a master. Replicas reconnect to learn the new id, and go on from where they were.
    pub fn become_master(&mut self) {
        let mut replication = self.server.lock_replication();
        replication.start_term(None);
        replication.set_void(false);
        if let Some(failure) = replication.unfit.take() {
            tracing::warn!("An unfit replica is made a master. Its data lacks a write: {failure}");
        }
        replication.history.branch_as(StreamId::random());
        replication.disconnect_replicas();
        replication.needed_ms = replication.now_ms;
        let has_backlog = replication.history.backlog.is_some();
        drop(replication);
        self.rules.config.replicaof = None;
        self.server.environment.adjust_oom_score(&self.rules.config);
        self.log_writes(has_backlog);
    }

    /// Becomes a replica, or the replica of another master.
    pub fn become_replica(&mut self, master: Master) {
        self.log_writes(false);
        let was_master = self.rules.config.replicaof.replace(master.clone()).is_none();
        self.server.environment.adjust_oom_score(&self.rules.config);
        let mut replication = self.server.lock_replication();
        replication.start_term(Some(master));
        for client in self.server.clients.all().iter().filter(|client| was_master && client.is_blocked()) {
            if !replication.interrupt(client, Some(DEMOTED)) {
                self.server.mailboxes.send(client.address(), Message::Unblock { error: Some(DEMOTED) });
            }
        }
    }

    /// Has a master start a backlog, under a new id: its writes so far were not counted.
    pub fn start_backlog(&mut self) {
        let mut replication = self.server.lock_replication();
        let offset = replication.history.now.offset;
        replication.replace_history(StreamHistory::starting_at(Point { id: StreamId::random(), offset }));
        drop(replication);
        self.log_writes(true);
    }

    pub fn free_backlog(&mut self) {
        self.log_writes(false);
        let mut replication = self.server.lock_replication();
        let offset = replication.history.now.offset;
        replication.replace_history(StreamHistory::unrelated(offset));
    }

    /// Takes up the history that a snapshot from an earlier run was cut in.
    pub fn restore(&mut self, Bookmark { point, db }: Bookmark) {
        let mut replication = self.server.lock_replication();
        replication.replace_history(StreamHistory::starting_at(point));
        replication.link.db = db;
        drop(replication);
        // The earlier run may have gone on past the snapshot, so a master cannot keep the id.
        if !self.rules.is_replica() {
            self.become_master();
        }
    }

    /// Ends a `FAILOVER`, and lets writes in again. If it has failed, this server is the master as before.
    pub fn end_failover(&mut self, outcome: Result<(), &str>) {
        self.server.lock_replication().failover = None;
        self.rules.pause.for_failover = false;
        if let Err(reason) = outcome {
            tracing::info!("FAILOVER aborted: {reason}");
            if self.rules.is_replica() {
                self.become_master();
            }
        }
    }

    /// The replication state must not be open, since the log hands over what it still has.
    fn log_writes(&mut self, is_on: bool) {
        self.rules.logs.set(Destinations::REPLICAS, is_on);
        if is_on {
            self.propagator.log.replicas.attach(Box::new(BacklogSink(self.server.clone())), 0);
        } else {
            self.propagator.log.replicas.detach();
        }
    }
}
