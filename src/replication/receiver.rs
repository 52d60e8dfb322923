//! The stream, on a replica: cuts it into whole commands and transactions, and acknowledges what has been applied.

use std::collections::VecDeque;
use std::sync::Arc;

use super::acknowledger::{Acknowledger, AofProgress};
use super::{KEEP_ALIVE_PERIOD_MS, LockedReplication};
use crate::aof::Framer;
use crate::clients::{ApplyFailure, Feed, FeedProgress};
use crate::config::{Config, PropagationError};
use crate::resp::Args;

const DISK_WARNING_PERIOD_MS: u64 = 10_000;

#[derive(Default)]
pub struct StreamReceiver {
    term: u64,
    framer: Framer,
    acknowledger: Acknowledger,
    /// Where each batch ends in which the master has asked how far the replica is. It is answered once that has been applied.
    questions: VecDeque<u64>,
    /// How many of the feed's errors are in the totals.
    counted_errors: u64,
    next_disk_warning_ms: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ReceiverAction {
    Send(Vec<u8>),
    /// Read from the master. Poll again by then, or when the feed or the AOF has made progress.
    Read {
        until_ms: u64,
    },
    Fail(&'static str),
}

/// What to do with bytes that have come.
#[derive(Debug, PartialEq, Eq)]
pub enum Received {
    /// They complete no command or transaction.
    Nothing,
    Apply(Vec<u8>),
    /// Wait until all has run, and then call [`StreamReceiver::refuse`].
    Damaged(String),
    /// The process must exit.
    Exit,
}

impl StreamReceiver {
    /// The link is up, and `feed` applies the stream from here on.
    pub fn start(replication: &mut LockedReplication, feed: Arc<Feed>) -> StreamReceiver {
        replication.adopt_feed(feed);
        StreamReceiver { term: replication.link.term, ..StreamReceiver::default() }
    }

    /// `progress` must have been read before the state was locked.
    pub fn poll(&mut self, replication: &mut LockedReplication, progress: FeedProgress) -> ReceiverAction {
        self.count_errors(replication, progress);
        if replication.unfit.is_some() {
            return ReceiverAction::Fail("a write of its master's cannot be applied");
        }
        if progress.is_closed {
            return ReceiverAction::Fail("its connection was closed");
        }
        if !replication.may_go_on_following() {
            return ReceiverAction::Fail("this replica has been fenced for a failover");
        }
        if replication.is_sealed() {
            return ReceiverAction::Read { until_ms: replication.now_ms + KEEP_ALIVE_PERIOD_MS };
        }
        while self.questions.front().is_some_and(|&end| end <= progress.applied_bytes) {
            self.questions.pop_front();
            self.acknowledger.hurry();
        }
        if std::mem::take(&mut replication.link.is_ack_wanted) {
            self.acknowledger.hurry();
        }
        let offset = replication.applied_offset();
        let aof = replication.neighbours.aof;
        let on_disk = aof.is_on().then(|| AofProgress { logged: aof.logged_offset(), synced: aof.synced_offset() });
        match self.acknowledger.poll(replication.now_ms, offset, on_disk) {
            Some(acknowledgement) => ReceiverAction::Send(acknowledgement),
            None => ReceiverAction::Read { until_ms: self.acknowledger.due_ms() },
        }
    }

    /// `misses_disk` says whether a command is a write that cannot reach the disk now.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        misses_disk: impl Fn(Args) -> bool,
        config: &Config,
        now_ms: u64,
    ) -> Received {
        let mut is_asked = false;
        let mut has_missed_disk = false;
        let units = self.framer.push(
            bytes,
            #[inline(always)]
            |command| {
                if is_getack(command) {
                    is_asked = true;
                } else if misses_disk(command) {
                    has_missed_disk = true;
                }
            },
        );
        if has_missed_disk && !self.tolerates_disk_error(config, now_ms) {
            return Received::Exit;
        }
        if is_asked {
            self.questions.push_back(self.framer.whole_bytes());
        }
        match units {
            Ok(units) if units.is_empty() => Received::Nothing,
            Ok(units) => Received::Apply(units),
            Err(damage) => Received::Damaged(format!("Protocol error in the master's stream: {damage}")),
        }
    }

    /// A partial resync would only bring the same bytes again, so the replica is unfit.
    pub fn refuse(replication: &mut LockedReplication, damage: &str) {
        replication.become_unfit(ApplyFailure::new(b"PSYNC", damage.as_bytes()));
    }

    /// For when the feed has run all that it was given. It says whether the process must exit, by
    /// `propagation-error-behavior`.
    pub fn finish(mut self, replication: &mut LockedReplication, progress: FeedProgress, config: &Config) -> bool {
        self.count_errors(replication, progress);
        if replication.link.term != self.term {
            return false;
        }
        let must_exit =
            progress.failed_after_bytes.is_some() && config.propagation_error_behavior != PropagationError::Ignore;
        if must_exit {
            tracing::warn!("A command from the master has failed, and propagation-error-behavior says to stop.");
        }
        replication.release_feed();
        must_exit
    }

    fn count_errors(&mut self, replication: &mut LockedReplication, progress: FeedProgress) {
        replication.totals.failed_commands += progress.errors - self.counted_errors;
        self.counted_errors = progress.errors;
    }

    /// Follows `replica-ignore-disk-write-errors`. A replica cannot refuse a write, as a master does a client's.
    fn tolerates_disk_error(&mut self, config: &Config, now_ms: u64) -> bool {
        if !config.replica_ignore_disk_write_errors {
            tracing::warn!(
                "Replica was unable to write command to disk, and replica-ignore-disk-write-errors is 'no'."
            );
            return false;
        }
        if now_ms >= self.next_disk_warning_ms {
            self.next_disk_warning_ms = now_ms + DISK_WARNING_PERIOD_MS;
            tracing::warn!("Replica is applying a command even though it is unable to write to disk.");
        }
        true
    }
}

#[inline(always)]
pub fn is_getack(command: Args) -> bool {
    let is =
        |index, word: &[u8]| command.word(index).len() == word.len() && command.word(index).eq_ignore_ascii_case(word);
    is(0, b"REPLCONF") && command.total() == 3 && is(1, b"GETACK")
}
