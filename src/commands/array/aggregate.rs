//! `AROP`.

use std::cmp::Ordering;

use super::{Between, effort_of, read};
use crate::commands::prelude::*;
use crate::resp::float::{self, LongDouble};
use crate::types::array::spell_double;
use crate::types::element::Element;

/// Extended precision is worked out in software.
const STEPS_PER_NUMBER: usize = 8;

enum Operation<'a> {
    Sum,
    /// The least or the greatest number.
    Extreme(Ordering),
    Bitwise(fn(i64, i64) -> i64),
    Match(Element<'a>),
    Used,
}

command! {
    /// Sums, compares, combines or counts the elements of an array from one index to another.
    "AROP key start end <SUM | MIN | MAX | AND | OR | XOR | MATCH value | USED>", group = Array, arity = -5,
    flags = [ReadOnly], keys = [key_at(1, READ)], run = arop
}

fn arop(call: &mut Call) -> Outcome {
    let (key, Between { range, from }, name): (Key, _, Keyword) = call.args.parse()?;
    let operation = match name.as_str() {
        "SUM" => Operation::Sum,
        "MIN" => Operation::Extreme(Ordering::Less),
        "MAX" => Operation::Extreme(Ordering::Greater),
        "AND" => Operation::Bitwise(|a, b| a & b),
        "OR" => Operation::Bitwise(|a, b| a | b),
        "XOR" => Operation::Bitwise(|a, b| a ^ b),
        "MATCH" if call.args.len() == 1 => Operation::Match(Element::new(call.args.parse()?)),
        "MATCH" => return Err(Error::new("ERR MATCH requires a value argument")),
        "USED" => Operation::Used,
        _ => return Err(Error::new("ERR unknown operation")),
    };
    call.args.end().map_err(|_| Error::arity(call.command.name()))?;
    let array = read(call.keys, key)?;
    let count = array.count_in(range.clone());
    if !matches!(operation, Operation::Used) {
        call.context.foresee(effort_of(&array, count).with_searching())?;
    }
    let elements = array.walk(range, from).map(|(_, element)| element);
    match operation {
        Operation::Sum => {
            let mut numbers = elements.filter_map(number);
            let sum = numbers.next().map(|first| numbers.try_fold(first, LongDouble::sum));
            call.reply.bulk_or_null(sum.map(|sum| sum.map_or("nan".into(), LongDouble::to_17_digits)));
        }
        Operation::Extreme(wanted) => {
            let better = |best, next: LongDouble| if next.partial_cmp(&best) == Some(wanted) { next } else { best };
            call.reply.bulk_or_null(elements.filter_map(number).reduce(better).map(LongDouble::to_17_digits));
        }
        Operation::Bitwise(combine) => match elements.filter_map(whole_number).reduce(combine) {
            Some(bits) => call.reply.integer(bits),
            None => call.reply.null(),
        },
        Operation::Match(wanted) => call.reply.count(elements.filter(|&element| element == wanted).count()),
        Operation::Used => call.reply.count(count),
    }
    Ok(())
}

fn number(element: Element) -> Option<LongDouble> {
    fiber::steps(STEPS_PER_NUMBER);
    match element {
        Element::Integer(number) => Some(number.into()),
        Element::Text(text) => match as_double(text) {
            Some(number) => LongDouble::from_double(number),
            None => LongDouble::parse(text),
        },
    }
}

/// Redis holds some decimals as doubles, and computes with those. That shows in the last digits of a result.
fn as_double(text: &[u8]) -> Option<f64> {
    const MAX_BYTES: usize = 32;
    let is_decimal = text.len() <= MAX_BYTES && text.iter().all(|byte| matches!(byte, b'-' | b'.' | b'0'..=b'9'));
    let number = is_decimal.then(|| float::parse(text))??;
    (spell_double(number) == text).then_some(number)
}

fn whole_number(element: Element) -> Option<i64> {
    match element {
        Element::Integer(number) => Some(number),
        Element::Text(_) => number(element)?.truncated(),
    }
}
