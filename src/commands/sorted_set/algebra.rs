//! Unions, intersections and differences.

use std::ops::ControlFlow;

use super::{Layout, limits, store, store_and_log_members};
use crate::commands::counts::parse_cardinality_limit;
use crate::commands::prelude::*;
use crate::fiber::LongList;
use crate::keyspace::Keys;
use crate::resp::float;
use crate::types::Stored;
use crate::types::set::Set;
use crate::types::sorted_set::algebra::{Aggregate, Operand, Scored, Source, difference, intersect, union};
use crate::types::sorted_set::{Item, MAX_MEMBERS, SortedSet, sort};

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    Union,
    Intersection,
    Difference,
}

/// Reads a count of keys, and the sets at that many keys.
fn operands<'k>(args: &mut Args, keys: &'k mut Keys, command: &str) -> Result<Vec<Operand<'k>>, Error> {
    let Ok(count @ 1..) = usize::try_from(args.parse::<i64>()?) else {
        return Err(format!("ERR at least 1 input key is needed for '{}' command", command.to_lowercase()).into());
    };
    let names = args.split_off(count).ok_or(Error::SYNTAX)?;
    for name in names {
        if keys.read_any(name).is_some_and(|entry| !matches!(entry.kind(), Kind::SortedSet | Kind::Set)) {
            return Err(Error::WRONG_TYPE);
        }
    }
    let source = |name| match Keys::peek(keys, name) {
        Some(entry) if entry.kind() == Kind::Set => Source::Plain(Set(entry.stored())),
        entry => Source::Sorted(SortedSet(entry.map_or(Stored::Packed(&[]), |entry| entry.stored()))),
    };
    Ok(names.map(source).map(|source| Operand { source, weight: 1.0, ignores_scores: false }).collect())
}

struct Evaluation<'a> {
    result: Vec<Scored<'a>>,
    with_scores: bool,
    /// Whether it is by `AGGREGATE COUNT`.
    counts: bool,
}

/// Reads the options and works out the result.
fn evaluate<'a>(
    args: &mut Args,
    operands: &'a mut [Operand],
    operator: Operator,
    has_scores_option: bool,
) -> Result<Evaluation<'a>, Error> {
    let mut aggregate = Aggregate::Sum;
    let mut counts = false;
    let mut with_scores = false;
    while let Some(option) = args.option() {
        match option.as_str() {
            "WEIGHTS" if operator != Operator::Difference && args.len() >= operands.len() => {
                for operand in operands.iter_mut() {
                    operand.weight =
                        float::parse(args.parse()?).ok_or(Error::new("ERR weight value is not a float"))?;
                }
            }
            "AGGREGATE" if operator != Operator::Difference => {
                let name: Keyword = args.parse()?;
                counts = name.as_str() == "COUNT";
                aggregate = match name.as_str() {
                    "SUM" | "COUNT" => Aggregate::Sum,
                    "MIN" => Aggregate::Min,
                    "MAX" => Aggregate::Max,
                    _ => return Err(Error::SYNTAX),
                };
            }
            "WITHSCORES" if has_scores_option => with_scores = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    for operand in operands.iter_mut() {
        operand.ignores_scores = counts;
    }
    let mut result = Vec::new();
    match operator {
        Operator::Union => result = union(operands, aggregate),
        Operator::Difference => result = difference(operands),
        Operator::Intersection => intersect(operands, aggregate, |scored| {
            result.push(scored);
            ControlFlow::Continue(())
        }),
    }
    Ok(Evaluation { result, with_scores, counts })
}

fn items<'a>(result: &'a [Scored]) -> LongList<Item<'a>> {
    LongList::of(result.len(), result.iter().map(|(member, score)| (&**member, *score)))
}

fn effort(operands: &[Operand], operator: Operator) -> Effort {
    let sizes = operands.iter().map(Operand::size);
    let visited = match operator {
        Operator::Union => usize::MAX,
        Operator::Intersection => sizes.clone().map(|(len, _)| len).min().unwrap_or(0),
        Operator::Difference => operands[0].size().0,
    };
    sizes.map(|(len, value)| Effort::in_value(value, len.min(visited), len).with_searching()).sum()
}

command! {
    /// Returns the members that are in any of some sets.
    "ZUNION numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX|COUNT] [WITHSCORES]",
    group = SortedSet, arity = -3, flags = [ReadOnly], keys = [keys_counted(1, READ)],
    run = |call| reply_with(call, Operator::Union)
}

command! {
    /// Returns the members that are in all of some sets.
    "ZINTER numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX|COUNT] [WITHSCORES]",
    group = SortedSet, arity = -3, flags = [ReadOnly], keys = [keys_counted(1, READ)],
    run = |call| reply_with(call, Operator::Intersection)
}

command! {
    /// Returns the members of the first set that are in none of the others.
    "ZDIFF numkeys key [key ...] [WITHSCORES]", group = SortedSet, arity = -3, flags = [ReadOnly],
    keys = [keys_counted(1, READ)], run = |call| reply_with(call, Operator::Difference)
}

fn reply_with(call: &mut Call, operator: Operator) -> Outcome {
    let mut operands = operands(&mut call.args, call.keys, call.command.name())?;
    call.context.foresee(effort(&operands, operator))?;
    let Evaluation { result, with_scores, .. } = evaluate(&mut call.args, &mut operands, operator, true)?;
    let mut items = items(&result);
    sort(&mut items);
    Layout::of(call.reply, with_scores).list(call.reply, items.len(), fiber::stepping(items.iter().copied()));
    Ok(())
}

command! {
    /// Stores the members that are in any of some sets.
    "ZUNIONSTORE destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX|COUNT]",
    group = SortedSet, arity = -4, flags = [Write, DenyOom], keys = [key_at(1, REPLACE), keys_counted(2, READ)],
    run = |call| store_with(call, Operator::Union, "zunionstore")
}

command! {
    /// Stores the members that are in all of some sets.
    "ZINTERSTORE destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX|COUNT]",
    group = SortedSet, arity = -4, flags = [Write, DenyOom], keys = [key_at(1, REPLACE), keys_counted(2, READ)],
    run = |call| store_with(call, Operator::Intersection, "zinterstore")
}

command! {
    /// Stores the members of the first set that are in none of the others.
    "ZDIFFSTORE destination numkeys key [key ...]", group = SortedSet, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, REPLACE), keys_counted(2, READ)],
    run = |call| store_with(call, Operator::Difference, "zdiffstore")
}

fn store_with(call: &mut Call, operator: Operator, event: &'static str) -> Outcome {
    let destination: Key = call.args.parse()?;
    let mut operands = operands(&mut call.args, call.keys, call.command.name())?;
    let Evaluation { result, counts, .. } = evaluate(&mut call.args, &mut operands, operator, false)?;
    if result.len() > MAX_MEMBERS {
        return Err(super::add::TOO_MANY_MEMBERS);
    }
    let value = SortedSet::build(&mut items(&result), limits(&call.rules.config));
    if counts {
        store_and_log_members(call, destination, value, event);
    } else {
        store(call, destination, value, event);
    }
    Ok(())
}

command! {
    /// Returns the number of members that are in all of some sets, counting no further than a limit.
    "ZINTERCARD numkeys key [key ...] [LIMIT limit]", group = SortedSet, arity = -3, flags = [ReadOnly],
    keys = [keys_counted(1, READ)], run = zintercard
}

fn zintercard(call: &mut Call) -> Outcome {
    let operands = operands(&mut call.args, call.keys, call.command.name())?;
    let limit = parse_cardinality_limit(call.args)?;
    call.context.foresee(effort(&operands, Operator::Intersection))?;
    let mut count = 0;
    intersect(&operands, Aggregate::Sum, |_| {
        count += 1;
        if count == limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    call.reply.count(count);
    Ok(())
}
