//! Before a shutdown: holds writes, and gives the replicas a while to catch up.

use std::thread;
use std::time::{Duration, Instant};

use super::change_role;
use crate::config::ShutdownOptions;
use crate::order::Order;
use crate::replication::{LockedReplication, Replica};

const POLL: Duration = Duration::from_millis(10);

/// Runs `stop` once the replicas have every write or `shutdown-timeout` is up, unless `SHUTDOWN ABORT` comes first.
/// Says whether the server has stopped.
pub fn after_replicas(order: &Order, options: ShutdownOptions, stop: impl FnOnce() -> bool) -> bool {
    let (server, timeout) = (&order.server, Duration::from_secs(order.rules().config.shutdown_timeout_secs.into()));
    // Nothing can be paused while a script is busy.
    let is_hurried = options.contains(ShutdownOptions::NOW) || timeout.is_zero() || server.is_busy();
    if is_hurried || server.lock_replication().replicas().next().is_none() {
        return stop();
    }
    change_role(order, |change| {
        change.rules.pause.for_shutdown = true;
        let mut replication = change.server.lock_replication();
        replication.is_shutting_down = true;
        if replication.link.master.is_none() {
            replication.ask_for_acknowledgements();
        }
    });
    tracing::info!("Waiting for replicas before shutting down.");
    let has_stopped = await_replicas(order, timeout) && stop();
    if !has_stopped {
        change_role(order, |change| {
            change.rules.pause.for_shutdown = false;
            change.server.lock_replication().is_shutting_down = false;
        });
    }
    has_stopped
}

/// Says whether the shutdown is still wanted.
fn await_replicas(order: &Order, timeout: Duration) -> bool {
    let start = Instant::now();
    loop {
        let replication = order.server.lock_replication();
        if !replication.is_shutting_down {
            return false;
        }
        if lagging(&replication).next().is_none() || start.elapsed() >= timeout {
            for replica in lagging(&replication) {
                let lag_bytes = replication.written_offset - replica.applied_offset;
                tracing::warn!("Lagging replica {} is {lag_bytes} bytes behind the master.", replica.name());
            }
            return true;
        }
        drop(replication);
        thread::sleep(POLL);
    }
}

/// One that came by `SYNC` never says how far it is.
fn lagging<'a>(replication: &'a LockedReplication) -> impl Iterator<Item = &'a Replica> {
    replication
        .replicas()
        .filter(|replica| !replica.options.lacks_psync && replica.applied_offset < replication.written_offset)
}
