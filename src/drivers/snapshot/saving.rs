//! Saving the snapshot file for `SAVE`, `BGSAVE` and the save points.

use std::sync::Arc;

use crate::clients::ClientAddress;
use crate::drivers::jobs;
use crate::order::{Needs, Order};
use crate::snapshot::queue::Cancel;
use crate::snapshot::saves::{self, Ending, Save};
use crate::snapshot::turns::Purpose;

/// For a client's `SAVE`, which starts again if it is called off, or else for a background save that had to wait.
pub(crate) fn save_in_turn(order: &Order, client: Option<ClientAddress>) -> Result<(), &'static str> {
    jobs::give_way();
    loop {
        let cancel = Cancel::default();
        let purpose = if client.is_some() { Purpose::AwaitedSave } else { Purpose::Save };
        let turn = order.server.snapshots.wait_for_turn(purpose, cancel.clone()).expect("only a turn is called off");
        let cut = jobs::run(order, Needs::exclusive(&order.server), move |job| {
            if job.server.lacks_data(job.rules) {
                job.server.saves.history().is_scheduled = false;
                return Err("LOADING Redis is loading the dataset in memory");
            }
            let bookmark = job.context.bookmark(job.server);
            // What calls off a save is meant for one whose moment has passed, and this one's has not yet come.
            Ok((!cancel.is_cancelled()).then(|| Save::cut(turn, cancel, job.keys, bookmark, job.rules, job.server)))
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

pub(crate) fn write_in_background(order: &Order, save: &mut Save) {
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
        jobs::run(order, Needs::exclusive(&order.server), |job| {
            job.amend().save_has_failed = job.server.saves.history().has_failed;
        });
        jobs::settle(order);
    }
}

/// Starts a save if a save point asks for one. `looking` is dropped once that is decided.
pub(crate) fn watch_save_points(order: &Order, looking: Arc<()>) {
    let (server, rules) = (&order.server, order.rules());
    let history = *server.saves.history();
    if rules.save_has_failed != history.has_failed {
        return jobs::submit(order, Needs::exclusive(server), move |job| {
            job.amend().save_has_failed = job.server.saves.history().has_failed;
            drop(looking);
        });
    }
    let point = history.due_save_point(&rules.config, server.environment.unix_ms());
    let Some(point) = point.filter(|_| server.snapshots.running().is_none()) else { return };
    // Only a bookmark needs the round to be exclusive.
    let needs = if server.replication_state().history.backlog.is_some() {
        Needs::exclusive(server)
    } else {
        Needs::everything(server)
    };
    jobs::submit(order, needs, move |job| {
        if !job.server.lacks_data(job.rules) && job.server.saves.history().unsaved_changes(job.keys) >= point.changes {
            tracing::info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
            // If another snapshot has slipped in, a later look starts this one.
            let _ = saves::start(
                job.keys,
                needs.is_exclusive.then(|| job.context.bookmark(job.server)).flatten(),
                job.rules,
                job.server,
            );
        }
        drop(looking);
    });
}
