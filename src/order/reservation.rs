//! Lets a shard go on with other keys while a joint round waits for its other shards.
//!
//! A joint round that names all of its keys does not take a shard's lease as it reaches the head of that queue. It
//! *reserves* the slots of its keys there. Later rounds that name none of the reserved slots go ahead of it, which nobody
//! can tell, since they commute with it. Any other waits, and so does all behind it. Once the round has reached the head
//! of every queue it collects the leases, ahead of whatever else waits, and runs.
//!
//! It collects them in the order of the shards, so two rounds cannot each hold a lease that the other needs. And a round
//! that takes whole shards cannot be in its way: that is given no lease which has a reservation.
//!
//! This is the lightweight locking of Ren, Thomson and Abadi (VLDB 2012), with the tickets as its order.

use smallvec::SmallVec;

use super::needs::link_group;
use super::round::Round;
use super::{Needs, Plan, Run};
use crate::clients::Mode;
use crate::commands::{Command, Flag};
use crate::keyspace::{SlotFilter, slot_of};
use crate::resp::{Args, Span};
use crate::server::Rules;

/// A round with more shards or requests than these would reserve too much to let anything pass.
const MAX_SHARDS: usize = 8;
const MAX_REQUESTS: usize = 64;
/// A part with more steps than this would hardly avoid a reservation, and takes long to check.
const MAX_STEPS: usize = 128;

/// What the joint rounds that wait at one shard have reserved.
#[derive(Default)]
pub(super) struct Reservations {
    by_ticket: SmallVec<[(u64, SlotFilter); 2]>,
    all: SlotFilter,
    /// Whether any round has run here ahead of one of them.
    is_out_of_order: bool,
}

impl Reservations {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_ticket.is_empty()
    }

    pub fn add(&mut self, ticket: u64, slots: SlotFilter) {
        self.by_ticket.push((ticket, slots));
        self.all = self.all.union(slots);
    }

    /// Notes that the round with `ticket` runs now, and ends its reservation if it has one. Says whether it runs out of
    /// ticket order, or before a round that it has to leave its keys to.
    #[inline]
    pub fn begin_running(&mut self, ticket: u64) -> bool {
        if self.is_empty() {
            return false;
        }
        self.by_ticket.retain(|(other, _)| *other != ticket);
        self.all = self.by_ticket.iter().fold(SlotFilter::default(), |all, (_, slots)| all.union(*slots));
        let has_others = !self.is_empty();
        std::mem::replace(&mut self.is_out_of_order, has_others) || has_others
    }

    /// Whether a joint round may take its turn at this shard. One that needs no other runs at once, as a part does.
    #[inline]
    pub fn admit_joint(&self, round: &Round) -> bool {
        let Needs { propagator, is_linked, shards, .. } = round.needs;
        let is_like_part = || !propagator && !is_linked && !shards.is_several() && !round.runs.is_empty();
        let slots = || round.reserves.or_else(|| is_like_part().then(|| slots_of_runs(&round.runs, &round.rules))?);
        self.is_empty() || slots().is_some_and(|slots| !slots.may_overlap(self.all))
    }

    /// Whether a part of a split round may run. A long one is looked at only if the wait `may_be_long` too.
    #[inline]
    pub fn admit_part(&self, round: &Round, part: usize, may_be_long: bool) -> bool {
        self.is_empty() || slots_of_part(round, part, may_be_long).is_some_and(|slots| !slots.may_overlap(self.all))
    }
}

/// What a round of these runs reserves, unless it is split or takes whole shards.
#[inline]
pub(super) fn slots_of_joint(runs: &[Box<Run>], needs: Needs, rules: &Rules) -> Option<SlotFilter> {
    if !needs.is_joint || needs.propagator || needs.is_linked || !(2..=MAX_SHARDS).contains(&needs.shards.len()) {
        return None;
    }
    slots_of_runs(runs, rules)
}

fn slots_of_runs(runs: &[Box<Run>], rules: &Rules) -> Option<SlotFilter> {
    let is_small = runs.iter().map(|run| run.requests.len()).sum::<usize>() <= MAX_REQUESTS;
    if !is_small || runs.iter().any(|run| run.has_big_request) {
        return None;
    }
    let mut slots = SlotFilter::default();
    for run in runs {
        if run.caller.mode.contains(Mode::WATCHING) {
            let profile = run.client().profile();
            if profile.watched.len() > MAX_REQUESTS {
                return None;
            }
            profile.watched.iter().for_each(|(_, key)| slots.insert(slot_of(key)));
        }
        if run.caller.mode.contains(Mode::WIDENED) {
            slots = slots.union(run.stray_slots);
        }
        for request in &run.requests {
            match &request.action {
                Plan::Call(command, extent) => add_slots(&mut slots, command, run.text.args(extent), rules)?,
                Plan::Say(_) | Plan::Begin(_) => {}
                Plan::Guard(_) => return None,
            }
        }
    }
    Some(slots)
}

#[inline(never)]
fn slots_of_part(round: &Round, part: usize, is_worth_any_time: bool) -> Option<SlotFilter> {
    let part = round.parts[part].lock();
    if part.steps.len() > MAX_STEPS && !is_worth_any_time {
        return None;
    }
    let mut slots = SlotFilter::default();
    let mut room = [Span::default(); 3];
    for step in part.steps.iter().filter(|step| !step.command.asks_only_for_figures()) {
        // A step with no key is for the whole shard. But a message only reads subscriptions, which nothing that reserves changes.
        if step.command.keys.is_empty() && !step.command.is(Flag::Publishes) {
            return None;
        }
        let args = step.args(&round.runs[step.run as usize], &part.copies, &mut room);
        add_slots(&mut slots, step.command, args, &round.rules)?;
    }
    Some(slots)
}

/// The slots that must not be reserved for a request to run, if they can be known.
pub fn slots_of_request(command: &Command, args: Args, rules: &Rules) -> Option<SlotFilter> {
    let mut slots = SlotFilter::default();
    add_slots(&mut slots, command, args, rules).map(|()| slots)
}

/// Adds all the slots that a request may touch, if they can be known. A script that does not take everything is held to the
/// slots of its keys.
fn add_slots(slots: &mut SlotFilter, command: &Command, args: Args, rules: &Rules) -> Option<()> {
    // What may take much more memory than its request must be able to evict any key.
    let may_evict = command.may_outgrow_request() && rules.memory_limit().is_some();
    if may_evict || command.is_any([Flag::AllShards, Flag::Session]) {
        return None;
    }
    command.for_each_key(args, |index, _| {
        let key = args.word(index);
        let slot = slot_of(key);
        slots.insert(slot);
        if let Some(group) = link_group(command, key, slot, rules) {
            *slots = slots.union(group.slots);
        }
    });
    Some(())
}
