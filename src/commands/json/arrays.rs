//! Searching and changing arrays.

use smallvec::SmallVec;

use super::editing::{Edit, Growth, Results, STEPS_PER_EDIT, discard, take_or_copy};
use super::reading::{Reader, read};
use super::replies::{self, FORMAT_NEEDS_RESP3, Format};
use super::{Request, no_path, no_path_or, parse_operand, parse_value, wrong_path_type};
use crate::commands::prelude::*;
use crate::types::json::path::{Path, from_start};
use crate::types::json::text::Style;
use crate::types::json::{Entries, Node, Parsed, Step, Trash, Value};

const NOT_AN_ARRAY: &str = "not an array";

fn is_array(value: Value) -> bool {
    value.as_array().is_some()
}

/// The element of an array of `len` that is nearest to an index.
fn nearest(index: i64, len: usize) -> usize {
    from_start(index, len).min(len.saturating_sub(1))
}

command! {
    /// Adds values to the end of each array at a path of a JSON document.
    "JSON.ARRAPPEND key path value [value ...]", group = Json, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = append
}

fn append(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let mut edit = Edit::parse(&mut request, Event::module("json.arrappend"), is_array)?;
    let lengths = add_values(call, &mut edit, request, Some)?;
    if edit.path.is_legacy && lengths.iter().all(Option::is_none) {
        return Err(no_path_or(edit.path.text, NOT_AN_ARRAY));
    }
    edit.reply_counts(call.reply, lengths, NOT_AN_ARRAY)
}

command! {
    /// Inserts values into each array at a path of a JSON document.
    "JSON.ARRINSERT key path index value [value ...]", group = Json, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = insert
}

fn insert(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let mut edit = Edit::parse(&mut request, Event::module("json.arrinsert"), is_array)?;
    edit.may_fail_late = true;
    let index = request.integer()?;
    let position = |len| (index.unsigned_abs() as usize <= len).then(|| from_start(index, len));
    let lengths = add_values(call, &mut edit, request, position)?;
    edit.reply_counts(call.reply, lengths, NOT_AN_ARRAY)
}

/// Adds the rest of the request to each array, at a position that follows from its length.
fn add_values(
    call: &mut Call,
    edit: &mut Edit,
    mut request: Request,
    position: impl Fn(usize) -> Option<usize>,
) -> Result<Results<usize>, Error> {
    let mut values = SmallVec::<[Parsed; 2]>::new();
    while values.is_empty() || !request.args.is_done() {
        fiber::step();
        values.push(parse_value(request.text()?)?);
    }
    edit.growth = Growth::inside(&values);
    edit.apply(call, |array, _, is_last| {
        let len = array.entries().len();
        let first = position(len).ok_or(Error::new("ERR index out of bounds"))?;
        for (position, value) in (first..).zip(&mut values) {
            fiber::steps(STEPS_PER_EDIT);
            array.insert(position, &[], take_or_copy(&mut value.node, is_last));
        }
        Ok(len + values.len())
    })
}

command! {
    /// Removes an element from each array at a path of a JSON document, and returns it.
    "JSON.ARRPOP key [FORMAT STRINGS | EXPAND1 | EXPAND] [path [index]]", group = Json, arity = -2, flags = [Write],
    keys = [key_at(1, UPDATE.reading())], run = pop
}

fn pop(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let key = request.word()?;
    let mut format = Format::Text;
    if request.args.len() > 1 && request.args.keyword("FORMAT") {
        format = Format::parse(&mut request, "STRINGS")?;
        if !call.reply.is_resp3() {
            return Err(FORMAT_NEEDS_RESP3);
        }
    }
    let path = request.path_or_root()?;
    let index = request.integer().unwrap_or(-1);
    if path.is_legacy && format != Format::Text {
        return Err(Error::new("Legacy paths are supported only with FORMAT STRINGS"));
    }
    // To a legacy path an empty array is a match, which gives null.
    let has_elements = |value: Value| value.as_array().is_some_and(|entries| !entries.is_empty());
    let edit = Edit::new(key, path, Event::module("json.arrpop"), if path.is_legacy { is_array } else { has_elements });
    let popped =
        edit.apply(call, |array, _, _| Ok(array.remove(Step::Index(nearest(index, array.entries().len())))))?;

    let reply_with = |reply: &mut Replies, element: Option<&Node>| match element {
        Some(element) => replies::formatted(reply, element.value(), format, &Style::default()),
        None => reply.null(),
    };
    if path.is_legacy {
        reply_with(call.reply, edit.last(popped.iter().map(Option::as_ref).collect(), NOT_AN_ARRAY)?.as_ref());
    } else {
        replies::array(call.reply, &popped, |reply, element| {
            reply_with(reply, element.as_ref().and_then(Option::as_ref))
        });
    }
    let mut trash = Trash::default();
    popped.into_iter().flatten().flatten().for_each(|element| trash.add(element));
    discard(call.keys, key, trash);
    Ok(())
}

command! {
    /// Keeps a range of each array at a path of a JSON document.
    "JSON.ARRTRIM key path start stop", group = Json, arity = -3, flags = [Write], keys = [key_at(1, UPDATE.reading())],
    run = trim
}

fn trim(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let edit = Edit::parse(&mut request, Event::module("json.arrtrim"), is_array)?;
    let (start, stop) = (request.integer()?, request.integer()?);
    let lengths = edit.apply(call, |array, trash, _| {
        let len = array.entries().len();
        let kept = from_start(start, len)..len.min(nearest(stop, len) + 1);
        array.trim(kept.clone(), trash);
        Ok(kept.len())
    })?;
    edit.reply_counts(call.reply, lengths, NOT_AN_ARRAY)
}

command! {
    /// Returns where a value first stands in each array at a path of a JSON document, or -1.
    "JSON.ARRINDEX key path value [start [stop]]", group = Json, arity = -4, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = index_of
}

fn index_of(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let (key, path, text): (Key, Path, &str) = (request.word()?, request.path()?, request.text()?);
    let mut bound = || if request.args.is_done() { Ok(0) } else { request.integer() };
    let (start, stop) = (bound()?, bound()?);
    request.args.end().map_err(|_| request.wrong_arity())?;
    call.context.foresee(Effort::of(0, text.len()).with_searching())?;
    let wanted = parse_operand(text)?.node;
    let root = read(call.keys, key)?.ok_or_else(|| no_path(path.text))?;
    let mut reader = Reader::new(call.context, root.memory());
    let matches = reader.select(path, root)?;
    reader.foresee(matches.iter().filter(|&&value| is_array(value)), 1)?;

    let search = |array: Entries| {
        let len = array.len();
        let indexes = nearest(start, len)..if stop == 0 { len } else { from_start(stop, len) };
        let mut elements = indexes.clone().zip(array.iter_from(indexes.start));
        elements
            .find(|(_, (_, element))| element.equals(wanted.value(), |a, b| a == b))
            .map_or(-1, |found| found.0 as i64)
    };
    if path.is_legacy {
        let value = matches.first().ok_or_else(|| no_path(&path.normalized()))?;
        call.reply.integer(search(value.as_array().ok_or_else(|| wrong_path_type("array", value.type_name()))?));
        return Ok(());
    }
    replies::array(call.reply, matches, |reply, value| match value.as_array() {
        Some(array) => reply.integer(search(array)),
        None => reply.null(),
    });
    Ok(())
}
