//! Arrays: what their commands have in common.

mod aggregate;
mod grep;
mod info;
mod read;
mod regex;
mod write;

use std::ops::RangeInclusive;

use super::list::reply_element;
use super::prelude::*;
use super::scanning::parse_cursor;
use crate::keyspace::Keys;
use crate::resp::FromArgs;
use crate::types::Stored;
use crate::types::array::{Array, MAX_INDEX};
use crate::types::element::Element;
use crate::types::sequence::End;

const BAD_INDEX: Error = Error::new("ERR invalid array index");

/// The array at `key`, which is empty if there is none.
fn read<'a>(keys: &'a mut Keys, key: Key) -> Result<Array<Stored<'a>>, Error> {
    Ok(keys.read::<Array>(key)?.unwrap_or(Array(Stored::Packed(&[]))))
}

/// To go through `count` of an array's elements.
fn effort_of(array: &Array<Stored>, count: usize) -> Effort {
    Effort::in_value(array.stored(), count, array.count())
}

/// Redis is as lenient with an index as with the cursor of a `SCAN`.
fn parse_unsigned(args: &mut Args) -> Result<u64, Error> {
    match args.parse::<&[u8]>()? {
        b"-0" => Ok(0),
        word => parse_cursor(word).map_err(|_| BAD_INDEX),
    }
}

/// An index up to [`MAX_INDEX`].
#[derive(Clone, Copy)]
struct Index(u64);

impl FromArgs<'_> for Index {
    fn from_args(args: &mut Args) -> Result<Index, Error> {
        Some(parse_unsigned(args)?).filter(|&index| index <= MAX_INDEX).map(Index).ok_or(BAD_INDEX)
    }
}

/// Two indices in either order, and those between them.
struct Between {
    range: RangeInclusive<u64>,
    /// The end that was named first.
    from: End,
}

impl Between {
    fn new(start: u64, end: u64) -> Between {
        Between { range: start.min(end)..=start.max(end), from: if start > end { End::Back } else { End::Front } }
    }
}

impl FromArgs<'_> for Between {
    fn from_args(args: &mut Args) -> Result<Between, Error> {
        let (Index(start), Index(end)) = args.parse()?;
        Ok(Between::new(start, end))
    }
}

/// Checks that the rest of a request is `T`s, and returns them.
fn parse_all<'a, T: FromArgs<'a>>(args: Args<'a>) -> Result<impl Iterator<Item = T>, Error> {
    let each =
        |mut args: Args<'a>| fiber::stepping(std::iter::from_fn(move || (!args.is_done()).then(|| args.parse::<T>())));
    each(args).try_for_each(|item| item.map(drop))?;
    Ok(each(args).flatten())
}

fn parse_limit(args: &mut Args) -> Result<usize, Error> {
    let limit = usize::try_from(args.parse::<i64>()?).ok();
    limit.filter(|&limit| limit > 0).ok_or(Error::new("ERR LIMIT must be positive"))
}

/// The protocol's integers are signed.
fn reply_index(reply: &mut Replies, index: u64) {
    match i64::try_from(index) {
        Ok(index) => reply.integer(index),
        Err(_) => reply.big_number(itoa::Buffer::new().format(index).as_bytes()),
    }
}

fn reply_place(reply: &mut Replies, place: Option<Element>) {
    match place {
        Some(element) => reply_element(reply, element),
        None => {
            reply.null();
            reply.stream();
        }
    }
}

fn reply_pair(reply: &mut Replies, (index, element): (u64, Element)) {
    reply.array(2);
    reply_index(reply, index);
    reply_element(reply, element);
}
