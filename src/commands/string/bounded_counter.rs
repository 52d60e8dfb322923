//! `INCREX`: a counter that keeps within bounds, and whose TTL is set in the same step.

use std::ops::RangeInclusive;

use super::counter::{float_in, integer_in};
use super::{expire_unwritten, log_set};
use crate::commands::prelude::*;
use crate::commands::time_form::{TimeForm, has_passed};
use crate::keyspace::Write;
use crate::resp::float::LongDouble;
use crate::resp::integer;
use crate::types::string::Text;

/// What a counter counts in.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: Event;
    /// How an error ends that is about a word which is no such number.
    const MALFORMED: &str;
    const STEP_TOO_BIG: Error;

    fn parse(word: &[u8]) -> Option<Self>;
    fn held_in(text: &Text<Write>) -> Result<Self, Error>;
    fn whole_range() -> RangeInclusive<Self>;
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Option<Self>;
    fn write_to(self, text: &mut Text<Write>);
    fn reply(self, reply: &mut Replies);

    /// `role` is what an error calls the word.
    fn parse_as(role: &str, word: &[u8]) -> Result<Self, Error> {
        Self::parse(word).ok_or_else(|| format!("ERR {role} {}", Self::MALFORMED).into())
    }
}

impl Number for i64 {
    const ZERO: i64 = 0;
    const EVENT: Event = Event::string("incrby");
    const MALFORMED: &str = "is not an integer or out of range";
    const STEP_TOO_BIG: Error = Error::new("ERR applied increment would overflow");

    fn parse(word: &[u8]) -> Option<i64> {
        integer::parse(word)
    }

    fn held_in(text: &Text<Write>) -> Result<i64, Error> {
        integer_in(text).ok_or(Error::NOT_INTEGER)
    }

    fn whole_range() -> RangeInclusive<i64> {
        i64::MIN..=i64::MAX
    }

    fn plus(self, other: i64) -> Option<i64> {
        self.checked_add(other)
    }

    fn minus(self, other: i64) -> Option<i64> {
        self.checked_sub(other)
    }

    fn write_to(self, text: &mut Text<Write>) {
        text.set_integer(self);
    }

    fn reply(self, reply: &mut Replies) {
        reply.integer(self);
    }
}

impl Number for LongDouble {
    const ZERO: LongDouble = LongDouble::ZERO;
    const EVENT: Event = Event::string("incrbyfloat");
    const MALFORMED: &str = "is not a valid float";
    const STEP_TOO_BIG: Error = Error::new("ERR applied increment would be Infinity");

    fn parse(word: &[u8]) -> Option<LongDouble> {
        LongDouble::parse(word)
    }

    fn held_in(text: &Text<Write>) -> Result<LongDouble, Error> {
        let number = float_in(text).ok_or(Error::NOT_FLOAT)?;
        if number.is_finite() { Ok(number) } else { Err(Error::new("ERR value cannot be Infinity")) }
    }

    fn whole_range() -> RangeInclusive<LongDouble> {
        LongDouble::finite_range()
    }

    fn plus(self, other: LongDouble) -> Option<LongDouble> {
        self.checked_add(other)
    }

    fn minus(self, other: LongDouble) -> Option<LongDouble> {
        self.checked_sub(other)
    }

    fn write_to(self, text: &mut Text<Write>) {
        text.set(&self.to_bytes());
    }

    fn reply(self, reply: &mut Replies) {
        reply.spelled_double(&self.to_bytes());
    }
}

#[derive(Clone, Copy)]
enum Step {
    Integer(i64),
    Float(LongDouble),
}

/// The bounds stay words until the step, which may come after them, has told their type.
#[derive(Default)]
struct Options<'a> {
    step: Option<Step>,
    lowest: Option<&'a [u8]>,
    highest: Option<&'a [u8]>,
    saturates: bool,
    time: Option<(TimeForm, &'a [u8])>,
    persists: bool,
    /// `ENX`: a TTL that the key has already stays.
    keeps_old_ttl: bool,
}

impl<'a> Options<'a> {
    /// No option may be repeated.
    fn parse(mut args: Args<'a>) -> Result<Options<'a>, Error> {
        let mut options = Options::default();
        while let Some(option) = args.option() {
            let has_lifetime = options.time.is_some() || options.persists;
            match (option.as_str(), TimeForm::of_option(option.as_str())) {
                ("BYINT", _) if options.step.is_none() => {
                    options.step = Some(Step::Integer(i64::parse_as("Increment", args.parse()?)?));
                }
                ("BYFLOAT", _) if options.step.is_none() => {
                    let step = LongDouble::parse_as("Increment", args.parse()?)?;
                    if !step.is_finite() {
                        return Err(Error::new("ERR BYFLOAT increment cannot be Infinity"));
                    }
                    options.step = Some(Step::Float(step));
                }
                ("LBOUND", _) if options.lowest.is_none() => options.lowest = Some(args.parse()?),
                ("UBOUND", _) if options.highest.is_none() => options.highest = Some(args.parse()?),
                ("SATURATE", _) if !options.saturates => options.saturates = true,
                ("ENX", _) if !options.keeps_old_ttl && !options.persists => options.keeps_old_ttl = true,
                ("PERSIST", _) if !options.keeps_old_ttl && !has_lifetime => options.persists = true,
                (_, Some(form)) if !has_lifetime => options.time = Some((form, args.parse()?)),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn bounds<N: Number>(&self) -> Result<RangeInclusive<N>, Error> {
        let (least, most) = N::whole_range().into_inner();
        let lowest = self.lowest.map_or(Ok(least), |word| N::parse_as("LBOUND", word))?;
        let highest = self.highest.map_or(Ok(most), |word| N::parse_as("UBOUND", word))?;
        if lowest <= highest {
            Ok(lowest..=highest)
        } else {
            Err(Error::new("ERR LBOUND can't be greater than UBOUND"))
        }
    }

    fn deadline(&self, call: &Call) -> Result<Deadline, Error> {
        match self.time {
            Some((form, time)) => form.positive_deadline_ms(call, time).map(Deadline::AtMs),
            None if self.keeps_old_ttl => Err(Error::new("ERR ENX flag requires an expiration")),
            None if self.persists => Ok(Deadline::Never),
            None => Ok(Deadline::Keep),
        }
    }
}

/// The sum, or as the error the bound that it would pass.
fn sum_within<N: Number>(old: N, step: N, bounds: RangeInclusive<N>) -> Result<N, N> {
    let (lowest, highest) = bounds.into_inner();
    match old.plus(step) {
        Some(sum) if sum < lowest => Err(lowest),
        Some(sum) if sum > highest => Err(highest),
        Some(sum) => Ok(sum),
        None if step < N::ZERO => Err(lowest),
        None => Err(highest),
    }
}

fn reply_outcome<N: Number>(reply: &mut Replies, total: N, step: N) {
    reply.array(2);
    total.reply(reply);
    step.reply(reply);
}

command! {
    /// Adds to the number at a key within bounds, sets its TTL, and returns the number and how much was added.
    "INCREX key [BYFLOAT increment | BYINT increment] [SATURATE] [LBOUND lowerbound] [UBOUND upperbound] \
     [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] [ENX]",
    group = String, arity = -2, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())], run = increx
}

fn increx(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let options = Options::parse(call.args)?;
    match options.step.unwrap_or(Step::Integer(1)) {
        Step::Integer(step) => add_within_bounds(call, key, step, &options),
        Step::Float(step) => add_within_bounds(call, key, step, &options),
    }
}

fn add_within_bounds<N: Number>(call: &mut Call, key: Key, step: N, options: &Options) -> Outcome {
    let bounds = options.bounds::<N>()?;
    let wanted = options.deadline(call)?;
    let is_past = matches!(wanted, Deadline::AtMs(deadline_ms) if has_passed(deadline_ms, call.keys));
    let mut text = call.keys.write_or_create::<Text>(key)?;
    let old = N::held_in(&text)?;
    let total = match sum_within(old, step, bounds) {
        Ok(sum) => sum,
        Err(bound) if options.saturates => bound,
        Err(_) => {
            reply_outcome(call.reply, old, N::ZERO);
            return Ok(());
        }
    };
    reply_outcome(call.reply, total, total.minus(old).ok_or(N::STEP_TOO_BIG)?);

    let had_ttl = text.0.entry().deadline_ms().is_some();
    let deadline = if had_ttl && options.keeps_old_ttl { Deadline::Keep } else { wanted };
    if is_past && deadline == wanted {
        drop(text);
        expire_unwritten(call, key);
        return Ok(());
    }
    total.write_to(&mut text);
    text.changed(N::EVENT);
    match deadline {
        Deadline::AtMs(deadline_ms) => {
            text.0.set_deadline(Some(deadline_ms));
            text.changed(Event::EXPIRE);
        }
        Deadline::Never if had_ttl => {
            text.0.set_deadline(None);
            text.changed(Event::generic("persist"));
        }
        Deadline::Never | Deadline::Keep => {}
    }
    log_set(call.log, key, &text.contiguous(), deadline);
    Ok(())
}
