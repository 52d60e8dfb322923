//! Reading an array by its indices.

use super::{Between, Index, effort_of, parse_all, parse_limit, read, reply_index, reply_pair, reply_place};
use crate::commands::prelude::*;
use crate::resp::integer;
use crate::types::array::MAX_INDEX;
use crate::types::element::Element;
use crate::types::sequence::End;

command! {
    /// Returns the element at an index of an array.
    "ARGET key index", group = Array, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = arget
}

fn arget(call: &mut Call) -> Outcome {
    let array = read(call.keys, call.args.parse()?)?;
    let Index(index) = call.args.parse()?;
    reply_place(call.reply, array.get(index));
    Ok(())
}

command! {
    /// Returns the elements at several indices of an array.
    "ARMGET key index [index ...]", group = Array, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = armget
}

fn armget(call: &mut Call) -> Outcome {
    let array = read(call.keys, call.args.parse()?)?;
    let places = parse_all(call.args)?.map(|Index(index)| array.get(index));
    let start = call.reply.mark();
    call.reply.array(call.args.len());
    call.reply.stream();
    // One big element may be named many times, so the average size says little.
    for (count, place) in places.enumerate() {
        reply_place(call.reply, place);
        call.context.foresee(Effort::of(count, call.reply.len_since(start)))?;
    }
    Ok(())
}

command! {
    /// Returns one more than the highest index in use in an array.
    "ARLEN key", group = Array, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = arlen
}

fn arlen(call: &mut Call) -> Outcome {
    reply_index(call.reply, read(call.keys, call.args.parse()?)?.length());
    Ok(())
}

command! {
    /// Returns the number of elements in an array.
    "ARCOUNT key", group = Array, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = arcount
}

fn arcount(call: &mut Call) -> Outcome {
    call.reply.count(read(call.keys, call.args.parse()?)?.count());
    Ok(())
}

command! {
    /// Returns the index at which an array's next element will be appended.
    "ARNEXT key", group = Array, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = arnext
}

fn arnext(call: &mut Call) -> Outcome {
    match read(call.keys, call.args.parse()?)?.cursor() {
        cursor @ ..=MAX_INDEX => reply_index(call.reply, cursor),
        _ => call.reply.null(),
    }
    Ok(())
}

command! {
    /// Returns the elements of an array from one index to another, with a null for each hole.
    "ARGETRANGE key start end", group = Array, arity = 4, flags = [ReadOnly], keys = [key_at(1, READ)], run = argetrange
}

fn argetrange(call: &mut Call) -> Outcome {
    const MAX_PLACES: u64 = 1_000_000;
    let (key, Between { range, from }) = call.args.parse()?;
    let array = read(call.keys, key)?;
    let len = range.end() - range.start() + 1;
    if len > MAX_PLACES {
        return Err(format!("ERR range exceeds maximum of {MAX_PLACES} items").into());
    }
    let efforts = [Effort::of(len as usize, 0), effort_of(&array, array.count_in(range.clone()))];
    call.context.foresee(efforts.into_iter().sum())?;
    call.reply.array(len as usize);
    reply_places(call.reply, array.walk_with_holes(range, from));
    Ok(())
}

fn reply_places<'a>(reply: &mut Replies, places: impl Iterator<Item = Option<Element<'a>>>) {
    reply.stream();
    places.for_each(|place| reply_place(reply, place));
}

command! {
    /// Returns the elements of an array from one index to another, each with its index.
    "ARSCAN key start end [LIMIT limit]", group = Array, arity = -4, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = arscan
}

fn arscan(call: &mut Call) -> Outcome {
    let (key, Between { range, from }) = call.args.parse()?;
    let limit = match call.args.len() {
        0 => usize::MAX,
        2 if call.args.keyword("LIMIT") => parse_limit(&mut call.args)?,
        2 => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(call.command.name())),
    };
    let array = read(call.keys, key)?;
    let count = array.count_in(range.clone()).min(limit);
    call.context.foresee(effort_of(&array, count))?;
    call.reply.array(count);
    call.reply.stream();
    array.walk(range, from).take(count).for_each(|pair| reply_pair(call.reply, pair));
    Ok(())
}

command! {
    /// Returns the elements that were appended to an array last: the oldest first, or with `REV` the newest.
    "ARLASTITEMS key count [REV]", group = Array, arity = -3, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = arlastitems
}

fn arlastitems(call: &mut Call) -> Outcome {
    let (key, count) = call.args.parse()?;
    let count @ 1.. = integer::parse(count).ok_or(Error::new("ERR invalid COUNT"))? else {
        call.reply.array(0);
        return Ok(());
    };
    let from = match call.args.len() {
        0 => End::Front,
        1 if call.args.keyword("REV") => End::Back,
        1 => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(call.command.name())),
    };
    let array = read(call.keys, key)?;
    let count = array.count().min(count as usize);
    call.context.foresee(effort_of(&array, count))?;
    call.reply.array(count);
    reply_places(call.reply, from.walk(array.latest(count)).flat_map(|range| array.walk_with_holes(range, from)));
    Ok(())
}
