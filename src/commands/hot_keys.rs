//! `HOTKEYS`: the keys that take the most time or traffic, over a period that an operator chooses.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::access::may_read;
use super::key_spec::KeyFlags;
use super::prelude::*;
use super::slots::parse_slot;
use super::{help, needs_subcommand};
use crate::cluster::{SlotMap, SlotSet};
use crate::keyspace::{SLOTS, slot_of};
use crate::stats::key_costs::{Cost, CostlyKey, Plan, Summary};
use crate::stats::ticks;

impl Call<'_> {
    /// Charges a request to its keys, if `HOTKEYS` is collecting.
    pub(super) fn charge_keys(&mut self, request: Args, elapsed_ticks: u64, bytes: usize) {
        if !self.server.key_costs.is_collecting() {
            return;
        }
        let mut keys = SmallVec::<[Key; 8]>::new();
        self.command.for_each_key(request, |index, flags| {
            if !flags.contains(KeyFlags::NOT_KEY) {
                keys.push(request.word(index));
            }
        });
        let Some(first) = keys.first() else { return };
        let cost = Cost { ticks: elapsed_ticks, bytes: bytes as u64 };
        self.server.key_costs.charge(self.context.core, &keys, slot_of(first), cost, self.steady_ms());
        // The next command is not to pay for this.
        self.context.lap_ticks = ticks::now();
    }
}

command! {
    /// Finds the keys that take the most time or traffic.
    "HOTKEYS", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "HOTKEYS|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Starts to measure the keys, in place of the last results.
    "HOTKEYS|START <METRICS count [CPU] [NET]> [COUNT k] [DURATION seconds] [SAMPLE ratio] [SLOTS count slot [slot ...]]",
    group = Server, arity = -2, flags = [Admin, NoScript, AllShards], run = start
}

fn start(call: &mut Call) -> Outcome {
    if call.server.key_costs.is_active(call.steady_ms()) {
        return Err(Error::new("ERR hotkey tracking session already in progress"));
    }
    let plan = parse_plan(call)?;
    if !call.rules.config.command_accounting {
        return Err(Error::new("ERR hotkey tracking needs the setting 'command-accounting yes'"));
    }
    call.server.key_costs.start(plan);
    call.context.set_thresholds(&call.rules.config, call.server);
    call.reply.ok();
    Ok(())
}

fn parse_plan(call: &mut Call) -> Result<Plan, Error> {
    let start_ms = call.steady_ms();
    let args = &mut call.args;
    let (by_time, by_traffic) = parse_metrics(args)?;
    let process = call.server.environment.process();
    let mut plan = Plan {
        by_time,
        by_traffic,
        count: 10,
        sample_ratio: 1,
        slots: Vec::new(),
        start_unix_ms: call.keys.now_ms,
        start_ms,
        end_ms: u64::MAX,
        start_cpu_times: [process.user_time, process.system_time],
    };
    while let Some(option) = args.option() {
        match option.as_str() {
            _ if args.is_done() => return Err(Error::SYNTAX),
            "COUNT" => plan.count = parse_up_to(args, 64, "ERR COUNT must be between 1 and 64")? as usize,
            "DURATION" => {
                let seconds = parse_up_to(args, 1_000_000, "ERR DURATION must be between 1 and 1000000")?;
                plan.end_ms = start_ms + 1000 * u64::from(seconds);
            }
            "SAMPLE" => plan.sample_ratio = parse_up_to(args, i32::MAX as u32, "ERR SAMPLE ratio must be positive")?,
            "SLOTS" if !plan.slots.is_empty() => return Err(Error::new("ERR SLOTS parameter already specified")),
            "SLOTS" => plan.slots = parse_slots(args, call.rules.slots.as_deref())?,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(plan)
}

/// Takes a positive integer.
fn parse_up_to(args: &mut Args, most: u32, refusal: &'static str) -> Result<u32, Error> {
    let number = args.parse::<i64>().ok().and_then(|number| u32::try_from(number).ok());
    number.filter(|number| (1..=most).contains(number)).ok_or(Error::new(refusal))
}

/// Whether time is wanted, and whether traffic is. Other metrics are passed over, for the sake of newer clients.
fn parse_metrics(args: &mut Args) -> Result<(bool, bool), Error> {
    if !args.keyword("METRICS") || args.is_done() {
        return Err(Error::new("ERR METRICS parameter is required"));
    }
    let count = parse_up_to(args, 2, "ERR METRICS count must be > 0 and <= 2")?;
    let metrics = args.split_off(count as usize);
    let metrics = metrics.ok_or(Error::new("ERR METRICS count does not match number of metric types provided"))?;
    let has = |name: &str| match metrics.filter(|metric| metric.eq_ignore_ascii_case(name.as_bytes())).count() {
        2.. => Err(Error::from(format!("ERR METRICS {name} defined more than once!"))),
        times => Ok(times == 1),
    };
    match (has("CPU")?, has("NET")?) {
        (false, false) => Err(Error::new("ERR METRICS no valid metrics passed. Supported: CPU|NET")),
        wanted => Ok(wanted),
    }
}

/// Returns them in order.
fn parse_slots(args: &mut Args, map: Option<&SlotMap>) -> Result<Vec<u16>, Error> {
    let map = map.ok_or(Error::new("ERR SLOTS parameter cannot be used in non-cluster mode"))?;
    let count = parse_up_to(args, SLOTS as u32, "ERR SLOTS count must be between 1 and 16384")?;
    let mut slots = std::collections::BTreeSet::new();
    for word in args.split_off(count as usize).ok_or(Error::new("ERR not enough slot numbers provided"))? {
        let slot = parse_slot(word)?;
        if !map.is_mine(slot) {
            return Err(format!("ERR slot {slot} not handled by this node").into());
        }
        if !slots.insert(slot) {
            return Err(Error::new("ERR duplicate slot number"));
        }
    }
    Ok(slots.into_iter().collect())
}

command! {
    /// Stops measuring, and keeps the results.
    "HOTKEYS|STOP", group = Server, arity = 2, flags = [Admin, NoScript, AllShards], run = stop
}

fn stop(call: &mut Call) -> Outcome {
    if call.server.key_costs.is_active(call.steady_ms()) {
        call.server.key_costs.stop(call.steady_ms());
        call.reply.ok();
    } else {
        call.reply.null();
    }
    Ok(())
}

command! {
    /// Frees the results, once measuring has stopped.
    "HOTKEYS|RESET", group = Server, arity = 2, flags = [Admin, NoScript, AllShards], run = reset
}

fn reset(call: &mut Call) -> Outcome {
    if call.server.key_costs.is_active(call.steady_ms()) {
        return Err(Error::new("ERR hotkey tracking session in progress, stop tracking first"));
    }
    call.server.key_costs.reset();
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns the totals so far, and the costliest of the keys that the user may read.
    "HOTKEYS|GET", group = Server, arity = 2, flags = [Admin, NoScript, AllShards], run = get
}

fn get(call: &mut Call) -> Outcome {
    let Some(summary) = call.server.key_costs.summary(call.steady_ms()) else {
        call.reply.null();
        return Ok(());
    };
    let plan = &*summary.plan;
    let figures = figures(call, &summary);
    let slots = selected_slots(call, plan);
    let [by_time, by_traffic] = call.server.key_costs.rankings().map(|keys| {
        let readable = keys.into_iter().filter(|key| may_read(call, key.is_whole.then_some(&key.name[..])));
        readable.take(plan.count).collect::<Vec<_>>()
    });

    let reply = &mut *call.reply;
    reply.array(1);
    reply.map(3 + figures.len() + usize::from(plan.by_time) + usize::from(plan.by_traffic));
    reply.field("tracking-active").flag(summary.is_active);
    reply.field("sample-ratio").integer(plan.sample_ratio.into());
    reply.field("selected-slots").array(slots.len());
    for range in slots {
        let ends = [*range.start(), *range.end()];
        let ends = &ends[..range.len().min(2)];
        reply.array(ends.len());
        ends.iter().for_each(|&slot| reply.integer(slot.into()));
    }
    for (name, figure) in figures {
        reply.field(name).integer(figure.cast_signed());
    }
    if plan.by_time {
        reply_ranking(reply.field("by-cpu-time-us"), &by_time, |cost| ticks::to_micros(cost).max(1));
    }
    if plan.by_traffic {
        reply_ranking(reply.field("by-net-bytes"), &by_traffic, |cost| cost);
    }
    Ok(())
}

fn figures(call: &Call, Summary { plan, totals, duration_ms, .. }: &Summary) -> Vec<(&'static str, u64)> {
    let has_slots = !plan.slots.is_empty();
    let has_samples = has_slots && plan.sample_ratio > 1;
    let process = call.server.environment.process();
    let [user_start, system_start] = plan.start_cpu_times;
    let figures = [
        (has_samples, "sampled-commands-selected-slots-us", ticks::to_micros(totals.sampled.ticks)),
        (has_slots, "all-commands-selected-slots-us", ticks::to_micros(totals.selected.ticks)),
        (true, "all-commands-all-slots-us", ticks::to_micros(totals.all.ticks)),
        (has_samples, "net-bytes-sampled-commands-selected-slots", totals.sampled.bytes),
        (has_slots, "net-bytes-all-commands-selected-slots", totals.selected.bytes),
        (true, "net-bytes-all-commands-all-slots", totals.all.bytes),
        (true, "collection-start-time-unix-ms", plan.start_unix_ms),
        (true, "collection-duration-ms", *duration_ms),
        (plan.by_time, "total-cpu-time-user-ms", process.user_time.saturating_sub(user_start).as_millis() as u64),
        (plan.by_time, "total-cpu-time-sys-ms", process.system_time.saturating_sub(system_start).as_millis() as u64),
        (plan.by_traffic, "total-net-bytes", totals.sampled.bytes),
    ];
    figures.into_iter().filter_map(|(is_shown, name, figure)| is_shown.then_some((name, figure))).collect()
}

/// The plan's, or else all that this server has.
fn selected_slots(call: &Call, plan: &Plan) -> Vec<RangeInclusive<u16>> {
    let is_here = |slot: &u16| call.rules.slots.as_ref().is_none_or(|map| map.is_in_my_shard(*slot));
    let slots: SlotSet = match &plan.slots[..] {
        [] => (0..SLOTS as u16).filter(is_here).collect(),
        chosen => chosen.iter().copied().collect(),
    };
    slots.ranges().collect()
}

fn reply_ranking(reply: &mut Replies, keys: &[CostlyKey], figure: fn(u64) -> u64) {
    reply.array(2 * keys.len());
    for key in keys {
        reply.field(&key.name).integer(figure(key.cost).cast_signed());
    }
}
