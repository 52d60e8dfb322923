//! The section about loading, snapshots and the append-only file.

use super::Page;
use super::figures::Figures;
use crate::commands::{Call, aof};
use crate::snapshot::Purpose;

pub(super) fn persistence(page: &mut Page, call: &Call, shards: &[Figures]) {
    page.field("loading", u8::from(call.rules.is_loading));
    page.field("async_loading", 0);
    snapshots(page, call, shards.iter().map(|shard| shard.counts.changes).sum());
    aof::describe(page, call);
    page.field("module_fork_in_progress", 0);
    page.field("module_fork_last_cow_size", 0);
    aof::describe_files(page, call);
    if call.rules.is_loading {
        loading(page, call);
    }
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", if whole == 0 { 0.0 } else { 100.0 * part as f64 / whole as f64 })
}

fn snapshots(page: &mut Page, call: &Call, changes: u64) {
    // A save is recorded before it ends, so this is read first.
    let running = call.server.snapshots.running();
    let history = *call.server.saves.history();
    let progress = call.server.snapshots.progress();
    let seconds = |duration_ms: Option<u64>| duration_ms.map_or(-1, |duration_ms| (duration_ms / 1000) as i64);
    let running_ms = (running == Some(Purpose::Save)).then(|| call.keys.now_ms.saturating_sub(history.last_start_ms));
    let loaded = *call.server.loading.figures();
    page.field("current_cow_peak", progress.peak_queued_bytes);
    page.field("current_cow_size", progress.queued_bytes);
    page.field("current_cow_size_age", 0);
    page.field("current_fork_perc", percent(progress.written_keys, progress.total_keys));
    page.field("current_save_keys_processed", progress.written_keys);
    page.field("current_save_keys_total", progress.total_keys);
    page.field("rdb_changes_since_last_save", history.unsaved_changes(changes));
    page.field("rdb_bgsave_in_progress", u8::from(matches!(running, Some(Purpose::Save | Purpose::Replica))));
    page.field("rdb_last_save_time", history.last_success_ms / 1000);
    page.field("rdb_last_bgsave_status", if history.has_failed { "err" } else { "ok" });
    page.field("rdb_last_bgsave_time_sec", seconds(history.last_duration_ms));
    page.field("rdb_current_bgsave_time_sec", seconds(running_ms));
    page.field("rdb_saves", history.count);
    page.field("rdb_saves_consecutive_failures", history.consecutive_failures);
    page.field("rdb_last_cow_size", history.last_peak_queued_bytes);
    page.field("rdb_last_load_keys_expired", loaded.expired_keys);
    page.field("rdb_last_load_keys_loaded", loaded.keys);
}

fn loading(page: &mut Page, call: &Call) {
    let figures = *call.server.loading.figures();
    let elapsed_secs = call.keys.now_ms.saturating_sub(figures.started_ms) / 1000;
    let left_bytes = figures.total_bytes.saturating_sub(figures.loaded_bytes);
    let eta_secs =
        if elapsed_secs == 0 { 1 } else { elapsed_secs.saturating_mul(left_bytes) / (figures.loaded_bytes + 1) };
    page.field("loading_start_time", figures.started_ms / 1000);
    page.field("loading_total_bytes", figures.total_bytes);
    page.field("loading_rdb_used_mem", figures.writer_used_bytes);
    page.field("loading_loaded_bytes", figures.loaded_bytes);
    page.field("loading_loaded_perc", percent(figures.loaded_bytes, figures.total_bytes));
    page.field("loading_eta_seconds", eta_secs);
}
