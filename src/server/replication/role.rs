//! Changes of role. Each is made in an exclusive round, together with the change to the rules.

use super::StreamId;
use crate::hub::{Hub, Letter};
use crate::server::Server;

const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl Server {
    /// Becomes a master. Replicas reconnect to learn the new id, and go on from where they were.
    pub fn lead(&self, _hub: &mut Hub) {
        let mut ledger = self.ledger();
        ledger.start_term();
        ledger.history.branch_as(StreamId::random());
        ledger.disconnect_replicas();
        ledger.needed_ms = ledger.now_ms;
    }

    /// Becomes a replica, or the replica of another master.
    pub fn follow(&self, _hub: &mut Hub) {
        let mut ledger = self.ledger();
        ledger.start_term();
        for client in self.clients.all().iter().filter(|client| client.is_blocked()) {
            if !ledger.interrupt(client, Some(DEMOTED)) {
                self.post.send(client.address, Letter::Unblock { error: Some(DEMOTED) });
            }
        }
    }
}
