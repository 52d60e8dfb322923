//! What the cores need in order to withhold output under `min-replicas-to-ack`, all to be read without a lock.
//!
//! The writes that the propagator hands to the replicas at once are a *batch*, and batches are numbered. A batch is
//! *confirmed* once enough replicas have acknowledged it. Output that may show a write takes the number of the latest
//! batch as it reaches its connection, and leaves when that is confirmed.

use std::sync::atomic::{self, AtomicBool, AtomicU64, Ordering};

use crate::clients::Mailboxes;
use crate::keyspace::ShardSet;

#[derive(Default)]
pub struct AckGate {
    /// Whether it has ever been on. Output from that time may still be on its way.
    is_used: AtomicBool,
    /// Whether this server is a master whose writes wait for replicas.
    is_on: AtomicBool,
    pub(super) lacks_replicas: AtomicBool,
    pub(super) hides_data: AtomicBool,

    // Only the propagator's holder changes these.
    /// The last batch that has been handed over.
    closed_batch: AtomicU64,
    /// The same, or the next if that has writes already.
    latest_batch: AtomicU64,
    /// The batch that stands for all the data that this master began its term with.
    inherited_batch: AtomicU64,
    propagated_ticket: AtomicU64,
    /// No push of a later turn shows data.
    revealing_turn: AtomicU64,
    /// The server stopped being a master in this turn, with writes that will now never be confirmed.
    abandoned_turn: AtomicU64,

    confirmed_batch: AtomicU64,
    /// The writes of all rounds up to this are confirmed.
    confirmed_ticket: AtomicU64,
    /// Nobody waits any longer for the batches up to this.
    overdue_batch: AtomicU64,
    waiting_cores: [AtomicU64; numa::MAX_SHARDS / 64],

    /// For `INFO`: the connections that have output withheld, and those that have been closed instead of getting it.
    pub waiting_clients: AtomicU64,
    pub closed_clients: AtomicU64,
}

/// What is to become of output that waits for a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Send,
    Wait,
    /// Nobody can say whether what it shows will last.
    Close,
}

/// For the cores.
impl AckGate {
    #[inline]
    pub fn is_used(&self) -> bool {
        self.is_used.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// Whether a new write would have no prospect of being confirmed.
    pub fn lacks_replicas(&self) -> bool {
        self.lacks_replicas.load(Ordering::Relaxed)
    }

    /// Whether that is so of all the data.
    pub fn hides_data(&self) -> bool {
        self.hides_data.load(Ordering::Relaxed)
    }

    pub fn latest_batch(&self) -> u64 {
        self.latest_batch.load(Ordering::Acquire)
    }

    /// What a read waits for, even if nobody has written its keys lately.
    pub fn inherited_batch(&self) -> u64 {
        self.inherited_batch.load(Ordering::Acquire)
    }

    pub fn confirmed_ticket(&self) -> u64 {
        self.confirmed_ticket.load(Ordering::Acquire)
    }

    pub fn may_show_data(&self, push_turn: u64) -> bool {
        push_turn <= self.revealing_turn.load(Ordering::Acquire)
    }

    /// For output that was made in `turn`.
    pub fn judge(&self, batch: u64, turn: u64) -> Verdict {
        // A demotion sets these two in the opposite order.
        let is_confirmed = self.is_confirmed(batch);
        if turn <= self.abandoned_turn.load(Ordering::Acquire) {
            Verdict::Close
        } else if is_confirmed {
            Verdict::Send
        } else if batch <= self.overdue_batch.load(Ordering::Acquire) {
            Verdict::Close
        } else {
            Verdict::Wait
        }
    }

    pub(super) fn is_confirmed(&self, batch: u64) -> bool {
        batch <= self.confirmed_batch.load(Ordering::Acquire)
    }

    /// Says whether a core is to be woken when a verdict changes.
    pub fn set_waiting(&self, core: usize, is_waiting: bool) {
        let word = &self.waiting_cores[core / 64];
        let bit = 1 << (core % 64);
        if is_waiting {
            word.fetch_or(bit, Ordering::SeqCst);
        } else {
            word.fetch_and(!bit, Ordering::SeqCst);
        }
    }
}

/// For the propagator's holder.
impl AckGate {
    /// The next batch has a write.
    pub fn open_batch(&self) {
        self.latest_batch.store(self.closed_batch.load(Ordering::Relaxed) + 1, Ordering::Release);
    }

    /// Comes before the pushes of that turn are sent.
    pub fn note_revealing(&self, turn: u64) {
        self.revealing_turn.store(turn, Ordering::Release);
    }

    /// The open batch and those before it have the writes of all rounds up to `ticket`.
    pub fn note_propagated(&self, ticket: u64) {
        self.propagated_ticket.store(ticket, Ordering::Relaxed);
    }

    /// Returns the number of the open batch, if there is one, and the ticket that it completes.
    pub(super) fn close_batch(&self) -> Option<(u64, u64)> {
        let batch = self.latest_batch();
        let was_open = self.closed_batch.swap(batch, Ordering::Relaxed) != batch;
        was_open.then(|| (batch, self.propagated_ticket.load(Ordering::Relaxed)))
    }

    /// Opens a batch that stands for all the data so far.
    pub(super) fn inherit(&self) {
        self.open_batch();
        self.inherited_batch.store(self.latest_batch(), Ordering::Release);
    }

    /// Whatever has been made up to `turn` is never to be sent, unless it is all confirmed.
    pub fn abandon(&self, turn: u64) {
        if !self.is_confirmed(self.latest_batch()) {
            self.abandoned_turn.store(turn, Ordering::Release);
        }
    }

    pub(super) fn turn_on(&self) {
        self.is_used.store(true, Ordering::Relaxed);
        self.is_on.store(true, Ordering::Relaxed);
    }

    pub(super) fn turn_off(&self, mailboxes: &Mailboxes) {
        self.is_on.store(false, Ordering::Relaxed);
        self.close_batch();
        self.confirm(self.latest_batch(), 0, mailboxes);
    }
}

/// For whoever has the state of replication locked.
impl AckGate {
    pub(super) fn confirm(&self, batch: u64, ticket: u64, mailboxes: &Mailboxes) {
        self.confirmed_ticket.fetch_max(ticket, Ordering::AcqRel);
        self.confirmed_batch.fetch_max(batch, Ordering::AcqRel);
        self.wake_waiting_cores(mailboxes);
    }

    pub(super) fn give_up_on(&self, batch: u64, mailboxes: &Mailboxes) {
        if self.overdue_batch.fetch_max(batch, Ordering::AcqRel) < batch {
            self.wake_waiting_cores(mailboxes);
        }
    }

    fn wake_waiting_cores(&self, mailboxes: &Mailboxes) {
        // A core that has yet to set its bit sees the news before it sleeps.
        atomic::fence(Ordering::SeqCst);
        let mut cores = ShardSet::default();
        for (index, word) in self.waiting_cores.iter().enumerate() {
            let mut left = word.load(Ordering::Relaxed);
            while left != 0 {
                cores.insert(64 * index + left.trailing_zeros() as usize);
                left &= left - 1;
            }
        }
        mailboxes.wake_many(cores);
    }
}
