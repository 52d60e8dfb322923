//! A station: a shard, or the hub, with the line of rounds that wait for it.
//!
//! A station must never start on a ticket while an earlier one is on its way. So a round is first
//! posted to all of its stations, and only then takes its ticket. Whoever has seen ticket `t` knows that
//! every earlier round for this station is in its inbox already, though perhaps with no number on it
//! yet. Once the inbox is emptied and all that was in it has a number, the line is complete up to `t`.
//! Stations that a round does not need never hear of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::round::{Round, Visit};
use crate::keyspace::Shard;
use crate::propagation::Hub;
use crate::sync::{AtomicBool, AtomicCell, SegQueue, fence};

/// What a round wants of one station.
pub(super) enum Stop {
    /// Run this part of it.
    Part(Arc<Round>, usize),
    /// Lend yourself to it.
    Loan(Arc<Round>),
    /// Hear its notes.
    Visit(Arc<Visit>),
}

impl Stop {
    #[inline]
    fn ticket(&self) -> u64 {
        match self {
            Stop::Part(round, _) | Stop::Loan(round) => round.ticket.get(),
            Stop::Visit(visit) => visit.ticket.get(),
        }
    }
}

/// The part of a station that one core at a time holds, like a baton.
#[derive(Default)]
pub(super) struct Desk {
    pub station: usize,
    pub shard: Option<Box<Shard>>,
    pub hub: Option<Box<Hub>>,
    /// By ticket.
    line: VecDeque<(u64, Stop)>,
    /// The line has no gap up to this ticket.
    complete_to: u64,
    /// Taken from the inbox, and not all numbered yet.
    arrivals: Vec<Stop>,
    /// The last ticket that had been seen when those were taken.
    horizon: u64,
}

pub(super) struct Station {
    inbox: SegQueue<Stop>,
    desk: AtomicCell<Option<Box<Desk>>>,
    /// Something has happened here since the holder of the desk last looked.
    wanted: AtomicBool,
    is_free: AtomicBool,
}

impl Station {
    pub fn new(station: usize, shard: Option<Box<Shard>>, hub: Option<Box<Hub>>) -> Station {
        let desk = AtomicCell::new(Some(Box::new(Desk { station, shard, hub, ..Desk::default() })));
        Station { inbox: SegQueue::new(), desk, wanted: AtomicBool::new(false), is_free: AtomicBool::new(true) }
    }

    #[inline]
    pub fn post(&self, stop: Stop) {
        self.inbox.push(stop);
    }

    /// Asks for the desk to be attended. After a fence, the caller tries to take it or wakes its core.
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
    pub fn take(&self) -> Option<Box<Desk>> {
        self.is_free.swap(false, Ordering::Acquire).then(|| self.desk.take())?
    }

    /// Returns the desk, and says whether it was called meanwhile. Either this sees the call, or the
    /// caller sees the desk.
    #[inline]
    #[must_use]
    pub fn put_back(&self, desk: Box<Desk>) -> bool {
        self.desk.store(Some(desk));
        self.is_free.store(true, Ordering::Release);
        fence(Ordering::SeqCst);
        self.wanted.load(Ordering::Relaxed)
    }
}

impl Desk {
    /// The stop whose turn it is, if that is known and it is ready. Otherwise the station will be called again.
    #[inline]
    pub fn peek(&mut self, station: &Station) -> Option<&Stop> {
        if station.wanted.load(Ordering::Relaxed) {
            station.wanted.swap(false, Ordering::SeqCst);
        }
        while self.line.front().is_none_or(|(ticket, _)| *ticket > self.complete_to) {
            if self.arrivals.is_empty() {
                self.horizon = self.line.back().map_or(self.complete_to, |(ticket, _)| *ticket);
                self.arrivals.extend(std::iter::from_fn(|| station.inbox.pop()));
            }
            if (self.line.is_empty() && self.arrivals.is_empty()) || self.arrivals.iter().any(|stop| stop.ticket() == 0)
            {
                return None;
            }
            self.complete_to = self.horizon;
            for stop in self.arrivals.drain(..) {
                let ticket = stop.ticket();
                self.line.insert(self.line.partition_point(|(earlier, _)| *earlier < ticket), (ticket, stop));
            }
        }
        let (_, stop) = self.line.front()?;
        (!matches!(stop, Stop::Visit(visit) if visit.round.lock().is_none())).then_some(stop)
    }

    /// Takes the stop that [`Desk::peek`] returned.
    #[inline]
    pub fn pop(&mut self) -> Stop {
        self.line.pop_front().expect("a stop was peeked").1
    }
}
