//! Bringing back the data when the server starts.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::drivers::blocking::loading;
use crate::drivers::{aof, blocking as jobs, cluster, replication};
use crate::order::Order;
use crate::snapshot;
use crate::snapshot::loader::Loaded;

/// Connections wait this long for loading to end, so that a small file never earns anyone `-LOADING`.
const GRACE: Duration = Duration::from_millis(100);

/// Loading, on a thread of its own. If it fails, it stops the server.
pub(crate) struct Startup(mpsc::Receiver<Result<(), String>>);

impl Startup {
    /// `loaded` is called once the data is being served.
    pub fn begin(
        order: &Arc<Order>,
        lease: aof::AofFiles,
        loaded: impl FnOnce(&Order) + Send + 'static,
    ) -> Result<Startup, String> {
        let (outcome, receiver) = mpsc::channel();
        let (still_loading, ended) = mpsc::channel::<()>();
        let spawned = jobs::spawn("loader", order, move |order| {
            let _until_the_end = still_loading;
            match restore(order, &lease) {
                _ if order.server.is_stopping() => {}
                Ok(()) => {
                    loading::end(order);
                    cluster::take_stock(order);
                    loaded(order);
                }
                Err(error) => {
                    // By now a daemon has nobody on its standard error.
                    tracing::warn!("{error}");
                    let _ = outcome.send(Err(error));
                    order.server.stop();
                }
            }
        });
        spawned.map_err(|error| format!("cannot start a thread: {error}"))?;
        while ended.recv_timeout(GRACE) == Err(mpsc::RecvTimeoutError::Timeout)
            && order.server.loading.figures().total_bytes == 0
        {}
        Ok(Startup(receiver))
    }

    /// Why loading stopped the server, if it did.
    pub fn outcome(&self) -> Result<(), String> {
        self.0.try_recv().unwrap_or(Ok(()))
    }
}

fn restore(order: &Arc<Order>, lease: &aof::AofFiles) -> Result<(), String> {
    if order.rules().config.appendonly {
        return aof::restore(order, lease);
    }
    restore_snapshot(order)
}

/// Loads the snapshot file, if there is one, and takes up the stream that it was cut in.
pub(crate) fn restore_snapshot(order: &Order) -> Result<(), String> {
    load_snapshot(order)?.inspect(|loaded| replication::restore(order, loaded));
    Ok(())
}

fn load_snapshot(order: &Order) -> Result<Option<Loaded>, String> {
    let (rules, start) = (order.rules(), Instant::now());
    let path = snapshot::path(&rules.config);
    let fatal = |error: &dyn std::fmt::Display| format!("Fatal error loading the DB from {}: {error}", path.display());
    let mut reader = match loading::open(&rules.config, &order.server) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.map_err(|error| fatal(&error))?,
    };
    loading::begin(order, order.server.environment.disk().size(&path).map_err(|error| fatal(&error))?);
    let keeps_expired = rules.config.replicaof.is_some();
    let loaded = loading::load_rdb(order, &mut reader, keeps_expired).map_err(|error| fatal(&error))?;
    tracing::info!("DB loaded from disk: {:.3} seconds", start.elapsed().as_secs_f64());
    Ok(Some(loaded))
}
