//! The process's part in a shutdown: signals, and what is left to do at the exit.

use crate::order::Order;
use crate::snapshot;

pub(super) fn on_signal(order: &Order, signal: &str) {
    let config = &order.rules().config;
    let options = if signal == "SIGINT" { config.shutdown_on_sigint } else { config.shutdown_on_sigterm };
    if signal == "SIGINT" && order.server.shutdowns.is_saving() {
        tracing::warn!("You insist... exiting now.");
        remove_drafts(order);
        std::process::exit(1);
    }
    tracing::warn!("Received {signal} scheduling shutdown...");
    order.server.shutdowns.ask(options, None);
}

/// Removes the files of saves that the exit cuts short. There is seldom one.
pub(super) fn remove_drafts(order: &Order) {
    let config = &order.rules().config;
    for path in [snapshot::temporary_path(config), snapshot::urgent_temporary_path(config)] {
        let _ = order.server.environment.disk().remove(&path);
    }
}
