//! A core as a state machine: its connections, and its share of the order's work.
//!
//! The event loop tells [`Connections`] what the sockets have done, calls [`Core::turn`], and carries out the
//! [`Directive`]s. A turn goes round three steps: it plans a run for each connection that has sent requests and posts
//! those as rounds, runs what is due at the shards, and turns the rounds that have returned into output. It ends with a
//! slice of whatever takes long.

mod applier;
mod certificate;
mod chunk_planner;
mod chunks;
mod connections;
mod cron;
mod eviction;
mod holding;
mod input;
mod messages;
mod moving;
mod output;
mod pause;
mod planner;
mod reads;
mod relay;
mod runs;
mod stall;
mod state;
mod table;
mod transaction;
mod withheld;

pub use connections::{Connections, Directive, PROTECTED_MODE, TOO_MANY_CLIENTS};
pub use moving::MovingConnection;
pub use state::UNAUTHENTICATED_BYTES;
pub use table::ConnectionId;

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::order::{Job, Order, Worker, maintenance};
use crate::server::Rules;
use crate::stats::ticks;
use cron::Cron;

/// How often a turn goes round while it makes progress, before the sockets are looked at again.
const LAPS_PER_TURN: usize = 8;
/// How long a slow round or the postponed reads run in a turn: half as long as all else has since their last slice, so
/// that they get a third of a busy core, but within these bounds.
const SLICE_US: RangeInclusive<u64> = 100..=500;

pub struct Core {
    pub connections: Connections,
    worker: Worker,
    cron: Cron,
    /// When the last slice ended, if there is more to come, and whether the last turn went without one.
    sliced_ticks: Option<u64>,
    owes_slice: bool,
}

impl Core {
    pub fn new(order: Arc<Order>, core: usize, now_ms: u64) -> Core {
        let mut connections = Connections::new(order.clone(), core, now_ms);
        connections.dispatcher.start(maintenance::tidy(core, &order.server));
        Core {
            connections,
            worker: Worker::new(order, core),
            cron: Cron::default(),
            sliced_ticks: None,
            owes_slice: false,
        }
    }

    #[inline]
    pub fn rules(&self) -> &Rules {
        self.connections.dispatcher.rules()
    }

    /// Has a job's first slice go into the next turn.
    pub fn start(&mut self, job: Job) {
        self.connections.dispatcher.start(job);
    }

    /// Does what can be done now, and says whether there was anything.
    pub fn turn(&mut self) -> bool {
        self.connections.server.mailboxes.wake_unwoken();
        self.connections.time_out_waits();
        // Other cores have waited while this one was at its sockets.
        let mut had_work = self.work();
        had_work |= self.collect();
        for _ in 0..LAPS_PER_TURN {
            let has_dispatched = self.dispatch();
            let has_worked = self.work();
            let has_collected = self.collect();
            if !(has_dispatched || has_worked || has_collected) {
                break;
            }
            had_work = true;
        }
        if !self.has_long_work() {
            return had_work;
        }
        // The replies of this turn leave first, but a slice is never put off twice.
        self.owes_slice = had_work && !self.owes_slice;
        if !self.owes_slice {
            self.slice();
        }
        true
    }

    #[inline]
    fn has_long_work(&self) -> bool {
        self.worker.has_slow_rounds() || self.connections.reads.has_runnable()
    }

    fn slice(&mut self) {
        let away_us = self.sliced_ticks.map_or(0, |since| ticks::to_micros(ticks::now().saturating_sub(since)));
        let slice_ticks = ticks::from_micros((away_us / 2).clamp(*SLICE_US.start(), *SLICE_US.end()));
        self.worker.advance_slow_round(slice_ticks);
        self.connections.advance_reads(ticks::now() + slice_ticks);
        self.sliced_ticks = self.has_long_work().then(ticks::now);
    }

    /// The first step of a lap: puts what the connections have sent into the order.
    pub fn dispatch(&mut self) -> bool {
        if !self.connections.has_plans() {
            return false;
        }
        if !self.connections.dispatcher.begin() {
            if self.connections.server.is_busy() {
                self.connections.plan_beside_script();
            }
            return false;
        }
        self.connections.plan();
        let now_ms = self.connections.now_ms;
        if let Some((draft, chunk)) = self.connections.chunks.committed.take() {
            self.worker.post_draft(draft, now_ms, || self.connections.pass_turn(chunk));
        }
        self.worker.post(&mut self.connections.dispatcher, now_ms);
        true
    }

    /// The second: runs what is due at its own shard, and at those whose leases it has taken.
    pub fn work(&mut self) -> bool {
        let had_work = self.worker.work();
        // The work may have been long, and the next lap must not start from the time before it.
        self.connections.now_ms = self.connections.now_ms.max(self.worker.clock_ms());
        had_work
    }

    /// The third: takes in replies and messages.
    pub fn collect(&mut self) -> bool {
        self.connections.has_news() && self.connections.collect()
    }

    /// For a core that would otherwise sleep: runs a neighbour's part that its own clients wait for.
    pub fn help(&mut self) -> bool {
        self.is_awaiting() && self.worker.help()
    }

    /// Whether any of its rounds is in flight.
    #[inline]
    pub fn is_awaiting(&self) -> bool {
        !self.connections.dispatcher.is_idle()
    }

    /// Whether a turn would find work. Whoever makes this true for a parked core also wakes it.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.worker.has_work()
            || self.has_long_work()
            || self.connections.has_news()
            || self.connections.has_plans()
            || self.connections.has_directives()
    }

    /// When [`Core::background`] is next due.
    #[inline]
    pub fn background_due_ms(&self) -> u64 {
        let tick_ms = self.cron.due_ms(&self.connections);
        self.connections.dispatcher.next_slice_ms().map_or(tick_ms, |due_ms| due_ms.min(tick_ms))
    }

    /// When the next blocked client times out.
    #[inline]
    pub fn next_timeout_ms(&self) -> u64 {
        self.connections.timeouts.first().map_or(u64::MAX, |(due_ms, _)| *due_ms)
    }

    /// Does one slice of each piece of background work that is due.
    pub fn background(&mut self) {
        if self.cron.due_ms(&self.connections) <= self.connections.now_ms {
            self.cron.tick(&mut self.connections);
        }
        self.connections.dispatcher.release_slices(self.connections.now_ms);
        self.turn();
    }
}
