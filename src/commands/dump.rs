//! Moving one value between servers, in the RDB format.

use super::prelude::*;
use super::time_series;
use crate::keyspace::Expiry;
use crate::rdb::payload::{self, Payload};
use crate::rdb::{Dialect, Fault, Limits, Version};
use crate::types::hash::Hash;
use crate::types::string::{Piece, Text};
use crate::types::{Holder, Kind, Stored};

const UNKNOWN_PAYLOAD: Error = Error::new("ERR DUMP payload version or checksum are wrong");

command! {
    /// Returns a key's value in a form that RESTORE takes.
    "DUMP key", group = Generic, arity = 2, flags = [ReadOnly], keys = [key_at(1, READ)], run = dump
}

fn dump(call: &mut Call) -> Outcome {
    let Some(entry) = call.keys.read_any(call.args.parse()?) else {
        call.reply.null();
        return Ok(());
    };
    let kind = entry.kind();
    let without_rules = time_series::without_rules(entry.stored());
    let value = without_rules.as_ref().map_or(entry.stored(), Holder::stored);
    let compresses = call.rules.config.rdbcompression;
    let dialect = Dialect::from(&call.rules.config);
    call.context.foresee(Effort::of(0, value.saved_bytes()).with_searching())?;
    if kind == Kind::String
        && let Some((head, tail)) = payload::frame_long_string(Text(value))
    {
        reply_framed(call.reply, &head, Text(value), &tail);
    } else if call.reply.may_stream() {
        // Its length comes first, so it is made twice.
        let mut len = 0;
        payload::dump_in_slices(dialect, kind, value, compresses, |slice| {
            len += slice.len();
            fiber::step_over(slice.len());
        });
        call.reply.stream();
        call.reply.bulk_with(len, |reply| {
            payload::dump_in_slices(dialect, kind, value, compresses, |slice| reply.encoded(slice))
        });
    } else {
        call.reply.bulk(payload::dump_in(dialect, kind, value, compresses));
    }
    Ok(())
}

/// The string goes by reference, as it does for `GET`.
fn reply_framed(reply: &mut Replies, head: &[u8], text: Text<Stored>, tail: &[u8]) {
    reply.bulk_with(head.len() + text.len() + tail.len(), |reply| {
        reply.raw(head);
        for piece in text.pieces(0..text.len()) {
            match piece {
                Piece::Borrowed(bytes) => reply.raw(bytes),
                Piece::Shared(chunk, range) => reply.shared(&chunk, range),
            }
        }
        reply.raw(tail);
    });
}

command! {
    /// Creates a key from what DUMP returned.
    "RESTORE key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", group = Generic,
    arity = -4, flags = [Write, DenyOom], keys = [key_at(1, REPLACE)], acl = [DANGEROUS], run = restore,
    exclusive_if = time_series::may_restore_rules
}

command! {
    /// As RESTORE, for a key whose slot a cluster node is importing.
    "RESTORE-ASKING key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", group = Server,
    arity = -4, flags = [Write, DenyOom, Asking], keys = [key_at(1, REPLACE)], acl = [KEYSPACE, DANGEROUS], run = restore,
    exclusive_if = time_series::may_restore_rules
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(mut args: Args) -> Result<RestoreOptions, Error> {
        let mut options = RestoreOptions::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "REPLACE" => options.replaces = true,
                "ABSTTL" => options.is_absolute = true,
                "IDLETIME" if options.frequency.is_none() => {
                    let seconds = args.parse::<i64>()?.try_into();
                    options.idle_seconds =
                        Some(seconds.or(Err(Error::new("ERR Invalid IDLETIME value, must be >= 0")))?);
                }
                "FREQ" if options.idle_seconds.is_none() => {
                    let frequency = args.parse::<i64>()?.try_into();
                    options.frequency =
                        Some(frequency.or(Err(Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255")))?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn restore(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    let options = RestoreOptions::parse(call.args.from(4))?;
    if !options.replaces && call.keys.contains(key) {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let (ttl_ms, payload): (i64, &[u8]) = call.args.parse()?;
    if ttl_ms < 0 {
        return Err(Error::new("ERR Invalid TTL value, must be >= 0"));
    }
    let opened = Payload::open(payload).or(Err(UNKNOWN_PAYLOAD))?;
    call.stats().counters.payloads_checked.add(1);
    let (kind, mut value) = opened.value(&Limits::from(&call.rules.config)).map_err(|error| match error.fault {
        Fault::UnknownType(_) if opened.version.is_unknown() => UNKNOWN_PAYLOAD,
        _ => Error::new("ERR Bad data format"),
    })?;
    time_series::link_restored(call, key, &mut value)?;

    let now_ms = call.keys.now_ms;
    let start_ms = if options.is_absolute { 0 } else { now_ms as i64 };
    let deadline_ms = (ttl_ms > 0).then(|| start_ms.saturating_add(ttl_ms) as u64);
    call.reply.ok();
    if deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms) && call.keys.expiry == Expiry::Delete {
        if call.keys.delete(key) {
            call.log.instead(|words| words.push(b"DEL").push(key));
        }
        call.keys.owner(key).tally.expired_keys += 1;
        return Ok(());
    }
    let access = call.keys.usage.restored(now_ms, options.idle_seconds, options.frequency);
    if call.log.is_on {
        let portable = portable_payload(opened.version, kind, value.stored(), call.rules.config.rdbcompression);
        let is_relative = deadline_ms.is_some() && !options.is_absolute;
        if is_relative || portable.is_some() {
            call.log.instead(|words| {
                words.push(b"RESTORE").push(key).number(deadline_ms.unwrap_or(0));
                words.push(portable.as_deref().unwrap_or(payload)).all(call.args.from(4));
                if is_relative { words.push(b"ABSTTL") } else { words }
            });
        }
        if kind == Kind::Hash {
            propagate_field_ttls(call, key, Hash(value.stored()));
        }
    }
    call.keys.install(key, Contents { kind, value, deadline_ms }, Event::generic("restore"), None).set_access(access);
    Ok(())
}

/// What to propagate in place of a payload whose version some replica, or some reader of the AOF, would refuse.
///
/// Redis and Valkey share no form for the TTLs of fields, so those are left out, and follow as commands.
fn portable_payload(version: Version, kind: Kind, value: Stored, compresses: bool) -> Option<Vec<u8>> {
    match Version::needed_by(kind, value) {
        Version::FIELD_TTLS => Some(payload::dump_without_field_ttls(Hash(value), compresses)),
        needed if version > needed.max(Version::STREAMS) => {
            let mut payload = Vec::new();
            payload::dump_in_slices(Dialect::Redis, kind, value, compresses, |slice| {
                payload.extend_from_slice(slice);
                fiber::step_over(slice.len());
            });
            Some(payload)
        }
        _ => None,
    }
}

fn propagate_field_ttls(call: &mut Call, key: Key, hash: Hash<Stored>) {
    if hash.next_deadline_ms().is_none() {
        return;
    }
    let timed = hash.iter().inspect(|_| fiber::step()).filter_map(|field| Some((field.deadline_ms?, field.name)));
    for fields in timed.collect::<Vec<_>>().chunk_by(|one, next| one.0 == next.0) {
        fiber::step();
        call.log.instead(|words| {
            words.push(b"HPEXPIREAT").push(key).number(fields[0].0);
            words.push(b"FIELDS").number(fields.len()).all(fields.iter().map(|field| field.1))
        });
    }
}
