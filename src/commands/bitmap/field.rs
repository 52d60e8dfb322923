//! Integers of any width, at any bit of a string.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::bit_offset;
use crate::commands::Flag;
use crate::commands::key_spec::{KeyFlags, READ, UPDATE};
use crate::commands::prelude::*;
use crate::resp::integer;
use crate::types::string::Text;

const BAD_TYPE: Error =
    Error::new("ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.");

/// Every value of a field fits an `i64`, and every sum an `i128`.
#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: u32,
    offset: u64,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

type Operations = SmallVec<[(Field, Action); 8]>;

impl Field {
    fn parse(call: &mut Call) -> Result<Field, Error> {
        let (encoding, place): (&[u8], &[u8]) = call.args.parse()?;
        let (is_signed, width) = match encoding.split_first().map(|(sign, width)| (sign, integer::parse(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => return Err(BAD_TYPE),
        };
        let (digits, unit_bits) = place.strip_prefix(b"#").map_or((place, 1), |index| (index, width));
        Ok(Field { is_signed, width, offset: bit_offset(call, digits, unit_bits)? })
    }

    fn end_byte(self) -> usize {
        (self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    fn values(self) -> RangeInclusive<i128> {
        let lowest = if self.is_signed { -(1 << (self.width - 1)) } else { 0 };
        lowest..=lowest + (1 << self.width) - 1
    }

    /// The value whose bits are the low ones of `bits`.
    fn wrap(self, bits: u64) -> i64 {
        let spare = 64 - self.width;
        if self.is_signed { ((bits << spare) as i64) >> spare } else { ((bits << spare) >> spare) as i64 }
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let values = self.values();
        match overflow {
            Overflow::Wrap => Some(self.wrap(value as u64)),
            Overflow::Saturate => Some(value.clamp(*values.start(), *values.end()) as i64),
            Overflow::Fail => values.contains(&value).then_some(value as i64),
        }
    }

    fn read(self, text: &Text<impl Holder>) -> i64 {
        self.wrap(text.field(self.offset, self.width))
    }

    /// What `action` leaves in the field and what it replies, unless it fails for overflow.
    fn apply(self, action: Action, old: i64) -> Option<(i64, i64)> {
        match action {
            Action::Get => Some((old, old)),
            Action::Set(value, overflow) if self.is_signed => Some((self.fit(value.into(), overflow)?, old)),
            // For an unsigned field, Redis reads a negative value as a huge one.
            Action::Set(value, overflow) => Some((self.fit((value as u64).into(), overflow)?, old)),
            Action::Add(step, overflow) => self.fit(i128::from(old) + i128::from(step), overflow).map(|new| (new, new)),
        }
    }
}

fn parse_operations(call: &mut Call) -> Result<Operations, Error> {
    let mut operations = Operations::new();
    let mut overflow = Overflow::Wrap;
    while let Some(name) = call.args.option() {
        match (name.as_str(), call.args.len()) {
            ("GET", 2..) => operations.push((Field::parse(call)?, Action::Get)),
            ("SET", 3..) => operations.push((Field::parse(call)?, Action::Set(call.args.parse()?, overflow))),
            ("INCRBY", 3..) => operations.push((Field::parse(call)?, Action::Add(call.args.parse()?, overflow))),
            ("OVERFLOW", _) => {
                overflow = match call.args.parse::<Keyword>()?.as_str() {
                    "WRAP" => Overflow::Wrap,
                    "SAT" => Overflow::Saturate,
                    "FAIL" => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(operations)
}

command! {
    /// Reads, sets and adds to integers inside the string at a key.
    "BITFIELD key [<GET type offset | [OVERFLOW WRAP|SAT|FAIL] <SET type offset value | INCRBY type offset step>> ...]",
    group = Bitmap, arity = -2, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading().union(KeyFlags::VARIABLE_FLAGS))], run = bitfield, find_keys = key_of_bitfield
}

command! {
    /// Reads integers inside the string at a key.
    "BITFIELD_RO key [GET type offset ...]", group = Bitmap, arity = -2, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = bitfield
}

/// A request that is well formed and only reads takes no right to write.
fn key_of_bitfield(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut rest = args.from(2);
    while let Some(name) = rest.option() {
        let operands = match name.as_str() {
            "GET" => rest.split_off(2),
            "OVERFLOW" => rest.split_off(1),
            _ => None,
        };
        if operands.is_none() {
            return visit(1, UPDATE.reading());
        }
    }
    visit(1, READ);
}

fn bitfield(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let operations = parse_operations(call)?;
    call.reply.array(operations.len());
    let writes = operations.iter().filter(|(_, action)| !matches!(action, Action::Get));
    match writes.map(|(field, _)| field.end_byte()).max() {
        Some(len) if call.command.is(Flag::Write) => write_fields(call, key, len, &operations),
        Some(_) => Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand")),
        None => {
            let text = call.keys.read::<Text>(key)?;
            operations
                .iter()
                .for_each(|(field, _)| call.reply.integer(text.as_ref().map_or(0, |text| field.read(text))));
            Ok(())
        }
    }
}

/// The string grows to `len` first, even for writes that then fail.
fn write_fields(call: &mut Call, key: Key, len: usize, operations: &Operations) -> Outcome {
    let mut text = call.keys.write_or_create::<Text>(key)?;
    let mut changed = text.len() < len;
    text.grow_to(len);
    for &(field, action) in operations {
        let old = field.read(&text);
        let Some((new, answer)) = field.apply(action, old) else {
            call.reply.null();
            continue;
        };
        if new != old {
            text.set_field(field.offset, field.width, new as u64);
            changed = true;
        }
        call.reply.integer(answer);
    }
    text.changed_if(changed, Event::string("setbit"));
    Ok(())
}
