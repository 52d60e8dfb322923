//! The values in a filter, and how one kind stands in for another.

use std::borrow::Cow;

use super::attributes;
use crate::fiber;
use crate::resp::float;

/// A longer text is no number.
pub const MAX_NUMBER_BYTES: usize = 255;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    /// True and false are one and zero.
    Number(f64),
    Text(&'a [u8]),
    /// A JSON string with backslashes, as it was written.
    EscapedText(&'a [u8]),
    List(&'a [Value<'a>]),
    /// A JSON array, as it was written. It is well formed.
    Array(&'a [u8]),
}

impl From<bool> for Value<'_> {
    fn from(truth: bool) -> Self {
        Value::Number(truth.into())
    }
}

impl<'a> Value<'a> {
    pub fn is_true(self) -> bool {
        match self {
            Value::Null | Value::Text([]) => false,
            Value::Number(number) => number != 0.0,
            _ => true,
        }
    }

    /// Whatever does not spell a number is zero.
    pub fn number(self) -> f64 {
        match self {
            Value::Number(number) => number,
            _ => self.text().and_then(|text| spelled_number(&text)).unwrap_or(0.0),
        }
    }

    fn text(self) -> Option<Cow<'a, [u8]>> {
        let text = match self {
            Value::Text(text) => Cow::Borrowed(text),
            Value::EscapedText(text) => Cow::Owned(attributes::unescape(text)),
            _ => return None,
        };
        fiber::step_over(text.len());
        Some(text)
    }

    pub fn equals(self, other: Value) -> bool {
        match (self, other) {
            (Value::Null, Value::Null) => true,
            (Value::Null, _) | (_, Value::Null) => false,
            (Value::Text(_) | Value::EscapedText(_), Value::Text(_) | Value::EscapedText(_)) => {
                self.text() == other.text()
            }
            _ => self.number() == other.number(),
        }
    }

    /// Whether a list has an item, or a text has another inside it.
    pub fn contains(self, wanted: Value) -> bool {
        let text = wanted.text();
        let wanted = text.as_deref().map_or(wanted, Value::Text);
        let is_wanted = |item: Value| match (item, wanted) {
            // Each item would otherwise count the steps for all of a long text.
            (Value::Text(item), Value::Text(wanted)) if item.len() != wanted.len() => false,
            _ => item.equals(wanted),
        };
        match (self, wanted) {
            (Value::List(items), _) => fiber::stepping(items.iter().copied()).any(is_wanted),
            (Value::Array(json), _) => attributes::items(json).any(is_wanted),
            (_, Value::Text(part)) => self.text().is_some_and(|whole| memchr::memmem::find(&whole, part).is_some()),
            _ => false,
        }
    }
}

/// As C's `strtod` reads it.
fn spelled_number(text: &[u8]) -> Option<f64> {
    let text = Some(text).filter(|text| text.len() <= MAX_NUMBER_BYTES)?;
    let text = &text[text.iter().take_while(|&&byte| is_space(byte)).count()..];
    decimal(text).or_else(|| float::parse(text))
}

pub fn decimal(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}
