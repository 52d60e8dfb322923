//! For each feature, the thin loop between the host and its state machine. They run on the housekeeping cores.

pub mod aof;
pub mod applier;
mod certificates;
pub mod cluster;
pub mod jobs;
pub mod metrics;
pub mod migrate;
pub mod preflight;
pub mod proxy;
pub mod replication;
mod resolver;
pub mod sentinel;
pub mod shutdown;
mod slot_migration;
pub mod snapshot;
pub mod startup;
pub mod task;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use crate::order::Order;
use crate::server::Priority;

/// Starts the tasks of snapshots, replication, the shutdown, the AOF, certificates and `MIGRATE`.
///
/// Loading comes next, in a task that calls [`startup::restore`]. At the end, once the cores have stopped,
/// [`Aof::finish`](crate::aof::Aof::finish) waits for the last write.
pub fn start(order: &Arc<Order>) -> Result<(), String> {
    let no_thread = |error| format!("cannot start a thread: {error}");
    snapshot::start(order).map_err(no_thread)?;
    replication::start(order).map_err(no_thread)?;
    shutdown::start(order).map_err(no_thread)?;
    aof::start(order).map_err(no_thread)?;
    certificates::start(order).map_err(no_thread)?;
    migrate::start(order).map_err(no_thread)
}

/// The plan of a server that has one core, wherever the kernel puts it.
pub fn unplaced_plan() -> Result<numa::Plan, String> {
    let host = numa::Host::synthetic("pack:1 [numa] core:1 pu:1").map_err(|error| error.to_string())?;
    let request = numa::Request { shards: Some(1), pin: Some(false), ..Default::default() };
    numa::plan(&host, &request).map_err(|error| error.to_string())
}

/// Starts a driver that has a poll loop of its own, and so is a thread rather than a [`task`].
fn spawn_thread(
    name: &str,
    priority: Priority,
    order: &Arc<Order>,
    work: impl FnOnce(&Arc<Order>) + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let own_order = order.clone();
    crate::io::thread::spawn(name, priority, &order.server.plan, move || work(&own_order))
}
