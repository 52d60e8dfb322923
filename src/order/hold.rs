//! Measures how long a joint round holds several shards, and charges that to the commands that needed them.
//!
//! The round that holds does all the measuring, so those that wait for it pay nothing. It reads the clock when it gets its
//! first lease or reservation, and again when it has run. It then looks at the first round in line at each of its shards,
//! which says when it was made.
//!
//! Several runs may share a round. They divide its time in proportion to how long each ran, and the calls of one run
//! divide its share evenly.

use smallvec::SmallVec;

use super::round::Round;
use super::shard_queue::EntryNodes;
use super::{Needs, Order, Plan, Run};
use crate::commands::Command;
use crate::resp::Args;
use crate::server::Rules;
use crate::stats::joint::{Holder, JointCost};
use crate::stats::{Gauge, ticks};

/// When a round got its first lease or reservation. Only a joint round on several shards has one.
#[derive(Default)]
pub(super) struct Hold(Option<Gauge>);

impl Hold {
    #[inline]
    pub fn of(needs: Needs, rules: &Rules) -> Hold {
        Hold((needs.is_joint && needs.shards.is_several() && rules.config.command_accounting).then(Gauge::default))
    }

    /// For each lease or reservation that the round gets. If two come at once, either time will do.
    #[inline]
    pub fn begin(&self) {
        if let Some(start) = self.0.as_ref().filter(|start| start.get() == 0) {
            start.set(ticks::now());
        }
    }
}

/// For a joint round that `core` has just run, from `run_ticks` on, and that still has its leases. `follower` is the next in
/// its [chain](super::chain).
#[inline]
pub(super) fn end(
    round: &mut Round,
    follower: Option<&Round>,
    run_ticks: u64,
    order: &Order,
    core: usize,
    nodes: &mut EntryNodes,
) {
    if let Some(start_ticks) = round.hold.0.as_ref().map(Gauge::get) {
        let cost = measure(round, follower, start_ticks, order, nodes);
        charge(round, cost, run_ticks, order, core);
    }
}

fn measure(
    round: &mut Round,
    follower: Option<&Round>,
    start_ticks: u64,
    order: &Order,
    nodes: &mut EntryNodes,
) -> JointCost {
    let leases = round.joint.get_mut().leases.iter_mut().filter(|lease| lease.queue != order.propagator());
    let waits_from =
        leases.filter_map(|lease| Some(lease.first_of_clients(&order.queues[lease.queue], nodes)?.sealed_ticks));
    let follower = follower.filter(|follower| !follower.runs.is_empty());
    let waits_from = follower.map(|follower| follower.sealed_ticks).or_else(|| waits_from.min());
    let end_ticks = ticks::now();
    JointCost {
        calls: 1,
        shards: round.needs.shards.len() as u64,
        held_ticks: end_ticks.saturating_sub(start_ticks),
        contended_ticks: waits_from.map_or(0, |ticks| end_ticks.saturating_sub(ticks.max(start_ticks))),
    }
}

/// A call that has made its run hold several shards.
struct Culprit<'a> {
    command: &'static Command,
    args: Args<'a>,
    shards: usize,
    /// Its share of the time for which its run ran.
    weight: f64,
}

#[inline(never)]
fn charge(round: &mut Round, whole: JointCost, mut run_ticks: u64, order: &Order, core: usize) {
    let job = round.joint.get_mut().job.as_ref().map(|job| Holder::Job(job.cause.name));
    let mut culprits = SmallVec::new();
    for run in &round.runs {
        add_culprits(run, run.ended_ticks.saturating_sub(run_ticks), &mut culprits);
        run_ticks = run.ended_ticks;
    }
    let mut costs = order.server.stats.core(core).joint_costs.lock();
    if culprits.is_empty() {
        costs.add(job.unwrap_or(Holder::OTHER), whole);
    }
    let total_weight: f64 = culprits.iter().map(|culprit| culprit.weight).sum();
    for &Culprit { command, args, shards, weight } in &culprits {
        let share = |ticks: u64| (ticks as f64 * (weight / total_weight)) as u64;
        let cost = JointCost {
            calls: 1,
            shards: shards as u64,
            held_ticks: share(whole.held_ticks),
            contended_ticks: share(whole.contended_ticks),
        };
        costs.add(Holder::Command(command.name()), cost);
        if let Some(script) = command.script.and_then(|name| name(args, &round.rules, &order.server)) {
            costs.add(script, cost);
        }
    }
}

/// Those are the calls that need several shards themselves. If there is none, they are the calls that kept the run from being
/// split, as a watched `EXEC` does, and each counts with all the run's shards.
fn add_culprits<'a>(run: &'a Run, elapsed_ticks: u64, culprits: &mut SmallVec<[Culprit<'a>; 4]>) {
    if run.needs.shards.len() < 2 {
        return;
    }
    let has_wide_call = run.joint_needs.iter().any(|(_, needs)| needs.shards.len() > 1);
    let first = culprits.len();
    for (index, needs) in &run.joint_needs {
        let shards = if has_wide_call { needs.shards.len() } else { run.needs.shards.len() };
        if shards > 1
            && let Some(Plan::Call(command, extent)) = run.requests.get(*index as usize).map(|request| &request.action)
        {
            culprits.push(Culprit { command, args: run.text.args(extent), shards, weight: 0.0 });
        }
    }
    let added = &mut culprits[first..];
    let weight = elapsed_ticks.max(1) as f64 / added.len() as f64;
    for culprit in added {
        culprit.weight = weight;
    }
}
