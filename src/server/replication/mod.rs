//! This server's place among masters and replicas, which commands and the replication threads share.
//!
//! The role itself is in the [`Rules`](super::Rules), so it changes at one point in the order. All else
//! is behind one lock, which a round takes once if it has written while there is a backlog.

mod backlog;
mod failover;
mod fitness;
mod history;
mod ledger;
mod link;
mod replica;
mod role;
mod waits;

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};

pub use failover::Failover;
pub use history::{Bookmark, History, Point, StreamId};
pub use ledger::{Ledger, State};
pub use link::{Link, Phase};
pub use replica::{Replica, Stage, Traits};
pub use role::RoleChange;
pub use waits::{DiskGoal, Goal, NO_APPEND_ONLY_FILE, Wait};

use super::Server;

#[derive(Default)]
pub struct Replication {
    state: Mutex<State>,
    /// Wakes the replication threads.
    news: Condvar,
    /// What admission needs of the state, to be read without the lock.
    has_enough_replicas: AtomicBool,
    is_link_up: AtomicBool,
    is_void: AtomicBool,
}

impl Replication {
    /// Whether `min-replicas-to-write` is met.
    pub fn has_enough_replicas(&self) -> bool {
        self.has_enough_replicas.load(Ordering::Relaxed)
    }

    /// Whether a replica has given up its data for a snapshot that it has yet to load, or could not.
    pub fn is_void(&self) -> bool {
        self.is_void.load(Ordering::Relaxed)
    }

    pub fn is_link_up(&self) -> bool {
        self.is_link_up.load(Ordering::Relaxed)
    }
}

impl Server {
    pub fn ledger(&self) -> Ledger<'_> {
        Ledger::open(self)
    }
}
