//! The lock around the state of replication, and the events that wake its tasks.
//!
//! The role itself is one of the server's rules, so it changes at one point in the order. All else is behind this one
//! lock, which a round takes once if it has written while there is a backlog.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;
use event_listener::{Event, EventListener};
use parking_lot::{Mutex, MutexGuard};

use super::{AckGate, ReplicationState, TermFile, UnfitFile};
use crate::aof::Aof;
use crate::clients::Mailboxes;
use crate::maxmemory::Budget;

/// A task listens for an event before it locks the state, and so misses nothing that happens afterwards.
#[derive(Default)]
pub struct Replication {
    state: Mutex<ReplicationState>,
    /// It is held while the disk is used, so it is never locked with the state in hand.
    pub unfit_file: Mutex<UnfitFile>,
    /// Likewise.
    pub term_file: Mutex<TermFile>,
    pub gate: CachePadded<AckGate>,
    changed: Event,
    output_taken: Event,
    ack_may_be_due: Event,
    /// What admission needs of the state, to be read without the lock.
    pub(super) has_enough_replicas: AtomicBool,
    pub(super) is_link_up: AtomicBool,
    pub(super) is_void: AtomicBool,
}

/// The other parts of the server that replication acts on.
#[derive(Clone, Copy)]
pub struct Neighbours<'a> {
    pub mailboxes: &'a Mailboxes,
    pub budget: &'a Budget,
    pub aof: &'a Aof,
}

/// The state, locked and told the time. Whatever changes the state and tells somebody is a method of this.
pub struct LockedReplication<'a> {
    state: MutexGuard<'a, ReplicationState>,
    pub(super) shared: &'a Replication,
    pub(super) neighbours: Neighbours<'a>,
    /// On a clock that never steps.
    pub now_ms: u64,
}

impl Replication {
    /// The clock is read with the lock held, so the state never sees time go back.
    pub fn lock<'a>(&'a self, neighbours: Neighbours<'a>, steady_ms: impl FnOnce() -> u64) -> LockedReplication<'a> {
        let state = self.state.lock();
        let mut replication = LockedReplication { state, shared: self, neighbours, now_ms: steady_ms() };
        replication.forget_closed();
        replication.notice_failure();
        replication
    }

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

    /// Ends at the next change of the state that a task may have to act on.
    pub fn changed(&self) -> EventListener {
        self.changed.listen()
    }

    /// Ends when a replica's connection next hands bytes to its socket, which makes room for more of a snapshot.
    pub fn output_taken(&self) -> EventListener {
        self.output_taken.listen()
    }

    #[inline(never)]
    pub fn note_output_taken(&self) {
        self.output_taken.notify(usize::MAX);
    }

    /// Ends at the next call of [`LockedReplication::note_aof_synced`] or [`LockedReplication::hurry_ack`].
    pub fn ack_may_be_due(&self) -> EventListener {
        self.ack_may_be_due.listen()
    }
}

impl LockedReplication<'_> {
    pub(super) fn wake_tasks(&self) {
        self.shared.changed.notify(usize::MAX);
    }

    /// More of the AOF is on disk, or it has been turned on or off.
    pub fn note_aof_synced(&mut self) {
        self.review();
        self.shared.ack_may_be_due.notify(usize::MAX);
    }

    /// Has a replica tell its master now how far it is. That ends the pause of a Redis's `FAILOVER`, which does not ask.
    pub fn hurry_ack(&mut self) {
        self.link.is_ack_wanted = true;
        self.shared.ack_may_be_due.notify(usize::MAX);
    }

    /// As [`Replication::is_void`].
    pub fn is_void(&self) -> bool {
        self.shared.is_void()
    }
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
