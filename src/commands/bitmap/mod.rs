//! Strings as arrays of bits.

mod field;

use std::ops::Range;

use super::generic::store_result;
use super::prelude::*;
use super::string::{clamp_range, max_string_bytes};
use crate::resp::integer;
use crate::types::Stored;
use crate::types::string::{BitOperator, Text};

/// Reads an offset that counts in units of `unit_bits`, and returns it in bits.
fn bit_offset(call: &Call, digits: &[u8], unit_bits: u32) -> Result<u64, Error> {
    let offset = integer::parse(digits).and_then(|units| u64::try_from(units).ok()?.checked_mul(unit_bits.into()));
    let offset = offset.filter(|offset| offset / 8 < max_string_bytes(call) as u64);
    offset.ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

/// The bits that `BITCOUNT` or `BITPOS` looks at.
struct Extent {
    first: i64,
    last: Option<i64>,
    unit_bits: u64,
}

impl Extent {
    /// Reads `[start [end [BYTE | BIT]]]`.
    fn parse(args: &mut Args) -> Result<Extent, Error> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let (first, last, unit): (Option<i64>, Option<i64>, Option<&[u8]>) = args.parse()?;
        Ok(Extent { first: first.unwrap_or(0), last, unit_bits: Extent::unit_bits(unit)? })
    }

    fn unit_bits(unit: Option<&[u8]>) -> Result<u64, Error> {
        match unit.map(Keyword::new).as_ref().map(Keyword::as_str) {
            None | Some("BYTE") => Ok(8),
            Some("BIT") => Ok(1),
            Some(_) => Err(Error::SYNTAX),
        }
    }

    fn bits_of(&self, text: &Text<impl Holder>) -> Range<u64> {
        let units = clamp_range(self.first, self.last.unwrap_or(-1), text.len() as u64 * 8 / self.unit_bits);
        units.start * self.unit_bits..units.end * self.unit_bits
    }
}

command! {
    /// Returns one bit of the string at a key.
    "GETBIT key offset", group = Bitmap, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = getbit
}

fn getbit(call: &mut Call) -> Outcome {
    let (key, offset): (Key, &[u8]) = call.args.parse()?;
    let offset = bit_offset(call, offset, 1)?;
    call.reply.flag(call.keys.read::<Text>(key)?.is_some_and(|text| text.bit(offset)));
    Ok(())
}

command! {
    /// Sets or clears one bit of the string at a key, and returns what it was.
    "SETBIT key offset value", group = Bitmap, arity = 4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = setbit
}

fn setbit(call: &mut Call) -> Outcome {
    let (key, offset, bit): (Key, &[u8], &[u8]) = call.args.parse()?;
    let offset = bit_offset(call, offset, 1)?;
    let bit = match bit {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::new("ERR bit is not an integer or out of range")),
    };
    let mut text = call.keys.write_or_create::<Text>(key)?;
    let old = text.bit(offset);
    if old != bit || offset / 8 >= text.len() as u64 {
        // To clear a bit beyond the end is how an application sets a bitmap's memory aside.
        if !bit {
            text.reserve_to(offset as usize / 8 + 1);
        }
        text.set_field(offset, 1, bit.into());
        text.changed(Event::string("setbit"));
    }
    call.reply.flag(old);
    Ok(())
}

command! {
    /// Counts the bits that are set in the string at a key.
    "BITCOUNT key [start end [BYTE | BIT]]", group = Bitmap, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = bitcount
}

/// A step counts or searches several times as many bytes as it would copy.
fn effort(bits: &Range<u64>) -> Effort {
    Effort::of(0, (bits.end.saturating_sub(bits.start) / 32) as usize)
}

fn bitcount(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    if call.args.len() == 1 {
        return Err(Error::SYNTAX);
    }
    let extent = Extent::parse(&mut call.args)?;
    let is_backwards = extent.first < 0 && extent.last.is_some_and(|last| last < extent.first);
    let text = call.keys.read::<Text>(key)?.filter(|_| !is_backwards);
    let bits = text.as_ref().map_or(0..0, |text| extent.bits_of(text));
    call.context.foresee(effort(&bits))?;
    call.reply.count(text.map_or(0, |text| text.count_ones(bits)) as usize);
    Ok(())
}

command! {
    /// Finds the first bit that is set, or clear, in the string at a key.
    "BITPOS key bit [start [end [BYTE | BIT]]]", group = Bitmap, arity = -3, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = bitpos
}

fn bitpos(call: &mut Call) -> Outcome {
    let (key, wanted) = match call.args.parse::<(Key, i64)>()? {
        (key, bit @ (0 | 1)) => (key, bit == 1),
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    // Here Redis finds fault with the unit after the start but before the end.
    if call.args.peek().and_then(integer::parse).is_some() {
        Extent::unit_bits(call.args.get(5))?;
    }
    let extent = Extent::parse(&mut call.args)?;
    let found = match call.keys.read::<Text>(key)? {
        None => (!wanted).then_some(0),
        Some(text) => {
            let bits = extent.bits_of(&text);
            call.context.foresee(effort(&bits))?;
            // With no end given, the string goes on in zeros.
            let beyond = (!wanted && extent.last.is_none() && !bits.is_empty()).then_some(bits.end);
            text.find_bit(wanted, bits).or(beyond)
        }
    };
    call.reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

command! {
    /// Combines strings bit by bit, stores the result, and returns its length.
    "BITOP AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE destination key [key ...]", group = Bitmap, arity = -4,
    flags = [Write, DenyOom], keys = [key_at(2, REPLACE), keys_from(3, -1, 1, READ)], run = bitop
}

fn bitop(call: &mut Call) -> Outcome {
    let (name, destination): (Keyword, Key) = call.args.parse()?;
    let operator = operator_for(name.as_str(), call.args.len())?;
    let sources = call.keys.read_many::<Text>(call.args)?.into_iter();
    let sources: Vec<_> = sources.map(|text| text.unwrap_or(Text(Stored::Packed(&[])))).collect();
    let result = Text(operator.apply(&sources[0], &sources[1..]));
    let len = result.len();
    store_result(call, destination, Kind::String, result.0, len, Event::string("set"));
    Ok(())
}

fn operator_for(name: &str, sources: usize) -> Result<BitOperator, Error> {
    Ok(match name {
        "NOT" if sources > 1 => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        "DIFF" | "DIFF1" | "ANDOR" if sources < 2 => {
            return Err(format!("ERR BITOP {name} must be called with at least two source keys.").into());
        }
        "AND" => BitOperator::And,
        "OR" => BitOperator::Or,
        "XOR" => BitOperator::Xor,
        "NOT" => BitOperator::Not,
        "DIFF" => BitOperator::Diff,
        "DIFF1" => BitOperator::Diff1,
        "ANDOR" => BitOperator::AndOr,
        "ONE" => BitOperator::One,
        _ => return Err(Error::SYNTAX),
    })
}
