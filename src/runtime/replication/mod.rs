//! The threads of replication. They run on the housekeeping cores, and sleep while there is nothing to do.

mod keeper;

use std::sync::Arc;
use std::thread;

use crate::order::Order;

/// Called from a thread on the housekeeping cores, whose placement the new ones inherit.
pub(super) fn start(order: &Arc<Order>) -> Result<(), String> {
    order.server.ledger().configure(&order.rules().config);
    spawn("repl-keeper", order, keeper::run)
}

fn spawn(name: &str, order: &Arc<Order>, run: fn(&Arc<Order>)) -> Result<(), String> {
    let order = order.clone();
    let spawned = thread::Builder::new().name(name.into()).spawn(move || run(&order));
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}
