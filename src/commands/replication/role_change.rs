//! Changes of role. Each changes the state of replication, the rules and the propagator together, in an exclusive round.

use std::sync::Arc;
use std::vec::Drain;

use super::store_promise;
use crate::config::Master;
use crate::keyspace::Destinations;
use crate::propagation::{Propagator, StreamSink};
use crate::replication::{Bookmark, FailoverStep};
use crate::resp::Outcome;
use crate::server::{Rules, Server};

pub struct RoleChange<'a> {
    pub server: &'a Arc<Server>,
    pub propagator: &'a mut Propagator,
    /// The rules to come.
    pub rules: &'a mut Rules,
}

impl RoleChange<'_> {
    pub fn become_master(&mut self) {
        self.become_master_in(0);
    }

    /// For a server that has been elected in this epoch.
    pub fn become_master_in(&mut self, epoch: u64) {
        self.stream_own_writes(false);
        let mut replication = self.server.lock_replication();
        replication.become_master(epoch);
        let has_backlog = replication.history.backlog.is_some();
        drop(replication);
        self.set_master(None);
        self.stream_own_writes(has_backlog);
    }

    /// Becomes a replica, or the replica of another master.
    pub fn become_replica(&mut self, master: Master) {
        self.stream_own_writes(false);
        self.server.replication.gate.abandon(self.propagator.last_turn());
        self.set_master(Some(master.clone()));
        self.server.lock_replication().become_replica(master, &self.server.clients);
    }

    /// Fences the server for the failover of this epoch, and has that on disk.
    pub fn fence(&mut self, epoch: u64) -> Outcome {
        self.propagator.log.replicas.flush();
        self.server.lock_replication().fence(epoch)?;
        store_promise(self.server, &self.rules.config).map_err(|error| format!("ERR {error}").into())
    }

    pub fn start_backlog(&mut self) {
        self.server.lock_replication().start_backlog();
        self.stream_own_writes(true);
    }

    pub fn free_backlog(&mut self) {
        self.stream_own_writes(false);
        self.server.lock_replication().free_backlog();
    }

    pub fn free_unused_backlog(&mut self) {
        if self.server.lock_replication().is_backlog_unused() {
            self.free_backlog();
            let ttl_secs = self.rules.config.repl_backlog_ttl_secs;
            tracing::info!("Replication backlog freed after {ttl_secs} seconds without connected replicas.");
        }
    }

    /// Takes up the history that a snapshot from an earlier run was cut in.
    pub fn restore(&mut self, bookmark: Bookmark) {
        self.server.lock_replication().resume_from(bookmark);
        // The earlier run may have gone on past the snapshot, so a master cannot keep the id.
        if !self.rules.is_replica() {
            self.become_master();
        }
    }

    pub fn advance_failover(&mut self) {
        let step = self.server.lock_replication().advance_failover();
        match step {
            Some(FailoverStep::StepDown(target)) => self.become_replica(target),
            Some(FailoverStep::Abort(reason)) => self.end_failover(Err(reason)),
            None => {}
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

    fn set_master(&mut self, master: Option<Master>) {
        self.rules.config.replicaof = master;
        self.server.environment.adjust_oom_score(&self.rules.config);
    }

    /// The state of replication must not be locked, since the propagator hands over what it still has.
    fn stream_own_writes(&mut self, is_on: bool) {
        self.rules.logs.set(Destinations::REPLICAS, is_on);
        if is_on {
            self.propagator.log.replicas.attach(Box::new(BacklogSink(self.server.clone())), 0);
        } else {
            self.propagator.log.replicas.detach();
        }
    }
}

/// Takes a master's own writes to its backlog and its replicas.
struct BacklogSink(Arc<Server>);

impl StreamSink for BacklogSink {
    fn append(&mut self, chunks: Drain<Arc<[u8]>>, _start: u64) {
        // Stopping cuts a running script short, and no replica may have half of one.
        if !self.0.is_stopping() {
            let mut replication = self.0.lock_replication();
            chunks.for_each(|chunk| replication.append(chunk));
            if self.0.replication.gate.is_on() {
                replication.end_batch();
            }
        }
    }

    fn announce(&mut self, turn: u64, has_pending: bool) {
        let gate = &self.0.replication.gate;
        if gate.is_on() {
            gate.note_revealing(turn);
            if has_pending {
                gate.open_batch();
            }
        }
    }
}
