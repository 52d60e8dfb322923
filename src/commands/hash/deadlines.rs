//! The commands that take `FIELDS`: those that set, read and remove the TTLs of fields.

use super::options::{ExpireRequest, SetRequest, parse_get_request, parse_names};
use super::{limits, open, open_to_refill, or_empty};
use crate::commands::Log;
use crate::commands::prelude::*;
use crate::commands::time_form::{TimeForm, has_passed};
use crate::keyspace::{Keys, Write, field_deletions};
use crate::types::hash::{Field, Hash};

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const NOT_MET: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// Takes the key, whose type Redis checks before it reads the rest of the request.
fn parse_key<'a>(call: &mut Call<'a>) -> Result<Key<'a>, Error> {
    let key = call.args.parse()?;
    match call.keys.peek(key) {
        Some(entry) if entry.kind() != Kind::Hash => Err(Error::WRONG_TYPE),
        _ => Ok(key),
    }
}

/// Gives fields one expiry time, or deletes them if it has passed, and then announces and propagates that.
struct Expiring<'a> {
    deadline_ms: u64,
    has_passed: bool,
    /// What the fields have met, which Redis propagates too.
    condition: Option<&'static str>,
    names: Vec<&'a [u8]>,
}

impl<'a> Expiring<'a> {
    fn new(deadline_ms: u64, keys: &Keys) -> Expiring<'a> {
        Expiring { deadline_ms, has_passed: has_passed(deadline_ms, keys), condition: None, names: Vec::new() }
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
        let Expiring { deadline_ms, has_passed, condition, names } = self;
        if names.is_empty() {
            hash.unchanged();
        } else if has_passed {
            hash.changed_fields(Event::hash("hdel"), names.iter().copied());
            for names in field_deletions(key, &names) {
                log.instead(|words| words.push(b"HDEL").push(key).all(names));
            }
        } else {
            hash.changed_fields(Event::hash("hexpire"), names.iter().copied());
            log.instead(|words| {
                words.push(b"HPEXPIREAT").push(key).number(deadline_ms).all(condition);
                words.push(b"FIELDS").number(names.len()).all(names)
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
    let ExpireRequest { deadline_ms, conditions, names } = ExpireRequest::parse(call, form)?;
    let mut expiring = Expiring { condition: conditions.sole_option(), ..Expiring::new(deadline_ms, call.keys) };
    let mut hash = open(call.keys, key, names)?;
    hash.allow_deadlines();
    call.reply.array(names.len());
    for name in names {
        call.reply.integer(match hash.get(name) {
            None => NO_FIELD,
            Some(field) if conditions.hold(field.deadline_ms, deadline_ms) => expiring.apply(&mut hash, name),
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
    let names = parse_names(call);
    let hash = or_empty(call.keys.read::<Hash>(key)?);
    let names = names?;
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
    let names = parse_names(call)?;
    let mut hash = open(call.keys, key, names)?;
    call.reply.array(names.len());
    persist(&mut hash, key, names, call.log, |field| {
        call.reply.integer(field.map_or(NO_FIELD, |field| field.deadline_ms.map_or(NO_DEADLINE, |_| DONE)));
    });
    Ok(())
}

/// Shows `visit` each named field, and then removes its TTL.
fn persist(hash: &mut Hash<Write>, key: Key, names: Args, log: &mut Log, mut visit: impl FnMut(Option<Field>)) {
    let mut persisted = Vec::new();
    for name in names {
        let field = hash.get(name);
        if field.is_some_and(|field| field.deadline_ms.is_some()) {
            persisted.push(name);
        }
        visit(field);
        hash.set_deadline(name, None);
    }
    if !persisted.is_empty() {
        log.instead(|words| words.push(b"HPERSIST").push(key).push(b"FIELDS").number(names.len()).all(names));
    }
    hash.changed_fields(Event::hash("hpersist"), persisted);
}

command! {
    /// Returns the values of fields, and deletes them.
    "HGETDEL key FIELDS numfields field [field ...]", group = Hash, arity = -5, flags = [Write, Fast],
    keys = [key_at(1, DELETE.reading())], run = hgetdel
}

fn hgetdel(call: &mut Call) -> Outcome {
    let key = parse_key(call)?;
    let names = parse_names(call)?;
    let mut hash = open(call.keys, key, names)?;
    let mut removed = Vec::new();
    call.reply.array(names.len());
    for name in names {
        call.reply.bulk_or_null(hash.get(name).map(|field| field.value));
        if hash.remove(name) {
            removed.push(name);
        }
    }
    if !removed.is_empty() {
        call.log.instead(|words| words.push(b"HDEL").push(key).all(names));
    }
    hash.changed_fields(Event::hash("hdel"), removed);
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
    let (names, deadline) = parse_get_request(call)?;
    let persists = deadline == Deadline::Never;
    let expiring = if let Deadline::AtMs(ms) = deadline { Some(Expiring::new(ms, call.keys)) } else { None };
    let mut hash = open(call.keys, key, names)?;
    call.reply.array(names.len());
    let mut reply_value = |field: Option<Field>| call.reply.bulk_or_null(field.map(|field| field.value));
    if persists || expiring.is_some() {
        hash.allow_deadlines();
    }
    if persists {
        persist(&mut hash, key, names, call.log, reply_value);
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
    "HSETEX key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
     PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]",
    group = Hash, arity = -6, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE)], run = hsetex
}

fn hsetex(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let SetRequest { key_must_exist, fields_must_exist, deadline, pairs } = SetRequest::parse(call)?;
    let limits = limits(call);
    let new_ms = if let Deadline::AtMs(deadline_ms) = deadline { Some(deadline_ms) } else { None };
    let passed = new_ms.map(|new_ms| Expiring::new(new_ms, call.keys)).filter(|expiring| expiring.has_passed);
    let mut hash = open_to_refill(call.keys, key, pairs.step_by(2))?;
    let is_met = key_must_exist.is_none_or(|wanted| hash.is_empty() != wanted)
        && fields_must_exist.is_none_or(|wanted| pairs.step_by(2).all(|name| hash.get(name).is_some() == wanted));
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
    hash.changed_fields(Event::hash("hset"), pairs.step_by(2));
    if let Some(mut expiring) = passed {
        pairs.step_by(2).for_each(|name| _ = expiring.apply(&mut hash, name));
        expiring.finish(&mut hash, key, call.log);
        return Ok(());
    }
    if new_ms.is_some() {
        hash.changed_fields(Event::hash("hexpire"), pairs.step_by(2));
    }
    // For Redis 8.2 and for Valkey, the options must come first.
    call.log.instead(|words| {
        words.push(b"HSETEX").push(key).all(fields_must_exist.map(|wanted| if wanted { "FXX" } else { "FNX" }));
        match deadline {
            Deadline::Never => {}
            Deadline::Keep => _ = words.push(b"KEEPTTL"),
            Deadline::AtMs(new_ms) => _ = words.push(b"PXAT").number(new_ms),
        }
        words.push(b"FIELDS").number(pairs.len() / 2).all(pairs)
    });
    Ok(())
}
