//! Drives a [`Download`]: reads the master's snapshot, into a file or straight into the shards.

use std::io::{self, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_lite::io::BufReader;
use futures_lite::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt};

use super::master_socket::{MasterSocket, Term};
use crate::disk::Draft;
use crate::drivers::snapshot::loading;
use crate::drivers::{jobs, task};
use crate::keyspace::Shard;
use crate::order::{Needs, Order};
use crate::replication::{Download, SnapshotChecker};
use crate::snapshot::LoadError;
use crate::snapshot::loader::Loaded;

const READ_BYTES: usize = 256 << 10;

pub(super) async fn replace_data(socket: &mut MasterSocket<'_>, download: Download) -> io::Result<()> {
    let term = socket.term;
    if !(Download::may_skip_file(&term.order.rules().config) && is_empty(term.order).await) {
        return load_through_file(socket, download).await;
    }
    let read = async {
        let loaded = load_rdb(term, socket).await?;
        read_trailer(socket, download, loaded.bytes).await?;
        Ok(loaded)
    };
    load(term, download, download.announced_bytes().unwrap_or(0), read).await
}

async fn is_empty(order: &Order) -> bool {
    if order.rules().libraries.iter().len() > 0 {
        return false;
    }
    let has_keys = |shard: &Shard| shard.databases().iter().any(|database| database.keys() > 0);
    jobs::run(order, Needs::everything(&order.server), move |job| job.keys.shards().any(has_keys)).await == Some(false)
}

async fn load_through_file(socket: &mut MasterSocket<'_>, download: Download) -> io::Result<()> {
    let term = socket.term;
    let config = &term.order.rules().config;
    let disk = term.order.server.environment.disk();
    let path = config.dir.join(format!("temp-sync-{}.{}.rdb", term.number, std::process::id()));
    let mut draft = Draft::create(disk, path.clone())?;
    let bytes = save(socket, SnapshotChecker::new(config.rdbchecksum, config.databases), &mut draft).await?;
    read_trailer(socket, download, bytes).await?;
    draft.sync()?;

    let mut file = BufReader::with_capacity(READ_BYTES, YieldingFile { file: disk.open(&path)?, must_yield: false });
    let loaded = task::unless(socket.keep_alive(), load(term, download, bytes, load_rdb(term, &mut file)));
    loaded.await.expect("the keep-alive never ends")?;
    if let Some(path) = Download::final_path(config)
        && let Err(error) = draft.publish(&path)
    {
        tracing::warn!("Failed trying to rename the temp DB into {}: {error}", config.dbfilename.display());
    }
    Ok(())
}

/// Writes the snapshot to `file`, and returns its length.
async fn save(socket: &mut MasterSocket<'_>, mut checker: SnapshotChecker, file: &mut Draft<'_>) -> io::Result<u64> {
    let term = socket.term;
    loop {
        let received = socket.fill_buf().await?;
        let len = checker.push(received).map_err(|error| refuse(term, &error))?;
        file.write_all(&received[..len])?;
        AsyncBufReadExt::consume(socket, len);
        if let Some(bytes) = checker.size() {
            return Ok(bytes);
        }
    }
}

async fn read_trailer(socket: &mut MasterSocket<'_>, download: Download, snapshot_bytes: u64) -> io::Result<()> {
    let mut trailer = vec![0; download.trailer_bytes()];
    socket.read_exact(&mut trailer).await?;
    download.check_end(snapshot_bytes, &trailer).map_err(io::Error::other)
}

async fn load_rdb(term: Term<'_>, reader: &mut (dyn AsyncBufRead + Unpin)) -> io::Result<Loaded> {
    loading::load_rdb(term.order, reader, true).await.map_err(|error| refuse(term, &error))
}

fn refuse(term: Term, error: &LoadError) -> io::Error {
    match term.lock() {
        Ok(mut replication) => io::Error::other(Download::refuse(&mut replication, error)),
        Err(ended) => ended,
    }
}

/// Gives up the data for what `read` loads. If that fails, none of it is served.
async fn load(
    term: Term<'_>,
    download: Download,
    bytes: u64,
    read: impl Future<Output = io::Result<Loaded>>,
) -> io::Result<()> {
    drop(term.lock()?);
    loading::begin(term.order, bytes).await;
    let outcome = flush_and_read(term, download, read).await;
    loading::end(term.order).await;
    outcome
}

async fn flush_and_read(
    term: Term<'_>,
    download: Download,
    read: impl Future<Output = io::Result<Loaded>>,
) -> io::Result<()> {
    let order = term.order;
    // From here on `REPLICAOF` is refused, but one may have come just before.
    Download::give_up_data(&mut term.lock()?);
    tracing::info!("MASTER <-> REPLICA sync: Flushing old data");
    jobs::run(order, Needs::everything(&order.server), |job| job.server.aof.restart(job.context.propagator())).await;
    loading::empty(order).await;
    tracing::info!("MASTER <-> REPLICA sync: Loading DB in memory");
    let outcome = read.await;
    if outcome.is_err() {
        loading::empty(order).await;
    }
    let loaded = outcome?;
    let rules = order.rules();
    download.finish(&mut term.lock()?, &loaded, &rules.config);
    Ok(())
}

/// A file that yields between reads, so that the keep-alive runs even if the shards never hold the load up.
///
/// It does not at its end: `fill_buf` asks twice there, and panics if the second answer is not ready.
struct YieldingFile {
    file: Box<dyn Read + Send>,
    must_yield: bool,
}

impl AsyncRead for YieldingFile {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.must_yield) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let len = self.file.read(buffer)?;
        self.must_yield = len > 0;
        Poll::Ready(Ok(len))
    }
}
