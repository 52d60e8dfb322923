//! What of replication outlasts a restart: the place in the stream, and under `min-replicas-to-ack` the proof that the
//! files have every write that this server has vouched for.

use super::change_role;
use crate::commands::replication::store_promise;
use crate::order::Order;
use crate::replication::{Bookmark, CleanStop, Point};
use crate::snapshot::loader::Loaded;

/// While it lasts, the server acknowledges and confirms nothing, so that what it saves has all of that.
pub struct Seal<'a> {
    order: &'a Order,
    point: Point,
}

impl Seal<'_> {
    /// There is none for a server that is not intact.
    pub fn new(order: &Order) -> Option<Seal<'_>> {
        Some(Seal { order, point: order.server.lock_replication().seal()? })
    }

    /// Tells the next start what it must find in the snapshot, or in the AOF if that has been synced.
    pub fn record(&self, is_aof_synced: bool) {
        let aof_bytes = if is_aof_synced { self.order.server.aof.status().current_bytes } else { 0 };
        self.store(Some(CleanStop { point: self.point, aof_bytes }));
    }

    fn store(&self, stop: Option<CleanStop>) -> bool {
        let server = &self.order.server;
        server.lock_replication().set_clean_stop(stop);
        store_promise(server, &self.order.rules().config).inspect_err(|error| tracing::warn!("{error}")).is_ok()
    }
}

impl Drop for Seal<'_> {
    fn drop(&mut self) {
        if !self.order.server.is_stopping() && self.store(None) {
            self.order.server.lock_replication().unseal();
        }
    }
}

/// Takes up the history of the snapshot that the server has started from, so that a partial resync can follow.
pub async fn restore(order: &Order, loaded: &Loaded) {
    let server = &order.server;
    let rules = order.rules();
    let mut bookmark = Bookmark::of(loaded, &rules.config).filter(|_| server.lock_replication().unfit.is_none());
    if rules.config.min_replicas_to_ack > 0 {
        let last_stop = server.lock_replication().take_last_stop();
        let is_complete = |point: &Point| last_stop.is_some_and(|stop| point.covers(stop.point));
        let Some(point) = Point::of(loaded).filter(is_complete) else { return };
        change_role(order, move |change| change.server.lock_replication().restart_intact_at(point)).await;
        bookmark = bookmark.filter(|_| !server.lock_replication().is_suspended());
    }
    if let Some(bookmark) = bookmark {
        change_role(order, move |change| change.restore(bookmark)).await;
    }
}

/// For when the files have been loaded, before any of the data is served.
pub async fn end_restore(order: &Order) -> Result<(), String> {
    let server = &order.server;
    let rules = order.rules();
    let last_stop = server.lock_replication().take_last_stop().filter(|_| rules.config.appendonly);
    let aof_bytes = server.aof.status().current_bytes;
    if let Some(stop) = last_stop.filter(|stop| (1..=aof_bytes).contains(&stop.aof_bytes)) {
        change_role(order, move |change| change.server.lock_replication().restart_intact_at(stop.point)).await;
    }
    if server.lock_replication().is_suspended() {
        tracing::warn!(
            "This master may lack acknowledged writes, so it serves no data and takes no replica. Fail over, or send \
             it REPLICAOF NO ONE to go on with the data that it has."
        );
    }
    store_promise(server, &rules.config).map_err(|error| error.to_string())
}
