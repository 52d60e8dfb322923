//! The commands that read every series with some labels.

use std::collections::BTreeMap;

use super::filter::Filter;
use super::query::Runner;
use super::{reply_labels, reply_newest, reply_samples, reply_table};
use crate::commands::long_reads::Source;
use crate::commands::prelude::*;
use crate::types::time_series::{Aggregator, Sample, TimeSeries, reduce};

/// Which series a request wants, and how to show them.
#[derive(Default)]
struct Selection<'a> {
    filter: Option<Filter<'a>>,
    shows_all_labels: bool,
    selected_labels: Option<Args<'a>>,
    /// The label to group by, and the reducer.
    grouping: Option<(&'a [u8], Aggregator)>,
}

/// The words that end a list of selected labels.
const OPTIONS: [&str; 11] = [
    "FILTER",
    "WITHLABELS",
    "LATEST",
    "FILTER_BY_TS",
    "FILTER_BY_VALUE",
    "COUNT",
    "ALIGN",
    "AGGREGATION",
    "BUCKETTIMESTAMP",
    "GROUPBY",
    "REDUCE",
];

/// Takes the words before the first of `keywords`.
fn take_until<'a>(args: &mut Args<'a>, keywords: &[&str]) -> Args<'a> {
    let count = (*args).take_while(|word| !keywords.contains(&Keyword::new(word).as_str())).count();
    args.split_off(count).expect("they were counted")
}

impl<'a> Selection<'a> {
    fn parse_option(&mut self, option: &str, args: &mut Args<'a>) -> Outcome {
        match option {
            "LATEST" => {}
            "WITHLABELS" => self.shows_all_labels = true,
            "SELECTED_LABELS" => self.selected_labels = Some(take_until(args, &OPTIONS)),
            "FILTER" => self.filter = Some(Filter::parse(take_until(args, &["GROUPBY"]))?),
            "GROUPBY" if self.filter.is_none() => {
                return Err(Error::new("ERR TSDB: GROUPBY should always come after filter"));
            }
            "GROUPBY" => {
                let label = args.parse()?;
                let has_keyword = args.keyword("REDUCE");
                let name = args.parse()?;
                let reducer = Aggregator::named(name).filter(|reducer| has_keyword && !reducer.needs_time());
                self.grouping = Some((label, reducer.ok_or(Error::new("ERR TSDB: Invalid reducer type"))?));
            }
            _ => return Err(Error::SYNTAX),
        }
        match self.selected_labels {
            Some(_) if self.shows_all_labels => {
                Err(Error::new("ERR TSDB: cannot accept WITHLABELS and SELECT_LABELS together"))
            }
            Some(names) if names.is_done() => {
                Err(Error::new("ERR TSDB: SELECT_LABELS should have at least 1 parameter"))
            }
            // Each is repeated for every series of the reply.
            Some(names) if names.len() > 50 => Err(Error::new("ERR TSDB: reached max size for SELECT_LABELS")),
            _ => Ok(()),
        }
    }

    fn filter(&self) -> Result<&Filter<'a>, Error> {
        self.filter.as_ref().ok_or(Error::new("ERR TSDB: missing FILTER argument"))
    }

    /// Starts the row of one series or group with its name and labels. The caller adds `more` elements.
    fn start_row<'l>(
        &self,
        reply: &mut Replies,
        name: &[u8],
        labels: impl ExactSizeIterator<Item = (&'l [u8], &'l [u8])> + Clone,
        more: usize,
    ) {
        if reply.is_resp3() {
            reply.bulk(name);
            reply.array(1 + more);
        } else {
            reply.array(2 + more);
            reply.bulk(name);
        }
        let value_of = |name| labels.clone().find(|label| label.0 == name).map(|label| label.1);
        match self.selected_labels {
            Some(names) => reply_labels(reply, names.map(|name| (name, value_of(name)))),
            None if self.shows_all_labels => {
                reply_labels(reply, labels.clone().map(|(name, value)| (name, Some(value))))
            }
            None => reply_table(reply, 0),
        }
    }
}

fn labels_of(series: &TimeSeries) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> + Clone {
    series.settings().labels.iter().map(|(name, value)| (&**name, &**value))
}

/// A map of one name to some strings, which RESP3 adds to a row.
fn reply_note<B: AsRef<[u8]>>(
    reply: &mut Replies,
    name: &str,
    words: impl IntoIterator<Item = B, IntoIter: ExactSizeIterator>,
) {
    if reply.is_resp3() {
        reply.map(1);
        reply.bulk(name);
        reply.bulks(words);
    }
}

command! {
    /// Returns the keys of the time series that match every filter.
    "TS.QUERYINDEX filter [filter ...]", group = TimeSeries, arity = -2, flags = [ReadOnly, AllShards], run = queryindex
}

fn queryindex(call: &mut Call) -> Outcome {
    let found = Filter::parse(call.args)?.find(call.keys, call.client);
    call.reply.set(found.len());
    found.iter().for_each(|(key, _)| call.reply.bulk(key));
    Ok(())
}

command! {
    /// Returns the newest sample of each time series that matches every filter.
    "TS.MGET [LATEST] [WITHLABELS | SELECTED_LABELS label ...] FILTER filter [filter ...]", group = TimeSeries,
    arity = -3, flags = [ReadOnly, AllShards], run = mget
}

fn mget(call: &mut Call) -> Outcome {
    let mut selection = Selection::default();
    while let Some(option) = call.args.option() {
        selection.parse_option(option.as_str(), &mut call.args)?;
    }
    if selection.grouping.is_some() {
        return Err(Error::SYNTAX);
    }
    let found = selection.filter()?.find(call.keys, call.client);
    reply_table(call.reply, found.len());
    for (key, series) in found {
        selection.start_row(call.reply, key, labels_of(series), 1);
        reply_newest(call.reply, series);
    }
    Ok(())
}

command! {
    /// As TS.RANGE, for each time series that matches every filter, or for each group of them.
    "TS.MRANGE from to [option ...] [WITHLABELS | SELECTED_LABELS label ...] FILTER filter [filter ...] \
    [GROUPBY label REDUCE reducer]",
    group = TimeSeries, arity = -4, flags = [ReadOnly, AllShards], run = |call| mrange(call, false)
}

command! {
    /// As TS.MRANGE, newest first.
    "TS.MREVRANGE from to [option ...] FILTER filter [filter ...] [GROUPBY label REDUCE reducer]", group = TimeSeries,
    arity = -4, flags = [ReadOnly, AllShards], run = |call| mrange(call, true)
}

fn mrange(call: &mut Call, is_reversed: bool) -> Outcome {
    let mut selection = Selection::default();
    let mut runner = Runner::parse(call.args, is_reversed, |option, args| selection.parse_option(option, args))?;
    let found = selection.filter()?.find(call.keys, call.client);
    let effort = found.iter().map(|(_, series)| runner.effort(series)).sum();
    if !call.context.is_quick(effort) {
        return call.context.postpone(effort, Source::FoundKeys(found.iter().map(|(key, _)| *key).collect()));
    }
    let reply = &mut *call.reply;
    if let Some(grouping) = selection.grouping {
        return reply_groups(reply, &selection, grouping, found, runner);
    }
    reply_table(reply, found.len());
    for (key, series) in found {
        selection.start_row(reply, key, labels_of(series), if reply.is_resp3() { 2 } else { 1 });
        reply_note(reply, "aggregators", runner.query.buckets.map(|buckets| buckets.aggregator.name()));
        runner.reply(reply, series, false)?;
    }
    Ok(())
}

fn reply_groups(
    reply: &mut Replies,
    selection: &Selection,
    (label, reducer): (&[u8], Aggregator),
    found: Vec<(Key, &TimeSeries)>,
    mut runner: Runner,
) -> Outcome {
    let mut groups: BTreeMap<&[u8], (Vec<Key>, Vec<Sample>)> = BTreeMap::new();
    for (key, series) in found {
        if let Some(value) = series.settings().label(label) {
            let (keys, samples) = groups.entry(value).or_default();
            keys.push(key);
            samples.extend(runner.run(series)?);
        }
    }
    reply_table(reply, groups.len());
    for (value, (keys, samples)) in groups {
        let sources = keys.join(&b',');
        let labels = [(label, value), (b"__reducer__", reducer.name().as_bytes()), (b"__source__", &sources)];
        // RESP3 has notes for the last two.
        let shown = if reply.is_resp3() && selection.shows_all_labels { &labels[..1] } else { &labels };
        let more = if reply.is_resp3() { 3 } else { 1 };
        selection.start_row(reply, &[label, value].join(&b'='), shown.iter().copied(), more);
        reply_note(reply, "reducers", [reducer.name()]);
        reply_note(reply, "sources", keys);
        let mut samples: Vec<Sample> = fiber::stepping(reduce(samples, reducer)).collect();
        if runner.query.is_reversed {
            samples.reverse();
        }
        samples.truncate(runner.query.limit);
        reply_samples(reply, samples.len(), samples.into_iter(), true);
    }
    Ok(())
}
