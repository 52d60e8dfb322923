//! The commands that change a series.

use super::query::parse_span;
use super::settings::{WriteOptions, defaults, spell_creation};
use super::{MISSING, WRONG_TYPE, compactions, links, parse_ms, parse_value};
use crate::commands::Log;
use crate::commands::prelude::*;
use crate::config::Config;
use crate::keyspace::{Keys, Write};
use crate::resp::{Words, integer};
use crate::types::custom::Custom;
use crate::types::time_series::{DuplicatePolicy, Output, Rejection, Sample, Settings, TimeSeries};

const NOT_A_SERIES: Error = Error::new("ERR TSDB: the key is not a TSDB key");

/// Stands for the server's time. The AOF and replicas get the time itself.
const NOW: &[u8] = b"*";

type Series<'a> = Custom<TimeSeries, Write<'a>>;

pub fn open<'a>(keys: &'a mut Keys, key: Key<'a>) -> Result<Series<'a>, Error> {
    keys.write::<TimeSeries>(key).or(Err(WRONG_TYPE))?.ok_or(MISSING)
}

/// Makes a series at a key that is free.
pub fn insert(call: &mut Call, key: Key, settings: Settings, event: Event) {
    call.log.instead(|words| spell_creation(words, key, &settings));
    let mut series = call.keys.write_or_create::<TimeSeries>(key).expect("the key is free");
    series.set(TimeSeries::new(settings));
    series.changed(event);
}

command! {
    /// Creates a time series.
    "TS.CREATE key [RETENTION ms] [ENCODING COMPRESSED | UNCOMPRESSED] [CHUNK_SIZE bytes] [DUPLICATE_POLICY policy] \
    [IGNORE ms change] [LABELS [label value ...]]",
    group = TimeSeries, arity = -2, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())], run = create
}

fn create(call: &mut Call) -> Outcome {
    let key = call.args.parse()?;
    let settings = WriteOptions::of(call.args).apply_to(defaults(&call.rules.config))?;
    if call.keys.write_any(key).is_some() {
        return Err(Error::new("ERR TSDB: key already exists"));
    }
    insert(call, key, settings, Event::module("ts.create"));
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
    let options = WriteOptions::of(call.args);
    let old =
        call.keys.peek_custom::<TimeSeries>(key).map_or_else(Settings::default, |series| series.settings().clone());
    let settings = Settings { is_compressed: old.is_compressed, ..options.apply_to(old)? };
    let mut series = open(call.keys, key)?;
    if options.has_labels() {
        // The index of labels follows values as they come and go.
        let mut altered = series.value().clone();
        altered.alter(settings);
        series.set(altered);
    } else {
        series.value_mut().alter(settings);
    }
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
    let is_nan = || value.strip_prefix(b"-").unwrap_or(value).eq_ignore_ascii_case(b"nan");
    let value = parse_value(value).or_else(|| is_nan().then_some(f64::NAN));
    let value = value.ok_or(Error::new("ERR TSDB: invalid value"))?;
    Ok(Sample { time_ms: parse_time(time, now_ms)?, value })
}

/// What has come of a sample that was not refused.
struct Added {
    /// To reply with.
    time_ms: u64,
    is_stored: bool,
    /// If there are any, the event has yet to be announced.
    outputs: Vec<Output>,
}

fn store(mut series: Series, sample: Sample, policy: DuplicatePolicy, event: Event) -> Result<Added, Error> {
    let outcome = series.value_mut().add(sample, policy);
    let has_outputs = outcome.as_ref().is_ok_and(|outputs| !outputs.is_empty());
    series.changed_if(outcome.is_ok(), if has_outputs { Event::NONE } else { event });
    match outcome {
        Ok(outputs) => Ok(Added { time_ms: sample.time_ms, is_stored: true, outputs }),
        Err(Rejection::Insignificant { newest_ms }) => {
            Ok(Added { time_ms: newest_ms, is_stored: false, outputs: Vec::new() })
        }
        Err(Rejection::OlderThanRetention) => Err(Error::new("ERR TSDB: Timestamp is older than retention")),
        Err(Rejection::Duplicate) => Err(Error::new(
            "ERR TSDB: Error at upsert, update is not supported when DUPLICATE_POLICY is set to BLOCK mode",
        )),
        Err(Rejection::OneIsNan) => Err(Error::new(
            "ERR TSDB: Error at upsert, update is not supported when DUPLICATE_POLICY is set to BLOCK mode, or either \
            current or new value is NaN and DUPLICATE_POLICY is MAX/MIN/SUM",
        )),
    }
}

impl Added {
    /// Passes the sample on to the destinations, and replies. Says whether it was stored.
    fn finish(self, call: &mut Call, key: Key, event: Event) -> bool {
        compactions::deliver(call.keys, key, self.outputs, event);
        if call.context.is_exclusive {
            // So that the next sample of a series from before the policy is not exclusive too.
            compactions::link_defaults(call, key).expect("an exclusive round may link");
        }
        call.reply.integer(self.time_ms as i64);
        self.is_stored
    }
}

/// Creates the series that a sample is for, with the compactions that the server's settings ask for.
fn create_for_sample(call: &mut Call, key: Key, options: &WriteOptions) -> Outcome {
    let settings = options.apply_to(defaults(&call.rules.config))?;
    compactions::link_defaults(call, key)?;
    insert(call, key, settings.clone(), Event::NONE);
    compactions::create_defaults(call, key, &settings);
    Ok(())
}

/// The settings are left out: a series that the sample has created is propagated by a command of its own.
fn spell_sample<'w>(words: &'w mut Words, key: Key, sample: Sample, value: &[u8]) -> &'w mut Words {
    words.push(key).number(sample.time_ms).push(value)
}

fn log_add(log: &mut Log, key: Key, sample: Sample, value: &[u8], policy: Option<DuplicatePolicy>) {
    log.instead(|words| {
        spell_sample(words.push(b"TS.ADD"), key, sample, value);
        words.all(policy.into_iter().flat_map(|policy| ["ON_DUPLICATE", policy.as_str()]))
    });
}

/// Propagates the samples that have been spelled so far.
fn log_madd(log: &mut Log, samples: &mut Words) {
    if !samples.is_empty() {
        log.instead(|words| words.push(b"TS.MADD").all(samples.args()));
        samples.clear();
    }
}

/// The policy for a sample, and that again if it is not the series' own. Then it must be propagated, since the server's
/// setting may differ where the sample is replayed.
fn choose_policy(
    series: &Series,
    given: Option<DuplicatePolicy>,
    config: &Config,
) -> (DuplicatePolicy, Option<DuplicatePolicy>) {
    let own = series.value().settings().duplicate_policy;
    let policy = given.or(own).unwrap_or(config.ts_duplicate_policy);
    (policy, Some(policy).filter(|_| own != Some(policy)))
}

command! {
    /// Adds a sample to a time series, which is created with the given settings if it is missing.
    "TS.ADD key timestamp value [ON_DUPLICATE policy] [RETENTION ms] [ENCODING COMPRESSED | UNCOMPRESSED] \
    [CHUNK_SIZE bytes] [DUPLICATE_POLICY policy] [IGNORE ms change] [LABELS [label value ...]]",
    group = TimeSeries, arity = -4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = add,
    follows_links_if = links::always, exclusive_if = links::may_create_defaults
}

fn add(call: &mut Call) -> Outcome {
    const EVENT: Event = Event::module("ts.add");
    let (key, time, value) = call.args.parse()?;
    let sample = parse_sample(time, value, call.keys.now_ms)?;
    let options = WriteOptions::of(call.args);
    let (added, spelled) = if let Some(series) = call.keys.write::<TimeSeries>(key).or(Err(NOT_A_SERIES))? {
        let (policy, spelled) = choose_policy(&series, options.policy("ON_DUPLICATE")?, &call.rules.config);
        (store(series, sample, policy, EVENT)?, spelled)
    } else {
        create_for_sample(call, key, &options)?;
        (store(open(call.keys, key)?, sample, DuplicatePolicy::Block, EVENT)?, None)
    };
    if added.finish(call, key, EVENT) {
        log_add(call.log, key, sample, value, spelled);
    }
    Ok(())
}

command! {
    /// Adds samples to time series that exist, and returns the time or the error of each.
    "TS.MADD key timestamp value [key timestamp value ...]", group = TimeSeries, arity = -4, flags = [Write, DenyOom],
    keys = [keys_from(1, -1, 3, UPDATE.reading())], run = madd, follows_links_if = links::always
}

fn madd(call: &mut Call) -> Outcome {
    const EVENT: Event = Event::module("ts.add");
    if !call.args.len().is_multiple_of(3) {
        return Err(Error::arity("ts.madd"));
    }
    call.reply.array(call.args.len() / 3);
    let mut stored = Words::default();
    while let Ok((key, time, value)) = call.args.parse() {
        fiber::step();
        let added = parse_sample(time, value, call.keys.now_ms).and_then(|sample| {
            let series = call.keys.write::<TimeSeries>(key).unwrap_or(None).ok_or(NOT_A_SERIES)?;
            let (policy, spelled) = choose_policy(&series, None, &call.rules.config);
            Ok((sample, store(series, sample, policy, EVENT)?, spelled))
        });
        let (sample, added, spelled) = match added {
            Ok(added) => added,
            Err(error) => {
                call.reply.error(error.text());
                continue;
            }
        };
        if !added.finish(call, key, EVENT) || !call.log.is_on {
            continue;
        }
        if spelled.is_some() {
            log_madd(call.log, &mut stored);
            log_add(call.log, key, sample, value, spelled);
        } else {
            spell_sample(&mut stored, key, sample, value);
        }
    }
    log_madd(call.log, &mut stored);
    Ok(())
}

command! {
    /// Adds a sample that is so much above the newest. It takes the settings of TS.CREATE for a missing series.
    "TS.INCRBY key addend [TIMESTAMP timestamp] [setting ...]", group = TimeSeries, arity = -3,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = |call| step(call, 1.0, "ts.incrby"),
    follows_links_if = links::always, exclusive_if = links::may_create_defaults
}

command! {
    /// Adds a sample that is so much below the newest. It takes the settings of TS.CREATE for a missing series.
    "TS.DECRBY key subtrahend [TIMESTAMP timestamp] [setting ...]", group = TimeSeries, arity = -3,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = |call| step(call, -1.0, "ts.decrby"),
    follows_links_if = links::always, exclusive_if = links::may_create_defaults
}

fn step(call: &mut Call, sign: f64, name: &'static str) -> Outcome {
    const BAD_STEP: Error = Error::new("ERR TSDB: invalid increase/decrease value");
    let (key, step_word): (Key, &[u8]) = call.args.parse()?;
    let found = call.keys.write::<TimeSeries>(key).or(Err(WRONG_TYPE))?.map(|series| series.value().last());
    let step = parse_value(step_word).ok_or(BAD_STEP)?;
    let options = WriteOptions::of(call.args);
    let time = options.after("TIMESTAMP").map_or(NOW, |mut args| args.next().unwrap_or_default());
    let time_ms = parse_time(time, call.keys.now_ms)?;
    let last = found.flatten().unwrap_or_default();
    if time_ms < last.time_ms {
        return Err(Error::new("TSDB: timestamp must be equal to or higher than the maximum existing timestamp"));
    }
    if last.value.is_nan() {
        return Err(Error::new("ERR TSDB: cannot increment/decrement NaN value"));
    }
    let value = Some(last.value + sign * step).filter(|value| value.is_finite()).ok_or(BAD_STEP)?;
    if found.is_none() {
        create_for_sample(call, key, &options)?;
    }
    let event = Event::generic(name);
    let added = store(open(call.keys, key)?, Sample { time_ms, value }, DuplicatePolicy::Last, event)?;
    if added.finish(call, key, event) {
        call.log.instead(|words| {
            words.push(call.args.word(0)).push(key).push(step_word).push(b"TIMESTAMP").number(time_ms)
        });
    }
    Ok(())
}

command! {
    /// Deletes the samples between two times, and returns how many there were.
    "TS.DEL key from to", group = TimeSeries, arity = 4, flags = [Write], keys = [key_at(1, DELETE.reading())], run = del,
    follows_links_if = links::always
}

fn del(call: &mut Call) -> Outcome {
    const EVENT: Event = Event::module("ts.del");
    let key = call.args.parse()?;
    let span = parse_span(&mut call.args)?;
    if !compactions::retains_buckets_of(call.keys, key, *span.start()) {
        return Err(Error::new(
            "ERR TSDB: When a series has compactions, deleting samples or compaction buckets beyond the series \
            retention period is not possible",
        ));
    }
    let mut series = open(call.keys, key)?;
    let (removed, outputs) = series.value_mut().remove(span);
    series.changed(if outputs.is_empty() { EVENT } else { Event::NONE });
    drop(series);
    compactions::deliver(call.keys, key, outputs, EVENT);
    call.reply.count(removed);
    Ok(())
}
