//! Lua values to JSON.

use std::io::Write;

use super::{ENCODE_INVALID_NUMBERS, ENCODE_MAX_DEPTH, PRECISION, SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE};
use crate::script::sandbox::push_unsealed;
use crate::script::vm::{Index, Raise, Returned, Stack, TOP, Type};

pub fn encode(stack: &mut Stack) -> Returned {
    super::expect_one_argument(stack)?;
    let max_depth = ENCODE_MAX_DEPTH.get(stack);
    let precision = PRECISION.get(stack);
    let mut encoder = Encoder { stack, max_depth, precision, out: Vec::with_capacity(128) };
    encoder.value(0)?;
    encoder.stack.return_bytes(&encoder.out)
}

struct Encoder<'a, 'vm> {
    stack: &'a mut Stack<'vm>,
    max_depth: i32,
    precision: i32,
    out: Vec<u8>,
}

impl Encoder<'_, '_> {
    /// Writes and pops the value on top.
    fn value(&mut self, depth: i32) -> Result<(), Raise> {
        match self.stack.type_of(TOP) {
            Type::Nil | Type::Null => self.out.extend_from_slice(b"null"),
            Type::Boolean => self.out.extend_from_slice(if self.stack.is_truthy(TOP) { b"true" } else { b"false" }),
            Type::Number => self.number(TOP)?,
            Type::String => self.string(TOP)?,
            Type::Table => self.table(depth + 1)?,
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        self.stack.pop(1);
        self.stack.checkpoint(self.out.len())
    }

    fn table(&mut self, depth: i32) -> Result<(), Raise> {
        if depth > self.max_depth || !self.stack.reserve(4) {
            return Err(Raise::located(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        if push_unsealed(self.stack, TOP) {
            self.stack.replace(-2);
        }
        let is_marked = super::is_marked_array(self.stack);
        let length = if is_marked { self.stack.length(TOP) as i32 } else { array_length(self.stack)? };
        let is_array = is_marked || length > 0;
        let (open, close) = if is_array { (b'[', b']') } else { (b'{', b'}') };
        self.out.push(open);
        for position in 1..=length {
            self.stack.push_item(TOP, position);
            self.value(depth)?;
            self.out.push(b',');
        }
        if !is_array {
            self.stack.push_nil();
            while self.stack.next(-2) {
                self.key(-2)?;
                self.value(depth)?;
                self.out.push(b',');
            }
        }
        self.out.pop_if(|last| *last == b',');
        self.out.push(close);
        Ok(())
    }

    fn key(&mut self, index: Index) -> Result<(), Raise> {
        match self.stack.type_of(index) {
            Type::String => self.string(index)?,
            Type::Number => {
                self.out.push(b'"');
                self.number(index)?;
                self.out.push(b'"');
            }
            other => return Err(cannot_serialise(other, "table key must be a number or string")),
        }
        self.out.push(b':');
        Ok(())
    }

    fn number(&mut self, index: Index) -> Result<(), Raise> {
        let number = self.stack.number(index).unwrap_or_default();
        if number.is_finite() {
            write_significant(number, self.precision, &mut self.out);
            return Ok(());
        }
        self.out.extend_from_slice(match ENCODE_INVALID_NUMBERS.get(self.stack) {
            0 => return Err(cannot_serialise(Type::Number, "must not be NaN or Inf")),
            1 if number.is_nan() => b"nan",
            1 if number > 0.0 => b"inf",
            1 => b"-inf",
            _ => b"null",
        });
        Ok(())
    }

    fn string(&mut self, index: Index) -> Result<(), Raise> {
        let text = self.stack.bytes(index).unwrap_or_default();
        self.out.push(b'"');
        let needs_escape = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f);
        for piece in text.split_inclusive(needs_escape) {
            let Some((&last, plain)) = piece.split_last().filter(|(last, _)| needs_escape(last)) else {
                self.out.extend_from_slice(piece);
                break;
            };
            self.out.extend_from_slice(plain);
            match b"\"\\/\x08\x0c\n\r\t".iter().position(|&byte| byte == last) {
                Some(known) => self.out.extend_from_slice(&[b'\\', b"\"\\/bfnrt"[known]]),
                None => write!(self.out, "\\u{last:04x}").expect("a vector takes every write"),
            }
            self.stack.checkpoint(self.out.len())?;
        }
        self.out.push(b'"');
        Ok(())
    }
}

/// The highest key of the table on top if it is to be an array, or else zero.
fn array_length(stack: &mut Stack) -> Result<i32, Raise> {
    let mut count = 0i64;
    let mut highest = 0;
    stack.push_nil();
    while stack.next(-2) {
        let key = if stack.type_of(-2) == Type::Number { stack.number(-2) } else { None };
        // No array reaches past an `int`, so a table keyed by Unix milliseconds is an object.
        let Some(key) = key.filter(|key| (1.0..=f64::from(i32::MAX)).contains(key) && key.fract() == 0.0) else {
            stack.pop(2);
            return Ok(0);
        };
        count += 1;
        highest = highest.max(key as i32);
        stack.pop(1);
    }
    let ratio = if i64::from(highest) > count { SPARSE_RATIO.get(stack).into() } else { 0 };
    if ratio == 0 || i64::from(highest) <= count * ratio || highest <= SPARSE_SAFE.get(stack) {
        Ok(highest)
    } else if SPARSE_CONVERT.get(stack) == 1 {
        Ok(0)
    } else {
        Err(cannot_serialise(Type::Table, "excessively sparse array"))
    }
}

fn cannot_serialise(kind: Type, reason: &str) -> Raise {
    Raise::located(format!("Cannot serialise {}: {reason}", kind.name()))
}

/// Writes a finite number as C's `%g` does.
fn write_significant(number: f64, digits: i32, out: &mut Vec<u8>) {
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 10f64.powi(digits) {
        return out.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
    }
    let scientific = format!("{number:.*e}", digits as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    let mut write_trimmed = |text: &str| {
        let text = if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text };
        out.extend_from_slice(text.as_bytes());
    };
    if (-4..digits).contains(&exponent) {
        write_trimmed(&format!("{number:.*}", (digits - 1 - exponent) as usize));
    } else {
        write_trimmed(mantissa);
        write_trimmed(&format!("e{exponent:+03}"));
    }
}
