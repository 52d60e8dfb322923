//! A value to text, a few kilobytes at a time.

use super::value::Iter;
use super::{Number, Value, packed};
use crate::fiber;

/// About how much text is made before it is handed on.
pub const CHUNK_BYTES: usize = 8 << 10;

/// The white space of `JSON.GET`, which may be any text.
#[derive(Clone, Copy, Default)]
pub struct Style<'a> {
    pub indent: &'a [u8],
    pub newline: &'a [u8],
    /// After each colon.
    pub space: &'a [u8],
}

impl Style<'_> {
    pub fn len(&self) -> usize {
        self.indent.len() + self.newline.len() + self.space.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// Whoever takes the text wants no more of it.
pub struct Stopped;

pub type Written = Result<(), Stopped>;

pub struct Writer<'a> {
    /// The text that has not been handed on.
    text: &'a mut Vec<u8>,
    style: Option<&'a Style<'a>>,
    depth: usize,
    hand_on: &'a mut dyn FnMut(&[u8]) -> Written,
}

impl<'a> Writer<'a> {
    /// Each full chunk goes to `hand_on`, and the rest stays in `text`.
    #[inline]
    pub fn new(text: &'a mut Vec<u8>, style: &'a Style, hand_on: &'a mut dyn FnMut(&[u8]) -> Written) -> Writer<'a> {
        Writer { text, style: Some(style).filter(|style| !style.is_empty()), depth: 0, hand_on }
    }

    #[inline]
    pub fn value(&mut self, value: Value) -> Written {
        match value {
            Value::String(string) => self.string(string),
            Value::Array(entries) | Value::Object(entries) if self.style.is_some() || entries.as_packed().is_none() => {
                self.entries(entries.is_object, entries.iter())
            }
            _ => {
                push_whole(self.text, value);
                Ok(())
            }
        }
    }

    fn entries(&mut self, is_object: bool, entries: Iter) -> Written {
        self.container(is_object, entries, |writer, (name, value)| {
            if is_object {
                writer.name(name)?;
            }
            writer.value(value)
        })
    }

    pub fn array(&mut self, values: &[Value]) -> Written {
        self.container(false, values, |writer, &value| writer.value(value))
    }

    /// Writes the brackets and the commas, and leaves each entry to `write`.
    #[inline]
    pub fn container<T>(
        &mut self,
        is_object: bool,
        entries: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Written,
    ) -> Written {
        let [opening, closing] = brackets(is_object);
        self.text.push(opening);
        self.depth += 1;
        let mut is_empty = true;
        for entry in entries {
            if !std::mem::take(&mut is_empty) {
                self.text.push(b',');
            }
            self.start_line()?;
            write(self, entry)?;
            self.hand_on_if_full()?;
        }
        self.depth -= 1;
        if !is_empty {
            self.start_line()?;
        }
        self.text.push(closing);
        Ok(())
    }

    #[inline]
    pub fn name(&mut self, name: &[u8]) -> Written {
        self.string(name)?;
        self.text.push(b':');
        self.style.map_or(Ok(()), |style| self.in_chunks(style.space, Vec::extend_from_slice))
    }

    #[inline]
    fn string(&mut self, string: &[u8]) -> Written {
        self.text.push(b'"');
        if string.len() <= CHUNK_BYTES {
            push_escaped(self.text, string);
        } else {
            self.in_chunks(string, push_escaped)?;
        }
        self.text.push(b'"');
        Ok(())
    }

    #[inline]
    fn start_line(&mut self) -> Written {
        let Some(style) = self.style else { return Ok(()) };
        self.in_chunks(style.newline, Vec::extend_from_slice)?;
        (0..self.depth).try_for_each(|_| self.in_chunks(style.indent, Vec::extend_from_slice))
    }

    fn in_chunks(&mut self, bytes: &[u8], push: fn(&mut Vec<u8>, &[u8])) -> Written {
        for chunk in bytes.chunks(CHUNK_BYTES) {
            push(self.text, chunk);
            self.hand_on_if_full()?;
        }
        Ok(())
    }

    #[inline]
    fn hand_on_if_full(&mut self) -> Written {
        if self.text.len() >= CHUNK_BYTES {
            fiber::step_over(self.text.len());
            (self.hand_on)(self.text)?;
            self.text.clear();
        }
        Ok(())
    }
}

/// Compact text for a caller that is not in a fiber, and so must get control back after each chunk.
pub(super) struct Chunks<'a> {
    /// The next value, if all that comes before it has been written.
    next: Option<Value<'a>>,
    /// What is left of a long string.
    string: Option<&'a [u8]>,
    containers: Vec<OpenContainer<'a>>,
}

struct OpenContainer<'a> {
    is_object: bool,
    has_entries: bool,
    rest: Iter<'a>,
}

impl<'a> Chunks<'a> {
    pub fn new(value: Value<'a>) -> Chunks<'a> {
        Chunks { next: Some(value), string: None, containers: Vec::new() }
    }

    /// Replaces `text` with the next chunk, and says whether that is the last.
    pub fn fill(&mut self, text: &mut Vec<u8>) -> bool {
        text.clear();
        while text.len() < CHUNK_BYTES {
            if let Some(string) = self.string.take() {
                self.go_on_with_string(string, text);
            } else if let Some(value) = self.next.take() {
                self.start(value, text);
            } else if !self.go_on_with_container(text) {
                return true;
            }
        }
        fiber::step_over(text.len());
        false
    }

    fn start(&mut self, value: Value<'a>, text: &mut Vec<u8>) {
        match value {
            Value::String(string) if string.len() > packed::MAX_BYTES => {
                text.push(b'"');
                self.string = Some(string);
            }
            Value::Array(entries) | Value::Object(entries) if entries.as_packed().is_none() => {
                let is_object = entries.is_object;
                text.push(brackets(is_object)[0]);
                self.containers.push(OpenContainer { is_object, has_entries: false, rest: entries.iter() });
            }
            _ => push_whole(text, value),
        }
    }

    fn go_on_with_string(&mut self, string: &'a [u8], text: &mut Vec<u8>) {
        let (chunk, rest) = string.split_at(string.len().min(CHUNK_BYTES));
        push_escaped(text, chunk);
        if rest.is_empty() { text.push(b'"') } else { self.string = Some(rest) }
    }

    /// Says whether there was one.
    fn go_on_with_container(&mut self, text: &mut Vec<u8>) -> bool {
        let Some(container) = self.containers.last_mut() else { return false };
        let Some((name, value)) = container.rest.next() else {
            text.push(brackets(container.is_object)[1]);
            self.containers.pop();
            return true;
        };
        if std::mem::replace(&mut container.has_entries, true) {
            text.push(b',');
        }
        if container.is_object {
            push_name(text, name);
        }
        self.next = Some(value);
        true
    }
}

/// Adds the compact text of a scalar or a packed container.
#[inline(always)]
fn push_whole(text: &mut Vec<u8>, value: Value) {
    match value {
        Value::Null => text.extend_from_slice(b"null"),
        Value::Bool(true) => text.extend_from_slice(b"true"),
        Value::Bool(false) => text.extend_from_slice(b"false"),
        Value::Number(number) => push_number(text, number),
        Value::String(string) => {
            text.push(b'"');
            push_escaped(text, string);
            text.push(b'"');
        }
        Value::Array(entries) | Value::Object(entries) => {
            push_packed(text, entries.is_object, entries.as_packed().expect("all in a packed value is packed"));
        }
    }
}

fn push_packed(text: &mut Vec<u8>, is_object: bool, mut entries: &[u8]) {
    let [opening, closing] = brackets(is_object);
    text.push(opening);
    while !entries.is_empty() {
        if is_object {
            push_name(text, packed::take_string(&mut entries));
        }
        push_whole(text, packed::take(&mut entries));
        if !entries.is_empty() {
            text.push(b',');
        }
    }
    text.push(closing);
}

#[inline(always)]
fn push_name(text: &mut Vec<u8>, name: &[u8]) {
    text.push(b'"');
    push_escaped(text, name);
    text.extend_from_slice(b"\":");
}

fn brackets(is_object: bool) -> [u8; 2] {
    if is_object { *b"{}" } else { *b"[]" }
}

fn push_number(text: &mut Vec<u8>, number: Number) {
    match number {
        Number::Integer(number) => text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
        Number::Unsigned(number) => text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
        Number::Float(number) => text.extend_from_slice(ryu::Buffer::new().format_finite(number).as_bytes()),
    }
}

#[inline(always)]
fn push_escaped(text: &mut Vec<u8>, string: &[u8]) {
    if has_escapes(string) { push_each_escaped(text, string) } else { text.extend_from_slice(string) }
}

/// Tests eight bytes at a time. The last word overlaps the one before, or repeats some bytes of a short string.
#[inline(always)]
fn has_escapes(string: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 255;
    let in_word = |bytes: &[u8; 8]| {
        let word = u64::from_ne_bytes(*bytes);
        // Only a byte that is less than `limit` starts a borrow, which sets its top bit.
        let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit));
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        (below(word, b' ') | equal(b'"') | equal(b'\\')) & !word & (ONES << 7) != 0
    };
    if let Some(last) = string.last_chunk() {
        return in_word(last) || string.as_chunks().0.iter().any(in_word);
    }
    match (string.first_chunk::<4>(), string.last_chunk::<4>()) {
        (Some(&[a, b, c, d]), Some(&[e, f, g, h])) => in_word(&[a, b, c, d, e, f, g, h]),
        _ => string.iter().copied().any(needs_escape),
    }
}

#[inline]
fn needs_escape(byte: u8) -> bool {
    matches!(byte, ..b' ' | b'"' | b'\\')
}

#[cold]
fn push_each_escaped(text: &mut Vec<u8>, string: &[u8]) {
    let hex = |digit: u8| b"0123456789abcdef"[usize::from(digit)];
    for &byte in string {
        match byte {
            _ if !needs_escape(byte) => text.push(byte),
            b'"' | b'\\' => text.extend([b'\\', byte]),
            0x08 => text.extend(br"\b"),
            0x0c => text.extend(br"\f"),
            b'\n' => text.extend(br"\n"),
            b'\r' => text.extend(br"\r"),
            b'\t' => text.extend(br"\t"),
            _ => text.extend([b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
        }
    }
}
