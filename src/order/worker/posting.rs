//! Gives a core's rounds their places in the order, and has their queues served.

use std::sync::Arc;

use super::Worker;
use crate::keyspace::ShardSet;
use crate::order::propagation::Propagation;
use crate::order::round::{OwnedRound, SEQUENCE_BITS, SharedRound, Ticket, drop_share};
use crate::order::shard_queue::{QueueEntry, signal};
use crate::order::{Dispatcher, Draft, Needs};
use crate::stats::ticks;

/// A part with this many steps takes longer than waking its shard's own core does.
const STEPS_WORTH_WAKING: usize = 384;
/// The origin of a round with more shards than this wakes their cores. It would run their parts one after another.
const MAX_STAND_INS: usize = 8;

impl Worker {
    /// Gives the rounds that `dispatcher` has planned their places in the order.
    pub fn post(&mut self, dispatcher: &mut Dispatcher, now_ms: u64) {
        if dispatcher.is_idle() {
            self.awaited = ShardSet::default();
        }
        dispatcher.seal(|round| self.post_round(round, now_ms));
    }

    /// Posts a draft, in a planning with the rules that it was made under. `numbered` is called once it has its tickets,
    /// before any core is woken, since the next draft waits only for that.
    pub fn post_draft(&mut self, draft: Draft, now_ms: u64, numbered: impl FnOnce()) {
        let mut needs = Needs::default();
        for mut round in draft.0 {
            round.sealed_ticks = ticks::now();
            needs.add(self.number(round, now_ms));
        }
        numbered();
        // Many more rounds follow, and a core that took these shards would be left with them all.
        self.announce(needs, false, false);
    }

    fn post_round(&mut self, mut round: OwnedRound, now_ms: u64) {
        let needs = round.needs;
        // A joint round on one shard is as well run by that shard's core, as a small part is.
        let takes_leases = needs.is_joint && needs.shards.is_several();
        let may_stand_in = needs.shards.len() <= MAX_STAND_INS
            && round.parts.iter_mut().all(|part| part.get_mut().steps.len() < STEPS_WORTH_WAKING);
        let needs = self.number(round, now_ms);
        self.announce(needs, takes_leases, may_stand_in);
    }

    /// Gives a round its place in the order, and returns the queues that must be told.
    #[inline(always)]
    fn number(&mut self, mut round: OwnedRound, now_ms: u64) -> Needs {
        let floor = now_ms << SEQUENCE_BITS;
        if self.order.is_chainable(&round) {
            let Some(unplaced) = self.order.try_to_follow(round, floor) else { return Needs::default() };
            round = unplaced;
        } else if round.is_propagated() {
            round.propagation = Some(Arc::new(Propagation::new(&round)));
        }
        let needs = Needs { propagator: round.needs.propagator && round.propagation.is_none(), ..round.needs };
        self.enqueue(round.shareable(), floor);
        needs
    }

    /// Has queues served that rounds have been put into, by this core or by their own.
    #[inline(always)]
    fn announce(&mut self, needs: Needs, takes_leases: bool, may_stand_in: bool) {
        let order = &*self.order;
        let propagator = needs.propagator.then(|| &order.queues[order.propagator()]);
        signal(needs.shards.iter().map(|shard| &order.queues[shard]).chain(propagator));
        self.leases.extend(propagator.and_then(|queue| queue.take()));
        let mut sleepers = ShardSet::default();
        for shard in needs.shards.iter() {
            let is_asleep = || order.server.mailboxes.is_parked(shard);
            if takes_leases || shard == self.core || (may_stand_in && self.neighbours.contains(shard) && is_asleep()) {
                self.promised.insert(shard);
            } else if is_asleep() {
                sleepers.insert(shard);
            }
        }
        if !sleepers.is_empty() {
            order.server.mailboxes.wake_many(sleepers);
        }
        self.awaited = self.awaited.union(needs.shards);
    }

    /// Puts a round into each of its queues, and only then gives it a ticket, which is above `floor`.
    #[inline]
    fn enqueue(&mut self, round: SharedRound, floor: u64) {
        let order = &*self.order;
        for (part, shard) in round.needs.shards.iter().enumerate() {
            let entry = match round.needs.is_joint {
                true => QueueEntry::Lease(round.clone()),
                false => QueueEntry::Part(round.clone(), part),
            };
            order.queues[shard].post(entry, &mut self.nodes);
        }
        let propagator = &order.queues[order.propagator()];
        if let Some(propagation) = &round.propagation {
            propagator.post(QueueEntry::Propagation(propagation.clone()), &mut self.nodes);
        } else if round.needs.propagator {
            propagator.post(QueueEntry::Lease(round.clone()), &mut self.nodes);
        }
        let set_ticket = |number| {
            round.ticket.set(number);
            if let Some(propagation) = &round.propagation {
                propagation.ticket.set(number);
            }
        };
        set_ticket(Ticket::TAKING);
        set_ticket(order.take_ticket(floor));
        if order.is_chainable(&round) {
            order.start_chain(round.ticket.get());
        }
        self.ready.extend(drop_share(round));
    }
}
