//! The thread that starts what commands ask for, and that watches the save points. It never waits for the work.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::{errand, loading, shutdown};
use crate::hub::{Address, Letter};
use crate::order::{Order, Reach, chores, end_migration};
use crate::resp::Replies;
use crate::server::Server;
use crate::server::saves::{self, Ending, Save};
use crate::server::snapshots::{Cancel, Purpose};
use crate::server::steward::Request;
use crate::server::transfer::{Departure, Receipt, Transfer};

const TICK: Duration = Duration::from_millis(250);

pub(super) fn start(order: &Arc<Order>) -> Result<(), String> {
    let requests = order.server.take_requests().expect("there is one steward");
    let spawned = errand::spawn("steward", order, move |order| {
        // Its count tells whether the last look at the save points is still waiting for the shards.
        let (looking, mut next_tick) = (Arc::new(()), Instant::now() + TICK);
        while !order.server.is_stopping() {
            match requests.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                Ok(request) => serve(order, request),
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    next_tick = Instant::now() + TICK;
                    order.server.targets.close_idle(order.server.environment.unix_ms());
                    if Arc::strong_count(&looking) == 1 {
                        watch_save_points(order, looking.clone());
                    }
                }
            }
        }
    });
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

fn serve(order: &Arc<Order>, request: Request) {
    let server = &order.server;
    match request {
        Request::Walk => (0..server.shard_count()).for_each(|shard| order.submit(shard, chores::walk(shard))),
        Request::WakeCores => server.post.wake_all(),
        Request::Write(mut save) => delegate(order, "save", None, move |order| {
            errand::give_way();
            write_in_background(order, &mut save);
            Ok(())
        }),
        Request::SaveInTurn(client) => delegate(order, "save", client, move |order| save_in_turn(order, client)),
        Request::Reload(options, client) => delegate(order, "reload", Some(client), move |order| {
            let outcome =
                errand::run(order, Reach::exclusive(&order.server), move |site| loading::reload(site, options));
            errand::settle(order);
            outcome.unwrap_or(Err("ERR"))
        }),
        Request::Migrate(transfer, departure) => migrate(order, transfer, departure),
        Request::Shutdown(options, client) => delegate(order, "shutdown", client, move |order| {
            if shutdown::attempt(order, options) { Ok(()) } else { Err("ERR Errors trying to SHUTDOWN. Check logs.") }
        }),
    }
}

/// Has a new thread do `work`, and answers the client unless the server has stopped by then.
fn delegate(
    order: &Arc<Order>,
    name: &str,
    client: Option<Address>,
    work: impl FnOnce(&Order) -> Result<(), &'static str> + Send + 'static,
) {
    if let Err(error) = errand::spawn(name, order, move |order| answer(&order.server, client, work(order))) {
        tracing::warn!("Cannot start a thread to {name}: {error}");
        if client.is_none() && name == "save" {
            let mut history = order.server.saves.history();
            (history.has_failed, history.is_scheduled) = (true, false);
        }
        answer(&order.server, client, Err("ERR Cannot start a thread"));
    }
}

fn migrate(order: &Arc<Order>, transfer: Box<Transfer>, departure: Arc<Departure>) {
    let end = move |order: &Order, receipt| {
        order.submit(departure.client.core.into(), end_migration(&order.server, departure.clone(), receipt));
    };
    let end_there = end.clone();
    let send = move |order: &Arc<Order>| end_there(order, transfer.run(&order.rules(), &order.server));
    if let Err(error) = errand::spawn("migrate", order, send) {
        end(
            order,
            Receipt { moved: Default::default(), outcome: Err(format!("ERR Cannot start a thread: {error}").into()) },
        );
    }
}

fn answer(server: &Server, client: Option<Address>, outcome: Result<(), &str>) {
    if let Some(client) = client.filter(|_| !server.is_stopping()) {
        let mut reply = Replies::default();
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.as_bytes()),
        }
        server.post.send(client, Letter::Resume(reply));
    }
}

/// For a client's `SAVE`, which starts again if it is called off, or else for a background save that had to wait.
fn save_in_turn(order: &Order, client: Option<Address>) -> Result<(), &'static str> {
    errand::give_way();
    loop {
        let cancel = Cancel::default();
        let purpose = if client.is_some() { Purpose::AwaitedSave } else { Purpose::Save };
        let turn = order.server.snapshots.wait_for_turn(purpose, cancel.clone()).expect("only a turn is called off");
        let cut = errand::run(order, Reach::exclusive(&order.server), move |site| {
            if site.server.lacks_data(site.rules) {
                site.server.saves.history().is_scheduled = false;
                return Err("LOADING Redis is loading the dataset in memory");
            }
            let bookmark = site.context.bookmark(site.server);
            // What calls off a save is meant for one whose moment has passed, and this one's has not yet come.
            Ok((!cancel.is_cancelled()).then(|| Save::cut(turn, cancel, site.keys, bookmark, site.rules, site.server)))
        });
        let Some(mut save) = cut.ok_or("ERR")?? else { continue };
        if client.is_none() {
            tracing::info!("Background saving started");
            write_in_background(order, &mut save);
            return Ok(());
        }
        match save.write(&order.server) {
            Ending::Saved => {
                follow_failure(order);
                return Ok(());
            }
            Ending::Cancelled if !order.server.is_stopping() => {}
            Ending::Cancelled | Ending::Failed => return Err("ERR"),
        }
    }
}

fn write_in_background(order: &Order, save: &mut Save) {
    let ending = save.write(&order.server);
    let mut history = order.server.saves.history();
    let now_ms = order.server.environment.unix_ms();
    history.last_duration_ms = Some(now_ms.saturating_sub(history.last_start_ms));
    history.has_failed |= ending == Ending::Failed;
    drop(history);
    follow_failure(order);
    match ending {
        Ending::Saved => tracing::info!("Background saving terminated with success"),
        Ending::Failed => tracing::warn!("Background saving error"),
        Ending::Cancelled => tracing::info!("Background saving was called off"),
    }
}

/// Has the rules say whether saving fails, and waits until they do.
fn follow_failure(order: &Order) {
    if order.rules().save_has_failed != order.server.saves.history().has_failed {
        errand::run(order, Reach::exclusive(&order.server), |site| {
            site.amend().save_has_failed = site.server.saves.history().has_failed;
        });
        errand::settle(order);
    }
}

fn watch_save_points(order: &Order, looking: Arc<()>) {
    let (server, rules) = (&order.server, order.rules());
    let history = *server.saves.history();
    if rules.save_has_failed != history.has_failed {
        return errand::submit(order, Reach::exclusive(server), move |site| {
            site.amend().save_has_failed = site.server.saves.history().has_failed;
            drop(looking);
        });
    }
    let point = history.ripe_point(&rules.config, server.environment.unix_ms());
    let Some(point) = point.filter(|_| server.snapshots.running().is_none()) else { return };
    // Only a bookmark needs the round to be exclusive.
    let reach =
        if server.ledger().history.backlog.is_some() { Reach::exclusive(server) } else { Reach::everything(server) };
    errand::submit(order, reach, move |site| {
        if !site.server.lacks_data(site.rules)
            && site.server.saves.history().unsaved_changes(site.keys) >= point.changes
        {
            tracing::info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
            // If another snapshot has slipped in, a later look starts this one.
            let _ = saves::start(
                site.keys,
                reach.is_exclusive.then(|| site.context.bookmark(site.server)).flatten(),
                site.rules,
                site.server,
            );
        }
        drop(looking);
    });
}
