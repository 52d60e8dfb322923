//! Strings.

use super::prelude::*;
use crate::types::string::{Piece, Text};

/// Replies with a range of a string. A big one goes by reference.
#[inline]
pub(super) fn reply_range(reply: &mut Replies, text: &Text<impl Holder>, range: std::ops::Range<usize>) {
    if let Some(bytes) = text.packed() {
        return reply.bulk(&bytes[range]);
    }
    reply.bulk_with(range.len(), |reply| {
        text.pieces(range).for_each(|piece| match piece {
            Piece::Borrowed(bytes) => reply.raw(bytes),
            Piece::Shared(chunk, range) => reply.shared(&chunk, range),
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

/// Sets a key to a string, whatever it held.
#[inline]
fn store(call: &mut Call, key: Key, value: &[u8], deadline: Deadline) {
    let packs = crate::types::string::packs(value.len());
    let mut write = call.keys.put_packed(key, Kind::String, if packs { value } else { &[] }, deadline);
    if !packs {
        write.set_value(Text::value_of(value));
    }
    write.changed(Event::string("set"));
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
    call.reply.array(call.args.len());
    for key in call.args {
        reply_text(call.reply, call.keys.read::<Text>(key).unwrap_or(None));
    }
    Ok(())
}

command! {
    /// Sets several keys to strings, all at once.
    "MSET key value [key value ...]", group = String, arity = -3, flags = [Write, DenyOom],
    keys = [keys_from(1, -1, 2, REPLACE)], run = mset, join = Join::Ok
}

fn mset(call: &mut Call) -> Outcome {
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::arity("mset"));
    }
    for (key, value) in call.args.pairs() {
        store(call, key, value, Deadline::Never);
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Adds to the integer at a key, which starts at zero.
    "INCRBY key increment", group = String, arity = 3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = incrby
}

fn incrby(call: &mut Call) -> Outcome {
    let (key, step): (Key, i64) = call.args.parse()?;
    let mut text = call.keys.write_or_create::<Text>(key)?;
    let old = if text.is_new() { 0 } else { text.integer().ok_or(Error::NOT_INTEGER)? };
    let total = old.checked_add(step).ok_or(Error::OVERFLOW)?;
    text.set_integer(total);
    text.changed(Event::string("incrby"));
    call.reply.integer(total);
    Ok(())
}
