//! Brings back the data when the server starts.

use std::fmt::Display;
use std::io::ErrorKind;

use super::snapshot::loading;
use super::{aof, cluster, replication};
use crate::order::Order;
use crate::server::Server;
use crate::snapshot;
use crate::snapshot::loader::Loaded;

/// Loads the AOF or else the RDB file, and has the data served, unless the server stops first.
///
/// The server must have started as loading, and its [tasks](super::start) must be running.
pub async fn restore(order: &Order) -> Result<(), String> {
    if order.rules().config.appendonly {
        aof::restore(order).await?;
    } else {
        restore_snapshot(order).await?;
    }
    if !order.server.is_stopping() {
        replication::end_restore(order).await?;
        loading::end(order).await;
        cluster::account_for_loaded_keys(order).await;
    }
    Ok(())
}

/// Loads the RDB file, if there is one, and takes up the replication stream that it was cut in.
pub(super) async fn restore_snapshot(order: &Order) -> Result<(), String> {
    if let Some(loaded) = load_snapshot(order).await? {
        replication::restore(order, &loaded).await;
    }
    Ok(())
}

async fn load_snapshot(order: &Order) -> Result<Option<Loaded>, String> {
    let server = &*order.server;
    let rules = order.rules();
    let started_ms = server.environment.steady_ms();
    let disk = server.environment.disk();
    let path = snapshot::path(&rules.config);
    let fatal = |error: &dyn Display| format!("Fatal error loading the DB from {}: {error}", path.display());
    let mut reader = match disk.open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => loading::buffered(opened.map_err(|error| fatal(&error))?),
    };
    loading::begin(order, disk.size(&path).map_err(|error| fatal(&error))?).await;
    let keeps_expired = rules.config.replicaof.is_some();
    let loaded = loading::load_rdb(order, &mut reader, keeps_expired).await.map_err(|error| fatal(&error))?;
    tracing::info!("DB loaded from disk: {:.3} seconds", seconds_since(server, started_ms));
    Ok(Some(loaded))
}

pub(super) fn seconds_since(server: &Server, steady_ms: u64) -> f64 {
    server.environment.steady_ms().saturating_sub(steady_ms) as f64 / 1000.0
}
