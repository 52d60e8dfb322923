//! Keeping out the entries that a producer sends twice.
//!
//! Records expire by each server's own clock, so a replay must not be left to decide what is a repeat. A new entry is
//! therefore propagated as a plain `XADD`, which always adds it, and an `XIDMPRECORD`. A repeat is propagated, for its
//! counter's sake, with the identifier of the first entry, under which nothing can be added again.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::ids::NewId;
use crate::commands::Log;
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::types::stream::{Id, Stream, Window, token_of};

/// The option `IDMP` or `IDMPAUTO`.
pub struct Origin<'a> {
    producer: &'a [u8],
    /// None if the fields are to stand for it.
    token: Option<&'a [u8]>,
}

impl<'a> Origin<'a> {
    /// Takes the option if it is next, and returns whether it was.
    pub fn take(args: &mut Args<'a>, given: &mut Option<Origin<'a>>) -> Result<bool, Error> {
        let (option, producer, token): (_, &[u8], Option<&[u8]>) = if args.len() >= 2 && args.keyword("IDMPAUTO") {
            ("IDMPAUTO", args.parse()?, None)
        } else if args.len() >= 3 && args.keyword("IDMP") {
            ("IDMP", args.parse()?, Some(args.parse()?))
        } else {
            return Ok(false);
        };
        if given.replace(Origin { producer, token }).is_some() {
            Err(Error::new("ERR syntax error, IDMP/IDMPAUTO specified multiple times"))
        } else if producer.is_empty() {
            Err(format!("ERR syntax error, {option} requires a non-empty producer ID").into())
        } else if token.is_some_and(<[u8]>::is_empty) {
            Err(Error::new("ERR syntax error, IDMP requires a non-empty idempotent ID"))
        } else {
            Ok(true)
        }
    }

    pub fn receipt(self, key: Key<'a>, fields: Args) -> Receipt<'a> {
        let token = match self.token {
            Some(token) => SmallVec::from_slice(token),
            None => SmallVec::from_slice(&token_of(fields.pairs())),
        };
        Receipt { key, producer: self.producer, token }
    }
}

/// What a stream knows a producer's entry by.
pub struct Receipt<'a> {
    key: Key<'a>,
    producer: &'a [u8],
    token: SmallVec<[u8; 48]>,
}

impl Receipt<'_> {
    /// If the entry has been added before, counts the repeat and returns the identifier that it got then.
    pub fn turn_away_repeat(
        &self,
        stream: &mut Stream<Write>,
        wanted: NewId,
        is_replayed: bool,
        now_ms: u64,
        log: &mut Log,
    ) -> Option<Id> {
        if stream.is_new() {
            return None;
        }
        let last_id = stream.log().last_id;
        let id = match wanted {
            NewId::Exactly(id) => Some(id).filter(|&id| id <= last_id)?,
            // Redis names the identifier of each entry that it adds, and propagates a repeat as it came.
            _ if is_replayed => last_id,
            _ => stream.contents().idempotence.find(self.producer, &self.token, now_ms)?,
        };
        let duplicates = &mut stream.contents_mut().idempotence.duplicates;
        *duplicates = duplicates.saturating_add(1);
        stream.changed_aside(Event::NONE);
        log.instead(|words| {
            words.push(b"XADD").push(self.key).push(b"NOMKSTREAM").push(b"IDMP").push(self.producer).push(&self.token);
            words.push(&id.text()).push(b"").push(b"")
        });
        Some(id)
    }

    pub fn record(&self, stream: &mut Stream<Write>, id: Id, log: &mut Log) {
        stream.contents_mut().idempotence.record(self.producer, &self.token, id);
        log.instead(|words| {
            words.push(b"XIDMPRECORD").push(self.key).push(self.producer).push(&self.token).push(&id.text())
        });
    }
}

command! {
    /// Records that a producer has added an entry under an idempotent ID. It is meant for the AOF and for replicas.
    "XIDMPRECORD key pid iid stream-id", group = Stream, arity = 5, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE)], run = xidmprecord
}

fn xidmprecord(call: &mut Call) -> Outcome {
    let (key, producer, token, id): (Key, &[u8], &[u8], Id) = call.args.parse()?;
    if producer.is_empty() {
        return Err(Error::new("ERR producer ID must be non-empty"));
    }
    if token.is_empty() {
        return Err(Error::new("ERR idempotent ID must be non-empty"));
    }
    let is_replayed = call.is_replayed();
    let now_ms = call.keys.now_ms;
    let mut stream = call.keys.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    if stream.log().get(id).is_none() {
        return Err(Error::new("ERR No such message in stream"));
    }
    match stream.contents().idempotence.find(producer, token, now_ms) {
        Some(recorded) if recorded == id => {}
        Some(_) if !is_replayed => {
            return Err(Error::new("ERR IID already exists for this producer with a different stream ID"));
        }
        _ => {
            stream.contents_mut().idempotence.record(producer, token, id);
            stream.changed_aside(Event::NONE);
        }
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Sets for how many seconds a stream keeps idempotent IDs, and how many for each producer. A change forgets them all.
    "XCFGSET key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]", group = Stream, arity = -2, flags = [Write, Fast],
    keys = [key_at(1, UPDATE)], run = xcfgset
}

fn xcfgset(call: &mut Call) -> Outcome {
    let mut stream = call.keys.write::<Stream>(call.args.parse()?)?.ok_or(Error::NO_SUCH_KEY)?;
    let mut seconds = None;
    let mut records = None;
    while let Some(option) = call.args.option() {
        match (option.as_str(), call.args.len()) {
            (name @ "IDMP-DURATION", 1..) => {
                take_limit(&mut call.args, name, Window::SECONDS, "seconds", &mut seconds)?
            }
            (name @ "IDMP-MAXSIZE", 1..) => take_limit(&mut call.args, name, Window::RECORDS, "entries", &mut records)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if seconds.is_none() && records.is_none() {
        return Err(Error::new("ERR At least one parameter must be specified"));
    }
    let idempotence = &mut stream.contents_mut().idempotence;
    let old = idempotence.window();
    let window = Window { seconds: seconds.unwrap_or(old.seconds), records: records.unwrap_or(old.records) };
    if idempotence.set_window(window) {
        stream.changed_aside(Event::NONE);
    } else {
        stream.unchanged();
    }
    call.reply.ok();
    Ok(())
}

fn take_limit(args: &mut Args, name: &str, range: RangeInclusive<u32>, unit: &str, given: &mut Option<u32>) -> Outcome {
    if given.is_some() {
        return Err(format!("ERR {name} specified multiple times").into());
    }
    let limit = u32::try_from(args.parse::<i64>()?).ok().filter(|limit| range.contains(limit));
    *given =
        Some(limit.ok_or_else(|| format!("ERR {name} must be between {} and {} {unit}", range.start(), range.end()))?);
    Ok(())
}
