//! The thread that starts what commands ask for. It never waits for the work.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::shutdown;
use crate::clients::ClientAddress;
use crate::drivers::blocking as jobs;
use crate::order::Order;
use crate::server::background::BackgroundTask;

const TICK: Duration = Duration::from_millis(250);

pub(crate) fn start(order: &Arc<Order>) -> Result<(), String> {
    let requests = order.server.take_requests().expect("there is one background worker");
    let spawned = jobs::spawn("background", order, move |order| {
        while !order.server.is_stopping() {
            match requests.recv_timeout(TICK) {
                Ok(request) => serve(order, request),
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                Err(mpsc::RecvTimeoutError::Timeout) => {}
            }
        }
    });
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

fn serve(order: &Arc<Order>, request: BackgroundTask) {
    match request {
        BackgroundTask::Shutdown(options, client) => delegate(order, "shutdown", client, move |order| {
            if shutdown::attempt(order, options) { Ok(()) } else { Err("ERR Errors trying to SHUTDOWN. Check logs.") }
        }),
    }
}

/// Has a new thread do `work`, and answers the client unless the server has stopped by then.
fn delegate(
    order: &Arc<Order>,
    name: &str,
    client: Option<ClientAddress>,
    work: impl FnOnce(&Order) -> Result<(), &'static str> + Send + 'static,
) {
    if let Err(error) = jobs::spawn(name, order, move |order| jobs::answer(&order.server, client, work(order))) {
        tracing::warn!("Cannot start a thread to {name}: {error}");
        jobs::answer(&order.server, client, Err("ERR Cannot start a thread"));
    }
}
