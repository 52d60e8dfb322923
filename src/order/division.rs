//! Lets the finished runs of a split round leave it, while another of its parts waits for a slow round or is one.
//!
//! Such a run gets a round of its own, with the same ticket. That is done already, and has copies of the run and of its
//! replies, since other cores may still be reading the original. It takes the run's effects along, and stands just ahead of
//! the late round in the propagator's queue. So a run may leave only if it shares no key with an earlier one that stays.

use std::sync::Arc;

use super::footprint::{Footprint, KeyUse, for_each_named_key};
use super::part::Part;
use super::propagation::Propagation;
use super::round::{OwnedRound, Round, SideEffects};
use super::run::Route;
use super::waiting::RunFilter;
use super::{Needs, Plan, Run};
use crate::keyspace::{ShardSet, shard_of, slot_of};
use crate::server::SlowId;

/// A run whose connection has more input than this is not worth copying.
const MAX_INPUT_BYTES: usize = 4 << 20;

pub(super) struct Division {
    /// The shards whose parts had not been run when it was last looked at.
    pub unfinished: ShardSet,
    /// For each run: whether it has left, and what it has caused in the parts that are finished.
    pub has_left: Vec<bool>,
    pub side_effects: Vec<SideEffects>,
    shard_count: usize,
}

impl Division {
    pub fn new(round: &Round, shard_count: usize) -> Division {
        Division {
            shard_count,
            unfinished: round.needs.shards,
            has_left: vec![false; round.runs.len()],
            side_effects: round.runs.iter().map(|_| SideEffects::default()).collect(),
        }
    }

    /// Takes in the parts that have been run since the last call, and says whether there were any.
    pub fn follow(&mut self, round: &Round) -> bool {
        let before = self.unfinished;
        for (shard, part) in round.needs.shards.iter().zip(&round.parts).filter(|(shard, _)| before.contains(*shard)) {
            if let Some(mut part) = part.try_lock().filter(|part| part.is_done) {
                self.deal_side_effects(&mut part);
                self.unfinished = self.unfinished.without(ShardSet::one(shard));
            }
        }
        self.unfinished != before
    }

    /// What the server has done between two steps, such as an eviction, counts as the earlier step's.
    fn deal_side_effects(&mut self, Part { steps, side_effects: dealt, .. }: &mut Part) {
        let owner =
            |unit| steps[steps.partition_point(|step| step.position.unit <= unit).saturating_sub(1)].run as usize;
        for (record, bytes) in dealt.effects.iter() {
            self.side_effects[owner(record.position.unit)].effects.push_copy(record, bytes);
        }
        dealt.effects.clear();
        for touch in dealt.touches.drain(..) {
            self.side_effects[owner(touch.unit)].touches.push(touch);
        }
        for served in dealt.served.drain(..) {
            self.side_effects[owner(served.unit)].served.push(served);
        }
        for run in steps.iter().map(|step| step.run as usize).filter(|&run| dealt.undurable_runs.contains(run)) {
            self.side_effects[run].undurable_runs = RunFilter::ALL;
        }
    }

    /// Makes a round for each run that can leave, and returns those with the footprint of the runs that stay.
    pub fn divide(&mut self, round: &Round, blocker: SlowId) -> (Vec<OwnedRound>, Footprint) {
        let mut leaving = Vec::new();
        let mut staying = Footprint::default();
        for (index, run) in round.runs.iter().enumerate() {
            if self.has_left[index] {
                continue;
            }
            let SideEffects { effects, touches, .. } = &self.side_effects[index];
            let named = self.named_in_finished_parts(round, run);
            let uses = || Footprint::uses_of(touches, Some(effects), run.ordered_client()).chain(named.iter().copied());
            let has_survey = run.requests.iter().any(|request| matches!(request.route, Route::Survey { .. }));
            let is_finished = !has_survey && !run.needs.shards.overlaps(self.unfinished) && !staying.meets(uses());
            let is_recalled = run.rewind.is_some() && run.asks_only_for_figures();
            if !(is_finished || is_recalled) || run.text.input.len() > MAX_INPUT_BYTES {
                let has_transaction = run.requests.iter().any(|request| matches!(request.action, Plan::Begin(_)));
                staying.add(uses(), has_transaction || !effects.is_empty() || !named.is_empty());
                continue;
            }
            self.has_left[index] = true;
            leaving.push(if is_recalled {
                recalled_round(round, run, blocker)
            } else {
                self.finished_round(round, index)
            });
        }
        (leaving, staying)
    }

    fn named_in_finished_parts(&self, round: &Round, run: &Run) -> Vec<KeyUse> {
        let mut named = Vec::new();
        if round.propagation.is_some() {
            for_each_named_key(run, |key, touch| {
                if key.is_none_or(|key| !self.unfinished.contains(shard_of(slot_of(key), self.shard_count))) {
                    named.push((touch.key, touch.is_write));
                }
            });
        }
        named
    }

    fn finished_round(&mut self, late: &Round, index: usize) -> OwnedRound {
        let run = &late.runs[index];
        let mut round = round_for(late, run);
        round.needs = Needs { shards: run.needs.shards, publishes: late.needs.publishes, ..Needs::default() };
        round.has_listener = run.is_listening();
        let own_parts =
            late.needs.shards.iter().zip(&late.parts).filter(|(shard, _)| run.needs.shards.contains(*shard));
        round.parts = own_parts.map(|(_, part)| part.lock().outcome_of_run(index as u32)).collect();
        round.joint.get_mut().side_effects = std::mem::take(&mut self.side_effects[index]);
        round.note_side_effects();
        if late.propagation.is_some() {
            round.propagation = Some(Arc::new(Propagation::ahead_of_late_round(&round)));
        }
        round
    }
}

/// `INFO` has done nothing until its last shard has reported, so it can be planned again without that shard.
fn recalled_round(late: &Round, run: &Run, blocker: SlowId) -> OwnedRound {
    let round = round_for(late, run);
    round.recall(blocker);
    round
}

fn round_for(late: &Round, run: &Run) -> OwnedRound {
    let mut round = Round::new(late.origin, late.rules.clone());
    round.ticket.set(late.ticket.get());
    round.has_left_another = true;
    round.runs.push(run.duplicate());
    round
}
