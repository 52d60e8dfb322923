//! Adding and removing entries.

use super::idempotence::Origin;
use super::ids::{self, NewId};
use super::{contents_or_new, reply_id};
use crate::commands::counts::parse_at_least;
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::resp::Words;
use crate::types::sequence::End;
use crate::types::stream::{Id, Limits, Log, MAX_BLOCK_BYTES, References, Stream, Threshold, Trim, Trimmed};

/// How many expired records each new entry clears away. That is all that a replica does about them.
const RECORDS_EXPIRED_PER_ENTRY: usize = 4;

const REFERENCES: [(&str, References); 3] =
    [("KEEPREF", References::Keep), ("DELREF", References::Delete), ("ACKED", References::Respect)];

/// Takes the word that says what to do about references, unless one was `given` before.
#[inline]
fn take_references(args: &mut Args, given: &mut Option<References>) -> bool {
    if given.is_some() {
        return false;
    }
    *given = REFERENCES.iter().find(|(name, _)| args.keyword(name)).map(|&(_, references)| references);
    given.is_some()
}

/// The options that `XADD` and `XTRIM` share, as far as they have been read.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<u64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes one option, and returns whether there was one.
    #[inline]
    fn take(&mut self, args: &mut Args) -> Result<bool, Error> {
        let unsigned = |args: &mut Args, refusal| u64::try_from(args.parse::<i64>()?).map_err(|_| Error::new(refusal));
        let has_value = args.len() >= 2;
        if has_value && args.keyword("MAXLEN") {
            self.take_precision(args)?;
            self.threshold = Some(Threshold::MaxLen(unsigned(args, "ERR The MAXLEN argument must be >= 0.")?));
        } else if has_value && args.keyword("MINID") {
            self.take_precision(args)?;
            self.threshold = Some(Threshold::MinId(args.parse()?));
        } else if has_value && args.keyword("LIMIT") {
            self.limit = Some(unsigned(args, "ERR The LIMIT argument must be >= 0.")?);
        } else {
            return Ok(take_references(args, &mut self.references));
        }
        Ok(true)
    }

    #[inline]
    fn take_precision(&mut self, args: &mut Args) -> Outcome {
        if self.threshold.is_some() {
            return Err(Error::new("ERR syntax error, MAXLEN and MINID options at the same time are not compatible"));
        }
        if args.len() >= 2 && !args.keyword("=") {
            self.is_approximate = args.keyword("~");
        }
        Ok(())
    }

    #[inline]
    fn finish(self, call: &Call) -> Result<Option<Trim>, Error> {
        if self.threshold.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::new("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"));
        }
        // In an AOF or a replication stream, Redis makes a trim exact but leaves its limit in.
        if self.limit.is_some() && !self.is_approximate && !call.is_replayed() {
            return Err(Error::new("ERR syntax error, LIMIT cannot be used without the special ~ option"));
        }
        let limit = self.is_approximate.then(|| match (self.limit, call.rules.config.stream_node_max_entries as u64) {
            (Some(0), _) => u64::MAX,
            (Some(limit), _) => limit,
            (None, 0) => 10_000,
            (None, block_entries) => block_entries.saturating_mul(100).min(1_000_000),
        });
        let references = self.references.unwrap_or_default();
        Ok(self.threshold.map(|threshold| Trim { threshold, references, limit }))
    }
}

#[inline]
fn apply_trim(stream: &mut Stream<Write>, trim: Trim) -> Trimmed {
    let trimmed = stream.contents_mut().trim(trim);
    stream.changed_if(trimmed.count > 0, Event::stream("xtrim"));
    trimmed
}

/// Spells the exact trim that has the effect which `trim` had on `log`, wherever a replica's blocks end.
fn spell_trim<'w>(words: &'w mut Words, trim: Trim, trimmed: Trimmed, log: &Log) -> &'w mut Words {
    let threshold = match trim.threshold {
        // Entries may have gone from behind the first, and a trim by length stops at the end of a block.
        _ if trim.references == References::Respect => match trimmed.last_acknowledged {
            Some(id) => id.next().map_or(Threshold::MaxLen(0), Threshold::MinId),
            None => Threshold::MinId(Id::MIN),
        },
        threshold if trim.limit.is_none() => threshold,
        Threshold::MinId(_) if !log.is_empty() => Threshold::MinId(log.first_id()),
        _ => Threshold::MaxLen(log.len()),
    };
    match threshold {
        Threshold::MaxLen(len) => words.push(b"MAXLEN").push(b"=").number(len),
        Threshold::MinId(id) => words.push(b"MINID").push(b"=").push(&id.text()),
    };
    // The default goes unsaid, for replicas that predate the others.
    words.extend(REFERENCES[1..].iter().filter(|named| named.1 == trim.references).map(|named| named.0));
    words
}

command! {
    /// Appends an entry to a stream, trims the stream if asked to, and returns the entry's identifier. With IDMP or
    /// IDMPAUTO, an entry that the producer has added lately is not added again.
    "XADD key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP pid iid] \
     [MAXLEN|MINID [=|~] threshold [LIMIT count]] <*|id> field value [field value ...]",
    group = Stream, arity = -5, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE)], run = xadd
}

fn xadd(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let mut options = TrimOptions::default();
    let mut may_create = true;
    let mut origin = None;
    while call.args.peek().is_some_and(|word| word.first().is_some_and(u8::is_ascii_alphabetic)) {
        if options.take(&mut call.args)? || Origin::take(&mut call.args, &mut origin)? {
            continue;
        }
        if !call.args.keyword("NOMKSTREAM") {
            break;
        }
        may_create = false;
    }
    let wanted = call.args.next().map_or(Ok(NewId::Any), NewId::parse)?;
    let is_replayed = call.is_replayed();
    if origin.is_some() && wanted != NewId::Any && !is_replayed {
        return Err(Error::new("ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"));
    }
    let trim = options.finish(call)?;
    let fields = call.args;
    if fields.is_done() || !fields.len().is_multiple_of(2) {
        return Err(Error::arity("xadd"));
    }
    if wanted == NewId::Exactly(Id::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }

    let config = &call.rules.config;
    let now_ms = call.keys.now_ms;
    let mut stream = call.keys.write_or_create::<Stream>(key)?;
    if stream.is_new() && !may_create {
        call.reply.null();
        return Ok(());
    }
    let receipt = origin.map(|origin| origin.receipt(key, fields));
    if let Some(receipt) = &receipt
        && let Some(id) = receipt.turn_away_repeat(&mut stream, wanted, is_replayed, now_ms, call.log)
    {
        reply_id(call.reply, id);
        return Ok(());
    }
    let id = wanted.after(stream.log().last_id, now_ms)?;
    if fields.map(<[u8]>::len).sum::<usize>() > MAX_BLOCK_BYTES {
        return Err(Error::new("ERR Elements are too large to be stored"));
    }
    let contents = contents_or_new(&mut stream, config);
    contents.log.append(id, fields.pairs(), Limits::new(config.stream_node_max_entries, config.stream_node_max_bytes));
    contents.idempotence.expire(now_ms, RECORDS_EXPIRED_PER_ENTRY);
    stream.changed(Event::stream("xadd"));
    let trimming = trim.map(|trim| (trim, apply_trim(&mut stream, trim)));

    call.log.instead(|words| {
        words.push(b"XADD").push(key);
        if let Some((trim, trimmed)) = trimming.filter(|_| receipt.is_none()) {
            spell_trim(words, trim, trimmed, stream.log());
        }
        words.push(&id.text()).extend(fields);
        words
    });
    if let Some(receipt) = receipt {
        receipt.record(&mut stream, id, call.log);
        // A replay must have the entry to record it, and the trim may have removed it.
        if let Some((trim, trimmed)) = trimming.filter(|(_, trimmed)| trimmed.count > 0) {
            call.log.instead(|words| spell_trim(words.push(b"XTRIM").push(key), trim, trimmed, stream.log()));
        }
    }
    reply_id(call.reply, id);
    Ok(())
}

command! {
    /// Removes the oldest entries of a stream, and returns how many.
    "XTRIM key MAXLEN|MINID [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]", group = Stream, arity = -4,
    flags = [Write], keys = [key_at(1, DELETE)], run = xtrim
}

fn xtrim(call: &mut Call) -> Outcome {
    const NO_STRATEGY: Error = Error::new("ERR syntax error, XTRIM must be called with a trimming strategy");
    let key: Key = call.args.parse()?;
    let mut options = TrimOptions::default();
    while options.take(&mut call.args)? {}
    call.args.end()?;
    if options.threshold.is_none() {
        options.limit = options.limit.filter(|&limit| limit > 0);
    }
    let trim = options.finish(call)?.ok_or(NO_STRATEGY)?;
    let mut removed = 0;
    if let Some(mut stream) = call.keys.write::<Stream>(key)? {
        let trimmed = apply_trim(&mut stream, trim);
        removed = trimmed.count;
        if removed > 0 {
            call.log.instead(|words| spell_trim(words.push(b"XTRIM").push(key), trim, trimmed, stream.log()));
        }
    }
    call.reply.count(removed as usize);
    Ok(())
}

command! {
    /// Deletes entries from a stream, and returns how many there were.
    "XDEL key id [id ...]", group = Stream, arity = -3, flags = [Write, Fast], keys = [key_at(1, DELETE)], run = xdel
}

fn xdel(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let mut deleted = 0;
    if let Some(mut stream) = call.keys.write::<Stream>(key)? {
        deleted = ids::all(call.args)?.into_iter().filter(|&id| stream.contents_mut().log.delete(id)).count();
        stream.changed_if(deleted > 0, Event::stream("xdel"));
    }
    call.reply.count(deleted);
    Ok(())
}

command! {
    /// Deletes entries from a stream. Returns for each 1, or -1 if it is not there, or 2 if a group still needs it.
    "XDELEX key [KEEPREF|DELREF|ACKED] IDS numids id [id ...]", group = Stream, arity = -5, flags = [Write, Fast],
    keys = [key_at(1, DELETE)], run = xdelex
}

fn xdelex(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    delete_each(call, key, None)
}

command! {
    /// Acknowledges entries that are pending in a group, and deletes those as XDELEX does.
    "XACKDEL key group [KEEPREF|DELREF|ACKED] IDS numids id [id ...]", group = Stream, arity = -6,
    flags = [Write, Fast], keys = [key_at(1, UPDATE.union(DELETE))], run = xackdel
}

fn xackdel(call: &mut Call) -> Outcome {
    let (key, group) = call.args.parse()?;
    super::count_as_read(call.keys, key);
    delete_each(call, key, Some(group))
}

/// What became of an entry that was to be deleted, by its code in the reply.
#[derive(Clone, Copy)]
enum Fate {
    Missing = -1,
    Deleted = 1,
    Referenced = 2,
}

fn delete_each(call: &mut Call, key: Key, acknowledger: Option<&[u8]>) -> Outcome {
    let stream = call.keys.write::<Stream>(key)?;
    let (references, words) = parse_deletion(call.args)?;
    call.reply.array(words.len());
    let Some(mut stream) = stream.filter(|stream| acknowledger.is_none_or(|name| stream.group(name).is_some())) else {
        words.for_each(|_| call.reply.integer(Fate::Missing as i64));
        return Ok(());
    };
    let ids = ids::all(words)?;
    let contents = stream.contents_mut();
    let len = contents.log.len();
    let mut groups_changed = false;
    for id in ids {
        let acknowledged = acknowledger.map(|name| contents.groups.edit(name, |group| group.acknowledge(id)));
        groups_changed |= acknowledged.unwrap_or_else(|| references == References::Delete && contents.is_pending(id));
        let fate = match acknowledged {
            Some(false) => Fate::Missing,
            _ if !contents.release(id, references) => Fate::Referenced,
            _ if contents.log.delete(id) => Fate::Deleted,
            Some(true) => Fate::Deleted,
            None => Fate::Missing,
        };
        call.reply.integer(fate as i64);
    }
    if contents.log.len() < len {
        stream.changed(Event::stream("xdel"));
    } else if groups_changed {
        stream.changed_aside(Event::NONE);
    } else {
        stream.unchanged();
    }
    Ok(())
}

fn parse_deletion(mut args: Args) -> Result<(References, Args), Error> {
    const MISCOUNTED: Error = Error::new("ERR The `numids` parameter must match the number of arguments");
    let mut references = None;
    let mut ids = None;
    while !args.is_done() {
        if args.keyword("IDS") {
            let count = parse_at_least(&mut args, 1, Error::new("ERR Number of IDs must be a positive integer"))?;
            ids = Some(args.split_off(count).ok_or(MISCOUNTED)?);
        } else if !take_references(&mut args, &mut references) {
            return Err(Error::SYNTAX);
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(Error::new("ERR IDS option is required"))?))
}

command! {
    /// Sets the last identifier of a stream, and the counters from which its groups' lag is worked out.
    "XSETID key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]", group = Stream, arity = -3,
    flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE)], run = xsetid
}

fn xsetid(call: &mut Call) -> Outcome {
    let too_small = |than: &str| Err(format!("ERR The ID specified in XSETID is smaller than {than}").into());
    let (key, last_id): (Key, Id) = call.args.parse()?;
    let mut entries_added = None;
    let mut max_deleted_id = Id::MIN;
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "ENTRIESADDED" => {
                let count = u64::try_from(call.args.parse::<i64>()?);
                entries_added = Some(count.map_err(|_| Error::new("ERR entries_added must be positive"))?);
            }
            "MAXDELETEDID" => max_deleted_id = call.args.parse()?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return too_small("the provided max_deleted_entry_id");
        }
    }
    let mut stream = call.keys.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let log = stream.log();
    if last_id < log.max_deleted_id {
        return too_small("current max_deleted_entry_id");
    }
    if log.end(End::Back).is_some_and(|top| last_id < top.id) {
        return too_small("the target stream top item");
    }
    if entries_added.is_some_and(|count| count < log.len()) {
        return Err(Error::new("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    let log = &mut stream.contents_mut().log;
    log.last_id = last_id;
    log.entries_added = entries_added.unwrap_or(log.entries_added);
    if max_deleted_id != Id::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    stream.changed_aside(Event::stream("xsetid"));
    call.reply.ok();
    Ok(())
}
