//! Setting whole strings, and their TTLs with them.

use super::reply_text;
use crate::commands::generic::{expire_at, persist_key};
use crate::commands::key_spec::{KeyFlags, REPLACE, UPDATE};
use crate::commands::prelude::*;
use crate::commands::time_form::TimeForm;
use crate::types::string::{self, Text};

/// Sets a key to a string, whatever it held.
#[inline(always)]
fn store(call: &mut Call, key: Key, value: &[u8], deadline: Deadline) {
    let packs = string::packs(value.len());
    let mut write = call.keys.put_packed(key, Kind::String, if packs { value } else { &[] }, deadline);
    if !packs {
        write.set_value(call.context.big_string.take().unwrap_or_else(|| Text::value_of(value)));
    }
    write.changed(Event::string("set"));
    if let Deadline::AtMs(_) = deadline {
        write.changed(Event::EXPIRE);
    }
}

/// As [`store`], and propagates it as a `SET` that has no condition and no relative time.
#[inline]
fn store_and_log(call: &mut Call, key: Key, value: &[u8], deadline: Deadline) {
    store(call, key, value, deadline);
    call.log.instead(|words| match deadline {
        Deadline::Never => words.all([b"SET", key, value]),
        Deadline::Keep => words.all([b"SET", key, value, b"KEEPTTL"]),
        Deadline::AtMs(deadline_ms) => words.all([b"SET", key, value, b"PXAT"]).number(deadline_ms),
    });
}

/// The options of `SET` and `GETEX` that decide the key's TTL. One may be repeated, but not mixed with another.
#[derive(Clone, Copy, Default)]
enum Lifetime<'a> {
    #[default]
    Unstated,
    /// `KEEPTTL` or `PERSIST`: the opposite of what the command does by default.
    Reversed,
    Timed(TimeForm, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    fn add(&mut self, option: &str, reversal: &str, args: &mut Args<'a>) -> Outcome {
        *self = match (*self, TimeForm::of_option(option)) {
            (Lifetime::Unstated | Lifetime::Reversed, None) if option == reversal => Lifetime::Reversed,
            (Lifetime::Unstated, Some(form)) => Lifetime::Timed(form, args.parse()?),
            (Lifetime::Timed(earlier, _), Some(form)) if earlier == form => Lifetime::Timed(form, args.parse()?),
            _ => return Err(Error::SYNTAX),
        };
        Ok(())
    }
}

command! {
    /// Sets a key to a string, whatever it held.
    "SET key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-seconds | \
     PXAT unix-milliseconds | KEEPTTL]",
    group = String, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading().union(KeyFlags::VARIABLE_FLAGS))], run = set, find_keys = key_of_set,
    string_at = 2
}

/// Only `GET` takes the right to read.
fn key_of_set(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    let reads = args.from(3).any(|word| word.eq_ignore_ascii_case(b"GET"));
    visit(1, if reads { UPDATE.reading() } else { REPLACE });
}

fn set(call: &mut Call) -> Outcome {
    let (key, value): (Key, &[u8]) = call.args.parse()?;
    if !call.args.is_done() {
        return set_with_options(call, key, value);
    }
    store(call, key, value, Deadline::Never);
    call.reply.ok();
    Ok(())
}

fn set_with_options(call: &mut Call, key: Key, value: &[u8]) -> Outcome {
    let mut must_exist = None;
    let mut returns_old = false;
    let mut lifetime = Lifetime::default();
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "NX" if must_exist != Some(true) => must_exist = Some(false),
            "XX" if must_exist != Some(false) => must_exist = Some(true),
            "GET" => returns_old = true,
            other => lifetime.add(other, "KEEPTTL", &mut call.args)?,
        }
    }
    let deadline = match lifetime {
        Lifetime::Unstated => Deadline::Never,
        Lifetime::Reversed => Deadline::Keep,
        Lifetime::Timed(form, time) => Deadline::AtMs(form.positive_deadline_ms(call, time)?),
    };
    let applies = must_exist.is_none_or(|must_exist| call.keys.contains(key) == must_exist);
    match (returns_old, applies) {
        (true, _) => reply_text(call.reply, call.keys.read::<Text>(key)?),
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    if applies {
        store_and_log(call, key, value, deadline);
    }
    Ok(())
}

command! {
    /// Sets a key to a string, unless it exists.
    "SETNX key value", group = String, arity = 3, flags = [Write, DenyOom, Fast], keys = [key_at(1, CREATE)],
    run = msetnx, string_at = 2
}

command! {
    /// Sets several keys to strings, unless any of them exists.
    "MSETNX key value [key value ...]", group = String, arity = -3, flags = [Write, DenyOom],
    keys = [keys_from(1, -1, 2, CREATE)], run = msetnx
}

fn msetnx(call: &mut Call) -> Outcome {
    let pairs = keys_and_values(call)?;
    let all_new = !pairs.clone().any(|(key, _)| call.keys.contains(key));
    if all_new {
        pairs.for_each(|(key, value)| store(call, key, value, Deadline::Never));
    }
    call.reply.flag(all_new);
    Ok(())
}

command! {
    /// Sets several keys to strings, all at once.
    "MSET key value [key value ...]", group = String, arity = -3, flags = [Write, DenyOom],
    keys = [keys_from(1, -1, 2, REPLACE)], run = mset, join = Join::Ok
}

fn mset(call: &mut Call) -> Outcome {
    for (key, value) in keys_and_values(call)? {
        store(call, key, value, Deadline::Never);
    }
    call.reply.ok();
    Ok(())
}

#[inline]
fn keys_and_values<'a>(call: &Call<'a>) -> Result<impl Iterator<Item = (Key<'a>, &'a [u8])> + Clone + use<'a>, Error> {
    if call.args.len().is_multiple_of(2) {
        Ok(fiber::stepping(call.args.pairs()))
    } else {
        Err(Error::arity(call.command.name()))
    }
}

command! {
    /// Sets a key to a string that expires after some seconds.
    "SETEX key seconds value", group = String, arity = 4, flags = [Write, DenyOom], keys = [key_at(1, REPLACE)],
    run = |call| set_expiring(call, TimeForm::Seconds), string_at = 3
}

command! {
    /// Sets a key to a string that expires after some milliseconds.
    "PSETEX key milliseconds value", group = String, arity = 4, flags = [Write, DenyOom], keys = [key_at(1, REPLACE)],
    run = |call| set_expiring(call, TimeForm::Milliseconds), string_at = 3
}

fn set_expiring(call: &mut Call, form: TimeForm) -> Outcome {
    let (key, time, value): (Key, &[u8], &[u8]) = call.args.parse()?;
    let deadline_ms = form.positive_deadline_ms(call, time)?;
    store_and_log(call, key, value, Deadline::AtMs(deadline_ms));
    call.reply.ok();
    Ok(())
}

command! {
    /// Sets a key to a string, and returns the string that it held.
    "GETSET key value", group = String, arity = 3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = getset, string_at = 2
}

fn getset(call: &mut Call) -> Outcome {
    let (key, value): (Key, &[u8]) = call.args.parse()?;
    reply_text(call.reply, call.keys.read::<Text>(key)?);
    store_and_log(call, key, value, Deadline::Never);
    Ok(())
}

command! {
    /// Returns the string at a key, and sets or removes its TTL.
    "GETEX key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]",
    group = String, arity = -2, flags = [Write, Fast], keys = [key_at(1, UPDATE.reading())], run = getex
}

fn getex(call: &mut Call) -> Outcome {
    let (key, mut lifetime): (Key, _) = (call.args.parse()?, Lifetime::default());
    while let Some(option) = call.args.option() {
        lifetime.add(option.as_str(), "PERSIST", &mut call.args)?;
    }
    let text = call.keys.read::<Text>(key)?;
    let exists = text.is_some();
    reply_text(call.reply, text);
    match lifetime {
        Lifetime::Timed(form, time) if exists => expire_at(call, key, form.positive_deadline_ms(call, time)?),
        Lifetime::Reversed if persist_key(call, key) => call.log.instead(|words| words.push(b"PERSIST").push(key)),
        _ => {}
    }
    Ok(())
}
