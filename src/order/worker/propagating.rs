//! Brings finished rounds to the propagator, and serves its queue.

use super::Worker;
use crate::keyspace::ShardSet;
use crate::order::backlog::Judgement;
use crate::order::propagation::Filling;
use crate::order::round::{OwnedRound, drop_share};
use crate::order::shard_queue::{QueueEntry, ShardLease, signal};
use crate::order::waiting::Milestone;

/// How many rounds the propagator takes before it hands their writes on.
const ROUNDS_PER_FLUSH: usize = 64;
const KEPT_PROPAGATIONS: usize = 8;

/// What to do about the head of the propagator's queue.
enum Head {
    Serve,
    LookAgain,
    Stop,
}

impl Worker {
    /// Fills a round's place in the propagator's queue, and sends it home.
    pub(super) fn hand_to_propagator(&mut self, mut round: OwnedRound) {
        let propagation = round.propagation.take().expect("the round has a place there");
        let filling = Filling::of(&mut round, &self.order);
        propagation.note_touches(&mut round);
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
        propagation.fill(filling, &self.order);
        if is_small {
            self.filled.truncate(KEPT_PROPAGATIONS - 1);
            self.filled.push_front(propagation);
        }
        self.attend_to_propagator();
    }

    #[inline]
    pub(super) fn attend_to_propagator(&mut self) {
        let propagator = &self.order.queues[self.order.propagator()];
        signal([propagator]);
        self.leases.extend(propagator.take());
    }

    /// Propagates the rounds that are ready, and then gives the lease to a joint round that is next, or lets go of it.
    pub(super) fn serve_propagator(&mut self, mut lease: Box<ShardLease>) {
        let index = self.order.propagator();
        if self.budget == 0 {
            self.owes_propagator = true;
            _ = self.order.queues[index].put_back(lease);
            return;
        }
        self.budget -= 1;
        self.order.queues[index].clear_signal();
        let mut joint = None;
        let mut served = 0;
        let mut milestone = None::<Milestone>;
        while served < ROUNDS_PER_FLUSH && joint.is_none() {
            let has_backlog = !lease.backlog.is_empty();
            let head = lease.peek(&self.order.queues[index], &mut self.nodes).map(|(entry, _)| entry.is_late());
            let is_in_order = !has_backlog && head != Some(true);
            let head = match head {
                None if is_in_order => Head::Stop,
                Some(_) if is_in_order => Head::Serve,
                _ => self.judge_head(&mut lease, head.is_some()),
            };
            match head {
                Head::Stop => break,
                Head::LookAgain => {}
                Head::Serve => match lease.pop() {
                    QueueEntry::Propagation(place) => {
                        let ticket = place.ticket.get();
                        if is_in_order {
                            self.order.note_propagated(ticket);
                        }
                        if let Some((core, aof_offset)) = place.propagate(lease.propagator(), &self.order) {
                            let ticket = if is_in_order { ticket } else { lease.backlog.complete_before(ticket) };
                            let mut cores = milestone.map_or_else(ShardSet::default, |earlier| earlier.cores);
                            cores.insert(core);
                            milestone = Some(Milestone { ticket, aof_offset, cores });
                            self.propagated.push((place, aof_offset));
                        }
                    }
                    QueueEntry::Lease(round) => joint = Some(round),
                    QueueEntry::Part(..) => unreachable!("a part is for a shard"),
                },
            }
            served += 1;
        }
        let gate = &self.order.server.replication.gate;
        if let Some(milestone) = milestone.filter(|_| gate.is_on()) {
            gate.note_propagated(milestone.ticket);
        }
        lease.propagator().log.flush();
        if served == 0 {
            lease.drop_void_entries(&self.order.queues[index], &mut self.nodes);
        }
        // A round that only passes through gives no signal when it has its number.
        self.owes_propagator |= lease.awaits_number;
        match &joint {
            Some(round) => round.joint.lock().leases.push(lease),
            None if served == ROUNDS_PER_FLUSH => self.leases.push(lease),
            None => self.let_go(lease),
        }
        for (place, aof_offset) in self.propagated.drain(..) {
            place.conclude(aof_offset);
        }
        if let Some(milestone) = milestone {
            self.order.wake_at(milestone);
        }
        if let Some(round) = joint.and_then(drop_share) {
            self.move_on(round);
        }
    }

    /// For when there is a [backlog](crate::order::backlog), or the head is late.
    #[cold]
    fn judge_head(&mut self, lease: &mut ShardLease, is_ready: bool) -> Head {
        let stale = lease.backlog.take_if_stale(&self.order);
        if !stale.is_empty() {
            lease.put_ahead(stale);
            return Head::LookAgain;
        }
        if !is_ready {
            return Head::Stop;
        }
        match lease.head_and_backlog() {
            (QueueEntry::Propagation(place), backlog) => match backlog.judge(place, &self.order) {
                Judgement::Propagate => return Head::Serve,
                Judgement::Stop => return Head::Stop,
                Judgement::Held => drop(lease.pop()),
                Judgement::Preceded(places) => lease.put_ahead(places),
            },
            (QueueEntry::Lease(round), backlog) if backlog.admits(round) => return Head::Serve,
            (QueueEntry::Lease(round), _) => {
                let oldest = self.order.server.slow_work.blockages().first().map(|(id, _)| *id);
                let Some(blocker) = oldest.filter(|_| round.is_recallable()) else { return Head::Stop };
                let entry = lease.pop();
                self.recall(entry, lease.queue, blocker);
            }
            (QueueEntry::Part(..), _) => unreachable!("a part is for a shard"),
        }
        Head::LookAgain
    }
}
