//! Loads the files: a snapshot through the parallel loader, and commands through an applier.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::{Desk, Open, open_folder, rewrite};
use crate::commands;
use crate::config::{Config, PropagationError};
use crate::hub::Address;
use crate::keyspace::Destinations;
use crate::order::{Order, Reach};
use crate::persist::aof::{self, Folder, Scan, Since, Stop};
use crate::persist::disk::Disk;
use crate::runtime::applier::Applier;
use crate::runtime::{errand, loading};
use crate::server::aof::Aof;
use crate::server::snapshots::{Cancel, Purpose};

const READ_BYTES: usize = 256 << 10;
const STOPPED: &str = "the server is stopping";

/// At the start, loads the files or else creates them, and has the log go on in them.
pub fn restore(order: &Order, desk: &Desk) -> Result<(), String> {
    let (server, config, start) = (&order.server, &order.rules().config, Instant::now());
    let mut folder = load(order, config)?;
    let cannot_open = |error| format!("Can't open the append-only file: {error}");
    if folder.manifest().parts().next().is_some() {
        tracing::info!("DB loaded from append only file: {:.3} seconds", start.elapsed().as_secs_f64());
    } else {
        if server.environment.disk().size(&config.dir.join(&config.dbfilename)).is_ok() {
            tracing::warn!(
                "The snapshot is not loaded, since appendonly is on. To keep its data, stop now without saving, remove \
                 the append-only folder, start with appendonly off, and turn that on with CONFIG SET."
            );
        }
        let turn = server.snapshots.wait_for_turn(Purpose::Rewrite, Cancel::default()).ok_or(STOPPED)?;
        let cut = errand::run(order, Reach::everything(server), |site| turn.cut(site.keys, site.rules));
        let base = rewrite::write_base(server, config, &mut cut.ok_or(STOPPED)?, &folder).map_err(cannot_open)?;
        folder.adopt(base, config.aof_use_rdb_preamble, Since::Nothing).map_err(cannot_open)?;
        tracing::info!("Creating AOF base file on server start");
    }
    *desk.lock() = Some(Open::listed(folder.resume().map_err(cannot_open)?));
    rewrite::measure(server, &folder);
    rewrite::tidy(config, &mut folder);
    server.aof.set_on(true);
    errand::run(order, Reach::exclusive(server), |site| {
        let hub = site.context.hub();
        if site.rules.config.appendonly {
            Aof::attach(site.server, hub);
            site.amend().logs.insert(Destinations::AOF);
        } else {
            site.server.aof.detach(hub);
        }
    });
    Ok(())
}

/// For `DEBUG LOADAOF`, which has marked the server as loading.
pub(super) fn start_reload(order: &Arc<Order>, desk: &Desk, client: Address) {
    let desk = desk.clone();
    let answer = move |order: &Order, outcome: Result<(), String>| {
        loading::end(order);
        let outcome = outcome.inspect_err(|why| tracing::warn!("{why}"));
        let outcome = outcome.map_err(|_| "ERR Error trying to load the AOF files, check server logs.");
        errand::answer(&order.server, Some(client), outcome);
    };
    if let Err(error) = errand::spawn("aof-reload", order, move |order| answer(order, reload(order, &desk))) {
        answer(order, Err(format!("cannot start a thread: {error}")));
    }
}

fn reload(order: &Order, desk: &Desk) -> Result<(), String> {
    let _no_rewrite = order.server.snapshots.wait_for_turn(Purpose::Rewrite, Cancel::default()).ok_or(STOPPED)?;
    loading::empty(order);
    let mut folder = load(order, &order.rules().config)?;
    // Loading may have cut the increment short.
    if let Some(open) = desk.lock().as_mut().filter(|open| folder.lists(&open.tail)) {
        open.tail = folder.resume().map_err(|error| error.to_string())?;
        rewrite::measure(&order.server, &folder);
    }
    tracing::info!("Append Only File loaded by DEBUG LOADAOF");
    Ok(())
}

fn load(order: &Order, config: &Config) -> Result<Folder<'static>, String> {
    let disk = order.server.environment.disk();
    let mut folder =
        open_folder(config, &order.server).map_err(|error| format!("Can't read the AOF manifest {error}"))?;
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
    loading::begin(order, sizes.iter().sum());
    for (index, path) in paths.iter().enumerate() {
        load_file(order, config, path, sizes[index + 1..].iter().all(|&bytes| bytes == 0))?;
    }
    Ok(folder)
}

fn load_file(order: &Order, config: &Config, path: &Path, is_last: bool) -> Result<(), String> {
    let (disk, place) = (order.server.environment.disk(), format!("reading the append only file {}", path.display()));
    let unreadable = |error| format!("Unrecoverable error {place}: {error}");
    let mut reader = BufReader::with_capacity(READ_BYTES, disk.open(path).map_err(unreadable)?);
    let mut start = 0;
    if aof::has_preamble(reader.fill_buf().map_err(unreadable)?) {
        let loaded = loading::load_rdb(order, &mut reader, true);
        start = loaded.map_err(|error| format!("Error in the RDB preamble {place}: {error}"))?.bytes;
    }
    let (mut scan, mut applier) = (Scan::new(reader, start), Applier::open(&order.server, 0, None));
    let stop = loop {
        match scan.next(|args| commands::aof::vet(args, config.databases)) {
            Ok(Some(units)) => {
                order.server.loading.advance(units.len() as u64);
                applier.apply(units).map_err(|_| STOPPED)?;
            }
            outcome => break outcome.err(),
        }
    };
    applier.drain().map_err(|_| STOPPED)?;
    if applier.progress().errors > 0 && config.propagation_error_behavior == PropagationError::Panic {
        return Err(format!("A command failed {place}, and propagation-error-behavior is 'panic'"));
    }
    let (sound_bytes, advice) = (scan.sound_bytes(), "'percore check --fix' keeps a copy, and cuts the file there");
    match stop {
        None => Ok(()),
        Some(Stop::Unreadable(error)) => Err(unreadable(error)),
        Some(Stop::Damaged(damage)) if damage.reason.starts_with("Unknown command") => {
            Err(format!("{} {place}, at offset {}", damage.reason, damage.offset))
        }
        Some(Stop::Damaged(damage)) => Err(format!("Bad file format {place}: {damage}. {advice}.")),
        Some(Stop::Torn) if !is_last => Err(format!(
            "Fatal error {place}: the truncated file is not the last file. It is whole to offset {sound_bytes}."
        )),
        Some(Stop::Torn) if !config.aof_load_truncated => Err(format!(
            "Unexpected end of file {place}: it is whole to offset {sound_bytes}. {advice}, and so does a start with \
             'aof-load-truncated yes' but for the copy."
        )),
        Some(Stop::Torn) => cut_torn_tail(disk, path, sound_bytes, scan.is_in_transaction()),
    }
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
