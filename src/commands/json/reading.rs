//! How a read finds its values, and has itself postponed if that takes long.

use std::any::Any;

use super::{WRONG_TYPE, malformed, refused};
use crate::commands::CallContext;
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::Stored;
use crate::types::json::path::{Budget, Matches, Path, Query, Refusal};
use crate::types::json::{Json, Value};

/// The most that the values in a reply may take, as they are kept or as one text.
pub const MAX_REPLY_BYTES: usize = 4 << 30;
pub const LONG_REPLY: Error = Error::new("ERR the reply would be longer than 4 GB");

/// The document at a key.
#[inline]
pub fn read<'a>(keys: &'a mut Keys, key: Key) -> Result<Option<Value<'a>>, Error> {
    keys.read_any(key).map(|entry| root_of(entry.stored()).ok_or(WRONG_TYPE)).transpose()
}

/// The document, if that is what a key holds.
#[inline]
pub fn root_of(stored: Stored<'_>) -> Option<Value<'_>> {
    let Stored::Boxed(object) = stored else { return None };
    Some((object as &dyn Any).downcast_ref::<Json>()?.root.value())
}

/// Runs the queries of one command.
pub struct Reader<'a> {
    context: &'a mut CallContext,
    document_bytes: usize,
    budget: Budget,
}

impl<'a> Reader<'a> {
    /// `document_bytes` is the memory of all the documents that it will read.
    #[inline]
    pub fn new(context: &'a mut CallContext, document_bytes: usize) -> Reader<'a> {
        let mut budget = Budget::for_bytes(document_bytes);
        budget.steps = budget.steps.min(context.quick_steps.unwrap_or(usize::MAX));
        Reader { context, document_bytes, budget }
    }

    /// Every match of a JSONPath, or the first of a legacy path.
    #[inline]
    pub fn select<'v>(&mut self, path: Path, root: Value<'v>) -> Result<Matches<'v>, Error> {
        self.run(&path.compile().map_err(malformed)?, root, path.is_legacy)
    }

    #[inline]
    pub fn run<'v>(&mut self, query: &Query, root: Value<'v>, only_first: bool) -> Result<Matches<'v>, Error> {
        query.values(root, only_first, &mut self.budget).or_else(|refusal| {
            if let (Refusal::TooSlow, Some(quick_steps)) = (refusal, self.context.quick_steps) {
                self.context.foresee(Effort::of(quick_steps + 1, self.document_bytes))?;
            }
            Err(refused(refusal))
        })
    }

    /// Comes before a reply that goes through all of `values`, and may make `growth` times as much of them.
    #[inline]
    pub fn foresee<'r, 'v: 'r>(&mut self, values: impl IntoIterator<Item = &'r Value<'v>>, growth: usize) -> Outcome {
        let bytes =
            fiber::stepping(values.into_iter()).fold(0, |bytes: usize, value| bytes.saturating_add(value.memory()));
        if bytes > MAX_REPLY_BYTES {
            return Err(LONG_REPLY);
        }
        // A packed value holds some four times as many items as other types do in the same space.
        self.context.foresee(Effort::of(0, bytes.saturating_mul(growth)).with_searching())
    }
}
