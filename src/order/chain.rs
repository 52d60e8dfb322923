//! Runs rounds that take everything back to back, at about the cost of a server with one shard.
//!
//! If the latest ticket is that of such a round, and it has not finished, another can *follow* it. The follower takes the
//! very next ticket, is posted to no queue, and gets all the leases straight from the round before it. No shard can tell:
//! whatever waits there has a later ticket than both. Any other round that takes a ticket ends the chain.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use super::Order;
use super::round::{OwnedRound, Round};

#[derive(Default)]
pub(super) struct Chains {
    /// The latest ticket of an unfinished round that can be followed.
    last_ticket: Option<u64>,
    /// In ticket order, each with the ticket that it follows.
    followers: VecDeque<(u64, OwnedRound)>,
}

impl Order {
    /// Whether a round can follow another, and be followed.
    #[inline]
    pub(super) fn is_chainable(&self, round: &Round) -> bool {
        let needs = &round.needs;
        needs.propagator
            && needs.is_joint
            && !needs.is_exclusive
            && needs.shards.is_several()
            && needs.shards.len() == self.server.shard_count()
    }

    /// Gives a round a ticket above `floor` and its place in a chain, or else returns it. It must be recallable, since the
    /// round before it may be recalled.
    pub(super) fn try_to_follow(&self, round: OwnedRound, floor: u64) -> Option<OwnedRound> {
        if !round.is_recallable() {
            return Some(round);
        }
        let mut chains = self.chains.lock();
        let Some(last) = chains.last_ticket else { return Some(round) };
        let ticket = last.max(floor) + 1;
        if self.last_ticket.compare_exchange(last, ticket, Ordering::AcqRel, Ordering::Relaxed).is_err() {
            return Some(round);
        }
        round.ticket.set(ticket);
        chains.last_ticket = Some(ticket);
        chains.followers.push_back((last, round));
        None
    }

    /// For a round that has been posted to the queues, and cannot finish yet.
    pub(super) fn start_chain(&self, ticket: u64) {
        let last_ticket = &mut self.chains.lock().last_ticket;
        *last_ticket = Some(ticket).max(*last_ticket);
    }

    /// For a round that has run. If it has no follower, it can get none after this.
    pub(super) fn take_follower(&self, ticket: u64) -> Option<OwnedRound> {
        let mut chains = self.chains.lock();
        chains.last_ticket.take_if(|last| *last == ticket);
        chains.followers.front().filter(|(followed, _)| *followed == ticket)?;
        chains.followers.pop_front().map(|(_, round)| round)
    }
}
