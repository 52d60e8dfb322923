//! The sketches, with RedisBloom's commands and errors.
//!
//! A Redis master passes its requests on as they came. So options are read as loosely as Redis reads them, and an applier
//! is let off the checks that its master has made by settings or a release of its own.

mod bloom;
mod chunks;
mod count_min;
mod cuckoo;
mod t_digest;
mod top_k;

use smallvec::SmallVec;

use super::Log;
use super::prelude::*;
use crate::keyspace::{Entry, Keys, Write};
use crate::memory::Burst;
use crate::resp::FromArgs;
use crate::types::Stored;
use crate::types::custom::{Custom, CustomType};
use crate::types::sketches::Refusal;

const NOT_FOUND: Error = Error::new("ERR not found");
const ITEM_EXISTS: Error = Error::new("ERR item exists");

/// Says whether a sketch may grow by so many bytes. Its pages come only as they are written, but one request can write
/// them all, so they must all fit under `maxmemory`.
#[inline]
fn room<'a>(call: &Call<'a>) -> impl Fn(u64) -> bool + use<'a> {
    let (server, rules, is_applier) = (call.server, call.rules, call.is_replayed());
    move |bytes| is_applier || server.budget.could_hold(bytes as usize, rules.maxmemory())
}

/// The error for a sketch that cannot be made, where `text` is its family's.
fn refused(text: &'static str) -> impl Fn(Refusal) -> Error {
    move |refusal| if refusal == Refusal::NoRoom { Error::OUT_OF_MEMORY } else { Error::new(text) }
}

/// The request's first key, for reading.
#[inline]
fn existing<'a, T: CustomType>(keys: &'a mut Keys, args: Args, missing: Error) -> Result<Custom<T, Stored<'a>>, Error> {
    keys.read::<T>(args.word(1))?.ok_or(missing)
}

/// The request's first key, for writing.
#[inline]
fn opened<'a, T: CustomType>(
    keys: &'a mut Keys,
    args: Args<'a>,
    missing: Error,
) -> Result<Custom<T, Write<'a>>, Error> {
    keys.write::<T>(args.word(1))?.ok_or(missing)
}

/// Asks for a sketch, and in the next stage has `cells` ask for those of the request's first item. Nothing here may pause.
#[inline]
fn prefetch<T: CustomType>(
    cells: fn(&T, &[u8], &mut Burst),
    entry: &Entry,
    args: Args,
    stage: usize,
    burst: &mut Burst,
) {
    /// The item is hashed once more for this, which for a longer one costs more than the wait.
    const MAX_ITEM_BYTES: usize = 64;
    let Some(sketch) = entry.stored().custom::<T>() else { return };
    if stage == 0 {
        burst.add_span(sketch, size_of::<T>() - 1);
    } else if let Some(item) = args.get(2).filter(|item| item.len() <= MAX_ITEM_BYTES) {
        cells(sketch, item, burst);
    }
}

/// Gives the request's first key what `build` makes, unless it holds such a sketch already.
fn create<T: CustomType>(call: &mut Call, taken: Error, build: impl FnOnce() -> Result<T, Error>) -> Outcome {
    let mut sketch = call.keys.write_or_create::<T>(call.args.word(1))?;
    if !sketch.is_new() {
        return Err(taken);
    }
    sketch.set(build()?);
    sketch.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

/// The next word as a number, or else the error `text`.
#[inline]
fn number<'a, T: FromArgs<'a>>(args: &mut Args<'a>, text: &'static str) -> Result<T, Error> {
    args.parse().or(Err(Error::new(text)))
}

/// Parses all the words that are left, so that a bad one is found before anything is done.
#[inline]
fn parse_all<'a, T>(
    mut args: Args<'a>,
    parse: impl Fn(&mut Args<'a>) -> Result<T, Error>,
) -> Result<SmallVec<[T; 8]>, Error> {
    let mut parsed = SmallVec::new();
    while !args.is_done() {
        fiber::step();
        parsed.push(parse(&mut args)?);
    }
    Ok(parsed)
}

/// The next word as an integer of at least 1.
fn positive(args: &mut Args, text: &'static str) -> Result<u64, Error> {
    args.parse::<i64>().ok().filter(|&number| number > 0).map(i64::cast_unsigned).ok_or(Error::new(text))
}

/// Propagates the first `count` words of a request.
fn log_words(log: &mut Log, args: Args, count: usize) {
    log.instead(|words| words.all(args.from(0).take(count)));
}

fn reply_figures(reply: &mut Replies, figures: &[(&str, u64)]) {
    for &(name, figure) in figures {
        reply.status(name);
        reply.integer(figure.try_into().unwrap_or(i64::MAX));
    }
}

/// Figures as `name:1 other:2`.
fn spell_figures(figures: &[(&str, u64)]) -> String {
    figures.iter().map(|(name, figure)| format!("{name}:{figure}")).collect::<Vec<_>>().join(" ")
}

/// Replies with an array that has an `answer` for each item.
#[inline]
fn reply_each<T: CustomType>(call: &mut Call, missing: Error, answer: impl Fn(&T, &[u8], &mut Replies)) -> Outcome {
    let sketch = existing::<T>(call.keys, call.args, missing)?;
    let (sketch, items) = (sketch.value(), call.args.from(2));
    call.reply.array(items.len());
    items.for_each(|item| answer(sketch, item, call.reply));
    Ok(())
}

/// Says of each item whether a filter may hold it. A key of another type holds no item, and is no error.
#[inline]
fn reply_membership<T: CustomType>(call: &mut Call, is_array: bool, contains: impl Fn(&T, &[u8]) -> bool) -> Outcome {
    let filter = call.keys.read::<T>(call.args.parse()?).unwrap_or(None);
    let filter = filter.as_ref().map(Custom::value);
    if is_array {
        call.reply.array(call.args.len());
    }
    for item in call.args {
        call.reply.boolean(filter.is_some_and(|filter| contains(filter, item)));
    }
    Ok(())
}
