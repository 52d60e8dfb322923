//! Saving the RDB file for `SAVE`, `BGSAVE` and the save points.

use std::io;
use std::time::Duration;

use crate::commands::saving::{finish_save, start_save};
use crate::config::SavePoint;
use crate::drivers::{jobs, task};
use crate::order::{JobContext, Needs, Order};
use crate::server::Server;
use crate::snapshot::{self, Ending, Purpose, Save, SaveAction, Turn};

const TICK: Duration = Duration::from_millis(250);

pub(super) async fn watch_save_points(order: &Order) {
    let server = &order.server;
    loop {
        task::sleep(server, TICK).await;
        let rules = order.rules();
        let action = server.saves.history().tick(server.environment.unix_ms(), &rules.config, rules.save_has_failed);
        match action {
            Some(SaveAction::UpdateRules) => update_rules(order).await,
            Some(SaveAction::SaveIfChanged(point)) if server.snapshots.running().is_none() => {
                save_if_changed(order, point).await;
            }
            _ => {}
        }
    }
}

async fn save_if_changed(order: &Order, point: SavePoint) {
    let server = &order.server;
    // Only a bookmark needs the round to be exclusive.
    let has_bookmark = server.lock_replication().history.backlog.is_some();
    let needs = if has_bookmark { Needs::exclusive(server) } else { Needs::everything(server) };
    let started = jobs::run(order, needs, move |job| {
        if job.server.lacks_data(job.rules)
            || job.server.saves.history().unsaved_changes(snapshot::changes(job.keys)) < point.changes
        {
            return;
        }
        tracing::info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
        let bookmark = if has_bookmark { job.context.bookmark(job.server) } else { None };
        // If another snapshot has slipped in, a later tick starts this one.
        let _ = start_save(job.keys, bookmark, job.rules, job.server);
    });
    started.await;
}

/// For a client's `SAVE`, which starts again if it is called off, or else for a background save that had to wait.
pub(super) async fn save_in_turn(order: &Order, is_awaited: bool) -> Result<(), &'static str> {
    let server = &order.server;
    loop {
        let turn = server.snapshots.turn(if is_awaited { Purpose::AwaitedSave } else { Purpose::Save }).await;
        let cut = jobs::run(order, Needs::exclusive(server), move |job| cut(job, turn)).await;
        let Some(mut save) = cut.ok_or("ERR")?? else { continue };
        if !is_awaited {
            tracing::info!("Background saving started");
            write_in_background(order, save).await;
            return Ok(());
        }
        match write(server, &mut save).await {
            Ending::Saved => {
                update_rules(order).await;
                return Ok(());
            }
            Ending::Cancelled if !server.is_stopping() => {}
            Ending::Cancelled | Ending::Failed => return Err("ERR"),
        }
    }
}

/// Gives nothing if the turn has been called off. That was meant for a save whose moment has passed, and this one's has
/// not yet come.
fn cut(job: &mut JobContext, turn: Turn) -> Result<Option<Save>, &'static str> {
    if job.server.lacks_data(job.rules) {
        job.server.saves.history().is_scheduled = false;
        return Err("LOADING Redis is loading the dataset in memory");
    }
    if turn.cancel_handle().is_cancelled() {
        return Ok(None);
    }
    let bookmark = job.context.bookmark(job.server);
    Ok(Some(Save::cut(turn, job.keys, bookmark, &job.rules.config, &job.rules.libraries, &job.server.saves)))
}

pub(super) async fn write_in_background(order: &Order, mut save: Save) {
    let server = &order.server;
    let ending = write(server, &mut save).await;
    server.saves.history().end_background_save(server.environment.unix_ms(), ending);
    update_rules(order).await;
    match ending {
        Ending::Saved => tracing::info!("Background saving terminated with success"),
        Ending::Failed => tracing::warn!("Background saving error"),
        Ending::Cancelled => tracing::info!("Background saving was called off"),
    }
}

async fn write(server: &Server, save: &mut Save) -> Ending {
    let outcome = fill_and_publish(server, save).await;
    server.saves.history().last_peak_queued_bytes = save.snapshot.peak_queued_bytes();
    match outcome {
        Ok(()) => Ending::Saved,
        Err(_) if save.target.cancel.is_cancelled() || server.is_stopping() => Ending::Cancelled,
        Err(error) => {
            tracing::warn!("Write error while saving DB to the disk: {error}");
            Ending::Failed
        }
    }
}

async fn fill_and_publish(server: &Server, Save { snapshot, target }: &mut Save) -> io::Result<()> {
    let mut draft = target.create(server.environment.disk())?;
    super::write_to(server, snapshot, &target.aux(), &mut draft).await?;
    finish_save(target, draft, server)
}

/// Has the rules say whether saving fails, and waits until they do.
async fn update_rules(order: &Order) {
    if order.rules().save_has_failed != order.server.saves.history().has_failed {
        let update = |job: &mut JobContext| job.amend().save_has_failed = job.server.saves.history().has_failed;
        jobs::run(order, Needs::exclusive(&order.server), update).await;
        jobs::settle(order).await;
    }
}
