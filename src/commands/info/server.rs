//! The sections about the process and its connections.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::Page;
use super::figures::Figures;
use crate::clients::{Client, Mode};
use crate::commands::Call;
use crate::commands::module::Module;
use crate::config::Config;

pub(super) fn server(page: &mut Page, call: &Call) {
    let server = call.server;
    let config = &call.rules.config;
    let process = call.server.environment.process();
    let now_us = server.environment.unix_micros();
    let uptime_secs =
        (now_us / 1000).saturating_sub(server.started_ms.saturating_add_signed(call.rules.clock_step_ms)) / 1000;
    page.field("redis_version", crate::REDIS_VERSION);
    page.field("redis_git_sha1", "00000000");
    page.field("redis_git_dirty", 0);
    page.field("redis_build_id", format_args!("{:016x}", xxh3_64(env!("CARGO_PKG_VERSION").as_bytes())));
    page.field("redis_mode", call.rules.mode());
    page.field("os", process.system);
    page.field("arch_bits", usize::BITS);
    page.field("monotonic_clock", "CLOCK_MONOTONIC");
    page.field("multiplexing_api", server.environment.backend());
    page.field("atomicvar_api", "rust-std");
    // As from a Redis that another compiler has built.
    page.field("gcc_version", "0.0.0");
    page.field("process_id", std::process::id());
    page.field("process_supervised", config.directives.supervisor.map_or("no", |found| found.as_str()));
    page.field("run_id", &server.run_id);
    page.field("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    page.field("server_time_usec", now_us);
    page.field("uptime_in_seconds", uptime_secs);
    page.field("uptime_in_days", uptime_secs / 86400);
    page.field("hz", config.hz);
    page.field("configured_hz", config.hz);
    page.field("lru_clock", crate::keyspace::Usage::Recency.restored(call.keys.now_ms, None, None));
    page.field("executable", process.executable.display());
    page.field("config_file", config.directives.file.clone().unwrap_or_default().display());
    page.field("io_threads_active", u8::from(server.shard_count() > 1));
    if let Some(zone) = &config.availability_zone {
        page.field("availability_zone", zone.replace(char::is_control, " "));
    }
    listeners(page, config);
}

fn listeners(page: &mut Page, config: &Config) {
    let addresses: String = config.bind.iter().map(|address| format!(",bind={address}")).collect();
    if config.port != 0 {
        page.field("listener0", format_args!("name=tcp{addresses},port={}", config.port));
    }
    if let Some(path) = &config.unixsocket {
        page.field("listener1", format_args!("name=unix,bind={}", path.display()));
    }
    if config.tls_port != 0 {
        page.field("listener2", format_args!("name=tls{addresses},port={}", config.tls_port));
    }
}

pub(super) fn clients(page: &mut Page, call: &Call, shards: &[Figures]) {
    let clients = call.server.clients.all();
    let profiles: Vec<_> =
        clients.iter().map(|client| client.profile()).map(|seen| (seen.caller.mode, seen.activity)).collect();
    let count = |mode| profiles.iter().filter(|(modes, _)| modes.contains(mode)).count();
    let keys = |figure: fn(&Figures) -> usize| shards.iter().map(figure).sum::<usize>();
    page.field("connected_clients", clients.len() - count(Mode::REPLICA));
    page.field("cluster_connections", call.server.cluster.get().map_or(0, |node| node.sockets().count));
    page.field("maxclients", call.rules.config.maxclients);
    page.field("client_recent_max_input_buffer", profiles.iter().map(|(_, seen)| seen.input_bytes).max().unwrap_or(0));
    page.field(
        "client_recent_max_output_buffer",
        profiles.iter().map(|(_, seen)| seen.output_bytes).max().unwrap_or(0),
    );
    let paused = profiles.iter().filter(|(_, seen)| seen.is_paused).count();
    page.field("blocked_clients", paused + clients.iter().filter(|client| client.is_blocked()).count());
    page.field("tracking_clients", count(Mode::TRACKING));
    page.field("pubsub_clients", count(Mode::SUBSCRIBED));
    page.field("watching_clients", count(Mode::WATCHING));
    page.field("clients_in_timeout_table", call.server.stats.sum(|core| core.timed_waits.get()));
    page.field("active_clients", active_clients(call, &clients));
    page.field("total_watched_keys", keys(|shard| shard.watched_keys));
    page.field("total_blocking_keys", keys(|shard| shard.blocking_keys));
    page.field("total_blocking_keys_on_nokey", keys(|shard| shard.blocking_keys_woken_when_gone));
}

/// The asker counts, though its profile may not show this request yet.
fn active_clients(call: &Call, clients: &[Arc<Client>]) -> usize {
    const WINDOW_MS: u64 = 512;
    let is_recent = |client: &Client| client.profile().activity.last_active_ms + WINDOW_MS > call.steady_ms();
    clients.iter().filter(|client| client.id() == call.client.id() || is_recent(client)).count()
}

pub(super) fn cpu(page: &mut Page, call: &Call) {
    let process = call.server.environment.process();
    page.field("used_cpu_sys", format_args!("{:.6}", process.system_time.as_secs_f64()));
    page.field("used_cpu_user", format_args!("{:.6}", process.user_time.as_secs_f64()));
    page.field("used_cpu_sys_children", "0.000000");
    page.field("used_cpu_user_children", "0.000000");
    let [user_time, system_time] = call.server.environment.main_thread_times();
    page.field("used_cpu_sys_main_thread", format_args!("{:.6}", system_time.as_secs_f64()));
    page.field("used_cpu_user_main_thread", format_args!("{:.6}", user_time.as_secs_f64()));
}

pub(super) fn modules(page: &mut Page, _call: &Call) {
    for Module { name, version } in Module::ALL {
        page.field("module", format_args!("name={name},ver={version},api=1,filters=0,usedby=[],using=[],options=[]"));
    }
}

pub(super) fn cluster(page: &mut Page, call: &Call) {
    page.field("cluster_enabled", u8::from(call.rules.config.cluster_enabled));
}
