//! Strings.

mod bounded_counter;
mod comparison;
mod counter;
mod lcs;
mod range;
mod set;

use std::ops::Range;

pub(super) use range::{clamp_range, max_string_bytes};

use super::Log;
use super::prelude::*;
use crate::types::string::{CHUNK_BYTES, Piece, Text};

/// Replies with a range of a string. A big one goes by reference.
#[inline(always)]
pub(super) fn reply_range(reply: &mut Replies, text: &Text<impl Holder>, range: Range<usize>) {
    match text.packed() {
        Some(bytes) => reply.bulk(&bytes[range]),
        None => reply_pieces(reply, text, range),
    }
}

#[inline(never)]
fn reply_pieces(reply: &mut Replies, text: &Text<impl Holder>, range: Range<usize>) {
    // A long reply is held by reference to its end, so that `omem-shared` has the whole of it.
    let add = if range.len() > CHUNK_BYTES { Replies::attach } else { Replies::shared };
    reply.bulk_with(range.len(), |reply| {
        text.pieces(range).for_each(|piece| match piece {
            Piece::Borrowed(bytes) => reply.raw(bytes),
            Piece::Shared(chunk, range) => add(reply, &chunk, range),
        });
    });
}

#[inline]
fn reply_text(reply: &mut Replies, text: Option<Text<impl Holder>>) {
    match text {
        Some(text) => reply_range(reply, &text, 0..text.len()),
        None => reply.null(),
    }
}

command! {
    /// Returns the string at a key.
    "GET key", group = String, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = get
}

fn get(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    reply_text(call.reply, call.keys.read::<Text>(key)?);
    Ok(())
}

command! {
    /// Returns the strings at several keys, with a null for each key that holds none.
    "MGET key [key ...]", group = String, arity = -2, flags = [ReadOnly, Fast], keys = [keys_from(1, -1, 1, READ)],
    run = mget, join = Join::Array
}

fn mget(call: &mut Call) -> Outcome {
    /// Only short strings are copied, so fewer keys than this cannot make a huge reply.
    const MANY_KEYS: usize = 4096;
    if call.args.len() < MANY_KEYS { reply_each(call) } else { call.bounding_repeated_keys(reply_each) }
}

#[inline]
fn reply_each(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len());
    for key in fiber::stepping(call.args) {
        reply_text(call.reply, call.keys.read::<Text>(key).unwrap_or(None));
    }
    Ok(())
}

command! {
    /// Returns the length of the string at a key.
    "STRLEN key", group = String, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = strlen
}

fn strlen(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.count(call.keys.read::<Text>(key)?.map_or(0, |text| text.len()));
    Ok(())
}

command! {
    /// Returns the string at a key, and deletes the key.
    "GETDEL key", group = String, arity = 2, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())], run = getdel
}

fn getdel(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    reply_text(call.reply, call.keys.read::<Text>(key)?);
    delete_and_log(call, key);
    Ok(())
}

/// Deletes a key, propagates that as a plain `DEL`, and says whether it existed.
fn delete_and_log(call: &mut Call, key: Key) -> bool {
    let existed = call.keys.delete(key);
    if existed {
        call.log.instead(|words| words.push(b"DEL").push(key));
    }
    existed
}

/// Stands for a write whose expiry time has passed: it counts as a key that has expired, and only its deletion is seen.
#[cold]
fn expire_unwritten(call: &mut Call, key: Key) {
    if call.keys.delete(key) {
        super::time_form::log_expiry(call, key);
    }
    call.keys.owner(key).tally.expired_keys += 1;
}

/// Propagates a write as a `SET` that has no condition and no relative time.
#[inline]
fn log_set(log: &mut Log, key: Key, value: &[u8], deadline: Deadline) {
    log.instead(|words| match deadline {
        Deadline::Never => words.all([b"SET", key, value]),
        Deadline::Keep => words.all([b"SET", key, value, b"KEEPTTL"]),
        Deadline::AtMs(deadline_ms) => words.all([b"SET", key, value, b"PXAT"]).number(deadline_ms),
    });
}
