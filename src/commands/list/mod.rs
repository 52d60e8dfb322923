//! Lists: reading them, and changing them anywhere but at the ends.

mod ends;

use std::ops::Range;

use super::counts::{parse_at_least, zero_is_all};
use super::prelude::*;
use crate::types::Cell;
use crate::types::element::Element;
use crate::types::list::{Limits, List};
use crate::types::sequence::End;

#[inline]
fn limits(call: &Call) -> Limits {
    Limits::from(&call.rules.config)
}

#[inline]
pub(super) fn reply_element(reply: &mut Replies, element: Element) {
    element.with_bytes(|bytes| reply.bulk(bytes));
}

/// Takes a number whose sign names the end to count from.
fn parse_directed(args: &mut Args) -> Result<(End, usize), Error> {
    match args.parse()? {
        i64::MIN => Err(format!("ERR value is out of range, value must between {} and {}", -i64::MAX, i64::MAX).into()),
        number => Ok((if number < 0 { End::Back } else { End::Front }, number.unsigned_abs() as usize)),
    }
}

/// The position of an index that counts from the back if it is negative.
fn position(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|&position| position < len)
}

/// The positions from `first` to `last`, as far as they exist.
fn positions(first: i64, last: i64, len: usize) -> Range<usize> {
    let absolute = |index: i64| if index < 0 { index + len as i64 } else { index };
    let clamp = |position: i64| position.clamp(0, len as i64) as usize;
    clamp(absolute(first))..clamp(absolute(last).saturating_add(1))
}

command! {
    /// Returns the length of a list.
    "LLEN key", group = List, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = llen
}

fn llen(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.count(call.keys.read::<List>(key)?.map_or(0, |list| list.len()));
    Ok(())
}

command! {
    /// Returns the element at an index of a list.
    "LINDEX key index", group = List, arity = 3, flags = [ReadOnly], keys = [key_at(1, READ)], run = lindex
}

fn lindex(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let list = call.keys.read::<List>(key)?;
    let element = match &list {
        Some(list) => position(call.args.parse()?, list.len()).and_then(|index| list.walk(End::Front, index).next()),
        None => None,
    };
    match element {
        Some(element) => reply_element(call.reply, element),
        None => call.reply.null(),
    }
    Ok(())
}

command! {
    /// Returns the elements of a list from one index to another.
    "LRANGE key start stop", group = List, arity = 4, flags = [ReadOnly], keys = [key_at(1, READ)], run = lrange
}

fn lrange(call: &mut Call) -> Outcome {
    let (key, first, last): (Key, i64, i64) = call.args.parse()?;
    let Some(list) = call.keys.read::<List>(key)? else {
        call.reply.array(0);
        return Ok(());
    };
    let range = positions(first, last, list.len());
    call.context.foresee(Effort::in_value(list.stored(), range.len(), list.len()))?;
    call.reply.array(range.len());
    call.reply.stream();
    list.walk(End::Front, range.start).take(range.len()).for_each(|element| reply_element(call.reply, element));
    Ok(())
}

command! {
    /// Returns the index of an element in a list, or the indices of several matches.
    "LPOS key element [RANK rank] [COUNT num-matches] [MAXLEN len]", group = List, arity = -3, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = lpos
}

fn lpos(call: &mut Call) -> Outcome {
    const NEAR_ELEMENTS: usize = 512;
    const ZERO_RANK: Error = Error::new(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (key, wanted): (Key, &[u8]) = call.args.parse()?;
    let mut from = End::Front;
    let mut rank = 1;
    let mut count = None;
    let mut max_len = 0;
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "RANK" => {
                (from, rank) = Some(parse_directed(&mut call.args)?).filter(|rank| rank.1 > 0).ok_or(ZERO_RANK)?
            }
            "COUNT" => count = Some(parse_at_least(&mut call.args, 0, Error::new("ERR COUNT can't be negative"))?),
            "MAXLEN" => max_len = parse_at_least(&mut call.args, 0, Error::new("ERR MAXLEN can't be negative"))?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let list = call.keys.read::<List>(key)?;
    let wanted = Element::new(wanted);
    let matches = |within: usize| {
        let indexed = list.iter().flat_map(|list| from.walk(0..list.len()).zip(list.walk(from, 0)));
        indexed.take(within).filter(|&(_, element)| element == wanted).skip(rank - 1).map(|(index, _)| index)
    };
    let within = zero_is_all(max_len).min(list.as_ref().map_or(0, List::len));
    let most = count.map_or(1, zero_is_all);
    // However long the list is, what is wanted is often near its end.
    if !call.context.is_quick(Effort::of(within, 0)) && matches(NEAR_ELEMENTS).take(most).count() < most {
        call.context.foresee(Effort::of(within, 0))?;
    }
    if count.is_some() {
        return call.context.reply_uncounted(call.reply, Replies::array, || matches(within).take(most), Replies::count);
    }
    match matches(within).next() {
        Some(index) => call.reply.count(index),
        None => call.reply.null(),
    }
    Ok(())
}

command! {
    /// Replaces the element at an index of a list.
    "LSET key index element", group = List, arity = 4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE)], run = lset
}

fn lset(call: &mut Call) -> Outcome {
    let (key, limits): (Key, _) = (call.args.parse()?, limits(call));
    let mut list = call.keys.write::<List>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let (index, element) = call.args.parse()?;
    let index = position(index, list.len()).ok_or(Error::new("ERR index out of range"))?;
    list.set(index, element, limits);
    list.changed(Event::list("lset"));
    call.reply.ok();
    Ok(())
}

command! {
    /// Inserts an element next to the first match of another in a list, and returns the length.
    "LINSERT key BEFORE|AFTER pivot element", group = List, arity = 5, flags = [Write, DenyOom],
    keys = [key_at(1, INSERT)], run = linsert
}

fn linsert(call: &mut Call) -> Outcome {
    let (key, side, pivot, element): (Key, Keyword, &[u8], &[u8]) = call.args.parse()?;
    let offset = ["BEFORE", "AFTER"].iter().position(|&name| name == side.as_str()).ok_or(Error::SYNTAX)?;
    let pivot = Element::new(pivot);
    let limits = limits(call);
    let Some(mut list) = call.keys.write::<List>(key)? else {
        call.reply.count(0);
        return Ok(());
    };
    let Some(index) = list.iter().position(|element| element == pivot) else {
        call.reply.integer(-1);
        return Ok(());
    };
    list.insert(index + offset, element, limits);
    list.changed(Event::list("linsert"));
    call.reply.count(list.len());
    Ok(())
}

command! {
    /// Removes matches of an element from a list: the first `count`, the last if that is negative, or all if zero.
    "LREM key count element", group = List, arity = 4, flags = [Write], keys = [key_at(1, DELETE)], run = lrem
}

fn lrem(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let (from, count) = parse_directed(&mut call.args)?;
    let element = call.args.parse()?;
    let limits = limits(call);
    let mut removed = 0;
    if let Some(mut list) = call.keys.write::<List>(key)? {
        removed = list.remove(element, zero_is_all(count), from, limits);
        list.changed_if(removed > 0, Event::list("lrem"));
    }
    call.reply.count(removed);
    Ok(())
}

command! {
    /// Removes the elements of a list that lie outside two indices.
    "LTRIM key start stop", group = List, arity = 4, flags = [Write], keys = [key_at(1, DELETE)], run = ltrim
}

fn ltrim(call: &mut Call) -> Outcome {
    let (key, first, last): (Key, i64, i64) = call.args.parse()?;
    let limits = limits(call);
    if let Some(mut list) = call.keys.write::<List>(key)? {
        let kept = positions(first, last, list.len());
        // Redis announces a trim that removes nothing, but does not propagate it.
        if kept.len() == list.len() {
            call.log.nothing();
        }
        if kept.is_empty() {
            list.set_packed(&[])
        } else {
            list.keep(kept, limits)
        }
        list.changed(Event::list("ltrim"));
    }
    call.reply.ok();
    Ok(())
}
