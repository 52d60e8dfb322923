//! Compiles a path by recursive descent, with no backtracking.
//!
//! ```text
//! path     = "$" segment*
//! segment  = "." (name | "*") | ".." (name | "*" | "[" selector "]") | "."? "[" selector "]"
//! selector = integer? ":" integer? (":" step?)? | integer ("," integer)* | string ("," string)* | "*" | "?" test
//! test     = operand (("&&" | "||") operand)*
//! operand  = "(" test ")" | term (operator term)?
//! term     = ("@" | "$") (name | "*")? segment* | number | string | "true" | "false" | "null"
//! ```
//!
//! Spaces may stand between any two of these. An error says, in RedisJSON's words, what would have done at the furthest
//! position at which anything was looked for.

use std::borrow::Cow;

use bitflags::bitflags;

use super::{MAX_BYTES, MAX_NESTING, Operator, Path, Query, Segment, Segments, Term, Test};
use crate::fiber;
use crate::types::json::{Number, Value};

/// The text of the error.
pub struct Malformed(pub String);

bitflags! {
    /// In the order of [`DESCRIPTIONS`].
    #[derive(Clone, Copy)]
    struct Expected: u16 {
        const END = 1;
        const NAME = 1 << 1;
        const STRINGS = 1 << 2;
        const STEP = 1 << 3;
        const INTEGER = 1 << 4;
        const SLICE = 1 << 5;
        const TERM = 1 << 6;
        const OPERAND = 1 << 7;
        const OPERATOR = 1 << 8;
        const CONNECTIVE = 1 << 9;
        const STAR = 1 << 10;
        const LATER_SEGMENT = 1 << 11;
        const FIRST_SEGMENT = 1 << 12;
    }
}

const DESCRIPTIONS: [&str; 13] = [
    "EOI",
    "<string>",
    "'<string>[,<string>,...]'",
    "pos_number",
    "'<number>'",
    "['start:end:steps']",
    "decimal, from_current, from_root, boolean_true, boolean_false, null",
    "single_filter",
    "ge, gt, le, lt, eq, ne, re",
    "and, or",
    "'*'",
    "'..'",
    "root",
];

const OPERATORS: [(&str, Operator); 7] = [
    ("==", Operator::Equal),
    ("!=", Operator::Unequal),
    ("<=", Operator::LessOrEqual),
    (">=", Operator::GreaterOrEqual),
    ("<", Operator::Less),
    (">", Operator::Greater),
    ("=~", Operator::Matches),
];

/// Whether a name may hold each byte without quotes.
const IS_BARE: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0u8;
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'-' | b'_' | b'`' | b'~' | b'+' | b'#' | b'%' | b'$' | b'^' | b'/' | b':');
        byte += 1;
    }
    table
};

#[inline]
pub fn parse(path: Path<'_>) -> Result<Query<'_>, Malformed> {
    if path.is_root() {
        return Ok(Query::default());
    }
    if path.text.len() > MAX_BYTES {
        return Err(Malformed(format!("ERR the path is longer than {MAX_BYTES} bytes")));
    }
    let mut parser = Parser {
        text: path.text,
        at: usize::from(!path.is_legacy),
        nesting: 0,
        furthest: 0,
        expected: Expected::empty(),
        absolute_paths: Vec::new(),
    };
    let mut segments = Segments::new();
    match parser.path(path.is_legacy && !path.text.starts_with('.'), &mut segments) {
        Some(()) => Ok(Query { segments, absolute_paths: parser.absolute_paths }),
        None => Err(parser.error(path)),
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    nesting: usize,
    furthest: usize,
    /// What was looked for at `furthest`.
    expected: Expected,
    absolute_paths: Vec<Segments<'a>>,
}

impl<'a> Parser<'a> {
    #[cold]
    fn error(&self, path: Path) -> Malformed {
        if self.nesting > MAX_NESTING {
            return Malformed(format!("ERR the path's filters are nested more than {MAX_NESTING} deep"));
        }
        let text = path.normalized();
        let position = self.furthest + text.len() - self.text.len();
        let marked = match text.split_at(position) {
            (before, "") => format!("{before} <<<<----"),
            (before, after) => format!("{before} ---->>>> {after}"),
        };
        let expected = self.expected.iter().map(|one| DESCRIPTIONS[one.bits().ilog2() as usize]);
        let expected = expected.collect::<Vec<_>>().join(", ");
        Malformed(format!(
            "Error occurred on position {position}, \"{marked}\", expected one of the following: {expected}."
        ))
    }

    /// Skips spaces, and returns the rest.
    #[inline]
    fn rest(&mut self) -> &'a [u8] {
        while self.text.as_bytes().get(self.at) == Some(&b' ') {
            self.at += 1;
        }
        &self.text.as_bytes()[self.at..]
    }

    #[inline]
    fn eat(&mut self, token: &str) -> bool {
        let is_next = self.rest().starts_with(token.as_bytes());
        if is_next {
            self.at += token.len();
        }
        is_next
    }

    /// Takes the next `len` bytes.
    #[inline]
    fn take(&mut self, len: usize) -> &'a str {
        self.at += len;
        &self.text[self.at - len..self.at]
    }

    /// Notes what may come next, for an error.
    #[inline]
    fn expect(&mut self, expected: Expected) {
        self.rest();
        if self.at > self.furthest {
            self.furthest = self.at;
            self.expected = Expected::empty();
        }
        if self.at == self.furthest {
            self.expected |= expected;
        }
    }

    fn path(&mut self, lacks_dot: bool, segments: &mut Segments<'a>) -> Option<()> {
        if lacks_dot {
            segments.push(self.after_dot()?);
        }
        self.segments(segments, Expected::END)?;
        self.rest().is_empty().then_some(())
    }

    /// Reads segments for as long as there are any. `after` is what may follow them.
    fn segments(&mut self, segments: &mut Segments<'a>, after: Expected) -> Option<()> {
        loop {
            fiber::step();
            self.expect(after | if segments.is_empty() { Expected::FIRST_SEGMENT } else { Expected::LATER_SEGMENT });
            let segment = match self.rest() {
                [b'.', b'.', ..] => {
                    segments.push(Segment::Descendants);
                    self.at += 2;
                    self.after_dot()
                }
                [b'.', ..] => {
                    self.at += 1;
                    self.after_dot()
                }
                [b'[', ..] => self.brackets(),
                _ => return Some(()),
            };
            segments.push(segment?);
        }
    }

    #[inline]
    fn after_dot(&mut self) -> Option<Segment<'a>> {
        self.bare().or_else(|| {
            self.expect(Expected::NAME | Expected::STAR);
            self.brackets()
        })
    }

    /// A name or a star.
    #[inline]
    fn bare(&mut self) -> Option<Segment<'a>> {
        match self.rest().iter().take_while(|&&byte| IS_BARE[usize::from(byte)]).count() {
            0 => self.eat("*").then_some(Segment::Children),
            len => Some(Segment::Name(self.take(len).into())),
        }
    }

    fn brackets(&mut self) -> Option<Segment<'a>> {
        self.eat("[").then_some(())?;
        let segment = self.selector()?;
        self.eat("]").then_some(segment)
    }

    fn selector(&mut self) -> Option<Segment<'a>> {
        if self.rest().first() == Some(&b':') {
            self.expect(Expected::INTEGER);
            return self.slice(0);
        }
        let start = self.at;
        if let Some(first) = self.integer() {
            if self.rest().first() == Some(&b':') {
                return self.slice(first);
            }
            self.expect_at(start, Expected::SLICE);
            return self.union(Segment::Index(first), |parser| parser.expected_integer().map(Segment::Index));
        }
        self.expect(Expected::INTEGER | Expected::SLICE);
        if let Some(first) = self.string() {
            return self.union(Segment::Name(first), |parser| parser.string().map(Segment::Name));
        }
        self.expect(Expected::STRINGS);
        if self.eat("*") {
            return Some(Segment::Children);
        }
        self.expect(Expected::STAR);
        self.eat("?").then_some(())?;
        Some(Segment::Filter(Box::new(self.test()?)))
    }

    fn expect_at(&mut self, position: usize, expected: Expected) {
        let at = std::mem::replace(&mut self.at, position);
        self.expect(expected);
        self.at = at;
    }

    fn union(&mut self, first: Segment<'a>, next: fn(&mut Self) -> Option<Segment<'a>>) -> Option<Segment<'a>> {
        if self.rest().first() != Some(&b',') {
            return Some(first);
        }
        let mut members = vec![first];
        while self.eat(",") {
            fiber::step();
            members.push(next(self)?);
        }
        Some(Segment::Union(members))
    }

    /// Reads from the first colon on.
    fn slice(&mut self, start: i64) -> Option<Segment<'a>> {
        self.eat(":");
        let end = self.expected_integer().unwrap_or(i64::MAX);
        let mut step = 1;
        if self.eat(":") {
            match self.rest().first() {
                Some(b'1'..=b'9') => step = self.integer()?.try_into().unwrap_or(u32::MAX),
                _ => self.expect(Expected::STEP),
            }
        }
        Some(Segment::Slice { start, end, step })
    }

    /// The length of the integer that comes next, which has no leading zeros.
    fn integer_len(&mut self) -> Option<usize> {
        let rest = self.rest();
        let sign = usize::from(rest.first() == Some(&b'-'));
        match rest.get(sign)? {
            b'0' => Some(sign + 1),
            b'1'..=b'9' => Some(sign + count_digits(&rest[sign..])),
            _ => None,
        }
    }

    /// One that is too big is as far out of any array as the biggest.
    fn integer(&mut self) -> Option<i64> {
        let len = self.integer_len()?;
        let digits = self.take(len);
        Some(digits.parse().unwrap_or(if digits.starts_with('-') { i64::MIN } else { i64::MAX }))
    }

    fn expected_integer(&mut self) -> Option<i64> {
        let integer = self.integer();
        if integer.is_none() {
            self.expect(Expected::INTEGER);
        }
        integer
    }

    fn number(&mut self) -> Option<Number> {
        let mut len = self.integer_len()?;
        if let [b'.', fraction @ ..] = &self.rest()[len..]
            && let digits @ 1.. = count_digits(fraction)
        {
            len += 1 + digits;
        }
        let numeral = self.take(len);
        numeral.parse().map(Number::Integer).or_else(|_| numeral.parse().map(Number::Float)).ok()
    }

    /// A backslash may come only before another, or before the quote. As in RedisJSON, leading spaces do not count.
    fn string(&mut self) -> Option<Cow<'a, str>> {
        let [quote @ (b'"' | b'\''), inside @ ..] = self.rest() else { return None };
        let mut len = 0;
        let mut has_escapes = false;
        while *inside.get(len)? != *quote {
            if inside[len] == b'\\' {
                inside.get(len + 1).filter(|&next| next == quote || *next == b'\\')?;
                has_escapes = true;
                len += 1;
            }
            len += 1;
        }
        let string = self.take(len + 2)[1..=len].trim_start_matches(' ');
        if !has_escapes {
            return Some(string.into());
        }
        let mut chars = string.chars();
        Some(std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect())
    }

    fn test(&mut self) -> Option<Test<'a>> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return None;
        }
        let mut alternatives = Vec::new();
        let mut conditions = Vec::new();
        loop {
            conditions.push(self.operand()?);
            self.expect(Expected::CONNECTIVE);
            if !self.eat("&&") {
                alternatives.push(joined(std::mem::take(&mut conditions), Test::All));
                if !self.eat("||") {
                    self.nesting -= 1;
                    return Some(joined(alternatives, Test::Any));
                }
            }
        }
    }

    fn operand(&mut self) -> Option<Test<'a>> {
        fiber::steps(4);
        self.expect(Expected::OPERAND);
        if self.eat("(") {
            let test = self.test()?;
            return self.eat(")").then_some(test);
        }
        let left = self.term(Expected::OPERATOR | Expected::CONNECTIVE)?;
        let Some((_, operator)) = OPERATORS.into_iter().find(|(token, _)| self.eat(token)) else {
            self.expect(Expected::OPERATOR);
            return Some(Test::Exists(left));
        };
        self.expect(Expected::TERM);
        Some(Test::Compare(left, operator, self.term(Expected::CONNECTIVE)?))
    }

    fn term(&mut self, after: Expected) -> Option<Term<'a>> {
        let is_absolute = self.eat("$");
        if is_absolute || self.eat("@") {
            let mut segments = Segments::from_iter(self.bare());
            self.segments(&mut segments, after)?;
            if !is_absolute {
                return Some(Term::Relative(segments));
            }
            self.absolute_paths.push(segments);
            return Some(Term::Absolute(self.absolute_paths.len() - 1));
        }
        let words = [("true", Value::Bool(true)), ("false", Value::Bool(false)), ("null", Value::Null)];
        if let Some((_, constant)) = words.into_iter().find(|(word, _)| self.eat(word)) {
            return Some(Term::Constant(constant));
        }
        self.number().map(|number| Term::Constant(Value::Number(number))).or_else(|| self.string().map(Term::String))
    }
}

fn count_digits(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

fn joined<'a>(mut tests: Vec<Test<'a>>, join: fn(Vec<Test<'a>>) -> Test<'a>) -> Test<'a> {
    if tests.len() == 1 { tests.remove(0) } else { join(tests) }
}
