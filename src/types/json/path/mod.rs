//! Paths: RedisJSON's dialect of JSONPath, which starts with `$`, and its legacy paths, which leave that out.
//!
//! A [`Path`] is compiled to a [`Query`], which selects values for a read, and [`Places`] for a write. A query can ask for
//! work that grows as a power of the document's size, so it runs on a [`Budget`].

mod parser;
mod place;
mod regex;
mod select;

use std::borrow::Cow;

pub use parser::Malformed;
pub use place::{Place, Places};
pub use select::{Budget, Matches, Refusal};
use smallvec::SmallVec;

use super::Value;

pub const MAX_BYTES: usize = 1 << 20;
/// How many filters and parentheses may enclose one another.
pub const MAX_NESTING: usize = 32;

/// A path as it was sent.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub text: &'a str,
    /// A legacy path stands for one value, and a JSONPath for a list of them.
    pub is_legacy: bool,
}

impl<'a> Path<'a> {
    /// What a command takes if it is given none.
    pub const DEFAULT: Path<'static> = Path { text: ".", is_legacy: true };

    #[inline]
    pub fn new(text: &'a str) -> Path<'a> {
        Path { text, is_legacy: !matches!(text.as_bytes(), [b'$'] | [b'$', b'.' | b'[', ..]) }
    }

    #[inline]
    pub fn is_root(self) -> bool {
        matches!(self.text.as_bytes(), b"$" | b".")
    }

    /// The JSONPath that it stands for, which most errors quote.
    pub fn normalized(self) -> Cow<'a, str> {
        match self.text {
            "." => "$".into(),
            text if !self.is_legacy => text.into(),
            text if text.starts_with('.') => format!("${text}").into(),
            text => format!("$.{text}").into(),
        }
    }

    /// A short path of names and indexes takes no allocation.
    #[inline]
    pub fn compile(self) -> Result<Query<'a>, Malformed> {
        parser::parse(self)
    }
}

#[derive(Default)]
pub struct Query<'a> {
    segments: Segments<'a>,
    /// The paths in its filters that start with `$`. Each comes after those that are in its own filters.
    absolute_paths: Vec<Segments<'a>>,
}

type Segments<'a> = SmallVec<[Segment<'a>; 4]>;

/// What leads from one value to some others.
enum Segment<'a> {
    Name(Cow<'a, str>),
    /// From the end, if it is negative.
    Index(i64),
    /// Several names, or several indexes.
    Union(Vec<Segment<'a>>),
    Slice {
        start: i64,
        end: i64,
        step: u32,
    },
    Children,
    /// The value itself, and all that are in it.
    Descendants,
    Filter(Box<Test<'a>>),
}

enum Test<'a> {
    Any(Vec<Test<'a>>),
    All(Vec<Test<'a>>),
    Exists(Term<'a>),
    Compare(Term<'a>, Operator, Term<'a>),
}

/// A path has a value only if it selects exactly one.
enum Term<'a> {
    Constant(Value<'static>),
    String(Cow<'a, str>),
    Relative(Segments<'a>),
    /// An index into [`Query::absolute_paths`].
    Absolute(usize),
}

#[derive(Clone, Copy)]
enum Operator {
    Less,
    LessOrEqual,
    Equal,
    Unequal,
    GreaterOrEqual,
    Greater,
    Matches,
}

impl<'a> Query<'a> {
    /// Whether it is made of single names and indexes, so that it says where a new value would go.
    pub fn is_definite(&self) -> bool {
        self.segments.iter().all(|segment| matches!(segment, Segment::Name(_) | Segment::Index(_)))
    }

    /// If it ends with a name, takes that off, which leaves a query for the object.
    pub fn pop_name(&mut self) -> Option<Cow<'a, str>> {
        match self.segments.pop()? {
            Segment::Name(name) => return Some(name),
            other => self.segments.push(other),
        }
        None
    }
}

/// Where an index points in an array of `len`. A negative one counts from the end, and stops at the start.
pub fn from_start(index: i64, len: usize) -> usize {
    usize::try_from(index).unwrap_or_else(|_| len.saturating_sub(index.unsigned_abs() as usize))
}
