//! A round: what one core puts into the order under one ticket.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::hold::Hold;
use super::part::Part;
use super::propagation::Propagation;
use super::shard_queue::ShardLease;
use super::{Job, Needs, Run};
use crate::clients::ClientAddress;
use crate::keyspace::{Effects, SlotFilter};
use crate::propagation::ListenerCounts;
use crate::resp::Replies;
use crate::server::Rules;
use crate::stats::{CoreStats, ticks};
use crate::sync::AtomicU64;

/// A ticket is a time in milliseconds, and then this many bits of sequence. So one atomic operation
/// gives a round its place and its time, and time never runs against the order.
pub(super) const SEQUENCE_BITS: u32 = 22;

/// While it is in flight, a round is shared by the queues that it is in, each through an `Arc`.
/// Whoever drops the last one owns the round again, and moves it on. That count is all the
/// coordination there is.
pub struct Round {
    pub(super) ticket: Ticket,
    pub(super) origin: usize,
    /// When its planning ended, in [`ticks`](crate::stats::ticks).
    pub(super) sealed_ticks: u64,
    pub(super) hold: Hold,
    pub(super) rules: Arc<Rules>,
    pub(super) needs: Needs,
    /// For a joint round that names all its keys, their slots.
    pub(super) reserves: Option<SlotFilter>,
    /// Whether one of its clients may get pushes.
    pub(super) has_listener: bool,
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub(super) runs: Vec<Box<Run>>,
    /// For a split round, one for each shard. A joint round has none.
    #[expect(clippy::vec_box, reason = "a part stays in place, so that its cores share only the lines that change")]
    pub(super) parts: Vec<Box<Mutex<Part>>>,
    pub(super) joint: Mutex<Joint>,
    pub(super) propagation: Option<Arc<Propagation>>,
}

/// Zero until the round has been posted everywhere, and has taken its number.
#[derive(Default)]
pub(super) struct Ticket(AtomicU64);

impl Ticket {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    #[inline]
    pub fn set(&self, number: u64) {
        self.0.store(number, Ordering::Release);
    }
}

#[derive(Default)]
pub(super) struct Joint {
    /// The leases that have reached the round, and wait for the rest.
    #[expect(clippy::vec_box, reason = "a lease is handed over as one pointer")]
    pub leases: Vec<Box<ShardLease>>,
    pub job: Option<Job>,
    /// What the propagator leaves in a split round that needs it.
    pub listener_counts: ListenerCounts,
    pub side_effects: SideEffects,
}

/// What running requests leaves besides their replies.
#[derive(Default)]
pub(super) struct SideEffects {
    pub effects: Effects,
    /// Replies for blocked clients that were served.
    pub served: Vec<(ClientAddress, Replies)>,
    /// Work that turned out to need shards which were not in hand. The round's origin starts it.
    pub follow_up_jobs: Vec<Job>,
}

impl Round {
    /// Whether it passes through the propagator after its shards.
    #[inline]
    pub(super) fn is_propagated(&self) -> bool {
        if self.needs.propagator {
            return !self.needs.is_joint;
        }
        self.needs.publishes || self.has_listener || !self.rules.audience().is_empty()
    }

    /// The round's time, in Unix milliseconds.
    pub(super) fn now_ms(&self) -> u64 {
        (self.ticket.get() >> SEQUENCE_BITS).saturating_add_signed(self.rules.clock_step_ms)
    }

    /// Counts a round that has returned.
    #[inline]
    pub(super) fn account(&self, stats: &CoreStats) {
        if let Some(last) = self.runs.last().filter(|_| self.rules.config.command_accounting) {
            let requests = u64::from(last.offset) + last.requests.len() as u64;
            let is_joint = self.needs.is_joint && self.needs.shards.len() > 1;
            stats.record_round(requests, ticks::now().saturating_sub(self.sealed_ticks), is_joint);
        }
    }

    pub(super) fn all_side_effects(&mut self) -> impl Iterator<Item = &mut SideEffects> {
        self.parts
            .iter_mut()
            .map(|part| &mut part.get_mut().side_effects)
            .chain([&mut self.joint.get_mut().side_effects])
    }
}
