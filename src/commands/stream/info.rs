//! Reports on streams, groups and consumers.

use super::{no_group, reply_entry, reply_id};
use crate::commands::counts::zero_is_all;
use crate::commands::prelude::*;
use crate::commands::{bad_subcommand, help, needs_subcommand};
use crate::types::sequence::End;
use crate::types::stream::{Group, Id, Idempotence, Log, Pending, Stream};

/// How many items each list of a full report has, unless the client says.
const DEFAULT_COUNT: usize = 10;

command! {
    /// Reports on a stream.
    "XINFO", group = Stream, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "XINFO|HELP", group = Stream, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Describes a stream, or with FULL also lists its entries, groups and consumers.
    "XINFO|STREAM key [FULL [COUNT count]]", group = Stream, arity = -3, flags = [ReadOnly], keys = [key_at(2, READ)],
    run = stream
}

fn stream(call: &mut Call) -> Outcome {
    let stream = call.keys.read::<Stream>(call.args.parse()?)?.ok_or(Error::NO_SUCH_KEY)?;
    let full_count = match call.args.len() {
        0 => None,
        1 if call.args.keyword("FULL") => Some(DEFAULT_COUNT),
        3 if call.args.keyword("FULL") && call.args.keyword("COUNT") => {
            Some(usize::try_from(call.args.parse::<i64>()?).map_or(DEFAULT_COUNT, zero_is_all))
        }
        _ => return Err(bad_subcommand(call.args)),
    };
    let log = stream.log();
    let groups = &stream.contents().groups;
    if let Some(count) = full_count {
        let lists = groups.iter().map(|(_, group)| 2 * count.min(group.pending().len()) + group.consumers().len());
        call.context.foresee(Effort::of(lists.sum(), 0))?;
    }
    let reply = &mut *call.reply;
    reply.map(if full_count.is_some() { 15 } else { 16 });
    reply.field("length").integer(log.len() as i64);
    // The blocks are in no radix tree. The smallest that could hold them stands in for it.
    reply.field("radix-tree-keys").count(log.block_count());
    reply.field("radix-tree-nodes").count(log.block_count() + 1);
    reply_id(reply.field("last-generated-id"), log.last_id);
    reply_id(reply.field("max-deleted-entry-id"), log.max_deleted_id);
    reply.field("entries-added").integer(log.entries_added as i64);
    reply_id(reply.field("recorded-first-entry-id"), log.first_id());
    reply_idempotence(reply, &stream.contents().idempotence);
    if let Some(count) = full_count {
        call.context.reply_uncounted(reply.field("entries"), Replies::array, || log.iter().take(count), reply_entry)?;
        reply.field("groups").array(groups.len());
        groups.iter().for_each(|(name, group)| reply_full_group(reply, name, group, log, count));
        return Ok(());
    }
    reply.field("groups").count(groups.len());
    for (name, end) in [("first-entry", End::Front), ("last-entry", End::Back)] {
        match log.end(end) {
            Some(entry) => reply_entry(reply.field(name), entry),
            None => reply.field(name).null(),
        }
    }
    Ok(())
}

/// Six fields of a stream's map.
fn reply_idempotence(reply: &mut Replies, idempotence: &Idempotence) {
    reply.field("idmp-duration").integer(idempotence.window().seconds.into());
    reply.field("idmp-maxsize").integer(idempotence.window().records.into());
    reply.field("pids-tracked").count(idempotence.producer_count());
    reply.field("iids-tracked").count(idempotence.record_count());
    reply.field("iids-added").integer(idempotence.added as i64);
    reply.field("iids-duplicates").integer(idempotence.duplicates as i64);
}

fn reply_full_group(reply: &mut Replies, name: &[u8], group: &Group, log: &Log, count: usize) {
    reply.map(8);
    reply.field("name").bulk(name);
    reply_progress(reply, group, log);
    reply.field("pel-count").count(group.pending().len());
    reply.field("nacked-count").count(group.released_count());
    reply_pending(reply, group.pending().len(), group.pending().iter(), count, true);
    reply.field("consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        reply.map(5);
        reply.field("name").bulk(name);
        reply.field("seen-time").integer(consumer.seen_ms as i64);
        reply.field("active-time").integer(consumer.active_ms.map_or(-1, |active_ms| active_ms as i64));
        reply.field("pel-count").count(consumer.pending().len());
        reply_pending(reply, consumer.pending().len(), group.pending_of(consumer, Id::MIN), count, false);
    }
}

/// Three fields of a group's map.
fn reply_progress(reply: &mut Replies, group: &Group, log: &Log) {
    reply_id(reply.field("last-delivered-id"), group.last_id);
    for (name, number) in [("entries-read", group.entries_read.map(|read| read as i64)), ("lag", group.lag(log))] {
        match number {
            Some(number) => reply.field(name).integer(number),
            None => reply.field(name).null(),
        }
    }
}

/// A field of a group's or a consumer's map, which has `len` entries pending and shows at most `count`.
fn reply_pending<'p>(
    reply: &mut Replies,
    len: usize,
    all: impl Iterator<Item = &'p (Id, Pending)>,
    count: usize,
    named: bool,
) {
    reply.field("pending").array(len.min(count));
    for (id, pending) in all.take(count) {
        reply.array(3 + usize::from(named));
        reply_id(reply, *id);
        if named {
            reply.bulk(pending.consumer.as_deref().unwrap_or_default());
        }
        reply.integer(pending.delivered_ms as i64);
        reply.integer(pending.deliveries as i64);
    }
}

command! {
    /// Describes the groups of a stream, and how far each lags behind.
    "XINFO|GROUPS key", group = Stream, arity = 3, flags = [ReadOnly], keys = [key_at(2, READ)], run = groups
}

fn groups(call: &mut Call) -> Outcome {
    let stream = call.keys.read::<Stream>(call.args.parse()?)?.ok_or(Error::NO_SUCH_KEY)?;
    call.context.reply_uncounted(
        call.reply,
        Replies::array,
        || stream.contents().groups.iter(),
        |reply, (name, group)| {
            reply.map(6);
            reply.field("name").bulk(name);
            reply.field("consumers").count(group.consumers().len());
            reply.field("pending").count(group.pending().len());
            reply_progress(reply, group, stream.log());
        },
    )
}

command! {
    /// Describes the consumers of a group.
    "XINFO|CONSUMERS key group", group = Stream, arity = 4, flags = [ReadOnly], keys = [key_at(2, READ)],
    run = consumers
}

fn consumers(call: &mut Call) -> Outcome {
    let ((key, name), now_ms): ((Key, &[u8]), _) = (call.args.parse()?, call.keys.now_ms);
    let stream = call.keys.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    let since = |time_ms| now_ms.saturating_sub(time_ms) as i64;
    call.context.reply_uncounted(
        call.reply,
        Replies::array,
        || group.consumers().iter(),
        |reply, (name, consumer)| {
            reply.map(4);
            reply.field("name").bulk(name);
            reply.field("pending").count(consumer.pending().len());
            reply.field("idle").integer(since(consumer.seen_ms));
            reply.field("inactive").integer(consumer.active_ms.map_or(-1, since));
        },
    )
}
