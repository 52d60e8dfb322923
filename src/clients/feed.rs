//! Where a task with a stream of commands meets the connection and the cores that apply them.
//!
//! The task offers batches of whole units. The connection takes them in as if a socket had brought them, and
//! reports how far it has come. What it would not keep up with is dealt to the cores: see [`ChunkQueue`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use event_listener::Event;
use parking_lot::Mutex;

use super::chunk_queue::{Batches, ChunkQueue, Dealing, Stage, Turn};
use super::{ApplyFailure, ClientAddress, Mailboxes, Message};

/// After this many, only every so many failures are logged. All are counted.
const FAILURES_LOGGED: u64 = 1000;

pub struct Feed {
    pub client_id: u64,
    /// The two ends of the link to a master. Without them, the stream is a file's.
    pub link: Option<(String, String)>,
    /// Whether the stream is a slot migration's instead.
    is_import: AtomicBool,
    is_revoked: AtomicBool,
    state: Mutex<State>,
    changed: Event,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FeedProgress {
    /// It is always where some batch ends.
    pub applied_bytes: u64,
    /// The selected database.
    pub db: u16,
    /// How many commands have failed.
    pub errors: u64,
    /// How much had been applied when a write first failed. What is applied beyond that is not what the stream says.
    pub failed_after_bytes: Option<u64>,
    pub is_closed: bool,
}

#[derive(Default)]
struct State {
    progress: FeedProgress,
    queue: ChunkQueue,
    /// The bytes and commands of the chunks that the connection has yet to count as its own.
    uncounted: (u64, u64),
    has_ended: bool,
    failure: Option<ApplyFailure>,
}

/// A stretch of a feed that has been dealt to a core.
pub struct Chunk {
    pub feed: Arc<Feed>,
    /// Where it ends in the stream.
    pub end: u64,
    pub batches: Batches,
}

/// The task's side.
impl Feed {
    pub fn new(client_id: u64, db: u16, link: Option<(String, String)>, dealing: Option<Dealing>) -> Feed {
        let mut state = State::default();
        state.progress.db = db;
        state.queue.dealing = dealing;
        let (is_import, is_revoked) = Default::default();
        Feed { client_id, link, is_import, is_revoked, state: Mutex::new(state), changed: Event::new() }
    }

    pub fn progress(&self) -> FeedProgress {
        self.state.lock().progress
    }

    /// The first write that has failed, and how much had been applied before its batch.
    pub fn failure(&self) -> Option<(u64, ApplyFailure)> {
        let state = self.state.lock();
        state.progress.failed_after_bytes.zip(state.failure.clone())
    }

    /// Adds a batch, unless the stream has ended.
    pub fn offer(self: &Arc<Feed>, units: Vec<u8>, mailboxes: &Mailboxes) -> bool {
        self.change(mailboxes, |state| {
            if !state.has_ended
                && !units.is_empty()
                && let Some((core, batches)) = state.queue.offer(units)
            {
                let chunk = Chunk { feed: self.clone(), end: state.queue.offered_bytes, batches };
                mailboxes.send(address_of(core), Message::Chunk(Box::new(chunk)));
            }
            !state.has_ended
        })
    }

    /// Its first call opens the connection.
    pub fn wake_connection(self: &Arc<Feed>, mailboxes: &Mailboxes) {
        self.announce(Turn::Connection, mailboxes);
    }

    /// Changes the state, and tells whoever may go on then. Cores are told under the lock, so a turn follows its chunk.
    fn change<T>(self: &Arc<Feed>, mailboxes: &Mailboxes, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        let has_ended = state.has_ended;
        if let Some(turn) = state.queue.next_turn(has_ended) {
            self.announce(turn, mailboxes);
        }
        if state.progress.applied_bytes != state.queue.applied_bytes {
            state.progress.applied_bytes = state.queue.applied_bytes;
            drop(state);
            self.changed.notify(usize::MAX);
        }
        outcome
    }

    fn announce(self: &Arc<Feed>, turn: Turn, mailboxes: &Mailboxes) {
        match turn {
            Turn::Connection => mailboxes.send(address_of(0), Message::Feed(self.clone())),
            Turn::Chunk { core, end } => {
                mailboxes.send(address_of(core), Message::Turn { client_id: self.client_id, end });
            }
        }
    }

    /// Comes before the first batch.
    pub fn mark_as_import(&self) {
        self.is_import.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub fn is_import(&self) -> bool {
        self.is_import.load(Ordering::Relaxed)
    }

    /// Has nothing more planned, of what has been offered either. After an exclusive round that does this, nothing runs.
    pub fn revoke(&self) {
        self.is_revoked.store(true, Ordering::Relaxed);
    }

    pub fn is_revoked(&self) -> bool {
        self.is_revoked.load(Ordering::Relaxed)
    }

    /// Takes no more batches. Those offered so far still run.
    pub fn end(&self) {
        self.state.lock().has_ended = true;
    }

    /// How many bytes have been offered and are not yet applied.
    pub fn backlog_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.queue.offered_bytes - state.progress.applied_bytes
    }

    /// Ends once `is_met`, which is asked again whenever a batch has been applied, a command has failed, or the connection
    /// has closed.
    pub async fn until(&self, is_met: impl Fn(FeedProgress) -> bool) {
        while !is_met(self.progress()) {
            let change = self.changed.listen();
            if !is_met(self.progress()) {
                change.await;
            }
        }
    }
}

/// The connection's side.
impl Feed {
    /// The batches that it may apply now, and whether they are the last. All before them has been applied.
    pub fn take(&self) -> (Batches, bool) {
        let mut state = self.state.lock();
        let batches = state.queue.take();
        (batches, state.has_ended && state.queue.is_all_taken())
    }

    /// Says that all that was taken has run, but for `unread_bytes`.
    pub fn report(self: &Arc<Feed>, unread_bytes: usize, db: u16, mailboxes: &Mailboxes) {
        self.change(mailboxes, |state| {
            state.progress.db = db;
            state.queue.report(unread_bytes as u64);
        });
    }

    /// How many bytes and commands the cores have put into the order since the last call.
    pub fn take_uncounted(&self) -> (u64, u64) {
        std::mem::take(&mut self.state.lock().uncounted)
    }

    /// Says at once that the stream has selected a database, for a snapshot that is cut before the next report.
    pub fn select(&self, db: u16) {
        self.state.lock().progress.db = db;
    }

    /// Says that a write is lost.
    #[cold]
    pub fn fail(&self, command: impl AsRef<[u8]>, error: &[u8]) {
        self.note_error(command.as_ref(), error);
        let mut state = self.state.lock();
        if state.failure.is_none() {
            state.failure = Some(ApplyFailure::new(command.as_ref(), error));
            state.progress.failed_after_bytes = Some(state.progress.applied_bytes);
            drop(state);
            self.changed.notify(usize::MAX);
        }
    }

    /// Logs and counts an error. By itself, this is for one that leaves the data as the stream has it.
    #[cold]
    pub fn note_error(&self, command: &[u8], error: &[u8]) {
        let errors = {
            let progress = &mut self.state.lock().progress;
            progress.errors += 1;
            progress.errors
        };
        self.changed.notify(usize::MAX);
        if errors <= FAILURES_LOGGED || errors.is_multiple_of(FAILURES_LOGGED) {
            let source = match self.link {
                Some(_) => "its master",
                None if self.is_import() => "the source of a slot migration",
                None => "the AOF-loading-client",
            };
            let ApplyFailure { command, error } = ApplyFailure::new(command, error);
            tracing::warn!(
                "== CRITICAL == This server is sending an error to {source}: '{error}' after processing the command \
                 '{}'",
                command.to_ascii_lowercase()
            );
        }
    }

    pub fn close(self: &Arc<Feed>, mailboxes: &Mailboxes) {
        let mut state = self.state.lock();
        state.has_ended = true;
        state.progress.is_closed = true;
        for turn in state.queue.close() {
            self.announce(turn, mailboxes);
        }
        drop(state);
        self.changed.notify(usize::MAX);
    }
}

/// The side of a core that was dealt the chunk which ends at `end`.
impl Feed {
    /// Says that it has its tickets, which passes the turn on.
    pub fn note_posted(self: &Arc<Feed>, end: u64, bytes: u64, commands: u64, mailboxes: &Mailboxes) {
        self.change(mailboxes, |state| {
            state.uncounted.0 += bytes;
            state.uncounted.1 += commands;
            state.queue.set_stage(end, Stage::Posted);
        });
    }

    pub fn note_applied(self: &Arc<Feed>, end: u64, mailboxes: &Mailboxes) {
        self.change(mailboxes, |state| state.queue.set_stage(end, Stage::Applied));
    }

    /// Leaves it to the connection.
    pub fn hand_back(self: &Arc<Feed>, end: u64, batches: Batches, mailboxes: &Mailboxes) {
        self.change(mailboxes, |state| state.queue.set_stage(end, Stage::HandedBack(batches)));
    }
}

fn address_of(core: usize) -> ClientAddress {
    ClientAddress { core: core as u16, ..ClientAddress::default() }
}
