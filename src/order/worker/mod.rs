//! The half of a core that serves the shards' queues, and moves rounds on. It also [posts](posting) them.

mod posting;

use std::collections::VecDeque;
use std::sync::Arc;

use super::propagation::{Filling, Propagation};
use super::round::{OwnedRound, Round, drop_share};
use super::runner::{Pump, Runner};
use super::shard_queue::{EntryNodes, QueueEntry, ShardLease, signal};
use super::waiting::{self, Milestone, RunFilter};
use super::{Order, hold};
use crate::keyspace::{Destinations, ShardSet};

/// How many parts and joint rounds a core runs before it looks after its own connections again.
const ROUNDS_PER_TURN: usize = 64;
/// A round that takes everything counts as so many.
const CHAINED_ROUND_COST: usize = 8;
/// How many rounds the propagator takes before it hands their writes on.
const ROUNDS_PER_FLUSH: usize = 64;
/// The origin of a round with more parts than this encodes its effects. The shard that is furthest behind finishes nearly
/// all such rounds, and would never catch up.
const MAX_PARTS_TO_ENCODE: usize = 8;
const KEPT_PROPAGATIONS: usize = 8;

pub struct Worker {
    order: Arc<Order>,
    core: usize,
    runner: Runner,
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
        let runner = Runner::new(order.server.clone(), core);
        Worker {
            order,
            core,
            runner,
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
        self.runner.checkpoint.clock_ms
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
    pub fn work(&mut self, pump: Pump) -> bool {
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
        self.serve_leases(false, pump) || had_rounds
    }

    /// For a core with nothing else to do: serves the neighbours' shards that its own rounds wait for,
    /// where their cores are busy elsewhere. Says whether there were any.
    pub fn help(&mut self, pump: Pump) -> bool {
        let queues =
            self.awaited.iter().filter(|&shard| self.neighbours.contains(shard)).map(|shard| &self.order.queues[shard]);
        self.leases.extend(queues.filter(|queue| queue.is_unattended()).find_map(|queue| queue.take()));
        self.serve_leases(true, pump)
    }

    fn serve_leases(&mut self, is_eager: bool, pump: Pump) -> bool {
        let had_work = !self.leases.is_empty() || !self.promised.is_empty() || !self.ready.is_empty();
        self.budget = ROUNDS_PER_TURN;
        while let Some(round) = self.ready.pop() {
            self.move_on(round, pump);
        }
        let mut promised = std::mem::take(&mut self.promised).iter();
        while let Some(lease) = self.leases.pop().or_else(|| promised.find_map(|shard| self.order.queues[shard].take()))
        {
            if lease.propagator.is_some() {
                self.serve_propagator(lease, pump);
            } else {
                self.serve_shard(lease, is_eager, pump);
            }
        }
        had_work
    }

    /// Serves the next entry of a shard's queue and keeps its lease for more, or else lets go of the lease.
    fn serve_shard(&mut self, mut lease: Box<ShardLease>, is_eager: bool, pump: Pump) {
        let shard = lease.queue;
        let queue = &self.order.queues[shard];
        queue.clear_signal();
        if !lease.reservations.is_empty()
            && let Some(mut round) = queue.next_collecting()
        {
            round.joint.get_mut().leases.push(lease);
            return self.collect_leases(round, pump);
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
        let is_admitted = match entry {
            QueueEntry::Part(round, part) => reservations.admit_part(round, *part),
            QueueEntry::Lease(round) => reservations.admit_joint(round),
            QueueEntry::Propagation(_) => unreachable!("only the propagator's queue has such an entry"),
        };
        if !is_admitted {
            // Whoever runs the round that it waits for will hold this lease, and go on with the queue.
            return self.let_go(lease);
        }
        let round = match lease.pop() {
            QueueEntry::Part(round, part) => {
                self.run_part(&mut lease, &round, part, pump);
                self.leases.push(lease);
                round
            }
            QueueEntry::Lease(round) => {
                self.arrive(lease, &round);
                round
            }
            QueueEntry::Propagation(_) => unreachable!("the entry was just peeked"),
        };
        if let Some(round) = drop_share(round) {
            self.move_on(round, pump);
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
    fn collect_leases(&mut self, mut round: OwnedRound, pump: Pump) {
        for shard in round.needs.shards.iter().skip(round.joint.get_mut().leases.len()) {
            let queue = &self.order.queues[shard];
            let held = self.leases.iter().rposition(|lease| lease.queue == shard).map(|at| self.leases.remove(at));
            let Some(lease) = held.or_else(|| queue.take()) else {
                queue.ask_for_lease(round);
                signal([queue]);
                return self.leases.extend(queue.take());
            };
            round.joint.get_mut().leases.push(lease);
        }
        self.complete(round, pump);
    }

    /// Propagates the rounds that are ready, and then gives the lease to a joint round that is next, or lets go of it.
    fn serve_propagator(&mut self, mut lease: Box<ShardLease>, pump: Pump) {
        let order = &*self.order;
        let queue = &order.queues[order.propagator()];
        if self.budget == 0 {
            self.owes_propagator = true;
            _ = queue.put_back(lease);
            return;
        }
        self.budget -= 1;
        queue.clear_signal();
        let mut joint = None;
        let mut served = 0;
        let mut waiting_cores = ShardSet::default();
        while served < ROUNDS_PER_FLUSH && joint.is_none() && lease.peek(queue, &mut self.nodes).is_some() {
            served += 1;
            match lease.pop() {
                QueueEntry::Propagation(entry) => {
                    if let Some((core, aof_offset)) = entry.propagate(lease.propagator(), order) {
                        waiting_cores.insert(core);
                        self.propagated.push((entry, aof_offset));
                    }
                }
                QueueEntry::Lease(round) => joint = Some(round),
                QueueEntry::Part(..) => unreachable!("a part is for a shard"),
            }
        }
        lease.propagator().log.flush();
        if served == 0 {
            lease.drop_void_entries(queue, &mut self.nodes);
        }
        // A round that only passes through gives no signal when it has its number.
        self.owes_propagator |= lease.awaits_number;
        match &joint {
            Some(round) => round.joint.lock().leases.push(lease),
            None if served == ROUNDS_PER_FLUSH => self.leases.push(lease),
            None => self.let_go(lease),
        }
        let last = self.propagated.last().map(|(entry, aof_offset)| (entry.ticket.get(), *aof_offset));
        for (entry, aof_offset) in self.propagated.drain(..) {
            entry.conclude(aof_offset);
        }
        if let Some((ticket, aof_offset)) = last {
            self.order.wake_at(Milestone { ticket, aof_offset, cores: waiting_cores });
        }
        if let Some(round) = joint.and_then(drop_share) {
            self.move_on(round, pump);
        }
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

    fn run_part(&mut self, lease: &mut ShardLease, round: &Round, part: usize, pump: Pump) {
        self.budget -= 1;
        let mut part = round.parts[part].lock();
        let counters = &self.order.server.stats.core(self.core).counters;
        if lease.queue != self.core {
            counters.borrowed_parts.add(1);
        }
        if !lease.reservations.is_empty() {
            counters.passing_parts.add(1);
        }
        self.runner.keys.hold(lease.shard.take().expect("a part is for a shard"));
        self.runner.keys.is_out_of_order = lease.reservations.begin_running(round.ticket.get());
        self.runner.context.is_propagated = part.is_propagated;
        self.runner.start(round.ticket.get(), round.now_ms(), &round.rules);
        self.runner.run_part(&round.runs, &mut part, &round.rules, pump);
        self.order.follow_clock(&self.runner.checkpoint);
        let undurable_runs = match round.rules.logs.contains(Destinations::AOF) {
            true => part.undurable_runs(&round.runs, &self.runner.keys, self.order.durable_ticket()),
            false => RunFilter::NONE,
        };
        if self.runner.finish(&mut part.side_effects, undurable_runs) {
            round.note_side_effects();
        }
        lease.shard = self.runner.keys.release();
    }

    /// For a round that all of its queues have served.
    fn move_on(&mut self, round: OwnedRound, pump: Pump) {
        if round.reserves.is_some() { self.collect_leases(round, pump) } else { self.complete(round, pump) }
    }

    /// For a round whose parts have all run, or that has all of its leases.
    fn complete(&mut self, mut round: OwnedRound, pump: Pump) {
        loop {
            let follower = if round.needs.is_joint { self.run_joint(&mut round, pump) } else { None };
            let is_foreign = round.origin != self.core;
            if round.propagation.is_none() {
                self.send_home(round);
            } else if is_foreign && round.parts.len() > MAX_PARTS_TO_ENCODE && !round.rules.audience().is_empty() {
                self.hand_back(round);
            } else {
                self.hand_to_propagator(round);
            }
            match follower {
                Some(follower) if self.budget > 0 => round = follower,
                Some(follower) => return self.hand_back(follower),
                None => return,
            }
        }
    }

    fn hand_back(&self, round: OwnedRound) {
        let origin = round.origin;
        self.order.handed_back[origin].push(round);
        self.order.server.mailboxes.wake(origin);
    }

    /// Fills a round's place in the propagator's queue, and sends it home.
    fn hand_to_propagator(&mut self, mut round: OwnedRound) {
        let propagation = round.propagation.take().expect("the round has a place there");
        let filling = Filling::of(&mut round, &self.order);
        if filling.is_awaited() {
            // The propagator wakes its origin, which must find it there.
            round.propagation = Some(propagation.clone());
            let origin = round.origin;
            let has_durable_run = (0..round.runs.len()).any(|index| !round.undurable_runs.contains(index));
            self.order.returns[origin].push(round);
            if has_durable_run && origin != self.core {
                self.order.server.mailboxes.wake(origin);
            }
        } else {
            self.send_home(round);
        }
        let is_small = filling.is_small();
        propagation.fill(filling);
        if is_small {
            self.filled.truncate(KEPT_PROPAGATIONS - 1);
            self.filled.push_front(propagation);
        }
        let propagator = &self.order.queues[self.order.propagator()];
        signal([propagator]);
        self.leases.extend(propagator.take());
    }

    /// Returns the round that follows it in its chain, if any, which then has the leases.
    fn run_joint(&mut self, round: &mut Round, pump: Pump) -> Option<OwnedRound> {
        let is_chainable = self.order.is_chainable(round);
        self.budget = self.budget.saturating_sub(if is_chainable { CHAINED_ROUND_COST } else { 1 });
        let ticket = round.ticket.get();
        let now_ms = round.now_ms();
        let runner = &mut self.runner;
        runner.context.is_propagated = round.needs.propagator || round.is_propagated();
        let joint = round.joint.get_mut();
        runner.keys.is_out_of_order = false;
        for lease in &mut joint.leases {
            runner.keys.is_out_of_order |= lease.reservations.begin_running(ticket);
            match lease.shard.take() {
                Some(shard) => runner.keys.hold(shard),
                None => runner.context.propagator = lease.propagator.take(),
            }
        }
        runner.start(ticket, now_ms, &round.rules);
        let run_ticks = runner.context.lap_ticks;
        match &mut joint.job {
            Some(job) => runner.run_job(job, &mut round.rules, pump),
            None => runner.run_joint(&mut round.runs, &mut round.rules, pump),
        }
        self.order.follow_clock(&runner.checkpoint);
        let undurable_runs = match round.rules.logs.contains(Destinations::AOF) {
            true => waiting::undurable_runs(&round.runs, &runner.keys, self.order.durable_ticket()),
            false => RunFilter::NONE,
        };
        let has_side_effects = runner.finish(&mut joint.side_effects, undurable_runs);
        let due = runner.context.propagator.as_mut().and_then(|propagator| propagator.log.end_round());
        if let Some(due) = due.filter(|due| due.has_written || !round.runs.is_empty()) {
            round.aof_offset = due.aof_offset;
        }
        let mut follower = if is_chainable { self.order.take_follower(ticket) } else { None };
        hold::end(round, follower.as_deref(), run_ticks, &self.order, self.core, &mut self.nodes);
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
        if round.needs.is_exclusive {
            self.order.barrier.open(round.rules.clone());
            self.order.server.mailboxes.wake_all();
        }
        follower
    }

    /// For a round that waits for no propagation.
    #[inline]
    fn send_home(&mut self, mut round: OwnedRound) {
        let order = &*self.order;
        let origin = round.origin;
        let ticket = round.ticket.get();
        let aof_offset = round.aof_offset;
        if aof_offset == 0 {
            round.resume_served(&order.server.mailboxes);
        }
        order.returns[origin].push(round);
        if aof_offset != 0 {
            order.wake_at(Milestone { ticket, aof_offset, cores: ShardSet::one(origin) });
        } else if origin != self.core {
            order.server.mailboxes.wake(origin);
        }
    }
}
