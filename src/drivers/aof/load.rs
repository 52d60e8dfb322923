//! Brings the data back from the AOF, at the start and for `DEBUG LOADAOF`.

use std::io;
use std::sync::Arc;

use super::{STOPPED, context, replay, write_base};
use crate::aof::{AofContext, Folder, Since, load};
use crate::clients::ClientAddress;
use crate::commands;
use crate::drivers::snapshot::loading;
use crate::drivers::task::{self, Priority};
use crate::drivers::{jobs, startup};
use crate::keyspace::Destinations;
use crate::order::{JobContext, Needs, Order};
use crate::server::Server;
use crate::snapshot::{Purpose, Turn};

/// At the start, loads the files or else creates them, and has later writes go to them.
///
/// New files take the data of the RDB file, if there is one. Their manifest is written last, so after a crash the next
/// start finds all of that data in them, or else begins again.
pub async fn restore(order: &Order) -> Result<(), String> {
    let server = &*order.server;
    let rules = order.rules();
    let started_ms = server.environment.steady_ms();
    let mut folder = load_files(order, context(server, &rules.config)).await?;
    if folder.manifest().parts().next().is_some() {
        tracing::info!("DB loaded from append only file: {:.3} seconds", startup::seconds_since(server, started_ms));
    } else {
        startup::restore_snapshot(order).await?;
        create_base(order, &mut folder, context(server, &rules.config)).await?;
    }
    load::resume(folder, context(server, &rules.config)).map_err(cannot_open)?;
    jobs::run(order, Needs::exclusive(server), follow_setting).await;
    Ok(())
}

async fn create_base(order: &Order, folder: &mut Folder<'_>, context: AofContext<'_>) -> Result<(), String> {
    let server = &*order.server;
    let turn = take_turn(server).await?;
    let cut = move |job: &mut JobContext| turn.cut(job.keys, &job.rules.config, &job.rules.libraries);
    let mut snapshot = jobs::run(order, Needs::everything(server), cut).await.ok_or(STOPPED)?;
    let base = write_base(server, &mut snapshot, folder, context).await.map_err(cannot_open)?;
    drop(snapshot);
    folder.adopt(base, context.config.aof_use_rdb_preamble, Since::Nothing).map_err(cannot_open)?;
    tracing::info!("Creating AOF base file on server start");
    Ok(())
}

/// A client may have switched `appendonly` off during loading.
fn follow_setting(job: &mut JobContext) {
    let propagator = job.context.propagator();
    if job.rules.config.appendonly {
        commands::aof::attach(job.server, propagator);
        job.amend().logs.insert(Destinations::AOF);
    } else {
        job.server.aof.detach(propagator);
    }
}

fn cannot_open(error: io::Error) -> String {
    format!("Can't open the append-only file: {error}")
}

async fn take_turn(server: &Server) -> Result<Turn, &'static str> {
    task::unless_stopped(server, server.snapshots.turn(Purpose::Rewrite)).await.ok_or(STOPPED)
}

/// For `DEBUG LOADAOF`, which has marked the server as loading.
pub(super) async fn start_reload(order: &Arc<Order>, client: ClientAddress) {
    let spawned = task::spawn("aof-reload", Priority::Normal, order, async move |order| {
        end_reload(order, client, reload(order).await).await;
    });
    if let Err(error) = spawned {
        end_reload(order, client, Err(format!("cannot start a thread: {error}"))).await;
    }
}

async fn reload(order: &Order) -> Result<(), String> {
    let _no_rewrite = take_turn(&order.server).await?;
    loading::empty(order).await;
    let rules = order.rules();
    let context = context(&order.server, &rules.config);
    let folder = load_files(order, context).await?;
    load::reopen(folder, context).map_err(|error| error.to_string())?;
    tracing::info!("Append Only File loaded by DEBUG LOADAOF");
    Ok(())
}

async fn end_reload(order: &Order, client: ClientAddress, outcome: Result<(), String>) {
    loading::end(order).await;
    if let Err(why) = &outcome {
        tracing::warn!("{why}");
    }
    let reply = outcome.map_err(|_| "ERR Error trying to load the AOF files, check server logs.");
    jobs::answer(&order.server, Some(client), reply);
}

async fn load_files<'a>(order: &Order, context: AofContext<'a>) -> Result<Folder<'a>, String> {
    let (folder, files) = load::open(context)?;
    let check =
        if context.config.aof_skip_failed_writes { commands::aof::check_database } else { commands::aof::check };
    loading::begin(order, files.iter().map(|file| file.bytes).sum()).await;
    // A base of commands does not say who wrote it.
    if files.first().is_some_and(|file| file.path.to_string_lossy().ends_with(".base.aof")) {
        loading::expect_first_release(order, true).await;
    }
    let mut earlier = Vec::new();
    let mut origin = None;
    for file in files {
        let mut end = replay::replay(order, &file.path, check).await?;
        origin = origin.or(end.origin.take());
        let with_origin = |why| match &origin {
            Some(origin) => format!("{why} The AOF's base was written by {origin}."),
            None => why,
        };
        if let Some(rough) = end.failed_write.take() {
            tracing::warn!("A write in {} cannot be applied. Reading again, to find its offset.", file.path.display());
            return Err(with_origin(load::refusal(&replay::locate(order, &earlier, rough).await?)));
        }
        load::judge(&file, end, context).map_err(with_origin)?;
        earlier.push(file.path);
    }
    Ok(folder)
}
