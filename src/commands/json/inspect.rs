//! Reading facts about values: their types, lengths, names and sizes.

use super::reading::{Reader, read};
use super::replies::{self, count_or_null};
use super::{NO_KEY, Request, no_path, no_path_or, wrong_path_type};
use crate::commands::prelude::*;
use crate::types::json::path::{Matches, Path};
use crate::types::json::{Entries, Value};

/// What a request for a key and perhaps a path has found.
struct Found<'a> {
    path: Path<'a>,
    reader: Reader<'a>,
    reply: &'a mut Replies,
    /// There is none if the key is missing.
    root: Option<Value<'a>>,
}

impl<'a> Found<'a> {
    fn by(call: &'a mut Call) -> Result<Found<'a>, Error> {
        let mut request = Request::of(call);
        let key = request.word()?;
        let path = request.path().unwrap_or(Path::DEFAULT);
        let root = read(call.keys, key)?;
        Ok(Found { path, reader: Reader::new(call.context, root.map_or(0, Value::memory)), reply: call.reply, root })
    }

    /// The matches of a JSONPath.
    fn all(&mut self) -> Result<Matches<'a>, Error> {
        self.reader.select(self.path, self.root.ok_or(NO_KEY)?)
    }

    /// The match of a legacy path, which must have one if the key exists. `spelling` is how an error quotes the path.
    fn sole(&mut self, spelling: impl FnOnce(Path) -> String) -> Result<Option<Value<'a>>, Error> {
        let Some(root) = self.root else { return Ok(None) };
        self.reader.select(self.path, root)?.pop().map(Some).ok_or_else(|| no_path(&spelling(self.path)))
    }

    /// The match of a legacy path, if the key exists and the path is sound and has one.
    fn sole_if_any(&mut self) -> Result<Option<Value<'a>>, Error> {
        let Some((root, query)) = self.root.zip(self.path.compile().ok()) else { return Ok(None) };
        Ok(self.reader.run(&query, root, true)?.pop())
    }

    fn reply_counts(mut self, count: fn(Value) -> Option<usize>) -> Outcome {
        let matches = self.all()?;
        replies::array(self.reply, matches, |reply, value| count_or_null(reply, count(value)));
        Ok(())
    }
}

fn normalized(path: Path) -> String {
    path.normalized().into()
}

command! {
    /// Returns the type of each value at a path of a JSON document.
    "JSON.TYPE key [path]", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = type_of
}

fn type_of(call: &mut Call) -> Outcome {
    let mut found = Found::by(call)?;
    if found.reply.is_resp3() {
        found.reply.array(1);
    }
    if found.path.is_legacy || found.root.is_none() {
        let value = found.sole_if_any()?;
        found.reply.bulk_or_null(value.map(Value::type_name));
    } else {
        let matches = found.all()?;
        replies::array(found.reply, matches, |reply, value| reply.bulk(value.type_name()));
    }
    Ok(())
}

command! {
    /// Returns the length in bytes of each string at a path of a JSON document.
    "JSON.STRLEN key [path]", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = strlen
}

fn strlen(call: &mut Call) -> Outcome {
    let len = |value: Value| value.as_string().map(<[u8]>::len);
    let mut found = Found::by(call)?;
    if !found.path.is_legacy {
        return found.reply_counts(len);
    }
    let len =
        found.sole(normalized)?.map(|value| len(value).ok_or_else(|| wrong_path_type("string", value.type_name())));
    count_or_null(found.reply, len.transpose()?);
    Ok(())
}

command! {
    /// Returns the length of each array at a path of a JSON document.
    "JSON.ARRLEN key [path]", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = arrlen
}

fn arrlen(call: &mut Call) -> Outcome {
    let len = |value: Value| value.as_array().map(Entries::len);
    let mut found = Found::by(call)?;
    if !found.path.is_legacy {
        return found.reply_counts(len);
    }
    let array = found.sole(|path| path.text.into())?;
    let len = array.map(|value| len(value).ok_or_else(|| no_path_or(found.path.text, "not an array")));
    count_or_null(found.reply, len.transpose()?);
    Ok(())
}

command! {
    /// Returns the number of names in each object at a path of a JSON document.
    "JSON.OBJLEN key [path]", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = objlen
}

fn objlen(call: &mut Call) -> Outcome {
    let len = |value: Value| value.as_object().map(Entries::len);
    let mut found = Found::by(call)?;
    if !found.path.is_legacy {
        found.root.ok_or_else(|| no_path_or(found.path.text, "not an object"))?;
        return found.reply_counts(len);
    }
    let len = found.sole_if_any()?.map(|value| len(value).ok_or_else(|| wrong_path_type("object", value.type_name())));
    count_or_null(found.reply, len.transpose()?);
    Ok(())
}

command! {
    /// Returns the names in each object at a path of a JSON document.
    "JSON.OBJKEYS key [path]", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = objkeys
}

fn objkeys(call: &mut Call) -> Outcome {
    let names = |reply: &mut Replies, value: Value| match value.as_object() {
        Some(entries) => {
            reply.array(entries.len());
            replies::each(reply, entries.iter(), |reply, (name, _)| reply.bulk(name));
        }
        None => reply.null(),
    };
    let mut found = Found::by(call)?;
    if !found.path.is_legacy {
        let matches = found.all()?;
        found.reader.foresee(matches.iter().filter(|value| value.as_object().is_some()), 1)?;
        replies::array(found.reply, matches, names);
        return Ok(());
    }
    let value = found.sole_if_any()?;
    if value.is_some_and(|value| value.as_object().is_none()) {
        return Err(no_path_or(&found.path.normalized(), "not an object"));
    }
    found.reader.foresee(&value, 1)?;
    names(found.reply, value.unwrap_or(Value::Null));
    Ok(())
}

command! {
    /// Returns about how many bytes each value at a path of a JSON document takes.
    "JSON.DEBUG MEMORY key [path] | HELP", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(2, READ)],
    run = debug
}

fn debug(call: &mut Call) -> Outcome {
    if call.args.keyword("HELP") {
        call.reply.bulks(["MEMORY <key> [path] - reports memory usage", "HELP                - this message"]);
        return Ok(());
    }
    if !call.args.keyword("MEMORY") {
        return Err(Error::new("ERR unknown subcommand - try `JSON.DEBUG HELP`"));
    }
    let mut found = Found::by(call)?;
    if found.path.is_legacy {
        let bytes = found.sole(normalized)?.map_or(0, Value::memory);
        found.reply.count(bytes);
    } else if found.root.is_none() {
        found.reply.array(0);
    } else {
        found.reply_counts(|value| Some(value.memory()))?;
    }
    Ok(())
}
