//! Reading entries, and waiting for new ones.

use smallvec::SmallVec;

use super::visit::Visit;
use super::{count_as_read, ids, no_key_or_group, parse_count, reply_each, reply_entry, reply_id, reply_id_and_fields};
use crate::commands::Wait;
use crate::commands::counts::zero_is_all;
use crate::commands::key_spec::{KeyFlags, READ};
use crate::commands::prelude::*;
use crate::resp::integer;
use crate::types::sequence::End;
use crate::types::stream::{Entry, Id, Log, Pending, Stream};

/// How often at most a client that waits to claim looks for what others have been given meanwhile, which wakes nobody.
const CLAIM_POLL_MS: u64 = 100;

command! {
    /// Returns the number of entries in a stream.
    "XLEN key", group = Stream, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = xlen
}

fn xlen(call: &mut Call) -> Outcome {
    let stream = call.keys.read::<Stream>(call.args.parse()?)?;
    call.reply.count(stream.map_or(0, |stream| stream.log().len() as usize));
    Ok(())
}

command! {
    /// Returns the entries of a stream between two identifiers.
    "XRANGE key start end [COUNT count]", group = Stream, arity = -4, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| range(call, End::Front)
}

command! {
    /// Returns the entries of a stream between two identifiers, the newest first.
    "XREVRANGE key end start [COUNT count]", group = Stream, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, End::Back)
}

fn range(call: &mut Call, from: End) -> Outcome {
    let (key, near, far): (Key, &[u8], &[u8]) = call.args.parse()?;
    let ids = if from == End::Front { ids::range(near, far) } else { ids::range(far, near) }?;
    let mut count = usize::MAX;
    while call.args.keyword("COUNT") {
        count = parse_count(&mut call.args)?;
    }
    call.args.end()?;
    match call.keys.read::<Stream>(key)? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(stream) => {
            let entries = || stream.log().range(ids.clone(), from).take(count);
            call.context.reply_uncounted(call.reply, Replies::array, entries, reply_entry)?;
        }
    }
    Ok(())
}

/// The arguments of `XREAD` or `XREADGROUP`.
struct ReadOptions<'a> {
    count: usize,
    timeout: Option<Timeout>,
    /// A group, and a consumer in it.
    member: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
    /// Given by `CLAIM`.
    min_idle_ms: Option<u64>,
    keys: Args<'a>,
    /// Where to start in each stream.
    places: Args<'a>,
}

impl<'a> ReadOptions<'a> {
    fn parse(mut args: Args<'a>, is_for_group: bool, now_ms: u64) -> Result<ReadOptions<'a>, Error> {
        let mut count = 0;
        let mut timeout = None;
        let mut member = None;
        let mut needs_ack = true;
        let mut min_idle_ms = None;
        loop {
            let option: Keyword = args.parse()?;
            match (option.as_str(), args.len()) {
                ("STREAMS", 1..) => break,
                ("COUNT", _) => count = parse_count(&mut args)?,
                ("BLOCK", _) => timeout = Some(Timeout::from_millis(args.parse()?, now_ms)?),
                ("GROUP", _) if is_for_group => member = Some(args.parse()?),
                ("NOACK", _) if is_for_group => needs_ack = false,
                ("CLAIM", _) if is_for_group => min_idle_ms = Some(parse_min_idle_ms(args.parse()?)?),
                (name @ "GROUP", 2..) | (name @ "CLAIM", 1..) | (name @ "NOACK", _) => {
                    let refusal = "option is only supported by XREADGROUP. You called XREAD instead.";
                    return Err(format!("ERR The {name} {refusal}").into());
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let keys = args.split_off(args.len() / 2).filter(|keys| keys.len() == args.len()).ok_or_else(|| {
            let (name, place) = if is_for_group { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            format!("ERR Unbalanced '{name}' list of streams: for each stream key an {place} must be specified.")
        })?;
        Ok(ReadOptions { count: zero_is_all(count), timeout, member, needs_ack, min_idle_ms, keys, places: args })
    }

    /// For a request that has found no entries.
    fn wait_or_reply_null<'c>(&self, call: &'c mut Call) -> Option<&'c mut Wait> {
        match self.timeout {
            Some(timeout) if !call.context.is_nested => call.wait_for::<Stream>(self.keys, timeout),
            _ => {
                call.reply.null_array();
                None
            }
        }
    }
}

fn parse_min_idle_ms(word: &[u8]) -> Result<u64, Error> {
    let number = integer::parse(word).ok_or(Error::new("ERR min-idle-time is not an integer or out of range"))?;
    number.try_into().map_err(|_| Error::new("ERR min-idle-time must be a positive integer"))
}

/// A group or a consumer may be called `STREAMS`, so looking for that word does not find the keys.
fn find_keys(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    if let Ok(ReadOptions { keys, .. }) = ReadOptions::parse(args.from(1), true, 0) {
        (keys.index()..keys.total()).for_each(|index| visit(index, READ));
    }
}

/// Starts the reply that pairs the names of so many streams with their entries.
fn announce_streams(reply: &mut Replies, count: usize) {
    if reply.is_resp3() { reply.map(count) } else { reply.array(count) }
}

/// Begins such a pair, whose entries are to follow.
fn name_stream(reply: &mut Replies, key: Key) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

command! {
    /// Returns the entries that follow an identifier in each of several streams, and can wait for some.
    "XREAD [COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]", group = Stream, arity = -4,
    flags = [ReadOnly, Blocking], keys = [half_after("STREAMS", 1, READ)],
    run = |call| call.bounding_repeated_keys(xread)
}

fn xread(call: &mut Call) -> Outcome {
    let request = ReadOptions::parse(call.args, false, call.keys.now_ms)?;
    let mut seen = ids::Ids::new();
    let mut with_entries = SmallVec::<[_; 4]>::new();
    let mut missing = SmallVec::<[_; 4]>::new();
    for (key, place) in request.keys.zip(request.places) {
        let stream = call.keys.read::<Stream>(key)?;
        missing.extend(stream.is_none().then_some(key));
        let log = stream.as_ref().map(Stream::log);
        let after = last_seen(place, log)?;
        seen.push(after);
        if log.is_some_and(|log| log.after(after).next().is_some()) {
            with_entries.push((key, after));
        }
    }
    // Redis looks for each stream once to check the request, and once more to read it.
    missing.into_iter().for_each(|key| count_as_read(call.keys, key));
    if !with_entries.is_empty() {
        announce_streams(call.reply, with_entries.len());
        for (key, after) in with_entries {
            if call.reply.is_cut_short() {
                break;
            }
            let stream = Stream(call.keys.peek(key).expect("it has just been read").stored());
            name_stream(call.reply, key);
            let entries = || stream.log().after(after).take(request.count);
            call.context.reply_uncounted(call.reply, Replies::array, entries, reply_entry)?;
        }
        return Ok(());
    }
    let head = call.args.from(0).take(request.places.index());
    if let Some(wait) = request.wait_or_reply_null(call) {
        // `$` stands for the end of the stream as it is now, not as it will be.
        let again = wait.request.insert(head.collect());
        for (place, id) in request.places.zip(seen) {
            if place == b"$" {
                again.push(&id.text())
            } else {
                again.push(place)
            };
        }
    }
    Ok(())
}

/// The identifier after which `XREAD` is to start.
fn last_seen(place: &[u8], log: Option<&Log>) -> Result<Id, Error> {
    match place {
        b"$" => Ok(log.map_or(Id::MIN, |log| log.last_id)),
        b"+" => Ok(log.and_then(|log| log.end(End::Back)?.id.previous()).unwrap_or(Id::MIN)),
        b">" => Err(Error::new(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => ids::exact(place, 0),
    }
}

command! {
    /// Delivers to a consumer the entries that are new to its group, or again those that it has pending. With CLAIM,
    /// it is first given those that were released or have been idle for long enough.
    "XREADGROUP GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] \
     STREAMS key [key ...] id [id ...]",
    group = Stream, arity = -7, flags = [Write, Blocking], keys = [half_after("STREAMS", 4, READ)],
    run = |call| call.bounding_repeated_keys(xreadgroup), find_keys = find_keys
}

fn xreadgroup(call: &mut Call) -> Outcome {
    let request = ReadOptions::parse(call.args, true, call.keys.now_ms)?;
    let now_ms = call.keys.now_ms;
    let (group, consumer) = request.member.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let mut histories = SmallVec::<[_; 4]>::new();
    for (key, place) in request.keys.zip(request.places) {
        if call.keys.read::<Stream>(key)?.is_none_or(|stream| stream.group(group).is_none()) {
            return Err(no_key_or_group(key, group, " in XREADGROUP with GROUP option"));
        }
        histories.push(history_start(place)?);
    }
    let start = call.reply.mark();
    let mut streams = 0;
    let mut min_idle_ms = request.min_idle_ms;
    // The least that any entry has yet to be idle before it can be claimed.
    let mut ripens_in_ms = min_idle_ms.map(|min_idle_ms| min_idle_ms.max(CLAIM_POLL_MS));
    for (key, history) in request.keys.zip(histories) {
        // As in Redis, a history ends the claiming, in the streams after it too.
        min_idle_ms = min_idle_ms.filter(|_| history.is_none());
        // A history can be asked for any number of times, and so can what is idle, unlike what is new.
        if (history.is_some() || min_idle_ms.is_some()) && call.reply.is_cut_short() {
            continue;
        }
        let mut stream = call.keys.write::<Stream>(key)?.expect("time stands still during a command");
        Visit::make(&mut stream, (key, group, consumer), now_ms, call.log, |visit| {
            if let Some(first) = history {
                streams += 1;
                name_stream(call.reply, key);
                return deliver_again(visit, first, request.count, call.reply);
            }
            let idle = min_idle_ms.map(|min_idle_ms| IdleEntries::find(visit, min_idle_ms, request.count));
            let idle = idle.unwrap_or_default();
            ripens_in_ms = ripens_in_ms.into_iter().chain(idle.next_in_ms).min();
            let mut new = visit.log.after(visit.group.last_id).take(request.count - idle.entries.len()).peekable();
            if idle.entries.is_empty() && new.peek().is_none() {
                return;
            }
            streams += 1;
            name_stream(call.reply, key);
            reply_each(call.reply, idle.entries.into_iter().chain(new.map(Delivery::first)), |reply, delivery| {
                delivery.make(visit, request.needs_ack);
                delivery.reply(reply, min_idle_ms.is_some());
            });
        });
    }
    if streams > 0 {
        call.reply.prepend(start, |reply| announce_streams(reply, streams));
        return Ok(());
    }
    let steady_ms = call.steady_ms();
    if let Some(wait) = request.wait_or_reply_null(call) {
        wait.wakes_when_gone = true;
        wait.retry_ms = ripens_in_ms.map(|in_ms| steady_ms.saturating_add(in_ms));
    }
    Ok(())
}

/// An entry that a consumer is about to be given.
struct Delivery<'a> {
    entry: Entry<'a>,
    /// If it is claimed: for how long it has been idle, and how often it has been delivered.
    past: Option<(u64, u64)>,
}

impl<'a> Delivery<'a> {
    fn first(entry: Entry<'a>) -> Delivery<'a> {
        Delivery { entry, past: None }
    }

    fn make(&self, visit: &mut Visit, needs_ack: bool) {
        match self.past {
            Some((_, deliveries)) => visit.claim(self.entry.id, visit.now_ms, Pending::count_on(deliveries)),
            None => visit.deliver(self.entry.id, needs_ack),
        }
    }

    fn reply(&self, reply: &mut Replies, with_past: bool) {
        if !with_past {
            return reply_entry(reply, self.entry);
        }
        let (idle_ms, deliveries) = self.past.unwrap_or_default();
        reply.array(4);
        reply_id_and_fields(reply, self.entry);
        reply.integer(idle_ms as i64);
        reply.integer(deliveries as i64);
    }
}

/// What `CLAIM` finds in one stream.
#[derive(Default)]
struct IdleEntries<'a> {
    entries: Vec<Delivery<'a>>,
    /// How soon one more will have been idle for long enough.
    next_in_ms: Option<u64>,
}

impl<'a> IdleEntries<'a> {
    /// Passes over the pending entries that the stream no longer has, and leaves them pending.
    fn find(visit: &mut Visit<'a>, min_idle_ms: u64, count: usize) -> IdleEntries<'a> {
        let Visit { log, now_ms, .. } = *visit;
        let mut found = IdleEntries::default();
        for (id, pending) in visit.group.longest_idle() {
            let idle_ms = now_ms.saturating_sub(pending.delivered_ms);
            if idle_ms < min_idle_ms {
                found.next_in_ms = Some(min_idle_ms - idle_ms);
                break;
            }
            found
                .entries
                .extend(log.get(*id).map(|entry| Delivery { entry, past: Some((idle_ms, pending.deliveries)) }));
            if found.entries.len() == count {
                break;
            }
        }
        found
    }
}

/// Where in its pending entries a consumer asks to start, or `None` if it asks for new ones.
fn history_start(place: &[u8]) -> Result<Option<Id>, Error> {
    match place {
        b">" => Ok(None),
        &[sign @ (b'$' | b'+')] => Err(Error::from(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
             consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return \
             an empty result set.",
            char::from(sign)
        ))),
        _ => Ok(ids::exact(place, 0)?.next()),
    }
}

fn deliver_again(visit: &mut Visit, first: Id, count: usize, reply: &mut Replies) {
    let pending = visit.consumer().pending().iter_from(first);
    let ids: ids::Ids = pending.take(count).map(|&(id, ())| id).collect();
    reply.array(ids.len());
    for id in ids {
        if let Some(entry) = visit.log.get(id) {
            visit.deliver_again(id);
            reply_entry(reply, entry);
        } else {
            reply.array(2);
            reply_id(reply, id);
            reply.null_array();
        }
    }
}
