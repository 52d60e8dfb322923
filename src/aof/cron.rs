//! What the AOF needs by the clock: the sync of `appendfsync everysec`, and the rewrites that no command starts.

use std::time::Duration;

use super::increments::sync_listed;
use super::{Aof, AofContext};
use crate::config::AppendFsync;
use crate::propagation::Propagator;
use crate::stats::latency::Cause;

const TICK_MS: u64 = 100;
const SYNC_PERIOD_MS: u64 = 1000;

#[derive(Default)]
pub struct Cron {
    /// On the clock that never steps.
    next_sync_ms: u64,
}

/// A rewrite for the driver to start, in a job that has every shard.
#[derive(Clone, Copy)]
pub struct DueRewrite {
    /// How many had started before.
    earlier: u64,
}

impl Cron {
    pub const TICK: Duration = Duration::from_millis(TICK_MS);

    /// Syncs the file, if that is due.
    pub fn sync(&mut self, steady_ms: u64, context: AofContext) {
        let aof = context.aof;
        let has_unsynced = aof.is_on() && aof.synced_offset() < aof.written_offset();
        if has_unsynced && self.begin_sync(context.sync_policy(), steady_ms) {
            context.stopwatch.time(Cause::AOF_FSYNC, &mut || sync_listed(aof));
        }
    }

    /// Says whether the policy calls for a sync now. If so, the next period starts.
    fn begin_sync(&mut self, policy: AppendFsync, steady_ms: u64) -> bool {
        let is_due = match policy {
            AppendFsync::EverySecond => steady_ms + TICK_MS > self.next_sync_ms,
            // This is for what was written under another policy.
            AppendFsync::Always => true,
            AppendFsync::No => false,
        };
        if is_due {
            self.next_sync_ms = steady_ms + SYNC_PERIOD_MS;
        }
        is_due
    }

    /// The rewrite that is due, for a server that has all of its data.
    pub fn due_rewrite(&self, context: AofContext) -> Option<DueRewrite> {
        let config = context.config;
        let is_urgent = config.appendonly && context.aof.increments.lock().need_rewrite(config);
        let status = context.aof.status().clone();
        if context.snapshots.running().is_some() || !status.is_rewrite_due(config, is_urgent, context.unix_ms) {
            return None;
        }
        if let Some(percent) = status.excess_growth(config).filter(|_| !status.is_scheduled) {
            tracing::info!("Starting automatic rewriting of AOF on {percent}% growth");
        }
        Some(DueRewrite { earlier: status.rewrites })
    }
}

impl DueRewrite {
    /// It is not, if another rewrite has started or the AOF has been switched off meanwhile.
    pub fn is_still_due(self, aof: &Aof, propagator: &Propagator) -> bool {
        let status = aof.status();
        status.rewrites == self.earlier && (status.is_scheduled || propagator.log.aof.is_attached())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn syncs(policy: AppendFsync, ticks: &[u64]) -> Vec<u64> {
        let mut cron = Cron::default();
        ticks.iter().copied().filter(|&now_ms| cron.begin_sync(policy, now_ms)).collect()
    }

    #[test]
    fn everysec_syncs_at_the_last_tick_before_a_second_has_passed() {
        let ticks = [100, 200, 1000, 1005, 1110, 9000, 9100];
        assert_eq!(syncs(AppendFsync::EverySecond, &ticks), [100, 1005, 9000]);
        assert_eq!(syncs(AppendFsync::Always, &ticks), ticks);
        assert!(syncs(AppendFsync::No, &ticks).is_empty());
    }
}
