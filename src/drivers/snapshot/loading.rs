//! Loading a snapshot into the shards. Each function here blocks its thread.

use std::io::{self, BufRead, BufReader};
use std::sync::{Arc, mpsc};
use std::thread;

use crate::config::Config;
pub use crate::drivers::aof::find_failed_write;
use crate::drivers::jobs;
use crate::keyspace::{Expiry, ShardSet};
use crate::order::{JobContext, Needs, Order};
use crate::rdb::Limits;
use crate::resp::integer;
use crate::script::library;
use crate::server::Server;
use crate::server::background::Reload;
use crate::snapshot::load_progress::LoadCounters;
use crate::snapshot::loader::Distributor;
pub use crate::snapshot::loader::{LoadError, Loaded};
use crate::snapshot::saves;
use crate::snapshot::turns::delay_per_key;

const READ_BYTES: usize = 256 << 10;
/// How far the reading thread may run ahead of each shard.
const BATCHES_PER_SHARD: usize = 16;

/// From here on, commands that need the data are refused.
pub fn begin(order: &Order, total_bytes: u64) {
    let started_ms = order.server.environment.unix_ms();
    *order.server.loading.figures() = LoadCounters { started_ms, total_bytes, ..LoadCounters::default() };
    jobs::run(order, Needs::exclusive(&order.server), |job| job.amend().is_loading = true);
}

/// From here on the data is served, and counts as saved.
pub fn end(order: &Order) {
    jobs::run(order, Needs::exclusive(&order.server), |job| {
        job.server.saves.history().saved_changes = saves::changes(job.keys);
        job.amend().is_loading = false;
    });
    jobs::settle(order);
}

/// Deletes every key and function, and calls off a save.
pub fn empty(order: &Order) {
    jobs::run(order, Needs::exclusive(&order.server), flush);
}

fn flush(job: &mut JobContext) {
    job.server.snapshots.cancel_save();
    (0..job.keys.database_count()).for_each(|db| job.keys.flush(db as u16));
    job.amend().libraries = Arc::default();
}

/// The snapshot file, to be read.
pub fn open(config: &Config, server: &Server) -> io::Result<impl BufRead + use<>> {
    Ok(BufReader::with_capacity(READ_BYTES, server.environment.disk().open(&saves::path(config))?))
}

/// Loads a file's keys and functions, and leaves `reader` just after its checksum. After an error, some are there.
pub fn load_rdb(order: &Order, reader: &mut dyn BufRead, keeps_expired: bool) -> Result<Loaded, LoadError> {
    let (rules, server) = (order.rules(), &*order.server);
    let expired_before_ms = if keeps_expired { 0 } else { server.environment.unix_ms() };
    let mut distributor = Distributor::new(&rules.config, server.shard_count(), expired_before_ms);
    let (sender, outcomes) = mpsc::channel();
    let next_outcome = || jobs::receive(order, &outcomes).unwrap_or_else(|| Err(stopped()));
    let (limits, mut in_flight, mut reported_bytes) = (Limits::from(&rules.config), 0, 0);
    let mut deal_all = || {
        while let Some(batches) = distributor.deal(reader)? {
            report(distributor.loaded(), &mut reported_bytes, server);
            for batch in batches {
                delay(order, batch.keys());
                let (sender, needs) = (sender.clone(), Needs::shards(ShardSet::one(batch.shard)));
                jobs::submit(order, needs, move |job| _ = sender.send(batch.insert(job.keys, &limits, false)));
                in_flight += 1;
                if in_flight > BATCHES_PER_SHARD * server.shard_count() {
                    in_flight -= 1;
                    next_outcome()?;
                }
            }
        }
        Ok(())
    };
    let dealt = deal_all();
    // Even after an error no batch may be left on its way, or it would land in whatever is loaded next.
    (0..in_flight)
        .map(|_| if server.is_stopping() { Err(stopped()) } else { next_outcome() })
        .fold(dealt, Result::and)?;
    let mut loaded = std::mem::take(distributor.loaded());
    let sources = std::mem::take(&mut loaded.functions);
    jobs::run(order, Needs::exclusive(server), move |job| install(job, &sources, false)).ok_or_else(stopped)??;
    announce(&loaded, server);
    Ok(loaded)
}

/// Does `DEBUG RELOAD`, at one point in the order.
pub fn reload(job: &mut JobContext, options: Reload) -> Result<(), &'static str> {
    if options.saves && !saves::save_at_once(job.keys, job.context.bookmark(job.server), job.rules, job.server) {
        return Err("ERR");
    }
    load_at_once(job, options).map_err(|error| {
        tracing::warn!("Error loading {}: {error}", saves::path(&job.rules.config).display());
        "ERR Error trying to load the RDB dump, check server logs."
    })?;
    job.server.saves.history().saved_changes = saves::changes(job.keys);
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}

fn load_at_once(job: &mut JobContext, options: Reload) -> Result<(), LoadError> {
    let config = &job.rules.config;
    let mut reader = open(config, job.server).map_err(LoadError::Io)?;
    if options.flushes {
        flush(job);
    }
    // Whoever follows the log is told of each key that expires, so those must go in the ordinary way.
    let keeps_expired = job.keys.journal.audience.log || job.keys.expiry != Expiry::Delete;
    let mut distributor =
        Distributor::new(config, job.server.shard_count(), if keeps_expired { 0 } else { job.keys.now_ms });
    while let Some(batches) = distributor.deal(&mut reader)? {
        batches.iter().try_for_each(|batch| batch.insert(job.keys, &Limits::from(config), options.merges))?;
    }
    install(job, &distributor.loaded().functions, options.merges)?;
    announce(distributor.loaded(), job.server);
    Ok(())
}

fn stopped() -> LoadError {
    LoadError::Refused("the server is stopping".into())
}

fn install(job: &mut JobContext, sources: &[Vec<u8>], replaces: bool) -> Result<(), LoadError> {
    let limit_bytes = job.rules.config.lua_memory_limit;
    for source in sources {
        library::load(Arc::make_mut(&mut job.amend().libraries), source, replaces, limit_bytes).map_err(|error| {
            LoadError::Refused(format!("a library of functions fails to load: {}", error.text().escape_ascii()))
        })?;
    }
    Ok(())
}

fn report(loaded: &Loaded, reported_bytes: &mut u64, server: &Server) {
    let is_first = *reported_bytes == 0;
    server.loading.advance(loaded.bytes - std::mem::replace(reported_bytes, loaded.bytes));
    if let Some(used_bytes) = loaded.aux("used-mem").filter(|_| is_first).and_then(integer::parse) {
        server.loading.figures().writer_used_bytes = used_bytes.max(0) as u64;
    }
}

fn announce(loaded: &Loaded, server: &Server) {
    let mut figures = server.loading.figures();
    (figures.keys, figures.expired_keys) = (loaded.keys, loaded.expired_keys);
    if let Some(version) = loaded.aux("redis-ver") {
        tracing::info!("Loading RDB produced by version {}", version.escape_ascii());
    }
    tracing::info!("Done loading RDB, keys loaded: {}, keys expired: {}.", loaded.keys, loaded.expired_keys);
}

/// Follows `key-load-delay`, which a test may lift at any moment.
fn delay(order: &Order, keys: usize) {
    let delays = (0..keys).map(|_| delay_per_key(order.rules().config.key_load_delay_us));
    delays.take_while(|delay| !delay.is_zero() && !order.server.is_stopping()).for_each(thread::sleep);
}
