//! Where a task with a stream of commands meets the connection that applies them.
//!
//! The task offers batches of whole units. The connection takes them in as if a socket had brought them, and
//! reports how far it has come.

use std::collections::VecDeque;

use event_listener::Event;
use parking_lot::Mutex;

use super::ApplyFailure;

/// After this many, only every so many failures are logged. All are counted.
const FAILURES_LOGGED: u64 = 1000;

pub struct Feed {
    pub client_id: u64,
    /// The two ends of the link to a master. Without them, the stream is a file's.
    pub link: Option<(String, String)>,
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
    offered_bytes: u64,
    taken_bytes: u64,
    batches: Vec<Vec<u8>>,
    /// Where each batch ends that is not yet applied.
    ends: VecDeque<u64>,
    has_ended: bool,
    failure: Option<ApplyFailure>,
}

/// The task's side.
impl Feed {
    pub fn new(client_id: u64, db: u16, link: Option<(String, String)>) -> Feed {
        let state = State { progress: FeedProgress { db, ..FeedProgress::default() }, ..State::default() };
        Feed { client_id, link, state: Mutex::new(state), changed: Event::new() }
    }

    pub fn progress(&self) -> FeedProgress {
        self.state.lock().progress
    }

    /// The first write that has failed, and how much had been applied before its batch.
    pub fn failure(&self) -> Option<(u64, ApplyFailure)> {
        let state = self.state.lock();
        state.progress.failed_after_bytes.zip(state.failure.clone())
    }

    /// Adds a batch, unless the stream has ended. The caller then sends [`Message::Feed`](super::Message::Feed).
    pub fn offer(&self, units: Vec<u8>) -> bool {
        let state = &mut *self.state.lock();
        if !state.has_ended && !units.is_empty() {
            state.offered_bytes += units.len() as u64;
            state.ends.push_back(state.offered_bytes);
            state.batches.push(units);
        }
        !state.has_ended
    }

    /// Takes no more batches. Those offered so far still run.
    pub fn end(&self) {
        self.state.lock().has_ended = true;
    }

    /// How many bytes have been offered and are not yet applied.
    pub fn backlog_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.offered_bytes - state.progress.applied_bytes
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
    /// The new batches, and whether they are the last.
    pub fn take(&self) -> (Vec<Vec<u8>>, bool) {
        let state = &mut *self.state.lock();
        state.taken_bytes = state.offered_bytes;
        (std::mem::take(&mut state.batches), state.has_ended)
    }

    /// Says that all that was taken has run, but for `unread_bytes`.
    pub fn report(&self, unread_bytes: usize, db: u16) {
        let mut state = self.state.lock();
        let applied_before = state.progress.applied_bytes;
        state.progress.db = db;
        while let Some(&end) = state.ends.front().filter(|&&end| end + unread_bytes as u64 <= state.taken_bytes) {
            state.ends.pop_front();
            state.progress.applied_bytes = end;
        }
        if state.progress.applied_bytes != applied_before {
            drop(state);
            self.changed.notify(usize::MAX);
        }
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
            let source = if self.link.is_some() { "its master" } else { "the AOF-loading-client" };
            let ApplyFailure { command, error } = ApplyFailure::new(command, error);
            tracing::warn!(
                "== CRITICAL == This server is sending an error to {source}: '{error}' after processing the command \
                 '{}'",
                command.to_ascii_lowercase()
            );
        }
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.has_ended = true;
        state.progress.is_closed = true;
        drop(state);
        self.changed.notify(usize::MAX);
    }
}
