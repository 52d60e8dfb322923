//! Starts loading, lets connections wait a moment for it, and keeps its error for the exit status.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use crate::drivers::startup;
use crate::drivers::task::{self, Priority};
use crate::order::Order;

/// Connections wait this long for loading to end, so that a small file never earns anyone `-LOADING`.
const GRACE: Duration = Duration::from_millis(100);

/// Loading, in a task of its own. If it fails, it stops the server.
pub(super) struct Startup(mpsc::Receiver<String>);

impl Startup {
    /// `loaded` is called once the data is being served.
    pub fn begin(order: &Arc<Order>, loaded: impl FnOnce(&Order) + Send + 'static) -> Result<Startup, String> {
        let (failure, receiver) = mpsc::channel();
        let (still_loading, ended) = mpsc::channel::<()>();
        let spawned = task::spawn("loader", Priority::Normal, order, async move |order| {
            let _until_the_end = still_loading;
            match startup::restore(order).await {
                _ if order.server.is_stopping() => {}
                Ok(()) => loaded(order),
                Err(error) => {
                    // By now a daemon has nobody on its standard error.
                    tracing::warn!("{error}");
                    let _ = failure.send(error);
                    order.server.stop();
                }
            }
        });
        spawned.map_err(|error| format!("cannot start a thread: {error}"))?;
        // The wait goes on for as long as no data has been found to load.
        while ended.recv_timeout(GRACE) == Err(mpsc::RecvTimeoutError::Timeout) {
            if order.server.loading.figures().total_bytes > 0 {
                break;
            }
        }
        Ok(Startup(receiver))
    }

    /// Why loading stopped the server, if it did.
    pub fn outcome(&self) -> Result<(), String> {
        self.0.try_recv().map_or(Ok(()), Err)
    }
}
