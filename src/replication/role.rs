//! Changes of role. Each is made in an exclusive round, with the hub in hand and the rules to come.

use std::sync::Arc;

use super::{Bookmark, History, Point, StreamId};
use crate::clients::Letter;
use crate::config::Master;
use crate::keyspace::Destinations;
use crate::propagation::{Hub, Sink};
use crate::server::{Rules, Server};

const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// Takes a master's own writes to its backlog and its replicas.
struct Outlet(Arc<Server>);

impl Sink for Outlet {
    fn append(&mut self, chunk: Arc<[u8]>, _end: u64) {
        // Stopping cuts a running script short, and no replica may have half of one.
        if !self.0.is_stopping() {
            self.0.ledger().append(chunk);
        }
    }
}

pub struct RoleChange<'a> {
    pub server: &'a Arc<Server>,
    pub hub: &'a mut Hub,
    pub rules: &'a mut Rules,
}

impl RoleChange<'_> {
    /// Becomes a master. Replicas reconnect to learn the new id, and go on from where they were.
    pub fn lead(&mut self) {
        let mut ledger = self.server.ledger();
        ledger.start_term(None);
        ledger.set_void(false);
        if let Some(failure) = ledger.unfit.take() {
            tracing::warn!("An unfit replica is made a master. Its data lacks a write: {failure}");
        }
        ledger.history.branch_as(StreamId::random());
        ledger.disconnect_replicas();
        ledger.needed_ms = ledger.now_ms;
        let has_backlog = ledger.history.backlog.is_some();
        drop(ledger);
        self.rules.config.replicaof = None;
        self.server.environment.adjust_oom_score(&self.rules.config);
        self.log_writes(has_backlog);
    }

    /// Becomes a replica, or the replica of another master.
    pub fn follow(&mut self, master: Master) {
        self.log_writes(false);
        let was_master = self.rules.config.replicaof.replace(master.clone()).is_none();
        self.server.environment.adjust_oom_score(&self.rules.config);
        let mut ledger = self.server.ledger();
        ledger.start_term(Some(master));
        for client in self.server.clients.all().iter().filter(|client| was_master && client.is_blocked()) {
            if !ledger.interrupt(client, Some(DEMOTED)) {
                self.server.post.send(client.address(), Letter::Unblock { error: Some(DEMOTED) });
            }
        }
    }

    /// Has a master start a backlog, under a new id: its writes so far were not counted.
    pub fn start_backlog(&mut self) {
        let mut ledger = self.server.ledger();
        let offset = ledger.history.now.offset;
        ledger.replace_history(History::starting_at(Point { id: StreamId::random(), offset }));
        drop(ledger);
        self.log_writes(true);
    }

    pub fn free_backlog(&mut self) {
        self.log_writes(false);
        let mut ledger = self.server.ledger();
        let offset = ledger.history.now.offset;
        ledger.replace_history(History::unrelated(offset));
    }

    /// Takes up the history that a snapshot from an earlier run was cut in.
    pub fn restore(&mut self, Bookmark { point, db }: Bookmark) {
        let mut ledger = self.server.ledger();
        ledger.replace_history(History::starting_at(point));
        ledger.link.db = db;
        drop(ledger);
        // The earlier run may have gone on past the snapshot, so a master cannot keep the id.
        if !self.rules.is_replica() {
            self.lead();
        }
    }

    /// Ends a `FAILOVER`, and lets writes in again. If it has failed, this server is the master as before.
    pub fn end_failover(&mut self, outcome: Result<(), &str>) {
        self.server.ledger().failover = None;
        self.rules.pause.for_failover = false;
        if let Err(reason) = outcome {
            tracing::info!("FAILOVER aborted: {reason}");
            if self.rules.is_replica() {
                self.lead();
            }
        }
    }

    /// The ledger must not be open, since the log hands over what it still has.
    fn log_writes(&mut self, is_on: bool) {
        self.rules.logs.set(Destinations::REPLICAS, is_on);
        if is_on {
            self.hub.log.replicas.attach(Box::new(Outlet(self.server.clone())), 0);
        } else {
            self.hub.log.replicas.detach();
        }
    }
}
