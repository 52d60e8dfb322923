//! Pushing, popping and moving the elements at the ends of lists, and waiting to do so.

use smallvec::SmallVec;

use super::{limits, reply_element};
use crate::commands::counts::{parse_at_least, parse_multiple_pop};
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::resp::FromArgs;
use crate::types::list::{Limits, List};
use crate::types::sequence::End;

impl FromArgs<'_> for End {
    fn from_args(args: &mut Args) -> Result<End, Error> {
        let named = [("LEFT", End::Front), ("RIGHT", End::Back)].into_iter().find(|(name, _)| args.keyword(name));
        named.map(|(_, end)| end).ok_or(Error::SYNTAX)
    }
}

/// Picks the first of two things for the left end, and the second for the right.
#[inline]
fn by_end<T>(end: End, left: T, right: T) -> T {
    if end == End::Front { left } else { right }
}

#[inline]
fn pushed(end: End) -> Event {
    Event::list(by_end(end, "lpush", "rpush"))
}

#[inline]
fn popped(end: End) -> Event {
    Event::list(by_end(end, "lpop", "rpop"))
}

command! {
    /// Adds elements to the left end of a list, one by one, and returns its length.
    "LPUSH key element [element ...]", group = List, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, INSERT)], run = |call| push(call, End::Front, true)
}

command! {
    /// Adds elements to the right end of a list, and returns its length.
    "RPUSH key element [element ...]", group = List, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, INSERT)], run = |call| push(call, End::Back, true)
}

command! {
    /// As LPUSH, but only if the list exists.
    "LPUSHX key element [element ...]", group = List, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, INSERT)], run = |call| push(call, End::Front, false)
}

command! {
    /// As RPUSH, but only if the list exists.
    "RPUSHX key element [element ...]", group = List, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, INSERT)], run = |call| push(call, End::Back, false)
}

fn push(call: &mut Call, end: End, may_create: bool) -> Outcome {
    let (key, limits): (Key, _) = (call.args.parse()?, limits(call));
    let mut list = call.keys.write_or_create::<List>(key)?;
    if may_create || !list.is_new() {
        list.push_all(end, call.args, limits);
        list.changed(pushed(end));
    }
    call.reply.count(list.len());
    Ok(())
}

command! {
    /// Removes and returns the leftmost element of a list, or up to `count` of them.
    "LPOP key [count]", group = List, arity = -2, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())],
    run = |call| pop(call, End::Front)
}

command! {
    /// Removes and returns the rightmost element of a list, or up to `count` of them.
    "RPOP key [count]", group = List, arity = -2, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())],
    run = |call| pop(call, End::Back)
}

fn pop(call: &mut Call, end: End) -> Outcome {
    let (key, limits): (Key, _) = (call.args.parse()?, limits(call));
    let count = match call.args.len() {
        0 => None,
        1 => Some(parse_at_least(&mut call.args, 0, Error::NOT_POSITIVE)?),
        _ => return Err(Error::arity(call.command.name())),
    };
    match (call.keys.write::<List>(key)?, count) {
        (None, None) => call.reply.null(),
        (None, Some(_)) => call.reply.null_array(),
        (Some(_), Some(0)) => call.reply.array(0),
        (Some(mut list), _) => take(&mut list, end, count, limits, call.reply),
    }
    Ok(())
}

/// Pops one element and replies with it, or pops up to `count` and replies with an array.
#[inline]
fn take(list: &mut List<Write>, end: End, count: Option<usize>, limits: Limits, reply: &mut Replies) {
    if let Some(count) = count {
        reply.array(count.min(list.len()));
        list.walk(end, 0).take(count).for_each(|element| reply_element(reply, element));
    } else {
        reply_element(reply, list.peek(end).expect("a key's list is not empty"));
    }
    list.discard(end, count.unwrap_or(1), limits);
    list.changed(popped(end));
}

command! {
    /// Pops the leftmost element of the first list that exists, and waits if none does.
    "BLPOP key [key ...] timeout", group = List, arity = -3, flags = [Write, Blocking],
    keys = [keys_from(1, -2, 1, DELETE.reading())], run = |call| blocking_pop(call, End::Front)
}

command! {
    /// Pops the rightmost element of the first list that exists, and waits if none does.
    "BRPOP key [key ...] timeout", group = List, arity = -3, flags = [Write, Blocking],
    keys = [keys_from(1, -2, 1, DELETE.reading())], run = |call| blocking_pop(call, End::Back)
}

fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let keys = call.args.split_off(call.args.len() - 1).ok_or(Error::SYNTAX)?;
    let timeout = Timeout::from_seconds(call.args.parse()?, call.keys.now_ms)?;
    PopFirst { keys, end, count: None }.run(call, Some(timeout))
}

command! {
    /// Pops up to `count` elements from the first list that exists.
    "LMPOP numkeys key [key ...] LEFT|RIGHT [COUNT count]", group = List, arity = -4, flags = [Write],
    keys = [keys_counted(1, DELETE.reading())], run = lmpop
}

fn lmpop(call: &mut Call) -> Outcome {
    PopFirst::parse(call.args)?.run(call, None)
}

command! {
    /// As LMPOP, but waits if no list exists.
    "BLMPOP timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]", group = List, arity = -5,
    flags = [Write, Blocking], keys = [keys_counted(2, DELETE.reading())], run = blmpop
}

fn blmpop(call: &mut Call) -> Outcome {
    let seconds = call.args.parse()?;
    PopFirst::parse(call.args)?.run(call, Some(Timeout::from_seconds(seconds, call.keys.now_ms)?))
}

/// A pop from the first of several lists that exists.
struct PopFirst<'a> {
    keys: Args<'a>,
    end: End,
    count: Option<usize>,
}

impl<'a> PopFirst<'a> {
    fn parse(args: Args<'a>) -> Result<PopFirst<'a>, Error> {
        let (keys, end, count) = parse_multiple_pop(args)?;
        Ok(PopFirst { keys, end, count: Some(count) })
    }

    fn run(self, call: &mut Call, timeout: Option<Timeout>) -> Outcome {
        let limits = limits(call);
        for key in self.keys {
            let Some(mut list) = call.keys.write::<List>(key)? else { continue };
            call.log.instead(|words| {
                words.push(by_end(self.end, b"LPOP", b"RPOP")).push(key);
                if let Some(count) = self.count { words.number(count.min(list.len())) } else { words }
            });
            call.reply.array(2);
            call.reply.bulk(key);
            take(&mut list, self.end, self.count, limits, call.reply);
            return Ok(());
        }
        if timeout.is_none_or(|timeout| call.wait_for::<List>(self.keys, timeout).is_none()) {
            call.reply.null_array();
        }
        Ok(())
    }
}

command! {
    /// Moves an element from an end of one list to an end of another, and returns it.
    "LMOVE source destination LEFT|RIGHT LEFT|RIGHT", group = List, arity = 5, flags = [Write, DenyOom],
    keys = [key_at(1, DELETE.reading()), key_at(2, INSERT)], run = |call| shift(call, None)
}

command! {
    /// As LMOVE, but waits if the source does not exist.
    "BLMOVE source destination LEFT|RIGHT LEFT|RIGHT timeout", group = List, arity = 6,
    flags = [Write, DenyOom, Blocking], keys = [key_at(1, DELETE.reading()), key_at(2, INSERT)],
    run = |call| shift(call, None)
}

command! {
    /// As LMOVE, from the right end to the left.
    "RPOPLPUSH source destination", group = List, arity = 3, flags = [Write, DenyOom],
    keys = [key_at(1, DELETE.reading()), key_at(2, INSERT)], run = |call| shift(call, Some((End::Back, End::Front)))
}

command! {
    /// As BLMOVE, from the right end to the left.
    "BRPOPLPUSH source destination timeout", group = List, arity = 4, flags = [Write, DenyOom, Blocking],
    keys = [key_at(1, DELETE.reading()), key_at(2, INSERT)], run = |call| shift(call, Some((End::Back, End::Front)))
}

/// Any of the four moves. The ends are in the request unless they are `implied`.
fn shift(call: &mut Call, implied: Option<(End, End)>) -> Outcome {
    let (source, destination): (Key, Key) = call.args.parse()?;
    let (from, to) = implied.map_or_else(|| call.args.parse(), Ok)?;
    let timeout = call.args.next().map(|seconds| Timeout::from_seconds(seconds, call.keys.now_ms)).transpose()?;
    if move_element(call, (source, from), (destination, to))? {
        if timeout.is_some() {
            // The command that does not wait has the same name without the `B`, and no time-out.
            let unblocked = call.args.from(1).take(call.args.total() - 2);
            let name = &call.command.name().as_bytes()[1..];
            call.log.instead(|words| unblocked.fold(words.push(name), |words, word| words.push(word)));
        }
    } else if timeout.is_none_or(|timeout| call.wait_for::<List>([source], timeout).is_none()) {
        call.reply.null();
    }
    Ok(())
}

/// Moves an element and replies with it, if there is one.
///
/// The pop comes last, so that a destination of the wrong type changes nothing.
fn move_element(call: &mut Call, (source, from): (Key, End), (destination, to): (Key, End)) -> Result<bool, Error> {
    let limits = limits(call);
    let Some(mut list) = call.keys.write::<List>(source)? else { return Ok(false) };
    let element = list.peek(from).expect("a key's list is not empty").with_bytes(SmallVec::<[u8; 256]>::from_slice);
    call.reply.bulk(&element);
    if source == destination {
        list.cycle(from, to, &element, limits);
        list.changed(pushed(to));
        list.changed(popped(from));
        return Ok(true);
    }
    drop(list);

    let mut list = call.keys.write_or_create::<List>(destination)?;
    list.push(to, &element, limits);
    list.changed(pushed(to));
    drop(list);

    let mut list = call.keys.write::<List>(source)?.expect("time stands still during a command");
    list.discard(from, 1, limits);
    list.changed(popped(from));
    drop(list);
    // To Redis the move is one change towards the save points.
    call.keys.owner(source).changes -= 1;
    Ok(true)
}
