//! The arithmetic of `INCRBYFLOAT` and `AROP`: C's `long double` on x86-64, in software, so the same on any host.

use std::io::Write;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Status};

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
        self.sum(other).filter(|sum| sum.is_finite())
    }

    /// The sum, unless it is NaN.
    pub fn sum(self, other: LongDouble) -> Option<LongDouble> {
        Some(LongDouble((self.0 + other.0).value)).filter(|sum| !sum.0.is_nan())
    }

    /// The same number, unless it is NaN.
    pub fn from_double(number: f64) -> Option<LongDouble> {
        (!number.is_nan()).then(|| LongDouble(Double::from_bits(number.to_bits().into()).convert(&mut false).value))
    }

    /// The number without its fraction, if it lies within the range of the integers.
    pub fn truncated(self) -> Option<i64> {
        let whole = self.0.to_i128(64);
        let fits = !whole.status.contains(Status::INVALID_OP) && self <= LongDouble::from(i64::MAX);
        fits.then_some(whole.value as i64)
    }

    /// What C's `%.17Lg` makes: seventeen significant digits, less any trailing zeros.
    pub fn to_17_digits(self) -> String {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.0.is_zero() || !self.is_finite() {
            return format!("{sign}{}", if self.0.is_zero() { "0" } else { "inf" });
        }
        let (digits, exponent) = round_to_17_digits(unpack(self.0.to_bits()));
        let (whole_digits, suffix) = match exponent {
            -4..0 => {
                return format!("{sign}0.{}{}", "0".repeat((-exponent - 1) as usize), digits.trim_end_matches('0'));
            }
            0..17 => (exponent as usize + 1, String::new()),
            _ => (1, format!("e{exponent:+03}")),
        };
        let (whole, fraction) = digits.split_at(whole_digits);
        let fraction = fraction.trim_end_matches('0');
        format!("{sign}{whole}{}{fraction}{suffix}", if fraction.is_empty() { "" } else { "." })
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
            write_product(significand, 2, exponent.unsigned_abs(), out);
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

/// The first digits of what [`unpack`] gives, rounded to even, and the power of ten of the first.
fn round_to_17_digits((significand, exponent): (u64, i32)) -> (String, i32) {
    const DIGITS: usize = 17;
    // To halve is to multiply by five and move the point.
    let mut exact = Vec::new();
    write_product(significand, if exponent < 0 { 5 } else { 2 }, exponent.unsigned_abs(), &mut exact);
    let power = exact.len() as i32 - 1 + exponent.min(0);
    let (head, tail) = exact.split_at(DIGITS);
    let head = head.iter().fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
    let is_tie = tail[0] == b'5' && tail[1..].iter().all(|&digit| digit == b'0');
    let rounds_up = if is_tie { head % 2 == 1 } else { tail[0] >= b'5' };
    let mut digits = (head + u64::from(rounds_up)).to_string();
    let carry = digits.len() - DIGITS;
    digits.truncate(DIGITS);
    (digits, power + carry as i32)
}

/// Spells `significand` times `base` to the `power`, by multiplying a number kept in groups of 18 decimal digits.
fn write_product(significand: u64, base: u64, mut power: u32, out: &mut Vec<u8>) {
    const GROUP: u64 = 10u64.pow(18);
    let mut groups = vec![significand % GROUP, significand / GROUP];
    groups.pop_if(|group| *group == 0);
    while power > 0 {
        // The factor is under one group, so a step adds one group at most.
        let step = power.min((GROUP - 1).ilog(base));
        let factor = u128::from(base.pow(step));
        let mut carry = 0;
        for group in &mut groups {
            let wide = u128::from(*group) * factor + carry;
            *group = (wide % u128::from(GROUP)) as u64;
            carry = wide / u128::from(GROUP);
        }
        if carry > 0 {
            groups.push(carry as u64);
        }
        power -= step;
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
    fn spells_17_digits_as_c_does() {
        for (text, spelling) in [
            ("-0", "-0"),
            ("-inf", "-inf"),
            ("100", "100"),
            ("0.1", "0.1"),
            ("0.000123", "0.000123"),
            ("-0.0000123", "-1.23e-05"),
            ("99999999999999999", "99999999999999999"),
            ("999999999999999995", "1e+18"),
            ("100000000000000005", "1e+17"),
            ("100000000000000015", "1.0000000000000002e+17"),
            ("1.5e4000", "1.5e+4000"),
            ("0x1p-16445", "3.6451995318824746e-4951"),
        ] {
            assert_eq!(LongDouble::parse(text.as_bytes()).unwrap().to_17_digits(), spelling);
        }
    }

    #[test]
    fn refuses_what_is_out_of_range() {
        let long = format!("1.{}", "0".repeat(5118));
        for text in ["inf", "nan", "1e4932", "1e4933", "1e-5000", "1e99999999999999999999", " 1", "", &long] {
            assert_eq!(sum("1e4932", text), None, "{text}");
        }
    }
}
