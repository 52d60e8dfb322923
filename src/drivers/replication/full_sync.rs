//! Drives each [`FullSync`]: cuts its snapshot, and reads that, through a file unless the sync is diskless.

use std::io::{self, Read, Write};

use futures_lite::future;

use super::sleep_until_or;
use crate::disk::Draft;
use crate::drivers::{jobs, snapshot, task};
use crate::order::{JobContext, Needs, Order};
use crate::replication::{Bookmark, FullSync, FullSyncAction, NextFullSync, SnapshotForm, file_without_keys};
use crate::server::Server;
use crate::snapshot::{Purpose, Snapshot, Turn};

const READ_BYTES: usize = 64 << 10;

enum Contents {
    Everything(Snapshot, Option<Bookmark>),
    /// A whole file, with no keys.
    Ready(Vec<u8>),
}

pub(super) async fn run(order: &Order) {
    let server = &order.server;
    while !server.is_stopping() {
        let changed = server.replication.changed();
        let next = server.lock_replication().next_full_sync();
        match next {
            NextFullSync::Now(form) => sync_replicas(order, form).await,
            NextFullSync::NotBefore(due_ms) => sleep_until_or(server, due_ms, changed).await,
        }
    }
}

async fn sync_replicas(order: &Order, form: SnapshotForm) {
    let server = &order.server;
    let turn = server.snapshots.turn(Purpose::Replica).await;
    let started = jobs::run(order, Needs::exclusive(server), move |job| start(job, turn, form));
    let Some((mut sync, contents)) = started.await else { return };
    let outcome = if form.is_diskless {
        tracing::info!("Starting BGSAVE for SYNC with target: replicas sockets");
        push_snapshot(server, &mut sync, contents, &mut io::sink()).await
    } else {
        tracing::info!("Starting BGSAVE for SYNC with target: disk");
        push_through_file(order, &mut sync, contents).await
    };
    match outcome {
        Ok(()) => sync.finish(&mut server.lock_replication()),
        Err(error) => sync.fail(&server.lock_replication(), error),
    }
}

fn start(job: &mut JobContext, turn: Turn, form: SnapshotForm) -> (FullSync, Contents) {
    job.context.propagator().log.replicas.forget_db();
    let mut replication = job.server.lock_replication();
    let sync = FullSync::start(&mut replication, form);
    let contents = if form.has_keys {
        let snapshot = turn.cut_in_dialect(form.dialect, job.keys, &job.rules.config, &job.rules.libraries);
        Contents::Everything(snapshot, replication.bookmark())
    } else {
        Contents::Ready(file_without_keys(form, &job.rules.libraries))
    };
    (sync, contents)
}

async fn push_through_file(order: &Order, sync: &mut FullSync, contents: Contents) -> io::Result<()> {
    let server = &order.server;
    let disk = server.environment.disk();
    let path = order.rules().config.dir.join(format!("temp-replicas.{}.rdb", std::process::id()));
    let mut draft = Draft::create(disk, path.clone())?;
    push_snapshot(server, sync, contents, &mut draft).await?;
    let mut file = disk.open(&path)?;
    let mut buffer = vec![0; READ_BYTES];
    while let len @ 1.. = file.read(&mut buffer)? {
        sync.push_file(&buffer[..len]);
        send(server, sync).await?;
        task::yield_now().await;
    }
    Ok(())
}

/// The snapshot's turn ends as soon as it has been read.
async fn push_snapshot(
    server: &Server,
    sync: &mut FullSync,
    contents: Contents,
    file: &mut dyn Write,
) -> io::Result<()> {
    send(server, sync).await?;
    match contents {
        Contents::Everything(mut snapshot, bookmark) => {
            let fields = bookmark.map(Bookmark::fields);
            let aux: Vec<_> = fields.iter().flatten().map(|(name, value)| (*name, &value[..])).collect();
            let mut reader = snapshot.reader(&aux);
            while let Some(chunk) = snapshot::next_chunk(server, &mut reader).await? {
                file.write_all(chunk)?;
                sync.push_snapshot(chunk, server.environment.steady_ms());
                send(server, sync).await?;
            }
        }
        Contents::Ready(bytes) => {
            file.write_all(&bytes)?;
            sync.push_snapshot(&bytes, server.environment.steady_ms());
        }
    }
    file.flush()?;
    sync.end_snapshot();
    send(server, sync).await
}

/// Waits until the replicas have been sent all that was pushed.
async fn send(server: &Server, sync: &mut FullSync) -> io::Result<()> {
    loop {
        let news = future::or(server.replication.output_taken(), server.replication.changed());
        let action = sync.poll(&mut server.lock_replication());
        match action {
            FullSyncAction::GoOn => return Ok(()),
            FullSyncAction::Sleep { until_ms } => sleep_until_or(server, until_ms, news).await,
            FullSyncAction::Fail(reason) => return Err(io::Error::other(reason)),
        }
    }
}
