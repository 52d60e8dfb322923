//! Loading a snapshot into the shards. Each function here blocks its thread.

use std::io::{self, BufRead, BufReader};
use std::sync::{Arc, mpsc};
use std::thread;

use crate::config::Config;
pub use crate::drivers::aof::find_failed_write;
use crate::drivers::jobs;
use crate::keyspace::{Expiry, ShardSet};
use crate::order::{Order, Reach, Site};
use crate::rdb::Limits;
use crate::resp::integer;
use crate::script::library;
use crate::server::Server;
use crate::server::background::Reload;
use crate::snapshot::load_progress::Figures;
use crate::snapshot::loader::Dealer;
pub use crate::snapshot::loader::{LoadError, Loaded};
use crate::snapshot::saves;
use crate::snapshot::turns::delay_per_key;

const READ_BYTES: usize = 256 << 10;
/// How far the reading thread may run ahead of each shard.
const BATCHES_PER_SHARD: usize = 16;

/// From here on, commands that need the data are refused.
pub fn begin(order: &Order, total_bytes: u64) {
    let started_ms = order.server.environment.unix_ms();
    *order.server.loading.figures() = Figures { started_ms, total_bytes, ..Figures::default() };
    jobs::run(order, Reach::exclusive(&order.server), |site| site.amend().is_loading = true);
}

/// From here on the data is served, and counts as saved.
pub fn end(order: &Order) {
    jobs::run(order, Reach::exclusive(&order.server), |site| {
        site.server.saves.history().saved_changes = saves::changes(site.keys);
        site.amend().is_loading = false;
    });
    jobs::settle(order);
}

/// Deletes every key and function, and calls off a save.
pub fn empty(order: &Order) {
    jobs::run(order, Reach::exclusive(&order.server), flush);
}

fn flush(site: &mut Site) {
    site.server.snapshots.cancel_save();
    (0..site.keys.database_count()).for_each(|db| site.keys.flush(db as u16));
    site.amend().libraries = Arc::default();
}

/// The snapshot file, to be read.
pub fn open(config: &Config, server: &Server) -> io::Result<impl BufRead + use<>> {
    Ok(BufReader::with_capacity(READ_BYTES, server.environment.disk().open(&saves::path(config))?))
}

/// Loads a file's keys and functions, and leaves `reader` just after its checksum. After an error, some are there.
pub fn load_rdb(order: &Order, reader: &mut dyn BufRead, keeps_expired: bool) -> Result<Loaded, LoadError> {
    let (rules, server) = (order.rules(), &*order.server);
    let expired_before_ms = if keeps_expired { 0 } else { server.environment.unix_ms() };
    let mut dealer = Dealer::new(&rules.config, server.shard_count(), expired_before_ms);
    let (sender, outcomes) = mpsc::channel();
    let next_outcome = || jobs::receive(order, &outcomes).unwrap_or_else(|| Err(stopped()));
    let (limits, mut in_flight, mut reported_bytes) = (Limits::from(&rules.config), 0, 0);
    let mut deal_all = || {
        while let Some(batches) = dealer.deal(reader)? {
            report(dealer.loaded(), &mut reported_bytes, server);
            for batch in batches {
                dawdle(order, batch.keys());
                let (sender, reach) = (sender.clone(), Reach::shards(ShardSet::one(batch.shard)));
                jobs::submit(order, reach, move |site| _ = sender.send(batch.insert(site.keys, &limits, false)));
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
    let mut loaded = std::mem::take(dealer.loaded());
    let sources = std::mem::take(&mut loaded.functions);
    jobs::run(order, Reach::exclusive(server), move |site| install(site, &sources, false)).ok_or_else(stopped)??;
    announce(&loaded, server);
    Ok(loaded)
}

/// Does `DEBUG RELOAD`, at one point in the order.
pub fn reload(site: &mut Site, options: Reload) -> Result<(), &'static str> {
    if options.saves && !saves::save_at_once(site.keys, site.context.bookmark(site.server), site.rules, site.server) {
        return Err("ERR");
    }
    load_at_once(site, options).map_err(|error| {
        tracing::warn!("Error loading {}: {error}", saves::path(&site.rules.config).display());
        "ERR Error trying to load the RDB dump, check server logs."
    })?;
    site.server.saves.history().saved_changes = saves::changes(site.keys);
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}

fn load_at_once(site: &mut Site, options: Reload) -> Result<(), LoadError> {
    let config = &site.rules.config;
    let mut reader = open(config, site.server).map_err(LoadError::Io)?;
    if options.flushes {
        flush(site);
    }
    // Whoever follows the log is told of each key that expires, so those must go in the ordinary way.
    let keeps_expired = site.keys.journal.audience.log || site.keys.expiry != Expiry::Delete;
    let mut dealer = Dealer::new(config, site.server.shard_count(), if keeps_expired { 0 } else { site.keys.now_ms });
    while let Some(batches) = dealer.deal(&mut reader)? {
        batches.iter().try_for_each(|batch| batch.insert(site.keys, &Limits::from(config), options.merges))?;
    }
    install(site, &dealer.loaded().functions, options.merges)?;
    announce(dealer.loaded(), site.server);
    Ok(())
}

fn stopped() -> LoadError {
    LoadError::Refused("the server is stopping".into())
}

fn install(site: &mut Site, sources: &[Vec<u8>], replaces: bool) -> Result<(), LoadError> {
    let limit_bytes = site.rules.config.lua_memory_limit;
    for source in sources {
        library::load(Arc::make_mut(&mut site.amend().libraries), source, replaces, limit_bytes).map_err(|error| {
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
fn dawdle(order: &Order, keys: usize) {
    let delays = (0..keys).map(|_| delay_per_key(order.rules().config.key_load_delay_us));
    delays.take_while(|delay| !delay.is_zero() && !order.server.is_stopping()).for_each(thread::sleep);
}
