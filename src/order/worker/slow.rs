//! Keeps a slow part or joint round from delaying more than the work that needs its shards.
//!
//! Nobody knows beforehand how long a script will take. So everything runs in a fiber, and what has not ended after a
//! millisecond is *set aside*, with its leases. Its core goes on with other work, and gives it a slice in each turn.
//!
//! The round is then listed in [`SlowWork`](crate::server::SlowWork), and no core [plans](crate::order::patience) work for its
//! shards. That leaves what took a ticket in that first millisecond. Every millisecond, the core *sweeps* the queues:
//!
//! - A round that has done nothing yet is *recalled*. It leaves all its queues, gives back any lease, and goes home, where
//!   its connections go back in their input as if they had never been planned.
//! - A split round whose other parts may have run is [divided](crate::order::division).
//! - A round that must keep its ticket, such as a piece of a pipeline, waits. Whatever it holds or has reserved is listed too,
//!   and swept in turn.
//!
//! The last two kinds and the slow round itself are *late*, and the propagator [passes](crate::order::backlog) them.

use std::sync::Arc;

use super::Worker;
use crate::commands::Command;
use crate::keyspace::ShardSet;
use crate::order::division::Division;
use crate::order::executor::{Executor, Label, RUNNING};
use crate::order::propagation::Propagation;
use crate::order::round::{OwnedRound, Round, drop_share};
use crate::order::shard_queue::{QueueEntry, ShardLease};
use crate::server::{Blockage, RunningCommand, SlowId};
use crate::stats::ticks;

const SWEEP_PERIOD_US: u64 = 1000;
/// `INFO` waits so long for a shard's own figures.
const OVERDUE_US: u64 = 20_000;
const MAX_SPARE_EXECUTORS: usize = 2;

/// What is taken out of a joint round while it runs. A part has only its shard's lease.
#[derive(Default)]
pub(super) struct Holdings {
    #[expect(clippy::vec_box, reason = "a lease is handed over as one pointer")]
    pub leases: Vec<Box<ShardLease>>,
    pub propagation: Option<Arc<Propagation>>,
}

pub(super) struct SlowRound {
    executor: Executor,
    holdings: Holdings,
    label: Label,
    command: RunningCommand,
    sweep: Sweep,
    sweep_due_ticks: u64,
}

/// What the sweeps of one slow round have found.
#[derive(Default)]
struct Sweep {
    id: SlowId,
    blockage: Blockage,
    /// The rounds that had reserved slots on its shards before it began, and now want those shards.
    collecting: Vec<OwnedRound>,
}

impl Worker {
    /// For work that has paused. It returns the holdings only if it had to finish the work, for want of another stack.
    #[cold]
    pub(super) fn set_aside(&mut self, holdings: Holdings, started_ticks: u64) -> Option<Holdings> {
        let Ok(next) = self.spare_executors.pop().map_or_else(|| Executor::new(self.order.clone(), self.core), Ok)
        else {
            while !self.executor.run(u64::MAX) {}
            return Some(holdings);
        };
        let propagator = self.order.propagator();
        let queues = holdings.leases.iter().map(|lease| lease.queue);
        let shards = queues.clone().filter(|&queue| queue != propagator).collect();
        let has_propagator = queues.clone().any(|queue| queue == propagator);
        let slow_work = &self.order.server.slow_work;
        if has_propagator {
            *slow_work.listener_counts.lock() = self.listener_counts;
        }
        let label = RUNNING.get();
        let command = describe(label, RunningCommand { core: self.core, started_ticks, shards, ..Default::default() });
        let blockage = Blockage { shards, has_propagator, ..Blockage::default() };
        let sweep = Sweep { id: slow_work.add_round(command, blockage), blockage, collecting: Vec::new() };
        self.order.server.stats.core(self.core).counters.slow_rounds.add(1);
        self.mark_joint_late(holdings.propagation.as_deref());
        let executor = std::mem::replace(&mut self.executor, next);
        self.slow_rounds.push_back(SlowRound { executor, holdings, label, command, sweep, sweep_due_ticks: 0 });
        None
    }

    #[inline]
    pub fn has_slow_rounds(&self) -> bool {
        !self.slow_rounds.is_empty()
    }

    /// Gives the next of its slow rounds a slice of so many ticks.
    pub fn advance_slow_round(&mut self, slice_ticks: u64) {
        let Some(mut slow) = self.slow_rounds.pop_front() else { return };
        if ticks::now() >= slow.sweep_due_ticks {
            self.sweep(&mut slow);
        }
        RUNNING.set(slow.label);
        if slow.executor.run(ticks::now() + slice_ticks) {
            return self.end_slow_round(slow);
        }
        slow.label = RUNNING.get();
        self.slow_rounds.push_back(slow);
    }

    fn end_slow_round(&mut self, SlowRound { executor, mut holdings, sweep, .. }: SlowRound) {
        let server = &self.order.server;
        server.slow_work.remove_round(sweep.id);
        server.mailboxes.wake_all();
        self.spare_executors.push(std::mem::replace(&mut self.executor, executor));
        self.spare_executors.truncate(MAX_SPARE_EXECUTORS);
        self.ready.extend(sweep.collecting);
        if let Some(round) = self.executor.take_split_round() {
            return self.end_part(holdings.leases.pop().expect("a part has one shard"), round);
        }
        let mut round = self.take_joint(holdings);
        let follower = self.end_joint(&mut round);
        self.pass_on(round);
        self.ready.extend(follower);
    }

    fn sweep(&mut self, slow: &mut SlowRound) {
        let sweep = &mut slow.sweep;
        let listed = sweep.blockage;
        if let Some(round) = slow.executor.split_round() {
            self.divide(&round, sweep.id);
        }
        for lease in &mut slow.holdings.leases {
            self.sweep_collecting(lease, sweep);
            self.sweep_queue(lease, sweep);
        }
        for shard in sweep.blockage.reserved_shards.iter() {
            if let Some(mut lease) = self.order.queues[shard].take() {
                self.sweep_reserved(&mut lease, sweep);
                self.leases.push(lease);
            }
        }
        let now_ticks = ticks::now();
        slow.sweep_due_ticks = now_ticks + ticks::from_micros(SWEEP_PERIOD_US);
        sweep.blockage.is_overdue =
            ticks::to_micros(now_ticks.saturating_sub(slow.command.started_ticks)) >= OVERDUE_US;
        let server = &self.order.server;
        server.slow_work.set_command(sweep.id, describe(slow.label, slow.command));
        if sweep.blockage != listed {
            server.slow_work.set_blockage(sweep.id, sweep.blockage);
            server.mailboxes.wake_all();
        }
    }

    /// For a queue that cannot move until the slow round has ended.
    fn sweep_queue(&mut self, lease: &mut ShardLease, sweep: &mut Sweep) {
        lease.take_arrivals(&self.order.queues[lease.queue], &mut self.nodes);
        for entry in lease.remove_recallable() {
            self.recall(entry, lease.queue, sweep.id);
        }
        for round in lease.rounds() {
            if !round.needs.is_joint {
                self.divide(round, sweep.id);
                continue;
            }
            self.note_waiting(round, sweep);
            for held in &mut round.joint.lock().leases {
                match held.queue == self.order.propagator() {
                    true => sweep.blockage.has_propagator = true,
                    false => sweep.blockage.shards.insert(held.queue),
                }
                self.sweep_queue(held, sweep);
            }
        }
    }

    /// Frees the shards that rounds have collected on their way to this one.
    fn sweep_collecting(&mut self, lease: &mut ShardLease, sweep: &mut Sweep) {
        while let Some(mut round) = self.order.queues[lease.queue].next_collecting() {
            self.leases.append(&mut round.joint.get_mut().leases);
            if round.is_recallable() {
                lease.reservations.begin_running(round.ticket.get());
                round.recall(sweep.id);
                round.joint.get_mut().left_shards.insert(lease.queue);
                self.ready.push(round);
            } else {
                self.note_waiting(&round, sweep);
                sweep.collecting.push(round);
            }
        }
    }

    /// For a shard on which a waiting round has reserved slots. It stops only if work that needs those must keep its ticket.
    fn sweep_reserved(&mut self, lease: &mut ShardLease, sweep: &mut Sweep) {
        while let Some((entry, reservations)) = lease.peek(&self.order.queues[lease.queue], &mut self.nodes)
            && !entry.is_admitted(reservations, true)
        {
            if !entry.round().is_some_and(Round::is_recallable) {
                return self.sweep_queue(lease, sweep);
            }
            let entry = lease.pop();
            self.recall(entry, lease.queue, sweep.id);
        }
    }

    /// For a joint round that keeps its ticket.
    fn note_waiting(&mut self, round: &Round, sweep: &mut Sweep) {
        self.mark_joint_late(round.propagation.as_deref());
        if let Some(slots) = round.reserves {
            sweep.blockage.reserved_slots = sweep.blockage.reserved_slots.union(slots);
            sweep.blockage.reserved_shards = sweep.blockage.reserved_shards.union(round.needs.shards);
        }
    }

    fn mark_joint_late(&mut self, propagation: Option<&Propagation>) {
        if let Some(place) = propagation.filter(|place| !place.is_late()) {
            place.mark_joint_late(&self.order);
            self.attend_to_propagator();
        }
    }

    /// For a split round with a part that is unfinished, and will stay so while the caller has it.
    fn divide(&mut self, round: &Round, blocker: SlowId) {
        let mut joint = round.joint.lock();
        let is_first_look = joint.division.is_none();
        let division =
            joint.division.get_or_insert_with(|| Box::new(Division::new(round, self.order.server.shard_count())));
        if !(division.follow(round) || is_first_look) {
            return;
        }
        let (leaving, staying) = division.divide(round, blocker);
        self.order.server.stats.core(self.core).counters.divided_runs.add(leaving.len() as u64);
        let ahead = leaving.iter().filter_map(|round| round.propagation.clone()).collect();
        for round in leaving {
            self.pass_on(round);
        }
        if let Some(place) = &round.propagation {
            place.mark_split_late(ahead, staying, division.unfinished, &self.order);
            self.attend_to_propagator();
        }
    }

    /// Has a round leave one of its queues unserved. It passes through the others as usual, but will not run.
    pub(super) fn recall(&mut self, entry: QueueEntry, queue: usize, blocker: SlowId) {
        let (QueueEntry::Part(round, _) | QueueEntry::Lease(round)) = entry else {
            unreachable!("a place at the propagator cannot be recalled")
        };
        round.recall(blocker);
        if queue != self.order.propagator() {
            round.joint.lock().left_shards.insert(queue);
        }
        self.ready.extend(drop_share(round));
    }

    /// For a joint round that has been recalled, and has the leases of the queues that it has not left.
    #[cold]
    pub(super) fn undo_joint(&mut self, round: &mut Round, blocker: SlowId) {
        let mut ticket = round.ticket.get();
        for mut lease in round.joint.get_mut().leases.drain(..) {
            lease.reservations.begin_running(ticket);
            self.leases.push(lease);
        }
        let is_chainable = self.order.is_chainable(round);
        while is_chainable && let Some(follower) = self.order.take_follower(ticket) {
            ticket = follower.ticket.get();
            follower.recall(blocker);
            self.send_home(follower);
        }
        self.end_exclusive(round);
    }
}

fn describe((command, client_id): Label, running: RunningCommand) -> RunningCommand {
    RunningCommand { name: command.map_or("", Command::name), client_id, ..running }
}

impl Round {
    /// The shards whose leases it is to collect.
    #[inline]
    pub(super) fn shards_to_collect(&mut self) -> ShardSet {
        self.needs.shards.without(self.joint.get_mut().left_shards)
    }
}
