//! The commands that read every series with some labels.

use std::collections::BTreeMap;

use super::filter::Filter;
use super::options::{Options, split_after, take_until, too_few_words};
use super::query::Runner;
use super::{compactions, reply_labels, reply_newest, reply_rows, reply_table, start_row};
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::time_series::{Aggregator, Sample, TimeSeries, reduce};

/// Which labels a reply shows.
#[derive(Clone, Copy)]
enum Shown<'a> {
    None,
    All,
    Selected(Args<'a>),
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

impl<'a> Shown<'a> {
    fn parse(options: Options<'a>) -> Result<Shown<'a>, Error> {
        let selected = options.after("SELECTED_LABELS").map(|mut rest| take_until(&mut rest, &OPTIONS));
        match (selected, options.has("WITHLABELS")) {
            (None, false) => Ok(Shown::None),
            (None, true) => Ok(Shown::All),
            (Some(_), true) => Err(Error::new("ERR TSDB: cannot accept WITHLABELS and SELECT_LABELS together")),
            (Some(names), _) if names.is_done() => {
                Err(Error::new("ERR TSDB: SELECT_LABELS should have at least 1 parameter"))
            }
            // Each is repeated for every series of the reply.
            (Some(names), _) if names.len() > 50 => Err(Error::new("ERR TSDB: reached max size for SELECT_LABELS")),
            (Some(names), _) => Ok(Shown::Selected(names)),
        }
    }

    /// Starts the row of one series or group with its name and labels. The caller adds `more` elements.
    fn start_row<'l>(
        self,
        reply: &mut Replies,
        name: &[u8],
        labels: impl ExactSizeIterator<Item = (&'l [u8], &'l [u8])> + Clone,
        more: usize,
    ) {
        start_row(reply, name, 1 + more);
        match self {
            Shown::None => reply_table(reply, 0),
            Shown::All => reply_labels(reply, labels.map(|(name, value)| (name, Some(value)))),
            Shown::Selected(names) => reply_labels(
                reply,
                names.map(|name| {
                    let exact = labels.clone().find(|label| label.0 == name);
                    let found = exact.or_else(|| labels.clone().find(|label| label.0.eq_ignore_ascii_case(name)));
                    found.map_or((name, None), |(name, value)| (name, Some(value)))
                }),
            ),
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
    fiber::stepping(found.iter()).for_each(|series| call.reply.bulk(&series.name[..]));
    Ok(())
}

command! {
    /// Returns the newest sample of each time series that matches every filter.
    "TS.MGET [LATEST] [WITHLABELS | SELECTED_LABELS label ...] FILTER filter [filter ...]", group = TimeSeries,
    arity = -3, flags = [ReadOnly, AllShards], run = mget
}

fn mget(call: &mut Call) -> Outcome {
    let options = Options(take_until(&mut call.args, &["FILTER"]));
    call.args.next().ok_or(Error::arity("ts.mget"))?;
    let shown = Shown::parse(options)?;
    let found = Filter::parse(call.args)?.find(call.keys, call.client);
    let is_latest = options.has("LATEST");
    reply_table(call.reply, found.len());
    for series in fiber::stepping(found.into_iter()) {
        shown.start_row(call.reply, &series.name, labels_of(series), 1);
        reply_newest(call.reply, compactions::view(call.keys, series, is_latest));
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
    let (before_filter, rest) = split_after(call.args, "FILTER");
    let mut runner = Runner::parse(before_filter, is_reversed)?;
    call.args = rest.ok_or(Error::new("ERR TSDB: missing FILTER argument"))?;
    let shown = Shown::parse(Options(before_filter))?;
    if Options(before_filter).has("GROUPBY") {
        return Err(Error::new("ERR TSDB: GROUPBY should always come after filter"));
    }
    let conditions = take_until(&mut call.args, &["GROUPBY"]);
    if conditions.is_done() {
        return Err(Error::new("ERR TSDB: missing labels for filter argument"));
    }
    let filter = Filter::parse(conditions)?;
    let grouping = call.args.next().map(|_| parse_grouping(call.args, runner.query.width())).transpose()?;
    let found = filter.find(call.keys, call.client);
    runner.foresee(call.context, call.keys, &found)?;
    let reply = &mut *call.reply;
    if let Some(grouping) = grouping {
        return reply_groups(reply, call.keys, shown, grouping, found, runner);
    }
    reply_table(reply, found.len());
    for series in found {
        shown.start_row(reply, &series.name, labels_of(series), if reply.is_resp3() { 2 } else { 1 });
        let aggregators = runner.query.buckets.as_ref().map_or(&[][..], |buckets| &buckets.aggregators);
        reply_note(reply, "aggregators", aggregators.iter().map(|aggregator| aggregator.name()));
        runner.reply(reply, runner.view(call.keys, series), false)?;
    }
    Ok(())
}

/// The label to group by, and the reducer.
fn parse_grouping(mut args: Args<'_>, aggregators: usize) -> Result<(&[u8], Aggregator), Error> {
    let label = args.next().unwrap_or_default();
    if !args.keyword("REDUCE") || args.len() != 1 {
        return Err(too_few_words(args));
    }
    let reducer = Aggregator::named(args.parse()?).filter(|reducer| !reducer.needs_time());
    let reducer = reducer.ok_or(Error::new("ERR TSDB: Invalid reducer type"))?;
    if aggregators > 1 {
        return Err(Error::new("ERR TSDB: GROUPBY is not allowed when multiple aggregators are specified"));
    }
    Ok((label, reducer))
}

fn reply_groups(
    reply: &mut Replies,
    keys: &Keys,
    shown: Shown,
    (label, reducer): (&[u8], Aggregator),
    found: Vec<&TimeSeries>,
    mut runner: Runner,
) -> Outcome {
    let mut groups: BTreeMap<&[u8], (Vec<Key>, Vec<Sample>)> = BTreeMap::new();
    for series in fiber::stepping(found.into_iter()) {
        if let Some(value) = series.settings().label(label) {
            let (names, samples) = groups.entry(value).or_default();
            names.push(&series.name);
            samples.extend(runner.run(runner.view(keys, series))?);
        }
    }
    reply_table(reply, groups.len());
    for (value, (keys, samples)) in groups {
        let sources = keys.join(&b',');
        let labels = [(label, value), (b"__reducer__", reducer.name().as_bytes()), (b"__source__", &sources)];
        // RESP3 has notes for the last two.
        let labels = if reply.is_resp3() && matches!(shown, Shown::All) { &labels[..1] } else { &labels };
        let more = if reply.is_resp3() { 3 } else { 1 };
        shown.start_row(reply, &[label, value].join(&b'='), labels.iter().copied(), more);
        reply_note(reply, "reducers", [reducer.name()]);
        reply_note(reply, "sources", keys);
        let mut samples: Vec<Sample> = fiber::stepping(reduce(samples, reducer)).collect();
        if runner.query.is_reversed {
            samples.reverse();
        }
        samples.truncate(runner.query.limit);
        reply_rows(reply, samples.len(), samples.chunks(1), true);
    }
    Ok(())
}
