//! Drives snapshots: starts what they ask for, reads them, and saves and loads the RDB file.

pub mod loading;
mod saving;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_lite::future;

use super::jobs;
use super::task::{self, Priority};
use crate::clients::ClientAddress;
use crate::order::{Needs, Order, maintenance};
use crate::server::Server;
use crate::snapshot::{Aux, Leftovers, Request, Snapshot, SnapshotReader, Step};

/// Starts the task that serves requests and watches the save points. It never waits for a disk.
pub fn start(order: &Arc<Order>) -> io::Result<()> {
    task::spawn("snapshots", Priority::Normal, order, async |order| {
        task::unless_stopped(&order.server, future::zip(serve_requests(order), saving::watch_save_points(order))).await;
    })?;
    Ok(())
}

async fn serve_requests(order: &Arc<Order>) {
    let server = &order.server;
    while let Ok(request) = server.snapshots.requests().recv().await {
        match request {
            Request::Walk => (0..server.shard_count()).for_each(|shard| order.submit(shard, maintenance::walk(shard))),
            Request::WakeCores => server.mailboxes.wake_all(),
            Request::Free(leftovers) => free(order, leftovers),
            Request::Write(save) => delegate(order, "save", None, async move |order| {
                saving::write_in_background(order, *save).await;
                Ok(())
            }),
            Request::SaveInTurn(client) => {
                delegate(order, "save", client, async move |order| saving::save_in_turn(order, client.is_some()).await);
            }
            Request::Reload(options, client) => delegate(order, "reload", Some(client), async move |order| {
                let reloaded =
                    jobs::run(order, Needs::exclusive(&order.server), move |job| loading::reload(job, options));
                let outcome = reloaded.await.unwrap_or(Err("ERR"));
                jobs::settle(order).await;
                outcome
            }),
        }
    }
}

/// Has a new task do `work`, and answer the client. Without a client, the work is a background save.
fn delegate(
    order: &Arc<Order>,
    name: &'static str,
    client: Option<ClientAddress>,
    work: impl AsyncFnOnce(&Order) -> Result<(), &'static str> + Send + 'static,
) {
    let spawned = task::spawn(name, Priority::Low, order, async move |order| {
        jobs::answer(&order.server, client, work(order).await);
    });
    let Err(error) = spawned else { return };
    tracing::warn!("Cannot start a thread to {name}: {error}");
    if client.is_none() {
        let mut history = order.server.saves.history();
        history.has_failed = true;
        history.is_scheduled = false;
    }
    jobs::answer(&order.server, client, Err("ERR Cannot start a thread"));
}

fn free(order: &Arc<Order>, mut leftovers: Leftovers) {
    // If no task can be started, they are freed at once.
    let _ = task::spawn("snapshot-free", Priority::Low, order, async move |_| {
        while leftovers.free_some() {
            task::yield_now().await;
        }
    });
}

/// The next bytes of a snapshot's RDB file, or nothing after the last.
pub async fn next_chunk<'a>(server: &Server, reader: &'a mut SnapshotReader<'_>) -> io::Result<Option<&'a [u8]>> {
    loop {
        // A shard may share this core.
        task::yield_now().await;
        let step = task::unless_stopped(server, future::poll_fn(|context| reader.poll_step(context.waker()))).await;
        match step.ok_or_else(|| io::Error::other("the server is stopping"))?? {
            Step::Write => return Ok(Some(reader.chunk())),
            Step::Delay(_) if server.saves.is_delay_lifted.load(Ordering::Relaxed) => reader.end_delay(),
            Step::Delay(duration) => task::sleep(server, duration).await,
            Step::Yield => {}
            Step::Done => return Ok(None),
        }
    }
}

/// Writes the whole RDB file, and returns its length.
pub async fn write_to(
    server: &Server,
    snapshot: &mut Snapshot,
    aux: Aux<'_>,
    out: &mut dyn io::Write,
) -> io::Result<u64> {
    let mut reader = snapshot.reader(aux);
    let mut written_bytes = 0;
    while let Some(chunk) = next_chunk(server, &mut reader).await? {
        out.write_all(chunk)?;
        written_bytes += chunk.len() as u64;
    }
    out.flush()?;
    Ok(written_bytes)
}
