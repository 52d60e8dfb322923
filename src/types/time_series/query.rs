//! Reading a span of a series: filtered, in either direction, and plain or in buckets of time.

use std::ops::RangeInclusive;

use super::aggregate::{Aggregator, Summary, interpolate};
use super::{Grid, Sample, TimeSeries};
use crate::types::sequence::End;

/// A series, and perhaps one more sample: the bucket that its source is still filling.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub series: &'a TimeSeries,
    pub open_bucket: Option<Sample>,
}

impl<'a> View<'a> {
    pub fn of(series: &'a TimeSeries) -> View<'a> {
        View { series, open_bucket: None }
    }

    pub fn last(self) -> Option<Sample> {
        self.open_bucket.or(self.series.last())
    }

    fn range(self, span: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Sample> {
        let is_newest = |sample: &Sample| self.series.last().is_none_or(|last| last.time_ms < sample.time_ms);
        let extra = self.open_bucket.filter(|sample| span.contains(&sample.time_ms) && is_newest(sample));
        self.series.range(span).chain(extra)
    }
}

#[derive(Clone, Debug)]
pub struct Query {
    pub span: RangeInclusive<u64>,
    pub is_reversed: bool,
    /// The only times wanted, in order.
    pub times_ms: Option<Vec<u64>>,
    pub values: Option<RangeInclusive<f64>>,
    pub buckets: Option<Buckets>,
    pub limit: usize,
}

#[derive(Clone, Debug)]
pub struct Buckets {
    /// At least one.
    pub aggregators: Vec<Aggregator>,
    pub grid: Grid,
    pub stamp: Stamp,
    /// Whether to report the buckets without samples that lie between two samples of the series.
    pub reports_empty: bool,
}

/// Which time of a bucket is reported.
#[derive(Clone, Copy, Debug)]
pub enum Stamp {
    Start,
    Middle,
    End,
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooManyEmptyBuckets;

impl Query {
    /// Every sample of `span`, oldest first.
    pub fn of(span: RangeInclusive<u64>) -> Query {
        Query { span, is_reversed: false, times_ms: None, values: None, buckets: None, limit: usize::MAX }
    }

    /// How many samples make a row of the answer. They have one time, and a value for each aggregator.
    pub fn width(&self) -> usize {
        self.buckets.as_ref().map_or(1, |buckets| buckets.aggregators.len())
    }

    /// The answer for one series, row after row. Two samples can be any number of buckets apart, so each empty bucket
    /// is paid for out of `empty_allowance`.
    pub fn run(&self, view: View, empty_allowance: &mut u64) -> Result<Vec<Sample>, TooManyEmptyBuckets> {
        let Some(buckets) = self.buckets.as_ref().filter(|_| !self.span.is_empty()) else {
            return Ok(self.samples(view).take(self.limit).collect());
        };
        let mut columns = Vec::new();
        for &aggregator in &buckets.aggregators {
            let walk = Walk { query: self, view, buckets, aggregator, found: Vec::new() };
            columns.push(walk.run(empty_allowance)?);
        }
        Ok(if columns.len() == 1 { columns.remove(0) } else { self.join(&columns, &buckets.aggregators) })
    }

    /// The samples that pass its filters, in its direction. Without buckets, the first `limit` of them are the answer.
    pub fn samples(&self, view: View) -> impl Iterator<Item = Sample> {
        self.start().walk(self.matching(view, self.span.clone()))
    }

    fn start(&self) -> End {
        if self.is_reversed { End::Back } else { End::Front }
    }

    fn matching(&self, view: View, span: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Sample> {
        view.range(span).filter(|sample| {
            self.times_ms.as_ref().is_none_or(|times| times.binary_search(&sample.time_ms).is_ok())
                && self.values.as_ref().is_none_or(|values| values.contains(&sample.value))
        })
    }

    /// Makes rows of each aggregator's buckets. They differ only where a bucket has NaNs alone, or none.
    fn join(&self, columns: &[Vec<Sample>], aggregators: &[Aggregator]) -> Vec<Sample> {
        let mut columns: Vec<_> = columns.iter().map(|column| column.iter().peekable()).collect();
        let mut rows = Vec::new();
        for _ in crate::fiber::stepping(0..self.limit) {
            let times_ms = columns.iter_mut().filter_map(|column| Some(column.peek()?.time_ms));
            let Some(time_ms) = (if self.is_reversed { times_ms.max() } else { times_ms.min() }) else { break };
            for (column, aggregator) in columns.iter_mut().zip(aggregators) {
                let sample = column.next_if(|sample| sample.time_ms == time_ms).copied();
                rows.push(sample.unwrap_or(Sample { time_ms, value: aggregator.of_nothing() }));
            }
        }
        rows
    }

    /// Turns a pair in order of time into the order of the walk, or back.
    fn in_direction<T>(&self, a: T, b: T) -> (T, T) {
        if self.is_reversed { (b, a) } else { (a, b) }
    }
}

/// One aggregator's way through the buckets of a query.
struct Walk<'a> {
    query: &'a Query,
    view: View<'a>,
    buckets: &'a Buckets,
    aggregator: Aggregator,
    found: Vec<Sample>,
}

impl<'a> Walk<'a> {
    fn run(mut self, empty_allowance: &mut u64) -> Result<Vec<Sample>, TooManyEmptyBuckets> {
        let Walk { query, buckets: &Buckets { grid, reports_empty, .. }, .. } = self;
        let (mut behind, beyond) = self.outer_neighbours();
        let (start_ms, end_ms) = query.in_direction(*query.span.start(), *query.span.end());
        let step = if query.is_reversed { -1 } else { 1 };
        let mut unreported = grid.index_of(start_ms);
        let mut samples = query.start().walk(self.relevant(query.span.clone())).peekable();
        while self.found.len() < query.limit {
            let first = samples.next();
            let index = first.map_or(grid.index_of(end_ms) + step, |sample| grid.index_of(sample.time_ms));
            if let (true, Some(behind), Some(ahead)) = (reports_empty, behind, first.or(beyond)) {
                let count = (index.abs_diff(unreported)).min((query.limit - self.found.len()) as u128) as u64;
                *empty_allowance = empty_allowance.checked_sub(count).ok_or(TooManyEmptyBuckets)?;
                (0..i128::from(count)).for_each(|nth| self.report_empty(unreported + nth * step, behind, ahead));
            }
            let Some(first) = first else { break };
            let mut summary = Summary::new(first);
            let mut nans = usize::from(first.value.is_nan());
            let mut latest = first;
            let times = grid.start_of(index)..grid.start_of(index + 1);
            while let Some(sample) = samples.next_if(|sample| times.contains(&sample.time_ms.into())) {
                summary.add(sample);
                nans += usize::from(sample.value.is_nan());
                latest = sample;
            }
            if self.aggregator != Aggregator::CountNan {
                self.report(index, summary, behind, samples.peek().copied().or(beyond));
            } else if nans > 0 || reports_empty {
                self.push(index, nans as f64);
            }
            behind = Some(latest);
            unreported = index + step;
        }
        self.found.truncate(query.limit);
        Ok(self.found)
    }

    /// A count of NaNs sees the other samples too, since its empty buckets lie between any two.
    fn relevant(&self, span: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Sample> + use<'a> {
        let takes_nan = self.aggregator.takes(f64::NAN);
        self.query.matching(self.view, span).filter(move |sample| takes_nan || !sample.value.is_nan())
    }

    /// The nearest samples outside the span, where they matter: the one behind the walk, and the one beyond it.
    fn outer_neighbours(&self) -> (Option<Sample>, Option<Sample>) {
        if !self.buckets.reports_empty && self.aggregator != Aggregator::TimeWeightedAverage {
            return (None, None);
        }
        let span = &self.query.span;
        let earlier = span.start().checked_sub(1).and_then(|to_ms| self.relevant(0..=to_ms).next_back());
        self.query.in_direction(earlier, self.relevant(span.end() + 1..=u64::MAX).next())
    }

    /// Where a bucket starts and ends, within the query's span.
    fn edges_ms(&self, index: i128) -> [u64; 2] {
        let span = &self.query.span;
        [index, index + 1]
            .map(|index| self.buckets.grid.start_of(index).clamp((*span.start()).into(), (*span.end()).into()) as u64)
    }

    fn report(&mut self, index: i128, mut summary: Summary, behind: Option<Sample>, ahead: Option<Sample>) {
        if self.aggregator == Aggregator::TimeWeightedAverage {
            let (earlier, later) = self.query.in_direction(behind, ahead);
            let [start_ms, end_ms] = self.edges_ms(index);
            if let Some(earlier) = earlier {
                summary.extend_back(earlier, start_ms);
            }
            if let Some(later) = later {
                summary.extend(later, end_ms);
            }
        }
        self.push(index, summary.value(self.aggregator));
    }

    fn report_empty(&mut self, index: i128, behind: Sample, ahead: Sample) {
        let (earlier, later) = self.query.in_direction(behind, ahead);
        let value = match self.aggregator {
            Aggregator::Last => earlier.value,
            Aggregator::TimeWeightedAverage => {
                let [start, end] = self.edges_ms(index).map(|time_ms| interpolate(earlier, later, time_ms).value);
                (start + end) / 2.0
            }
            other => other.of_nothing(),
        };
        self.push(index, value);
    }

    fn push(&mut self, index: i128, value: f64) {
        crate::fiber::step();
        let grid = self.buckets.grid;
        let offset_ms = match self.buckets.stamp {
            Stamp::Start => 0,
            Stamp::Middle => grid.duration_ms / 2,
            Stamp::End => grid.duration_ms,
        };
        let time_ms = (grid.start_of(index).max(0) + i128::from(offset_ms)).min(Sample::MAX_TIME_MS.into());
        self.found.push(Sample { time_ms: time_ms as u64, value });
    }
}
