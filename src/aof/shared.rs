//! What commands know of the AOF, and what they ask of its writer.
//!
//! All that the writer must see in the server's order goes through one queue, which is fed with the propagator in hand.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::vec::Drain;

use async_channel::Sender;
use parking_lot::{Mutex, MutexGuard};

use super::Status;
use super::increments::Increments;
use crate::clients::ClientAddress;
use crate::config::Config;
use crate::keyspace::Keys;
use crate::propagation::{Propagator, StreamSink};
use crate::script_store::Libraries;
use crate::snapshot::{Snapshot, Turn};

/// What the writer is told. Offsets are those of the propagator's [AOF stream](crate::propagation::WriteLog::aof).
pub enum WriterMessage {
    /// Bytes of the stream, and the offset at which they end.
    Chunk(Arc<[u8]>, u64),
    /// A rewrite starts here.
    Cut(Box<RewriteCut>),
    /// What follows does not belong in the present files.
    Close,
    /// Nothing is new, but whether writes must be refused may have changed.
    Review,
    /// Sync the files, and say if they may lack a write that was acknowledged, and why.
    Sync(Sender<Result<(), String>>),
    /// Load the files again, and then answer this client.
    Reload(ClientAddress),
    /// The cores have stopped. Write and sync what is left, and then drop this sender.
    Exit(Sender<()>),
}

pub struct RewriteCut {
    pub snapshot: Snapshot,
    /// Whether the AOF is on.
    pub is_on: bool,
    /// The setting `dir`, which may be changing at this very point.
    pub dir: PathBuf,
    /// Who is answered when the rewrite has ended.
    pub client: Option<ClientAddress>,
}

#[derive(Default)]
pub struct Aof {
    queue: Mutex<WriterQueue>,
    /// Only the AOF's tasks take this lock. The writer holds it while it writes, and a rewrite as it ends.
    pub(super) increments: Mutex<Increments>,
    status: Mutex<Status>,
    is_on: AtomicBool,
    /// How many [`WriterMessage::Close`]s the writer has yet to finish. The files stop counting when one is sent.
    pending_closes: AtomicUsize,
    logged_offset: AtomicU64,
    written_offset: AtomicU64,
    synced_offset: AtomicU64,
    on_sync: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

#[derive(Default)]
struct WriterQueue {
    messages: Vec<WriterMessage>,
    /// The writer, while it waits for a message.
    writer: Option<Waker>,
}

/// For commands and jobs, which have the propagator.
impl Aof {
    /// Has every write come to the writer, until the server stops. It reaches files that count once a rewrite has finished.
    pub fn attach(self: &Arc<Aof>, propagator: &mut Propagator, is_stopping: impl Fn() -> bool + Send + 'static) {
        let offset = propagator.log.aof.offset();
        propagator.log.aof.attach(Box::new(WriterSink { aof: self.clone(), is_stopping }), offset);
    }

    pub fn detach(&self, propagator: &mut Propagator) {
        propagator.log.aof.detach();
        self.close(false);
    }

    /// Starts the files afresh, if the AOF is on: for when the data has changed other than by commands.
    /// The present files stay until a rewrite has replaced them, which does not start while the server is loading.
    pub fn restart(&self, propagator: &mut Propagator) {
        if propagator.log.aof.is_attached() {
            propagator.log.aof.flush();
            self.close(true);
        }
    }

    fn close(&self, schedules_rewrite: bool) {
        let mut status = self.status();
        if let Some(rewrite) = &status.rewrite {
            rewrite.cancel.cancel();
        }
        status.is_scheduled = schedules_rewrite;
        status.failures = 0;
        self.pending_closes.fetch_add(1, Ordering::AcqRel);
        self.tell(WriterMessage::Close);
    }

    /// Starts a rewrite, between two units and with every shard in hand.
    #[expect(clippy::too_many_arguments, reason = "a cut takes all of the server's data")]
    pub fn start_rewrite(
        &self,
        turn: Turn,
        keys: &mut Keys,
        config: &Config,
        libraries: &Libraries,
        propagator: &mut Propagator,
        dir: PathBuf,
        client: Option<ClientAddress>,
    ) {
        self.status().note_rewrite_start(keys.now_ms, turn.cancel_handle());
        let stream = &mut propagator.log.aof;
        stream.flush();
        stream.forget_db();
        let cut = RewriteCut { snapshot: turn.cut(keys, config, libraries), is_on: stream.is_attached(), dir, client };
        self.tell(WriterMessage::Cut(Box::new(cut)));
    }

    /// Has the files loaded again, once they hold every write so far.
    pub fn reload(&self, propagator: &mut Propagator, client: ClientAddress) {
        propagator.log.aof.flush();
        self.tell(WriterMessage::Reload(client));
    }

    pub(super) fn tell(&self, message: WriterMessage) {
        self.tell_all([message]);
    }

    fn tell_all(&self, messages: impl IntoIterator<Item = WriterMessage>) {
        let mut queue = self.queue.lock();
        queue.messages.extend(messages);
        if let Some(writer) = queue.writer.take() {
            drop(queue);
            writer.wake();
        }
    }

    /// For when the cores have stopped: ends once the writer has written and synced what was left.
    pub async fn finish(&self) {
        let (sender, exit) = async_channel::bounded(1);
        self.tell(WriterMessage::Exit(sender));
        // Nothing is ever sent: the channel closes.
        let _ = exit.recv().await;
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

    /// Whether writes are being appended to files that a restart would load.
    pub fn is_on(&self) -> bool {
        self.pending_closes.load(Ordering::Acquire) == 0 && self.is_on.load(Ordering::Acquire)
    }

    /// How much of the stream has been handed to the writer.
    pub fn logged_offset(&self) -> u64 {
        self.logged_offset.load(Ordering::Acquire)
    }

    pub fn written_offset(&self) -> u64 {
        self.written_offset.load(Ordering::Acquire)
    }

    /// How much of the stream would survive a loss of power.
    pub fn synced_offset(&self) -> u64 {
        self.synced_offset.load(Ordering::Acquire)
    }

    /// Has `tell` called whenever [`Aof::synced_offset`] or [`Aof::is_on`] has changed. Only the first is kept.
    pub fn on_sync(&self, tell: Box<dyn Fn() + Send + Sync>) {
        let _ = self.on_sync.set(tell);
    }
}

/// For the AOF's machines and their drivers.
impl Aof {
    /// Swaps the queue for `empty`, once it has messages.
    pub fn poll_messages(&self, waker: &Waker, empty: &mut Vec<WriterMessage>) -> Poll<()> {
        let mut queue = self.queue.lock();
        if queue.messages.is_empty() {
            queue.writer = Some(waker.clone());
            return Poll::Pending;
        }
        std::mem::swap(&mut queue.messages, empty);
        Poll::Ready(())
    }

    pub(super) fn set_written(&self, offset: u64) {
        self.written_offset.store(offset, Ordering::Release);
    }

    pub(super) fn set_synced(&self, offset: u64) {
        if self.synced_offset.fetch_max(offset, Ordering::AcqRel) < offset {
            self.call_on_sync();
        }
    }

    pub(super) fn set_on(&self, is_on: bool) {
        if self.is_on.swap(is_on, Ordering::AcqRel) != is_on {
            self.call_on_sync();
        }
    }

    /// For a rewrite, which tells only as it ends. A client whose `WAITAOF` it releases can then start another.
    pub(super) fn set_on_quietly(&self) {
        self.is_on.store(true, Ordering::Release);
    }

    pub(super) fn note_closed(&self) {
        self.pending_closes.fetch_sub(1, Ordering::AcqRel);
    }

    pub(super) fn call_on_sync(&self) {
        if let Some(tell) = self.on_sync.get() {
            tell();
        }
    }
}

struct WriterSink<F> {
    aof: Arc<Aof>,
    is_stopping: F,
}

impl<F: Fn() -> bool + Send> StreamSink for WriterSink<F> {
    fn append(&mut self, chunks: Drain<Arc<[u8]>>, start: u64) {
        // Stopping cuts a running script short. Its round is then never written, and so never answered.
        if !(self.is_stopping)() {
            let mut end = start;
            self.aof.tell_all(chunks.map(|chunk| {
                end += chunk.len() as u64;
                self.aof.logged_offset.store(end, Ordering::Release);
                WriterMessage::Chunk(chunk, end)
            }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_that_are_to_be_replaced_stop_counting_before_the_writer_has_closed_them() {
        let aof = Arc::new(Aof::default());
        let mut propagator = Propagator::default();
        aof.attach(&mut propagator, || false);
        aof.set_on(true);
        assert!(aof.is_on());
        aof.restart(&mut propagator);
        assert!(!aof.is_on());
    }
}
