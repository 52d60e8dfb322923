//! The rounds that wait for one shard, and the lease that lets one core at a time serve them. The propagator has such a
//! queue too.
//!
//! A shard must never start on a ticket while an earlier one is on its way. So a round is first posted to all of its
//! queues, and only then takes its ticket. Whoever has seen ticket `t` knows that every earlier round for this shard is
//! in its inbox already, though perhaps with no number on it yet. Once the inbox is emptied and all that was in it has a
//! number, the queue is complete up to `t`. Shards that a round does not need never hear of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::propagation::Propagation;
use super::reservation::Reservations;
use super::round::Round;
use crate::keyspace::Shard;
use crate::propagation::Propagator;
use crate::sync::{AtomicBool, AtomicCell, SegQueue, fence};

/// What a round wants of one shard, or of the propagator.
pub(super) enum QueueEntry {
    /// Run this part of it.
    Part(Arc<Round>, usize),
    /// Give it the lease, or reserve its slots.
    Lease(Arc<Round>),
    /// Propagate its effects.
    Propagation(Arc<Propagation>),
}

impl QueueEntry {
    #[inline]
    fn ticket(&self) -> u64 {
        match self {
            QueueEntry::Part(round, _) | QueueEntry::Lease(round) => round.ticket.get(),
            QueueEntry::Propagation(propagation) => propagation.ticket.get(),
        }
    }

    /// A round's effects can be propagated only once its shards are done.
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
pub(super) struct ShardLease {
    pub queue: usize,
    pub shard: Option<Box<Shard>>,
    pub propagator: Option<Box<Propagator>>,
    pub reservations: Reservations,
    /// By ticket.
    entries: VecDeque<(u64, QueueEntry)>,
    /// The entries have no gap up to this ticket.
    complete_to: u64,
    /// Taken from the inbox, and not all numbered yet.
    arrivals: Vec<QueueEntry>,
    /// The last ticket that had been seen when those were taken.
    horizon: u64,
}

pub(super) struct ShardQueue {
    inbox: SegQueue<QueueEntry>,
    /// Rounds that have a reservation here, and now need the lease.
    collecting: SegQueue<Round>,
    lease: AtomicCell<Option<Box<ShardLease>>>,
    /// Something has happened here since the holder of the lease last looked.
    wanted: AtomicBool,
    is_free: AtomicBool,
}

impl ShardQueue {
    pub fn new(queue: usize, shard: Option<Box<Shard>>, propagator: Option<Box<Propagator>>) -> ShardQueue {
        let lease = AtomicCell::new(Some(Box::new(ShardLease { queue, shard, propagator, ..ShardLease::default() })));
        ShardQueue {
            inbox: SegQueue::new(),
            collecting: SegQueue::new(),
            lease,
            wanted: AtomicBool::new(false),
            is_free: AtomicBool::new(true),
        }
    }

    #[inline]
    pub fn post(&self, entry: QueueEntry) {
        self.inbox.push(entry);
    }

    /// Has the holder of the lease give it to a round that has a reservation here. The caller then signals.
    pub fn ask_for_lease(&self, round: Round) {
        self.collecting.push(round);
    }

    #[inline]
    pub fn next_collecting(&self) -> Option<Round> {
        self.collecting.pop()
    }

    /// For the holder of the lease, before it looks for work.
    #[inline]
    pub fn clear_signal(&self) {
        if self.wanted.load(Ordering::Relaxed) {
            self.wanted.swap(false, Ordering::SeqCst);
        }
    }

    /// Says that the queue needs serving. After a fence, the caller tries to take the lease, or wakes the shard's core.
    #[inline]
    pub fn signal(&self) {
        // A plain store would hide an earlier signal's round from the holder who answers both.
        self.wanted.swap(true, Ordering::Release);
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
    pub fn peek(&mut self, queue: &ShardQueue) -> Option<(&QueueEntry, &Reservations)> {
        while self.entries.front().is_none_or(|(ticket, _)| *ticket > self.complete_to) {
            if self.arrivals.is_empty() {
                self.horizon = self.entries.back().map_or(self.complete_to, |(ticket, _)| *ticket);
                self.arrivals.extend(std::iter::from_fn(|| queue.inbox.pop()));
            }
            let is_empty = self.entries.is_empty() && self.arrivals.is_empty();
            if is_empty || self.arrivals.iter().any(|entry| entry.ticket() == 0) {
                return None;
            }
            self.complete_to = self.horizon;
            for entry in self.arrivals.drain(..) {
                let ticket = entry.ticket();
                self.entries.insert(self.entries.partition_point(|(earlier, _)| *earlier < ticket), (ticket, entry));
            }
        }
        let (_, entry) = self.entries.front()?;
        entry.is_ready().then_some((entry, &self.reservations))
    }

    /// The first round in line that has requests, as far as a [`ShardLease::peek`] finds out.
    pub fn first_of_clients(&mut self, queue: &ShardQueue) -> Option<&Round> {
        self.peek(queue);
        self.entries.iter().find_map(|(_, entry)| match entry {
            QueueEntry::Part(round, _) | QueueEntry::Lease(round) if !round.runs.is_empty() => Some(&**round),
            _ => None,
        })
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
