//! The commands that read one series.

use super::query::Runner;
use super::{compactions, existing, links, reply_labels, reply_newest, reply_table, start_row};
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::Object;
use crate::types::time_series::{Sample, TimeSeries};

command! {
    /// Returns the newest sample of a time series.
    "TS.GET key [LATEST]", group = TimeSeries, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = get,
    follows_links_if = links::wants_latest
}

fn get(call: &mut Call) -> Outcome {
    if call.args.len() > 2 {
        return Err(Error::arity("ts.get"));
    }
    let (series, keys) = existing(call.keys, call.args.parse()?)?;
    let is_latest = call.args.keyword("LATEST");
    call.args.end().or(Err(Error::new("ERR TSDB: wrong 3rd argument")))?;
    reply_newest(call.reply, compactions::view(keys, series, is_latest));
    Ok(())
}

command! {
    /// Returns the samples between two times, or one value for each bucket of them.
    "TS.RANGE key from to [LATEST] [FILTER_BY_TS timestamp ...] [FILTER_BY_VALUE min max] [COUNT count] \
    [[ALIGN align] AGGREGATION aggregator ms [BUCKETTIMESTAMP start | mid | end] [EMPTY]]",
    group = TimeSeries, arity = -4, flags = [ReadOnly], keys = [key_at(1, READ)], run = |call| range(call, false),
    follows_links_if = links::wants_latest
}

command! {
    /// As TS.RANGE, newest first.
    "TS.REVRANGE key from to [option ...]", group = TimeSeries, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = |call| range(call, true), follows_links_if = links::wants_latest
}

fn range(call: &mut Call, is_reversed: bool) -> Outcome {
    let (series, keys) = existing(call.keys, call.args.parse()?)?;
    let mut runner = Runner::parse(call.args, is_reversed)?;
    runner.foresee(call.context, keys, &[series])?;
    runner.reply(call.reply, runner.view(keys, series), true)
}

command! {
    /// Describes a time series.
    "TS.INFO key [DEBUG]", group = TimeSeries, arity = -2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = info,
    follows_links_if = links::always
}

fn info(call: &mut Call) -> Outcome {
    if call.args.len() > 2 {
        return Err(Error::arity("ts.info"));
    }
    let (key, is_debug): (Key, _) = (call.args.parse()?, call.args.keyword("DEBUG"));
    let (series, keys) = existing(call.keys, key)?;
    let reply = &mut *call.reply;
    let settings = series.settings();
    let time_of = |sample: Option<Sample>| sample.map_or(0, |sample| sample.time_ms);

    reply.map(if is_debug { 16 } else { 14 });
    number(reply, "totalSamples", series.sample_count() as u64);
    number(reply, "memoryUsage", series.memory() as u64);
    number(reply, "firstTimestamp", time_of(series.range(0..=Sample::MAX_TIME_MS).next()));
    number(reply, "lastTimestamp", time_of(series.last()));
    number(reply, "retentionTime", settings.retention_ms);
    number(reply, "chunkCount", series.chunks().count() as u64);
    number(reply, "chunkSize", settings.chunk_bytes as u64);
    named(reply, "chunkType").status(if settings.is_compressed { "compressed" } else { "uncompressed" });
    match settings.duplicate_policy {
        Some(policy) => named(reply, "duplicatePolicy").status(policy.as_str()),
        None => named(reply, "duplicatePolicy").null(),
    }
    reply_labels(named(reply, "labels"), settings.labels.iter().map(|(name, value)| (&**name, Some(&**value))));
    named(reply, "sourceKey").bulk_or_null(compactions::source_of(keys, series).map(|source| &*source.name));
    reply_rules(named(reply, "rules"), keys, series);
    number(reply, "ignoreMaxTimeDiff", settings.ignored_time_ms);
    named(reply, "ignoreMaxValDiff").double(settings.ignored_change);
    if is_debug {
        named(reply, "keySelfName").bulk(key);
        reply_chunks(named(reply, "Chunks"), series);
    }
    Ok(())
}

fn reply_rules(reply: &mut Replies, keys: &Keys, series: &TimeSeries) {
    let rules: Vec<_> = compactions::rules_of(keys, series).collect();
    reply_table(reply, rules.len());
    for rule in rules {
        start_row(reply, &rule.destination, 3);
        reply.integer(rule.grid.duration_ms as i64);
        reply.status(rule.aggregator.name().to_ascii_uppercase());
        reply.integer(rule.grid.alignment_ms as i64);
    }
}

fn reply_chunks(reply: &mut Replies, series: &TimeSeries) {
    reply.array(series.chunks().count());
    for chunk in fiber::stepping(series.chunks()) {
        reply.map(5);
        number(reply, "startTimestamp", *chunk.span.start());
        number(reply, "endTimestamp", *chunk.span.end());
        number(reply, "samples", chunk.samples as u64);
        number(reply, "size", chunk.bytes as u64);
        named(reply, "bytesPerSample").double(chunk.bytes as f64 / chunk.samples as f64);
    }
}

fn named<'a>(reply: &'a mut Replies, name: &str) -> &'a mut Replies {
    reply.status(name);
    reply
}

fn number(reply: &mut Replies, name: &str, number: u64) {
    named(reply, name).integer(number as i64);
}
