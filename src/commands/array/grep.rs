//! `ARGREP`.

use std::borrow::Cow;
use std::cell::RefCell;

use memchr::memmem;

use super::regex::{self, Expression, Matcher};
use super::{Between, Index, effort_of, parse_limit, read, reply_index, reply_pair};
use crate::commands::prelude::*;
use crate::resp::glob;
use crate::types::element::Element;

const MAX_PREDICATES: usize = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    Exact,
    Substring,
    Glob,
    Regex,
}

/// What follows the range.
#[derive(Default)]
struct Query<'a> {
    predicates: Vec<(Test, &'a [u8])>,
    needs_all: bool,
    ignores_case: bool,
    with_values: bool,
    limit: Option<usize>,
}

/// A predicate that is ready for use.
enum Predicate<'a> {
    Exact(&'a [u8]),
    /// In lower case, if case is ignored.
    Substring(Cow<'a, [u8]>),
    Glob(&'a [u8]),
    Regex(Box<RefCell<Matcher>>),
}

command! {
    /// Returns the indices of the elements in a range of an array that match strings, globs or regular expressions.
    "ARGREP key start end <EXACT string | MATCH string | GLOB pattern | RE pattern ...> \
     [AND | OR | LIMIT limit | WITHVALUES | NOCASE ...]",
    group = Array, arity = -6, flags = [ReadOnly], keys = [key_at(1, READ)], run = argrep
}

fn argrep(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let start = parse_bound(&mut call.args)?;
    let end = parse_bound(&mut call.args)?;
    let query = Query::parse(call.args)?;
    let expressions = query.expressions()?;
    let array = read(call.keys, key)?;
    let last = array.length().saturating_sub(1);
    let Between { range, from } = Between::new(start.unwrap_or(last), end.unwrap_or(last));

    let one_pass = effort_of(&array, array.count_in(range.clone()));
    let passes = query.predicates.iter().map(|_| one_pass);
    call.context.foresee(passes.chain(expressions.iter().map(Expression::effort)).sum())?;
    let predicates = query.prepare(&expressions)?;
    let matches = || {
        let is_match = |(_, element): &(u64, Element)| element.with_bytes(|text| query.accepts(&predicates, text));
        array.walk(range.clone(), from).filter(is_match).take(query.limit.unwrap_or(usize::MAX))
    };
    call.context.reply_uncounted(call.reply, Replies::array, matches, |reply, pair| {
        if query.with_values { reply_pair(reply, pair) } else { reply_index(reply, pair.0) }
    })
}

/// An index, or `None` for the last in use.
fn parse_bound(args: &mut Args) -> Result<Option<u64>, Error> {
    if args.keyword("-") {
        Ok(Some(0))
    } else if args.keyword("+") {
        Ok(None)
    } else {
        args.parse().map(|Index(index)| Some(index))
    }
}

impl<'a> Query<'a> {
    fn parse(mut args: Args<'a>) -> Result<Query<'a>, Error> {
        let mut query = Query::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "EXACT" => query.add(Test::Exact, args.parse()?)?,
                "MATCH" => query.add(Test::Substring, args.parse()?)?,
                "GLOB" => query.add(Test::Glob, args.parse()?)?,
                "RE" => query.add(Test::Regex, args.parse()?)?,
                "AND" => query.needs_all = true,
                "OR" => query.needs_all = false,
                "LIMIT" => query.limit = Some(parse_limit(&mut args)?),
                "WITHVALUES" => query.with_values = true,
                "NOCASE" => query.ignores_case = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        if query.predicates.is_empty() { Err(Error::SYNTAX) } else { Ok(query) }
    }

    fn add(&mut self, test: Test, pattern: &'a [u8]) -> Outcome {
        if self.predicates.len() == MAX_PREDICATES {
            return Err(format!("ERR too many predicates, maximum is {MAX_PREDICATES}").into());
        }
        if test == Test::Regex && pattern.len() > regex::MAX_BYTES {
            return Err(format!("ERR regular expression is too long, maximum is {} bytes", regex::MAX_BYTES).into());
        }
        self.predicates.push((test, pattern));
        Ok(())
    }

    fn expressions(&self) -> Result<Vec<Expression>, Error> {
        let regexes = self.predicates.iter().filter(|(test, _)| *test == Test::Regex);
        regexes.map(|(_, pattern)| Expression::parse(pattern)).collect()
    }

    /// The order of predicates makes no difference, so the regular expressions, which are the slowest, come last.
    fn prepare(&self, expressions: &[Expression]) -> Result<Vec<Predicate<'a>>, Error> {
        let plain = self.predicates.iter().filter_map(|&(test, pattern)| match test {
            Test::Exact => Some(Predicate::Exact(pattern)),
            Test::Substring => Some(Predicate::Substring(self.fold(pattern))),
            Test::Glob => Some(Predicate::Glob(pattern)),
            Test::Regex => None,
        });
        let matchers = regex::compile(expressions, self.ignores_case)?;
        Ok(plain.chain(matchers.into_iter().map(|matcher| Predicate::Regex(Box::new(matcher.into())))).collect())
    }

    fn fold<'t>(&self, text: &'t [u8]) -> Cow<'t, [u8]> {
        if self.ignores_case { text.to_ascii_lowercase().into() } else { text.into() }
    }

    fn accepts(&self, predicates: &[Predicate], text: &[u8]) -> bool {
        let holds = |predicate: &Predicate| {
            fiber::step_over(text.len());
            match predicate {
                Predicate::Exact(wanted) if self.ignores_case => text.eq_ignore_ascii_case(wanted),
                Predicate::Exact(wanted) => text == *wanted,
                Predicate::Substring(part) => {
                    part.len() <= text.len() && memmem::find(&self.fold(text), part).is_some()
                }
                Predicate::Glob(pattern) if self.ignores_case => glob::matches_ignoring_case(pattern, text),
                Predicate::Glob(pattern) => glob::matches(pattern, text),
                Predicate::Regex(matcher) => matcher.borrow_mut().is_match(text),
            }
        };
        if self.needs_all { predicates.iter().all(holds) } else { predicates.iter().any(holds) }
    }
}
