//! Setting whole strings, and their TTLs with them.

use super::comparison::Comparison;
use super::{expire_unwritten, log_set, reply_text};
use crate::commands::counts::parse_at_least;
use crate::commands::generic::{expire_at, persist_key};
use crate::commands::key_spec::{KeyFlags, REPLACE, UPDATE};
use crate::commands::prelude::*;
use crate::commands::time_form::{TimeForm, has_passed};
use crate::keyspace::Write;
use crate::types::string::{self, Text};

/// Sets a key to a string, whatever it held. The caller then says `changed`.
#[inline(always)]
fn put<'a>(call: &'a mut Call, key: Key<'a>, value: &[u8], deadline: Deadline) -> Write<'a> {
    let packs = string::packs(value.len());
    let mut write = call.keys.put_packed(key, Kind::String, if packs { value } else { &[] }, deadline);
    if !packs {
        write.set_value(call.context.big_string.take().unwrap_or_else(|| Text::value_of(value)));
    }
    write
}

const SET: Event = Event::string("set");

/// As [`put`], with the events of `SET`.
#[inline(always)]
fn store(call: &mut Call, key: Key, value: &[u8], deadline: Deadline) {
    let mut write = put(call, key, value, deadline);
    write.changed(SET);
    if let Deadline::AtMs(_) = deadline {
        write.changed(Event::EXPIRE);
    }
}

/// As [`store`], and propagates it as a plain `SET`.
#[inline]
fn store_and_log(call: &mut Call, key: Key, value: &[u8], deadline: Deadline) {
    store(call, key, value, deadline);
    log_set(call.log, key, value, deadline);
}

/// The options of `SET`, `MSETEX` and `GETEX` that decide the key's TTL. One may be repeated, but not mixed with another.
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

/// The options that `SET` and `MSETEX` share.
#[derive(Default)]
struct Options<'a> {
    must_exist: Option<bool>,
    lifetime: Lifetime<'a>,
}

impl<'a> Options<'a> {
    #[inline]
    fn add(&mut self, option: &str, args: &mut Args<'a>) -> Outcome {
        match option {
            "NX" if self.must_exist != Some(true) => self.must_exist = Some(false),
            "XX" if self.must_exist != Some(false) => self.must_exist = Some(true),
            other => self.lifetime.add(other, "KEEPTTL", args)?,
        }
        Ok(())
    }

    #[inline]
    fn deadline(&self, call: &Call) -> Result<Deadline, Error> {
        Ok(match self.lifetime {
            Lifetime::Unstated => Deadline::Never,
            Lifetime::Reversed => Deadline::Keep,
            Lifetime::Timed(form, time) => Deadline::AtMs(form.positive_deadline_ms(call, time)?),
        })
    }

    #[inline]
    fn allow(&self, call: &mut Call, key: Key) -> bool {
        self.must_exist.is_none_or(|must_exist| call.keys.contains(key) == must_exist)
    }
}

command! {
    /// Sets a key to a string, whatever it held, or only if that meets a condition.
    "SET key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | IFDNE digest] [GET] \
     [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
    group = String, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading().union(KeyFlags::VARIABLE_FLAGS))], run = set, find_keys = key_of_set,
    string_at = 2
}

/// Only `GET` takes the right to read.
fn key_of_set(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    let reads = args.from(3).any(|word| word.eq_ignore_ascii_case(b"GET"));
    let flags = match reads {
        true => UPDATE.reading(),
        false if Comparison::is_among(args.from(3)) => UPDATE,
        false => REPLACE,
    };
    visit(1, flags);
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
    let mut options = Options::default();
    let mut returns_old = false;
    let mut condition: Option<(Comparison, &[u8])> = None;
    while let Some(option) = call.args.option() {
        let option = option.as_str();
        match Comparison::of_option(option) {
            // As in Redis, `NX` or `XX` may follow a comparison, but not come before it.
            Some(comparison) if options.must_exist.is_none() && condition.is_none_or(|(old, _)| old == comparison) => {
                condition = Some((comparison, call.args.parse()?));
            }
            None if option == "GET" => returns_old = true,
            _ => options.add(option, &mut call.args)?,
        }
    }
    let deadline = options.deadline(call)?;
    if returns_old {
        reply_text(call.reply, call.keys.read::<Text>(key)?);
    }
    let mut applies = options.allow(call, key);
    if let Some((comparison, operand)) = condition.filter(|_| applies) {
        // A key that is absent is no miss here.
        let text = if call.keys.contains(key) { call.keys.read::<Text>(key)? } else { None };
        applies = comparison.holds(text.as_ref(), operand)?;
    }
    match (returns_old, applies) {
        (true, _) => {}
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    match deadline {
        _ if !applies => {}
        Deadline::AtMs(deadline_ms) if has_passed(deadline_ms, call.keys) => expire_unwritten(call, key),
        _ => store_and_log(call, key, value, deadline),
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

command! {
    /// Sets several keys to strings with one TTL, if none of them exists (`NX`), if all do (`XX`), or in any case.
    "MSETEX numkeys key value [key value ...] [NX | XX] \
     [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
    group = String, arity = -4, flags = [Write, DenyOom], keys = [pairs_counted(1, REPLACE)], run = msetex
}

fn msetex(call: &mut Call) -> Outcome {
    const BAD_COUNT: Error = Error::new("ERR invalid numkeys value");
    let count = parse_at_least(&mut call.args, 1, BAD_COUNT)?;
    if i32::try_from(count).is_err() {
        return Err(BAD_COUNT);
    }
    let pairs = call.args.split_off(2 * count).ok_or(Error::new("ERR wrong number of key-value pairs"))?;
    let mut options = Options::default();
    while let Some(option) = call.args.option() {
        options.add(option.as_str(), &mut call.args)?;
    }
    let deadline = options.deadline(call)?;
    let applies = fiber::stepping(pairs.pairs()).all(|(key, _)| options.allow(call, key));
    call.reply.flag(applies);
    if !applies {
        return Ok(());
    }
    for (key, value) in fiber::stepping(pairs.pairs()) {
        // Here alone, Redis announces the TTL first.
        let mut write = put(call, key, value, deadline);
        if let Deadline::AtMs(_) = deadline {
            write.changed(Event::EXPIRE);
        }
        write.changed(SET);
        drop(write);
        log_set(call.log, key, value, deadline);
    }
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
