//! `PERCORE`: what Redis has no command for, and `percore top` shows.

use std::collections::BTreeMap;

use super::access::may_read;
use super::generic::type_name;
use super::key_spec::KeyFlags;
use super::prelude::*;
use super::{help, needs_subcommand};
use crate::keyspace::Entry;
use crate::stats::{HotKey, ticks};

const DEFAULT_COUNT: usize = 10;
const MAX_COUNT: usize = 100;
/// The keys in one step of a scan, for which every shard waits.
const SCAN_KEYS: usize = 1000;

impl Call<'_> {
    /// Offers one of the request's keys, at random, to this core's table of hot keys.
    #[cold]
    pub(super) fn sample_key(&mut self, request: Args) {
        let random = &mut self.keys.random;
        let commands = self.context.sampler.restart(self.context.lap_ticks, random);
        let mut count = 0;
        let mut chosen = None;
        self.command.for_each_key(request, |index, flags| {
            if !flags.contains(KeyFlags::NOT_KEY) {
                count += 1;
                chosen = if random.u64(..count) == 0 { request.get(index) } else { chosen };
            }
        });
        // A core does not wait for one that is reading its table.
        if let Some((key, mut table)) = chosen.zip(self.stats().hot_keys.try_lock()) {
            table.record(self.caller.db, key, commands * count, self.steady_ms());
        }
    }
}

command! {
    /// Reports on the cores, and on the keys that weigh most.
    "PERCORE", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "PERCORE|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns each core's place and counters, and a histogram of how long its requests took.
    "PERCORE|CORES", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale, AllowBusy], run = cores
}

fn cores(call: &mut Call) -> Outcome {
    let plan = &call.server.plan;
    let reply = &mut *call.reply;
    reply.array(plan.shards.len());
    for (index, place) in plan.shards.iter().enumerate() {
        let stats = call.server.stats.core(index);
        let if_pinned = |number: usize| if plan.pinned { number as i64 } else { -1 };
        let figures = [
            ("core", if_pinned(place.cpu)),
            ("node", if_pinned(place.node)),
            ("busy_usec", ticks::to_micros(stats.counters.busy_ticks.get()) as i64),
            ("requests", stats.counters.requests.get() as i64),
            ("joint_requests", stats.counters.joint_requests.get() as i64),
        ];
        reply.map(figures.len() + 1);
        for (name, figure) in figures {
            reply.field(name).integer(figure);
        }
        let durations = stats.request_durations();
        reply.field("histogram_nsec").map(durations.steps().len());
        durations.steps().iter().flat_map(|&step| <[u64; 2]>::from(step)).for_each(|n| reply.integer(n as i64));
    }
    Ok(())
}

/// The optional last argument.
fn count(call: &mut Call) -> Result<usize, Error> {
    let count = call.args.parse::<Option<i64>>()?.unwrap_or(DEFAULT_COUNT as i64);
    call.args.end()?;
    let count = usize::try_from(count).ok().filter(|count| (1..=MAX_COUNT).contains(count));
    count.ok_or_else(|| format!("ERR count should be between 1 and {MAX_COUNT}").into())
}

command! {
    /// Returns the keys that commands have named most in the last seconds, out of those that the user may read.
    "PERCORE|HOTKEYS [count]", group = Server, arity = -2, flags = [Admin, NoScript, Loading, Stale], run = hot_keys
}

fn hot_keys(call: &mut Call) -> Outcome {
    let count = count(call)?;
    let mut merged: BTreeMap<u64, HotKey> = BTreeMap::new();
    for core in 0..call.server.shard_count() {
        for key in call.server.stats.core(core).hot_keys.lock().keys(call.steady_ms()) {
            let rate = key.rate;
            merged.entry(key.hash).and_modify(|known| known.rate += rate).or_insert(key);
        }
    }
    let mut keys: Vec<_> = merged.into_values().filter(|key| key.rate.is_hot()).collect();
    keys.sort_by(|a, b| b.rate.per_second().total_cmp(&a.rate.per_second()));
    let is_whole = |key: &HotKey| key.name.len() == key.len;
    let keys = keys.iter().filter(|key| may_read(call, is_whole(key).then_some(&key.name[..])));
    let keys: Vec<_> = keys.take(count).collect();

    call.reply.array(keys.len());
    for key in keys {
        call.reply.map(5);
        call.reply.field("key").bulk(&key.name);
        call.reply.field("length").count(key.len);
        call.reply.field("db").count(key.db.into());
        call.reply.field("per_second").integer(key.rate.per_second().round() as i64);
        call.reply.field("ending").bulk(&key.ending);
    }
    Ok(())
}

command! {
    /// Takes one step of a scan, and returns the biggest of its keys that the user may read, and each shard's bytes.
    "PERCORE|BIGKEYS cursor [count]", group = Server, arity = -3, flags = [Admin, NoScript, Stale, AllShards],
    run = big_keys
}

fn big_keys(call: &mut Call) -> Outcome {
    let cursor = u64::try_from(call.args.parse::<i64>()?).map_err(|_| Error::new("ERR invalid cursor"))?;
    let count = count(call)?;
    let mut entries = Vec::<(usize, &Entry)>::new();
    let mut shard_bytes = vec![0; call.keys.shard_count()];
    let next = call.keys.scan(cursor, SCAN_KEYS, |entry| {
        let bytes = super::memory::usage_of(entry);
        shard_bytes[call.keys.shard_index(entry.key())] += bytes;
        entries.push((bytes, entry));
    });
    let scanned = entries.len();
    entries.sort_unstable_by_key(|&(bytes, _)| std::cmp::Reverse(bytes));
    let biggest = entries.into_iter().filter(|(_, entry)| may_read(call, Some(entry.key())));
    let biggest: Vec<_> = biggest.take(count).collect();

    let reply = &mut *call.reply;
    reply.map(4);
    reply.field("cursor").integer(next as i64);
    reply.field("scanned").count(scanned);
    reply.field("shard_bytes").array(shard_bytes.len());
    for bytes in shard_bytes {
        reply.count(bytes);
    }
    reply.field("keys").array(biggest.len());
    for (bytes, entry) in biggest {
        reply.map(3);
        reply.field("key").bulk(entry.key());
        reply.field("type").bulk(type_name(entry));
        reply.field("bytes").count(bytes);
    }
    Ok(())
}
