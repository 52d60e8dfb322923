//! What `INFO` shows of the AOF, and when that calls for a rewrite.

use crate::config::Config;
use crate::snapshot::Cancel;

/// The pause after a failed rewrite doubles from this. It stays short while the AOF is not safe without a rewrite.
const BASE_PAUSE_MS: u64 = 250;
const MAX_URGENT_PAUSE_MS: u64 = 10_000;
const MAX_PAUSE_MS: u64 = 3_600_000;

#[derive(Clone)]
pub struct RunningRewrite {
    pub started_ms: u64,
    pub cancel: Cancel,
}

#[derive(Clone, Default)]
pub struct Status {
    pub rewrite: Option<RunningRewrite>,
    /// A rewrite is to start as soon as it can.
    pub is_scheduled: bool,
    pub rewrites: u64,
    /// How many rewrites in a row have failed, and when the last one did.
    pub failures: u32,
    pub failed_ms: u64,
    pub last_rewrite_secs: Option<u64>,
    pub current_bytes: u64,
    /// The size at the start or after the last rewrite, which growth is measured from.
    pub base_bytes: u64,
    pub backlog_bytes: usize,
    pub is_syncing: bool,
}

impl Status {
    /// Has a rewrite start as soon as it can, with no pause for earlier failures.
    pub fn schedule_rewrite(&mut self) {
        self.is_scheduled = true;
        self.failures = 0;
    }

    pub(super) fn note_rewrite_start(&mut self, started_ms: u64, cancel: Cancel) {
        self.rewrite = Some(RunningRewrite { started_ms, cancel });
        self.is_scheduled = false;
        self.rewrites += 1;
    }

    pub(super) fn note_rewrite_failure(&mut self, now_ms: u64) {
        self.failures = self.failures.saturating_add(1);
        self.failed_ms = now_ms;
    }

    /// It is urgent if only a rewrite can give the AOF sound files.
    pub(super) fn is_rewrite_due(&self, config: &Config, is_urgent: bool, now_ms: u64) -> bool {
        let is_wanted = is_urgent || self.is_scheduled;
        let longest_ms = if is_wanted { MAX_URGENT_PAUSE_MS } else { MAX_PAUSE_MS };
        let pause_ms = (BASE_PAUSE_MS << self.failures.min(20)).min(longest_ms);
        let has_paused = self.failures == 0 || now_ms.abs_diff(self.failed_ms) >= pause_ms;
        has_paused && self.rewrite.is_none() && (is_wanted || self.excess_growth(config).is_some())
    }

    /// By how many percent the files have grown, if that calls for a rewrite.
    pub(super) fn excess_growth(&self, config: &Config) -> Option<u64> {
        let percent = (self.current_bytes * 100 / self.base_bytes.max(1)).saturating_sub(100);
        let is_watched = config.appendonly && config.auto_aof_rewrite_percentage > 0;
        let is_big = self.current_bytes > config.auto_aof_rewrite_min_bytes as u64;
        (is_watched && is_big && percent >= config.auto_aof_rewrite_percentage.into()).then_some(percent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config() -> Config {
        Config {
            appendonly: true,
            auto_aof_rewrite_percentage: 100,
            auto_aof_rewrite_min_bytes: 1000,
            ..Config::default()
        }
    }

    #[test]
    fn growth_calls_for_a_rewrite_once_the_files_are_big_and_none_runs() {
        let sized = |base_bytes, current_bytes| Status { base_bytes, current_bytes, ..Status::default() };
        assert!(!sized(10, 1000).is_rewrite_due(&config(), false, 0));
        assert!(!sized(1000, 1999).is_rewrite_due(&config(), false, 0));
        let mut doubled = sized(1000, 2000);
        assert!(doubled.is_rewrite_due(&config(), false, 0));
        doubled.note_rewrite_start(0, Cancel::default());
        assert!(!doubled.is_rewrite_due(&config(), true, 0));
    }

    #[test]
    fn the_pause_after_a_failure_doubles_up_to_an_hour_or_ten_seconds_if_urgent() {
        let mut status = Status { base_bytes: 1000, current_bytes: 2000, ..Status::default() };
        let pauses_for = |status: &Status, is_urgent, pause_ms: u64| {
            let is_due = |after_ms| status.is_rewrite_due(&config(), is_urgent, status.failed_ms + after_ms);
            !is_due(pause_ms - 1) && is_due(pause_ms)
        };
        for pause_ms in [500, 1000, 2000] {
            status.note_rewrite_failure(7);
            assert!(pauses_for(&status, false, pause_ms));
        }
        status.failures = 99;
        assert!(pauses_for(&status, false, 3_600_000) && pauses_for(&status, true, 10_000));
        status.schedule_rewrite();
        assert!(status.is_rewrite_due(&config(), false, 7));
    }
}
