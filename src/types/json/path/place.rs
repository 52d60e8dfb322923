//! Where values are, in a form that outlasts changes to their document.

use std::cmp::{Ordering, Reverse};
use std::ops::Range;

use smallvec::SmallVec;

use crate::fiber;
use crate::types::json::packed::{self, Buffer};
use crate::types::json::{Number, Step, Value};

/// The steps from a value to one inside it, as packed strings and integers.
#[derive(Clone, Copy)]
pub struct Place<'a>(&'a [u8]);

impl<'a> Place<'a> {
    /// One step, which `room` lends the space for.
    pub fn of(step: Step, room: &'a mut Buffer<64>) -> Place<'a> {
        push_step(room, step);
        Place(room)
    }

    #[inline]
    pub fn is_root(self) -> bool {
        self.0.is_empty()
    }

    /// The place of its container, and the step from there.
    pub fn split_last(self) -> Option<(Place<'a>, Step<'a>)> {
        let (container, last) = self.0.split_at(packed::extents(self.0, false).last()?.start);
        Some((Place(container), Place(last).next()?))
    }
}

impl<'a> Iterator for Place<'a> {
    type Item = Step<'a>;

    #[inline]
    fn next(&mut self) -> Option<Step<'a>> {
        (!self.is_root()).then(|| match packed::take(&mut self.0) {
            Value::String(name) => Step::Name(name),
            Value::Number(Number::Integer(index)) => Step::Index(index as usize),
            _ => unreachable!("a step is a name or an index"),
        })
    }
}

fn push_step(bytes: &mut Buffer<64>, step: Step) {
    match step {
        Step::Name(name) => packed::push_string(bytes, name),
        Step::Index(index) => packed::push_scalar(bytes, Value::integer(index as i64)),
    }
}

/// An item for each match of a query: its place, or nothing if its value was not wanted.
#[derive(Default)]
pub struct Places {
    steps: Buffer<64>,
    ranges: SmallVec<[Option<Range<usize>>; 1]>,
    /// How many have a place, and the most steps in one.
    pub wanted: usize,
    pub depth: usize,
}

impl Places {
    /// Returns how many bytes it took.
    #[inline]
    pub(super) fn push(&mut self, steps: Option<&[Step]>) -> usize {
        let start = self.steps.len();
        if let Some(steps) = steps {
            steps.iter().for_each(|&step| push_step(&mut self.steps, step));
            self.wanted += 1;
            self.depth = self.depth.max(steps.len());
        }
        self.ranges.push(steps.map(|_| start..self.steps.len()));
        self.steps.len() - start
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<Place<'_>>> {
        self.ranges.iter().map(|range| range.clone().map(|range| Place(&self.steps[range])))
    }

    /// Drops each place that repeats another or lies inside one, and orders the rest so that they can be removed in turn.
    pub fn keep_outermost(&mut self) {
        if self.ranges.len() < 2 {
            return;
        }
        let steps = |range: &Option<Range<usize>>| &self.steps[range.clone().unwrap_or_default()];
        self.ranges.retain(|range| range.is_some());
        self.ranges.sort_unstable_by(|left, right| removal_order(Place(steps(left)), Place(steps(right))));
        self.ranges.dedup_by(|later, earlier| steps(later).starts_with(steps(earlier)));
        self.wanted = self.ranges.len();
    }
}

/// A container comes just before what is in it, and later elements before earlier ones. The order in which names go
/// decides that of the names which stay, and is RedisJSON's: it takes those that are numbers for indexes.
fn removal_order(left: Place, right: Place) -> Ordering {
    fn rank(step: Step<'_>) -> (Option<Reverse<usize>>, &[u8]) {
        match step {
            Step::Index(index) => (Some(Reverse(index)), &[]),
            Step::Name(name) => (str::from_utf8(name).ok().and_then(|name| name.parse().ok()).map(Reverse), name),
        }
    }
    fiber::steps(2);
    left.map(rank).cmp(right.map(rank))
}
