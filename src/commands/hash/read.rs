//! Reading fields.

use super::{horizon_ms, or_empty, prefetch_field, read_values};
use crate::commands::prelude::*;
use crate::commands::sampling::{Population, Sample};
use crate::commands::scanning::{Scan, parse_cursor, reply_page};
use crate::keyspace::Expiry;
use crate::types::hash::{Field, Hash};

/// How many expired fields `HRANDFIELD` reclaims. The rest are left to the background.
const RECLAIMED_PER_SAMPLE: usize = 1024;

/// Replies to a request about one field.
#[inline]
fn reply_about(call: &mut Call, answer: impl Fn(&mut Replies, Option<&[u8]>)) -> Outcome {
    let (key, name): (Key, &[u8]) = call.args.parse()?;
    read_values(call.keys, key, [name], |value| answer(call.reply, value))
}

command! {
    /// Returns the value of a field.
    "HGET key field", group = Hash, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_about(call, |reply, value| reply.bulk_or_null(value)), prefetch = prefetch_field
}

command! {
    /// Tells whether a field exists.
    "HEXISTS key field", group = Hash, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)],
    run = |call| reply_about(call, |reply, value| reply.flag(value.is_some())), prefetch = prefetch_field
}

command! {
    /// Returns the length of a field's value.
    "HSTRLEN key field", group = Hash, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)],
    run = |call| reply_about(call, |reply, value| reply.count(value.map_or(0, <[u8]>::len))), prefetch = prefetch_field
}

command! {
    /// Returns the values of several fields, with a null for each that is missing.
    "HMGET key field [field ...]", group = Hash, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| call.bounding_repeated_members(hmget), prefetch = prefetch_field
}

fn hmget(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.array(call.args.len());
    read_values(call.keys, key, call.args, |value| call.reply.bulk_or_null(value))
}

command! {
    /// Returns the number of fields, counting expired ones until they are reclaimed.
    "HLEN key", group = Hash, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = hlen
}

fn hlen(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.count(or_empty(call.keys.read::<Hash>(key)?).len());
    Ok(())
}

/// Replies with every live field, after the header for their number.
fn reply_all(call: &mut Call, header: fn(&mut Replies, usize), write: impl Fn(&mut Replies, Field)) -> Outcome {
    let (key, now_ms): (Key, _) = (call.args.parse()?, horizon_ms(call.keys));
    let hash = or_empty(call.keys.read::<Hash>(key)?);
    call.context.foresee(Effort::of(hash.len(), hash.stored().memory()))?;
    let live = || hash.iter().filter(|field| !field.is_expired(now_ms));
    header(call.reply, if hash.has_expired(now_ms) { live().count() } else { hash.len() });
    call.reply.stream();
    live().for_each(|field| write(call.reply, field));
    Ok(())
}

#[inline]
fn write_field(reply: &mut Replies, field: Field, with_value: bool) {
    reply.bulk(field.name);
    if with_value {
        reply.bulk(field.value);
    }
}

command! {
    /// Returns every field with its value.
    "HGETALL key", group = Hash, arity = 2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| reply_all(call, Replies::map, |reply, field| write_field(reply, field, true))
}

command! {
    /// Returns the name of every field.
    "HKEYS key", group = Hash, arity = 2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| reply_all(call, Replies::array, |reply, field| reply.bulk(field.name))
}

command! {
    /// Returns the value of every field.
    "HVALS key", group = Hash, arity = 2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| reply_all(call, Replies::array, |reply, field| reply.bulk(field.value))
}

command! {
    /// Returns fields at random: different ones for a positive count, and any for a negative one.
    "HRANDFIELD key [count [WITHVALUES]]", group = Hash, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = hrandfield
}

fn hrandfield(call: &mut Call) -> Outcome {
    let (key, now_ms): (Key, _) = (call.args.parse()?, horizon_ms(call.keys));
    let sample = (!call.args.is_done()).then(|| Sample::parse(call, Some("WITHVALUES"))).transpose()?;
    let hash = or_empty(call.keys.read::<Hash>(key)?);
    if let Some(sample) = sample {
        call.context.foresee(sample.effort(hash.stored(), hash.len()))?;
    }
    if !hash.has_expired(now_ms) {
        let any = || hash.random().expect("a population is not empty");
        return reply_random(call.reply, sample, Population { len: hash.len(), all: hash.iter(), any });
    }
    call.context.foresee(Effort::of(hash.len(), 0))?;
    let live: Vec<Field> = hash.iter().filter(|field| !field.is_expired(now_ms)).collect();
    let any = || live[fastrand::usize(..live.len())];
    reply_random(call.reply, sample, Population { len: live.len(), all: live.iter().copied(), any })?;
    if call.keys.expiry == Expiry::Delete {
        call.keys.write_or_create::<Hash>(key)?.reclaim_fields(now_ms, RECLAIMED_PER_SAMPLE);
    }
    Ok(())
}

fn reply_random<'a>(
    reply: &mut Replies,
    sample: Option<Sample>,
    mut fields: Population<impl Iterator<Item = Field<'a>>, impl FnMut() -> Field<'a>>,
) -> Outcome {
    match sample {
        None => reply.bulk_or_null((fields.len > 0).then(|| (fields.any)().name)),
        Some(_) if fields.len == 0 => reply.array(0),
        Some(sample) => {
            sample.reply(
                reply,
                fields,
                |field| field.name,
                |reply, field| write_field(reply, field, sample.with_values),
            )?;
        }
    }
    Ok(())
}

command! {
    /// Returns some of the fields, and the cursor for the next call.
    "HSCAN key cursor [MATCH pattern] [COUNT count] [NOVALUES]", group = Hash, arity = -3, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = hscan
}

fn hscan(call: &mut Call) -> Outcome {
    let (key, cursor): (Key, &[u8]) = call.args.parse()?;
    let cursor = parse_cursor(cursor)?;
    let now_ms = horizon_ms(call.keys);
    let Some(hash) = call.keys.read::<Hash>(key)? else {
        reply_page(call.reply, |_| (0, 0));
        return Ok(());
    };
    let scan = Scan::parse(call.args, Kind::Hash)?;
    call.context.foresee(scan.effort(hash.stored(), hash.len()))?;
    reply_page(call.reply, |reply| {
        let mut strings = 0;
        let cursor = hash.scan(cursor, scan.count, |field| {
            if !field.is_expired(now_ms) && scan.matches(field.name) {
                write_field(reply, field, scan.with_values);
                strings += 1 + usize::from(scan.with_values);
            }
        });
        (cursor, strings)
    });
    Ok(())
}
