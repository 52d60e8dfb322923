//! How the handler of a read says that it would take long, and so has it postponed.
//!
//! Once it has looked its keys up and knows roughly how much it is about to go through, it calls
//! [`CallContext::foresee`]. If that is much, the handler ends there, and the server keeps a share of each of its values. The
//! handler later runs again over those, in slices, and may then [stream](Replies::stream) its reply.

use super::CallContext;
use super::prelude::*;
use crate::fiber::BYTES_PER_STEP;
use crate::keyspace::ListingId;
use crate::resp::Words;
use crate::types::Stored;

/// No client sees it.
const POSTPONED: Error = Error::new("ERR the read is postponed");

/// About how long some work takes, in the [steps](crate::fiber::step) of a fiber.
#[derive(Clone, Copy, Default)]
pub struct Effort(usize);

impl Effort {
    /// To go through `items` that take `bytes` in all.
    #[inline]
    pub fn of(items: usize, bytes: usize) -> Effort {
        Effort(items.saturating_add(bytes / BYTES_PER_STEP))
    }

    /// To go through `items` out of the `len` that a value has.
    #[inline]
    pub fn in_value(value: Stored, items: usize, len: usize) -> Effort {
        Effort::of(items, items.saturating_mul(value.memory() / len.max(1)))
    }

    /// For work that sorts the items, hashes them or looks them up.
    #[must_use]
    pub fn with_searching(self) -> Effort {
        Effort(self.0.saturating_mul(4))
    }

    /// About the most that the reply could be.
    pub fn reply_bytes(self) -> usize {
        self.0.saturating_mul(BYTES_PER_STEP)
    }
}

impl std::iter::Sum for Effort {
    fn sum<I: Iterator<Item = Effort>>(efforts: I) -> Effort {
        Effort(efforts.fold(0, |sum, effort| sum.saturating_add(effort.0)))
    }
}

/// What a handler has left for later.
pub struct Postponement {
    pub effort: Effort,
    pub source: Source,
}

/// What the reply is to be made of.
pub enum Source {
    /// The keys that the request names.
    DeclaredKeys,
    /// Keys that it has found.
    FoundKeys(Words),
    Names(Vec<ShardNames>),
}

/// One shard's part of the reply to `KEYS`.
pub enum ShardNames {
    /// So many names, encoded.
    Ready(usize, Replies),
    /// They have yet to be read from the shard with this index, whose keys take so many bytes.
    Listed { shard: usize, listing: ListingId, bytes: usize },
}

impl CallContext {
    /// Whether work of this size is done at once.
    #[inline]
    pub fn is_quick(&self, effort: Effort) -> bool {
        self.quick_steps.is_none_or(|steps| effort.0 <= steps)
    }

    /// Fails if the read is postponed. The handler then returns the error, and must have changed nothing.
    #[inline]
    pub fn foresee(&mut self, effort: Effort) -> Outcome {
        if self.is_quick(effort) { Ok(()) } else { self.postpone(effort, Source::DeclaredKeys) }
    }

    #[cold]
    pub fn postpone(&mut self, effort: Effort, source: Source) -> Outcome {
        self.postponement = Some(Postponement { effort, source });
        Err(POSTPONED)
    }

    /// Replies with `header` and then `items`, whose number is known only at their end. It is postponed if they turn out
    /// to be many, and then goes through them twice.
    pub fn reply_uncounted<I: Iterator>(
        &mut self,
        reply: &mut Replies,
        header: fn(&mut Replies, usize),
        items: impl Fn() -> I,
        mut write: impl FnMut(&mut Replies, I::Item),
    ) -> Outcome {
        if reply.may_stream() {
            header(reply, items().count());
            for item in items() {
                reply.stream();
                write(reply, item);
            }
            return Ok(());
        }
        let start = reply.mark();
        let mut count = 0;
        for item in items() {
            write(reply, item);
            count += 1;
            self.foresee(Effort::of(count, reply.mark().copied_bytes() - start.copied_bytes()))?;
        }
        reply.prepend(start, |reply| header(reply, count));
        Ok(())
    }
}
