//! How a write finds its places, checks the limits, and changes the value at each.

use smallvec::SmallVec;

use super::{NO_KEY, Request, WRONG_TYPE, malformed, no_path_or, refused, replies};
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::server::{Rules, Server};
use crate::types::Unshare;
use crate::types::json::path::{Budget, Path, Places, Query};
use crate::types::json::{Json, MAX_DEPTH, Node, Parsed, Trash, Value};

const MAX_DOCUMENT_BYTES: usize = 1 << 30;
/// About what it takes to find a place again, and to change it.
pub const STEPS_PER_EDIT: usize = 16;

/// What a write adds at each of its places.
#[derive(Clone, Copy, Default)]
pub struct Growth {
    pub depth: usize,
    pub bytes: usize,
}

impl Growth {
    /// For values that take a place.
    #[inline]
    pub fn of(value: &Parsed) -> Growth {
        Growth { depth: value.depth, bytes: value.node.memory() }
    }

    /// For values that go into the container at a place.
    pub fn inside<'a>(values: impl IntoIterator<Item = &'a Parsed>) -> Growth {
        let add =
            |sum: Growth, one: Growth| Growth { depth: sum.depth.max(1 + one.depth), bytes: sum.bytes + one.bytes };
        values.into_iter().map(Growth::of).fold(Growth::default(), add)
    }
}

/// The limits on one command that writes.
pub struct Limits<'a> {
    server: &'a Server,
    rules: &'a Rules,
    /// It has already succeeded on a master, or before a restart, where a document's size may have been another.
    is_replayed: bool,
    budget: Budget,
    added_bytes: usize,
}

impl<'a> Limits<'a> {
    #[inline]
    pub fn of(call: &Call<'a>) -> Limits<'a> {
        let is_replayed = call.is_replayed();
        Limits {
            server: call.server,
            rules: call.rules,
            is_replayed,
            budget: if is_replayed { Budget::UNLIMITED } else { Budget::for_bytes(0) },
            added_bytes: 0,
        }
    }

    #[inline]
    pub fn places(&mut self, query: &Query, root: Value, is_wanted: fn(Value) -> bool) -> Result<Places, Error> {
        self.budget.allow(root.memory());
        query.places(root, is_wanted, &mut self.budget).map_err(refused)
    }

    #[inline]
    pub fn check(&mut self, root: Value, places: &Places, growth: Growth) -> Outcome {
        if places.wanted > 0 && places.depth + growth.depth > MAX_DEPTH {
            return Err(Error::new("ERR recursion limit exceeded"));
        }
        self.check_size(root, places.wanted.saturating_mul(growth.bytes))?;
        // Other writes pass `maxmemory` by no more than their own size. One with several places multiplies that.
        let is_multiplied = places.wanted > 1 && growth.bytes > 0 && !self.is_replayed;
        if is_multiplied && !self.server.budget.could_hold(self.added_bytes, self.rules.maxmemory()) {
            return Err(Error::OUT_OF_MEMORY);
        }
        Ok(())
    }

    #[inline]
    pub fn check_size(&mut self, root: Value, added_bytes: usize) -> Outcome {
        self.added_bytes = self.added_bytes.saturating_add(added_bytes);
        if !self.is_replayed && self.added_bytes > MAX_DOCUMENT_BYTES.saturating_sub(root.memory()) {
            return Err(Error::new("ERR the document would take more than 1 GB"));
        }
        Ok(())
    }
}

/// A value for one of several places: a copy, or for the last the value itself.
#[inline]
pub fn take_or_copy(node: &mut Node, is_last: bool) -> Node {
    if is_last {
        return std::mem::take(node);
    }
    let mut copy = node.clone();
    copy.unshare();
    copy
}

/// Has what a write has removed freed between requests.
#[inline]
pub fn discard(keys: &mut Keys, key: Key, Trash(objects): Trash) {
    if !objects.is_empty() {
        keys.owner(key).discard_later(objects);
    }
}

/// An item for each match of a path. There is nothing in it if the match was not changed.
pub type Results<R> = SmallVec<[Option<R>; 1]>;

/// A command that changes each value at a path by itself.
pub struct Edit<'a> {
    pub key: Key<'a>,
    pub path: Path<'a>,
    pub event: Event,
    pub is_wanted: fn(Value) -> bool,
    pub growth: Growth,
    /// Whether it can fail at one place after it has succeeded at another.
    pub may_fail_late: bool,
}

impl<'a> Edit<'a> {
    /// Takes a key and a path from the request.
    pub fn parse(request: &mut Request<'a>, event: Event, is_wanted: fn(Value) -> bool) -> Result<Edit<'a>, Error> {
        Ok(Edit::new(request.word()?, request.path()?, event, is_wanted))
    }

    pub fn new(key: Key<'a>, path: Path<'a>, event: Event, is_wanted: fn(Value) -> bool) -> Edit<'a> {
        Edit { key, path, event, is_wanted, growth: Growth::default(), may_fail_late: false }
    }

    /// Calls `change` for each wanted match in turn, and tells it whether that is the last. An error leaves the document as
    /// it was. A match is skipped if an earlier change has taken it away.
    pub fn apply<R>(
        &self,
        call: &mut Call,
        mut change: impl FnMut(&mut Node, &mut Trash, bool) -> Result<R, Error>,
    ) -> Result<Results<R>, Error> {
        let mut limits = Limits::of(call);
        let mut json = call.keys.write::<Json>(self.key).or(Err(WRONG_TYPE))?.ok_or(NO_KEY)?;
        let root = json.value().root.value();
        let places = limits.places(&self.path.compile().map_err(malformed)?, root, self.is_wanted)?;
        limits.check(root, &places, self.growth)?;

        let mut before = (self.may_fail_late && places.wanted > 1).then(|| json.value().root.clone());
        let mut trash = Trash::default();
        let mut left = places.wanted;
        let results = places.iter().map(|place| {
            fiber::steps(STEPS_PER_EDIT);
            let Some(place) = place else { return Ok(None) };
            left -= 1;
            let checked = |node: &mut Node| (self.is_wanted)(node.value()).then(|| change(node, &mut trash, left == 0));
            json.value_mut().root.edit(place, checked).flatten().transpose()
        });
        let results: Result<Results<R>, Error> = results.collect();

        if let (Err(_), Some(before)) = (&results, &mut before) {
            std::mem::swap(&mut json.value_mut().root, before);
        }
        json.changed_if(results.as_ref().is_ok_and(|results| results.iter().any(Option::is_some)), self.event);
        drop(json);
        trash.add(before.unwrap_or_default());
        discard(call.keys, self.key, trash);
        results
    }

    /// The result for a legacy path, which is that of its last change. `otherwise` ends the error if there was none.
    pub fn last<R>(&self, results: Results<R>, otherwise: &str) -> Result<R, Error> {
        results.into_iter().flatten().next_back().ok_or_else(|| no_path_or(&self.path.normalized(), otherwise))
    }

    pub fn reply_counts(&self, reply: &mut Replies, counts: Results<usize>, otherwise: &str) -> Outcome {
        if self.path.is_legacy {
            reply.count(self.last(counts, otherwise)?);
        } else {
            replies::array(reply, counts, replies::count_or_null);
        }
        Ok(())
    }
}
