//! The section on replication, and its fields in other sections.

use std::sync::atomic::Ordering;

use super::Page;
use crate::commands::Call;
use crate::config::{Config, Master};
use crate::replication::{LinkPhase, LockedReplication, ReplicaStage, StreamId};

pub(super) fn replication(page: &mut Page, call: &Call) {
    let master_core = call.rules.is_replica().then(|| master_core(call)).flatten();
    let replication = call.server.lock_replication();
    let config = &call.rules.config;
    page.field("role", if call.rules.is_replica() { "slave" } else { "master" });
    if let Some(master) = &config.replicaof {
        link(page, &replication, master, master_core);
        fitness(page, &replication, config);
    }
    replicas(page, &replication, config);
    if config.min_replicas_to_ack > 0 {
        confirmation(page, &replication, call);
    }
    let history = &replication.history;
    let failover_state = match &replication.failover {
        None => "no-failover",
        Some(failover) if failover.has_stepped_down => "failover-in-progress",
        Some(_) => "waiting-for-sync",
    };
    page.field("master_failover_state", failover_state);
    page.field("master_replid", history.now.id);
    page.field("master_replid2", history.branch.map_or(StreamId::NONE, |branch| branch.id));
    page.field("master_repl_offset", replication.applied_offset());
    page.field("second_repl_offset", history.branch.map_or(-1, |branch| branch.offset as i64 + 1));
    page.field("repl_backlog_active", u8::from(history.backlog.is_some()));
    page.field("repl_backlog_size", config.repl_backlog_bytes);
    let first_offset = history.backlog.as_ref().map_or(0, |backlog| history.now.offset + 1 - backlog.bytes() as u64);
    page.field("repl_backlog_first_byte_offset", first_offset);
    page.field("repl_backlog_histlen", history.backlog_bytes());
}

/// The core whose connection applies the master's stream.
fn master_core(call: &Call) -> Option<u16> {
    call.server.clients.all().iter().find(|client| client.feed.is_some()).map(|client| client.address().core)
}

fn link(page: &mut Page, replication: &LockedReplication, master: &Master, master_core: Option<u16>) {
    let link = &replication.link;
    let offset = replication.applied_offset();
    let is_up = link.phase == LinkPhase::Connected;
    let secs_since = |then_ms: u64| (replication.now_ms.saturating_sub(then_ms) / 1000) as i64;
    page.field("master_host", &master.host);
    page.field("master_port", master.port);
    page.field("master_link_status", if is_up { "up" } else { "down" });
    page.field("master_last_io_seconds_ago", if is_up { secs_since(link.heard_ms) } else { -1 });
    page.field("master_sync_in_progress", u8::from(link.phase == LinkPhase::Sync));
    page.field("slave_read_repl_offset", if is_up { link.read_offset } else { offset });
    page.field("slave_repl_offset", offset);
    page.field("replica_full_sync_buffer_size", 0);
    page.field("replica_full_sync_buffer_peak", 0);
    page.field("master_current_sync_attempts", link.attempts);
    page.field("master_total_sync_attempts", link.total_attempts);
    if link.phase == LinkPhase::Sync {
        let total = link.snapshot_bytes.unwrap_or(0);
        let read = link.read_bytes;
        page.field("master_sync_total_bytes", total);
        page.field("master_sync_read_bytes", read);
        page.field("master_sync_left_bytes", total as i64 - read as i64);
        let percent = if total == 0 { 0.0 } else { 100.0 * read as f64 / total as f64 };
        page.field("master_sync_perc", format_args!("{percent:.2}"));
        page.field("master_sync_last_io_seconds_ago", secs_since(link.heard_ms));
    }
    if is_up {
        page.field("master_link_up_since_seconds", secs_since(link.changed_ms));
        page.field("master_client_io_thread", master_core.unwrap_or(0));
    } else {
        page.field("master_link_down_since_seconds", link.lost_ms.map_or(-1, secs_since));
    }
    let down_now_secs = if is_up { 0 } else { secs_since(link.changed_ms) };
    page.field("total_disconnect_time_sec", (link.down_total_ms / 1000) as i64 + down_now_secs);
}

/// Sentinel never promotes a replica whose priority is zero.
fn fitness(page: &mut Page, replication: &LockedReplication, config: &Config) {
    let lacks_writes = replication.is_void() || replication.unfit.is_some();
    page.field("slave_priority", if lacks_writes { 0 } else { config.replica_priority });
    page.field("slave_read_only", u8::from(config.replica_read_only));
    page.field("replica_announced", u8::from(config.replica_announced));
    if let Some(failure) = &replication.unfit {
        page.field("replica_unfit", 1);
        page.field("replica_unfit_command", &failure.command);
        page.field("replica_unfit_error", &failure.error);
    }
}

fn replicas(page: &mut Page, replication: &LockedReplication, config: &Config) {
    page.field("connected_slaves", replication.replicas().count());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag_secs > 0 {
        page.field("min_slaves_good_slaves", replication.good_replicas());
    }
    for (index, replica) in replication.replicas().enumerate() {
        let (state, lag_secs) = match replica.stage {
            ReplicaStage::Introducing | ReplicaStage::Queued => ("wait_bgsave", 0),
            ReplicaStage::Receiving(_) => ("send_bulk", 0),
            ReplicaStage::Loading(_) | ReplicaStage::Online => ("online", replica.lag_secs(replication.now_ms)),
        };
        let ip = replica.ip();
        let port = replica.options.port;
        let offset = replica.applied_offset;
        let core = replica.client.address().core;
        page.field(
            format_args!("slave{index}"),
            format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag_secs},io-thread={core}"),
        );
    }
}

/// For `min-replicas-to-ack`. Sentinel goes by the first five.
fn confirmation(page: &mut Page, replication: &LockedReplication, call: &Call) {
    let gate = &call.server.replication.gate;
    let rank = replication.rank();
    page.field("min_replicas_to_ack", replication.min_replicas_to_ack());
    page.field("history_term", rank.unwrap_or_default().term);
    page.field("history_intact", u8::from(rank.is_some()));
    page.field("promised_epoch", replication.promised_epoch());
    if !call.rules.is_replica() {
        page.field("election_needed", u8::from(replication.needs_election()));
        page.field("ack_replicas", replication.acknowledging_replicas().count());
        page.field("ack_pending_ms", replication.unconfirmed_ms());
    }
    page.field("ack_waiting_clients", gate.waiting_clients.load(Ordering::Relaxed));
    page.field("ack_closed_clients", gate.closed_clients.load(Ordering::Relaxed));
}

pub(super) fn memory(page: &mut Page, call: &Call) {
    let replication = call.server.lock_replication();
    let unsent =
        replication.replicas().map(|replica| replica.client.profile().activity.output_bytes).max().unwrap_or(0);
    let backlog_bytes = replication.history.backlog_bytes();
    page.field("mem_replication_backlog", backlog_bytes);
    page.field("mem_total_replication_buffers", backlog_bytes + unsent);
    page.field("mem_replica_full_sync_buffer", 0);
    page.field("mem_clients_slaves", unsent);
}
