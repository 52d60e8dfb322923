//! Changing an array.

use std::ops::RangeInclusive;

use super::{Between, Index, parse_all, parse_unsigned, reply_index};
use crate::commands::prelude::*;
use crate::resp::integer;
use crate::types::array::{Array, Limits, MAX_INDEX};

fn limits(call: &Call) -> Limits {
    Limits::from(&call.rules.config)
}

/// The indices for `values` from `start` on, if there are as many.
fn room_for(values: Args, start: u64) -> Option<RangeInclusive<u64>> {
    start.checked_add(values.len() as u64 - 1).filter(|&last| last <= MAX_INDEX).map(|last| start..=last)
}

fn require_pairs(call: &Call) -> Outcome {
    if call.args.len().is_multiple_of(2) { Ok(()) } else { Err(Error::arity(call.command.name())) }
}

command! {
    /// Sets the elements of an array from an index on, and returns how many of them are new.
    "ARSET key index value [value ...]", group = Array, arity = -4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE)], run = arset
}

fn arset(call: &mut Call) -> Outcome {
    let (key, Index(start)) = call.args.parse()?;
    let pairs = room_for(call.args, start).ok_or(Error::new("ERR array index overflow"))?.zip(call.args);
    set(call, key, pairs, Event::array("arset"))
}

command! {
    /// Sets the elements at several indices of an array, and returns how many of them are new.
    "ARMSET key index value [index value ...]", group = Array, arity = -4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE)], run = armset
}

fn armset(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    require_pairs(call)?;
    let pairs = parse_all(call.args)?.map(|(Index(index), value)| (index, value));
    set(call, key, pairs, Event::array("armset"))
}

fn set<'a>(call: &mut Call, key: Key, pairs: impl Iterator<Item = (u64, &'a [u8])>, event: Event) -> Outcome {
    let limits = limits(call);
    let mut array = call.keys.write_or_create::<Array>(key)?;
    call.reply.count(pairs.filter(|&(index, value)| array.set(index, value, limits)).count());
    array.changed(event);
    Ok(())
}

command! {
    /// Removes the elements at several indices of an array, and returns how many there were.
    "ARDEL key index [index ...]", group = Array, arity = -3, flags = [Write, Fast], keys = [key_at(1, DELETE)],
    run = ardel
}

fn ardel(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    let ranges = parse_all(call.args)?.map(|Index(index)| index..=index);
    remove(call, key, ranges, Event::array("ardel"))
}

command! {
    /// Removes the elements in several ranges of an array, and returns how many there were.
    "ARDELRANGE key start end [start end ...]", group = Array, arity = -4, flags = [Write], keys = [key_at(1, DELETE)],
    run = ardelrange
}

fn ardelrange(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    require_pairs(call)?;
    let ranges = parse_all(call.args)?.map(|between: Between| between.range);
    remove(call, key, ranges, Event::array("ardelrange"))
}

fn remove(call: &mut Call, key: Key, ranges: impl Iterator<Item = RangeInclusive<u64>>, event: Event) -> Outcome {
    let limits = limits(call);
    let mut removed = 0;
    if let Some(mut array) = call.keys.write::<Array>(key)? {
        removed = ranges.map(|range| array.remove(range, limits)).sum();
        array.changed_if(removed > 0, event);
    }
    call.reply.count(removed);
    Ok(())
}

command! {
    /// Appends elements at an array's cursor, and returns the index of the last.
    "ARINSERT key value [value ...]", group = Array, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE)], run = arinsert
}

fn arinsert(call: &mut Call) -> Outcome {
    let limits = limits(call);
    let mut array = call.keys.write_or_create::<Array>(call.args.parse()?)?;
    let indices = room_for(call.args, array.cursor()).ok_or(Error::new("ERR insert index overflow"))?;
    let last = *indices.end();
    for (index, value) in indices.zip(call.args) {
        array.set(index, value, limits);
    }
    array.set_cursor(last + 1, limits);
    array.changed(Event::array("arinsert"));
    reply_index(call.reply, last);
    Ok(())
}

command! {
    /// Appends elements to an array as to a ring of the given size, and returns the index of the last.
    "ARRING key size value [value ...]", group = Array, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE)], run = arring
}

fn arring(call: &mut Call) -> Outcome {
    let (key, size) = call.args.parse()?;
    let size @ 1.. = integer::parse(size).ok_or(Error::new("ERR invalid size"))? else {
        return Err(Error::new("ERR size must be positive"));
    };
    let limits = limits(call);
    let mut array = call.keys.write_or_create::<Array>(key)?;
    array.fit_ring(size as u64, limits);
    for value in call.args {
        array.push_to_ring(size as u64, value, limits);
    }
    array.changed(Event::array("arring"));
    reply_index(call.reply, array.cursor() - 1);
    Ok(())
}

command! {
    /// Moves an array's cursor, where its next element will be appended.
    "ARSEEK key index", group = Array, arity = 3, flags = [Write, Fast], keys = [key_at(1, UPDATE)], run = arseek
}

fn arseek(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let cursor = parse_unsigned(&mut call.args)?;
    let limits = limits(call);
    let array = call.keys.write::<Array>(key)?;
    call.reply.flag(array.is_some());
    if let Some(mut array) = array {
        array.set_cursor(cursor, limits);
        array.changed(Event::array("arseek"));
    }
    Ok(())
}
