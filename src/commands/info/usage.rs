//! The sections that count what has happened.

use super::Page;
use super::figures::Figures;
use crate::acl;
use crate::commands::memory::ratio;
use crate::commands::{COMMANDS, Call, Command};
use crate::keyspace::Tally;
use crate::server::RunningCommand;
use crate::stats::joint::JointCost;
use crate::stats::{CommandCounters, Counter, Counters, Rate, SlowTotals, ticks};

pub(super) fn total(call: &Call, counter: fn(&Counters) -> &Counter) -> u64 {
    call.server.stats.sum(|core| counter(&core.counters).get())
}

fn tally(shards: &[Figures], figure: fn(&Tally) -> u64) -> u64 {
    shards.iter().map(|shard| figure(&shard.counts.tally)).sum()
}

fn rate(call: &Call, rate: Rate) -> u64 {
    call.server.stats.sum(|core| core.rate(rate).get())
}

pub(super) fn over_commands(call: &Call, counter: fn(&CommandCounters) -> &Counter) -> u64 {
    call.server.stats.sum(|core| core.commands.iter().map(|usage| counter(usage).get()).sum())
}

fn milliseconds(duration_us: u64) -> String {
    format!("{:.2}", duration_us as f64 / 1000.0)
}

pub(super) fn stats(page: &mut Page, call: &Call, shards: &[Figures]) {
    traffic(page, call);
    keys(page, call, shards);
    let listeners = call.listeners();
    for (name, count) in
        ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(listeners.subscribed)
    {
        page.field(name, count);
    }
    page.field("latest_fork_usec", 0);
    page.field("total_forks", 0);
    page.field("migrate_cached_sockets", call.server.migrations.targets.count());
    page.field("slave_expires_tracked_keys", 0);
    defragmentation(page, shards);
    for (name, total) in ["keys", "items", "prefixes"].into_iter().zip(listeners.tracked) {
        page.field(format_args!("tracking_total_{name}"), total);
    }
    page.field("unexpected_error_replies", call.server.lock_replication().totals.failed_commands);
    page.field("total_error_replies", total(call, |core| &core.error_replies));
    page.field("dump_payload_sanitizations", total(call, |core| &core.payloads_checked));
    event_loops(page, call);
    pipelines(page, call);
    let slow: SlowTotals = call.server.stats.slow_totals().into_values().sum();
    page.field("slowlog_commands_count", slow.count);
    page.field("slowlog_commands_time_ms_max", milliseconds(slow.max_us));
    page.field("slowlog_commands_time_ms_sum", milliseconds(slow.sum_us));
    denials(page, call);
}

pub(super) fn denials(page: &mut Page, call: &Call) {
    for (name, reason) in ["auth", "cmd", "key", "channel", "tls_cert", "db"].into_iter().zip(acl::Reason::ALL) {
        page.field(format_args!("acl_access_denied_{name}"), call.server.acl_log.lock().total(reason));
    }
}

fn traffic(page: &mut Page, call: &Call) {
    let replication = call.server.lock_replication().totals;
    page.field("total_connections_received", total(call, |core| &core.connections_received));
    page.field("total_commands_processed", over_commands(call, |usage| &usage.calls));
    page.field("instantaneous_ops_per_sec", rate(call, Rate::Requests));
    page.field("total_net_input_bytes", total(call, |core| &core.input_bytes));
    page.field("total_net_output_bytes", total(call, |core| &core.output_bytes));
    page.field("total_net_repl_input_bytes", replication.input_bytes);
    page.field("total_net_repl_output_bytes", replication.output_bytes);
    let rates = [Rate::InputBytes, Rate::OutputBytes, Rate::ReplicationInputBytes, Rate::ReplicationOutputBytes];
    for (name, bytes) in ["input", "output", "input_repl", "output_repl"].into_iter().zip(rates) {
        page.field(format_args!("instantaneous_{name}_kbps"), format_args!("{:.2}", rate(call, bytes) as f64 / 1024.0));
    }
    page.field("rejected_connections", total(call, |core| &core.connections_rejected));
    page.field("sync_full", replication.full_syncs);
    page.field("sync_partial_ok", replication.partial_syncs);
    page.field("sync_partial_err", replication.refused_partial_syncs);
}

fn keys(page: &mut Page, call: &Call, shards: &[Figures]) {
    let sampled = |figure: fn(&Figures) -> usize| shards.iter().map(figure).sum();
    let stale_share = ratio(sampled(|shard| shard.sampled_expired), sampled(|shard| shard.sampled_expiring));
    page.field("expired_subkeys", tally(shards, |shard| shard.expired_members));
    page.field("expired_subkeys_active", tally(shards, |shard| shard.swept_members));
    page.field("expired_keys", tally(shards, |shard| shard.expired_keys));
    page.field("expired_keys_active", tally(shards, |shard| shard.swept_keys));
    page.field("expired_stale_perc", format_args!("{:.2}", 100.0 * stale_share));
    page.field("expired_time_cap_reached_count", total(call, |core| &core.expiry_overruns));
    page.field("expire_cycle_cpu_milliseconds", ticks::to_micros(total(call, |core| &core.expiry_ticks)) / 1000);
    page.field("evicted_keys", tally(shards, |shard| shard.evicted_keys));
    page.field("evicted_clients", total(call, |core| &core.evicted_clients));
    page.field("evicted_scripts", call.server.scripts.cache.evictions.get());
    let (exceeded_ms, currently_exceeded_ms) = call.server.budget.exceeded_ms(call.keys.now_ms);
    page.field("total_eviction_exceeded_time", exceeded_ms);
    page.field("current_eviction_exceeded_time", currently_exceeded_ms);
    page.field("keyspace_hits", tally(shards, |shard| shard.hits));
    page.field("keyspace_misses", tally(shards, |shard| shard.misses));
}

fn defragmentation(page: &mut Page, shards: &[Figures]) {
    page.field("active_defrag_hits", tally(shards, |shard| shard.moved_keys + shard.moved_chunks));
    page.field("active_defrag_misses", tally(shards, |shard| shard.unmoved_keys + shard.unmoved_chunks));
    page.field("active_defrag_key_hits", tally(shards, |shard| shard.moved_keys));
    page.field("active_defrag_key_misses", tally(shards, |shard| shard.unmoved_keys));
    let longest = |figure: fn(&Figures) -> u64| shards.iter().map(figure).max().unwrap_or(0);
    page.field("total_active_defrag_time", longest(|shard| shard.counts.tally.defragmenting_ms));
    let running_ms =
        |shard: &Figures| if shard.counts.defragmenting_percent > 0 { shard.counts.tally.last_pass_ms } else { 0 };
    page.field("current_active_defrag_time", longest(running_ms));
}

fn event_loops(page: &mut Page, call: &Call) {
    let reads = total(call, |core| &core.reads);
    let writes = total(call, |core| &core.writes);
    page.field("total_reads_processed", reads);
    page.field("total_writes_processed", writes);
    // The first core stands for Redis's main thread, as in the section on threads.
    let first = &call.server.stats.core(0).counters;
    page.field("io_threaded_reads_processed", reads.saturating_sub(first.reads.get()));
    page.field("io_threaded_writes_processed", writes.saturating_sub(first.writes.get()));
    page.field("io_threaded_total_prefetch_batches", 0);
    page.field("io_threaded_total_prefetch_entries", 0);
    page.field("client_query_buffer_limit_disconnections", total(call, |core| &core.query_limit_disconnections));
    page.field("client_output_buffer_limit_disconnections", total(call, |core| &core.output_limit_disconnections));
    page.field("reply_buffer_shrinks", 0);
    page.field("reply_buffer_expands", 0);
    page.field("eventloop_cycles", total(call, |core| &core.turns));
    page.field("eventloop_duration_sum", ticks::to_micros(total(call, |core| &core.busy_ticks)));
    page.field("eventloop_duration_cmd_sum", ticks::to_micros(over_commands(call, |usage| &usage.ticks)));
    let turns = rate(call, Rate::Turns);
    page.field("instantaneous_eventloop_cycles_per_sec", turns);
    page.field("instantaneous_eventloop_duration_usec", ticks::to_micros(rate(call, Rate::BusyTicks) / turns.max(1)));
}

/// A pipeline here is a run: the requests of a connection that were planned together.
fn pipelines(page: &mut Page, call: &Call) {
    let runs = total(call, |core| &core.runs);
    let requests = total(call, |core| &core.planned_requests);
    page.field("eventloop_cycles_with_clients_processing", total(call, |core| &core.turns_with_requests));
    page.field("total_client_processing_events", runs);
    page.field("avg_pipeline_length_sum", requests);
    page.field("avg_pipeline_length_cnt", runs);
    page.field("avg_pipeline_length", format_args!("{:.2}", requests as f64 / runs.max(1) as f64));
}

pub(super) fn hot_keys(page: &mut Page, call: &Call) {
    if let Some(summary) = call.server.key_costs.summary(call.steady_ms()) {
        page.field("hotkeys-tracking-active", u8::from(summary.is_active));
        page.field("hotkeys-cmd-cpu-time", ticks::to_micros(summary.totals.overhead_ticks) / 1000);
    }
}

pub(super) fn debug(page: &mut Page, call: &Call) {
    let cores = (0..call.server.shard_count()).map(|core| call.server.stats.core(core));
    // The AOF is written by a thread of its own, in no event loop.
    page.field("eventloop_duration_aof_sum", 0);
    page.field("eventloop_duration_cron_sum", ticks::to_micros(total(call, |core| &core.cron_ticks)));
    let longest_ticks = cores.clone().map(|core| core.longest_turn_ticks.get()).max().unwrap_or(0);
    page.field("eventloop_duration_max", ticks::to_micros(longest_ticks));
    page.field("eventloop_cmd_per_cycle_max", cores.map(|core| core.most_turn_requests.get()).max().unwrap_or(0));
    let lua_bytes: u64 = call.server.scripts.heap_bytes.iter().map(|heap| heap.get()).sum();
    for name in ["allocated", "active", "resident"] {
        page.field(format_args!("allocator_{name}_lua"), lua_bytes);
    }
    page.field("allocator_frag_bytes_lua", 0);
}

/// Every core does its own I/O.
pub(super) fn threads(page: &mut Page, call: &Call) {
    let clients = call.server.clients.all();
    for core in 0..call.server.shard_count() {
        let Counters { reads, writes, .. } = &call.server.stats.core(core).counters;
        let clients = clients.iter().filter(|client| usize::from(client.address().core) == core).count();
        let figures = format!("clients={clients},reads={},writes={}", reads.get(), writes.get());
        page.field(format_args!("io_thread_{core}"), figures);
    }
}

fn commands_by_name() -> Vec<&'static Command> {
    let mut commands: Vec<_> = COMMANDS.iter().collect();
    commands.sort_by_cached_key(|command| command.name());
    commands
}

pub(super) fn commands(page: &mut Page, call: &Call) {
    let slow_totals = call.server.stats.slow_totals();
    for command in commands_by_name() {
        let sum = |counter: fn(&CommandCounters) -> &Counter| {
            call.server.stats.sum(|core| counter(&core.commands[command.id()]).get())
        };
        let calls = sum(|usage| &usage.calls);
        let rejected = sum(|usage| &usage.rejected);
        let failed = sum(|usage| &usage.failed);
        if calls + rejected + failed > 0 {
            let usec = ticks::to_micros(sum(|usage| &usage.ticks));
            let each = usec as f64 / calls.max(1) as f64;
            let slow = slow_totals.get(&command.id()).map_or(String::new(), |slow| {
                let [sum, max] = [slow.sum_us, slow.max_us].map(milliseconds);
                format!(",slowlog_count={},slowlog_time_ms_sum={sum},slowlog_time_ms_max={max}", slow.count)
            });
            page.field(
                format_args!("cmdstat_{}", command.lower_name()),
                format_args!(
                    "calls={calls},usec={usec},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}\
                     {slow}"
                ),
            );
        }
    }
}

pub(super) fn errors(page: &mut Page, call: &Call) {
    for (code, count) in call.server.stats.errors() {
        let code = String::from_utf8_lossy(&code).replace(['#', ':'], "_");
        page.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(super) fn latencies(page: &mut Page, call: &Call) {
    let config = &call.rules.config;
    for command in commands_by_name().into_iter().filter(|_| config.latency_tracking) {
        let Some(durations) = call.server.stats.durations(command.id()) else { continue };
        let figure = |&percent: &f64| format!("p{percent}={:.3}", durations.percentile_ns(percent) as f64 / 1000.0);
        let figures: Vec<_> = config.latency_tracking_info_percentiles.iter().map(figure).collect();
        page.field(format_args!("latency_percentiles_usec_{}", command.lower_name()), figures.join(","));
    }
}

pub(super) fn percore(page: &mut Page, call: &Call) {
    page.field("percore_version", env!("CARGO_PKG_VERSION"));
    page.field("shards", call.server.shard_count());
    page.field("rounds", total(call, |core| &core.rounds));
    page.field("joint_rounds", total(call, |core| &core.joint_rounds));
    page.field("borrowed_parts", total(call, |core| &core.borrowed_parts));
    page.field("script_guesses", total(call, |core| &core.script_guesses));
    page.field("script_reruns", total(call, |core| &core.script_reruns));
    page.field("widened_guesses", total(call, |core| &core.widened_guesses));
    page.field("chained_rounds", total(call, |core| &core.chained_rounds));
    page.field("early_reads", total(call, |core| &core.early_reads));
    page.field("cut_pipelines", total(call, |core| &core.cut_runs));
    page.field("passing_parts", total(call, |core| &core.passing_parts));
    page.field("applied_chunks", total(call, |core| &core.chunks));
    page.field("moved_connections", total(call, |core| &core.connections_moved));
    let slices_us = (0..call.server.shard_count()).map(|core| call.server.stats.core(core).longest_slice_us.get());
    page.field("longest_slice_usec", slices_us.max().unwrap_or(0));
    page.field("linked_shards", call.rules.links.shards().len());
    page.field("maxmemory_effective", call.server.budget.effective_limit_bytes(&call.rules.config).unwrap_or(0));
    page.field("postponed_reads", total(call, |core| &core.postponed_reads));
    page.field("slow_rounds", total(call, |core| &core.slow_rounds));
    page.field("recalled_runs", total(call, |core| &core.recalled_runs));
    page.field("divided_runs", total(call, |core| &core.divided_runs));
    slow_commands(page, call);
}

fn slow_commands(page: &mut Page, call: &Call) {
    const MAX_SHOWN: usize = 20;
    let commands = call.server.slow_work.commands();
    page.field("slow_commands", commands.len());
    for (index, command) in commands.iter().take(MAX_SHOWN).enumerate() {
        let RunningCommand { name, client_id, core, shards, .. } = command;
        let shards: Vec<_> = shards.iter().map(|shard| shard.to_string()).collect();
        page.field(
            format_args!("slow_command{index}"),
            format_args!(
                "name={},client_id={client_id},core={core},shards={},elapsed_usec={}",
                name.to_ascii_lowercase(),
                shards.join("+"),
                command.elapsed_us(),
            ),
        );
    }
}

pub(super) fn joint_costs(page: &mut Page, call: &Call) {
    for (holder, cost) in call.server.stats.joint_costs() {
        let JointCost { calls, shards, .. } = cost;
        let held = ticks::to_micros(cost.held_ticks);
        let contended = ticks::to_micros(cost.contended_ticks);
        page.field(
            format_args!("jointstat_{}_{holder}", holder.kind()),
            format_args!("calls={calls},shards={shards},held_usec={held},contended_usec={contended}"),
        );
    }
}

pub(super) fn proxy(page: &mut Page, call: &Call) {
    let client_memory = &call.server.proxy;
    page.field("proxy_port", call.rules.config.cluster_proxy_port);
    page.field("proxy_clients", client_memory.clients());
    page.field("proxy_links", client_memory.sum(|thread| thread.links));
    page.field("proxy_buffer_bytes", client_memory.sum(|thread| thread.buffer_bytes));
    page.field("proxy_requests", client_memory.sum(|thread| thread.requests));
    page.field("proxy_redirections", client_memory.sum(|thread| thread.redirections));
    page.field("proxy_failures", client_memory.sum(|thread| thread.failures));
    page.field("proxy_rejected_connections", client_memory.sum(|thread| thread.rejected_connections));
    page.field("proxy_limit_disconnections", client_memory.sum(|thread| thread.limit_disconnections));
}
