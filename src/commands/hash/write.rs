//! Setting, adding to and deleting fields.

use smallvec::SmallVec;

use super::{limits, open, prefetch_field};
use crate::commands::prelude::*;
use crate::resp::float::LongDouble;
use crate::resp::integer;
use crate::types::hash::{Field, Hash};

command! {
    /// Sets fields, removes their TTLs, and returns how many are new.
    "HSET key field value [field value ...]", group = Hash, arity = -4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE)], run = |call| set_fields(call).map(|added| call.reply.count(added)),
    prefetch = prefetch_field
}

command! {
    /// As `HSET`, but replies `OK`.
    "HMSET key field value [field value ...]", group = Hash, arity = -4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE)], run = |call| set_fields(call).map(|_| call.reply.ok()), prefetch = prefetch_field
}

#[inline]
fn set_fields(call: &mut Call) -> Result<usize, Error> {
    let (key, limits): (Key, _) = (call.args.parse()?, limits(call));
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::arity(call.command.name()));
    }
    let mut hash = open(call.keys, key, call.args.step_by(2))?;
    hash.reserve(call.args.len() / 2, &limits);
    let added = fiber::stepping(call.args.pairs()).filter(|(name, value)| hash.insert(name, value, &limits)).count();
    hash.changed_fields(Event::hash("hset"), call.args.step_by(2));
    Ok(added)
}

command! {
    /// Sets a field unless it exists.
    "HSETNX key field value", group = Hash, arity = 4, flags = [Write, DenyOom, Fast], keys = [key_at(1, INSERT)],
    run = hsetnx, prefetch = prefetch_field
}

fn hsetnx(call: &mut Call) -> Outcome {
    let (key, name, value): (Key, &[u8], &[u8]) = call.args.parse()?;
    let limits = limits(call);
    let mut hash = open(call.keys, key, [name])?;
    let is_new = hash.get(name).is_none();
    if is_new {
        hash.insert(name, value, &limits);
        hash.changed_fields(Event::hash("hset"), [name]);
    }
    call.reply.flag(is_new);
    Ok(())
}

command! {
    /// Adds to the integer in a field, which starts at zero.
    "HINCRBY key field increment", group = Hash, arity = 4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = hincrby, prefetch = prefetch_field
}

fn hincrby(call: &mut Call) -> Outcome {
    let (key, name, step): (Key, &[u8], i64) = call.args.parse()?;
    let limits = limits(call);
    let mut hash = open(call.keys, key, [name])?;
    let Field { value, deadline_ms, .. } = hash.get(name).unwrap_or(ZERO);
    let old = integer::parse(value).ok_or(Error::new("ERR hash value is not an integer"))?;
    let total = old.checked_add(step).ok_or(Error::OVERFLOW)?;
    hash.put(Field { name, value: itoa::Buffer::new().format(total).as_bytes(), deadline_ms }, &limits);
    hash.changed_fields(Event::hash("hincrby"), [name]);
    call.reply.integer(total);
    Ok(())
}

/// What a missing field counts as in a sum.
const ZERO: Field = Field { name: b"", value: b"0", deadline_ms: None };

command! {
    /// Adds to the decimal number in a field, which starts at zero.
    "HINCRBYFLOAT key field increment", group = Hash, arity = 4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = hincrbyfloat, prefetch = prefetch_field
}

fn hincrbyfloat(call: &mut Call) -> Outcome {
    let (key, name, step): (Key, &[u8], &[u8]) = call.args.parse()?;
    let step = LongDouble::parse(step).ok_or(Error::NOT_FLOAT)?;
    let limits = limits(call);
    if !step.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let mut hash = open(call.keys, key, [name])?;
    let Field { value, deadline_ms, .. } = hash.get(name).unwrap_or(ZERO);
    let old = LongDouble::parse(value).ok_or(Error::new("ERR hash value is not a float"))?;
    let total = old.checked_add(step).ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_bytes();
    hash.put(Field { name, value: &total, deadline_ms }, &limits);
    hash.changed_fields(Event::hash("hincrbyfloat"), [name]);
    // Redis always sends `HSETEX`, which its versions before 8 lack. They can follow a hash that has no TTLs.
    call.log.instead(|words| match hash.next_deadline_ms() {
        None => words.push(b"HSET").all([key, name, &total]),
        Some(_) => words.push(b"HSETEX").push(key).all(["KEEPTTL", "FIELDS", "1"]).push(name).push(&total),
    });
    call.reply.bulk(total);
    Ok(())
}

command! {
    /// Deletes fields, and returns how many there were.
    "HDEL key field [field ...]", group = Hash, arity = -3, flags = [Write, Fast], keys = [key_at(1, DELETE)],
    run = hdel, prefetch = prefetch_field
}

fn hdel(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    // As in Redis, a field that has expired counts too.
    let mut hash = call.keys.write_or_create::<Hash>(key)?;
    let removed: SmallVec<[_; 8]> = fiber::stepping(call.args).filter(|name| hash.remove(name)).collect();
    call.reply.count(removed.len());
    hash.changed_fields(Event::hash("hdel"), removed);
    Ok(())
}
