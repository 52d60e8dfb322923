//! The commands that take `FIELDS`: those that set, read and remove the TTLs of fields.

use super::{limits, open, or_empty};
use crate::commands::Log;
use crate::commands::prelude::*;
use crate::commands::time_form::TimeForm;
use crate::keyspace::{Expiry, Keys, Write};
use crate::resp::integer;
use crate::types::hash::{Field, Hash, MAX_DEADLINE_MS};

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const NOT_MET: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

const BAD_COUNT: Error = Error::new("ERR Number of fields must be a positive integer");

/// Takes the next word as an expiry time.
fn parse_deadline(call: &mut Call, form: TimeForm) -> Result<u64, Error> {
    match call.args.parse()? {
        ..0 => Err(Error::new("ERR invalid expire time, must be >= 0")),
        time => form.deadline_ms(call, time, MAX_DEADLINE_MS),
    }
}

/// Takes the key, whose type Redis checks before it reads the rest of the request.
fn parse_key<'a>(call: &mut Call<'a>) -> Result<Key<'a>, Error> {
    let key = call.args.parse()?;
    match call.keys.peek(key) {
        Some(entry) if entry.kind() != Kind::Hash => Err(Error::WRONG_TYPE),
        _ => Ok(key),
    }
}

fn parse_count(args: &mut Args) -> Option<usize> {
    usize::try_from(integer::parse(args.next()?)?).ok().filter(|&count| count > 0)
}

/// Reads `FIELDS count`, and returns the names that follow.
fn parse_names(mut args: Args, bad_count: Error) -> Result<Args, Error> {
    if !args.keyword("FIELDS") {
        return Err(Error::new("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    if parse_count(&mut args).ok_or(bad_count)? != args.len() {
        return Err(Error::new("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(args)
}

/// Gives fields one expiry time, or deletes them if it has passed, and then announces and propagates that.
struct Expiring<'a> {
    deadline_ms: u64,
    has_passed: bool,
    names: Vec<&'a [u8]>,
}

impl<'a> Expiring<'a> {
    fn new(deadline_ms: u64, keys: &Keys) -> Expiring<'a> {
        let has_passed = deadline_ms <= keys.now_ms && keys.expiry != Expiry::Ignore;
        Expiring { deadline_ms, has_passed, names: Vec::new() }
    }

    /// The field must exist.
    fn apply(&mut self, hash: &mut Hash<Write>, name: &'a [u8]) -> i64 {
        self.names.push(name);
        if self.has_passed {
            hash.remove(name);
            DELETED
        } else {
            let old_ms = hash.get(name).and_then(|field| field.deadline_ms);
            hash.set_deadline(name, Some(self.deadline_ms));
            hash.0.note_ttl(Some(name), old_ms, self.deadline_ms);
            DONE
        }
    }

    fn finish(self, hash: &mut Hash<Write>, key: Key, log: &mut Log) {
        let Expiring { deadline_ms, has_passed, names } = self;
        if names.is_empty() {
            hash.unchanged();
        } else if has_passed {
            hash.changed(Event::hash("hdel"));
            log.instead(|words| words.push(b"HDEL").push(key).all(names));
        } else {
            hash.changed(Event::hash("hexpire"));
            log.instead(|words| {
                words.push(b"HPEXPIREAT").push(key).number(deadline_ms).push(b"FIELDS").number(names.len()).all(names)
            });
        }
    }
}

command! {
    /// Gives fields a time to live, in seconds.
    "HEXPIRE key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", group = Hash, arity = -6,
    flags = [Write, Fast], keys = [key_at(1, UPDATE)], run = |call| hexpire(call, TimeForm::Seconds)
}

command! {
    /// Gives fields a time to live, in milliseconds.
    "HPEXPIRE key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", group = Hash, arity = -6,
    flags = [Write, Fast], keys = [key_at(1, UPDATE)], run = |call| hexpire(call, TimeForm::Milliseconds)
}

command! {
    /// Sets the time at which fields expire, in Unix seconds.
    "HEXPIREAT key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", group = Hash, arity = -6,
    flags = [Write, Fast], keys = [key_at(1, UPDATE)], run = |call| hexpire(call, TimeForm::UnixSeconds)
}

command! {
    /// Sets the time at which fields expire, in Unix milliseconds.
    "HPEXPIREAT key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", group = Hash,
    arity = -6, flags = [Write, Fast], keys = [key_at(1, UPDATE)],
    run = |call| hexpire(call, TimeForm::UnixMilliseconds)
}

fn hexpire(call: &mut Call, form: TimeForm) -> Outcome {
    let key = parse_key(call)?;
    let new_ms = parse_deadline(call, form)?;
    let condition = ["NX", "XX", "GT", "LT"].into_iter().find(|condition| call.args.keyword(condition));
    let names = parse_names(call.args, Error::new("ERR Parameter `numFields` should be greater than 0"))?;
    let allows = |old_ms: Option<u64>| match condition {
        Some("NX") => old_ms.is_none(),
        Some("XX") => old_ms.is_some(),
        Some("GT") => old_ms.is_some_and(|old_ms| new_ms > old_ms),
        Some("LT") => old_ms.is_none_or(|old_ms| new_ms < old_ms),
        _ => true,
    };
    let mut expiring = Expiring::new(new_ms, call.keys);
    let mut hash = open(call.keys, key, names)?;
    hash.allow_deadlines();
    call.reply.array(names.len());
    for name in names {
        call.reply.integer(match hash.get(name) {
            None => NO_FIELD,
            Some(field) if allows(field.deadline_ms) => expiring.apply(&mut hash, name),
            Some(_) => NOT_MET,
        });
    }
    expiring.finish(&mut hash, key, call.log);
    Ok(())
}

command! {
    /// Returns the time that each field has left, in seconds.
    "HTTL key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| httl(call, TimeForm::Seconds)
}

command! {
    /// Returns the time that each field has left, in milliseconds.
    "HPTTL key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| httl(call, TimeForm::Milliseconds)
}

command! {
    /// Returns the time at which each field expires, in Unix seconds.
    "HEXPIRETIME key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| httl(call, TimeForm::UnixSeconds)
}

command! {
    /// Returns the time at which each field expires, in Unix milliseconds.
    "HPEXPIRETIME key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| httl(call, TimeForm::UnixMilliseconds)
}

fn httl(call: &mut Call, form: TimeForm) -> Outcome {
    let (key, now_ms): (Key, _) = (call.args.parse()?, call.keys.now_ms);
    let (unit_ms, origin_ms) = form.scale(now_ms);
    let hash = or_empty(call.keys.read::<Hash>(key)?);
    let names = parse_names(call.args, BAD_COUNT)?;
    call.reply.array(names.len());
    for name in names {
        call.reply.integer(match hash.get(name).map(|field| field.deadline_ms) {
            Some(None) => NO_DEADLINE,
            Some(Some(deadline_ms)) if deadline_ms > now_ms => (deadline_ms - origin_ms).div_ceil(unit_ms) as i64,
            _ => NO_FIELD,
        });
    }
    Ok(())
}

command! {
    /// Removes the TTLs of fields.
    "HPERSIST key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [Write, Fast],
    keys = [key_at(1, UPDATE)], run = hpersist
}

fn hpersist(call: &mut Call) -> Outcome {
    let key = parse_key(call)?;
    let names = parse_names(call.args, BAD_COUNT)?;
    let mut hash = open(call.keys, key, names)?;
    call.reply.array(names.len());
    persist(&mut hash, names, |field| {
        call.reply.integer(field.map_or(NO_FIELD, |field| field.deadline_ms.map_or(NO_DEADLINE, |_| DONE)));
    });
    Ok(())
}

/// Shows `visit` each named field, and then removes its TTL.
fn persist(hash: &mut Hash<Write>, names: Args, mut visit: impl FnMut(Option<Field>)) {
    let mut changed = false;
    for name in names {
        let field = hash.get(name);
        changed |= field.is_some_and(|field| field.deadline_ms.is_some());
        visit(field);
        hash.set_deadline(name, None);
    }
    hash.changed_if(changed, Event::hash("hpersist"));
}

command! {
    /// Returns the values of fields, and deletes them.
    "HGETDEL key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [Write, Fast],
    keys = [key_at(1, DELETE.reading())], run = hgetdel
}

fn hgetdel(call: &mut Call) -> Outcome {
    let key = parse_key(call)?;
    let names = parse_names(call.args, BAD_COUNT)?;
    let mut hash = open(call.keys, key, names)?;
    let mut changed = false;
    call.reply.array(names.len());
    for name in names {
        call.reply.bulk_or_null(hash.get(name).map(|field| field.value));
        changed |= hash.remove(name);
    }
    if changed {
        hash.changed(Event::hash("hdel"));
        call.log.instead(|words| words.push(b"HDEL").push(key).all(names));
    } else {
        hash.unchanged();
    }
    Ok(())
}

command! {
    /// Returns the values of fields, and sets or removes their TTLs.
    "HGETEX key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] \
     FIELDS numfields field [field ...]",
    group = Hash, arity = -5, flags = [Write, Fast], keys = [key_at(1, UPDATE.reading())],
    run = |call| call.bounding_repeated_members(hgetex)
}

fn hgetex(call: &mut Call) -> Outcome {
    let key = parse_key(call)?;
    let persists = call.args.keyword("PERSIST");
    let mut expiring = None;
    if let Some(form) =
        call.args.clone().option().and_then(|option| TimeForm::of_option(option.as_str())).filter(|_| !persists)
    {
        call.args.next();
        expiring = Some(Expiring::new(parse_deadline(call, form)?, call.keys));
    }
    if call.args.len() < 2 {
        return Err(Error::arity("hgetex"));
    }
    let names = parse_names(call.args, BAD_COUNT)?;
    let mut hash = open(call.keys, key, names)?;
    call.reply.array(names.len());
    let mut reply_value = |field: Option<Field>| call.reply.bulk_or_null(field.map(|field| field.value));
    if persists || expiring.is_some() {
        hash.allow_deadlines();
    }
    if persists {
        persist(&mut hash, names, reply_value);
    } else if let Some(mut expiring) = expiring {
        for name in names {
            let field = hash.get(name);
            reply_value(field);
            if field.is_some() {
                expiring.apply(&mut hash, name);
            }
        }
        expiring.finish(&mut hash, key, call.log);
    } else {
        names.for_each(|name| reply_value(hash.get(name)));
    }
    Ok(())
}

command! {
    /// Sets fields and their TTLs, if none of them exists (`FNX`), if all do (`FXX`), or in any case.
    "HSETEX key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | \
     KEEPTTL] FIELDS numfields field value [field value ...]",
    group = Hash, arity = -6, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE)], run = hsetex
}

fn hsetex(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let (must_exist, deadline) = parse_hsetex_options(call)?;
    let pairs = call.args;
    let limits = limits(call);
    let new_ms = if let Deadline::AtMs(deadline_ms) = deadline { Some(deadline_ms) } else { None };
    let passed = new_ms.map(|new_ms| Expiring::new(new_ms, call.keys)).filter(|expiring| expiring.has_passed);
    let mut hash = open(call.keys, key, pairs.step_by(2))?;
    let is_met = must_exist.is_none_or(|wanted| pairs.step_by(2).all(|name| hash.get(name).is_some() == wanted));
    call.reply.flag(is_met);
    if !is_met {
        return Ok(());
    }
    hash.reserve(pairs.len() / 2, &limits);
    for (name, value) in pairs.pairs() {
        let deadline_ms =
            if deadline == Deadline::Keep { hash.get(name).and_then(|old| old.deadline_ms) } else { new_ms };
        if !hash.put(Field { name, value, deadline_ms }, &limits) && new_ms.is_some() {
            hash.set_deadline(name, new_ms);
        }
        if let Some(new_ms) = new_ms {
            hash.0.note_ttl(Some(name), None, new_ms);
        }
    }
    hash.changed(Event::hash("hset"));
    if let Some(mut expiring) = passed {
        pairs.step_by(2).for_each(|name| _ = expiring.apply(&mut hash, name));
        expiring.finish(&mut hash, key, call.log);
    } else if let Some(new_ms) = new_ms {
        hash.changed(Event::hash("hexpire"));
        call.log.instead(|words| {
            words
                .push(b"HSETEX")
                .push(key)
                .push(b"PXAT")
                .number(new_ms)
                .push(b"FIELDS")
                .number(pairs.len() / 2)
                .all(pairs)
        });
    }
    Ok(())
}

/// Returns whether the fields must or must not exist, and when they expire. It leaves the cursor on the first field.
fn parse_hsetex_options(call: &mut Call) -> Result<(Option<bool>, Deadline), Error> {
    let mut must_exist = None;
    let mut deadline = Deadline::Never;
    while !call.args.keyword("FIELDS") {
        let word = call.args.next().ok_or_else(|| Error::arity("hsetex"))?;
        let option = Keyword::new(word);
        match (option.as_str(), TimeForm::of_option(option.as_str())) {
            ("FNX" | "FXX", _) if must_exist.is_some() => {
                return Err(Error::new("ERR Only one of FXX or FNX arguments can be specified"));
            }
            ("KEEPTTL", _) | (_, Some(_)) if deadline != Deadline::Never => {
                return Err(Error::new("ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified"));
            }
            (condition @ ("FNX" | "FXX"), _) => must_exist = Some(condition == "FXX"),
            ("KEEPTTL", _) => deadline = Deadline::Keep,
            (_, Some(form)) => deadline = Deadline::AtMs(parse_deadline(call, form)?),
            _ => return Err(Error::quoting("ERR unknown argument: ", word, "")),
        }
    }
    if call.args.len() < 3 {
        return Err(Error::arity("hsetex"));
    }
    let count = parse_count(&mut call.args).filter(|&count| i32::try_from(count).is_ok());
    if 2 * count.ok_or(Error::new("ERR invalid number of fields"))? != call.args.len() {
        return Err(Error::arity("hsetex"));
    }
    Ok((must_exist, deadline))
}
