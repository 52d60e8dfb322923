//! Taking over the entries that other consumers have pending.

use super::visit::Visit;
use super::{count_as_read, ids, open_with_group, reply_each, reply_entry, reply_id};
use crate::commands::counts::parse_at_least;
use crate::commands::prelude::*;
use crate::resp::integer;
use crate::types::stream::{Entry, Id, Pending};

/// How many pending entries `XAUTOCLAIM` looks at for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

/// The conditions on which entries are claimed, and the state in which that leaves them.
#[derive(Default)]
struct Terms {
    min_idle_ms: u64,
    /// Now, if not given.
    delivered_ms: Option<u64>,
    deliveries: Option<u64>,
    /// Whether an entry that is not pending is claimed too.
    force: bool,
    /// Whether only identifiers are returned, which does not count as a delivery.
    just_id: bool,
}

enum Claim<'a> {
    Granted(Entry<'a>),
    Refused,
    /// The stream no longer has the entry.
    Gone,
}

impl Terms {
    fn new(args: &mut Args, command: &str) -> Result<Terms, Error> {
        let min_idle_ms = parse_number(args, "min-idle-time", command)?.max(0) as u64;
        Ok(Terms { min_idle_ms, ..Terms::default() })
    }

    fn claim<'a>(&self, visit: &mut Visit<'a>, id: Id) -> Claim<'a> {
        let Some(entry) = visit.log.get(id) else {
            visit.forget(id);
            return Claim::Gone;
        };
        let deliveries = match visit.group.pending().get(&id) {
            Some(pending) if pending.is_idle_for(self.min_idle_ms, visit.now_ms) => pending.deliveries,
            None if self.force => 1,
            _ => return Claim::Refused,
        };
        let deliveries =
            self.deliveries.unwrap_or(if self.just_id { deliveries } else { Pending::count_on(deliveries) });
        visit.claim(id, self.delivered_ms.unwrap_or(visit.now_ms), deliveries);
        Claim::Granted(entry)
    }

    fn reply(&self, reply: &mut Replies, entry: Entry) {
        if self.just_id { reply_id(reply, entry.id) } else { reply_entry(reply, entry) }
    }
}

fn parse_number(args: &mut Args, what: &str, command: &str) -> Result<i64, Error> {
    integer::parse(args.parse()?).ok_or_else(|| format!("ERR Invalid {what} argument for {command}").into())
}

command! {
    /// Gives a consumer the pending entries named, if they have been idle for long enough, and returns them.
    "XCLAIM key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] \
     [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
    group = Stream, arity = -6, flags = [Write, Fast], keys = [key_at(1, UPDATE)],
    run = |call| call.bounding_repeated_members(xclaim)
}

fn xclaim(call: &mut Call) -> Outcome {
    let names @ (key, group, _) = call.args.parse()?;
    let now_ms = call.keys.now_ms;
    count_as_read(call.keys, key);
    let is_replayed = call.is_replayed();
    let mut stream = open_with_group(call.keys, key, group)?;
    let mut terms = Terms::new(&mut call.args, "XCLAIM")?;
    let ids: ids::Ids = call.args.map_while(|word| ids::exact(word, 0).ok()).collect();

    let mut args = call.args.from(call.args.index() + ids.len());
    let mut last_id = Id::MIN;
    // A master's clock may be ahead of this one, and its times must stand.
    let past = |time_ms: i64| u64::try_from(time_ms).ok().filter(|&time_ms| time_ms <= now_ms || is_replayed);
    while let Some(word) = args.next() {
        let option = Keyword::new(word);
        let number = |args: &mut Args| parse_number(args, &format!("{} option", option.as_str()), "XCLAIM");
        match (option.as_str(), args.len()) {
            ("FORCE", _) => terms.force = true,
            ("JUSTID", _) => terms.just_id = true,
            ("IDLE", 1..) => terms.delivered_ms = past((now_ms as i64).saturating_sub(number(&mut args)?)),
            ("TIME", 1..) => terms.delivered_ms = past(number(&mut args)?),
            ("RETRYCOUNT", 1..) => terms.deliveries = number(&mut args)?.try_into().ok(),
            ("LASTID", 1..) => last_id = args.parse()?,
            _ => return Err(Error::quoting("ERR Unrecognized XCLAIM option '", word, "'")),
        }
    }
    Visit::make(&mut stream, names, now_ms, call.log, |visit| {
        visit.skip_to(last_id);
        let granted = ids.into_iter().filter_map(|id| match terms.claim(visit, id) {
            Claim::Granted(entry) => Some(entry),
            Claim::Refused | Claim::Gone => None,
        });
        reply_each(call.reply, granted, |reply, entry| terms.reply(reply, entry));
    });
    Ok(())
}

command! {
    /// Gives a consumer the pending entries that have been idle for long enough, from an identifier on.
    "XAUTOCLAIM key group consumer min-idle-time start [COUNT count] [JUSTID]", group = Stream, arity = -6,
    flags = [Write, Fast], keys = [key_at(1, DELETE)], run = xautoclaim
}

fn xautoclaim(call: &mut Call) -> Outcome {
    const BAD_COUNT: Error = Error::new("ERR COUNT must be > 0");
    let names @ (key, group, _) = call.args.parse()?;
    let now_ms = call.keys.now_ms;
    count_as_read(call.keys, key);
    let mut terms = Terms::new(&mut call.args, "XAUTOCLAIM")?;
    let start = ids::range_start(call.args.parse()?)?;
    let mut count = 100;
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "COUNT" => count = parse_at_least(&mut call.args, 1, BAD_COUNT)?,
            "JUSTID" => terms.just_id = true,
            _ => return Err(Error::SYNTAX),
        }
        if count > i64::MAX as usize / size_of::<Id>() {
            return Err(BAD_COUNT);
        }
    }
    Visit::make(&mut open_with_group(call.keys, key, group)?, names, now_ms, call.log, |visit| {
        let pending_from =
            |visit: &Visit, first| visit.group.pending().iter_from(first).next().map(|pending| pending.0);
        let mut granted = Vec::new();
        let mut gone = Vec::new();
        let mut cursor = pending_from(visit, start);
        for _ in 0..count * ATTEMPTS_PER_CLAIM {
            let Some(id) = cursor.filter(|_| granted.len() + gone.len() < count) else { break };
            match terms.claim(visit, id) {
                Claim::Granted(entry) => granted.push(entry),
                Claim::Gone => gone.push(id),
                Claim::Refused => {}
            }
            cursor = id.next().and_then(|next| pending_from(visit, next));
        }
        call.reply.array(3);
        reply_id(call.reply, cursor.unwrap_or(Id::MIN));
        reply_each(call.reply, granted.into_iter(), |reply, entry| terms.reply(reply, entry));
        reply_each(call.reply, gone.into_iter(), reply_id);
    });
    Ok(())
}
