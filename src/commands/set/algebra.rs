//! Commands on several sets.

use std::cmp::Reverse;

use super::{effort, limits, or_empty, reply_members};
use crate::commands::counts::{parse_cardinality_limit, parse_key_count};
use crate::commands::generic::store_result;
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::set::{Limits, Set, difference, intersection, union};
use crate::types::{Cell, Stored, StoredMut, Value};

type Combine = fn(&mut [Set<Stored>], &Limits) -> Set<Value>;

fn operands<'a>(keys: &'a mut Keys, names: Args) -> Result<Vec<Set<Stored<'a>>>, Error> {
    Ok(keys.read_many::<Set>(names)?.into_iter().map(or_empty).collect())
}

/// For going through one set, and asking each of so many others about its members.
fn effort_of_asking(set: &Set<Stored>, others: usize) -> Effort {
    std::iter::repeat_n(effort(set).with_searching(), others.max(1)).sum()
}

fn effort_of_intersection(sets: &[Set<Stored>]) -> Effort {
    sets.iter().min_by_key(|set| set.len()).map_or_else(Effort::default, |set| effort_of_asking(set, sets.len() - 1))
}

/// Replies with the members of the first `sources` sets that no set before them has, nor any after those.
///
/// Where the reply can be streamed and the sets are few, it asks the other sets about each member, and needs no memory.
/// Otherwise it sends what `combine` makes of them.
fn send(call: &mut Call, sources: usize, combine: Combine) -> Outcome {
    const FEW_SETS: usize = 8;
    // A listpack is slow to add to, and nothing is saved by packing what is only sent.
    let limits = Limits { listpack_entries: 0, ..limits(call) };
    let mut sets = operands(call.keys, call.args)?;
    call.context.foresee(sets[..sources].iter().map(|set| effort_of_asking(set, call.args.len() - sources)).sum())?;
    if call.reply.may_stream() && sources <= FEW_SETS {
        sets[..sources].sort_by_key(|set| Reverse(set.len()));
        let sets = &sets;
        let unique_to = |at: usize| {
            let others = move || sets[..at].iter().chain(&sets[sources..]);
            sets[at].iter().filter(move |member| !fiber::stepping(others()).any(|other| other.contains(member)))
        };
        let members = || (0..sources).flat_map(unique_to);
        return call.context.reply_uncounted(call.reply, Replies::set, members, Replies::bulk);
    }
    let mut result = combine(&mut sets, &limits);
    reply_members(call.reply, result.len(), result.iter());
    while let StoredMut::Boxed(object) = result.0.stored_mut()
        && !object.dismantle()
    {
        fiber::pause_if_due();
    }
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
    call.context.foresee(effort_of_intersection(&sets))?;
    sets.sort_by_cached_key(Set::len);
    call.context.reply_uncounted(call.reply, Replies::set, || intersection(&sets), Replies::bulk)
}

command! {
    /// Stores the members that all the sets have, and returns their number.
    "SINTERSTORE destination key [key ...]", group = Set, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, REPLACE), keys_from(2, -1, 1, READ)], run = sinterstore
}

fn sinterstore(call: &mut Call) -> Outcome {
    store(call, "sinterstore", |sets, limits| {
        sets.sort_by_cached_key(Set::len);
        Set::from_distinct(&intersection(sets).collect::<Vec<_>>(), limits)
    })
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
    call.context.foresee(effort_of_intersection(&sets))?;
    sets.sort_by_cached_key(Set::len);
    call.reply.count(intersection(&sets).take(limit).count());
    Ok(())
}

command! {
    /// Returns the members that any of the sets has.
    "SUNION key [key ...]", group = Set, arity = -2, flags = [ReadOnly], keys = [keys_from(1, -1, 1, READ)],
    run = |call| send(call, call.args.len(), |sets, limits| union(sets, limits))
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
    run = |call| send(call, 1, |sets, limits| difference(sets, limits))
}

command! {
    /// Stores the members of the first set that no other has, and returns their number.
    "SDIFFSTORE destination key [key ...]", group = Set, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, REPLACE), keys_from(2, -1, 1, READ)],
    run = |call| store(call, "sdiffstore", |sets, limits| difference(sets, limits))
}
