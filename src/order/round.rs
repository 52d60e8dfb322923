//! A round: what one core puts into the order under one ticket.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::division::Division;
use super::hold::Hold;
use super::part::PartBox;
use super::propagation::Propagation;
use super::shard_queue::ShardLease;
use super::waiting::RunFilter;
use super::{Job, Needs, Run};
use crate::clients::{ClientAddress, Message};
use crate::keyspace::{Effects, ShardSet, SlotFilter, Touches};
use crate::resp::Replies;
use crate::server::{Rules, Server, SlowId};
use crate::stats::{CoreStats, ticks};
use crate::sync::{AtomicU64, CountWitness};

/// A ticket is a time in milliseconds, and then this many bits of sequence. So one atomic operation
/// gives a round its place and its time, and time never runs against the order.
pub(super) const SEQUENCE_BITS: u32 = 22;
const KEPT_TOUCHES: usize = 4096;

/// While it is in flight, a round is shared by the queues that it is in. Whoever drops the last share owns the round
/// again, and moves it on. That count is all the coordination there is.
pub(super) type SharedRound = triomphe::Arc<Round>;
pub(super) type OwnedRound = triomphe::UniqueArc<Round>;

/// Drops a share of a round, and returns the round if that was the last.
#[inline]
pub(super) fn drop_share(round: SharedRound) -> Option<OwnedRound> {
    round.shares.note_use();
    SharedRound::into_unique(round)
}

/// Its origin uses it again and again. The first four fields are all that a part reads, and so share a cache line, which
/// the count of its shares is not in.
#[repr(C, align(64))]
pub struct Round {
    pub(super) ticket: Ticket,
    pub(super) rules: Arc<Rules>,
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub(super) runs: Vec<Box<Run>>,
    /// For a split round, one for each shard. A joint round has none.
    pub(super) parts: Vec<PartBox>,
    pub(super) origin: usize,
    pub(super) needs: Needs,
    /// Whether one of its clients may get pushes.
    pub(super) has_listener: bool,
    /// Its place in the propagator's queue. Once it is done, it keeps that only if its replies must wait.
    pub(super) propagation: Option<Arc<Propagation>>,
    /// For a joint round that names all its keys, their slots.
    pub(super) reserves: Option<SlotFilter>,
    /// How much the AOF must have before its replies leave.
    pub(super) aof_offset: u64,
    /// Those that have made or seen a write which the AOF may lack. It is all of them, until that has been worked out.
    pub(super) undurable_runs: RunFilter,
    /// How many its runs had in all.
    pub(super) requests: u64,
    /// When its planning ended, in [`ticks`].
    pub(super) sealed_ticks: u64,
    pub(super) hold: Hold,
    /// Whether its origin never posted it, since it is for a run that has [left](super::division) another.
    pub(super) has_left_another: bool,
    /// Whether it has had the propagator ahead of earlier rounds.
    pub(super) has_passed_backlog: bool,
    /// [Its turn](crate::propagation::Propagator::take_turn) at the propagator, or 0 if it has not waited for one.
    pub(super) turn: u64,
    /// The slow round that it has been recalled for, or zero.
    recalled_by: std::sync::atomic::AtomicU64,
    shares: CountWitness,
    pub(super) joint: Mutex<Joint>,
    /// If not, nobody need look into each of its parts.
    has_side_effects: CachePadded<AtomicBool>,
}

/// A round is posted to its queues first, and numbered afterwards.
#[derive(Default)]
pub(super) struct Ticket(AtomicU64);

impl Ticket {
    /// It has yet to ask for a number, and so will get a higher one than any that has been seen.
    pub const POSTING: u64 = 0;
    /// It may have a number already.
    pub const TAKING: u64 = 1;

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
    pub side_effects: SideEffects,
    /// The shards whose queues it has left unserved, if it has been recalled.
    pub left_shards: ShardSet,
    /// For a split round that is late.
    pub division: Option<Box<Division>>,
}

/// The reply for a blocked client, which the unit before `unit` has served.
pub(super) struct Served {
    pub address: ClientAddress,
    pub reply: Replies,
    pub unit: u32,
}

/// What running requests leaves besides their replies.
#[derive(Default)]
pub(super) struct SideEffects {
    pub effects: Effects,
    pub touches: Touches,
    pub served: Vec<Served>,
    /// Work that turned out to need shards which were not in hand. The round's origin starts it.
    pub follow_up_jobs: Vec<Job>,
    pub undurable_runs: RunFilter,
}

impl SideEffects {
    /// Its lists have been emptied. It writes to no cache line that needs no change.
    #[inline]
    pub fn recycle(&mut self) {
        if !self.effects.is_empty() {
            self.effects.clear();
        }
        if !self.touches.is_empty() {
            self.touches.clear();
            if self.touches.capacity() > KEPT_TOUCHES {
                self.touches.shrink_to_fit();
            }
        }
        if self.undurable_runs != RunFilter::NONE {
            self.undurable_runs = RunFilter::NONE;
        }
    }
}

impl Round {
    pub(super) fn new(origin: usize, rules: Arc<Rules>) -> OwnedRound {
        OwnedRound::new(Round {
            ticket: Ticket::default(),
            rules,
            runs: Vec::new(),
            parts: Vec::new(),
            origin,
            needs: Needs::default(),
            has_listener: false,
            propagation: None,
            reserves: None,
            aof_offset: 0,
            undurable_runs: RunFilter::ALL,
            requests: 0,
            sealed_ticks: 0,
            hold: Hold::default(),
            has_left_another: false,
            has_passed_backlog: false,
            turn: 0,
            recalled_by: Default::default(),
            shares: CountWitness::default(),
            joint: Mutex::default(),
            has_side_effects: CachePadded::default(),
        })
    }

    /// Readies a round for its next use, once its runs, parts and job have been taken out.
    #[inline]
    pub(super) fn recycle(&mut self) {
        self.ticket.set(Ticket::POSTING);
        self.propagation = None;
        self.aof_offset = 0;
        self.undurable_runs = RunFilter::ALL;
        if self.has_side_effects() {
            *self.has_side_effects.get_mut() = false;
            self.joint.get_mut().side_effects.recycle();
        }
    }

    /// Whether nothing of it has run when it is found in one of its queues, and it can be planned again.
    pub(super) fn is_recallable(&self) -> bool {
        if self.runs.is_empty() {
            return self.joint.lock().job.as_ref().is_some_and(|job| job.patience.is_left());
        }
        self.parts.len() <= 1 && self.runs.iter().all(|run| run.rewind.is_some())
    }

    pub(super) fn recall(&self, blocker: SlowId) {
        self.recalled_by.fetch_max(blocker, Ordering::Relaxed);
    }

    /// Only the round's owner may ask.
    #[inline]
    pub(super) fn recalled_by(&self) -> Option<SlowId> {
        Some(self.recalled_by.load(Ordering::Relaxed)).filter(|&blocker| blocker != 0)
    }

    /// Whether it has met a slow round, and so is not fit to be used again.
    #[inline]
    pub(super) fn was_disturbed(&mut self) -> bool {
        self.has_left_another
            || self.has_passed_backlog
            || self.recalled_by().is_some()
            || self.joint.get_mut().division.is_some()
    }

    /// Whether it passes through the propagator after its shards.
    #[inline]
    pub(super) fn is_propagated(&self) -> bool {
        if self.needs.propagator {
            return !self.needs.is_joint;
        }
        self.needs.publishes || self.has_listener || !self.rules.audience().is_empty()
    }

    /// For a round that has come home.
    #[inline]
    pub(super) fn must_wait(&self) -> bool {
        self.propagation.is_some() || self.aof_offset != 0
    }

    /// The round's time, in Unix milliseconds.
    #[inline]
    pub(super) fn now_ms(&self) -> u64 {
        (self.ticket.get() >> SEQUENCE_BITS).saturating_add_signed(self.rules.clock_step_ms)
    }

    /// Counts a round that has returned.
    #[inline]
    pub(super) fn account(&self, stats: &CoreStats) {
        if self.requests > 0 && self.rules.config.command_accounting {
            let is_joint = self.needs.is_joint && self.needs.shards.is_several();
            stats.record_round(self.requests, ticks::now().saturating_sub(self.sealed_ticks), is_joint);
        }
    }

    /// Only the round's owner may ask.
    #[inline]
    pub(super) fn has_side_effects(&self) -> bool {
        self.has_side_effects.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn note_side_effects(&self) {
        if !self.has_side_effects() {
            self.has_side_effects.store(true, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(super) fn all_side_effects(&mut self) -> impl Iterator<Item = &mut SideEffects> {
        let count = if self.has_side_effects() { usize::MAX } else { 0 };
        let of_parts = self.parts.iter_mut().map(|part| &mut part.get_mut().side_effects);
        let Joint { side_effects, division, .. } = self.joint.get_mut();
        let of_runs = division.as_mut().map_or(&mut [][..], |division| &mut division.side_effects);
        of_parts.chain([side_effects]).chain(of_runs).take(count)
    }

    /// Sends the replies to the blocked clients that it has served.
    #[inline]
    pub(super) fn resume_served(&mut self, server: &Server) {
        let turn = self.ticket.get();
        for side_effects in self.all_side_effects().filter(|side_effects| !side_effects.served.is_empty()) {
            for Served { address, reply, .. } in side_effects.served.drain(..) {
                let message = match server.replication.gate.is_used() {
                    true => Message::ResumeOnceConfirmed(turn, Box::new(reply)),
                    false => Message::Resume(reply),
                };
                server.mailboxes.send(address, message);
            }
        }
    }
}
