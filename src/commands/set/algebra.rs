//! Commands on several sets.

use super::{limits, or_empty, reply_members};
use crate::commands::counts::{parse_cardinality_limit, parse_key_count};
use crate::commands::generic::store_result;
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::set::{Limits, Set, difference, intersection, union};
use crate::types::{Stored, Value};

type Combine = fn(&mut [Set<Stored>], &Limits) -> Set<Value>;

fn operands<'a>(keys: &'a mut Keys, names: Args) -> Result<Vec<Set<Stored<'a>>>, Error> {
    Ok(keys.read_many::<Set>(names)?.into_iter().map(or_empty).collect())
}

/// Replies with what `combine` makes of the keys.
fn send(call: &mut Call, combine: Combine) -> Outcome {
    // A listpack is slow to add to, and nothing is saved by packing what is only sent.
    let limits = Limits { listpack_entries: 0, ..limits(call) };
    let result = combine(&mut operands(call.keys, call.args)?, &limits);
    reply_members(call.reply, result.len(), result.iter());
    Ok(())
}

/// Replaces the first key with what `combine` makes of the others, or deletes it if that is empty.
fn store(call: &mut Call, event: &'static str, combine: Combine) -> Outcome {
    let (destination, limits): (Key, _) = (call.args.parse()?, limits(call));
    let result = combine(&mut operands(call.keys, call.args)?, &limits);
    let len = result.len();
    store_result(call, destination, Kind::Set, result.0, len, Event::set(event));
    Ok(())
}

command! {
    /// Returns the members that all the sets have.
    "SINTER key [key ...]", group = Set, arity = -2, flags = [ReadOnly], keys = [keys_from(1, -1, 1, READ)],
    run = sinter
}

fn sinter(call: &mut Call) -> Outcome {
    let mut sets = operands(call.keys, call.args)?;
    let members: Vec<_> = intersection(&mut sets).collect();
    reply_members(call.reply, members.len(), members);
    Ok(())
}

command! {
    /// Stores the members that all the sets have, and returns their number.
    "SINTERSTORE destination key [key ...]", group = Set, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, REPLACE), keys_from(2, -1, 1, READ)], run = sinterstore
}

fn sinterstore(call: &mut Call) -> Outcome {
    store(call, "sinterstore", |sets, limits| Set::from_distinct(&intersection(sets).collect::<Vec<_>>(), limits))
}

command! {
    /// Counts the members that all the sets have, up to a limit.
    "SINTERCARD numkeys key [key ...] [LIMIT limit]", group = Set, arity = -3, flags = [ReadOnly],
    keys = [keys_counted(1, READ)], run = sintercard
}

fn sintercard(call: &mut Call) -> Outcome {
    let count = parse_key_count(&mut call.args)?;
    let names =
        call.args.split_off(count).ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let limit = parse_cardinality_limit(call.args)?;
    let mut sets = operands(call.keys, names)?;
    call.reply.count(intersection(&mut sets).take(limit).count());
    Ok(())
}

command! {
    /// Returns the members that any of the sets has.
    "SUNION key [key ...]", group = Set, arity = -2, flags = [ReadOnly], keys = [keys_from(1, -1, 1, READ)],
    run = |call| send(call, |sets, limits| union(sets, limits))
}

command! {
    /// Stores the members that any of the sets has, and returns their number.
    "SUNIONSTORE destination key [key ...]", group = Set, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, REPLACE), keys_from(2, -1, 1, READ)],
    run = |call| store(call, "sunionstore", |sets, limits| union(sets, limits))
}

command! {
    /// Returns the members of the first set that no other has.
    "SDIFF key [key ...]", group = Set, arity = -2, flags = [ReadOnly], keys = [keys_from(1, -1, 1, READ)],
    run = |call| send(call, |sets, limits| difference(sets, limits))
}

command! {
    /// Stores the members of the first set that no other has, and returns their number.
    "SDIFFSTORE destination key [key ...]", group = Set, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, REPLACE), keys_from(2, -1, 1, READ)],
    run = |call| store(call, "sdiffstore", |sets, limits| difference(sets, limits))
}
