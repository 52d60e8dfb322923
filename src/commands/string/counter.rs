//! Strings that hold numbers.

use super::log_set;
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::resp::float::LongDouble;
use crate::types::string::{MAX_PACKED, Text};

command! {
    /// Adds one to the integer at a key, which starts at zero.
    "INCR key", group = String, arity = 2, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())],
    run = |call| add(call, call.args.word(1), 1)
}

command! {
    /// Takes one from the integer at a key, which starts at zero.
    "DECR key", group = String, arity = 2, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())],
    run = |call| add(call, call.args.word(1), -1)
}

command! {
    /// Adds to the integer at a key, which starts at zero.
    "INCRBY key increment", group = String, arity = 3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = incrby
}

fn incrby(call: &mut Call) -> Outcome {
    let (key, step): (Key, i64) = call.args.parse()?;
    add(call, key, step)
}

command! {
    /// Subtracts from the integer at a key, which starts at zero.
    "DECRBY key decrement", group = String, arity = 3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = decrby
}

fn decrby(call: &mut Call) -> Outcome {
    let (key, step): (Key, i64) = call.args.parse()?;
    add(call, key, step.checked_neg().ok_or(Error::new("ERR decrement would overflow"))?)
}

fn add(call: &mut Call, key: Key, step: i64) -> Outcome {
    let mut text = call.keys.write_or_create::<Text>(key)?;
    let old = integer_in(&text).ok_or(Error::NOT_INTEGER)?;
    let total = old.checked_add(step).ok_or(Error::OVERFLOW)?;
    text.set_integer(total);
    text.changed(Event::string("incrby"));
    call.reply.integer(total);
    Ok(())
}

command! {
    /// Adds to the floating-point number at a key, which starts at zero.
    "INCRBYFLOAT key increment", group = String, arity = 3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = incrbyfloat
}

fn incrbyfloat(call: &mut Call) -> Outcome {
    let (key, step): (Key, &[u8]) = call.args.parse()?;
    let mut text = call.keys.write_or_create::<Text>(key)?;
    let (old, step) = float_in(&text).zip(LongDouble::parse(step)).ok_or(Error::NOT_FLOAT)?;
    let total = old.checked_add(step).ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_bytes();
    text.set(&total);
    text.changed(Event::string("incrbyfloat"));
    // A replica's floating point may round differently.
    log_set(call.log, key, &total, Deadline::Keep);
    call.reply.bulk(total);
    Ok(())
}

/// The integer that a string spells, or zero for a new key.
#[inline]
pub(super) fn integer_in(text: &Text<Write>) -> Option<i64> {
    if text.is_new() { Some(0) } else { text.integer() }
}

/// The floating-point number that a string spells, or zero for a new key.
pub(super) fn float_in(text: &Text<Write>) -> Option<LongDouble> {
    match text.len() {
        _ if text.is_new() => Some(LongDouble::ZERO),
        ..=MAX_PACKED => LongDouble::parse(&text.contiguous()),
        _ => None,
    }
}
