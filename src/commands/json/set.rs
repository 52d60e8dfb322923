//! Putting values in place, and taking them away.

use std::borrow::Cow;

use super::editing::{Edit, Growth, Limits, STEPS_PER_EDIT, discard, take_or_copy};
use super::reading::root_of;
use super::{Request, WRONG_TYPE, malformed, parse_value};
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::types::custom::Custom;
use crate::types::json::path::{Path, Places};
use crate::types::json::{EmptiedRoot, Json, Node, Parsed, Step, Trash, Value};

const NEEDS_ROOT: Error = Error::new("ERR new objects must be created at the root");

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Always,
    IfMissing,
    IfPresent,
}

/// What becomes of a value that is already there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Replace,
    Merge,
}

/// Where a value is to go.
enum Target<'a> {
    Root,
    Values(Places),
    /// Under a new name, at this place, if that holds an object.
    NewName(Places, Cow<'a, str>),
    Nowhere,
}

impl<'a> Target<'a> {
    #[inline]
    fn find(
        root: Option<Value>,
        path: Path<'a>,
        condition: Condition,
        limits: &mut Limits,
    ) -> Result<Target<'a>, Error> {
        let root = match (root, condition) {
            (None, Condition::IfPresent) => return Ok(Target::Nowhere),
            (Some(_), Condition::IfMissing) if path.is_root() => return Ok(Target::Nowhere),
            _ if path.is_root() => return Ok(Target::Root),
            _ => root.ok_or(NEEDS_ROOT)?,
        };
        let mut query = path.compile().map_err(malformed)?;
        let places = limits.places(&query, root, |_| true)?;
        let exists = places.wanted > 0;
        match condition {
            Condition::Always | Condition::IfPresent if exists => return Ok(Target::Values(places)),
            Condition::IfPresent => return Ok(Target::Nowhere),
            _ if !query.is_definite() => return Err(Error::new("Err wrong static path")),
            _ if exists => return Ok(Target::Nowhere),
            _ => {}
        }
        let name = query.pop_name().ok_or(Error::new("ERR array index out of range"))?;
        Ok(Target::NewName(limits.places(&query, root, |_| true)?, name))
    }

    /// Readies it for this value, which must keep the document within the limits.
    #[inline]
    fn prepare(&mut self, root: Option<Value>, value: &Parsed, method: Method, limits: &mut Limits) -> Outcome {
        match (self, root) {
            (Target::Values(places), Some(root)) => {
                if method == Method::Replace {
                    places.keep_outermost();
                }
                limits.check(root, places, Growth::of(value))
            }
            (Target::NewName(places, _), Some(root)) => limits.check(root, places, Growth::inside([value])),
            (Target::Root, Some(root)) if method == Method::Merge => limits.check_size(root, value.node.memory()),
            _ => limits.check_size(Value::Null, value.node.memory()),
        }
    }

    /// Says whether it has changed anything.
    #[inline]
    fn put(&self, json: &mut Custom<Json, Write>, mut value: Node, method: Method, trash: &mut Trash) -> bool {
        match self {
            Target::Nowhere => false,
            Target::Root if json.is_new() || method == Method::Replace => {
                json.set(Json { root: value });
                true
            }
            Target::Root => {
                json.value_mut().root.merge(value, trash);
                true
            }
            Target::Values(places) => {
                let mut has_changed = false;
                for (count, place) in (1..).zip(places.iter().flatten()) {
                    fiber::steps(STEPS_PER_EDIT);
                    let value = take_or_copy(&mut value, count == places.wanted);
                    let put = |old: &mut Node| match method {
                        Method::Replace => trash.add(std::mem::replace(old, value)),
                        Method::Merge => old.merge(value, trash),
                    };
                    has_changed |= json.value_mut().root.edit(place, put).is_some();
                }
                has_changed
            }
            Target::NewName(places, name) => {
                // An earlier part of a `JSON.MSET` may have replaced the object, or have added the name.
                let add = |object: &mut Node| {
                    let name = name.as_bytes();
                    object.value().as_object().filter(|entries| entries.get(Step::Name(name)).is_none())?;
                    object.add(name, value);
                    Some(())
                };
                places.iter().flatten().next().and_then(|place| json.value_mut().root.edit(place, add)?).is_some()
            }
        }
    }
}

command! {
    /// Sets the values at a path of a JSON document, or adds one under a new name.
    "JSON.SET key path value [NX | XX]", group = Json, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = |call| put(call, Method::Replace, Event::module("json.set"))
}

command! {
    /// Merges a patch into the values at a path of a JSON document, as RFC 7396 says.
    "JSON.MERGE key path value", group = Json, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = |call| put(call, Method::Merge, Event::module("json.merge"))
}

fn is_from_aof(call: &Call) -> bool {
    call.is_replayed() && call.rules.is_loading
}

fn put(call: &mut Call, method: Method, event: Event) -> Outcome {
    let mut request = Request::of(call);
    let (key, path, text) = (request.word()?, request.path()?, request.text()?);
    let condition = parse_options(&mut request, method, is_from_aof(call))?;
    // It has succeeded once, perhaps only because a `JSON.DEL` had deleted the key there.
    let condition = if path.is_root() && condition == Condition::IfMissing && call.is_replayed() {
        Condition::Always
    } else {
        condition
    };
    let mut limits = Limits::of(call);
    let mut json = call.keys.write_or_create::<Json>(key).or(Err(WRONG_TYPE))?;
    let value = parse_value(text)?;
    let root = (!json.is_new()).then(|| json.value().root.value());
    let mut target = Target::find(root, path, condition, &mut limits)?;
    target.prepare(root, &value, method, &mut limits)?;
    let mut trash = Trash::default();
    let has_changed = target.put(&mut json, value.node, method, &mut trash);
    json.changed_if(has_changed, event);
    drop(json);
    discard(call.keys, key, trash);
    if has_changed {
        call.reply.ok()
    } else {
        call.reply.null()
    }
    Ok(())
}

#[inline]
fn parse_options(request: &mut Request, method: Method, is_from_aof: bool) -> Result<Condition, Error> {
    let mut condition = Condition::Always;
    while !request.args.is_done() {
        let takes_condition = method == Method::Replace && condition == Condition::Always;
        match Keyword::new(request.text()?.as_bytes()).as_str() {
            "NX" if takes_condition => condition = Condition::IfMissing,
            "XX" if takes_condition => condition = Condition::IfPresent,
            "FORMAT" if matches!(request.text()?, "JSON" | "STRING") => {}
            "FORMAT" => return Err(Error::new("ERR wrong format")),
            // RedisJSON 8.8 then rounds arrays of floats. A file's numbers may stay exact, but a replica's may not differ.
            "FPHA" if is_from_aof => _ = request.word()?,
            "FPHA" => return Err(Error::new("ERR FPHA is not supported")),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(condition)
}

command! {
    /// Sets values in several JSON documents at once.
    "JSON.MSET key path value [key path value ...]", group = Json, arity = -4, flags = [Write, DenyOom],
    keys = [keys_from(1, -1, 3, UPDATE.reading())], run = mset
}

/// Every path is looked up before anything changes.
fn mset(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let mut limits = Limits::of(call);
    let mut parts = Vec::new();
    while let Some(key) = request.args.next() {
        call.keys.contains(key);
        let root = call.keys.peek(key).map(|entry| root_of(entry.stored()).ok_or(WRONG_TYPE)).transpose()?;
        let mut target = Target::find(root, request.path()?, Condition::Always, &mut limits)?;
        let value = parse_value(request.text()?)?;
        target.prepare(root, &value, Method::Replace, &mut limits)?;
        parts.push((key, target, value.node));
    }
    for (key, target, value) in parts {
        let mut json = call.keys.write_or_create::<Json>(key)?;
        let mut trash = Trash::default();
        let has_changed = target.put(&mut json, value, Method::Replace, &mut trash);
        json.changed_if(has_changed, Event::module("json.mset"));
        drop(json);
        discard(call.keys, key, trash);
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Deletes the values at a path of a JSON document, or the key if that is the root.
    "JSON.DEL key [path]", group = Json, arity = -2, flags = [Write], keys = [key_at(1, UPDATE.reading())], run = delete
}

command! {
    /// Does what `JSON.DEL` does.
    "JSON.FORGET key [path]", group = Json, arity = -2, flags = [Write], keys = [key_at(1, UPDATE.reading())],
    run = delete
}

const DELETION: Event = Event::module("json.del");

fn delete(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let (key, path) = (request.word()?, request.path_or_root()?);
    let mut limits = Limits::of(call);
    let Some(mut json) = call.keys.write::<Json>(key).or(Err(WRONG_TYPE))? else {
        call.reply.count(0);
        return Ok(());
    };
    if path.is_root() {
        json.into_place().delete(DELETION);
        call.reply.count(1);
        return Ok(());
    }
    let mut places = limits.places(&path.compile().map_err(malformed)?, json.value().root.value(), |_| true)?;
    places.keep_outermost();
    let mut trash = Trash::default();
    let mut count = 0;
    for (container, step) in places.iter().flatten().filter_map(|place| place.split_last()) {
        fiber::steps(STEPS_PER_EDIT);
        if let Some(removed) = json.value_mut().root.edit(container, |node| node.remove(step)).flatten() {
            trash.add(removed);
            count += 1;
        }
    }
    let is_emptied = count > 0 && json.value().root.entries().is_empty();
    json.changed_if(count > 0, DELETION);
    drop(json);
    discard(call.keys, key, trash);
    if is_emptied {
        settle_emptied_root(call, key)?;
    }
    call.reply.count(count);
    Ok(())
}

/// Servers differ on whether the key stays. A replay follows its source, and what is passed on means the same to all.
#[cold]
fn settle_emptied_root(call: &mut Call, key: Key) -> Outcome {
    let rule = if call.is_replayed() { call.rules.emptied_json_root } else { EmptiedRoot::Stays };
    if rule == EmptiedRoot::Unknown && !is_from_aof(call) {
        return Err(Error::new("ERR cannot tell whether the master deletes a key whose JSON root becomes empty"));
    }
    if rule == EmptiedRoot::IsDeleted {
        call.keys.write_any(key).expect("it was just seen").delete(Event::NONE);
        call.log.instead(|words| words.push(b"JSON.DEL").push(key));
    } else {
        call.log.instead(|words| words.push(b"JSON.CLEAR").push(key));
    }
    Ok(())
}

command! {
    /// Empties the containers at a path of a JSON document, and sets the numbers there to zero.
    "JSON.CLEAR key [path]", group = Json, arity = -2, flags = [Write], keys = [key_at(1, UPDATE.reading())], run = clear
}

fn clear(call: &mut Call) -> Outcome {
    let has_contents = |value: Value| match value {
        Value::Number(number) => number.to_float() != 0.0,
        _ => value.entries().is_some_and(|entries| !entries.is_empty()),
    };
    let mut request = Request::of(call);
    let edit = Edit::new(request.word()?, request.path_or_root()?, Event::module("json.clear"), has_contents);
    let results = edit.apply(call, |node, trash, _| {
        let entries = node.value().entries();
        let cleared = entries.map_or_else(|| Node::scalar(Value::integer(0)), |entries| Node::empty(entries.is_object));
        trash.add(std::mem::replace(node, cleared));
        Ok(())
    })?;
    call.reply.count(results.iter().flatten().count());
    Ok(())
}
