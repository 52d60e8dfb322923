//! Compaction rules: making and ending them, feeding their destinations, and following their series to other keys.

use super::options::Options;
use super::query::parse_aggregation;
use super::settings::defaults;
use super::write::{insert, open};
use super::{links, parse_ms};
use crate::commands::prelude::*;
use crate::config::{Config, DefaultCompaction, MAX_COMPACTIONS};
use crate::keyspace::{Keys, slot_of};
use crate::types::time_series::{Aggregator, Edit, Grid, Name, Output, Rule, Settings, TimeSeries, View};
use crate::types::{Shared, Stored, Value};

/// The series at the other end of a rule of `series`, if that rule is in force.
fn peer<'k>(keys: &'k Keys, series: &TimeSeries, name: Key) -> Option<&'k TimeSeries> {
    let other = keys.holds(name).then(|| keys.peek_custom::<TimeSeries>(name))??;
    (series.feeds(other) || other.feeds(series)).then_some(other)
}

pub fn source_of<'k>(keys: &'k Keys, series: &TimeSeries) -> Option<&'k TimeSeries> {
    peer(keys, series, series.source.as_ref()?).filter(|source| source.feeds(series))
}

pub fn rules_of<'s>(keys: &Keys, series: &'s TimeSeries) -> impl Iterator<Item = &'s Rule> {
    series.rules.iter().filter(|rule| peer(keys, series, &rule.destination).is_some_and(|other| series.feeds(other)))
}

/// The series as `LATEST` shows it, if that is wanted.
pub fn view<'k>(keys: &Keys, series: &'k TimeSeries, is_latest: bool) -> View<'k> {
    let source = is_latest.then(|| source_of(keys, series)).flatten();
    View { series, open_bucket: source.and_then(|source| source.rule_for(&series.name)?.open_bucket()) }
}

/// Changes a series that is known to be there.
fn change(keys: &mut Keys, key: Key, event: Event, change: impl FnOnce(&mut TimeSeries)) {
    let mut series = open(keys, key).expect("the series has been found");
    change(series.value_mut());
    series.changed(event);
}

/// The series at the other ends of the rules of `key` that are in force. Those that have expired are reclaimed, so that
/// whoever replays the write finds the same.
fn live_peers(keys: &mut Keys, key: Key) -> Vec<Name> {
    let mut names: Vec<Name> =
        keys.peek_custom::<TimeSeries>(key).into_iter().flat_map(TimeSeries::peers).cloned().collect();
    names.retain(|name| keys.holds(name) && keys.write_any(name).is_some());
    names.retain(|name| keys.peek_custom::<TimeSeries>(key).is_some_and(|series| peer(keys, series, name).is_some()));
    names
}

/// Whether each rule in force could still work out the bucket of `time_ms` from the samples of `key`.
pub fn retains_buckets_of(keys: &mut Keys, key: Key, time_ms: u64) -> bool {
    let live = live_peers(keys, key);
    keys.peek_custom::<TimeSeries>(key).is_none_or(|series| {
        series.rules.iter().all(|rule| series.retains_bucket(rule, time_ms) || !live.contains(&rule.destination))
    })
}

/// Writes what a change to `source` means for its destinations, and then announces `event` for it. With no outputs, the
/// caller has announced it.
///
/// A rule whose destination is missing is kept, since `MIGRATE` and `MOVE` may bring the two together again.
pub fn deliver(keys: &mut Keys, source: Key, outputs: Vec<Output>, event: Event) {
    if outputs.is_empty() {
        return;
    }
    for Output { destination, edits } in outputs {
        let found = keys.holds(&destination).then(|| open(keys, &destination).ok()).flatten();
        let Some(mut series) = found.filter(|series| series.value().source.as_deref() == Some(source)) else {
            continue;
        };
        edits.iter().for_each(|edit| series.value_mut().apply(edit));
        series.changed(if matches!(edits[..], [Edit::Close(_)]) { Event::module("ts.add:dest") } else { Event::NONE });
    }
    open(keys, source).expect("it has just been written").changed(event);
}

command! {
    /// Has a time series compacted into another, with one value for each bucket of time.
    "TS.CREATERULE source destination AGGREGATION aggregator ms [alignment]", group = TimeSeries, arity = -6,
    flags = [Write, DenyOom], keys = [keys_from(1, 1, 1, UPDATE.reading())], run = create_rule,
    follows_links_if = links::always, exclusive_if = links::lacks_link
}

fn create_rule(call: &mut Call) -> Outcome {
    let (source, destination): (Key, Key) = call.args.parse()?;
    let rule = parse_rule(destination, call.args)?;
    if source == destination {
        return Err(Error::new("ERR TSDB: the source key and destination key should be different"));
    }
    let its_source = open(call.keys, source)?.value().source.clone();
    let source_peers = live_peers(call.keys, source);
    if its_source.is_some_and(|name| source_peers.contains(&name)) {
        return Err(Error::new("ERR TSDB: the source key already has a source rule"));
    }
    let its_source = open(call.keys, destination)?.value().source.clone();
    match &live_peers(call.keys, destination)[..] {
        [] => {}
        [only] if Some(only) == its_source.as_ref() => {
            return Err(Error::new("ERR TSDB: the destination key already has a src rule"));
        }
        _ => return Err(Error::new("ERR TSDB: the destination key already has a dst rule")),
    }
    if source_peers.len() >= MAX_COMPACTIONS {
        return Err(format!("ERR TSDB: a series can have at most {MAX_COMPACTIONS} compaction rules").into());
    }
    links::link(call, source, [destination].into_iter())?;
    change(call.keys, source, Event::module("ts.createrule:src"), |series| {
        series.retain_peers(|name| source_peers.iter().any(|live| **live == *name));
        series.rules.reserve_exact(1);
        series.rules.push(rule);
    });
    change(call.keys, destination, Event::module("ts.createrule:dest"), |series| {
        series.rules.clear();
        series.source = Some(source.into());
    });
    call.reply.ok();
    Ok(())
}

fn parse_rule(destination: Key, args: Args) -> Result<Rule, Error> {
    let mut rest =
        Options(args).after("AGGREGATION").filter(|_| args.len() <= 4).ok_or(Error::arity("ts.createrule"))?;
    let (aggregators, duration_ms) = parse_aggregation(&mut rest)?;
    let alignment_ms = if args.len() == 4 { rest.next().and_then(parse_ms) } else { Some(0) };
    let alignment_ms = alignment_ms.ok_or(Error::new("ERR TSDB: Couldn't parse alignTimestamp"))?;
    let [aggregator] = aggregators[..] else {
        return Err(Error::new("ERR TSDB: CREATERULE requires exactly one aggregation type"));
    };
    Ok(Rule::new(destination, aggregator, Grid { duration_ms, alignment_ms }))
}

command! {
    /// Ends the compaction of one time series into another. Both keep their samples.
    "TS.DELETERULE source destination", group = TimeSeries, arity = 3, flags = [Write],
    keys = [keys_from(1, 1, 1, UPDATE.reading())], run = delete_rule
}

fn delete_rule(call: &mut Call) -> Outcome {
    let (source, destination): (Key, Key) = call.args.parse()?;
    let has_rule = open(call.keys, source)?.value().rule_for(destination).is_some();
    let is_fed = open(call.keys, destination).is_ok_and(|series| series.value().source.as_deref() == Some(source));
    if !has_rule || !is_fed {
        return Err(Error::new("ERR TSDB: compaction rule does not exist"));
    }
    change(call.keys, source, Event::module("ts.deleterule:src"), |series| {
        series.retain_peers(|name| name != destination)
    });
    change(call.keys, destination, Event::module("ts.deleterule:dest"), |series| series.source = None);
    call.reply.ok();
    Ok(())
}

/// The destinations that `ts-compaction-policy` gives a new series. In a cluster they must share its slot.
pub fn default_names<'c>(key: Key, config: &'c Config) -> impl Iterator<Item = (Vec<u8>, &'c DefaultCompaction)> {
    let policy = config.ts_compaction_policy.iter();
    let named = policy.map(move |compaction| ([key, suffix(compaction).as_bytes()].concat(), compaction));
    named.filter(move |(name, _)| !config.cluster_enabled || slot_of(name) == slot_of(key))
}

pub fn suffix(DefaultCompaction { aggregator, duration_ms, alignment_ms, .. }: &DefaultCompaction) -> String {
    let alignment = if *alignment_ms == 0 { String::new() } else { format!("_{alignment_ms}") };
    format!("_{}_{duration_ms}{alignment}", aggregator.to_ascii_uppercase())
}

/// Links a key to those destinations.
pub fn link_defaults(call: &mut Call, key: Key) -> Outcome {
    let names: Vec<_> = default_names(key, &call.rules.config).map(|(name, _)| name).collect();
    links::link(call, key, names.iter().map(Vec::as_slice))
}

/// Gives a new series those compactions. One whose key is taken is left out.
pub fn create_defaults(call: &mut Call, key: Key, settings: &Settings) {
    let config = &call.rules.config;
    for (name, compaction) in default_names(key, config) {
        let DefaultCompaction { aggregator, duration_ms, retention_ms, alignment_ms } = *compaction;
        if call.keys.write_any(&name).is_some() {
            continue;
        }
        let added = [("aggregation", aggregator.to_ascii_uppercase()), ("time_bucket", duration_ms.to_string())];
        let added = added.map(|(label, value)| (label.as_bytes().into(), value.as_bytes().into()));
        let labels = Shared::new(settings.labels.iter().cloned().chain(added).collect());
        let settings = Settings { retention_ms, labels, ignored_time_ms: 0, ignored_change: 0.0, ..defaults(config) };
        insert(call, &name, settings, Event::NONE);
        call.log.instead(|words| {
            words.push(b"TS.CREATERULE").push(key).push(&name).push(b"AGGREGATION").push(aggregator.as_bytes());
            words.number(duration_ms).number(alignment_ms)
        });
        let aggregator = Aggregator::named(aggregator.as_bytes()).expect("the setting has been checked");
        let rule = Rule::new(&name, aggregator, Grid { duration_ms, alignment_ms });
        change(call.keys, key, Event::NONE, |series| series.rules.push(rule));
        change(call.keys, &name, Event::NONE, |series| series.source = Some(key.into()));
    }
}

/// Comes just before any key is renamed. The rules of a series go with it.
#[inline]
pub fn follow_rename(call: &mut Call, from: Key, to: Key) -> Outcome {
    let has_rules = call.keys.peek_custom::<TimeSeries>(from).is_some_and(|series| series.peers().next().is_some());
    if has_rules { rename_in_peers(call, from, to) } else { Ok(()) }
}

#[cold]
fn rename_in_peers(call: &mut Call, from: Key, to: Key) -> Outcome {
    let mut peers = live_peers(call.keys, from);
    peers.retain(|name| **name != *to);
    links::link(call, to, peers.iter().map(|name| &**name))?;
    change(call.keys, from, Event::NONE, |series| series.retain_peers(|name| peers.iter().any(|live| **live == *name)));
    for name in &peers {
        change(call.keys, name, Event::NONE, |series| {
            series.retain_peers(|name| name != to);
            let names = series.source.iter_mut().chain(series.rules.iter_mut().map(|rule| &mut rule.destination));
            names.filter(|name| ***name == *from).for_each(|name| *name = to.into());
        });
    }
    Ok(())
}

/// What `COPY` and `DUMP` take in place of a value of any type, if that is a series with rules.
#[inline]
pub fn without_rules(value: Stored) -> Option<Value> {
    let mut series = value.custom::<TimeSeries>().filter(|series| series.peers().next().is_some())?.clone();
    series.retain_peers(|_| false);
    Some(Value::Boxed(Box::new(series)))
}

/// For a value of any type that `RESTORE` is to store. The payloads of `MIGRATE` and of an AOF have a series' rules.
#[inline]
pub fn link_restored(call: &mut Call, key: Key, value: &mut Value) -> Outcome {
    let Value::Boxed(object) = value else { return Ok(()) };
    if !object.is::<TimeSeries>() {
        return Ok(());
    }
    let series: &mut TimeSeries = object.cast_mut();
    if call.rules.config.cluster_enabled {
        series.retain_peers(|name| slot_of(name) == slot_of(key));
    }
    let peers: Vec<Key> = series.peers().map(|name| &**name).collect();
    links::link(call, key, peers.into_iter())
}
