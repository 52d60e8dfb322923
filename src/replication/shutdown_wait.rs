//! Before a shutdown, the replicas get a while to catch up. Writes are held meanwhile.

use super::{LockedReplication, Replica};
use crate::config::{Config, ShutdownOptions};

pub struct ShutdownWait {
    deadline_ms: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ShutdownAction {
    /// Sleep until then, or until the state changes.
    Sleep {
        until_ms: u64,
    },
    ShutDown,
    /// `SHUTDOWN ABORT` has come.
    GiveUp,
}

impl ShutdownWait {
    pub fn is_needed(replication: &LockedReplication, options: ShutdownOptions, config: &Config) -> bool {
        !options.contains(ShutdownOptions::NOW) && config.shutdown_timeout_secs != 0 && replication.has_replicas()
    }

    /// For the exclusive round from which writes are held.
    pub fn start(replication: &mut LockedReplication, config: &Config) -> ShutdownWait {
        replication.is_shutting_down = true;
        if replication.link.master.is_none() {
            replication.ask_for_acknowledgements();
        }
        ShutdownWait { deadline_ms: replication.now_ms + u64::from(config.shutdown_timeout_secs) * 1000 }
    }

    pub fn poll(&self, replication: &LockedReplication) -> ShutdownAction {
        if !replication.is_shutting_down {
            return ShutdownAction::GiveUp;
        }
        // One that came by `SYNC` never says how far it is.
        let lags =
            |replica: &&Replica| !replica.options.lacks_psync && replica.applied_offset < replication.written_offset;
        for replica in replication.replicas().filter(lags) {
            if replication.now_ms < self.deadline_ms {
                return ShutdownAction::Sleep { until_ms: self.deadline_ms };
            }
            let lag_bytes = replication.written_offset - replica.applied_offset;
            tracing::warn!("Lagging replica {} is {lag_bytes} bytes behind the master.", replica.name());
        }
        ShutdownAction::ShutDown
    }
}

impl LockedReplication<'_> {
    /// Calls off the shutdown that waits for replicas, and says whether there was one.
    pub fn abort_shutdown(&mut self) -> bool {
        self.wake_tasks();
        std::mem::take(&mut self.is_shutting_down)
    }
}
