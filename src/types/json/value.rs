//! A value, borrowed for reading, in whichever form it is kept.

use std::cmp::Ordering;

use super::large::{Large, Piece};
use super::packed;
use crate::fiber;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Number(Number),
    /// Its UTF-8, without escapes.
    String(&'a [u8]),
    Array(Entries<'a>),
    Object(Entries<'a>),
}

/// A number remembers whether it was written as an integer, so `==` tells 1 from 1.0.
#[derive(Clone, Copy, PartialEq)]
pub enum Number {
    Integer(i64),
    /// An integer that is too big for the other kind. Arithmetic treats it as a float.
    Unsigned(u64),
    /// Never infinite, nor NaN.
    Float(f64),
}

/// The way from a container to one of its values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step<'a> {
    Name(&'a [u8]),
    Index(usize),
}

impl Number {
    pub fn of_unsigned(number: u64) -> Number {
        i64::try_from(number).map_or(Number::Unsigned(number), Number::Integer)
    }

    pub fn of_float(number: f64) -> Option<Number> {
        number.is_finite().then_some(Number::Float(number))
    }

    pub fn to_float(self) -> f64 {
        match self {
            Number::Integer(number) => number as f64,
            Number::Unsigned(number) => number as f64,
            Number::Float(number) => number,
        }
    }

    /// Compares by size alone.
    pub fn compare(self, other: Number) -> Option<Ordering> {
        match (self, other) {
            (Number::Integer(left), Number::Integer(right)) => Some(left.cmp(&right)),
            (Number::Unsigned(left), Number::Unsigned(right)) => Some(left.cmp(&right)),
            _ => self.to_float().partial_cmp(&other.to_float()),
        }
    }
}

impl<'a> Value<'a> {
    pub fn integer(number: i64) -> Value<'a> {
        Value::Number(Number::Integer(number))
    }

    /// The answer to `JSON.TYPE`.
    pub fn type_name(self) -> &'static str {
        match self {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(Number::Float(_)) => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        }
    }

    #[inline]
    pub fn entries(self) -> Option<Entries<'a>> {
        match self {
            Value::Array(entries) | Value::Object(entries) => Some(entries),
            _ => None,
        }
    }

    pub fn as_array(self) -> Option<Entries<'a>> {
        self.entries().filter(|entries| !entries.is_object)
    }

    pub fn as_object(self) -> Option<Entries<'a>> {
        self.entries().filter(|entries| entries.is_object)
    }

    pub fn as_string(self) -> Option<&'a [u8]> {
        if let Value::String(string) = self { Some(string) } else { None }
    }

    pub fn as_number(self) -> Option<Number> {
        if let Value::Number(number) = self { Some(number) } else { None }
    }

    /// About how many bytes the value takes.
    pub fn memory(self) -> usize {
        match self {
            Value::Null | Value::Bool(_) => 1,
            Value::Number(_) => 9,
            Value::String(string) => 1 + string.len(),
            Value::Array(entries) | Value::Object(entries) => match entries.form {
                Form::Packed(bytes) => packed::HEADER_BYTES + bytes.len(),
                Form::Large(large) => large.memory(),
            },
        }
    }

    /// The order of two scalars of one type.
    pub fn compare(self, other: Value) -> Option<Ordering> {
        match (self, other) {
            (Value::Null, Value::Null) => Some(Ordering::Equal),
            (Value::Bool(left), Value::Bool(right)) => Some(left.cmp(&right)),
            (Value::Number(left), Value::Number(right)) => left.compare(right),
            (Value::String(left), Value::String(right)) => Some(left.cmp(right)),
            _ => None,
        }
    }

    /// Whether the values are alike all the way down, in any order of names.
    pub fn equals(self, other: Value, numbers_equal: fn(Number, Number) -> bool) -> bool {
        fiber::steps(other.entries().map_or(1, Entries::look_up_steps));
        match (self, other) {
            (Value::Number(left), Value::Number(right)) => numbers_equal(left, right),
            (Value::Array(left), Value::Array(right)) => {
                left.is_as_long_as(right) && left.values().zip(right.values()).all(|(a, b)| a.equals(b, numbers_equal))
            }
            (Value::Object(left), Value::Object(right)) => {
                let has =
                    |(name, a): (_, Value)| right.get(Step::Name(name)).is_some_and(|b| a.equals(b, numbers_equal));
                left.is_as_long_as(right) && left.iter().all(has)
            }
            _ => self.compare(other) == Some(Ordering::Equal),
        }
    }
}

/// The contents of an array or an object.
#[derive(Clone, Copy)]
pub struct Entries<'a> {
    pub is_object: bool,
    form: Form<'a>,
}

#[derive(Clone, Copy)]
enum Form<'a> {
    Packed(&'a [u8]),
    Large(&'a Large),
}

impl<'a> Entries<'a> {
    #[inline]
    pub(super) fn packed(is_object: bool, entries: &'a [u8]) -> Entries<'a> {
        Entries { is_object, form: Form::Packed(entries) }
    }

    pub(super) fn large(large: &'a Large) -> Entries<'a> {
        Entries { is_object: large.is_object, form: Form::Large(large) }
    }

    #[inline]
    pub(super) fn as_packed(self) -> Option<&'a [u8]> {
        if let Form::Packed(bytes) = self.form { Some(bytes) } else { None }
    }

    pub fn len(self) -> usize {
        match self.form {
            Form::Packed(bytes) => packed::extents(bytes, self.is_object).count(),
            Form::Large(large) => large.len(),
        }
    }

    /// Packed entries must be counted, so this goes no further in the bigger than the smaller calls for.
    fn is_as_long_as(self, other: Entries) -> bool {
        let (small, big) = if self.look_up_steps() <= other.look_up_steps() { (self, other) } else { (other, self) };
        let len = small.len();
        match big.form {
            Form::Packed(bytes) => packed::extents(bytes, big.is_object).take(len + 1).count() == len,
            Form::Large(large) => large.len() == len,
        }
    }

    pub fn is_empty(self) -> bool {
        match self.form {
            Form::Packed(bytes) => bytes.is_empty(),
            Form::Large(large) => large.is_empty(),
        }
    }

    #[inline]
    pub fn get(self, step: Step) -> Option<Value<'a>> {
        match self.form {
            Form::Packed(bytes) => Some(packed::read(&bytes[packed::find(bytes, self.is_object, step)?.1..])),
            Form::Large(large) => large.get(large.position(step)?),
        }
    }

    pub(super) fn position(self, step: Step) -> Option<usize> {
        match self.form {
            Form::Packed(bytes) => Some(packed::find(bytes, self.is_object, step)?.0),
            Form::Large(large) => large.position(step),
        }
    }

    /// About what a look-up costs, in the steps of a fiber.
    #[inline]
    pub(super) fn look_up_steps(self) -> usize {
        match self.form {
            Form::Packed(bytes) => 1 + bytes.len() / 64,
            Form::Large(_) => 8,
        }
    }

    /// Each name and its value. An array's names are empty.
    #[inline]
    pub fn iter(self) -> Iter<'a> {
        self.iter_from(0)
    }

    pub fn values(self) -> impl Iterator<Item = Value<'a>> {
        self.iter().map(|(_, value)| value)
    }

    #[inline]
    pub fn iter_from(self, position: usize) -> Iter<'a> {
        let is_object = self.is_object;
        match self.form {
            Form::Packed(bytes) => {
                Iter { is_object, run: &bytes[packed::offset(bytes, is_object, position)..], pieces: None }
            }
            Form::Large(large) => {
                let (pieces, skipped) = large.pieces_from(position);
                let mut iter = Iter { is_object, run: &[], pieces: Some(pieces) };
                iter.by_ref().take(skipped).for_each(drop);
                iter
            }
        }
    }
}

pub struct Iter<'a> {
    is_object: bool,
    /// What is left of the run in hand.
    run: &'a [u8],
    pieces: Option<Box<dyn Iterator<Item = &'a Piece> + Send + 'a>>,
}

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a [u8], Value<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.run.is_empty() {
            match self.pieces.as_mut()?.next()? {
                Piece::Run { entries, .. } => self.run = entries,
                Piece::Single(single) => return Some((&single.name, single.node.value())),
            }
        }
        Some(packed::take_entry(&mut self.run, self.is_object))
    }
}
