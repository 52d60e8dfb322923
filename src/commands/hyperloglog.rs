//! HyperLogLogs, which estimate how many distinct elements they have been shown.

use super::prelude::*;
use crate::keyspace::{Keys, Write};
use crate::types::hyperloglog::{self, Fault, HyperLogLog, Run, Union};
use crate::types::string::Text;

const ADDED: Event = Event::string("pfadd");

impl From<Fault> for Error {
    fn from(fault: Fault) -> Error {
        match fault {
            Fault::Foreign => Error::new("WRONGTYPE Key is not a valid HyperLogLog string value."),
            Fault::Corrupt => Error::new("INVALIDOBJ Corrupted HLL object detected"),
        }
    }
}

fn open_or_create(text: Text<Write<'_>>) -> Result<HyperLogLog<Write<'_>>, Fault> {
    if text.is_new() { Ok(HyperLogLog::create(text)) } else { HyperLogLog::open(text) }
}

fn unite(keys: &mut Keys, names: Args) -> Result<Union, Error> {
    let mut union = Union::default();
    for name in names {
        if let Some(text) = keys.read::<Text>(name)? {
            union.absorb(&HyperLogLog::open(text)?)?;
        }
    }
    Ok(union)
}

command! {
    /// Shows elements to a HyperLogLog, and returns whether its estimate may have changed.
    "PFADD key [element ...]", group = HyperLogLog, arity = -2, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, INSERT)], run = pfadd
}

fn pfadd(call: &mut Call) -> Outcome {
    let text = call.keys.write_or_create::<Text>(call.args.parse()?)?;
    let is_new = text.is_new();
    let mut log = open_or_create(text)?;
    let changed = log.add_all(call.args, call.rules.config.hll_sparse_max_bytes)? || is_new;
    log.into_text().changed_if(changed, ADDED);
    call.reply.flag(changed);
    Ok(())
}

command! {
    /// Estimates how many distinct elements a HyperLogLog, or several together, have seen.
    "PFCOUNT key [key ...]", group = HyperLogLog, arity = -2, flags = [ReadOnly, MayReplicate],
    keys = [keys_from(1, -1, 1, KeyFlags::RW.reading())], run = pfcount
}

fn pfcount(call: &mut Call) -> Outcome {
    let count = if call.args.len() == 1 { count_one(call)? } else { unite(call.keys, call.args)?.count() };
    call.reply.integer(count as i64);
    Ok(())
}

/// A fresh count is kept in the string. That is a write which `GET` shows, so replicas repeat it.
fn count_one(call: &mut Call) -> Result<u64, Error> {
    let key: Key = call.args.parse()?;
    let Some(text) = call.keys.read::<Text>(key)? else { return Ok(0) };
    let log = HyperLogLog::open(text)?;
    if let Some(count) = log.cached_count() {
        return Ok(count);
    }
    let count = log.count()?;
    if let Some(text) = call.keys.write::<Text>(key)? {
        let mut log = HyperLogLog::open(text)?;
        log.cache_count(count);
        log.into_text().changed(Event::NONE);
        call.log.instead(|words| words.push(b"PFCOUNT").push(key));
    }
    Ok(count)
}

command! {
    /// Shows a HyperLogLog all that some others have seen.
    "PFMERGE destkey [sourcekey ...]", group = HyperLogLog, arity = -2, flags = [Write, DenyOom],
    keys = [key_at(1, INSERT.reading()), keys_from(2, -1, 1, READ)], run = pfmerge
}

fn pfmerge(call: &mut Call) -> Outcome {
    let union = unite(call.keys, call.args)?;
    let mut log = open_or_create(call.keys.write_or_create::<Text>(call.args.parse()?)?)?;
    log.adopt(&union, call.rules.config.hll_sparse_max_bytes)?;
    log.into_text().changed(ADDED);
    call.reply.ok();
    Ok(())
}

command! {
    /// Shows or changes how a HyperLogLog is encoded. `GETREG` makes it dense, as `TODENSE` does.
    "PFDEBUG ENCODING|DECODE|GETREG|TODENSE key", group = HyperLogLog, arity = 3, flags = [Write, DenyOom, Admin],
    keys = [key_at(2, KeyFlags::RW.reading())], run = pfdebug
}

fn pfdebug(call: &mut Call) -> Outcome {
    let (subcommand, key): (&[u8], Key) = call.args.parse()?;
    let text = call.keys.write::<Text>(key)?.ok_or(Error::new("ERR The specified key does not exist"))?;
    let mut log = HyperLogLog::open(text)?;
    let was_dense = log.is_dense();
    match Keyword::new(subcommand).as_str() {
        "ENCODING" => call.reply.status(if was_dense { "dense" } else { "sparse" }),
        "DECODE" => {
            let runs = log.runs().ok_or(Error::new("ERR HLL encoding is not sparse"))?;
            call.reply.bulk(runs.into_iter().map(spell_run).collect::<Vec<_>>().join(" "));
        }
        "GETREG" => {
            log.make_dense()?;
            let union = log.unpacked()?;
            call.reply.array(union.ranks().len());
            union.ranks().iter().for_each(|rank| call.reply.integer((*rank).into()));
        }
        "TODENSE" => {
            log.make_dense()?;
            call.reply.flag(!was_dense);
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", subcommand, "'")),
    }
    let is_converted = log.is_dense() != was_dense;
    log.into_text().changed_if(is_converted, Event::NONE);
    Ok(())
}

fn spell_run(Run { rank, len, wide }: Run) -> String {
    match (rank, wide) {
        (0, false) => format!("z:{len}"),
        (0, true) => format!("Z:{len}"),
        _ => format!("v:{rank},{len}"),
    }
}

command! {
    /// Checks that the two encodings of a HyperLogLog agree, and that their estimates are close.
    "PFSELFTEST", group = HyperLogLog, arity = 1, flags = [Admin], run = pfselftest
}

fn pfselftest(call: &mut Call) -> Outcome {
    hyperloglog::self_test(1 << 17).map_err(|failure| format!("TESTFAILED {failure}"))?;
    call.reply.ok();
    Ok(())
}
