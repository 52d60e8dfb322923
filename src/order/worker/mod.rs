//! The half of a core that serves the shards' queues, and moves rounds on. It also [posts](posting) them.

mod posting;
mod propagating;
pub(super) mod slow;

use std::collections::VecDeque;
use std::sync::Arc;

use super::executor::Executor;
use super::propagation::Propagation;
use super::round::{OwnedRound, Round, SharedRound, drop_share};
use super::shard_queue::{EntryNodes, QueueEntry, ShardLease, signal};
use super::waiting::{self, Milestone, RunFilter};
use super::{Order, hold};
use crate::keyspace::ShardSet;
use crate::propagation::ListenerCounts;
use crate::server::SLOW_US;
use crate::stats::ticks;
use slow::{Holdings, SlowRound};

/// How many parts and joint rounds a core runs before it looks after its own connections again.
const ROUNDS_PER_TURN: usize = 64;
/// A round that takes everything counts as so many.
const CHAINED_ROUND_COST: usize = 8;
/// The origin of a round with more parts than this encodes its effects. The shard that is furthest behind finishes nearly
/// all such rounds, and would never catch up.
const MAX_PARTS_TO_ENCODE: usize = 8;

pub struct Worker {
    order: Arc<Order>,
    core: usize,
    executor: Executor,
    /// The work that it has set aside, in the order of their next slices.
    slow_rounds: VecDeque<SlowRound>,
    spare_executors: Vec<Executor>,
    /// [`SLOW_US`] in ticks.
    slow_ticks: u64,
    /// As they were when a joint round last took the propagator here.
    listener_counts: ListenerCounts,
    /// The shards whose memory is on this core's node.
    neighbours: ShardSet,
    /// The shards that this core's rounds in flight may still wait for.
    awaited: ShardSet,
    #[expect(clippy::vec_box, reason = "a lease is handed over as one pointer")]
    leases: Vec<Box<ShardLease>>,
    /// The shards that it is to serve for rounds that it has posted. It takes each lease only when it comes to it, so
    /// that a slow command on one holds up no other.
    promised: ShardSet,
    /// Rounds of its own that wait for no queue any longer, and that it is to move on.
    ready: Vec<OwnedRound>,
    /// The places of waiting rounds that have been propagated, with their offsets in the AOF, until the streams are flushed.
    propagated: Vec<(Arc<Propagation>, u64)>,
    /// The last few small places that it has filled. It frees them, so that the propagator's holder need not.
    filled: VecDeque<Arc<Propagation>>,
    nodes: EntryNodes,
    /// What is left of [`ROUNDS_PER_TURN`].
    budget: usize,
    /// Whether it has left the propagator with work, for lack of time.
    owes_propagator: bool,
}

impl Worker {
    pub fn new(order: Arc<Order>, core: usize) -> Worker {
        let places = &order.server.plan.shards;
        let neighbours = (0..places.len()).filter(|&shard| places[shard].node == places[core].node).collect();
        let executor = Executor::new(order.clone(), core).expect("a core that has a stack can have another");
        Worker {
            order,
            core,
            executor,
            slow_rounds: VecDeque::new(),
            spare_executors: Vec::new(),
            slow_ticks: ticks::from_micros(SLOW_US),
            listener_counts: ListenerCounts::default(),
            neighbours,
            awaited: ShardSet::default(),
            leases: Vec::new(),
            promised: ShardSet::default(),
            ready: Vec::new(),
            propagated: Vec::new(),
            filled: VecDeque::new(),
            nodes: EntryNodes::default(),
            budget: 0,
            owes_propagator: false,
        }
    }

    /// The latest time that its work has seen, on the clock that never steps.
    #[inline]
    pub fn clock_ms(&self) -> u64 {
        self.executor.runner().checkpoint.clock_ms
    }

    /// Whether [`Worker::work`] would find something to do.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.leases.is_empty()
            || !self.promised.is_empty()
            || !self.ready.is_empty()
            || self.owes_propagator
            || !self.order.handed_back[self.core].is_empty()
            || self.order.queues[self.core].is_unattended()
    }

    /// Serves this core's own shard, and those whose leases it has just taken. Says whether there were any.
    pub fn work(&mut self) -> bool {
        if self.order.queues[self.core].is_unattended() {
            self.leases.extend(self.order.queues[self.core].take());
        }
        if std::mem::take(&mut self.owes_propagator) {
            self.leases.extend(self.order.queues[self.order.propagator()].take());
        }
        let mut had_rounds = false;
        while !self.order.handed_back[self.core].is_empty() {
            let mut round = self.order.handed_back[self.core].pop().expect("only this core takes them");
            if round.joint.get_mut().leases.is_empty() {
                self.hand_to_propagator(round);
            } else {
                self.ready.push(round);
            }
            had_rounds = true;
        }
        self.serve_leases(false) || had_rounds
    }

    /// For a core with nothing else to do: serves the neighbours' shards that its own rounds wait for,
    /// where their cores are busy elsewhere. Says whether there were any.
    pub fn help(&mut self) -> bool {
        let queues =
            self.awaited.iter().filter(|&shard| self.neighbours.contains(shard)).map(|shard| &self.order.queues[shard]);
        self.leases.extend(queues.filter(|queue| queue.is_unattended()).find_map(|queue| queue.take()));
        self.serve_leases(true)
    }

    fn serve_leases(&mut self, is_eager: bool) -> bool {
        let had_work = !self.leases.is_empty() || !self.promised.is_empty() || !self.ready.is_empty();
        self.budget = ROUNDS_PER_TURN;
        while let Some(round) = self.ready.pop() {
            self.move_on(round);
        }
        let mut promised = std::mem::take(&mut self.promised).iter();
        while let Some(lease) = self.leases.pop().or_else(|| promised.find_map(|shard| self.order.queues[shard].take()))
        {
            if lease.propagator.is_some() {
                self.serve_propagator(lease);
            } else {
                self.serve_shard(lease, is_eager);
            }
        }
        had_work
    }

    /// Serves the next entry of a shard's queue and keeps its lease for more, or else lets go of the lease.
    fn serve_shard(&mut self, mut lease: Box<ShardLease>, is_eager: bool) {
        let shard = lease.queue;
        let queue = &self.order.queues[shard];
        queue.clear_signal();
        if !lease.reservations.is_empty()
            && let Some(mut round) = queue.next_collecting()
        {
            round.joint.get_mut().leases.push(lease);
            return self.collect_leases(round);
        }
        let Some((entry, reservations)) = lease.peek(queue, &mut self.nodes) else { return self.let_go(lease) };
        let is_for_this_core = match entry {
            QueueEntry::Lease(round) => self.budget > 0 || round.origin == self.core,
            _ => self.budget > 0 && self.may_run_parts(shard, is_eager),
        };
        if !is_for_this_core {
            signal([queue]);
            return self.let_go(lease);
        }
        if !reservations.is_empty() && !entry.is_admitted(reservations, self.order.server.slow_work.has_rounds()) {
            // Whoever runs the round that it waits for will hold this lease, and go on with the queue.
            return self.let_go(lease);
        }
        match lease.pop() {
            QueueEntry::Part(round, part) => self.run_part(lease, round, part),
            QueueEntry::Lease(round) => {
                self.arrive(lease, &round);
                self.leave(round);
            }
            QueueEntry::Propagation(_) => unreachable!("only the propagator's queue has such an entry"),
        }
    }

    /// For a round that one of its queues has served.
    #[inline]
    fn leave(&mut self, round: SharedRound) {
        if let Some(round) = drop_share(round) {
            self.move_on(round);
        }
    }

    /// For a joint round that has reached the head of a queue.
    fn arrive(&mut self, mut lease: Box<ShardLease>, round: &Round) {
        round.hold.begin();
        match round.reserves {
            Some(slots) => {
                lease.reservations.add(round.ticket.get(), slots);
                self.leases.push(lease);
            }
            None => round.joint.lock().leases.push(lease),
        }
    }

    /// Gets a round the leases of the shards where it has reservations, in their order, and then runs it. If another core
    /// has one, that core carries on.
    fn collect_leases(&mut self, mut round: OwnedRound) {
        for shard in round.shards_to_collect().iter().skip(round.joint.get_mut().leases.len()) {
            let queue = &self.order.queues[shard];
            let held = self.leases.iter().rposition(|lease| lease.queue == shard).map(|at| self.leases.remove(at));
            let Some(lease) = held.or_else(|| queue.take()) else {
                queue.ask_for_lease(round);
                signal([queue]);
                return self.leases.extend(queue.take());
            };
            round.joint.get_mut().leases.push(lease);
        }
        self.complete(round);
    }

    #[inline]
    fn may_run_parts(&self, shard: usize, is_eager: bool) -> bool {
        let is_unserved = || is_eager || self.order.server.mailboxes.is_parked(shard);
        shard == self.core || (self.neighbours.contains(shard) && is_unserved())
    }

    /// Puts a lease back. If its queue has been signalled meanwhile, the shard's own core serves it. The propagator has
    /// no core, so this one does.
    fn let_go(&mut self, lease: Box<ShardLease>) {
        let index = lease.queue;
        let queue = &self.order.queues[index];
        let is_signalled = queue.put_back(lease);
        if is_signalled && index == self.order.propagator() {
            self.leases.extend(queue.take());
        } else if is_signalled && index != self.core {
            self.order.server.mailboxes.wake(index);
        }
    }

    fn run_part(&mut self, mut lease: Box<ShardLease>, round: SharedRound, part: usize) {
        self.budget -= 1;
        let counters = &self.order.server.stats.core(self.core).counters;
        if lease.queue != self.core {
            counters.borrowed_parts.add(1);
        }
        if !lease.reservations.is_empty() {
            counters.passing_parts.add(1);
        }
        let mut runner = self.executor.runner();
        runner.keys.hold(lease.shard.take().expect("a part is for a shard"));
        runner.keys.is_out_of_order = lease.reservations.begin_running(round.ticket.get());
        runner.start(round.ticket.get(), round.now_ms(), &round.rules);
        let start_ticks = runner.start_ticks;
        drop(runner);
        self.executor.give_part(round, part);
        if !self.executor.run(start_ticks + self.slow_ticks) {
            let holdings = Holdings { leases: vec![lease], propagation: None };
            let Some(mut holdings) = self.set_aside(holdings, start_ticks) else { return };
            lease = holdings.leases.remove(0);
        }
        let round = self.executor.take_split_round().expect("it was given a part");
        self.end_part(lease, round);
    }

    #[inline]
    fn end_part(&mut self, mut lease: Box<ShardLease>, round: SharedRound) {
        lease.shard = self.executor.runner().keys.release();
        self.leases.push(lease);
        self.leave(round);
    }

    /// For a round that all of its queues have served.
    fn move_on(&mut self, round: OwnedRound) {
        if round.reserves.is_some() { self.collect_leases(round) } else { self.complete(round) }
    }

    /// For a round whose parts have all run, or that has all of its leases.
    fn complete(&mut self, mut round: OwnedRound) {
        loop {
            let mut follower = None;
            match round.recalled_by() {
                _ if !round.needs.is_joint => {}
                Some(blocker) => self.undo_joint(&mut round, blocker),
                None => {
                    let Some(finished) = self.run_joint(round) else { return };
                    round = finished;
                    follower = self.end_joint(&mut round);
                }
            }
            self.pass_on(round);
            match follower {
                Some(follower) if self.budget > 0 => round = follower,
                Some(follower) => return self.hand_back(follower),
                None => return,
            }
        }
    }

    /// For a round that is done with its shards.
    #[inline]
    fn pass_on(&mut self, round: OwnedRound) {
        let is_wide = round.parts.len() > MAX_PARTS_TO_ENCODE && !round.has_left_another;
        if round.propagation.is_none() {
            self.send_home(round);
        } else if is_wide && round.origin != self.core && !round.rules.audience().is_empty() {
            self.hand_back(round);
        } else {
            self.hand_to_propagator(round);
        }
    }

    fn hand_back(&self, round: OwnedRound) {
        let origin = round.origin;
        self.order.handed_back[origin].push(round);
        self.order.server.mailboxes.wake(origin);
    }

    /// Returns the round, unless it has been set aside.
    fn run_joint(&mut self, mut round: OwnedRound) -> Option<OwnedRound> {
        let cost = if self.order.is_chainable(&round) { CHAINED_ROUND_COST } else { 1 };
        self.budget = self.budget.saturating_sub(cost);
        let ticket = round.ticket.get();
        let mut runner = self.executor.runner();
        runner.context.is_propagated = round.needs.propagator || round.is_propagated();
        runner.keys.is_out_of_order = false;
        let mut has_passed_backlog = false;
        for lease in &mut round.joint.get_mut().leases {
            runner.keys.is_out_of_order |= lease.reservations.begin_running(ticket);
            if let Some(shard) = lease.shard.take() {
                runner.keys.hold(shard);
            } else {
                has_passed_backlog = !lease.backlog.is_empty();
                self.listener_counts = lease.propagator().listener_counts();
                runner.context.propagator = lease.propagator.take();
            }
        }
        round.has_passed_backlog = has_passed_backlog;
        runner.start(ticket, round.now_ms(), &round.rules);
        if let Some(propagator) = &mut runner.context.propagator {
            round.turn = propagator.take_turn(ticket);
            runner.context.ticket = round.turn;
        }
        let Round { joint, rules, propagation, .. } = &mut *round;
        if let Some(job) = &mut joint.get_mut().job {
            runner.run_job(job, rules);
            return Some(round);
        }
        let start_ticks = runner.start_ticks;
        drop(runner);
        let mut holdings =
            Holdings { leases: std::mem::take(&mut joint.get_mut().leases), propagation: propagation.take() };
        self.executor.give_joint(round);
        if !self.executor.run(start_ticks + self.slow_ticks) {
            holdings = self.set_aside(holdings, start_ticks)?;
        }
        Some(self.take_joint(holdings))
    }

    #[inline]
    fn take_joint(&mut self, holdings: Holdings) -> OwnedRound {
        let mut round = self.executor.take_joint();
        round.joint.get_mut().leases = holdings.leases;
        round.propagation = holdings.propagation;
        round
    }

    /// For a joint round that has run. Returns the round that follows it in its chain, if any, which then has the leases.
    fn end_joint(&mut self, round: &mut Round) -> Option<OwnedRound> {
        let is_chainable = self.order.is_chainable(round);
        let ticket = round.ticket.get();
        let runner = &mut *self.executor.runner();
        let joint = round.joint.get_mut();
        self.order.follow_clock(&runner.checkpoint);
        let undurable_runs = match self.order.safe_ticket(&round.rules) {
            Some(safe_ticket) => waiting::undurable_runs(&round.runs, &mut runner.keys, safe_ticket),
            None => RunFilter::NONE,
        };
        let has_side_effects = runner.finish(&mut joint.side_effects, undurable_runs);
        let due = runner.context.propagator.as_mut().and_then(|propagator| propagator.log.end_round());
        if let Some(due) = due.filter(|due| due.has_written || !round.runs.is_empty()) {
            round.aof_offset = due.aof_offset;
        }
        let mut follower = if is_chainable { self.order.take_follower(ticket) } else { None };
        hold::end(round, follower.as_deref(), runner.start_ticks, &self.order, self.core, &mut self.nodes);
        let leases = &mut round.joint.get_mut().leases;
        for lease in leases.iter_mut().rev() {
            if lease.queue == self.order.propagator() {
                lease.propagator = runner.context.propagator.take();
            } else {
                lease.shard = runner.keys.release();
            }
        }
        if let Some(follower) = &mut follower {
            self.order.server.stats.core(self.core).counters.chained_rounds.add(1);
            follower.hold.begin();
            std::mem::swap(leases, &mut follower.joint.get_mut().leases);
        }
        self.leases.extend(leases.drain(..).rev());
        if has_side_effects {
            round.note_side_effects();
        }
        self.end_exclusive(round);
        follower
    }

    #[inline]
    fn end_exclusive(&self, round: &Round) {
        if round.needs.is_exclusive {
            self.order.barrier.open(round.rules.clone());
            self.order.server.mailboxes.wake_all();
        }
    }

    /// For a round that waits for no propagation.
    #[inline]
    fn send_home(&mut self, mut round: OwnedRound) {
        let order = &*self.order;
        let origin = round.origin;
        // The AOF may lack earlier rounds, if this one has passed them.
        let ticket = if round.has_passed_backlog { 0 } else { round.ticket.get() };
        let aof_offset = round.aof_offset;
        if aof_offset == 0 {
            round.resume_served(&order.server);
        }
        order.returns[origin].push(round);
        if aof_offset != 0 {
            order.wake_at(Milestone { ticket, aof_offset, cores: ShardSet::one(origin) });
        } else if origin != self.core {
            order.server.mailboxes.wake(origin);
        }
    }
}
