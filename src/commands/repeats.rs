//! Bounds the replies of commands that can name the same key or member many times.
//!
//! Any other reply is about as big as the data that it comes from. But an `HMGET` of a few kilobytes can ask for gigabytes.

use std::num::NonZeroUsize;

use hashbrown::HashSet;

use super::Handler;
use super::prelude::*;
use crate::clients::Mode;

/// How much a reply may copy beyond the size of the values that it comes from.
const REPEATED_BYTES: usize = 128 << 20;
pub(super) const TOO_REPETITIVE: Error =
    Error::new("ERR the reply would be over 128 MB bigger than the data that it repeats");

impl Call<'_> {
    /// The most that a command may copy out of values of `source_bytes`. An applier's writes have no such bound.
    pub(super) fn max_repeated_bytes(&self, source_bytes: usize) -> Option<NonZeroUsize> {
        (!self.is_replayed()).then(|| NonZeroUsize::MIN.saturating_add(REPEATED_BYTES + source_bytes))
    }

    /// Runs a handler whose reply would copy about `source_bytes` if nothing were repeated.
    pub(super) fn bounded_by(&mut self, source_bytes: usize, handler: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let Some(max_bytes) = self.max_repeated_bytes(source_bytes) else { return handler(self) };
        let outer = self.reply.push_limit(max_bytes);
        let changes = self.keys.journal.changes;
        let outcome = handler(self);
        if !self.reply.pop_limit(outer) {
            return outcome;
        }
        // An error would say that the write has not happened. A script's writes stand after an error anyway.
        let has_written = self.keys.journal.changes != changes;
        if has_written && !self.caller.mode.intersects(Mode::IN_SCRIPT | Mode::MUTED | Mode::DEAF) {
            self.server.close_for_overflow(self.client, self.context.core);
        }
        outcome.and(Err(TOO_REPETITIVE))
    }

    /// Runs a handler that replies with named members of the value at its first argument.
    pub(super) fn bounding_repeated_members(&mut self, handler: Handler) -> Outcome {
        let source_bytes = self.keys.peek(self.args.word(1)).map_or(0, |entry| entry.memory());
        self.bounded_by(source_bytes, handler)
    }

    /// Runs a handler that replies from each of its keys.
    pub(super) fn bounding_repeated_keys(&mut self, handler: Handler) -> Outcome {
        let request = self.args.from(0);
        let mut keys = Vec::new();
        self.command.for_each_key(request, |index, _| keys.push(request.word(index)));
        let distinct: HashSet<Key> = keys.iter().copied().collect();
        if distinct.len() == keys.len() {
            return handler(self);
        }
        let source_bytes = distinct.into_iter().filter_map(|key| self.keys.peek(key)).map(|entry| entry.memory()).sum();
        self.bounded_by(source_bytes, handler)
    }
}
