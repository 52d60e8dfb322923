//! This server's place among masters and replicas, which commands and the replication threads share.
//!
//! The role itself is in the [`Rules`](crate::server::Rules), so it changes at one point in the order. All else
//! is behind one lock, which a round takes once if it has written while there is a backlog.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};

use super::{LockedReplication, ReplicationState};
use crate::server::Server;

#[derive(Default)]
pub struct Replication {
    pub(super) state: Mutex<ReplicationState>,
    /// Wakes the replication threads.
    pub(super) news: Condvar,
    /// What admission needs of the state, to be read without the lock.
    pub(super) has_enough_replicas: AtomicBool,
    pub(super) is_link_up: AtomicBool,
    pub(super) is_void: AtomicBool,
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
    pub fn lock_replication(&self) -> LockedReplication<'_> {
        LockedReplication::open(self)
    }
}
