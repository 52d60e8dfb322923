//! Reading entries, and waiting for new ones.

use smallvec::SmallVec;

use super::visit::Visit;
use super::{ids, no_key_or_group, parse_count, reply_each, reply_entry, reply_id};
use crate::commands::Wait;
use crate::commands::counts::zero_is_all;
use crate::commands::key_spec::{KeyFlags, READ};
use crate::commands::prelude::*;
use crate::types::sequence::End;
use crate::types::stream::{Id, Log, Stream};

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
        loop {
            let option: Keyword = args.parse()?;
            match (option.as_str(), args.len()) {
                ("STREAMS", 1..) => break,
                ("COUNT", _) => count = parse_count(&mut args)?,
                ("BLOCK", _) => timeout = Some(Timeout::from_millis(args.parse()?, now_ms)?),
                ("GROUP", _) if is_for_group => member = Some(args.parse()?),
                ("NOACK", _) if is_for_group => needs_ack = false,
                (name @ "GROUP", 2..) | (name @ "NOACK", _) => {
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
        Ok(ReadOptions { count: zero_is_all(count), timeout, member, needs_ack, keys, places: args })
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
    for (key, place) in request.keys.zip(request.places) {
        let stream = call.keys.read::<Stream>(key)?;
        let log = stream.as_ref().map(Stream::log);
        let after = last_seen(place, log)?;
        seen.push(after);
        if log.is_some_and(|log| log.after(after).next().is_some()) {
            with_entries.push((key, after));
        }
    }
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
    /// Delivers to a consumer the entries that are new to its group, or again those that it has pending.
    "XREADGROUP GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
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
    for (key, history) in request.keys.zip(histories) {
        // A history can be asked for any number of times, unlike what is new.
        if history.is_some() && call.reply.is_cut_short() {
            continue;
        }
        let mut stream = call.keys.write::<Stream>(key)?.expect("time stands still during a command");
        Visit::make(&mut stream, (key, group, consumer), now_ms, call.log, |visit| {
            let mut new = visit.log.after(visit.group.last_id).take(request.count).peekable();
            if let Some(first) = history {
                streams += 1;
                name_stream(call.reply, key);
                deliver_again(visit, first, request.count, call.reply);
            } else if new.peek().is_some() {
                streams += 1;
                name_stream(call.reply, key);
                let delivered = new.inspect(|entry| visit.deliver(entry.id, request.needs_ack));
                reply_each(call.reply, delivered, reply_entry);
            }
        });
    }
    if streams > 0 {
        call.reply.prepend(start, |reply| announce_streams(reply, streams));
    } else if let Some(wait) = request.wait_or_reply_null(call) {
        wait.wakes_when_gone = true;
    }
    Ok(())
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
