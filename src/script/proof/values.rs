//! What the analysis knows of each value, and what each use of a value means for the proof.

use std::collections::HashSet;

use super::{Analysis, Argument, CallSite};

/// A local or a function literal, named by the position of a token of its own.
pub type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Unknown,
    /// Unknown, but nothing that could change: a number, a string, a boolean or a built-in function.
    Immutable,
    Literal(&'a [u8]),
    Key,
    Keys,
    /// The table `redis`, which is also called `server`.
    Redis,
    /// `redis.call` or `redis.pcall`.
    Call,
    /// `redis.register_function`.
    Register,
    Function(Id),
    /// A table constructor with this function as its `callback`.
    Options(Id),
    /// `pairs` or `ipairs`.
    Pairs,
    Unpack,
    /// Any number of unknown values.
    Many,
    /// The results of `unpack(KEYS)`.
    ManyKeys,
    /// The results of `ipairs(KEYS)`, the table among them.
    KeyIterator,
}

impl<'a> Value<'a> {
    /// The value where only one is wanted.
    pub fn first(self) -> Self {
        match self {
            Self::Many => Self::Unknown,
            Self::ManyKeys => Self::Key,
            other => other,
        }
    }

    /// What fills the places after this value at the end of a list, if it is several.
    pub fn rest(self) -> Option<Self> {
        (self.first() != self).then(|| self.first())
    }

    fn as_argument(self) -> Argument<'a> {
        match self.first() {
            Self::Literal(bytes) => Argument::Literal(bytes),
            Self::Key => Argument::Key,
            _ => Argument::Unknown,
        }
    }
}

/// What one pass over the source hands to the next.
#[derive(Default)]
pub struct Facts {
    pub reassigned: HashSet<Id>,
    pub callbacks: HashSet<Id>,
}

#[derive(Default)]
pub struct Findings<'a> {
    calls: Vec<CallSite<'a>>,
    reassigned: HashSet<Id>,
    registered: HashSet<Id>,
    /// Functions that the source may call itself, with any arguments.
    lost_functions: HashSet<Id>,
    unproven: bool,
    stateful: bool,
}

impl<'a> Findings<'a> {
    pub fn facts(self) -> Facts {
        Facts { callbacks: &self.registered - &self.lost_functions, reassigned: self.reassigned }
    }

    pub fn conclude(self) -> Analysis<'a> {
        Analysis { calls: (!self.unproven).then_some(self.calls), stateless: !self.stateful }
    }

    /// Notes that a value goes where the analysis does not follow.
    pub fn lose(&mut self, value: Value) {
        match value {
            Value::Keys | Value::KeyIterator | Value::Call => self.unproven = true,
            Value::Redis | Value::Register => (self.unproven, self.stateful) = (true, true),
            Value::Function(id) | Value::Options(id) => _ = self.lost_functions.insert(id),
            _ => {}
        }
    }

    pub fn reassign(&mut self, local: Id) {
        self.reassigned.insert(local);
    }

    /// Notes that a function uses a local of the main chunk, which outlives each call of a library's functions.
    pub fn capture(&mut self, value: Value) {
        self.stateful |= value == Value::Unknown;
    }

    pub fn global(&mut self, name: &[u8]) -> Value<'a> {
        match name {
            b"KEYS" => Value::Keys,
            b"redis" | b"server" => Value::Redis,
            b"pairs" | b"ipairs" => Value::Pairs,
            b"unpack" => Value::Unpack,
            // Each of these leads to `redis` and `KEYS` under another name.
            b"_G" | b"load" | b"loadstring" => {
                self.unproven = true;
                Value::Unknown
            }
            _ => Value::Unknown,
        }
    }

    /// Reads `table.name`, or `table[...]` if there is no name.
    pub fn index(&mut self, table: Value, name: Option<&[u8]>) -> Value<'a> {
        match (table, name) {
            (Value::Keys, _) => Value::Key,
            (Value::Redis, Some(b"call" | b"pcall")) => Value::Call,
            (Value::Redis, Some(b"register_function")) => Value::Register,
            (Value::Redis, Some(_)) => Value::Immutable,
            _ => {
                self.lose(table);
                Value::Unknown
            }
        }
    }

    pub fn call(&mut self, function: Value, arguments: &[Value<'a>], in_main_chunk: bool) -> Value<'a> {
        let (result, lost) = match (function, arguments) {
            (Value::Pairs, [Value::Keys]) => (Value::KeyIterator, &[][..]),
            (Value::Unpack, [Value::Keys, range @ ..]) => (Value::ManyKeys, range),
            (Value::Register, [name @ .., Value::Function(id) | Value::Options(id)]) if in_main_chunk => {
                self.registered.insert(*id);
                (Value::Many, name)
            }
            (Value::Call, _) => {
                let rest = arguments.last().and_then(|last| last.rest()).map(Value::as_argument);
                let single = if rest.is_some() { &arguments[..arguments.len() - 1] } else { arguments };
                self.calls.push(CallSite { arguments: single.iter().map(|value| value.as_argument()).collect(), rest });
                // It returns exactly one value.
                (Value::Unknown, arguments)
            }
            _ => {
                self.lose(function);
                (Value::Many, arguments)
            }
        };
        for &value in lost.iter() {
            self.lose(value);
        }
        result
    }
}
