//! The options of the commands that read a span of time.

use std::ops::RangeInclusive;

use super::{parse_ms, reply_samples};
use crate::commands::prelude::*;
use crate::types::time_series::{Aggregator, Buckets, Query, Sample, Stamp, TimeSeries};

/// Runs the queries of one request, which share a limit on the buckets that they report without any data.
pub struct Runner {
    pub query: Query,
    empty_allowance: u64,
}

impl Runner {
    /// Parses all of `args`, from the span on. `other` gets each option that is not a query's, and the words after it.
    pub fn parse<'a>(
        mut args: Args<'a>,
        is_reversed: bool,
        mut other: impl FnMut(&str, &mut Args<'a>) -> Outcome,
    ) -> Result<Runner, Error> {
        let ends = args;
        let mut query = Query { is_reversed, ..Query::of(parse_span(&mut args)?) };
        let mut alignment = None;
        let mut stamp = None;
        let mut reports_empty = false;
        while let Some(option) = args.option() {
            match option.as_str() {
                // It concerns compactions, which do not exist.
                "LATEST" => {}
                "FILTER_BY_TS" => query.times_ms = Some(parse_times(&mut args)?),
                "FILTER_BY_VALUE" => query.values = Some(parse_values(&mut args)?),
                "COUNT" => query.limit = parse_count(&mut args)?,
                "AGGREGATION" => query.buckets = Some(parse_buckets(&mut args)?),
                "ALIGN" => alignment = Some(args.next().unwrap_or_default()),
                "BUCKETTIMESTAMP" => stamp = Some(parse_stamp(&mut args)?),
                "EMPTY" => reports_empty = true,
                name => other(name, &mut args)?,
            }
        }
        match &mut query.buckets {
            Some(buckets) => {
                let alignment_ms = alignment.map_or(Ok(0), |word| parse_alignment(word, ends))?;
                *buckets = Buckets { alignment_ms, stamp: stamp.unwrap_or(Stamp::Start), reports_empty, ..*buckets };
            }
            None if alignment.is_some() => {
                return Err(Error::new("ERR TSDB: ALIGN parameter can only be used with AGGREGATION"));
            }
            None if stamp.is_some() || reports_empty => return Err(Error::SYNTAX),
            None => {}
        }
        Ok(Runner { query, empty_allowance: 1_000_000 })
    }

    /// For the query on one series.
    pub fn effort(&self, series: &TimeSeries) -> Effort {
        /// Far more than is ever read at once.
        const COUNTED_SAMPLES: usize = 1 << 20;
        let Query { span, buckets, times_ms, values, limit, .. } = &self.query;
        let reads_all = buckets.is_some() || times_ms.is_some() || values.is_some();
        let most = if reads_all { COUNTED_SAMPLES } else { COUNTED_SAMPLES.min(*limit) };
        let empty = buckets.filter(|buckets| buckets.reports_empty).map_or(0, |buckets| {
            (span.end().saturating_sub(*span.start()) / buckets.duration_ms).min(*limit as u64) as usize
        });
        Effort::of(series.count_roughly(span.clone(), most).min(most).saturating_add(empty), 0)
    }

    /// Replies with the answer for one series. If `is_last`, nothing can fail after it.
    pub fn reply(&mut self, reply: &mut Replies, series: &TimeSeries, is_last: bool) -> Outcome {
        let query = &self.query;
        if query.buckets.is_none() && reply.may_stream() {
            let samples = || query.samples(series).take(query.limit);
            reply_samples(reply, samples().count(), samples(), true);
        } else {
            let is_final = is_last || query.buckets.is_none_or(|buckets| !buckets.reports_empty);
            let samples = self.run(series)?;
            reply_samples(reply, samples.len(), samples.into_iter(), is_final);
        }
        Ok(())
    }

    pub fn run(&mut self, series: &TimeSeries) -> Result<Vec<Sample>, Error> {
        let samples = self.query.run(series, &mut self.empty_allowance);
        samples.or(Err(Error::new("ERR TSDB: too many empty buckets: use COUNT, a shorter range or longer buckets")))
    }
}

pub fn parse_span(args: &mut Args) -> Result<RangeInclusive<u64>, Error> {
    let (from, to): (&[u8], &[u8]) = args.parse()?;
    let from_ms = if from == b"-" { 0 } else { parse_ms(from).ok_or(Error::new("ERR TSDB: wrong fromTimestamp"))? };
    let to_ms = if to == b"+" { Some(Sample::MAX_TIME_MS) } else { parse_ms(to) };
    Ok(from_ms..=to_ms.ok_or(Error::new("ERR TSDB: wrong toTimestamp"))?)
}

fn parse_times(args: &mut Args) -> Result<Vec<u64>, Error> {
    let mut times_ms: Vec<u64> = (*args).map_while(parse_ms).collect();
    if times_ms.is_empty() {
        return Err(Error::new("ERR TSDB: FILTER_BY_TS one or more arguments are missing"));
    }
    *args = args.from(args.index() + times_ms.len());
    times_ms.sort_unstable();
    Ok(times_ms)
}

fn parse_values(args: &mut Args) -> Result<RangeInclusive<f64>, Error> {
    let mut ends =
        args.split_off(2).ok_or(Error::new("ERR TSDB: FILTER_BY_VALUE one or more arguments are missing"))?;
    let min = ends.parse().or(Err(Error::new("ERR TSDB: Couldn't parse MIN")))?;
    Ok(min..=ends.parse().or(Err(Error::new("ERR TSDB: Couldn't parse MAX")))?)
}

fn parse_count(args: &mut Args) -> Result<usize, Error> {
    match args.parse::<Option<i64>>() {
        Ok(Some(count @ 1..)) => Ok(count as usize),
        Ok(Some(_)) => Err(Error::new("ERR TSDB: Invalid COUNT value")),
        Ok(None) => Err(Error::new("ERR TSDB: COUNT argument is missing")),
        Err(_) => Err(Error::new("ERR TSDB: Couldn't parse COUNT")),
    }
}

fn parse_buckets(args: &mut Args) -> Result<Buckets, Error> {
    let (name, duration_ms): (_, i64) = args.parse().or(Err(Error::new("ERR TSDB: Couldn't parse AGGREGATION")))?;
    let aggregator = Aggregator::named(name).ok_or(Error::new("ERR TSDB: Unknown aggregation type"))?;
    if duration_ms <= 0 {
        return Err(Error::new("ERR TSDB: bucketDuration must be greater than zero"));
    }
    Ok(Buckets {
        aggregator,
        duration_ms: duration_ms as u64,
        alignment_ms: 0,
        stamp: Stamp::Start,
        reports_empty: false,
    })
}

fn parse_stamp(args: &mut Args) -> Result<Stamp, Error> {
    match Keyword::new(args.next().unwrap_or_default()).as_str() {
        "-" | "START" | "LOW" => Ok(Stamp::Start),
        "~" | "MID" => Ok(Stamp::Middle),
        "+" | "END" | "HIGH" => Ok(Stamp::End),
        _ => Err(Error::new("ERR TSDB: unknown BUCKETTIMESTAMP parameter")),
    }
}

/// `ends` starts with the two words of the query's span.
fn parse_alignment(word: &[u8], mut ends: Args) -> Result<u64, Error> {
    let (time, complaint) = match Keyword::new(word).as_str() {
        "-" | "START" => (ends.next(), "ERR TSDB: start alignment can only be used with explicit start timestamp"),
        "+" | "END" => (ends.nth(1), "ERR TSDB: end alignment can only be used with explicit end timestamp"),
        _ => (Some(word), "ERR TSDB: unknown ALIGN parameter"),
    };
    time.and_then(parse_ms).ok_or(Error::new(complaint))
}
