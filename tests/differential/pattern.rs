//! Patterns: a small grammar that words are drawn from.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use fastrand::Rng;

pub type Words = Vec<Vec<u8>>;

pub enum Pattern {
    Word(Vec<u8>),
    Integer(RangeInclusive<i64>),
    Bytes(RangeInclusive<i64>),
    Letters(RangeInclusive<i64>),
    Fresh(String),
    Held(String),
    Sequence(Vec<Pattern>),
    Joined(Vec<Pattern>),
    Choice(Vec<Pattern>),
    Repeat(Box<Pattern>, RangeInclusive<i64>),
}

/// The state of drawing one line.
pub struct Draw<'a> {
    pub definitions: &'a HashMap<String, Pattern>,
    pub random: &'a mut Rng,
    pub held: HashMap<&'a str, Words>,
}

impl<'a> Draw<'a> {
    pub fn words(&mut self, pattern: &'a Pattern) -> Words {
        match pattern {
            Pattern::Word(word) => vec![word.clone()],
            Pattern::Integer(range) => vec![self.random.i64(range.clone()).to_string().into_bytes()],
            Pattern::Bytes(lengths) => vec![self.string(lengths, 0..=u8::MAX)],
            Pattern::Letters(lengths) => vec![self.string(lengths, b'a'..=b'd')],
            Pattern::Fresh(name) => self.defined(name),
            Pattern::Held(name) => {
                let words = self.held.remove(&**name).unwrap_or_else(|| self.defined(name));
                self.held.insert(name, words.clone());
                words
            }
            Pattern::Sequence(parts) => parts.iter().flat_map(|part| self.words(part)).collect(),
            Pattern::Joined(parts) => vec![parts.iter().flat_map(|part| self.words(part).concat()).collect()],
            Pattern::Choice(choices) => {
                let choice = &choices[self.random.usize(..choices.len())];
                self.words(choice)
            }
            Pattern::Repeat(part, counts) => {
                (0..self.random.i64(counts.clone())).flat_map(|_| self.words(part)).collect()
            }
        }
    }

    fn defined(&mut self, name: &str) -> Words {
        self.words(self.definitions.get(name).unwrap_or_else(|| panic!("${name} is not defined")))
    }

    fn string(&mut self, lengths: &RangeInclusive<i64>, alphabet: RangeInclusive<u8>) -> Vec<u8> {
        (0..self.random.i64(lengths.clone())).map(|_| self.random.u8(alphabet.clone())).collect()
    }
}

/// Reads patterns off the front of a line.
pub struct Parser<'a> {
    pub rest: &'a str,
}

impl<'a> Parser<'a> {
    /// Skips white space and `token`, if that comes next.
    pub fn eat(&mut self, token: &str) -> bool {
        self.rest.trim_start().strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    pub fn take_until(&mut self, is_end: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self.rest.split_at(self.rest.find(is_end).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    /// Reads as far as a closing bracket, a `;`, a `=>` or the end.
    pub fn choice(&mut self) -> Pattern {
        let mut choices = vec![self.sequence()];
        while self.eat("|") {
            choices.push(self.sequence());
        }
        Pattern::Choice(choices)
    }

    fn sequence(&mut self) -> Pattern {
        let mut parts = Vec::new();
        loop {
            self.rest = self.rest.trim_start();
            let mut terms: Vec<_> = std::iter::from_fn(|| self.term()).collect();
            parts.push(match terms.len() {
                0 => return Pattern::Sequence(parts),
                1 => terms.remove(0),
                _ => Pattern::Joined(terms),
            });
            if self.rest.starts_with('{') && self.eat("{") {
                let part = parts.pop().expect("a term was just read");
                parts.push(Pattern::Repeat(Box::new(part), self.range(",", '}')));
            }
        }
    }

    fn term(&mut self) -> Option<Pattern> {
        let name = |parser: &mut Self| parser.take_until(|c| !c.is_alphanumeric() && c != '_').to_owned();
        Some(match self.rest.chars().next().filter(|c| !c.is_whitespace() && !self.rest.starts_with("=>"))? {
            ')' | ']' | '|' | ';' | '{' => return None,
            '"' => self.quoted(),
            _ if self.eat("(") => self.closed_by(")"),
            _ if self.eat("[") => Pattern::Repeat(Box::new(self.closed_by("]")), 0..=1),
            _ if self.eat("$") => Pattern::Fresh(name(self)),
            _ if self.eat("@") => Pattern::Held(name(self)),
            _ if self.eat("<bytes") => Pattern::Bytes(self.range("..", '>')),
            _ if self.eat("<letters") => Pattern::Letters(self.range("..", '>')),
            _ if self.eat("<") => Pattern::Integer(self.range("..", '>')),
            _ => Pattern::Word(self.take_until(|c| c.is_whitespace() || "()[]{<|;$@\"".contains(c)).into()),
        })
    }

    fn closed_by(&mut self, bracket: &str) -> Pattern {
        let inside = self.choice();
        assert!(self.eat(bracket), "expected {bracket} before {:?}", self.rest);
        inside
    }

    fn quoted(&mut self) -> Pattern {
        let mut escaped = false;
        let closing = self.rest.char_indices().skip(1).find(|&(_, c)| {
            let closes = c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
            closes
        });
        let (quoted, rest) = self.rest.split_at(closing.unwrap_or_else(|| panic!("unclosed: {}", self.rest)).0 + 1);
        self.rest = rest;
        Pattern::Word(support::split_words(quoted).concat())
    }

    fn range(&mut self, separator: &str, closing: char) -> RangeInclusive<i64> {
        let text = self.take_until(|c| c == closing).trim();
        assert!(self.eat(&closing.to_string()), "expected {closing} after {text:?}");
        let (low, high) = text.split_once(separator).unwrap_or((text, text));
        let number = |end: &str| end.parse().unwrap_or_else(|_| panic!("{text:?} is not a range"));
        number(low)..=number(high)
    }
}
