//! Parts of strings.

use std::ops::Range;

use super::reply_range;
use crate::commands::prelude::*;
use crate::keyspace::Expiry;
use crate::types::string::Text;

const TOO_LONG: Error = Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

/// How long a command may make a string. The writes of an AOF or a master were made under a limit of their own.
pub fn max_string_bytes(call: &Call) -> usize {
    if call.keys.expiry == Expiry::Ignore { u32::MAX as usize } else { call.rules.config.proto_max_bulk_len }
}

/// From `first` to `last` inclusive, out of `len` places. A negative index counts from the end, and one that is
/// still before the start means the start, even as `last`.
pub fn clamp_range(first: i64, last: i64, len: u64) -> Range<u64> {
    let place = |index: i64| u64::try_from(index).unwrap_or_else(|_| len.saturating_add_signed(index));
    let end = (place(last) + 1).min(len);
    place(first).min(end)..end
}

command! {
    /// Returns part of the string at a key.
    "GETRANGE key start end", group = String, arity = 4, flags = [ReadOnly], keys = [key_at(1, READ)], run = getrange
}

command! {
    /// An old name for GETRANGE.
    "SUBSTR key start end", group = String, arity = 4, flags = [ReadOnly], keys = [key_at(1, READ)], run = getrange
}

fn getrange(call: &mut Call) -> Outcome {
    let (key, first, last): (Key, i64, i64) = call.args.parse()?;
    let is_backwards = last < first && first < 0;
    match call.keys.read::<Text>(key)?.filter(|_| !is_backwards) {
        Some(text) => {
            let range = clamp_range(first, last, text.len() as u64);
            reply_range(call.reply, &text, range.start as usize..range.end as usize);
        }
        None => call.reply.bulk(""),
    }
    Ok(())
}

command! {
    /// Overwrites part of the string at a key, padding it with zeros if needed, and returns its length.
    "SETRANGE key offset value", group = String, arity = 4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE)],
    run = setrange
}

fn setrange(call: &mut Call) -> Outcome {
    let (key, offset, bytes): (Key, i64, &[u8]) = call.args.parse()?;
    let offset = usize::try_from(offset).map_err(|_| Error::new("ERR offset is out of range"))?;
    let max_bytes = max_string_bytes(call);
    let mut text = call.keys.write_or_create::<Text>(key)?;
    if !bytes.is_empty() {
        if offset + bytes.len() > max_bytes {
            return Err(TOO_LONG);
        }
        text.write_at(offset, bytes);
        text.changed(Event::string("setrange"));
    }
    call.reply.count(text.len());
    Ok(())
}

command! {
    /// Adds to the end of the string at a key, and returns its length.
    "APPEND key value", group = String, arity = 3, flags = [Write, DenyOom, Fast], keys = [key_at(1, INSERT)],
    run = append
}

fn append(call: &mut Call) -> Outcome {
    let (key, bytes): (Key, &[u8]) = call.args.parse()?;
    let max_bytes = max_string_bytes(call);
    let mut text = call.keys.write_or_create::<Text>(key)?;
    match text.len() + bytes.len() {
        _ if text.is_new() => text.set(bytes),
        len if len > max_bytes => return Err(TOO_LONG),
        _ => text.append(bytes),
    }
    text.changed(Event::string("append"));
    call.reply.count(text.len());
    Ok(())
}
