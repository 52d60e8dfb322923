//! `FCALL` and `FUNCTION`.

use std::sync::Arc;

use super::{has_flush_mode, key_count, split_keys, with_interpreter};
use crate::commands::prelude::*;
use crate::commands::{Guessed, help, needs_subcommand};
use crate::rdb::Fault;
use crate::rdb::payload::{self, Payload};
use crate::resp::glob;
use crate::script::bridge::{self, Subject};
use crate::script::guess;
use crate::script::library::{self, Instance, Loader};
use crate::script_store::{Libraries, Library};
use crate::server::{Rules, Server};
use crate::stats::joint::{Holder, SafeName};
use crate::stats::ticks;

const ENGINE: &str = "LUA";

command! {
    /// Calls a function.
    "FCALL function numkeys [key [key ...]] [arg [arg ...]]", group = Scripting, arity = -3,
    flags = [NoScript, Stale, SkipMonitor, MayReplicate, NoMandatoryKeys],
    keys = [keys_counted(2, UPDATE.reading())], run = fcall, takes_all_if = takes_all, guesses_if = guesses,
    writes_if = writes, script = holder, follows_links_if = |_| true, exclusive_if = links
}

command! {
    /// Calls a function that is flagged no-writes.
    "FCALL_RO function numkeys [key [key ...]] [arg [arg ...]]", group = Scripting, arity = -3,
    flags = [ReadOnly, NoScript, Stale, SkipMonitor, NoMandatoryKeys],
    keys = [keys_counted(2, READ)], run = fcall, script = holder, takes_all_if = takes_all, guesses_if = guesses,
    follows_links_if = |_| true
}

fn holder(request: Args, rules: &Rules, _: &Server) -> Option<Holder> {
    let (library, index) = rules.libraries.find(request.word(1))?;
    Some(Holder::Function(SafeName::of(library.functions[index].name.as_bytes())))
}

fn writes(request: Args, rules: &Rules, _: &Server) -> bool {
    bridge::may_write(rules.libraries.find(request.word(1)).map(|(library, index)| library.functions[index].flags))
}

fn takes_all(request: Args, rules: &Rules, _: &Server) -> bool {
    let found = rules.libraries.find(request.word(1));
    found.is_some_and(|(library, _)| bridge::takes_all(library.needs, key_count(request), rules))
}

fn guesses(request: Args, rules: &Rules, _: &Server) -> Option<Guessed> {
    let (library, index) = rules.libraries.find(request.word(1))?;
    bridge::guess_at(library.needs, library.strays(index)?, key_count(request), rules)
}

fn links(request: Args, rules: &Rules, server: &Server) -> bool {
    super::may_link(request, rules, server, || Some(rules.libraries.find(request.word(1))?.0.series))
}

fn fcall(call: &mut Call) -> Outcome {
    guess::keep_order(call)?;
    let rules = call.rules;
    let (library, index) = rules.libraries.find(call.args.parse()?).ok_or(Error::new("ERR Function not found"))?;
    let count = call.args.parse().map_err(|_| Error::new("ERR Bad number of keys provided"))?;
    let (keys, arguments) = split_keys(call.args, count)?;
    let function = &library.functions[index];
    let name = function.name.as_bytes();
    let subject = Subject {
        name,
        flags: Some(function.flags),
        needs: library.needs,
        strays: library.strays(index),
        keys,
        arguments,
    };
    with_interpreter(call, |call, interpreter| match &library.instance {
        Some(instance) => {
            let mut instance = instance.lock();
            let Instance { engine, functions } = instance.downcast_mut().expect("`library::load` made it");
            bridge::run(call, engine, functions[index], &subject)
        }
        None => {
            let limit_bytes = rules.config.lua_memory_limit;
            let (engine, functions) = interpreter.prepare_library(library, limit_bytes, &mut Loader::patient())?;
            bridge::run(call, engine, functions[index], &subject)
        }
    })
}

command! {
    /// Manages libraries of functions.
    "FUNCTION", group = Scripting, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "FUNCTION|HELP", group = Scripting, arity = 2, flags = [Loading, Stale], run = help
}

/// The libraries to come, which are dropped if the command then fails.
fn amend<'a>(call: &'a mut Call) -> &'a mut Libraries {
    Arc::make_mut(&mut call.amend().libraries)
}

/// Counts a change that has succeeded, so that the request is propagated.
fn note_change(call: &mut Call) {
    call.keys.journal.changes += 1;
}

command! {
    /// Adds a library, or with REPLACE overwrites one, and returns its name.
    "FUNCTION|LOAD [REPLACE] function-code", group = Scripting, arity = -3,
    flags = [Write, DenyOom, NoScript, Exclusive], run = load
}

fn load(call: &mut Call) -> Outcome {
    let mut replaces = false;
    while call.args.len() > 1 {
        replaces = call.args.keyword("REPLACE");
        if !replaces {
            return Err(Error::quoting("ERR Unknown option given: ", call.args.parse()?, ""));
        }
    }
    let source = call.args.parse()?;
    let limit_bytes = call.rules.config.lua_memory_limit;
    let library = library::load(amend(call), source, replaces, limit_bytes)?;
    note_change(call);
    call.reply.bulk(&library.name);
    Ok(())
}

command! {
    /// Deletes a library and its functions.
    "FUNCTION|DELETE library-name", group = Scripting, arity = 3, flags = [Write, NoScript, Exclusive], run = delete
}

fn delete(call: &mut Call) -> Outcome {
    let name = String::from_utf8_lossy(call.args.parse()?);
    if !amend(call).remove(&name) {
        return Err(Error::new("ERR Library not found"));
    }
    note_change(call);
    call.reply.ok();
    Ok(())
}

command! {
    /// Deletes every library.
    "FUNCTION|FLUSH [ASYNC|SYNC]", group = Scripting, arity = -2, flags = [Write, NoScript, Exclusive], run = flush
}

fn flush(call: &mut Call) -> Outcome {
    call.takes_at_most(1)?;
    if !has_flush_mode(call.args) {
        return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    let flushed = std::mem::take(&mut call.amend().libraries);
    if call.args.keyword("ASYNC") {
        // Each library may have an interpreter to free. The index goes first, since it refers to them all.
        let shard = call.keys.shard_mut(0);
        flushed.iter().for_each(|library| shard.drop_later(library.clone()));
        shard.drop_later(flushed);
    }
    note_change(call);
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns all libraries as one payload for FUNCTION RESTORE.
    "FUNCTION|DUMP", group = Scripting, arity = 2, flags = [NoScript], run = dump
}

fn dump(call: &mut Call) -> Outcome {
    let sources = call.rules.libraries.iter().map(|library| &*library.source);
    call.reply.bulk(payload::dump_functions(sources, call.rules.config.rdbcompression));
    Ok(())
}

command! {
    /// Adds the libraries in a payload: beside the others, in place of their namesakes, or in place of all.
    "FUNCTION|RESTORE serialized-value [FLUSH|APPEND|REPLACE]", group = Scripting, arity = -3,
    flags = [Write, DenyOom, NoScript, Exclusive], run = restore
}

fn restore(call: &mut Call) -> Outcome {
    call.takes_at_most(2)?;
    let (payload, policy): (&[u8], Option<Keyword>) = call.args.parse()?;
    let policy = policy.as_ref().map_or("APPEND", Keyword::as_str);
    if !["FLUSH", "APPEND", "REPLACE"].contains(&policy) {
        return Err(Error::new("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE."));
    }
    let restored = read_libraries(payload, call.rules.config.lua_memory_limit)?;
    let libraries = amend(call);
    if policy == "FLUSH" {
        *libraries = Libraries::default();
    }
    for library in restored.iter() {
        if libraries.remove(&library.name) && policy == "APPEND" {
            return Err(format!("ERR Library {} already exists", library.name).into());
        }
    }
    restored.iter().try_for_each(|library| libraries.insert(library.clone()))?;
    note_change(call);
    call.reply.ok();
    Ok(())
}

fn read_libraries(payload: &[u8], limit_bytes: usize) -> Result<Libraries, Error> {
    let payload = Payload::open(payload).map_err(|_| Error::new("ERR DUMP payload version or checksum are wrong"))?;
    let sources = payload.functions().map_err(|error| match error.fault {
        Fault::UnknownType(_) => Error::new("ERR given type is not a function"),
        _ => Error::new("ERR Failed loading library payload"),
    })?;
    let mut libraries = Libraries::default();
    sources.iter().try_for_each(|source| library::load(&mut libraries, source, false, limit_bytes).map(drop))?;
    Ok(libraries)
}

command! {
    /// Describes the libraries and their functions.
    "FUNCTION|LIST [LIBRARYNAME library-name-pattern] [WITHCODE]", group = Scripting, arity = -2,
    flags = [NoScript], run = list
}

fn list(call: &mut Call) -> Outcome {
    let mut pattern = None;
    let mut with_code = false;
    while !call.args.is_done() {
        if !with_code && call.args.keyword("WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && call.args.keyword("LIBRARYNAME") {
            pattern = Some(call.args.next().ok_or(Error::new("ERR library name argument was not given"))?);
        } else {
            return Err(Error::quoting("ERR Unknown argument ", call.args.parse()?, ""));
        }
    }
    let is_wanted =
        |library: &&Arc<Library>| glob::matches_ignoring_case(pattern.unwrap_or(b"*"), library.name.as_bytes());
    let libraries: Vec<_> = call.rules.libraries.iter().filter(is_wanted).collect();
    call.reply.array(libraries.len());
    for library in libraries {
        describe(library, with_code, call.reply);
    }
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Replies) {
    reply.map(3 + usize::from(with_code));
    reply.field("library_name").bulk(&library.name);
    reply.field("engine").bulk(ENGINE);
    reply.field("functions").array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        reply.field("name").bulk(&function.name);
        reply.field("description").bulk_or_null(function.description.as_ref());
        let flags = function.flags.names();
        reply.field("flags").set(flags.len());
        for flag in flags {
            reply.status(flag);
        }
    }
    if with_code {
        reply.field("library_code").bulk(&library.source);
    }
}

command! {
    /// Stops the running function, unless it has written.
    "FUNCTION|KILL", group = Scripting, arity = 2, flags = [NoScript, AllowBusy], run = kill
}

fn kill(call: &mut Call) -> Outcome {
    call.server.scripts.running.kill(true).map(|()| call.reply.ok())
}

command! {
    /// Describes the running function, and counts libraries and functions.
    "FUNCTION|STATS", group = Scripting, arity = 2, flags = [NoScript, AllowBusy], run = stats
}

fn stats(call: &mut Call) -> Outcome {
    let reply = &mut *call.reply;
    let libraries = &call.rules.libraries;
    let running = &call.server.scripts.running;
    if running.runners().iter().any(|runner| runner.is_busy && runner.function.is_none()) {
        return Err(running.busy_error());
    }
    reply.map(2);
    reply.bulk("running_script");
    match running.runners().iter().find_map(|runner| Some((runner.function.as_ref()?, runner))) {
        Some((name, runner)) => {
            reply.map(3);
            reply.field("name").bulk(name);
            reply.field("command").bulks(runner.request.args());
            let duration_us = ticks::to_micros(ticks::now().saturating_sub(runner.started_ticks));
            reply.field("duration_ms").count(duration_us as usize / 1000);
        }
        None => reply.null(),
    }
    reply.field("engines").map(1);
    reply.field(ENGINE).map(2);
    reply.field("libraries_count").count(libraries.iter().len());
    reply.field("functions_count").count(libraries.function_count());
    Ok(())
}
