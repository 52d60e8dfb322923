//! The commands that change a series.

use super::query::parse_span;
use super::settings::{Changes, parse_policy};
use super::{MISSING, WRONG_TYPE, parse_ms, parse_value};
use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::resp::integer;
use crate::types::custom::Custom;
use crate::types::time_series::{DuplicatePolicy, Rejection, Sample, Settings, TimeSeries};

const NOT_A_SERIES: Error = Error::new("ERR TSDB: the key is not a TSDB key");

/// Stands for the server's time. The AOF and replicas get the time itself.
const NOW: &[u8] = b"*";

type Series<'a> = Custom<TimeSeries, Write<'a>>;

fn create_if_new(series: &mut Series, changes: Changes) {
    if series.is_new() {
        series.set(TimeSeries::new(changes.apply_to(&Settings::default())));
    }
}

command! {
    /// Creates a time series.
    "TS.CREATE key [RETENTION ms] [ENCODING COMPRESSED | UNCOMPRESSED] [CHUNK_SIZE bytes] [DUPLICATE_POLICY policy] \
    [IGNORE ms change] [LABELS [label value ...]]",
    group = TimeSeries, arity = -2, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())], run = create
}

fn create(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    let changes = Changes::parse(call.args, |_, _| Err(Error::SYNTAX))?;
    let series = call.keys.write_or_create::<TimeSeries>(key).ok().filter(|series| series.is_new());
    let mut series = series.ok_or(Error::new("ERR TSDB: key already exists"))?;
    create_if_new(&mut series, changes);
    series.changed(Event::module("ts.create"));
    call.reply.ok();
    Ok(())
}

command! {
    /// Changes the settings of a time series. Labels that are given replace all the old ones.
    "TS.ALTER key [RETENTION ms] [CHUNK_SIZE bytes] [DUPLICATE_POLICY policy] [IGNORE ms change] \
    [LABELS [label value ...]]",
    group = TimeSeries, arity = -2, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = alter
}

fn alter(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    let changes = Changes::parse(call.args, |_, _| Err(Error::SYNTAX))?;
    let mut series = call.keys.write::<TimeSeries>(key).or(Err(WRONG_TYPE))?.ok_or(MISSING)?;
    let old = series.value().settings();
    let settings = Settings { is_compressed: old.is_compressed, ..changes.apply_to(old) };
    series.value_mut().alter(settings);
    series.changed(Event::module("ts.alter"));
    call.reply.ok();
    Ok(())
}

fn parse_time(word: &[u8], now_ms: u64) -> Result<u64, Error> {
    match parse_ms(word) {
        Some(time_ms) => Ok(time_ms),
        None if word == NOW => Ok(now_ms),
        None if integer::parse(word).is_some() => {
            Err(Error::new("ERR TSDB: invalid timestamp, must be a nonnegative integer"))
        }
        None => Err(Error::new("ERR TSDB: invalid timestamp")),
    }
}

fn parse_sample(time: &[u8], value: &[u8], now_ms: u64) -> Result<Sample, Error> {
    let value = parse_value(value).ok_or(Error::new("ERR TSDB: invalid value"))?;
    Ok(Sample { time_ms: parse_time(time, now_ms)?, value })
}

/// Returns the time to reply with.
fn store(
    series: &mut Series,
    sample: Sample,
    policy: Option<DuplicatePolicy>,
    event: &'static str,
) -> Result<i64, Error> {
    let outcome = series.value_mut().add(sample, policy);
    series.changed_if(outcome.is_ok(), Event::module(event));
    match outcome {
        Ok(()) => Ok(sample.time_ms as i64),
        Err(Rejection::Insignificant { newest_ms }) => Ok(newest_ms as i64),
        Err(Rejection::OlderThanRetention) => Err(Error::new("ERR TSDB: Timestamp is older than retention")),
        Err(Rejection::Duplicate) => Err(Error::new(
            "ERR TSDB: Error at upsert, update is not supported when DUPLICATE_POLICY is set to BLOCK mode",
        )),
    }
}

/// Propagates the request with the time in place of each `*` among the words that `is_time` picks by index.
fn log_with_time(call: &mut Call, is_time: impl Fn(usize) -> bool) {
    let request = call.args.from(0);
    let now_ms = call.keys.now_ms;
    call.log.instead(|words| {
        request.enumerate().fold(words, |words, (index, word)| match word == NOW && is_time(index) {
            true => words.number(now_ms),
            false => words.push(word),
        })
    });
}

command! {
    /// Adds a sample to a time series, which is created with the given settings if it is missing.
    "TS.ADD key timestamp value [ON_DUPLICATE policy] [RETENTION ms] [ENCODING COMPRESSED | UNCOMPRESSED] \
    [CHUNK_SIZE bytes] [DUPLICATE_POLICY policy] [IGNORE ms change] [LABELS [label value ...]]",
    group = TimeSeries, arity = -4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = add
}

fn add(call: &mut Call) -> Outcome {
    let (key, time, value) = call.args.parse()?;
    let sample = parse_sample(time, value, call.keys.now_ms)?;
    let mut policy = None;
    let changes = Changes::parse(call.args, |option, args| match option {
        "ON_DUPLICATE" => parse_policy(args).map(|parsed| policy = Some(parsed)),
        _ => Err(Error::SYNTAX),
    })?;
    let mut series = call.keys.write_or_create::<TimeSeries>(key).or(Err(NOT_A_SERIES))?;
    create_if_new(&mut series, changes);
    call.reply.integer(store(&mut series, sample, policy, "ts.add")?);
    drop(series);
    log_with_time(call, |index| index == 2);
    Ok(())
}

command! {
    /// Adds samples to time series that exist, and returns the time or the error of each.
    "TS.MADD key timestamp value [key timestamp value ...]", group = TimeSeries, arity = -4, flags = [Write, DenyOom],
    keys = [keys_from(1, -1, 3, UPDATE.reading())], run = madd
}

fn madd(call: &mut Call) -> Outcome {
    if !call.args.len().is_multiple_of(3) {
        return Err(Error::arity("ts.madd"));
    }
    call.reply.array(call.args.len() / 3);
    while let Ok((key, time, value)) = call.args.parse() {
        let stored = parse_sample(time, value, call.keys.now_ms).and_then(|sample| {
            let mut series = call.keys.write::<TimeSeries>(key).unwrap_or(None).ok_or(NOT_A_SERIES)?;
            store(&mut series, sample, None, "ts.add")
        });
        match stored {
            Ok(time_ms) => call.reply.integer(time_ms),
            Err(error) => call.reply.error(error.text()),
        }
    }
    log_with_time(call, |index| index % 3 == 2);
    Ok(())
}

command! {
    /// Adds a sample that is so much above the newest. It takes the settings of TS.CREATE for a missing series.
    "TS.INCRBY key addend [TIMESTAMP timestamp] [setting ...]", group = TimeSeries, arity = -3,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = |call| step(call, 1.0, "ts.incrby")
}

command! {
    /// Adds a sample that is so much below the newest. It takes the settings of TS.CREATE for a missing series.
    "TS.DECRBY key subtrahend [TIMESTAMP timestamp] [setting ...]", group = TimeSeries, arity = -3,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = |call| step(call, -1.0, "ts.decrby")
}

fn step(call: &mut Call, sign: f64, event: &'static str) -> Outcome {
    const BAD_STEP: Error = Error::new("ERR TSDB: invalid increase/decrease value");
    let (key, step): (Key, _) = (call.args.parse()?, parse_value(call.args.parse()?).ok_or(BAD_STEP)?);
    let now_ms = call.keys.now_ms;
    let mut time_ms = now_ms;
    let mut time_index = None;
    let changes = Changes::parse(call.args, |option, args| {
        if option != "TIMESTAMP" || time_index.replace(args.index()).is_some() {
            return Err(Error::SYNTAX);
        }
        parse_time(args.next().unwrap_or_default(), now_ms).map(|parsed| time_ms = parsed)
    })?;
    let mut series = call.keys.write_or_create::<TimeSeries>(key).or(Err(WRONG_TYPE))?;
    create_if_new(&mut series, changes);
    // A new series stays only if its first sample is accepted.
    series.unchanged();
    let last = series.value().last().unwrap_or(Sample { time_ms: 0, value: 0.0 });
    if time_ms < last.time_ms {
        return Err(Error::new("TSDB: timestamp must be equal to or higher than the maximum existing timestamp"));
    }
    let value = Some(last.value + sign * step).filter(|value| value.is_finite()).ok_or(BAD_STEP)?;
    call.reply.integer(store(&mut series, Sample { time_ms, value }, Some(DuplicatePolicy::Last), event)?);
    drop(series);
    match time_index {
        Some(time_index) => log_with_time(call, |index| index == time_index),
        None => call.log.instead(|words| words.all(call.args.from(0)).push(b"TIMESTAMP").number(time_ms)),
    }
    Ok(())
}

command! {
    /// Deletes the samples between two times, and returns how many there were.
    "TS.DEL key from to", group = TimeSeries, arity = 4, flags = [Write], keys = [key_at(1, DELETE.reading())], run = del
}

fn del(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    let span = parse_span(&mut call.args)?;
    let mut series = call.keys.write::<TimeSeries>(key).or(Err(WRONG_TYPE))?.ok_or(MISSING)?;
    let removed = series.value_mut().remove(span);
    series.changed_if(removed > 0, Event::module("ts.del"));
    call.reply.count(removed);
    Ok(())
}
