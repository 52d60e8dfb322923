//! Reading values whole.

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::reading::{Reader, read, root_of};
use super::replies::{self, FORMAT_NEEDS_RESP3, Format};
use super::{Request, as_text, no_path};
use crate::commands::prelude::*;
use crate::types::json::Value;
use crate::types::json::path::{Matches, Path};
use crate::types::json::text::{Style, Writer, Written};

command! {
    /// Returns the values at some paths of a JSON document, as text.
    "JSON.GET key [INDENT indent] [NEWLINE newline] [SPACE space] [path [path ...]] [FORMAT STRING | EXPAND1 | EXPAND]",
    group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = get
}

struct Options<'a> {
    paths: SmallVec<[Path<'a>; 2]>,
    style: Style<'a>,
    format: Format,
}

impl<'a> Options<'a> {
    #[inline]
    fn parse(request: &mut Request<'a>, is_resp3: bool) -> Result<Options<'a>, Error> {
        let mut options = Options { paths: SmallVec::new(), style: Style::default(), format: Format::Text };
        // A word that is not text ends the request.
        while let Some(Ok(word)) = request.args.next().map(str::from_utf8) {
            let is = |keyword: &str| word.eq_ignore_ascii_case(keyword);
            if word.starts_with(['$', '.']) {
                options.paths.push(Path::new(word));
            } else if is("INDENT") {
                options.style.indent = request.text()?.as_bytes();
            } else if is("NEWLINE") {
                options.style.newline = request.text()?.as_bytes();
            } else if is("SPACE") {
                options.style.space = request.text()?.as_bytes();
            } else if is("FORMAT") {
                if !is_resp3 && options.paths.is_empty() {
                    return Err(FORMAT_NEEDS_RESP3);
                }
                let format = Format::parse(request, "STRING")?;
                options.format = if is_resp3 { format } else { Format::Text };
            } else if !is("NOESCAPE") {
                options.paths.push(Path::new(word));
            }
        }
        if options.paths.is_empty() {
            options.paths.push(Path::DEFAULT);
        }
        Ok(options)
    }

    /// About how many times longer white space makes the text.
    fn growth(&self) -> usize {
        1 + self.style.len()
    }
}

fn get(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let key = request.word()?;
    let options = Options::parse(&mut request, call.reply.is_resp3())?;
    let Some(root) = read(call.keys, key)? else {
        call.reply.null();
        return Ok(());
    };
    let mut reader = Reader::new(call.context, root.memory());
    match options.paths[..] {
        _ if options.format != Format::Text => get_expanded(&mut reader, call.reply, root, &options),
        [path] => {
            let matches = reader.select(path, root)?;
            if path.is_legacy && matches.is_empty() {
                return Err(no_path(&path.normalized()));
            }
            reader.foresee(&matches, options.growth())?;
            replies::text(call.reply, &options.style, |writer| write_matches(writer, &matches, path.is_legacy));
            Ok(())
        }
        _ => get_several(&mut reader, call.reply, root, &options),
    }
}

#[inline]
fn write_matches(writer: &mut Writer, matches: &[Value], is_legacy: bool) -> Written {
    if is_legacy { writer.value(matches[0]) } else { writer.array(matches) }
}

/// An object with the paths for names. One that is malformed is left out, and one JSONPath makes them all such.
fn get_several(reader: &mut Reader, reply: &mut Replies, root: Value, options: &Options) -> Outcome {
    let is_legacy = options.paths.iter().all(|path| path.is_legacy);
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    for path in fiber::stepping(options.paths.iter()).filter(|path| seen.insert(path.text)) {
        let Ok(query) = path.compile() else { continue };
        let matches = reader.run(&query, root, is_legacy)?;
        if is_legacy && matches.is_empty() {
            return Err(no_path(path.text));
        }
        found.push((path.text, matches));
    }
    reader.foresee(found.iter().flat_map(|(_, matches)| matches), options.growth())?;
    replies::text(reply, &options.style, |writer| {
        writer.container(true, &found, |writer, (path, matches)| {
            writer.name(path.as_bytes())?;
            write_matches(writer, matches, is_legacy)
        })
    });
    Ok(())
}

/// An array of matches for each path, of either kind.
fn get_expanded(reader: &mut Reader, reply: &mut Replies, root: Value, options: &Options) -> Outcome {
    let select = |path: &Path| path.compile().map_or(Ok(Matches::new()), |query| reader.run(&query, root, false));
    let found = options.paths.iter().map(select).collect::<Result<Vec<_>, _>>()?;
    reader.foresee(found.iter().flatten(), options.growth())?;
    replies::array(reply, &found, |reply, matches| {
        replies::array(reply, matches, |reply, &value| {
            replies::formatted(reply, value, options.format, &options.style)
        });
    });
    Ok(())
}

command! {
    /// Returns the values at one path of several JSON documents.
    "JSON.MGET key [key ...] path", group = Json, arity = -3, flags = [ReadOnly], keys = [keys_from(1, -2, 1, READ)],
    run = mget
}

/// A key of another type gives null, and so does every key if the path is malformed.
fn mget(call: &mut Call) -> Outcome {
    let path = Path::new(as_text(call.args.word(call.args.total() - 1))?);
    let keys = call.args.take(call.args.len() - 1);
    keys.clone().for_each(|key| _ = call.keys.read_any(key));
    let roots: Vec<_> = keys.map(|key| root_of(call.keys.peek(key)?.stored())).collect();
    let mut reader = Reader::new(call.context, roots.iter().flatten().map(|root| root.memory()).sum());
    let query = path.compile().ok();
    let mut found = Vec::with_capacity(roots.len());
    for root in roots {
        let matches = query.as_ref().zip(root).map(|(query, root)| reader.run(query, root, path.is_legacy));
        found.push(matches.transpose()?.filter(|matches| !(path.is_legacy && matches.is_empty())));
    }
    reader.foresee(found.iter().flatten().flatten(), 1)?;
    replies::array(call.reply, &found, |reply, matches| match matches {
        Some(matches) => {
            replies::text(reply, &Style::default(), |writer| write_matches(writer, matches, path.is_legacy))
        }
        None => reply.null(),
    });
    Ok(())
}

command! {
    /// Returns the values at a path of a JSON document, in the protocol's own types.
    "JSON.RESP key [path]", group = Json, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = resp
}

fn resp(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let (key, path) = (request.word()?, request.path_or_root()?);
    let Some(root) = read(call.keys, key)? else {
        call.reply.null();
        return Ok(());
    };
    let mut reader = Reader::new(call.context, root.memory());
    let matches = reader.select(path, root)?;
    reader.foresee(&matches, 2)?;
    if path.is_legacy {
        replies::bracketed(call.reply, *matches.first().ok_or_else(|| no_path(&path.normalized()))?);
    } else {
        replies::array(call.reply, matches, replies::bracketed);
    }
    Ok(())
}
