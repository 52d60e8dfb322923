//! The arithmetic of `INCRBYFLOAT`: C's `long double` on x86-64, in software, so the same on any host.

use std::io::Write;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

use super::{EXACT_TEXT_LIMIT_BYTES, Literal};

const FRACTION_DIGITS: usize = 17;

/// An 80-bit floating-point number, never NaN.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: LongDouble = LongDouble(X87DoubleExtended::ZERO);

    /// Parses by the rules of [`parse`](super::parse), over the wider range. Infinities are accepted.
    pub fn parse(text: &[u8]) -> Option<LongDouble> {
        if text.len() >= EXACT_TEXT_LIMIT_BYTES {
            return None;
        }
        let literal = Literal::scan(text)?;
        let number = convert_short(&literal).or_else(|| literal.convert())?;
        literal.survives(number.is_zero(), number.is_infinite()).then_some(LongDouble(number))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, unless it is infinite or NaN.
    pub fn checked_add(self, other: LongDouble) -> Option<LongDouble> {
        Some(LongDouble((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// The difference, unless it is infinite or NaN.
    pub fn checked_sub(self, other: LongDouble) -> Option<LongDouble> {
        self.checked_add(LongDouble(-other.0))
    }

    /// From the lowest finite number to the highest.
    pub fn finite_range() -> std::ops::RangeInclusive<LongDouble> {
        LongDouble(-X87DoubleExtended::largest())..=LongDouble(X87DoubleExtended::largest())
    }

    /// Appends the number rounded to 17 decimal places, with no exponent and no trailing zero.
    pub fn write(self, out: &mut Vec<u8>) {
        let sign = if self.0.is_negative() { "-" } else { "" };
        let (significand, exponent) = unpack(self.0.to_bits());
        if !self.is_finite() {
            out.extend(sign.bytes().chain(*b"inf"));
        } else if exponent >= 0 {
            out.extend(sign.bytes());
            write_huge(significand, exponent.unsigned_abs(), out);
        } else {
            write_fixed(sign, significand, exponent.unsigned_abs(), out);
        }
    }

    /// What [`write`](Self::write) appends.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut text = Vec::with_capacity(40);
        self.write(&mut text);
        text
    }
}

impl From<i64> for LongDouble {
    fn from(integer: i64) -> LongDouble {
        LongDouble(X87DoubleExtended::from_i128(integer.into()).value)
    }
}

/// The magnitude of an x87 number, as a significand and the power of two that multiplies it.
pub(super) fn unpack(bits: u128) -> (u64, i32) {
    (bits as u64, ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63)
}

/// A short decimal is the quotient of two exact integers, so one division rounds it correctly.
fn convert_short(literal: &Literal) -> Option<X87DoubleExtended> {
    let Literal::Finite { negative, hexadecimal: false, mantissa, exponent: 0 } = *literal else { return None };
    if mantissa.len() > 19 {
        return None;
    }
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
    let places = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len() as u32);
    let exact = |integer: u64| X87DoubleExtended::from_u128(integer.into()).value;
    let magnitude = if places == 0 { exact(digits) } else { (exact(digits) / exact(10u64.pow(places))).value };
    Some(if negative { -magnitude } else { magnitude })
}

/// Spells `significand >> shift`, rounding the last place to even.
fn write_fixed(sign: &str, significand: u64, shift: u32, out: &mut Vec<u8>) {
    const ONE: u128 = 10u128.pow(FRACTION_DIGITS as u32);
    // The product is under 2^121, so any longer shift rounds to zero too.
    let scaled = u128::from(significand) * ONE;
    let shift = shift.min(127);
    let rounded = (scaled + (1 << (shift - 1)) - 1 + ((scaled >> shift) & 1)) >> shift;
    if rounded == 0 {
        return out.push(b'0');
    }
    let whole = (rounded / ONE) as u64;
    let fraction = (rounded % ONE) as u64;
    write!(out, "{sign}{whole}.{fraction:0FRACTION_DIGITS$}").expect("a vector takes every write");
    while out.pop_if(|byte| *byte == b'0').is_some() {}
    out.pop_if(|byte| *byte == b'.');
}

/// Spells `significand << shift`, by doubling a number kept in groups of 18 decimal digits.
fn write_huge(significand: u64, mut shift: u32, out: &mut Vec<u8>) {
    const GROUP: u64 = 10u64.pow(18);
    let mut groups = vec![significand % GROUP, significand / GROUP];
    while shift > 0 {
        // 2^59 is under one group, so a step adds one group at most.
        let step = shift.min(59);
        let mut carry = 0;
        for group in &mut groups {
            let wide = (u128::from(*group) << step) + carry;
            *group = (wide % u128::from(GROUP)) as u64;
            carry = wide / u128::from(GROUP);
        }
        if carry > 0 {
            groups.push(carry as u64);
        }
        shift -= step;
    }
    for (index, group) in groups.iter().rev().enumerate() {
        let width = if index == 0 { 1 } else { 18 };
        write!(out, "{group:0width$}").expect("a vector takes every write");
    }
}

#[cfg(test)]
mod tests {
    use super::LongDouble;

    fn sum(left: &str, right: &str) -> Option<String> {
        let sum = LongDouble::parse(left.as_bytes())?.checked_add(LongDouble::parse(right.as_bytes())?)?;
        String::from_utf8(sum.to_bytes()).ok()
    }

    #[test]
    fn adds_and_spells_as_redis_does() {
        for (left, right, total) in [
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("0", "1234567.1234567", "1234567.12345670000001974"),
            ("0", "-1.2345678901234567e23", "-123456789012345670000640"),
            ("0", "1e19", "10000000000000000000"),
            ("0", "-1e-400", "0"),
            ("-1", "0x1.8", "0.5"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(total));
        }
        assert_eq!(sum("1.1e4932", "0").unwrap().len(), 4933);
    }

    #[test]
    fn refuses_what_is_out_of_range() {
        let long = format!("1.{}", "0".repeat(5118));
        for text in ["inf", "nan", "1e4932", "1e4933", "1e-5000", "1e99999999999999999999", " 1", "", &long] {
            assert_eq!(sum("1e4932", text), None, "{text}");
        }
    }
}
