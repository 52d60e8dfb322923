//! Values as replies: as text, or in the protocol's own types.

use std::cell::Cell;

use super::Request;
use super::reading::{LONG_REPLY, MAX_REPLY_BYTES};
use crate::commands::prelude::*;
use crate::types::json::text::{Stopped, Style, Writer, Written};
use crate::types::json::{Number, Value};

pub const FORMAT_NEEDS_RESP3: Error = Error::new("ERR FORMAT argument is not supported on RESP2");
pub const WRONG_FORMAT: Error = Error::new("ERR wrong reply format");

thread_local! {
    /// Where text is made. A handler takes it, so another that runs while the first has paused gets its own.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// What `FORMAT` chooses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    /// Numbers, booleans and null in RESP3's types, and the rest as text.
    ExpandScalars,
    Expand,
}

impl Format {
    /// `text_name` is what the command calls [`Format::Text`].
    pub fn parse(request: &mut Request, text_name: &str) -> Result<Format, Error> {
        match request.text()? {
            "EXPAND" => Ok(Format::Expand),
            "EXPAND1" => Ok(Format::ExpandScalars),
            name if name == text_name => Ok(Format::Text),
            _ => Err(WRONG_FORMAT),
        }
    }
}

/// Replies with what `write` writes, as one string. A long one is written twice: to learn its length, and to send it.
#[inline]
pub fn text(reply: &mut Replies, style: &Style, write: impl Fn(&mut Writer) -> Written) {
    let mut text = SCRATCH.take();
    let mut earlier_bytes = 0;
    let mut count = |chunk: &[u8]| {
        earlier_bytes += chunk.len();
        if earlier_bytes > MAX_REPLY_BYTES { Err(Stopped) } else { Ok(()) }
    };
    match write(&mut Writer::new(&mut text, style, &mut count)) {
        Err(Stopped) => reply.error(LONG_REPLY.text()),
        Ok(()) if earlier_bytes == 0 => {
            fiber::step_over(text.len());
            reply.bulk(&text);
        }
        Ok(()) => long_text(reply, earlier_bytes + text.len(), style, &write),
    }
    text.clear();
    SCRATCH.set(text);
}

#[cold]
fn long_text(reply: &mut Replies, len: usize, style: &Style, write: &dyn Fn(&mut Writer) -> Written) {
    reply.stream();
    reply.bulk_with(len, |reply| {
        let mut text = Vec::new();
        let mut send = |chunk: &[u8]| {
            reply.encoded(chunk);
            if reply.is_cut_short() { Err(Stopped) } else { Ok(()) }
        };
        if write(&mut Writer::new(&mut text, style, &mut send)).is_ok() {
            reply.encoded(&text);
        }
    });
}

pub fn number(reply: &mut Replies, number: Number) {
    match number {
        Number::Integer(number) => reply.integer(number),
        _ => reply.double(number.to_float()),
    }
}

/// An item for each of `items`. The reply can no longer fail.
pub fn each<T>(reply: &mut Replies, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Replies, T)) {
    for item in fiber::stepping(items.into_iter()) {
        if reply.is_cut_short() {
            return;
        }
        reply.stream();
        write(reply, item);
    }
}

/// An array with an item for each of `items`. The reply can no longer fail.
pub fn array<T>(
    reply: &mut Replies,
    items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    write: impl FnMut(&mut Replies, T),
) {
    let items = items.into_iter();
    reply.array(items.len());
    each(reply, items, write);
}

pub fn count_or_null(reply: &mut Replies, count: Option<usize>) {
    match count {
        Some(count) => reply.count(count),
        None => reply.null(),
    }
}

pub fn formatted(reply: &mut Replies, value: Value, format: Format, style: &Style) {
    match (value, format) {
        (_, Format::Text) | (Value::String(_) | Value::Array(_) | Value::Object(_), Format::ExpandScalars) => {
            text(reply, style, |writer| writer.value(value));
        }
        (Value::Null, _) => reply.null(),
        (Value::Bool(yes), _) => reply.boolean(yes),
        (Value::Number(value), _) => number(reply, value),
        (Value::String(string), _) => reply.bulk(string),
        (Value::Array(entries), _) => {
            reply.array(entries.len());
            each(reply, entries.values(), |reply, value| formatted(reply, value, format, style));
        }
        (Value::Object(entries), _) => {
            reply.map(entries.len());
            each(reply, entries.iter(), |reply, (name, value)| formatted(reply.field(name), value, format, style));
        }
    }
}

/// The form of `JSON.RESP`, in which an array that starts with a bracket stands for a container.
pub fn bracketed(reply: &mut Replies, value: Value) {
    match value {
        Value::Null => reply.null(),
        Value::Bool(yes) => reply.status(if yes { "true" } else { "false" }),
        Value::Number(value) => number(reply, value),
        Value::String(string) => reply.bulk(string),
        Value::Array(entries) => {
            reply.array(1 + entries.len());
            reply.status("[");
            each(reply, entries.values(), bracketed);
        }
        Value::Object(entries) => {
            reply.array(1 + 2 * entries.len());
            reply.status("{");
            each(reply, entries.iter(), |reply, (name, value)| bracketed(reply.field(name), value));
        }
    }
}
