//! A shard queue: a shard, or the propagator, with the line of rounds that wait for it.
//!
//! A shard queue must never start on a ticket while an earlier one is on its way. So a round is first
//! posted to all of its shard queues, and only then takes its ticket. Whoever has seen ticket `t` knows that
//! every earlier round for this shard queue is in its inbox already, though perhaps with no number on it
//! yet. Once the inbox is emptied and all that was in it has a number, the line is complete up to `t`.
//! Shard queues that a round does not need never hear of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::round::{Propagation, Round};
use crate::keyspace::Shard;
use crate::propagation::Propagator;
use crate::sync::{AtomicBool, AtomicCell, SegQueue, fence};

/// What a round wants of one shard queue.
pub(super) enum QueueEntry {
    /// Run this part of it.
    Part(Arc<Round>, usize),
    /// Lend yourself to it.
    Lease(Arc<Round>),
    /// Hear its notes.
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
}

/// The part of a shard queue that one core at a time holds, like a baton.
#[derive(Default)]
pub(super) struct ShardLease {
    pub queue: usize,
    pub shard: Option<Box<Shard>>,
    pub propagator: Option<Box<Propagator>>,
    /// By ticket.
    line: VecDeque<(u64, QueueEntry)>,
    /// The line has no gap up to this ticket.
    complete_to: u64,
    /// Taken from the inbox, and not all numbered yet.
    arrivals: Vec<QueueEntry>,
    /// The last ticket that had been seen when those were taken.
    horizon: u64,
}

pub(super) struct ShardQueue {
    inbox: SegQueue<QueueEntry>,
    lease: AtomicCell<Option<Box<ShardLease>>>,
    /// Something has happened here since the holder of the lease last looked.
    wanted: AtomicBool,
    is_free: AtomicBool,
}

impl ShardQueue {
    pub fn new(queue: usize, shard: Option<Box<Shard>>, propagator: Option<Box<Propagator>>) -> ShardQueue {
        let lease = AtomicCell::new(Some(Box::new(ShardLease { queue, shard, propagator, ..ShardLease::default() })));
        ShardQueue { inbox: SegQueue::new(), lease, wanted: AtomicBool::new(false), is_free: AtomicBool::new(true) }
    }

    #[inline]
    pub fn post(&self, entry: QueueEntry) {
        self.inbox.push(entry);
    }

    /// Asks for the lease to be attended. After a fence, the caller tries to take it or wakes its core.
    #[inline]
    pub fn call(&self) {
        // A plain store would hide an earlier caller's round from the holder who answers both.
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

    /// Returns the lease, and says whether it was called meanwhile. Either this sees the call, or the
    /// caller sees the lease.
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
    /// The stop whose turn it is, if that is known and it is ready. Otherwise the shard queue will be called again.
    #[inline]
    pub fn peek(&mut self, queue: &ShardQueue) -> Option<&QueueEntry> {
        if queue.wanted.load(Ordering::Relaxed) {
            queue.wanted.swap(false, Ordering::SeqCst);
        }
        while self.line.front().is_none_or(|(ticket, _)| *ticket > self.complete_to) {
            if self.arrivals.is_empty() {
                self.horizon = self.line.back().map_or(self.complete_to, |(ticket, _)| *ticket);
                self.arrivals.extend(std::iter::from_fn(|| queue.inbox.pop()));
            }
            if (self.line.is_empty() && self.arrivals.is_empty())
                || self.arrivals.iter().any(|entry| entry.ticket() == 0)
            {
                return None;
            }
            self.complete_to = self.horizon;
            for entry in self.arrivals.drain(..) {
                let ticket = entry.ticket();
                self.line.insert(self.line.partition_point(|(earlier, _)| *earlier < ticket), (ticket, entry));
            }
        }
        let (_, entry) = self.line.front()?;
        (!matches!(entry, QueueEntry::Propagation(propagation) if propagation.round.lock().is_none())).then_some(entry)
    }

    /// Takes the stop that [`ShardLease::peek`] returned.
    #[inline]
    pub fn pop(&mut self) -> QueueEntry {
        self.line.pop_front().expect("a stop was peeked").1
    }
}
