//! Taking members off either end, at once or when there are some.

use super::Layout;
use crate::commands::counts::{parse_at_least, parse_multiple_pop};
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::resp::FromArgs;
use crate::types::sorted_set::SortedSet;

#[derive(Clone, Copy, PartialEq)]
enum End {
    Min,
    Max,
}

impl End {
    /// The name of the plain command for this end, and of its event.
    fn name(self) -> &'static str {
        if self == End::Min { "zpopmin" } else { "zpopmax" }
    }

    /// Removes `count` members, which the set has, and writes each into an array that is already announced.
    fn pop(self, set: &mut SortedSet<Write>, count: usize, layout: Layout, reply: &mut Replies) {
        let ranks = if self == End::Min { 0..count } else { set.len() - count..set.len() };
        set.range(ranks.clone(), self == End::Max).for_each(|item| layout.item(reply, item));
        set.remove_ranks(ranks);
        set.changed(Event::zset(self.name()));
    }
}

impl FromArgs<'_> for End {
    fn from_args(args: &mut Args) -> Result<End, Error> {
        match args.parse::<Keyword>()?.as_str() {
            "MIN" => Ok(End::Min),
            "MAX" => Ok(End::Max),
            _ => Err(Error::SYNTAX),
        }
    }
}

command! {
    /// Removes and returns the members with the lowest scores.
    "ZPOPMIN key [count]", group = SortedSet, arity = -2, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())],
    run = |call| pop(call, End::Min)
}

command! {
    /// Removes and returns the members with the highest scores.
    "ZPOPMAX key [count]", group = SortedSet, arity = -2, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())],
    run = |call| pop(call, End::Max)
}

fn pop(call: &mut Call, end: End) -> Outcome {
    let key: Key = call.args.parse()?;
    let (count, layout) = match call.args.len() {
        0 => (1, Layout::Flat),
        1 => (parse_at_least(&mut call.args, 0, Error::NOT_POSITIVE)?, Layout::of(call.reply, true)),
        _ => return Err(Error::SYNTAX),
    };
    let set = call.keys.write::<SortedSet>(key)?;
    let count = set.as_ref().map_or(0, |set| set.len().min(count));
    layout.announce(call.reply, count);
    if let Some(mut set) = set.filter(|_| count > 0) {
        end.pop(&mut set, count, layout, call.reply);
    }
    Ok(())
}

/// Pops from the first of `keys` that exists, or else waits for one, if there is a time-out.
///
/// With a count the reply is the key and an array of pairs. Without, it is the key, a member and its score.
fn pop_first(call: &mut Call, keys: Args, end: End, count: Option<usize>, timeout: Option<Timeout>) -> Outcome {
    for key in keys {
        let Some(mut set) = call.keys.write::<SortedSet>(key)? else { continue };
        let taken = count.map(|count| count.min(set.len()));
        call.reply.array(if taken.is_some() { 2 } else { 3 });
        call.reply.bulk(key);
        if let Some(taken) = taken {
            call.reply.array(taken);
        }
        end.pop(&mut set, taken.unwrap_or(1), if taken.is_some() { Layout::Pairs } else { Layout::Flat }, call.reply);
        call.log.instead(|words| {
            let words = words.push(end.name().to_ascii_uppercase().as_bytes()).push(key);
            taken.into_iter().fold(words, |words, taken| words.number(taken))
        });
        return Ok(());
    }
    if timeout.and_then(|timeout| call.wait_for::<SortedSet>(keys, timeout)).is_none() {
        call.reply.null_array();
    }
    Ok(())
}

command! {
    /// Removes and returns the member with the lowest score in the first set that exists, waiting for one.
    "BZPOPMIN key [key ...] timeout", group = SortedSet, arity = -3, flags = [Write, Blocking, Fast],
    keys = [keys_from(1, -2, 1, DELETE.reading())], run = |call| blocking_pop(call, End::Min)
}

command! {
    /// Removes and returns the member with the highest score in the first set that exists, waiting for one.
    "BZPOPMAX key [key ...] timeout", group = SortedSet, arity = -3, flags = [Write, Blocking, Fast],
    keys = [keys_from(1, -2, 1, DELETE.reading())], run = |call| blocking_pop(call, End::Max)
}

fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let keys = call.args.split_off(call.args.len() - 1).ok_or(Error::SYNTAX)?;
    let timeout = Timeout::from_seconds(call.args.parse()?, call.keys.now_ms)?;
    pop_first(call, keys, end, None, Some(timeout))
}

command! {
    /// Removes and returns members from one end of the first set that exists.
    "ZMPOP numkeys key [key ...] MIN|MAX [COUNT count]", group = SortedSet, arity = -4, flags = [Write],
    keys = [keys_counted(1, DELETE.reading())], run = |call| multiple_pop(call, None)
}

command! {
    /// Removes and returns members from one end of the first set that exists, waiting for one.
    "BZMPOP timeout numkeys key [key ...] MIN|MAX [COUNT count]", group = SortedSet, arity = -5,
    flags = [Write, Blocking], keys = [keys_counted(2, DELETE.reading())], run = bzmpop
}

fn bzmpop(call: &mut Call) -> Outcome {
    let timeout = call.args.parse()?;
    multiple_pop(call, Some(timeout))
}

fn multiple_pop(call: &mut Call, timeout: Option<&[u8]>) -> Outcome {
    let (keys, end, count) = parse_multiple_pop(call.args)?;
    let timeout = timeout.map(|word| Timeout::from_seconds(word, call.keys.now_ms)).transpose()?;
    pop_first(call, keys, end, Some(count), timeout)
}
