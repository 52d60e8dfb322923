//! Stopping the server, for `SHUTDOWN` or a signal.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::config::ShutdownOptions;
use crate::drivers::{blocking as jobs, replication};
use crate::order::{Needs, Order};
use crate::server::background::BackgroundTask;
use crate::snapshot;

/// How many final saves are running or waiting for the shards.
static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

pub(super) fn on_signal(order: &Order, signal: &str) {
    let config = &order.rules().config;
    let options = if signal == "SIGINT" { config.shutdown_on_sigint } else { config.shutdown_on_sigterm };
    if signal == "SIGINT" && UNDER_WAY.load(Ordering::Relaxed) > 0 {
        tracing::warn!("You insist... exiting now.");
        remove_drafts(order);
        std::process::exit(1);
    }
    tracing::warn!("Received {signal} scheduling shutdown...");
    order.server.background.ask(BackgroundTask::Shutdown(options, None));
}

/// Saves if it should, and stops the server. It returns false if the save failed, and the server goes on.
pub(super) fn attempt(order: &Order, options: ShutdownOptions) -> bool {
    tracing::warn!("User requested shutdown...");
    replication::after_replicas(order, options, || save_and_stop(order, options))
}

fn save_and_stop(order: &Order, options: ShutdownOptions) -> bool {
    let (server, rules) = (&order.server, order.rules());
    let lacks_data = server.lacks_data(&rules);
    if rules.config.appendonly && !lacks_data && !options.contains(ShutdownOptions::FORCE) && !is_aof_whole(order) {
        return false;
    }
    replication::unfit_file::update(order);
    if server.snapshots.cancel_save() {
        tracing::warn!("There is a background save in progress. Calling it off!");
    }
    let is_wanted = options.contains(ShutdownOptions::SAVE) || !rules.config.save.is_empty();
    if !is_wanted || options.contains(ShutdownOptions::NOSAVE) || lacks_data {
        server.stop();
        return true;
    }
    tracing::info!("Saving the final RDB snapshot before exiting.");
    UNDER_WAY.fetch_add(1, Ordering::Relaxed);
    // The server stops before the shards are let go, so no write is acknowledged that the file lacks.
    jobs::run(order, Needs::exclusive(server), move |job| {
        if job.server.lacks_data(job.rules)
            || crate::commands::saving::save_at_once(job.keys, job.context.bookmark(job.server), job.rules, job.server)
        {
            job.server.stop();
        } else if options.contains(ShutdownOptions::FORCE) {
            tracing::warn!("Error trying to save the DB. Exit anyway.");
            job.server.stop();
        } else {
            tracing::warn!("Error trying to save the DB, can't exit.");
            tracing::warn!("Errors trying to shut down the server. Check the logs for more information.");
        }
    });
    UNDER_WAY.fetch_sub(1, Ordering::Relaxed);
    server.is_stopping()
}

/// Syncs the AOF, and says whether it has every write that was acknowledged.
fn is_aof_whole(order: &Order) -> bool {
    let aof = &order.server.aof;
    if !aof.is_on() {
        tracing::warn!("Writing initial AOF, can't exit.");
        return false;
    }
    // The writer may be waiting for a busy script, which only the shutdown can end.
    if order.server.is_busy() {
        return true;
    }
    let verdict = crate::io::task::block_on(crate::drivers::task::unless_stopped(&order.server, aof.sync()));
    let Some(Err(reason)) = verdict else { return true };
    tracing::warn!("The AOF may lack writes until it has been rewritten, can't exit: {reason}");
    false
}

/// Removes the files of saves that the exit cuts short. There is seldom one.
pub(super) fn remove_drafts(order: &Order) {
    let config = &order.rules().config;
    for path in [snapshot::temporary_path(config), snapshot::urgent_temporary_path(config)] {
        let _ = order.server.environment.disk().remove(&path);
    }
}
