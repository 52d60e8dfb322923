//! Brings the data back from the files, and decides what a fault in them means.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::replay::{self, Ending};
use super::{AofFiles, STOPPED, open_folder, rewrite};
use crate::aof::state::Aof;
use crate::aof::{Folder, ScanError, Since};
use crate::clients::ClientAddress;
use crate::commands;
use crate::config::Config;
use crate::disk::{Disk, Draft};
use crate::drivers::blocking as jobs;
use crate::drivers::blocking::loading;
use crate::keyspace::Destinations;
use crate::order::{Needs, Order};
use crate::process::startup;
use crate::snapshot::Purpose;

const SKIPPING: &str = "'aof-skip-failed-writes yes' loads the rest without such writes";

/// At the start, loads the files or else creates them, and has the log go on in them.
///
/// New files take the data of the snapshot file, if there is one. Their manifest is written last, so after a crash the
/// next start finds all of that data in them, or else begins again.
pub fn restore(order: &Order, files: &AofFiles) -> Result<(), String> {
    let (server, config, start) = (&order.server, &order.rules().config, Instant::now());
    let mut folder = load(order, config)?;
    let cannot_open = |error| format!("Can't open the append-only file: {error}");
    if folder.manifest().parts().next().is_some() {
        tracing::info!("DB loaded from append only file: {:.3} seconds", start.elapsed().as_secs_f64());
    } else {
        startup::restore_snapshot(order)?;
        let turn = Some(crate::io::task::block_on(server.snapshots.turn(Purpose::Rewrite))).ok_or(STOPPED)?;
        let cut = jobs::run(order, Needs::everything(server), |job| {
            turn.cut(job.keys, &job.rules.config, &job.rules.libraries)
        });
        let base = rewrite::write_base(server, config, &mut cut.ok_or(STOPPED)?, &folder).map_err(cannot_open)?;
        folder.adopt(base, config.aof_use_rdb_preamble, Since::Nothing).map_err(cannot_open)?;
        tracing::info!("Creating AOF base file on server start");
    }
    files.lock().listed = Some(folder.resume().map_err(cannot_open)?);
    rewrite::measure(server, &folder);
    rewrite::tidy(config, &mut folder);
    server.aof.set_on(true);
    jobs::run(order, Needs::exclusive(server), |job| {
        let propagator = job.context.propagator();
        if job.rules.config.appendonly {
            Aof::attach(job.server, propagator);
            job.amend().logs.insert(Destinations::AOF);
        } else {
            job.server.aof.detach(propagator);
        }
    });
    Ok(())
}

/// For `DEBUG LOADAOF`, which has marked the server as loading.
pub(super) fn start_reload(order: &Arc<Order>, files: &AofFiles, client: ClientAddress) {
    let files = files.clone();
    let answer = move |order: &Order, outcome: Result<(), String>| {
        loading::end(order);
        let outcome = outcome.inspect_err(|why| tracing::warn!("{why}"));
        let outcome = outcome.map_err(|_| "ERR Error trying to load the AOF files, check server logs.");
        jobs::answer(&order.server, Some(client), outcome);
    };
    if let Err(error) = jobs::spawn("aof-reload", order, move |order| answer(order, reload(order, &files))) {
        answer(order, Err(format!("cannot start a thread: {error}")));
    }
}

fn reload(order: &Order, files: &AofFiles) -> Result<(), String> {
    let _no_rewrite = Some(crate::io::task::block_on(order.server.snapshots.turn(Purpose::Rewrite))).ok_or(STOPPED)?;
    loading::empty(order);
    let mut folder = load(order, &order.rules().config)?;
    // Loading may have cut the increment short.
    if let Some(tail) = files.lock().listed.as_mut().filter(|tail| folder.lists(tail)) {
        *tail = folder.resume().map_err(|error| error.to_string())?;
        rewrite::measure(&order.server, &folder);
    }
    tracing::info!("Append Only File loaded by DEBUG LOADAOF");
    Ok(())
}

fn load<'a>(order: &'a Order, config: &Config) -> Result<Folder<'a>, String> {
    let disk = order.server.environment.disk();
    let mut folder = open_folder(&config.dir, config, &order.server)
        .map_err(|error| format!("Can't read the AOF manifest {error}"))?;
    if folder
        .take_in_single_file()
        .map_err(|error| format!("Can't move the append only file to its folder: {error}"))?
    {
        tracing::info!("Successfully migrated an old-style AOF into the AOF directory.");
    }
    let size = |path: &Path| {
        disk.size(path).map_err(|error| format!("The append only file {} can't be read: {error}", path.display()))
    };
    let paths: Vec<_> = folder.manifest().parts().map(|part| folder.path_of(part)).collect();
    let sizes = paths.iter().map(|path| size(path)).collect::<Result<Vec<_>, _>>()?;
    let check = if config.aof_skip_failed_writes { commands::aof::check_database } else { commands::aof::check };
    loading::begin(order, sizes.iter().sum());
    for (index, path) in paths.iter().enumerate() {
        let mut ending = replay::replay(order, path, check)?;
        if let Some(rough) = ending.failed_write.take() {
            tracing::warn!("A write in {} cannot be applied. Reading again, to find its offset.", path.display());
            let failed_write = replay::locate(order, &paths[..index], rough)?;
            return Err(format!("Error reading the append only file {failed_write}. {SKIPPING}."));
        }
        judge(disk, config, path, ending, sizes[index + 1..].iter().all(|&bytes| bytes == 0))?;
    }
    Ok(folder)
}

/// Cuts off a torn tail, where that is allowed. Any other reason for an early end is an error.
fn judge(disk: &dyn Disk, config: &Config, path: &Path, ending: Ending, is_last: bool) -> Result<(), String> {
    let Ending { stop, sound_bytes, is_in_transaction, may_hide_commands, .. } = ending;
    let (place, advice) = (replay::place(path), "'percore check --fix' keeps a copy, and cuts the file there");
    match stop {
        None => Ok(()),
        Some(ScanError::Unreadable(error)) => Err(replay::unreadable(path, &error)),
        Some(ScanError::Damaged(damage)) if damage.reason.starts_with("Unknown command") => {
            Err(format!("{} {place}, at offset {}. {SKIPPING}.", damage.reason, damage.offset))
        }
        Some(ScanError::Damaged(damage)) => Err(format!("Bad file format {place}: {damage}. {advice}.")),
        Some(ScanError::Torn) if !is_last => Err(format!(
            "Fatal error {place}: the truncated file is not the last file. It is whole to offset {sound_bytes}."
        )),
        Some(ScanError::Torn) if !config.aof_load_truncated => Err(format!(
            "Unexpected end of file {place}: it is whole to offset {sound_bytes}. {advice}, and so does a start with \
             'aof-load-truncated yes' but for the copy."
        )),
        Some(ScanError::Torn) => {
            if may_hide_commands {
                keep_tail(disk, path, sound_bytes)
                    .map_err(|error| format!("Can't keep the tail when {place}: {error}"))?;
            }
            cut_torn_tail(disk, path, sound_bytes, is_in_transaction)
        }
    }
}

/// Copies what follows `sound_bytes` to a file of its own.
fn keep_tail(disk: &dyn Disk, path: &Path, sound_bytes: u64) -> io::Result<()> {
    let copy_path = path.with_added_extension(format!("tail-{sound_bytes}"));
    let (mut file, mut copy) = (disk.open(path)?, Draft::create(disk, copy_path.with_added_extension("temp"))?);
    io::copy(&mut file.by_ref().take(sound_bytes), &mut io::sink())?;
    io::copy(&mut file, &mut copy)?;
    copy.publish(&copy_path)?;
    tracing::warn!("The tail that is cut off may be commands behind damage. It is kept as {}", copy_path.display());
    Ok(())
}

fn cut_torn_tail(disk: &dyn Disk, path: &Path, sound_bytes: u64, is_in_transaction: bool) -> Result<(), String> {
    let name = path.display();
    if is_in_transaction {
        tracing::warn!("Revert incomplete MULTI/EXEC transaction in AOF file {name}");
    }
    tracing::warn!("!!! Warning: short read while loading the AOF file {name}!!!");
    tracing::warn!("!!! Truncating the AOF {name} at offset {sound_bytes} !!!");
    let cut = disk.append(path).and_then(|mut file| file.truncate(sound_bytes).and_then(|()| file.sync()));
    cut.map_err(|error| format!("Error truncating the AOF file {name}: {error}"))?;
    tracing::warn!("AOF {name} loaded anyway because aof-load-truncated is enabled");
    Ok(())
}
