//! For each feature, the thin loop between the host and its state machine. They run on the housekeeping cores.

pub mod aof;
pub mod applier;
pub mod blocking;
pub mod cluster;
pub mod jobs;
pub mod metrics;
pub mod migrate;
pub mod proxy;
pub mod replication;
mod resolver;
pub mod shutdown;
pub mod snapshot;
pub mod startup;
pub mod task;

use std::sync::Arc;

use crate::order::Order;

/// Starts the tasks of snapshots, replication, the shutdown, the AOF and `MIGRATE`.
///
/// Loading comes next, in a task that calls [`startup::restore`]. At the end, once the cores have stopped,
/// [`Aof::finish`](crate::aof::Aof::finish) waits for the last write.
pub fn start(order: &Arc<Order>) -> Result<(), String> {
    let no_thread = |error| format!("cannot start a thread: {error}");
    snapshot::start(order).map_err(no_thread)?;
    replication::start(order).map_err(no_thread)?;
    shutdown::start(order).map_err(no_thread)?;
    aof::start(order).map_err(no_thread)?;
    migrate::start(order).map_err(no_thread)
}
