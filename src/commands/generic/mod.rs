//! Commands on keys of any type.

mod database;
mod expire;
mod object;
mod rename;

pub(super) use database::parse_database_number;
pub(super) use expire::{TtlConditions, expire_at, persist_key};
pub(super) use object::{encoding, type_name};

use super::prelude::*;
use crate::types::Value;

/// Ends a command that stores what it has worked out, which has `len` bytes or members: replaces the key with that, or
/// deletes it if that is empty, and replies with `len`.
pub(super) fn store_result(call: &mut Call, key: Key, kind: Kind, value: Value, len: usize, event: Event) {
    call.reply.count(len);
    if len == 0 {
        call.keys.delete(key);
    } else {
        call.keys.put(key, Contents { kind, value, deadline_ms: None }).changed(event);
    }
}

command! {
    /// Deletes keys, and returns how many there were.
    "DEL key [key ...]", group = Generic, arity = -2, flags = [Write], keys = [keys_from(1, -1, 1, REMOVE)],
    run = del, join = Join::Sum
}

command! {
    /// The same as DEL: both free big values between requests.
    "UNLINK key [key ...]", group = Generic, arity = -2, flags = [Write, Fast], keys = [keys_from(1, -1, 1, REMOVE)],
    run = del, join = Join::Sum
}

fn del(call: &mut Call) -> Outcome {
    call.reply.count(fiber::stepping(call.args).filter(|key| call.keys.delete(key)).count());
    Ok(())
}

command! {
    /// Returns how many of the keys exist.
    "EXISTS key [key ...]", group = Generic, arity = -2, flags = [ReadOnly, Fast], keys = [keys_from(1, -1, 1, LOOK)],
    run = exists, join = Join::Sum
}

fn exists(call: &mut Call) -> Outcome {
    call.reply.count(fiber::stepping(call.args).filter(|key| call.keys.inspect(key).is_some()).count());
    Ok(())
}

command! {
    /// Marks keys as just used, and returns how many of them exist.
    "TOUCH key [key ...]", group = Generic, arity = -2, flags = [ReadOnly, Fast], keys = [keys_from(1, -1, 1, LOOK)],
    run = touch, join = Join::Sum
}

fn touch(call: &mut Call) -> Outcome {
    // It is the one command that `CLIENT NO-TOUCH` does not apply to.
    call.keys.touches = true;
    call.reply.count(fiber::stepping(call.args).filter(|key| call.keys.read_any(key).is_some()).count());
    Ok(())
}
