//! Runs a query over a document, depth first.
//!
//! It recurses only where it goes down into the document or into a filter, so the stack is bounded by their depths. A
//! filter's `$` paths are the same for every value that it tests, and are looked up once, beforehand.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::regex::Expressions;
use super::{Operator, Places, Query, Segment, Term, Test, from_start};
use crate::fiber;
use crate::types::json::{Entries, Step, Value};

/// What any command's paths may take, and what they may besides for each byte of their documents.
const BASE_STEPS: usize = 4 << 20;
const STEPS_PER_BYTE: usize = 256;
/// Likewise, with one more for each byte, since no value takes less. The list of the most takes 1 GB.
const BASE_MATCHES: usize = 1 << 20;
const MAX_MATCHES: usize = 1 << 25;
/// A long place counts as one more match for each so many bytes.
const BYTES_PER_MATCH: usize = 64;

pub type Matches<'v> = SmallVec<[Value<'v>; 1]>;

/// What is left for the queries of one command.
pub struct Budget {
    pub steps: usize,
    /// How many matches may be kept in all, and how many have been.
    matches: usize,
    kept: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    TooSlow,
    TooManyMatches,
    BigExpression,
}

impl Budget {
    pub const UNLIMITED: Budget = Budget { steps: usize::MAX, matches: usize::MAX, kept: 0 };

    /// For documents that take so much memory.
    #[inline]
    pub fn for_bytes(bytes: usize) -> Budget {
        let mut budget = Budget { steps: BASE_STEPS, matches: BASE_MATCHES, kept: 0 };
        budget.allow(bytes);
        budget
    }

    /// Adds what so many more bytes of documents are allowed.
    #[inline]
    pub fn allow(&mut self, bytes: usize) {
        self.steps = self.steps.saturating_add(bytes.saturating_mul(STEPS_PER_BYTE));
        self.matches = self.matches.max(MAX_MATCHES.min(self.matches.saturating_add(bytes)));
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), Refusal> {
        self.steps = self.steps.checked_sub(steps).ok_or(Refusal::TooSlow)?;
        fiber::steps(steps);
        Ok(())
    }

    #[inline]
    fn keep(&mut self, matches: usize) -> Result<(), Refusal> {
        self.kept += matches;
        if self.kept > self.matches { Err(Refusal::TooManyMatches) } else { self.spend(matches) }
    }
}

impl Query<'_> {
    /// Every match, or the first alone.
    #[inline]
    pub fn values<'v>(&self, root: Value<'v>, only_first: bool, budget: &mut Budget) -> Result<Matches<'v>, Refusal> {
        let mut matches = Matches::new();
        self.run(root, budget, &mut |value, _, budget| {
            matches.push(value);
            budget.keep(1)?;
            if only_first { Err(Halt::Enough) } else { Ok(()) }
        })?;
        Ok(matches)
    }

    #[inline]
    pub fn places(&self, root: Value, is_wanted: fn(Value) -> bool, budget: &mut Budget) -> Result<Places, Refusal> {
        let mut places = Places::default();
        self.run(root, budget, &mut |value, steps, budget| {
            let bytes = places.push(is_wanted(value).then_some(steps));
            Ok(budget.keep(1 + bytes / BYTES_PER_MATCH)?)
        })?;
        Ok(places)
    }

    fn run<'v>(&self, root: Value<'v>, budget: &mut Budget, found: &mut Found<'_, 'v>) -> Result<(), Refusal> {
        let mut search =
            Search { budget, steps: SmallVec::new(), absolute_values: Vec::new(), expressions: Expressions::default() };
        for segments in &self.absolute_paths {
            let value = search.sole_match(segments, root)?;
            search.absolute_values.push(value);
        }
        search.walk(&self.segments, root, found).or_else(Halt::into_result)
    }
}

/// Why a walk ends early.
enum Halt {
    Enough,
    Refused(Refusal),
}

impl Halt {
    fn into_result(self) -> Result<(), Refusal> {
        match self {
            Halt::Enough => Ok(()),
            Halt::Refused(refusal) => Err(refusal),
        }
    }
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Halt {
        Halt::Refused(refusal)
    }
}

type Walked = Result<(), Halt>;

/// Is given each match, and the steps that lead to it.
type Found<'f, 'v> = dyn FnMut(Value<'v>, &[Step], &mut Budget) -> Walked + 'f;

/// One run of a query that lives for `'q`, over values that live for `'v`.
struct Search<'q, 'v> {
    budget: &'q mut Budget,
    /// From the root to the value in hand.
    steps: SmallVec<[Step<'q>; 8]>,
    absolute_values: Vec<Option<Value<'v>>>,
    expressions: Expressions<'q>,
}

impl<'q, 'v: 'q> Search<'q, 'v> {
    /// Reports all that `segments` select from `value`.
    fn walk(&mut self, mut segments: &'q [Segment], value: Value<'v>, found: &mut Found<'_, 'v>) -> Walked {
        let Some(entries) = value.entries() else {
            // A scalar has nothing in it, but a filter tests the scalar itself.
            while let Some(segment) = segments.split_off_first() {
                self.budget.spend(1)?;
                match segment {
                    Segment::Descendants => {}
                    Segment::Filter(test) if self.passes(test, value)? => {}
                    _ => return Ok(()),
                }
            }
            return found(value, &self.steps, self.budget);
        };
        let Some((segment, rest)) = segments.split_first() else { return found(value, &self.steps, self.budget) };
        match segment {
            Segment::Name(_) | Segment::Index(_) => self.look_up(segment, entries, rest, found),
            Segment::Union(members) => members.iter().try_for_each(|member| self.look_up(member, entries, rest, found)),
            &Segment::Slice { start, end, step } => self.slice(entries, [start, end], step as usize, rest, found),
            Segment::Children => self.children(entries, None, rest, found),
            Segment::Filter(test) => self.children(entries, Some(test), rest, found),
            Segment::Descendants => {
                self.walk(rest, value, found)?;
                self.children(entries, None, segments, found)
            }
        }
    }

    #[inline]
    fn enter(&mut self, step: Step<'q>, value: Value<'v>, rest: &'q [Segment], found: &mut Found<'_, 'v>) -> Walked {
        self.steps.push(step);
        let walked = self.walk(rest, value, found);
        self.steps.pop();
        walked
    }

    #[inline]
    fn look_up(
        &mut self,
        segment: &'q Segment,
        entries: Entries<'v>,
        rest: &'q [Segment],
        found: &mut Found<'_, 'v>,
    ) -> Walked {
        let (step, name_bytes) = match segment {
            Segment::Name(name) => (Step::Name(name.as_bytes()), name.len()),
            &Segment::Index(index) => {
                (Step::Index(usize::try_from(index).unwrap_or_else(|_| from_start(index, entries.len()))), 0)
            }
            _ => unreachable!("a union has names or indexes"),
        };
        self.budget.spend(entries.look_up_steps() + name_bytes / fiber::BYTES_PER_STEP)?;
        entries.get(step).map_or(Ok(()), |value| self.enter(step, value, rest, found))
    }

    fn slice(
        &mut self,
        entries: Entries<'v>,
        bounds: [i64; 2],
        step: usize,
        rest: &'q [Segment],
        found: &mut Found<'_, 'v>,
    ) -> Walked {
        self.budget.spend(entries.look_up_steps())?;
        if entries.is_object {
            return Ok(());
        }
        let len = entries.len();
        let [start, end] = bounds.map(|bound| from_start(bound, len).min(len));
        for (index, (_, value)) in (start..end).zip(entries.iter_from(start)) {
            self.budget.spend(1)?;
            if (index - start).is_multiple_of(step) {
                self.enter(Step::Index(index), value, rest, found)?;
            }
        }
        Ok(())
    }

    fn children(
        &mut self,
        entries: Entries<'v>,
        test: Option<&'q Test>,
        rest: &'q [Segment],
        found: &mut Found<'_, 'v>,
    ) -> Walked {
        for (index, (name, value)) in entries.iter().enumerate() {
            self.budget.spend(1)?;
            if test.map_or(Ok(true), |test| self.passes(test, value))? {
                self.enter(if entries.is_object { Step::Name(name) } else { Step::Index(index) }, value, rest, found)?;
            }
        }
        Ok(())
    }

    fn passes(&mut self, test: &'q Test, value: Value<'v>) -> Result<bool, Refusal> {
        self.budget.spend(1)?;
        match test {
            Test::Any(tests) => self.has_outcome(tests, true, value),
            Test::All(tests) => Ok(!self.has_outcome(tests, false, value)?),
            Test::Exists(term) => Ok(self.evaluate(term, value)?.is_some()),
            Test::Compare(left, operator, right) => match (self.evaluate(left, value)?, self.evaluate(right, value)?) {
                (Some(left), Some(right)) => self.compare(left, *operator, right),
                _ => Ok(matches!(operator, Operator::Unequal)),
            },
        }
    }

    fn has_outcome(&mut self, tests: &'q [Test], outcome: bool, value: Value<'v>) -> Result<bool, Refusal> {
        for test in tests {
            if self.passes(test, value)? == outcome {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn compare(&mut self, left: Value<'q>, operator: Operator, right: Value<'q>) -> Result<bool, Refusal> {
        let bytes_per_step = if left.entries().is_some() { 1 } else { fiber::BYTES_PER_STEP };
        self.budget.spend(left.memory().min(right.memory()) / bytes_per_step)?;
        let are_equal = || left.equals(right, |left, right| left.compare(right) == Some(Ordering::Equal));
        let has_order = |is_wanted: fn(Ordering) -> bool| left.compare(right).is_some_and(is_wanted);
        Ok(match operator {
            Operator::Equal => are_equal(),
            Operator::Unequal => !are_equal(),
            Operator::Less => has_order(Ordering::is_lt),
            Operator::LessOrEqual => has_order(Ordering::is_le),
            Operator::GreaterOrEqual => has_order(Ordering::is_ge),
            Operator::Greater => has_order(Ordering::is_gt),
            Operator::Matches => match (left, right) {
                (Value::String(text), Value::String(pattern)) => {
                    self.expressions.is_match(pattern, text, self.budget)?
                }
                _ => false,
            },
        })
    }

    fn evaluate(&mut self, term: &'q Term, value: Value<'v>) -> Result<Option<Value<'q>>, Refusal> {
        Ok(match term {
            Term::Constant(constant) => Some(*constant),
            Term::String(string) => Some(Value::String(string.as_bytes())),
            Term::Relative(segments) => self.sole_match(segments, value)?,
            Term::Absolute(index) => self.absolute_values[*index],
        })
    }

    fn sole_match(&mut self, segments: &'q [Segment], value: Value<'v>) -> Result<Option<Value<'v>>, Refusal> {
        let mut sole = None;
        let walked = self.walk(segments, value, &mut |value, _, _| {
            if sole.replace(value).is_some() {
                sole = None;
                return Err(Halt::Enough);
            }
            Ok(())
        });
        walked.or_else(Halt::into_result)?;
        Ok(sole)
    }
}
