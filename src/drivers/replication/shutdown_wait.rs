//! Drives the [`ShutdownWait`].

use super::{change_role, sleep_until_or};
use crate::commands::replication::RoleChange;
use crate::config::ShutdownOptions;
use crate::drivers::task;
use crate::order::Order;
use crate::replication::{ShutdownAction, ShutdownWait};
use crate::server::Server;

/// Runs `stop` once the replicas have every write or `shutdown-timeout` is up, unless `SHUTDOWN ABORT` comes first.
pub async fn after_replicas(order: &Order, options: ShutdownOptions, stop: impl Future<Output = ()>) {
    let server = &order.server;
    let rules = order.rules();
    // Nothing can be paused while a script is busy.
    if server.is_busy() || !ShutdownWait::is_needed(&server.lock_replication(), options, &rules.config) {
        return stop.await;
    }
    let Some(wait) = change_role(order, hold_writes).await else { return };
    tracing::info!("Waiting for replicas before shutting down.");
    if task::unless_stopped(server, is_still_wanted(server, wait)).await == Some(true) {
        stop.await;
    }
    if !server.is_stopping() {
        change_role(order, let_writes_in).await;
    }
}

async fn is_still_wanted(server: &Server, wait: ShutdownWait) -> bool {
    loop {
        let changed = server.replication.changed();
        let action = wait.poll(&server.lock_replication());
        match action {
            ShutdownAction::Sleep { until_ms } => sleep_until_or(server, until_ms, changed).await,
            ShutdownAction::ShutDown => return true,
            ShutdownAction::GiveUp => return false,
        }
    }
}

fn hold_writes(change: &mut RoleChange) -> ShutdownWait {
    change.rules.pause.for_shutdown = true;
    ShutdownWait::start(&mut change.server.lock_replication(), &change.rules.config)
}

fn let_writes_in(change: &mut RoleChange) {
    change.rules.pause.for_shutdown = false;
    change.server.lock_replication().abort_shutdown();
}
