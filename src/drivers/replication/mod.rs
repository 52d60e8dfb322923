//! The threads of replication. They run on the housekeeping cores, and sleep while there is nothing to do.
//!
//! The keeper goes by the clock, the sender makes full syncs for replicas, and a follower is the link to one master.

mod cron;
mod download;
mod follower;
mod full_sync;
mod master_socket;
mod shutdown_wait;
pub mod unfit_file;

pub(crate) use shutdown_wait::after_replicas;

use std::sync::Arc;
use std::time::Duration;

use super::blocking as jobs;
use crate::order::{Needs, Order};
use crate::replication::{Bookmark, Point, RoleChange, StreamId};
use crate::resp::integer;
use crate::snapshot::loader::Loaded;

/// How often a side that is busy with a full sync sends an empty line, so that the other does not time it out.
const NEWLINE_PERIOD: Duration = Duration::from_secs(1);

pub(crate) fn start(order: &Arc<Order>) -> Result<(), String> {
    let mut replication = order.server.lock_replication();
    replication.configure(&order.rules().config);
    replication.start_term(order.rules().config.replicaof.clone());
    drop(replication);
    unfit_file::recall(order);
    let server = order.server.clone();
    order.server.aof.on_sync(Box::new(move || server.lock_replication().review()));
    let started = jobs::spawn("repl-cron", order, cron::run).and(jobs::spawn("repl-sender", order, full_sync::run));
    started.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

/// Takes up the history of the snapshot that the server has started from, so that a partial resync can follow.
pub(crate) fn restore(order: &Order, loaded: &Loaded) {
    if order.server.lock_replication().unfit.is_some() {
        return;
    }
    let offset = loaded.aux("repl-offset").and_then(integer::parse).and_then(|offset| offset.try_into().ok());
    let id = loaded.aux("repl-id").and_then(StreamId::parse);
    // Replicas would never hear of the keys that were left out for having expired.
    if let (Some(id), Some(offset), Some(db), 0) = (id, offset, stream_db(order, loaded), loaded.expired_keys) {
        change_role(order, move |change| change.restore(Bookmark { point: Point { id, offset }, db }));
    }
}

/// The database that the stream had selected when a snapshot was cut.
fn stream_db(order: &Order, loaded: &Loaded) -> Option<u16> {
    let db = u16::try_from(integer::parse(loaded.aux("repl-stream-db")?)?).ok()?;
    (usize::from(db) < order.rules().config.databases).then_some(db)
}

/// Runs `work` in an exclusive round, and waits until the rules that it leaves are in force.
fn change_role(order: &Order, work: impl FnOnce(&mut RoleChange) + Send + 'static) {
    jobs::run(order, Needs::exclusive(&order.server), move |job| {
        work(&mut job.context.role_change(job.rules, job.server));
    });
    jobs::settle(order);
}
