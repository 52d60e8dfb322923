//! Passes a master's bytes on to the backlog, and so to this replica's own replicas, as they are planned.
//!
//! Planning and the order are in step. So at any exclusive round, such as a promotion or the cut of a snapshot,
//! the backlog ends exactly where the data does. What was queued and not yet planned at a promotion never runs.

use super::state::Connection;
use crate::server::Server;

impl Connection {
    #[inline]
    pub(super) fn is_master(&self) -> bool {
        self.client.feed.as_ref().is_some_and(|feed| feed.link.is_some())
    }

    /// Whether it is a master that the server has turned away from, or an import that has been called off.
    #[inline(never)]
    pub(super) fn is_disowned(&self, server: &Server) -> bool {
        self.client.feed.as_ref().is_some_and(|feed| feed.is_revoked())
            || (self.is_master() && !server.lock_replication().link.is_through(self.client.id()))
    }

    /// Takes `input[start..]`, which has just been planned.
    #[inline(never)]
    pub(super) fn relay(&mut self, input: &[u8], start: usize, server: &Server) {
        let multi_start = self.multi_start.take();
        let whole_end = if self.transaction.is_some() { multi_start.unwrap_or(start) } else { input.len() };
        server.lock_replication().relay(&input[start..whole_end.max(start)], &input[whole_end..]);
    }
}
