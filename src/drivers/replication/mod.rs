//! Drives [`replication`](crate::replication). One task goes by the clock, one makes full syncs for replicas, and a
//! replica has one more for the link to its master.

mod cron;
mod download;
mod full_sync;
mod link;
mod master_socket;
mod restart;
mod shutdown_wait;

pub(super) use restart::{Seal, end_restore, restore};
pub(super) use shutdown_wait::after_replicas;

use std::io;
use std::sync::Arc;

use super::jobs;
use super::task::{self, Priority};
use crate::commands::replication::RoleChange;
use crate::order::{Needs, Order};
use crate::server::Server;

/// A replica connects to its master only once the server has loaded its own files.
pub fn start(order: &Arc<Order>) -> io::Result<()> {
    let server = &order.server;
    let config = &order.rules().config;
    let unfit = server.replication.unfit_file.lock().read(server.environment.disk(), config);
    let mut replication = server.lock_replication();
    replication.start_term(config.replicaof.clone());
    replication.configure(config);
    replication.unfit = unfit.filter(|_| config.replicaof.is_some());
    drop(replication);
    server.replication.term_file.lock().read(server.environment.disk(), config, || server.lock_replication())?;

    let weak_server = Arc::downgrade(server);
    server.aof.on_sync(Box::new(move || {
        if let Some(server) = weak_server.upgrade() {
            server.lock_replication().note_aof_synced();
        }
    }));
    task::spawn("repl-cron", Priority::Normal, order, async |order| {
        task::unless_stopped(&order.server, cron::run(order)).await;
    })?;
    task::spawn("repl-sender", Priority::Low, order, async |order| {
        task::unless_stopped(&order.server, full_sync::run(order)).await;
    })?;
    Ok(())
}

/// Has the file that marks an unfit replica agree with the server. The state must not be locked.
pub(super) fn update_unfit_file(order: &Order) {
    let server = &order.server;
    let mut file = server.replication.unfit_file.lock();
    let rules = order.rules();
    let unfit = server.lock_replication().unfit.clone();
    // After a full sync, a restart loads the old AOF until a rewrite has replaced it.
    let has_old_files = rules.is_loading || (rules.config.appendonly && !server.aof.is_on());
    file.update(server.environment.disk(), &rules.config, unfit.as_ref(), has_old_files);
}

/// Runs `work` in an exclusive round, and waits until the rules that it leaves are in force.
async fn change_role<T: Send + 'static>(
    order: &Order,
    work: impl FnOnce(&mut RoleChange) -> T + Send + 'static,
) -> Option<T> {
    let needs = Needs::exclusive(&order.server);
    let output = jobs::run(order, needs, move |job| work(&mut job.context.role_change(job.rules, job.server))).await;
    jobs::settle(order).await;
    output
}

/// Sleeps until a time on the clock that never steps, or until `event` ends. `u64::MAX` is never.
async fn sleep_until_or(server: &Server, until_ms: u64, event: impl Future<Output = ()>) {
    if until_ms == u64::MAX {
        event.await;
    } else {
        task::unless(task::sleep_until(server, until_ms), event).await;
    }
}
