//! Drives the [`Cron`].

use std::io;
use std::sync::Arc;

use super::{change_role, link, sleep_until_or, update_unfit_file};
use crate::commands::replication::store_promise;
use crate::drivers::task::{self, Priority, TaskHandle};
use crate::order::Order;
use crate::replication::{Cron, CronAction, MasterLink};

pub(super) async fn run(order: &Arc<Order>) {
    let server = &order.server;
    let mut cron = Cron::default();
    let mut last_link = None;
    let mut was_stored = true;
    while !server.is_stopping() {
        let changed = server.replication.changed();
        update_unfit_file(order);
        let stored = store_promise(server, &order.rules().config);
        if let Some(error) = stored.as_ref().err().filter(|_| was_stored) {
            tracing::warn!("{error}");
        }
        was_stored = stored.is_ok();
        let is_loading = order.rules().is_loading;
        let action = cron.tick(&mut server.lock_replication(), is_loading);
        match action {
            CronAction::StartLink(link) => match start_link(order, link, last_link.clone()) {
                Ok(task) => last_link = Some(Arc::new(task)),
                Err(error) => {
                    tracing::warn!("Cannot start a thread for the link to the master: {error}");
                    cron.link_did_not_start(server.environment.steady_ms());
                }
            },
            CronAction::AdvanceFailover => _ = change_role(order, |change| change.advance_failover()).await,
            CronAction::FreeBacklog => _ = change_role(order, |change| change.free_unused_backlog()).await,
            CronAction::Sleep { until_ms } => sleep_until_or(server, until_ms, changed).await,
        }
    }
}

/// The new link waits for the last to end, so that two never load at once.
fn start_link(order: &Arc<Order>, link: MasterLink, last_link: Option<Arc<TaskHandle>>) -> io::Result<TaskHandle> {
    task::spawn("repl-link", Priority::Normal, order, async move |order| {
        if let Some(last_link) = last_link {
            last_link.ended().await;
        }
        task::unless_stopped(&order.server, link::run(order, link)).await;
    })
}
