//! Stops the server, for `SHUTDOWN` or a signal: waits for the replicas, syncs the AOF, and saves.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::task::{self, Priority};
use super::{jobs, replication};
use crate::commands::saving::save_at_once;
use crate::config::ShutdownOptions;
use crate::order::{JobContext, Needs, Order};
use crate::server::{Server, ShutdownRequest};

/// Starts the task that serves [`Shutdowns::ask`](crate::server::Shutdowns::ask).
pub fn start(order: &Arc<Order>) -> io::Result<()> {
    task::spawn("shutdowns", Priority::Normal, order, async |order| {
        let server = &order.server;
        while let Some(Ok(request)) = task::unless_stopped(server, server.shutdowns.requests.recv()).await {
            start_attempt(order, request);
        }
    })?;
    Ok(())
}

/// Each request has a task of its own, so that a hurried one can pass one that waits.
fn start_attempt(order: &Arc<Order>, ShutdownRequest { options, client }: ShutdownRequest) {
    let spawned = task::spawn("shutdown", Priority::Normal, order, async move |order| {
        tracing::warn!("User requested shutdown...");
        replication::after_replicas(order, options, save_and_stop(order, options)).await;
        jobs::answer(&order.server, client, Err("ERR Errors trying to SHUTDOWN. Check logs."));
    });
    if let Err(error) = spawned {
        tracing::warn!("Cannot start a thread to shutdown: {error}");
        jobs::answer(&order.server, client, Err("ERR Cannot start a thread"));
    }
}

/// If the data cannot be made safe, the server goes on.
async fn save_and_stop(order: &Order, options: ShutdownOptions) {
    let server = &order.server;
    let rules = order.rules();
    let lacks_data = server.lacks_data(&rules);
    let needs_aof = rules.config.appendonly && !lacks_data && !options.contains(ShutdownOptions::FORCE);
    let seal = replication::Seal::new(order);
    let is_aof_complete = needs_aof && !server.is_busy();
    if needs_aof && !sync_aof(server).await {
        return;
    }
    if let Some(seal) = &seal {
        seal.record(is_aof_complete);
    }
    replication::update_unfit_file(order);
    if server.snapshots.cancel_save() {
        tracing::warn!("There is a background save in progress. Calling it off!");
    }
    let is_wanted = options.contains(ShutdownOptions::SAVE) || !rules.config.save.is_empty();
    if !is_wanted || options.contains(ShutdownOptions::NOSAVE) || lacks_data {
        return server.stop();
    }
    tracing::info!("Saving the final RDB snapshot before exiting.");
    server.shutdowns.final_saves.fetch_add(1, Ordering::Relaxed);
    jobs::run(order, Needs::exclusive(server), move |job| final_save(job, options)).await;
    server.shutdowns.final_saves.fetch_sub(1, Ordering::Relaxed);
}

/// The server stops before the shards are let go, so no write is acknowledged that the file lacks.
fn final_save(job: &mut JobContext, options: ShutdownOptions) {
    if job.server.lacks_data(job.rules)
        || save_at_once(job.keys, job.context.bookmark(job.server), job.rules, job.server)
    {
        job.server.stop();
    } else if options.contains(ShutdownOptions::FORCE) {
        tracing::warn!("Error trying to save the DB. Exit anyway.");
        job.server.stop();
    } else {
        tracing::warn!("Error trying to save the DB, can't exit.");
        tracing::warn!("Errors trying to shut down the server. Check the logs for more information.");
    }
}

/// Says whether the AOF has every write that was acknowledged.
async fn sync_aof(server: &Server) -> bool {
    if !server.aof.is_on() {
        tracing::warn!("Writing initial AOF, can't exit.");
        return false;
    }
    // The writer may be waiting for a busy script, which only the shutdown can end.
    if server.is_busy() {
        return true;
    }
    let Some(Err(reason)) = task::unless_stopped(server, server.aof.sync()).await else { return true };
    tracing::warn!("The AOF may lack writes until it has been rewritten, can't exit: {reason}");
    false
}
