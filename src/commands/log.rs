//! What a command propagates: the words that it adds to the AOF and the replication stream.

use crate::keyspace::{Destinations, Journal};
use crate::resp::{Args, Words};

/// A `Write` command that changed something is propagated as it was sent, unless it says otherwise here.
/// It must do so wherever a replay could differ: on randomness, relative time, floats or blocking.
#[derive(Default)]
pub struct Log {
    /// Whether there is an AOF or a replication stream to add to.
    pub is_on: bool,
    pub destinations: Destinations,
    is_replaced: bool,
    words: Words,
    /// Where each command ends in `words`.
    ends: Vec<usize>,
}

impl Log {
    /// Propagates the command that `write` spells, in place of the request. Each call adds one more.
    ///
    /// `call.log.instead(|words| words.push(b"PEXPIREAT").push(key).number(deadline_ms))`
    #[inline]
    pub fn instead(&mut self, write: impl FnOnce(&mut Words) -> &mut Words) {
        if self.is_on {
            self.is_replaced = true;
            self.ends.push(write(&mut self.words).len());
        }
    }

    /// Keeps the request out of the AOF and the replication stream.
    #[inline]
    pub fn nothing(&mut self) {
        self.is_replaced = self.is_on;
    }

    pub(super) fn finish(&mut self, journal: &mut Journal, db: u16, request: Option<Args>) {
        if !std::mem::take(&mut self.is_replaced) {
            if let Some(request) = request {
                journal.log_write_for(self.destinations, db, request);
            }
            return;
        }
        let mut start = 0;
        for end in self.ends.drain(..) {
            journal.log_write_for(self.destinations, db, self.words.slice(std::mem::replace(&mut start, end)..end));
        }
        self.words.recycle();
    }
}
