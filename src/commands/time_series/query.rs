//! The options of the commands that read a span of time.

use std::ops::RangeInclusive;

use super::options::{Options, too_few_words};
use super::{compactions, parse_ms, reply_rows};
use crate::commands::CallContext;
use crate::commands::long_reads::Source;
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::time_series::{Aggregator, Buckets, Grid, Query, Sample, Stamp, TimeSeries, View};

const MAX_AGGREGATORS: usize = 16;

/// Runs the queries of one request, which share a limit on the buckets that they report without any data.
pub struct Runner {
    pub query: Query,
    is_latest: bool,
    empty_allowance: u64,
}

impl Runner {
    /// Parses all of `args`, from the span on.
    pub fn parse(mut args: Args, is_reversed: bool) -> Result<Runner, Error> {
        let ends = args;
        let mut query = Query { is_reversed, ..Query::of(parse_span(&mut args)?) };
        let options = Options(args);
        // `count` is an aggregator too.
        let aggregator_end = options.after("AGGREGATION").map(|rest| rest.index() + 1);
        let count = match options.after("COUNT") {
            Some(rest) if Some(rest.index()) == aggregator_end => Options(rest).after("COUNT"),
            other => other,
        };
        query.limit = count.map_or(Ok(usize::MAX), parse_count)?;
        query.buckets = options.parse("AGGREGATION", |rest| parse_buckets(rest, options))?;
        if let Some(alignment_ms) = options.parse("ALIGN", |rest| parse_alignment(rest, ends))? {
            let buckets = query.buckets.as_mut();
            let buckets = buckets.ok_or(Error::new("ERR TSDB: ALIGN parameter can only be used with AGGREGATION"))?;
            buckets.grid.alignment_ms = alignment_ms?;
        }
        query.values = options.parse("FILTER_BY_VALUE", parse_values)?;
        query.times_ms = options.parse("FILTER_BY_TS", parse_times)?;
        Ok(Runner { query, is_latest: options.has("LATEST"), empty_allowance: 1_000_000 })
    }

    pub fn view<'k>(&self, keys: &Keys, series: &'k TimeSeries) -> View<'k> {
        compactions::view(keys, series, self.is_latest)
    }

    /// Postpones the read if it would take long, with these series and the sources that it needs of them.
    pub fn foresee(&self, context: &mut CallContext, keys: &Keys, found: &[&TimeSeries]) -> Outcome {
        let effort = found.iter().map(|series| self.effort(series)).sum();
        if context.is_quick(effort) {
            return Ok(());
        }
        let sources = found.iter().filter(|_| self.is_latest).filter_map(|series| compactions::source_of(keys, series));
        let names = found.iter().copied().chain(sources).map(|series| &*series.name);
        context.postpone(effort, Source::FoundKeys(names.collect()))
    }

    /// For the query on one series.
    fn effort(&self, series: &TimeSeries) -> Effort {
        /// Far more than is ever read at once.
        const COUNTED_SAMPLES: usize = 1 << 20;
        let Query { span, buckets, times_ms, values, limit, .. } = &self.query;
        let reads_all = buckets.is_some() || times_ms.is_some() || values.is_some();
        let most = if reads_all { COUNTED_SAMPLES } else { COUNTED_SAMPLES.min(*limit) };
        let empty = buckets.as_ref().filter(|buckets| buckets.reports_empty).map_or(0, |buckets| {
            (span.end().saturating_sub(*span.start()) / buckets.grid.duration_ms).min(*limit as u64) as usize
        });
        let rows = series.count_roughly(span.clone(), most).min(most).saturating_add(empty).saturating_add(1);
        Effort::of(rows.saturating_mul(self.query.width()), 0)
    }

    /// Replies with the answer for one series. If `is_last`, nothing can fail after it.
    pub fn reply(&mut self, reply: &mut Replies, view: View, is_last: bool) -> Outcome {
        let query = &self.query;
        if query.buckets.is_none() && reply.may_stream() {
            let rows = || query.samples(view).take(query.limit).map(|sample| [sample]);
            reply_rows(reply, rows().count(), rows(), true);
        } else {
            let is_final = is_last || query.buckets.as_ref().is_none_or(|buckets| !buckets.reports_empty);
            let samples = self.run(view)?;
            let rows = samples.chunks(self.query.width());
            reply_rows(reply, rows.len(), rows, is_final);
        }
        Ok(())
    }

    pub fn run(&mut self, view: View) -> Result<Vec<Sample>, Error> {
        let samples = self.query.run(view, &mut self.empty_allowance);
        samples.or(Err(Error::new("ERR TSDB: too many empty buckets: use COUNT, a shorter range or longer buckets")))
    }
}

pub fn parse_span(args: &mut Args) -> Result<RangeInclusive<u64>, Error> {
    let (from, to): (&[u8], &[u8]) = args.parse()?;
    let from_ms = if from == b"-" { 0 } else { parse_ms(from).ok_or(Error::new("ERR TSDB: wrong fromTimestamp"))? };
    let to_ms = if to == b"+" { Some(Sample::MAX_TIME_MS) } else { parse_ms(to) };
    Ok(from_ms..=to_ms.ok_or(Error::new("ERR TSDB: wrong toTimestamp"))?)
}

fn parse_times(args: Args) -> Result<Vec<u64>, Error> {
    let mut times_ms: Vec<u64> = args.map_while(parse_ms).collect();
    if times_ms.is_empty() {
        return Err(Error::new("ERR TSDB: FILTER_BY_TS one or more arguments are missing"));
    }
    times_ms.sort_unstable();
    Ok(times_ms)
}

fn parse_values(mut args: Args) -> Result<RangeInclusive<f64>, Error> {
    let mut ends =
        args.split_off(2).ok_or(Error::new("ERR TSDB: FILTER_BY_VALUE one or more arguments are missing"))?;
    let min = ends.parse().or(Err(Error::new("ERR TSDB: Couldn't parse MIN")))?;
    Ok(min..=ends.parse().or(Err(Error::new("ERR TSDB: Couldn't parse MAX")))?)
}

fn parse_count(mut args: Args) -> Result<usize, Error> {
    match args.parse::<Option<i64>>() {
        Ok(Some(count @ 1..)) => Ok(count as usize),
        Ok(Some(_)) => Err(Error::new("ERR TSDB: Invalid COUNT value")),
        Ok(None) => Err(Error::new("ERR TSDB: COUNT argument is missing")),
        Err(_) => Err(Error::new("ERR TSDB: Couldn't parse COUNT")),
    }
}

/// The aggregators, and the duration of a bucket.
pub fn parse_aggregation(args: &mut Args) -> Result<(Vec<Aggregator>, u64), Error> {
    let (names, duration_ms): (&[u8], i64) =
        args.parse().or(Err(Error::new("ERR TSDB: Couldn't parse AGGREGATION")))?;
    let mut aggregators = Vec::new();
    for name in names.split(|&byte| byte == b',') {
        if name.is_empty() && !names.is_empty() {
            return Err(Error::new("ERR TSDB: Empty aggregation type in list"));
        }
        if aggregators.len() == MAX_AGGREGATORS {
            return Err(Error::new("ERR TSDB: Too many aggregation types"));
        }
        aggregators.push(Aggregator::named(name).ok_or(Error::new("ERR TSDB: Unknown aggregation type"))?);
    }
    if duration_ms <= 0 {
        return Err(Error::new("ERR TSDB: bucketDuration must be greater than zero"));
    }
    Ok((aggregators, duration_ms as u64))
}

fn parse_buckets(mut args: Args, options: Options) -> Result<Buckets, Error> {
    let (aggregators, duration_ms) = parse_aggregation(&mut args)?;
    // Which word an option is, if `AGGREGATION` is the zeroth.
    let place_of = |rest: Args| (rest.index() + 2).checked_sub(args.index());
    let empty = options.after("EMPTY");
    if empty.is_some_and(|rest| !matches!(place_of(rest), Some(3 | 5))) {
        return Err(Error::new("ERR TSDB: EMPTY flag should be the 3rd or 5th flag after AGGREGATION flag"));
    }
    let stamp = options.after("BUCKETTIMESTAMP");
    if stamp.is_some_and(|rest| !matches!(place_of(rest), Some(3 | 4))) {
        return Err(Error::new("ERR TSDB: BUCKETTIMESTAMP flag should be the 3rd or 4th flag after AGGREGATION flag"));
    }
    let stamp = stamp.map_or(Ok(Stamp::Start), parse_stamp)?;
    Ok(Buckets { aggregators, grid: Grid { duration_ms, alignment_ms: 0 }, stamp, reports_empty: empty.is_some() })
}

fn parse_stamp(mut args: Args) -> Result<Stamp, Error> {
    match args.option().ok_or_else(|| too_few_words(args))?.as_str() {
        "-" | "START" | "LOW" => Ok(Stamp::Start),
        "~" | "MID" => Ok(Stamp::Middle),
        "+" | "END" | "HIGH" => Ok(Stamp::End),
        _ => Err(Error::new("ERR TSDB: unknown BUCKETTIMESTAMP parameter")),
    }
}

/// `ends` starts with the two words of the query's span. The inner error is for an end that is not a time.
fn parse_alignment(mut args: Args, mut ends: Args) -> Result<Result<u64, Error>, Error> {
    let word = args.next().ok_or_else(|| too_few_words(args))?;
    let (end, complaint) = match Keyword::new(word).as_str() {
        "-" | "START" => (ends.next(), "ERR TSDB: start alignment can only be used with explicit start timestamp"),
        "+" | "END" => (ends.nth(1), "ERR TSDB: end alignment can only be used with explicit end timestamp"),
        _ => return parse_ms(word).map(Ok).ok_or(Error::new("ERR TSDB: unknown ALIGN parameter")),
    };
    Ok(end.and_then(parse_ms).ok_or(Error::new(complaint)))
}
