//! Listing and acknowledging a group's pending entries.

use std::ops::RangeInclusive;

use super::{ids, no_key_or_group, parse_count, reply_each, reply_id};
use crate::commands::CallContext;
use crate::commands::prelude::*;
use crate::types::sequence::End;
use crate::types::stream::{Group, Id, Pending, Stream};

command! {
    /// Acknowledges entries for a group, and returns how many of them were pending.
    "XACK key group id [id ...]", group = Stream, arity = -4, flags = [Write, Fast], keys = [key_at(1, UPDATE)],
    run = xack
}

fn xack(call: &mut Call) -> Outcome {
    let (key, name): (Key, &[u8]) = call.args.parse()?;
    super::count_as_read(call.keys, key);
    let mut acknowledged = 0;
    if let Some(mut stream) = call.keys.write::<Stream>(key)?
        && stream.group(name).is_some()
    {
        let ids = ids::all(call.args)?;
        let groups = &mut stream.contents_mut().groups;
        acknowledged = groups.edit(name, |group| ids.into_iter().filter(|&id| group.acknowledge(id)).count());
        if acknowledged > 0 {
            stream.changed_aside(Event::NONE);
        } else {
            stream.unchanged();
        }
    }
    call.reply.count(acknowledged);
    Ok(())
}

command! {
    /// Sums up the entries that are pending in a group, or lists those between two identifiers.
    "XPENDING key group [[IDLE min-idle-time] start end count [consumer]]", group = Stream, arity = -3,
    flags = [ReadOnly], keys = [key_at(1, READ)], run = xpending
}

fn xpending(call: &mut Call) -> Outcome {
    let ((key, name), now_ms): ((Key, &[u8]), _) = (call.args.parse()?, call.keys.now_ms);
    let filter = if call.args.is_done() { None } else { Some(Filter::parse(call.args)?) };
    let stream = call.keys.read::<Stream>(key)?;
    let group = stream.as_ref().and_then(|stream| stream.group(name)).ok_or_else(|| no_key_or_group(key, name, ""))?;
    let Some(filter) = filter else {
        call.context.foresee(Effort::of(group.consumers().len(), 0))?;
        reply_summary(call.reply, group);
        return Ok(());
    };
    let first = *filter.ids.start();
    let looked_at = if filter.min_idle_ms > 0 { usize::MAX } else { filter.count };
    call.context.foresee(Effort::of(looked_at.min(group.pending().len()), 0))?;
    match filter.consumer.map(|name| group.consumers().get(name)) {
        None => filter.reply(call.context, call.reply, || group.pending().iter_from(first), now_ms),
        Some(Some(consumer)) => filter.reply(call.context, call.reply, || group.pending_of(consumer, first), now_ms),
        Some(None) => {
            call.reply.array(0);
            Ok(())
        }
    }
}

fn reply_summary(reply: &mut Replies, group: &Group) {
    reply.array(4);
    reply.count(group.pending().len());
    for end in [End::Front, End::Back] {
        reply.bulk_or_null(group.pending().end(end).map(|(id, _)| id.text()).as_deref());
    }
    if group.pending().is_empty() {
        return reply.null_array();
    }
    let busy = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    reply_each(reply, busy, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending().len());
    });
}

/// Which pending entries to list.
struct Filter<'a> {
    min_idle_ms: u64,
    ids: RangeInclusive<Id>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(mut args: Args<'a>) -> Result<Filter<'a>, Error> {
        if !(3..=6).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let min_idle_ms = if args.keyword("IDLE") { parse_count(&mut args)? as u64 } else { 0 };
        let (start, end) = args.parse()?;
        let count = parse_count(&mut args)?;
        Ok(Filter { min_idle_ms, ids: ids::range(start, end)?, count, consumer: args.next() })
    }

    /// Lists what passes of `pending`, which starts within the range.
    fn reply<'p, I: Iterator<Item = &'p (Id, Pending)>>(
        &self,
        context: &mut CallContext,
        reply: &mut Replies,
        pending: impl Fn() -> I,
        now_ms: u64,
    ) -> Outcome {
        let idle_ms = |pending: &Pending| now_ms.saturating_sub(pending.delivered_ms) as i64;
        let in_range = || pending().take_while(|(id, _)| id <= self.ids.end());
        let idle = || in_range().filter(|(_, pending)| pending.is_idle_for(self.min_idle_ms, now_ms)).take(self.count);
        context.reply_uncounted(reply, Replies::array, idle, |reply, (id, pending)| {
            reply.array(4);
            reply_id(reply, *id);
            reply.bulk(pending.consumer.as_deref().unwrap_or_default());
            reply.integer(if pending.consumer.is_some() { idle_ms(pending) } else { -1 });
            reply.integer(pending.deliveries as i64);
        })
    }
}
