//! What the append-only file needs by the clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{AofFiles, reason, sync_policy};
use crate::aof::state::{Aof, Status, WriterMessage};
use crate::config::{AppendFsync, Config};
use crate::drivers::blocking as jobs;
use crate::order::{Needs, Order};
use crate::stats::latency::Cause;

const TICK: Duration = Duration::from_millis(100);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// The pause after a failed rewrite starts at this, and doubles. It stays short while the log is not safe without one.
const FIRST_PAUSE_MS: u64 = 250;
const MAX_URGENT_PAUSE_MS: u64 = 10_000;
const MAX_PAUSE_MS: u64 = 3_600_000;

pub(super) fn run(order: &Arc<Order>, files: &AofFiles) {
    let (server, mut next_sync) = (&order.server, Instant::now());
    while !server.is_stopping() {
        std::thread::sleep(TICK);
        let rules = order.rules();
        let is_due = match sync_policy(&rules.config, server) {
            AppendFsync::EverySecond => Instant::now() + TICK > next_sync,
            // What was written under another policy.
            AppendFsync::Always => true,
            AppendFsync::No => false,
        };
        if is_due && server.aof.is_on() && server.aof.synced_offset() < server.aof.written_offset() {
            next_sync = Instant::now() + SYNC_PERIOD;
            server.timed(Cause::AOF_FSYNC, || sync(&server.aof, files));
        }
        let is_urgent = rules.config.appendonly && files.lock().need_rewrite(&rules.config);
        let (status, now_ms) = (server.aof.status().clone(), server.environment.unix_ms());
        if !server.lacks_data(&rules)
            && server.snapshots.running().is_none()
            && is_rewrite_due(&status, &rules.config, is_urgent, now_ms)
        {
            rewrite(order, status);
        }
    }
}

/// Syncs through a second handle, so that the writer goes on meanwhile.
pub(super) fn sync(aof: &Aof, files: &AofFiles) {
    let increments = files.lock();
    let due = increments
        .listed
        .as_ref()
        .filter(|_| increments.doubt.is_none())
        .map(|tail| (tail.twin(), aof.written_offset()));
    drop(increments);
    let Some((twin, offset)) = due else { return };
    aof.status().is_syncing = true;
    let outcome = twin.sync();
    aof.status().is_syncing = false;
    match outcome {
        Ok(()) => aof.set_synced(offset),
        Err(error) => {
            tracing::warn!("Fail to fsync the AOF file: {error}");
            let mut increments = files.lock();
            if increments.listed.is_some() {
                increments.doubt = Some(reason(&error));
            }
            aof.tell(WriterMessage::Review);
        }
    }
}

fn is_rewrite_due(status: &Status, config: &Config, is_urgent: bool, now_ms: u64) -> bool {
    let longest_ms = if is_urgent || status.is_scheduled { MAX_URGENT_PAUSE_MS } else { MAX_PAUSE_MS };
    let pause_ms = (FIRST_PAUSE_MS << status.failures.min(20)).min(longest_ms);
    let has_paused = status.failures == 0 || now_ms.abs_diff(status.failed_ms) >= pause_ms;
    has_paused && status.rewrite.is_none() && (status.is_scheduled || is_urgent || overgrowth(status, config).is_some())
}

/// By how many percent the files have grown, if that calls for a rewrite.
fn overgrowth(status: &Status, config: &Config) -> Option<u64> {
    let percent = (status.current_bytes * 100 / status.base_bytes.max(1)).saturating_sub(100);
    let is_watched = config.appendonly && config.auto_aof_rewrite_percentage > 0;
    let is_big = status.current_bytes > config.auto_aof_rewrite_min_bytes as u64;
    (is_watched && is_big && percent >= config.auto_aof_rewrite_percentage.into()).then_some(percent)
}

/// Starts a rewrite, unless another has started or the log was turned off since `seen`.
fn rewrite(order: &Order, seen: Status) {
    if let Some(percent) = overgrowth(&seen, &order.rules().config).filter(|_| !seen.is_scheduled) {
        tracing::info!("Starting automatic rewriting of AOF on {percent}% growth");
    }
    jobs::run(order, Needs::everything(&order.server), move |job| {
        let (now, propagator) = (job.server.aof.status().clone(), job.context.propagator());
        if !job.server.lacks_data(job.rules)
            && now.rewrites == seen.rewrites
            && (now.is_scheduled || propagator.log.aof.is_attached())
        {
            Aof::rewrite(job.server, job.keys, job.rules, propagator, job.rules.config.dir.clone(), None);
        }
    });
}
