//! Every metric. None holds a key, a client's name or an error's text.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use super::page::{Page, label, seconds};
use crate::commands::{COMMANDS, Command};
use crate::keyspace::ShardFigures;
use crate::memory;
use crate::replication::LinkPhase;
use crate::server::{Rules, Server};
use crate::stats::joint::{Holder, JointCost};
use crate::stats::{CommandCounters, CoreStats, Counter};

/// A name, its help, and how to read it.
type Metric<Source> = (&'static str, &'static str, fn(&Source) -> u64);

const OF_CORES: &[Metric<CoreStats>] = &[
    ("requests_total", "Requests from the core's connections.", |core| core.counters.requests.get()),
    ("joint_requests_total", "Requests that ran on one core while it held several shards.", |core| {
        core.counters.joint_requests.get()
    }),
    ("rounds_total", "Batches that the core has sent to the shards.", |core| core.counters.rounds.get()),
    ("error_replies_total", "Replies that were errors.", |core| core.counters.error_replies.get()),
    ("network_input_bytes_total", "Bytes received.", |core| core.counters.input_bytes.get()),
    ("network_output_bytes_total", "Bytes sent.", |core| core.counters.output_bytes.get()),
    ("connections_received_total", "Connections accepted.", |core| core.counters.connections_received.get()),
    ("connections_rejected_total", "Connections refused, for maxclients or protected mode.", |core| {
        core.counters.connections_rejected.get()
    }),
    ("involuntary_switches_total", "Times that the kernel took the core away.", |core| core.involuntary_switches.get()),
];

const OF_SHARDS: &[Metric<ShardFigures>] = &[
    ("keys", "Keys in all databases.", |shard| shard.total.keys as u64),
    ("expiring_keys", "Keys with a TTL.", |shard| shard.total.expiring as u64),
    ("slab_bytes", "Memory of keys and small values. Big values count only in the server's total.", |shard| {
        shard.slab_bytes as u64
    }),
    ("table_bytes", "Memory of the tables of keys.", |shard| shard.table_bytes as u64),
    ("changes_total", "Changes to keys.", |shard| shard.changes),
    ("keyspace_hits_total", "Reads that found their key.", |shard| shard.tally.hits),
    ("keyspace_misses_total", "Reads that did not find their key.", |shard| shard.tally.misses),
    ("expired_keys_total", "Keys removed when their TTL ran out.", |shard| shard.tally.expired_keys),
    ("evicted_keys_total", "Keys removed for maxmemory.", |shard| shard.tally.evicted_keys),
];

pub fn render(server: &Server, rules: &Rules, is_ready: bool) -> String {
    let shards: Vec<_> = (0..server.shard_count()).map(|shard| server.published_figures(shard)).collect();
    let mut page = Page::default();
    let labels = [label("version", env!("CARGO_PKG_VERSION")), label("backend", server.environment.backend())];
    page.family("build_info", "The version, and the kernel interface for sockets.", [(labels.join(","), 1)]);
    page.single("ready", "Whether /ready succeeds.", u8::from(is_ready));
    process(&mut page, server, rules);
    cores(&mut page, server);
    for (name, help, figure) in OF_SHARDS {
        page.family(name, help, by_shard(shards.iter().map(figure)));
    }
    commands(&mut page, server);
    joint_costs(&mut page, server);
    slow_commands(&mut page, server);
    delays(&mut page, server);
    persistence(&mut page, server, rules);
    replication(&mut page, server, rules);
    page.0
}

fn by_shard<T>(values: impl IntoIterator<Item = T>) -> impl Iterator<Item = (String, T)> {
    values.into_iter().enumerate().map(|(shard, value)| (label("shard", shard), value))
}

fn process(page: &mut Page, server: &Server, rules: &Rules) {
    let process = server.environment.process();
    let times = [("user", process.user_time), ("system", process.system_time)];
    let times = times.map(|(mode, time)| (label("mode", mode), time.as_secs_f64()));
    page.single("start_time_seconds", "When the server started, in Unix time.", server.started_ms / 1000);
    page.family("cpu_seconds_total", "Processor time of all threads.", times);
    page.single("memory_used_bytes", "Memory in use.", memory::used_bytes());
    page.single("memory_resident_bytes", "Memory that the kernel has given the process.", process.resident_bytes);
    page.single("memory_max_bytes", "The setting maxmemory.", rules.config.maxmemory_bytes());
    page.single("memory_exhausted", "Whether writes are refused for maxmemory.", {
        u8::from(server.budget.is_exhausted(rules.maxmemory()))
    });
    page.single("max_connections", "The setting maxclients.", rules.config.maxclients);
}

fn cores(page: &mut Page, server: &Server) {
    let cores = (0..server.shard_count()).map(|core| server.stats.core(core));
    let places = by_shard(&server.plan.shards).filter(|_| server.plan.pinned);
    let places =
        places.map(|(shard, place)| ([shard, label("core", place.cpu), label("node", place.node)].join(","), 1));
    page.family("shard_info", "The core and NUMA node of each pinned shard.", places);
    for (name, help, figure) in OF_CORES {
        page.family(name, help, by_shard(cores.clone().map(figure)));
    }
    let busy = cores.clone().map(|core| seconds(core.counters.busy_ticks.get()));
    page.family("busy_seconds_total", "Time in which the core had work.", by_shard(busy));

    let clients = server.clients.all();
    let mut connections = vec![0; server.shard_count()];
    for client in &clients {
        connections[usize::from(client.address().core)] += 1;
    }
    page.family("connections", "Open connections.", by_shard(connections));
    let blocked = clients.iter().filter(|client| client.is_blocked()).count();
    page.single("blocked_connections", "Connections that wait in a command such as BLPOP.", blocked);

    let durations =
        by_shard(cores).map(|(shard, core)| (shard, core.request_durations(), core.counters.request_ticks.get()));
    let help = "Time from taking a request up to its reply, with its batch and any wait for shards or the AOF.";
    page.histograms("request_duration_seconds", help, durations);
}

fn commands(page: &mut Page, server: &Server) {
    type Pick = fn(&CommandCounters) -> &Counter;
    let sum = |command: &Command, pick: Pick| server.stats.sum(|core| pick(&core.commands[command.id()]).get());
    let counters: [(_, _, Pick); 3] = [
        ("commands_total", "Calls of a command.", |usage| &usage.calls),
        ("commands_rejected_total", "Calls that were refused before they ran.", |usage| &usage.rejected),
        ("commands_failed_total", "Calls that ran and failed.", |usage| &usage.failed),
    ];
    let used = COMMANDS.iter().filter(|command| counters.iter().any(|&(.., pick)| sum(command, pick) > 0));
    let used: Vec<_> = used.map(|command| (label("command", command.lower_name()), command)).collect();
    for (name, help, pick) in counters {
        page.family(name, help, used.iter().map(|(labels, command)| (labels.clone(), sum(command, pick))));
    }
    let durations = used.into_iter().map(|(labels, command)| {
        (labels, server.stats.durations(command.id()).unwrap_or_default(), sum(command, |usage| &usage.ticks))
    });
    page.histograms("command_duration_seconds", "Time that a command took to run.", durations);
}

fn joint_costs(page: &mut Page, server: &Server) {
    type Pick = fn(&JointCost) -> f64;
    let figures: [(_, _, Pick); 4] = [
        ("joint_calls_total", "Calls that held several shards at once.", |cost| cost.calls as f64),
        ("joint_shards_total", "The shards of those calls, added up.", |cost| cost.shards as f64),
        ("joint_held_seconds_total", "Time for which they held shards.", |cost| seconds(cost.held_ticks)),
        ("joint_contended_seconds_total", "The part of that time in which other requests waited.", |cost| {
            seconds(cost.contended_ticks)
        }),
    ];
    let costs = server.stats.joint_costs();
    let labels = |holder: &Holder| [label("kind", holder.kind()), label("name", holder)].join(",");
    for (name, help, pick) in figures {
        page.family(name, help, costs.iter().map(|(holder, cost)| (labels(holder), pick(cost))));
    }
}

fn slow_commands(page: &mut Page, server: &Server) {
    let mut longest_us = BTreeMap::new();
    for command in server.slow_work.commands() {
        let longest = longest_us.entry((command.name.to_ascii_lowercase(), !command.shards.is_empty())).or_default();
        *longest = command.elapsed_us().max(*longest);
    }
    let samples = longest_us.into_iter().map(|((name, holds_shards), elapsed_us)| {
        let labels = [label("command", name), label("holds_shards", holds_shards)];
        (labels.join(","), elapsed_us as f64 / 1e6)
    });
    page.family(
        "slow_command_seconds",
        "How long the oldest call that is still running has taken, from 1 ms on.",
        samples,
    );
}

fn delays(page: &mut Page, server: &Server) {
    let slow_commands = server.slowlog.lock().total();
    page.single("slow_commands_total", "Commands that have entered the slow log.", slow_commands);
    let now_secs = server.environment.unix_secs();
    let worst = Vec::from_iter(server.latency.histories().iter().map(|(cause, history)| {
        let recent = history.samples.iter().filter(|sample| sample.unix_secs + 60 > now_secs);
        (label("event", cause.name), recent.map(|sample| sample.delay_ms).max().unwrap_or(0) as f64 / 1e3)
    }));
    page.family("worst_delay_seconds", "The latency monitor's worst delay in the last minute.", worst);
}

fn persistence(page: &mut Page, server: &Server, rules: &Rules) {
    let saves = *server.saves.history();
    let aof = server.aof.status().clone();
    let is_running = server.snapshots.running().is_some();
    page.single("snapshot_running", "Whether a save, a rewrite or a full sync runs.", u8::from(is_running));
    page.single("save_failing", "Whether the last background save failed.", u8::from(saves.has_failed));
    page.single("last_save_time_seconds", "When a save last succeeded, in Unix time.", saves.last_success_ms / 1000);
    page.single("aof_enabled", "The setting appendonly.", u8::from(rules.config.appendonly));
    page.single("aof_failing", "Whether the append-only file cannot be written.", u8::from(rules.aof_fault.is_some()));
    page.single("aof_size_bytes", "The size of the append-only file.", aof.current_bytes);
    page.single("aof_unwritten_bytes", "Writes on their way to the append-only file.", aof.backlog_bytes);
}

/// For `min-replicas-to-ack`.
fn confirmation(page: &mut Page, server: &Server) {
    let gate = &server.replication.gate;
    let needs_election = server.lock_replication().needs_election();
    let lacks_replicas = gate.is_on() && gate.lacks_replicas();
    let waiting = gate.waiting_clients.load(Ordering::Relaxed);
    let closed = gate.closed_clients.load(Ordering::Relaxed);
    page.single("ack_waiting_clients", "Clients whose output waits for replicas.", waiting);
    page.single("ack_closed_clients_total", "Clients that were closed with such output unsent.", closed);
    page.single(
        "ack_replicas_lacking",
        "Whether too few replicas acknowledge to take writes.",
        u8::from(lacks_replicas),
    );
    page.single("election_needed", "Whether it is a master that waits for a failover.", u8::from(needs_election));
}

fn replication(page: &mut Page, server: &Server, rules: &Rules) {
    let replication = server.lock_replication();
    let offset = replication.applied_offset();
    let is_linked = replication.link.phase == LinkPhase::Connected;
    let lags: Vec<_> = replication.replicas().map(|replica| offset.saturating_sub(replica.applied_offset)).collect();
    let full_syncs = replication.totals.full_syncs;
    let is_unfit = replication.unfit.is_some();
    drop(replication);
    page.single("is_replica", "Whether the server follows a master.", u8::from(rules.is_replica()));
    page.single("master_link_up", "Whether it is connected to that master, and in sync.", u8::from(is_linked));
    page.single(
        "replica_unfit",
        "Whether it lacks a write of its master's that it could not apply.",
        u8::from(is_unfit),
    );
    page.single("replication_offset_bytes", "How far the replication stream has come.", offset);
    page.single("replicas", "Connected replicas.", lags.len());
    page.single(
        "replica_lag_bytes",
        "What the slowest replica has yet to acknowledge.",
        lags.iter().max().unwrap_or(&0),
    );
    page.single("full_syncs_total", "Full syncs that replicas have needed.", full_syncs);
    confirmation(page, server);
    let is_down = rules.slots.as_ref().is_some_and(|slots| slots.is_down);
    page.single("cluster_down", "Whether the server is a node of a cluster that is down.", u8::from(is_down));
}
