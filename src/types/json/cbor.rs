//! The CBOR (RFC 8949) that RedisJSON 8.8 saves: JSON's own types, all of definite length, and typed arrays (RFC 8746).
//!
//! That is so small a part of the format that a crate would not shorten this, and none reads the typed arrays.

use super::builder::Builder;
use super::{Node, Number, Value};

const UNSIGNED: u8 = 0;
const NEGATIVE: u8 = 1;
const BYTES: u8 = 2;
const TEXT: u8 = 3;
const ARRAY: u8 = 4;
const MAP: u8 = 5;
const TAG: u8 = 6;
const SIMPLE: u8 = 7;

pub fn decode(bytes: &[u8]) -> Option<Node> {
    let mut decoder = Decoder { rest: bytes, builder: Builder::default() };
    decoder.value()?;
    decoder.rest.is_empty().then(|| decoder.builder.finish().node)
}

struct Decoder<'a> {
    rest: &'a [u8],
    builder: Builder,
}

/// The start of an item.
struct Head {
    major: u8,
    /// How many bytes the argument took after the first.
    width: usize,
    argument: u64,
}

impl<'a> Decoder<'a> {
    fn head(&mut self) -> Option<Head> {
        let first = *self.rest.split_off_first()?;
        let (width, argument) = match first & 31 {
            small @ ..24 => (0, small.into()),
            code @ 24..28 => {
                let bytes = self.rest.split_off(..1 << (code - 24))?;
                (bytes.len(), bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
            }
            _ => return None,
        };
        Some(Head { major: first >> 5, width, argument })
    }

    fn string(&mut self, major: u8) -> Option<&'a [u8]> {
        let head = self.head().filter(|head| head.major == major)?;
        self.rest.split_off(..usize::try_from(head.argument).ok()?)
    }

    fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.string(TEXT)?).ok()
    }

    fn value(&mut self) -> Option<()> {
        if self.rest.first()? >> 5 == TEXT {
            let text = self.text()?;
            self.builder.scalar(Value::String(text.as_bytes()));
            return Some(());
        }
        let Head { major, width, argument } = self.head()?;
        let scalar = match (major, width, argument) {
            (UNSIGNED, ..) => Value::Number(Number::of_unsigned(argument)),
            (NEGATIVE, ..) => Value::integer(!i64::try_from(argument).ok()?),
            (ARRAY | MAP, ..) => return self.container(major == MAP, argument),
            (TAG, ..) => return self.typed_array(argument),
            (SIMPLE, 0, 20 | 21) => Value::Bool(argument == 21),
            (SIMPLE, 0, 22) => Value::Null,
            (SIMPLE, 2, _) => float(HALF.widen(argument)),
            (SIMPLE, 4, _) => float(f32::from_bits(argument as u32).into()),
            (SIMPLE, 8, _) => float(f64::from_bits(argument)),
            _ => return None,
        };
        self.builder.scalar(scalar);
        Some(())
    }

    fn container(&mut self, is_object: bool, len: u64) -> Option<()> {
        let mut container = self.builder.open(is_object)?;
        for _ in 0..len {
            if is_object {
                let name = self.text()?;
                self.builder.name(name);
            }
            self.value()?;
            self.builder.end_entry(&mut container);
        }
        self.builder.close(container);
        Some(())
    }

    /// A narrow float becomes the number that RedisJSON shows for it: the shortest that would round to it.
    fn typed_array(&mut self, tag: u64) -> Option<()> {
        let unsigned = |bits| Value::Number(Number::of_unsigned(bits));
        let (width, read): (usize, fn(u64) -> Value<'static>) = match tag {
            64 => (1, unsigned),
            69 => (2, unsigned),
            70 => (4, unsigned),
            71 => (8, unsigned),
            72 => (1, |bits| Value::integer((bits as i8).into())),
            77 => (2, |bits| Value::integer((bits as i16).into())),
            78 => (4, |bits| Value::integer((bits as i32).into())),
            79 => (8, |bits| Value::integer(bits.cast_signed())),
            84 => (2, |bits| float(HALF.shortest(bits))),
            85 => (4, |bits| ryu::Buffer::new().format(f32::from_bits(bits as u32)).parse().map_or(Value::Null, float)),
            86 => (8, |bits| float(f64::from_bits(bits))),
            // RedisJSON's own, since the RFC has none for this type.
            0x10000 => (2, |bits| float(BRAIN.shortest(bits))),
            _ => return None,
        };
        let bytes = self.string(BYTES).filter(|bytes| bytes.len() % width == 0)?;
        let mut array = self.builder.open(false)?;
        for element in bytes.chunks(width) {
            self.builder.scalar(read(element.iter().rfold(0, |bits, &byte| bits << 8 | u64::from(byte))));
            self.builder.end_entry(&mut array);
        }
        self.builder.close(array);
        Some(())
    }
}

fn float(number: f64) -> Value<'static> {
    Number::of_float(number).map_or(Value::Null, Value::Number)
}

/// A float of 16 bits: a sign, an exponent and a fraction.
struct NarrowFloat {
    fraction_bits: i32,
}

const HALF: NarrowFloat = NarrowFloat { fraction_bits: 10 };
const BRAIN: NarrowFloat = NarrowFloat { fraction_bits: 7 };

impl NarrowFloat {
    fn widen(&self, bits: u64) -> f64 {
        let magnitude = (bits & 0x7fff) as i32;
        let exponent = magnitude >> self.fraction_bits;
        let highest_exponent = 0x7fff >> self.fraction_bits;
        if exponent == highest_exponent {
            return f64::NAN;
        }
        let significand = magnitude - ((exponent.max(1) - 1) << self.fraction_bits);
        let size = f64::from(significand) * 2f64.powi(exponent.max(1) - highest_exponent / 2 - self.fraction_bits);
        if bits & 0x8000 == 0 { size } else { -size }
    }

    /// The decimal of fewest digits that rounds to these bits.
    fn shortest(&self, bits: u64) -> f64 {
        let exact = self.widen(bits);
        if exact == 0.0 || exact.is_nan() {
            return exact;
        }
        let size = exact.abs();
        let below = size - self.widen(bits - 1).abs();
        let above = Some(self.widen(bits + 1).abs() - size).filter(|gap| !gap.is_nan()).unwrap_or(below);
        let (least, most) = (size - below / 2.0, size + above / 2.0);
        // A tie goes to the even one.
        let rounds_back = |&decimal: &f64| {
            (least < decimal && decimal < most) || (bits.is_multiple_of(2) && (decimal == least || decimal == most))
        };
        let mut decimals = (0..5).filter_map(|digits| format!("{size:.digits$e}").parse().ok());
        decimals.find(rounds_back).unwrap_or(size).copysign(exact)
    }
}
