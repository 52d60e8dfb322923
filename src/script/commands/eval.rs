//! `EVAL`, its variants, and `SCRIPT`.

use super::{has_flush_mode, key_count, may_link, split_keys, with_interpreter};
use crate::commands::prelude::*;
use crate::commands::{Guessed, help, needs_subcommand};
use crate::script::bridge::{self, Subject};
use crate::script::interpreter::{Interpreter, NO_SCRIPT, Naming};
use crate::script::{guess, header};
use crate::script_store::{Digest, SeriesUse};
use crate::server::{Rules, Server};
use crate::stats::joint::{Holder, SafeName};

command! {
    /// Runs a Lua script.
    "EVAL script numkeys [key [key ...]] [arg [arg ...]]", group = Scripting, arity = -3,
    flags = [NoScript, Stale, SkipMonitor, MayReplicate, NoMandatoryKeys],
    keys = [keys_counted(2, UPDATE.reading())],
    run = eval, script = eval_script,
    takes_all_if = eval_takes_all, guesses_if = eval_guesses, follows_links_if = |_| true, exclusive_if = eval_links,
    writes_if = |request, _, _| bridge::may_write(header::script_flags(request.word(1)).ok().flatten())
}

command! {
    /// Runs a Lua script that may not write.
    "EVAL_RO script numkeys [key [key ...]] [arg [arg ...]]", group = Scripting, arity = -3,
    flags = [ReadOnly, NoScript, Stale, SkipMonitor, NoMandatoryKeys],
    keys = [keys_counted(2, READ)],
    run = eval, script = eval_script,
    takes_all_if = eval_takes_all, guesses_if = eval_guesses, follows_links_if = |_| true
}

fn eval(call: &mut Call) -> Outcome {
    guess::keep_order(call)?;
    let source = call.args.parse()?;
    run(call, Naming::Source(source))
}

fn eval_script(request: Args, _: &Rules, server: &Server) -> Option<Holder> {
    holder(Naming::Source(request.word(1)), server)
}

fn eval_takes_all(request: Args, rules: &Rules, server: &Server) -> bool {
    takes_all(Naming::Source(request.word(1)), request, rules, server)
}

fn eval_guesses(request: Args, rules: &Rules, server: &Server) -> Option<Guessed> {
    guesses(Naming::Source(request.word(1)), request, rules, server)
}

command! {
    /// Runs a cached Lua script, named by its SHA-1 sum.
    "EVALSHA sha1 numkeys [key [key ...]] [arg [arg ...]]", group = Scripting, arity = -3,
    flags = [NoScript, Stale, SkipMonitor, MayReplicate, NoMandatoryKeys],
    keys = [keys_counted(2, UPDATE.reading())],
    run = evalsha, script = evalsha_script,
    takes_all_if = evalsha_takes_all, guesses_if = evalsha_guesses, writes_if = evalsha_writes,
    follows_links_if = |_| true, exclusive_if = evalsha_links
}

command! {
    /// Runs a cached Lua script that may not write.
    "EVALSHA_RO sha1 numkeys [key [key ...]] [arg [arg ...]]", group = Scripting, arity = -3,
    flags = [ReadOnly, NoScript, Stale, SkipMonitor, NoMandatoryKeys],
    keys = [keys_counted(2, READ)],
    run = evalsha, script = evalsha_script,
    takes_all_if = evalsha_takes_all, guesses_if = evalsha_guesses, follows_links_if = |_| true
}

fn evalsha(call: &mut Call) -> Outcome {
    guess::keep_order(call)?;
    let digest = Digest::parse(call.args.parse()?).ok_or(NO_SCRIPT)?;
    run(call, Naming::Digest(digest))
}

fn evalsha_script(request: Args, _: &Rules, server: &Server) -> Option<Holder> {
    holder(Naming::Digest(Digest::parse(request.word(1))?), server)
}

fn holder(naming: Naming, server: &Server) -> Option<Holder> {
    let cache = &server.scripts.cache;
    let digest = Interpreter::with(cache, |interpreter| Some(interpreter.find(naming, cache)?.digest))?;
    Some(Holder::Script(SafeName::of(digest.as_bytes())))
}

fn evalsha_writes(request: Args, _: &Rules, server: &Server) -> bool {
    let script = Digest::parse(request.word(1)).and_then(|digest| server.scripts.cache.get(&digest));
    bridge::may_write(script.and_then(|script| script.flags))
}

fn evalsha_takes_all(request: Args, rules: &Rules, server: &Server) -> bool {
    Digest::parse(request.word(1)).is_some_and(|digest| takes_all(Naming::Digest(digest), request, rules, server))
}

fn evalsha_guesses(request: Args, rules: &Rules, server: &Server) -> Option<Guessed> {
    guesses(Naming::Digest(Digest::parse(request.word(1))?), request, rules, server)
}

fn eval_links(request: Args, rules: &Rules, server: &Server) -> bool {
    may_link(request, rules, server, || series_use(Naming::Source(request.word(1)), rules, server))
}

fn evalsha_links(request: Args, rules: &Rules, server: &Server) -> bool {
    may_link(request, rules, server, || series_use(Naming::Digest(Digest::parse(request.word(1))?), rules, server))
}

fn series_use(naming: Naming, rules: &Rules, server: &Server) -> Option<SeriesUse> {
    let cache = &server.scripts.cache;
    Interpreter::with(cache, |interpreter| {
        Some(interpreter.preview(naming, cache, rules.config.lua_memory_limit)?.series)
    })
}

#[inline]
fn guesses(naming: Naming, request: Args, rules: &Rules, server: &Server) -> Option<Guessed> {
    let cache = &server.scripts.cache;
    Interpreter::with(cache, |interpreter| {
        let script = interpreter.preview(naming, cache, rules.config.lua_memory_limit)?;
        bridge::guess_at(script.needs, &script.strays, key_count(request), rules)
    })
}

/// A sum that the server does not know takes everything, so that it comes after any `EVAL` that brings its script.
#[inline]
fn takes_all(naming: Naming, request: Args, rules: &Rules, server: &Server) -> bool {
    let cache = &server.scripts.cache;
    let limit_bytes = rules.config.lua_memory_limit;
    let needs = Interpreter::with(cache, |interpreter| Some(interpreter.preview(naming, cache, limit_bytes)?.needs));
    needs.is_none_or(|needs| bridge::takes_all(needs, key_count(request), rules))
}

fn run(call: &mut Call, naming: Naming) -> Outcome {
    let count = call.args.parse()?;
    let (keys, arguments) = split_keys(call.args, count)?;
    with_interpreter(call, |call, interpreter| {
        let limit_bytes = call.rules.config.lua_memory_limit;
        let (engine, script, code) = interpreter.prepare(naming, &call.server.scripts.cache, limit_bytes)?;
        call.server.scripts.cache.touch(script);
        let name = script.digest.as_bytes();
        let strays = Some(&script.strays);
        bridge::run(
            call,
            engine,
            code,
            &Subject { name, flags: script.flags, needs: script.needs, strays, keys, arguments },
        )
    })
}

command! {
    /// Manages Lua scripts.
    "SCRIPT", group = Scripting, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "SCRIPT|HELP", group = Scripting, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Caches a script without running it, and returns its SHA-1 sum.
    "SCRIPT|LOAD script", group = Scripting, arity = 3, flags = [NoScript, Stale, Propagator], run = load
}

/// The propagator gives it a place in the order among the requests for sums that the cache lacks, which take that too.
fn load(call: &mut Call) -> Outcome {
    let naming = Naming::Source(call.args.parse()?);
    with_interpreter(call, |call, interpreter| {
        let cache = &call.server.scripts.cache;
        let (_, script, _) = interpreter.prepare(naming, cache, call.rules.config.lua_memory_limit)?;
        cache.pin(&script.digest);
        call.reply.bulk(script.digest.as_bytes());
        Ok(())
    })
}

command! {
    /// Says which of some scripts are cached.
    "SCRIPT|EXISTS sha1 [sha1 ...]", group = Scripting, arity = -3, flags = [NoScript, Propagator], run = exists,
    takes_all_if = |request, _, server| !request.from(2).all(|sum| is_cached(sum, server))
}

fn is_cached(sum: &[u8], server: &Server) -> bool {
    Digest::parse(sum).and_then(|digest| server.scripts.cache.get(&digest)).is_some()
}

fn exists(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len());
    for word in call.args {
        call.reply.flag(is_cached(word, call.server));
    }
    Ok(())
}

command! {
    /// Returns the source of a cached script, as in Valkey.
    "SCRIPT|SHOW sha1", group = Scripting, arity = 3, flags = [NoScript, Stale, Propagator], run = show,
    takes_all_if = |request, _, server| !is_cached(request.word(2), server)
}

fn show(call: &mut Call) -> Outcome {
    let script = Digest::parse(call.args.parse()?).and_then(|digest| call.server.scripts.cache.get(&digest));
    call.reply.bulk(&script.ok_or(NO_SCRIPT)?.source);
    Ok(())
}

command! {
    /// Empties the cache of scripts.
    "SCRIPT|FLUSH [ASYNC|SYNC]", group = Scripting, arity = -2, flags = [NoScript, Exclusive], run = flush
}

fn flush(call: &mut Call) -> Outcome {
    if !has_flush_mode(call.args) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    call.server.scripts.cache.flush();
    // This core drops its interpreter now, and each other within a second.
    call.server.scripts.heap_bytes.iter().for_each(|heap| heap.set(0));
    with_interpreter(call, |_, _| Ok(())).map(|()| call.reply.ok())
}

command! {
    /// Stops the running script, unless it has written.
    "SCRIPT|KILL", group = Scripting, arity = 2, flags = [NoScript, AllowBusy], run = kill
}

fn kill(call: &mut Call) -> Outcome {
    call.server.scripts.running.kill(false).map(|()| call.reply.ok())
}

command! {
    /// Takes only NO, since there is no Lua debugger.
    "SCRIPT|DEBUG YES|SYNC|NO", group = Scripting, arity = 3, flags = [NoScript], run = debug
}

fn debug(call: &mut Call) -> Outcome {
    match call.args.parse::<Keyword>()?.as_str() {
        "NO" => call.reply.ok(),
        "YES" | "SYNC" => return Err(Error::new("ERR The Lua debugger is not supported")),
        _ => return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
