//! The connections whose next request may not enter the order yet.
//!
//! Planning ends a run before such a request, and gives the reason. The connection is then not planned for until the
//! reason may have passed. It is let go without a closer look: the request is still in its input, goes through admission
//! as if it were new, and is held again if need be.

use std::collections::VecDeque;

use super::stall::Stall;
use super::state::Connection;
use super::withheld::Withheld;
use super::{ConnectionId, Connections};
use crate::order::Dispatcher;
use crate::server::Server;

/// Why a connection's next request is held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hold {
    /// It changes the rules. It waits for its turn at the barrier.
    Barrier,
    /// It needs a shard that a slow round has, or would outrun a snapshot or a mailbox. It waits for the [`Stall`] to change.
    Stall,
    /// A [pause](super::pause) covers it, or a `MIGRATE` of its key. It waits for the rules to change.
    Pause,
    /// It blocks on several keys, whose [link](crate::order::Link) is not in force yet. It asks again in each planning.
    Link,
}

#[derive(Default)]
pub(super) struct Held {
    /// In the order in which they were held. Some may have closed since.
    connections: VecDeque<(ConnectionId, Hold)>,
    /// How many of them there are for each reason.
    counts: [usize; 4],
    /// These two are as of the last planning.
    pub stall: Stall,
    rules_epoch: u64,
    /// What is held back in the other direction.
    pub output: Withheld,
}

impl Held {
    #[cold]
    pub fn add(&mut self, id: ConnectionId, connection: &mut Connection, reason: Hold) {
        connection.set_hold(Some(reason));
        self.connections.push_back((id, reason));
        self.counts[reason as usize] += 1;
    }

    #[inline]
    pub fn has(&self, reason: Hold) -> bool {
        self.counts[reason as usize] > 0
    }

    /// Whether a planning might let any go.
    #[inline]
    pub fn may_end(&self, server: &Server, dispatcher: &Dispatcher) -> bool {
        !self.connections.is_empty()
            && (self.has(Hold::Barrier)
                || self.has(Hold::Link)
                || (self.has(Hold::Stall) && self.stall.is_stale(server))
                || (self.has(Hold::Pause) && dispatcher.is_past(self.rules_epoch)))
    }

    /// Takes the first `limit` that are held for `reason`.
    fn take(&mut self, reason: Hold, limit: usize) -> Vec<ConnectionId> {
        let count = limit.min(self.counts[reason as usize]);
        self.counts[reason as usize] -= count;
        let mut taken = Vec::with_capacity(count);
        let mut passed_over = Vec::new();
        while taken.len() < count {
            match self.connections.pop_front().expect("each one that is counted is listed") {
                (id, own) if own == reason => taken.push(id),
                other => passed_over.push(other),
            }
        }
        for other in passed_over.into_iter().rev() {
            self.connections.push_front(other);
        }
        taken
    }
}

impl Connections {
    /// Lets go of the connections whose reason to wait may have passed, and returns the epoch of the rules.
    #[inline]
    pub(super) fn reconsider_held(&mut self) -> u64 {
        if self.held.stall.is_stale(&self.server) {
            self.held.stall = Stall::of(&self.server);
            self.let_go(Hold::Stall, usize::MAX);
        }
        let epoch = self.dispatcher.refresh();
        if std::mem::replace(&mut self.held.rules_epoch, epoch) != epoch {
            self.let_go(Hold::Pause, usize::MAX);
        }
        if self.held.has(Hold::Link) {
            self.let_go(Hold::Link, usize::MAX);
        }
        epoch
    }

    /// Has the first `limit` connections that are held for `reason` planned again, and returns their ids.
    #[cold]
    pub(super) fn let_go(&mut self, reason: Hold, limit: usize) -> Vec<ConnectionId> {
        let ids = self.held.take(reason, limit);
        for &id in &ids {
            // The id may be another connection's by now.
            if let Some(connection) = self.table.get(id).filter(|connection| connection.hold == Some(reason)) {
                connection.set_hold(None);
                self.review(id);
            }
        }
        ids
    }
}

impl Connection {
    pub(super) fn set_hold(&mut self, hold: Option<Hold>) {
        self.hold = hold;
        self.activity.is_paused = hold == Some(Hold::Pause);
    }
}
