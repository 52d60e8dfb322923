//! `LATENCY`: what the monitor has seen, and how long each command takes.

mod report;

use std::collections::BTreeMap;

use super::prelude::*;
use super::{COMMANDS, Command, help, needs_subcommand};
use crate::stats::latency::{Cause, LatencyHistory};

command! {
    /// Reports what has kept clients waiting.
    "LATENCY", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "LATENCY|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns for each event the time and milliseconds of its latest delay, and its worst.
    "LATENCY|LATEST", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale], run = latest
}

fn latest(call: &mut Call) -> Outcome {
    let histories = call.server.latency.histories();
    call.reply.array(histories.len());
    for (cause, history) in histories.iter() {
        let last = history.samples.back().expect("a history starts with a sample");
        call.reply.array(4);
        call.reply.bulk(cause.name);
        for n in [last.unix_secs, last.delay_ms, history.worst_ms] {
            call.reply.integer(n as i64);
        }
    }
    Ok(())
}

fn find<'a>(histories: &'a BTreeMap<Cause, LatencyHistory>, event: &[u8]) -> Option<(&'a Cause, &'a LatencyHistory)> {
    histories.iter().find(|(cause, _)| cause.name.as_bytes() == event)
}

command! {
    /// Returns the time and milliseconds of an event's last 160 delays.
    "LATENCY|HISTORY event", group = Server, arity = 3, flags = [Admin, NoScript, Loading, Stale], run = history
}

fn history(call: &mut Call) -> Outcome {
    let histories = call.server.latency.histories();
    let none = LatencyHistory::default();
    let samples = &find(&histories, call.args.parse()?).map_or(&none, |(_, history)| history).samples;
    call.reply.array(samples.len());
    for sample in samples {
        call.reply.array(2);
        call.reply.integer(sample.unix_secs as i64);
        call.reply.integer(sample.delay_ms as i64);
    }
    Ok(())
}

command! {
    /// Forgets these events, or all, and returns how many there were.
    "LATENCY|RESET [event [event ...]]", group = Server, arity = -2, flags = [Admin, NoScript, Loading, Stale],
    run = reset
}

fn reset(call: &mut Call) -> Outcome {
    let is_named = |cause: &Cause| call.args.clone().any(|event| event.eq_ignore_ascii_case(cause.name.as_bytes()));
    let mut histories = call.server.latency.histories();
    let before = histories.len();
    histories.retain(|cause, _| !call.args.is_done() && !is_named(cause));
    call.reply.count(before - histories.len());
    Ok(())
}

fn unix_secs(call: &Call) -> u64 {
    call.server.environment.unix_micros() / 1_000_000
}

command! {
    /// Draws an event's delays as a chart.
    "LATENCY|GRAPH event", group = Server, arity = 3, flags = [Admin, NoScript, Loading, Stale], run = graph
}

fn graph(call: &mut Call) -> Outcome {
    let event = call.args.parse()?;
    let histories = call.server.latency.histories();
    let (cause, history) =
        find(&histories, event).ok_or_else(|| Error::quoting("ERR No samples available for event '", event, "'"))?;
    call.reply.verbatim(report::graph(cause, history, unix_secs(call)));
    Ok(())
}

command! {
    /// Explains the delays that were seen, and what to do about them.
    "LATENCY|DOCTOR", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale], run = doctor
}

fn doctor(call: &mut Call) -> Outcome {
    call.reply.verbatim(report::diagnosis(&call.server.latency.histories(), &call.rules.config, unix_secs(call)));
    Ok(())
}

command! {
    /// Returns how many runs of these commands, or of all, took at most 1, 2, 4 and so on microseconds.
    "LATENCY|HISTOGRAM [command [command ...]]", group = Server, arity = -2,
    flags = [Admin, NoScript, Loading, Stale], run = histogram
}

fn histogram(call: &mut Call) -> Outcome {
    // A container stands for its subcommands.
    let names = |command: &Command, word: &[u8]| {
        let container = command.name().split('|').next().unwrap_or_default();
        [command.name(), container].iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let mut commands: Vec<_> = call.args.flat_map(|word| COMMANDS.iter().filter(move |it| names(it, word))).collect();
    if call.args.is_done() {
        commands.extend(COMMANDS.iter());
    }
    let mut is_listed = vec![false; COMMANDS.len()];
    commands.retain(|command| !std::mem::replace(&mut is_listed[command.id()], true));
    let timed = commands.into_iter().filter_map(|command| Some((command, call.server.stats.durations(command.id())?)));
    let timed: Vec<_> = timed.collect();

    call.reply.map(timed.len());
    for (command, durations) in timed {
        let steps = durations.by_doubling_us();
        call.reply.field(command.lower_name()).map(2);
        call.reply.field("calls").integer(durations.count() as i64);
        call.reply.field("histogram_usec").map(steps.len());
        steps.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| call.reply.integer(number as i64));
    }
    Ok(())
}
