//! The packed form of a value: a tag, and what that calls for. Numbers are little-endian.
//!
//! | tag | value | then |
//! |---|---|---|
//! | `00..=7f` | a string of so many bytes | its UTF-8, without escapes |
//! | `80..=ef` | an integer from 0 to 111 | |
//! | `f0..=f7` | an integer | one to eight bytes, signed |
//! | `f8`, `f9`, `fa` | null, false, true | |
//! | `fb`, `fc` | a float, an integer of 2^63 or more | eight bytes |
//! | `fd` | a longer string | four bytes of length, and its UTF-8 |
//! | `fe`, `ff` | an array, an object | two bytes of length, and its entries |
//!
//! An array's *entry* is a value. An object's is a name, packed as a string, and a value. No file holds this form, so
//! it is trusted.

use std::ops::Range;

use smallvec::{Array, SmallVec};

use super::{Entries, Number, Step, Value};

/// The most that a packed value takes, and so about the most that a look-up reads or a write moves.
pub const MAX_BYTES: usize = 2048;
/// What comes before a container's entries.
pub const HEADER_BYTES: usize = 3;

const SMALL_INTEGER: u8 = 0x80;
const INTEGER: u8 = 0xf0;
const NULL: u8 = 0xf8;
const FALSE: u8 = 0xf9;
const TRUE: u8 = 0xfa;
const FLOAT: u8 = 0xfb;
const UNSIGNED: u8 = 0xfc;
const LONG_STRING: u8 = 0xfd;
const ARRAY: u8 = 0xfe;
const OBJECT: u8 = 0xff;

/// A buffer of packed bytes, with room for some in itself.
pub type Buffer<const N: usize> = SmallVec<[u8; N]>;

#[inline]
fn after_tag<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes[1..].first_chunk().expect("a packed value is whole")
}

/// The length of the value that `bytes` start with.
#[inline(always)]
pub fn size(bytes: &[u8]) -> usize {
    match bytes[0] {
        len @ ..SMALL_INTEGER => 1 + usize::from(len),
        SMALL_INTEGER..INTEGER | NULL | FALSE | TRUE => 1,
        tag @ INTEGER..NULL => 2 + usize::from(tag - INTEGER),
        FLOAT | UNSIGNED => 9,
        LONG_STRING => 5 + u32::from_le_bytes(after_tag(bytes)) as usize,
        ARRAY | OBJECT => HEADER_BYTES + usize::from(u16::from_le_bytes(after_tag(bytes))),
    }
}

/// Takes the string that `bytes` start with.
#[inline(always)]
pub fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let (header_bytes, len) = match bytes[0] {
        LONG_STRING => (5, u32::from_le_bytes(after_tag(bytes)) as usize),
        len => (1, usize::from(len)),
    };
    let string;
    (string, *bytes) = bytes[header_bytes..].split_at(len);
    string
}

/// Takes the value that `bytes` start with.
#[inline(always)]
pub fn take<'a>(bytes: &mut &'a [u8]) -> Value<'a> {
    let start = *bytes;
    let whole;
    (whole, *bytes) = start.split_at(size(start));
    match whole[0] {
        ..SMALL_INTEGER => Value::String(&whole[1..]),
        tag @ SMALL_INTEGER..INTEGER => Value::integer(i64::from(tag - SMALL_INTEGER)),
        INTEGER..NULL => {
            let sign = i64::from(whole[whole.len() - 1].cast_signed()) >> 7;
            Value::integer(whole[1..].iter().rfold(sign, |number, &byte| number << 8 | i64::from(byte)))
        }
        NULL => Value::Null,
        FALSE => Value::Bool(false),
        TRUE => Value::Bool(true),
        FLOAT => Value::Number(Number::Float(f64::from_le_bytes(after_tag(whole)))),
        UNSIGNED => Value::Number(Number::Unsigned(u64::from_le_bytes(after_tag(whole)))),
        LONG_STRING => Value::String(&whole[5..]),
        ARRAY => Value::Array(Entries::packed(false, &whole[HEADER_BYTES..])),
        OBJECT => Value::Object(Entries::packed(true, &whole[HEADER_BYTES..])),
    }
}

/// Takes the entry that `bytes` start with. In an array, its name is empty.
#[inline]
pub fn take_entry<'a>(bytes: &mut &'a [u8], is_object: bool) -> (&'a [u8], Value<'a>) {
    (if is_object { take_string(bytes) } else { &[] }, take(bytes))
}

#[inline]
pub fn read(mut bytes: &[u8]) -> Value<'_> {
    take(&mut bytes)
}

#[inline]
pub fn push_string<A: Array<Item = u8>>(out: &mut SmallVec<A>, string: &[u8]) {
    if string.len() < usize::from(SMALL_INTEGER) {
        out.push(string.len() as u8);
    } else {
        out.push(LONG_STRING);
        out.extend_from_slice(&u32::try_from(string.len()).expect("a name is under 4 GB").to_le_bytes());
    }
    out.extend_from_slice(string);
}

/// Adds a value that is no container.
#[inline]
pub fn push_scalar<A: Array<Item = u8>>(out: &mut SmallVec<A>, scalar: Value) {
    const SMALL_INTEGERS: i64 = (INTEGER - SMALL_INTEGER) as i64;
    let (tag, bits, len) = match scalar {
        Value::String(string) => return push_string(out, string),
        Value::Null => return out.push(NULL),
        Value::Bool(yes) => return out.push(if yes { TRUE } else { FALSE }),
        Value::Number(Number::Integer(number @ 0..SMALL_INTEGERS)) => return out.push(SMALL_INTEGER + number as u8),
        Value::Number(Number::Integer(number)) => {
            let len = (64 - (number ^ number >> 63).leading_zeros()) / 8 + 1;
            (INTEGER + (len - 1) as u8, number.cast_unsigned(), len as usize)
        }
        Value::Number(Number::Unsigned(number)) => (UNSIGNED, number, 8),
        Value::Number(Number::Float(number)) => (FLOAT, number.to_bits(), 8),
        Value::Array(_) | Value::Object(_) => unreachable!("a container is no scalar"),
    };
    out.push(tag);
    out.extend_from_slice(&bits.to_le_bytes()[..len]);
}

/// An empty container.
pub fn header(is_object: bool) -> [u8; HEADER_BYTES] {
    [if is_object { OBJECT } else { ARRAY }, 0, 0]
}

/// Has the header of `container` say that it takes so many bytes in all.
pub fn set_size(container: &mut [u8], size: usize) {
    container[1..HEADER_BYTES].copy_from_slice(&((size - HEADER_BYTES) as u16).to_le_bytes());
}

/// Where an entry lies among others.
pub struct Extent {
    pub start: usize,
    pub value: Range<usize>,
}

/// Where each of some entries lies.
#[inline]
pub fn extents(entries: &[u8], is_object: bool) -> impl Iterator<Item = Extent> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = (end < entries.len()).then_some(end)?;
        let value_start = if is_object { start + size(&entries[start..]) } else { start };
        end = value_start + size(&entries[value_start..]);
        Some(Extent { start, value: value_start..end })
    })
}

/// Where the entry at `position` starts, which may be just after the last.
pub fn offset(entries: &[u8], is_object: bool, position: usize) -> usize {
    extents(entries, is_object).nth(position).map_or(entries.len(), |extent| extent.start)
}

/// The position of the entry that a step leads to, and the offset of its value.
#[inline]
pub fn find(entries: &[u8], is_object: bool, step: Step) -> Option<(usize, usize)> {
    match (step, is_object) {
        (Step::Index(index), false) => Some((index, extents(entries, false).nth(index)?.start)),
        (Step::Name(wanted), true) => {
            let mut rest = entries;
            let mut position = 0;
            while !rest.is_empty() {
                let name = take_string(&mut rest);
                // The last byte tells most names apart, and spares a call of `memcmp`.
                if name.last() == wanted.last() && name == wanted {
                    return Some((position, entries.len() - rest.len()));
                }
                rest = &rest[size(rest)..];
                position += 1;
            }
            None
        }
        _ => None,
    }
}
