//! The thread that starts what commands ask for, and that watches the save points. It never waits for the work.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::shutdown;
use crate::clients::ClientAddress;
use crate::drivers::jobs;
use crate::drivers::migrate::Migrator;
use crate::drivers::snapshot::{loading, saving};
use crate::order::{Needs, Order, maintenance};
use crate::server::background::BackgroundTask;

const TICK: Duration = Duration::from_millis(250);

pub(crate) fn start(order: &Arc<Order>) -> Result<(), String> {
    let requests = order.server.take_requests().expect("there is one background worker");
    let spawned = jobs::spawn("background", order, move |order| {
        // Its count tells whether the last look at the save points is still waiting for the shards.
        let (looking, mut next_tick) = (Arc::new(()), Instant::now() + TICK);
        let migrator = Migrator::default();
        while !order.server.is_stopping() {
            match requests.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                Ok(request) => serve(order, &migrator, request),
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    next_tick = Instant::now() + TICK;
                    order.server.targets.close_idle(order.server.environment.unix_ms());
                    if Arc::strong_count(&looking) == 1 {
                        saving::watch_save_points(order, looking.clone());
                    }
                }
            }
        }
    });
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

fn serve(order: &Arc<Order>, migrator: &Migrator, request: BackgroundTask) {
    let server = &order.server;
    match request {
        BackgroundTask::Walk => {
            (0..server.shard_count()).for_each(|shard| order.submit(shard, maintenance::walk(shard)))
        }
        BackgroundTask::WakeCores => server.mailboxes.wake_all(),
        BackgroundTask::Write(mut save) => delegate(order, "save", None, move |order| {
            jobs::give_way();
            saving::write_in_background(order, &mut save);
            Ok(())
        }),
        BackgroundTask::SaveInTurn(client) => {
            delegate(order, "save", client, move |order| saving::save_in_turn(order, client))
        }
        BackgroundTask::Reload(options, client) => delegate(order, "reload", Some(client), move |order| {
            let outcome = jobs::run(order, Needs::exclusive(&order.server), move |job| loading::reload(job, options));
            jobs::settle(order);
            outcome.unwrap_or(Err("ERR"))
        }),
        BackgroundTask::Migrate(transfer, outgoing) => migrator.start(order, transfer, outgoing),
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
        if client.is_none() && name == "save" {
            let mut history = order.server.saves.history();
            (history.has_failed, history.is_scheduled) = (true, false);
        }
        jobs::answer(&order.server, client, Err("ERR Cannot start a thread"));
    }
}
