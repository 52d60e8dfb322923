//! What a change of role does to the state of replication. Each is made in an exclusive round, by
//! `commands::replication::RoleChange`, which changes the rules to match.

use super::{Bookmark, LockedReplication, Point, StreamHistory};
use crate::clients::{Clients, Message};
use crate::config::Master;

const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl LockedReplication<'_> {
    /// Replicas reconnect to learn the new id, and go on from where they were. `epoch` is that of its election, or 0.
    pub fn become_master(&mut self, epoch: u64) {
        self.start_term(None);
        self.set_void(false);
        if let Some(failure) = self.unfit.take() {
            tracing::warn!("An unfit replica is made a master. Its data lacks a write: {failure}");
        }
        let id = self.lead(epoch);
        self.history.branch_as(id);
        self.disconnect_replicas();
        self.backlog_needed_ms = self.now_ms;
        self.inherit_data();
    }

    /// It may have been the replica of another master. If it was a master, its blocked clients get an error.
    pub fn become_replica(&mut self, master: Master, clients: &Clients) {
        let was_master = self.link.master.is_none();
        self.start_term(Some(master));
        self.switch_gate();
        if !was_master {
            return;
        }
        for client in clients.all().iter().filter(|client| client.is_blocked()) {
            if !self.interrupt(client, Some(DEMOTED)) {
                self.neighbours.mailboxes.send(client.address(), Message::Unblock { error: Some(DEMOTED) });
            }
        }
    }

    /// The stream takes a new id, since the writes so far were not counted.
    pub fn start_backlog(&mut self) {
        let offset = self.history.now.offset;
        let id = self.lead(0);
        self.replace_history(StreamHistory::starting_at(Point { id, offset }));
    }

    pub fn free_backlog(&mut self) {
        self.remember_term();
        self.replace_history(StreamHistory::unrelated(self.history.now.offset));
    }

    /// Takes up the history that a snapshot was cut in.
    pub fn resume_from(&mut self, bookmark: Bookmark) {
        self.replace_history(StreamHistory::starting_at(bookmark.point));
        self.link.db = bookmark.db;
    }
}
