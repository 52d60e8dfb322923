//! The rounds that wait for one shard, and the lease that lets one core at a time serve them. The propagator has such a
//! queue too.
//!
//! A shard must never start on a ticket while an earlier one is on its way. So a round is first posted to all of its
//! queues, and only then takes its ticket. Whoever has seen ticket `t` knows that every earlier round for this shard is
//! in its inbox already, and is at least [taking](Ticket::TAKING) its number. Once the inbox is emptied and none of those is
//! left, the queue is complete up to `t`. Shards that a round does not need never hear of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;

use super::backlog::Backlog;
use super::propagation::Propagation;
use super::reservation::Reservations;
use super::round::{OwnedRound, Round, SharedRound, Ticket};
use crate::keyspace::Shard;
use crate::propagation::Propagator;
use crate::sync::{AtomicBool, AtomicCell, MpscStack, SegQueue, SpareNodes, fence};

/// What a round wants of one shard, or of the propagator.
pub(super) enum QueueEntry {
    /// Run this part of it.
    Part(SharedRound, usize),
    /// Give it the lease, or reserve its slots.
    Lease(SharedRound),
    /// Propagate its effects.
    Propagation(Arc<Propagation>),
}

pub(super) type EntryNodes = SpareNodes<QueueEntry>;

impl QueueEntry {
    #[inline]
    fn ticket(&self) -> u64 {
        match self {
            QueueEntry::Part(round, _) | QueueEntry::Lease(round) => round.ticket.get(),
            QueueEntry::Propagation(propagation) => propagation.ticket.get(),
        }
    }

    pub fn round(&self) -> Option<&Round> {
        match self {
            QueueEntry::Part(round, _) | QueueEntry::Lease(round) => Some(round),
            QueueEntry::Propagation(_) => None,
        }
    }

    /// Whether it may pass the reservations of its shard.
    #[inline]
    pub fn is_admitted(&self, reservations: &Reservations, has_slow_rounds: bool) -> bool {
        match self {
            QueueEntry::Part(round, part) => reservations.admit_part(round, *part, has_slow_rounds),
            QueueEntry::Lease(round) => reservations.admit_joint(round),
            QueueEntry::Propagation(_) => unreachable!("only the propagator's queue has such an entry"),
        }
    }

    #[inline]
    pub fn is_late(&self) -> bool {
        matches!(self, QueueEntry::Propagation(place) if place.is_late())
    }

    /// A round's effects can be propagated only once its shards are done, but one that is late can be passed.
    #[inline]
    fn is_ready(&self) -> bool {
        match self {
            QueueEntry::Part(..) | QueueEntry::Lease(_) => true,
            QueueEntry::Propagation(propagation) => propagation.is_ready(),
        }
    }
}

/// A shard or the propagator, with its queue in ticket order. Only its holder can touch either.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct ShardLease {
    pub queue: usize,
    pub shard: Option<Box<Shard>>,
    pub propagator: Option<Box<Propagator>>,
    pub reservations: Reservations,
    /// Only the propagator's is used. It is boxed to keep small what passes between cores.
    pub backlog: Box<Backlog>,
    /// By ticket.
    entries: VecDeque<(u64, QueueEntry)>,
    /// The entries have no gap up to this ticket.
    complete_to: u64,
    /// Taken from the inbox, and not numbered yet.
    arrivals: Vec<QueueEntry>,
    /// Whether the last look found one of those about to be.
    pub awaits_number: bool,
    /// How many entries were left when the void ones were last dropped.
    swept_len: usize,
}

/// Those who post write to one line, those who signal to another, and the holder of the lease to a third.
pub(super) struct ShardQueue {
    inbox: CachePadded<MpscStack<QueueEntry>>,
    /// Something has happened here since the holder of the lease last looked.
    wanted: CachePadded<AtomicBool>,
    lease: AtomicCell<Option<Box<ShardLease>>>,
    is_free: AtomicBool,
    /// Rounds that have a reservation here, and now need the lease.
    collecting: SegQueue<OwnedRound>,
}

/// Says that some queues need serving. The caller then tries to take each lease, or wakes the shard's core.
///
/// The first fence pairs with that of [`ShardQueue::clear_signal`], so a holder who wipes out a signal sees what it was
/// for. The second pairs with those of [`ShardQueue::put_back`] and of a core that goes to sleep.
#[inline]
pub(super) fn signal<'a>(queues: impl IntoIterator<Item = &'a ShardQueue>) {
    fence(Ordering::SeqCst);
    for queue in queues {
        queue.wanted.store(true, Ordering::Relaxed);
    }
    fence(Ordering::SeqCst);
}

impl ShardQueue {
    pub fn new(queue: usize, shard: Option<Box<Shard>>, propagator: Option<Box<Propagator>>) -> ShardQueue {
        let lease = AtomicCell::new(Some(Box::new(ShardLease { queue, shard, propagator, ..ShardLease::default() })));
        ShardQueue {
            inbox: CachePadded::default(),
            wanted: CachePadded::default(),
            lease,
            is_free: AtomicBool::new(true),
            collecting: SegQueue::new(),
        }
    }

    #[inline]
    pub fn post(&self, entry: QueueEntry, nodes: &mut EntryNodes) {
        self.inbox.push(entry, nodes);
    }

    /// Has the holder of the lease give it to a round that has a reservation here. The caller then signals.
    pub fn ask_for_lease(&self, round: OwnedRound) {
        self.collecting.push(round);
    }

    #[inline]
    pub fn next_collecting(&self) -> Option<OwnedRound> {
        self.collecting.pop()
    }

    /// For the holder of the lease, before it looks for work.
    #[inline]
    pub fn clear_signal(&self) {
        if self.wanted.load(Ordering::Relaxed) {
            self.wanted.store(false, Ordering::Relaxed);
            fence(Ordering::SeqCst);
        }
    }

    /// Whether there is something to do, and nobody is there to do it.
    #[inline]
    pub fn is_unattended(&self) -> bool {
        self.wanted.load(Ordering::Relaxed) && self.is_free.load(Ordering::Acquire)
    }

    #[inline]
    pub fn take(&self) -> Option<Box<ShardLease>> {
        self.is_free.swap(false, Ordering::Acquire).then(|| self.lease.take())?
    }

    /// Returns the lease, and says whether the queue was signalled meanwhile. Either this sees the signal, or
    /// whoever gave it sees the lease.
    #[inline]
    #[must_use]
    pub fn put_back(&self, lease: Box<ShardLease>) -> bool {
        self.lease.store(Some(lease));
        self.is_free.store(true, Ordering::Release);
        fence(Ordering::SeqCst);
        self.wanted.load(Ordering::Relaxed)
    }
}

impl ShardLease {
    /// The entry whose turn it is, if that is known and it is ready, with what it must not pass. Otherwise
    /// the queue will be signalled again.
    #[inline]
    pub fn peek(&mut self, queue: &ShardQueue, nodes: &mut EntryNodes) -> Option<(&QueueEntry, &Reservations)> {
        while self.entries.front().is_none_or(|(ticket, _)| *ticket > self.complete_to) {
            let seen = self.entries.back().map_or(self.complete_to, |(ticket, _)| *ticket);
            self.take_arrivals(queue, nodes);
            if self.awaits_number || self.entries.is_empty() {
                return None;
            }
            self.complete_to = seen;
        }
        let (_, entry) = self.entries.front()?;
        entry.is_ready().then_some((entry, &self.reservations))
    }

    /// Empties the inbox, and puts all that have their numbers in their places.
    #[inline]
    pub fn take_arrivals(&mut self, queue: &ShardQueue, nodes: &mut EntryNodes) {
        queue.inbox.drain(nodes, |entry| self.arrivals.push(entry));
        self.awaits_number = false;
        // Backwards, since the inbox gives the newest first.
        for index in (0..self.arrivals.len()).rev() {
            match self.arrivals[index].ticket() {
                Ticket::POSTING => {}
                Ticket::TAKING => self.awaits_number = true,
                ticket => {
                    let place = self.entries.iter().rposition(|(earlier, _)| *earlier < ticket).map_or(0, |at| at + 1);
                    self.entries.insert(place, (ticket, self.arrivals.swap_remove(index)));
                }
            }
        }
    }

    /// For the propagator, when it can get no further. Rounds that only read do not wait for it, and so their places
    /// would pile up behind a slow one.
    pub fn drop_void_entries(&mut self, queue: &ShardQueue, nodes: &mut EntryNodes) {
        const SLACK: usize = 256;
        self.swept_len = self.swept_len.min(self.entries.len());
        if self.entries.front().is_none_or(|(ticket, _)| *ticket > self.complete_to) {
            return;
        }
        self.take_arrivals(queue, nodes);
        if self.entries.len() > 2 * self.swept_len + SLACK {
            self.entries.retain(|(_, entry)| !matches!(entry, QueueEntry::Propagation(place) if place.is_void()));
            self.swept_len = self.entries.len();
        }
    }

    /// The first round in line that has requests, as far as a [`ShardLease::peek`] finds out.
    pub fn first_of_clients(&mut self, queue: &ShardQueue, nodes: &mut EntryNodes) -> Option<&Round> {
        self.peek(queue, nodes);
        self.rounds().find(|round| !round.runs.is_empty())
    }

    /// The rounds in line, as far as they have been taken from the inbox.
    pub fn rounds(&self) -> impl Iterator<Item = &Round> {
        self.entries.iter().filter_map(|(_, entry)| entry.round())
    }

    /// Takes those of them out of the line that can be recalled.
    pub fn remove_recallable(&mut self) -> Vec<QueueEntry> {
        let mut removed = Vec::new();
        for _ in 0..self.entries.len() {
            let (ticket, entry) = self.entries.pop_front().expect("it was counted");
            match entry.round().is_some_and(Round::is_recallable) {
                true => removed.push(entry),
                false => self.entries.push_back((ticket, entry)),
            }
        }
        removed
    }

    /// Puts places whose turn has come already at the head of the propagator's line.
    pub fn put_ahead(&mut self, places: Vec<Arc<Propagation>>) {
        for place in places.into_iter().rev() {
            self.entries.push_front((place.ticket.get(), QueueEntry::Propagation(place)));
        }
    }

    /// The entry that [`ShardLease::peek`] returned.
    pub fn head_and_backlog(&mut self) -> (&QueueEntry, &mut Backlog) {
        (&self.entries[0].1, &mut self.backlog)
    }

    #[inline]
    pub fn propagator(&mut self) -> &mut Propagator {
        self.propagator.as_mut().expect("the lease is the propagator's")
    }

    /// Takes the entry that [`ShardLease::peek`] returned.
    #[inline]
    pub fn pop(&mut self) -> QueueEntry {
        self.entries.pop_front().expect("an entry was peeked").1
    }
}
