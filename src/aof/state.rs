//! What commands know of the append-only file, and what they ask of its threads.
//!
//! All that the writer must see in the server's order goes through one queue, which is fed with the propagator in hand.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::clients::ClientAddress;
use crate::keyspace::Keys;
use crate::propagation::{Propagator, StreamSink};
use crate::server::{Rules, Server};
use crate::snapshot::Cancel;
use crate::snapshot::{Purpose, Snapshot};

/// What the writer is told. Offsets are those of the propagator's [`Log::aof`](crate::propagation::WriteLog::aof).
pub enum WriterMessage {
    /// Bytes of the log, and the offset at which they end.
    Chunk(Arc<[u8]>, u64),
    /// A rewrite starts here.
    Cut(Box<RewriteCut>),
    /// What follows does not belong in the present files.
    Close,
    /// Nothing new, but whether writes must be refused may have changed.
    Review,
    /// Sync the files, and say if they may lack a write that was acknowledged, and why.
    Sync(async_channel::Sender<Result<(), String>>),
    /// Load the files again, and then answer this client.
    Reload(ClientAddress),
    /// The server has stopped.
    Exit,
}

pub struct RewriteCut {
    pub snapshot: Snapshot,
    /// Whether the log is on.
    pub is_on: bool,
    /// The setting `dir`, which may be changing at this very point.
    pub dir: PathBuf,
    /// Who is answered when the rewrite has ended.
    pub client: Option<ClientAddress>,
}

#[derive(Default)]
pub struct Aof {
    entries: Mutex<Vec<WriterMessage>>,
    has_entries: Condvar,
    status: Mutex<Status>,
    is_on: AtomicBool,
    logged_offset: AtomicU64,
    written_offset: AtomicU64,
    synced_offset: AtomicU64,
    on_sync: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

#[derive(Clone, Default)]
pub struct Status {
    /// When the rewrite that runs has started, and the way to stop it.
    pub rewrite: Option<(u64, Cancel)>,
    /// A rewrite is to start as soon as it can.
    pub is_scheduled: bool,
    pub rewrites: u64,
    /// How many rewrites in a row have failed, and when the last one did.
    pub failures: u32,
    pub failed_ms: u64,
    pub last_rewrite_secs: Option<u64>,
    pub current_bytes: u64,
    /// The size at the start or after the last rewrite, which growth is measured from.
    pub base_bytes: u64,
    pub backlog_bytes: usize,
    pub is_syncing: bool,
}

/// For commands and jobs, which have the propagator.
impl Aof {
    /// Has the log come to the writer. It reaches files that count once a rewrite has finished.
    pub fn attach(server: &Arc<Server>, propagator: &mut Propagator) {
        let offset = propagator.log.aof.offset();
        propagator.log.aof.attach(Box::new(WriterSink(server.clone())), offset);
    }

    pub fn detach(&self, propagator: &mut Propagator) {
        propagator.log.aof.detach();
        self.close(false);
    }

    /// Starts the files afresh, if the log is on: for when the data has changed in a way that it does not tell.
    /// The present files stay until a rewrite has replaced them, which does not start while the server is loading.
    pub fn restart(&self, propagator: &mut Propagator) {
        if propagator.log.aof.is_attached() {
            propagator.log.aof.flush();
            self.close(true);
        }
    }

    fn close(&self, schedules_rewrite: bool) {
        let mut status = self.status();
        status.rewrite.iter().for_each(|(_, cancel)| cancel.cancel());
        (status.is_scheduled, status.failures) = (schedules_rewrite, 0);
        self.tell(WriterMessage::Close);
    }

    /// Starts a rewrite between two units, with every shard in hand, unless something else is taking a snapshot.
    pub fn rewrite(
        server: &Server,
        keys: &mut Keys,
        rules: &Rules,
        propagator: &mut Propagator,
        dir: PathBuf,
        client: Option<ClientAddress>,
    ) -> bool {
        let Ok(turn) = server.snapshots.try_turn(Purpose::Rewrite) else { return false };
        let cancel = turn.cancel_handle();
        let mut status = server.aof.status();
        (status.rewrite, status.is_scheduled) = (Some((keys.now_ms, cancel)), false);
        status.rewrites += 1;
        drop(status);
        propagator.log.aof.flush();
        propagator.log.aof.forget_db();
        let cut = RewriteCut {
            snapshot: turn.cut(keys, &rules.config, &rules.libraries),
            is_on: propagator.log.aof.is_attached(),
            dir,
            client,
        };
        server.aof.tell(WriterMessage::Cut(Box::new(cut)));
        true
    }

    pub fn tell(&self, entry: WriterMessage) {
        self.entries.lock().push(entry);
        self.has_entries.notify_one();
    }

    /// Syncs the files, or else says why they may lack a write that was acknowledged. It may never end if the server stops.
    pub async fn sync(&self) -> Result<(), String> {
        let (sender, verdict) = async_channel::bounded(1);
        self.tell(WriterMessage::Sync(sender));
        verdict.recv().await.unwrap_or(Ok(()))
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    /// Whether the log is being appended to files that a restart would load.
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    /// How much of the log has been handed to the writer.
    pub fn logged_offset(&self) -> u64 {
        self.logged_offset.load(Ordering::Acquire)
    }

    pub fn written_offset(&self) -> u64 {
        self.written_offset.load(Ordering::Acquire)
    }

    /// How much of the log would survive a loss of power.
    pub fn synced_offset(&self) -> u64 {
        self.synced_offset.load(Ordering::Acquire)
    }

    /// Has `tell` called whenever [`Aof::synced_offset`] or [`Aof::is_on`] has changed. Only the first is kept.
    pub fn on_sync(&self, tell: Box<dyn Fn() + Send + Sync>) {
        let _ = self.on_sync.set(tell);
    }
}

/// For the file's threads.
impl Aof {
    /// Swaps the queue for `empty`, once it has entries or `patience` has run out.
    pub fn take_entries(&self, empty: &mut Vec<WriterMessage>, patience: Option<Duration>) {
        let mut entries = self.entries.lock();
        match patience {
            Some(patience) => _ = self.has_entries.wait_while_for(&mut entries, |queue| queue.is_empty(), patience),
            None => self.has_entries.wait_while(&mut entries, |queue| queue.is_empty()),
        }
        std::mem::swap(&mut *entries, empty);
    }

    pub fn set_written(&self, offset: u64) {
        self.written_offset.store(offset, Ordering::Release);
    }

    pub fn set_synced(&self, offset: u64) {
        if self.synced_offset.fetch_max(offset, Ordering::AcqRel) < offset {
            self.on_sync.get().inspect(|tell| tell());
        }
    }

    pub fn set_on(&self, is_on: bool) {
        if self.is_on.swap(is_on, Ordering::AcqRel) != is_on {
            self.on_sync.get().inspect(|tell| tell());
        }
    }
}

struct WriterSink(Arc<Server>);

impl StreamSink for WriterSink {
    fn append(&mut self, chunk: Arc<[u8]>, end: u64) {
        // Stopping cuts a running script short. Its round is then never written, and so never answered.
        if !self.0.is_stopping() {
            self.0.aof.logged_offset.store(end, Ordering::Release);
            self.0.aof.tell(WriterMessage::Chunk(chunk, end));
        }
    }
}
