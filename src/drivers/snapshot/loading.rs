//! Loading a snapshot into the shards. One task finds where each record ends, and each shard builds its own keys.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::io::{AssertAsync, AsyncBufRead, AsyncBufReadExt};

use crate::commands::saving::save_at_once;
use crate::config::Config;
use crate::drivers::{jobs, task};
use crate::keyspace::{Expiry, ShardSet};
use crate::order::{JobContext, Needs, Order};
use crate::rdb::{Limits, Origin};
use crate::resp::integer;
use crate::script::library;
use crate::server::Server;
use crate::snapshot::load_progress::LoadCounters;
use crate::snapshot::loader::{Distributor, Loaded, ShardBatch};
use crate::snapshot::{self, LoadCause, LoadError, Reload, delay_per_key};

const READ_BYTES: usize = 256 << 10;
/// How far the reading task may run ahead of each shard.
const BATCHES_PER_SHARD: usize = 16;
/// How long a lifted `key-load-delay` may go unnoticed, unless one key takes longer.
const DELAY_STEP: Duration = Duration::from_millis(10);

/// From here on, commands that need the data are refused.
pub async fn begin(order: &Order, total_bytes: u64) {
    let started_ms = order.server.environment.unix_ms();
    *order.server.loading.figures() = LoadCounters { started_ms, total_bytes, ..LoadCounters::default() };
    jobs::run(order, Needs::exclusive(&order.server), |job| job.amend().is_loading = true).await;
}

/// From here on the data is served, and counts as saved.
pub async fn end(order: &Order) {
    jobs::run(order, Needs::exclusive(&order.server), |job| {
        job.server.saves.history().saved_changes = snapshot::changes(job.keys);
        job.amend().is_loading = false;
    })
    .await;
    jobs::settle(order).await;
}

/// Deletes every key and function, and calls off a save.
pub async fn empty(order: &Order) {
    jobs::run(order, Needs::exclusive(&order.server), flush).await;
}

fn flush(job: &mut JobContext) {
    job.server.snapshots.cancel_save();
    (0..job.keys.database_count()).for_each(|db| job.keys.flush(db as u16));
    job.amend().libraries = Arc::default();
}

/// The RDB file, to be read.
pub fn open(config: &Config, server: &Server) -> io::Result<impl BufRead + Unpin + use<>> {
    Ok(BufReader::with_capacity(READ_BYTES, server.environment.disk().open(&snapshot::path(config))?))
}

/// A file as [`load_rdb`] takes it. Reading it blocks the task.
pub fn buffered(file: impl io::Read + Unpin) -> impl AsyncBufRead + Unpin {
    futures_lite::io::BufReader::with_capacity(READ_BYTES, AssertAsync::new(file))
}

/// Loads a file's keys and functions, and leaves `reader` just after its checksum. After an error, some are there.
pub async fn load_rdb(
    order: &Order,
    reader: &mut (dyn AsyncBufRead + Unpin),
    keeps_expired: bool,
) -> Result<Loaded, LoadError> {
    let server = &*order.server;
    let rules = order.rules();
    let expired_before_ms = if keeps_expired { 0 } else { server.environment.unix_ms() };
    let mut distributor = Distributor::new(&rules.config, server.shard_count(), expired_before_ms);
    let limits = Limits::from(&rules.config);
    let mut insertions = VecDeque::new();
    let mut reported_bytes = 0;
    let distribute = async {
        while let Some(batches) = next_batches(&mut distributor, reader).await? {
            report(distributor.loaded(), &mut reported_bytes, server);
            for batch in batches {
                delay(order, batch.keys()).await;
                insertions.push_back(insert(order, batch, limits));
                if insertions.len() > BATCHES_PER_SHARD * server.shard_count() {
                    insertions.pop_front().expect("there are some").await?;
                }
            }
        }
        Ok(())
    };
    let mut outcome = distribute.await;
    // Even after an error no batch may be left on its way, or it would land in whatever is loaded next.
    for insertion in insertions {
        outcome = outcome.and(insertion.await);
    }
    let mut loaded = std::mem::take(distributor.loaded());
    outcome.map_err(|cause| cause.in_file(loaded.origin.as_ref()))?;
    let sources = std::mem::take(&mut loaded.functions);
    let emptied_json_root = loaded.origin.as_ref().map(Origin::emptied_json_root).unwrap_or_default();
    let finish = move |job: &mut JobContext| {
        job.amend().emptied_json_root = emptied_json_root;
        install(job, &sources, false)
    };
    let installed = jobs::run(order, Needs::exclusive(server), finish).await;
    installed.unwrap_or(Err(LoadCause::Stopping)).map_err(|cause| cause.in_file(loaded.origin.as_ref()))?;
    expect_first_release(order, loaded.origin.as_ref().is_some_and(Origin::may_precede_first_release)).await;
    announce(&loaded, server);
    Ok(loaded)
}

/// Says whether the writes that follow what is loaded may be those of percore 0.1, whose Bloom filters have other hashes.
pub async fn expect_first_release(order: &Order, may_follow: bool) {
    let mark =
        move |job: &mut JobContext| job.keys.shards_mut().for_each(|shard| shard.follows_first_release = may_follow);
    jobs::run(order, Needs::everything(&order.server), mark).await;
}

async fn next_batches(
    distributor: &mut Distributor,
    mut reader: &mut (dyn AsyncBufRead + Unpin),
) -> Result<Option<Vec<ShardBatch>>, LoadCause> {
    if distributor.is_finished() {
        return Ok(None);
    }
    let mut unread = AsyncBufReadExt::fill_buf(&mut reader).await.map_err(LoadCause::Io)?;
    let len = unread.len();
    let batches = distributor.deal(&mut unread)?;
    let taken = len - unread.len();
    AsyncBufReadExt::consume(&mut reader, taken);
    Ok(batches)
}

/// Starts at once, whether or not it is awaited.
fn insert(order: &Order, batch: ShardBatch, limits: Limits) -> impl Future<Output = Result<(), LoadCause>> {
    let needs = Needs::shards(ShardSet::one(batch.shard));
    let inserted = jobs::run(order, needs, move |job| batch.insert(job.keys, &job.server.series_links, &limits, false));
    async move { inserted.await.unwrap_or(Err(LoadCause::Stopping)) }
}

/// Does `DEBUG RELOAD`, at one point in the order.
pub(super) fn reload(job: &mut JobContext, options: Reload) -> Result<(), &'static str> {
    if options.saves && !save_at_once(job.keys, job.context.bookmark(job.server), job.rules, job.server) {
        return Err("ERR");
    }
    load_at_once(job, options).map_err(|error| {
        tracing::warn!("Error loading {}: {error}", snapshot::path(&job.rules.config).display());
        "ERR Error trying to load the RDB dump, check server logs."
    })?;
    job.server.saves.history().saved_changes = snapshot::changes(job.keys);
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}

fn load_at_once(job: &mut JobContext, options: Reload) -> Result<(), LoadCause> {
    let config = &job.rules.config;
    let mut reader = open(config, job.server).map_err(LoadCause::Io)?;
    if options.flushes {
        flush(job);
    }
    // The AOF and the replicas are told of each key that expires, so those must go in the ordinary way.
    let keeps_expired = job.keys.journal.audience.log || job.keys.expiry != Expiry::Delete;
    let mut distributor =
        Distributor::new(config, job.server.shard_count(), if keeps_expired { 0 } else { job.keys.now_ms });
    while let Some(batches) = distributor.deal(&mut reader)? {
        batches.iter().try_for_each(|batch| {
            batch.insert(job.keys, &job.server.series_links, &Limits::from(config), options.merges)
        })?;
    }
    install(job, &distributor.loaded().functions, options.merges)?;
    announce(distributor.loaded(), job.server);
    Ok(())
}

fn install(job: &mut JobContext, sources: &[Vec<u8>], replaces: bool) -> Result<(), LoadCause> {
    let limit_bytes = job.rules.config.lua_memory_limit;
    for source in sources {
        library::load(Arc::make_mut(&mut job.amend().libraries), source, replaces, limit_bytes)
            .map_err(|error| LoadCause::Library(error.text().into()))?;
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
    figures.keys = loaded.keys;
    figures.expired_keys = loaded.expired_keys;
    if let Some(origin) = &loaded.origin {
        tracing::info!("Loading RDB produced by {origin}");
    }
    tracing::info!("Done loading RDB, keys loaded: {}, keys expired: {}.", loaded.keys, loaded.expired_keys);
}

/// Follows `key-load-delay`, which a test may lift at any moment.
async fn delay(order: &Order, mut keys: usize) {
    while keys > 0 && !order.server.is_stopping() {
        let per_key = delay_per_key(order.rules().config.key_load_delay_us);
        let Some(keys_per_step) = DELAY_STEP.as_nanos().checked_div(per_key.as_nanos()) else { return };
        let step_keys = (keys_per_step as usize).clamp(1, keys);
        task::sleep(&order.server, per_key * step_keys as u32).await;
        keys -= step_keys;
    }
}
