//! Reads one field of a JSON object, in place.
//!
//! Attributes are stored as they were sent, JSON or not. This reads only as far as the field, and allows what Redis
//! does on the way, so that a filter picks the same members on both.

use super::value::{Value, decimal, is_space};
use crate::fiber;

/// Reading goes a byte at a time.
pub const BYTES_PER_STEP: usize = 8;

/// The value of a field at the top level. `None` if it is missing, malformed, or has an object in it.
pub fn field<'a>(json: &'a [u8], name: &[u8]) -> Option<Value<'a>> {
    let mut cursor = Cursor(json);
    let mut separator = b'{';
    while cursor.punctuation(separator) && cursor.peek()? == b'"' {
        let key = cursor.quoted()?;
        if !cursor.punctuation(b':') {
            break;
        }
        if key == name && !name.is_empty() {
            return cursor.value();
        }
        cursor.skip_value()?;
        separator = b',';
    }
    None
}

/// The items of a [`Value::Array`].
pub fn items(array: &[u8]) -> impl Iterator<Item = Value<'_>> {
    let mut cursor = Cursor(array);
    cursor.punctuation(b'[');
    std::iter::from_fn(move || {
        let item = cursor.value();
        cursor.punctuation(b',');
        item
    })
}

/// As in Redis, any other escape stands for its second character, so `\u0041` is `u0041`.
pub fn unescape(text: &[u8]) -> Vec<u8> {
    let mut bytes = fiber::stepping(text.iter().copied());
    let unescaped = std::iter::from_fn(|| match bytes.next()? {
        b'\\' => bytes.next().map(|escaped| match escaped {
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            other => other,
        }),
        plain => Some(plain),
    });
    unescaped.collect()
}

/// The text that has yet to be read.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    /// Skips white space, and returns the byte after it.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        self.take_while(is_space);
        self.0.first().copied()
    }

    /// Skips `word` if that comes next, and says whether it did.
    #[inline]
    pub fn skip(&mut self, word: &[u8]) -> bool {
        self.0.strip_prefix(word).map(|rest| self.0 = rest).is_some()
    }

    /// As [`Cursor::skip`], after any white space.
    #[inline]
    pub fn punctuation(&mut self, mark: u8) -> bool {
        fiber::step();
        self.peek();
        self.skip(&[mark])
    }

    #[inline]
    pub fn take_while(&mut self, belongs: impl Fn(u8) -> bool) -> &'a [u8] {
        let mut len = 0;
        while self.0.get(len).is_some_and(|&byte| belongs(byte)) {
            len += 1;
            if len.is_multiple_of(BYTES_PER_STEP) {
                fiber::step();
            }
        }
        self.0.split_off(..len).unwrap_or_default()
    }

    /// What stands between the quote that comes next and its twin.
    pub fn quoted(&mut self) -> Option<&'a [u8]> {
        let quote = *self.0.split_off_first()?;
        let start = self.0;
        loop {
            self.take_while(|byte| byte != quote && byte != b'\\');
            if *self.0.split_off_first()? == quote {
                return Some(&start[..start.len() - self.0.len() - 1]);
            }
            self.0.split_off_first();
            fiber::step();
        }
    }

    fn value(&mut self) -> Option<Value<'a>> {
        if self.peek()? == b'[' { self.array() } else { self.scalar() }
    }

    fn scalar(&mut self) -> Option<Value<'a>> {
        let (word, value): (&[u8], _) = match self.peek()? {
            b'"' => {
                let text = self.quoted()?;
                return Some(if text.contains(&b'\\') { Value::EscapedText(text) } else { Value::Text(text) });
            }
            b'0'..=b'9' | b'-' | b'+' => return decimal(self.take_while(is_in_number)).map(Value::Number),
            b't' => (b"true", Value::from(true)),
            b'f' => (b"false", Value::from(false)),
            _ => (b"null", Value::Null),
        };
        let is_whole = self.skip(word) && self.0.first().is_none_or(|byte| is_space(*byte) || b",]}".contains(byte));
        is_whole.then_some(value)
    }

    /// Checks an array of scalars and of such arrays, however deep.
    fn array(&mut self) -> Option<Value<'a>> {
        let start = self.0;
        let mut depth = 0usize;
        loop {
            let outer_depth = depth;
            while self.punctuation(b'[') {
                depth += 1;
            }
            if depth == outer_depth || self.peek()? != b']' {
                self.scalar()?;
            }
            while self.punctuation(b']') {
                depth -= 1;
                if depth == 0 {
                    return Some(Value::Array(&start[..start.len() - self.0.len()]));
                }
            }
            self.punctuation(b',').then_some(())?;
        }
    }

    /// Finds the end of a value, without checking what is in it.
    fn skip_value(&mut self) -> Option<()> {
        match self.peek()? {
            b'"' => self.quoted().map(drop),
            b'[' => self.skip_nested(b'[', b']'),
            b'{' => self.skip_nested(b'{', b'}'),
            b't' | b'f' | b'n' => (self.skip(b"true") || self.skip(b"false") || self.skip(b"null")).then_some(()),
            _ => self.take_while(is_in_number).first().map(drop),
        }
    }

    fn skip_nested(&mut self, open: u8, close: u8) -> Option<()> {
        let mut depth = 0usize;
        loop {
            self.take_while(|byte| byte != open && byte != close && byte != b'"');
            if self.punctuation(open) {
                depth += 1;
            } else if self.punctuation(close) {
                depth -= 1;
            } else {
                self.quoted()?;
            }
            if depth == 0 {
                return Some(());
            }
        }
    }
}

fn is_in_number(byte: u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E')
}
