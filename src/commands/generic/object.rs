//! What a key holds, and how.

use crate::commands::prelude::*;
use crate::commands::{help, needs_subcommand};
use crate::keyspace::{Entry, Usage};
use crate::types::Stored;
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::Stream;
use crate::types::string::Text;

/// The answer to `TYPE`.
pub fn type_name(entry: &Entry) -> &'static str {
    entry.kind().name_of(entry.stored())
}

/// The answer to `OBJECT ENCODING`.
pub fn encoding(entry: &Entry) -> &'static str {
    let stored = entry.stored();
    match entry.kind() {
        Kind::String if !entry.is_edited() => string_encoding(entry),
        Kind::String => "raw",
        Kind::List => List(stored).encoding(),
        Kind::Set => Set(stored).encoding(),
        Kind::SortedSet => SortedSet(stored).encoding(),
        Kind::Hash => Hash(stored).encoding(),
        Kind::Stream => Stream(stored).encoding(),
        _ => match stored {
            Stored::Boxed(object) => object.encoding(),
            Stored::Packed(_) => unreachable!("the other types are always boxed"),
        },
    }
}

/// Redis embeds a string that fits one cache line together with its key.
fn string_encoding(entry: &Entry) -> &'static str {
    const ROOM_BYTES: usize = 41;
    let text = Text(entry.stored());
    let bytes = entry.key().len() + text.len();
    match text.integer() {
        Some(_) => "int",
        None if bytes <= ROOM_BYTES => "embstr",
        None => "raw",
    }
}

command! {
    /// Returns the type of a key's value.
    "TYPE key", group = Generic, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = type_of
}

fn type_of(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.status(call.keys.inspect(key).map_or("none", type_name));
    Ok(())
}

command! {
    /// Describes how a key is stored.
    "OBJECT", group = Generic, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "OBJECT|HELP", group = Generic, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns Redis's name for the form of a key's value.
    "OBJECT|ENCODING key", group = Generic, arity = 3, flags = [ReadOnly], keys = [key_at(2, LOOK)],
    run = object_encoding
}

fn object_encoding(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.bulk_or_null(call.keys.inspect_quietly(key).map(encoding));
    Ok(())
}

command! {
    /// Returns 1 for a key that exists, since no value belongs to two keys.
    "OBJECT|REFCOUNT key", group = Generic, arity = 3, flags = [ReadOnly], keys = [key_at(2, LOOK)],
    run = |call| reply_figure(call, |_, _, _| Ok(1))
}

command! {
    /// Returns the seconds since a key was last used.
    "OBJECT|IDLETIME key", group = Generic, arity = 3, flags = [ReadOnly], keys = [key_at(2, LOOK)],
    run = |call| reply_figure(call, |usage, access, now_ms| usage.idle_seconds(access, now_ms).ok_or(NOT_LRU))
}

command! {
    /// Returns how often a key is used, under an LFU eviction policy.
    "OBJECT|FREQ key", group = Generic, arity = 3, flags = [ReadOnly], keys = [key_at(2, LOOK)],
    run = |call| reply_figure(call, |usage, access, now_ms| usage.frequency(access, now_ms).map(u32::from).ok_or(NOT_LFU))
}

const NOT_LRU: Error = Error::new(
    "ERR An LFU maxmemory policy is selected, idle time not tracked. Please note that when switching between \
     policies at runtime LRU and LFU data will take some time to adjust.",
);
const NOT_LFU: Error = Error::new(
    "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note that when switching \
     between policies at runtime LRU and LFU data will take some time to adjust.",
);

/// Replies with a figure of the key, given its access bits and the time, or with a null if it does not exist.
fn reply_figure(call: &mut Call, figure: fn(Usage, u32, u64) -> Result<u32, Error>) -> Outcome {
    let (key, usage, now_ms): (Key, _, _) = (call.args.parse()?, call.keys.usage, call.keys.now_ms);
    match call.keys.inspect_quietly(key) {
        Some(entry) => call.reply.integer(figure(usage, entry.access(), now_ms)?.into()),
        None => call.reply.null(),
    }
    Ok(())
}
