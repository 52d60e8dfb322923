//! Floating-point numbers as Redis reads and spells them.

mod digits;
mod long_double;

use rustc_apfloat::{Float, Round, ieee};

use super::integer;
pub use long_double::LongDouble;

/// Redis reads no `long double` this long, which also bounds the work of exact conversion.
const EXACT_TEXT_LIMIT_BYTES: usize = 5 * 1024;

/// Parses a score or a like argument: C's decimal or hexadecimal notation, or an infinity.
///
/// Refuses NaN, white space, and a number that overflows or underflows to zero.
#[inline]
pub fn parse(text: &[u8]) -> Option<f64> {
    match integer::parse(text) {
        Some(whole) => Some(whole as f64),
        None => parse_general(text),
    }
}

fn parse_general(text: &[u8]) -> Option<f64> {
    match parse_decimal(text) {
        Some(number) if number != 0.0 && number.is_finite() => Some(number),
        decimal => {
            let literal = Literal::scan(text)?;
            let number =
                decimal.or_else(|| Some(f64::from_bits(literal.convert::<ieee::Double>()?.to_bits() as u64)))?;
            literal.survives(number == 0.0, number.is_infinite()).then_some(number)
        }
    }
}

/// Parses one end of a range of scores, where Redis has other rules: decimal only, out-of-range
/// numbers saturate, the text ends at a NUL, and no text at all is zero.
pub fn parse_saturating(text: &[u8]) -> Option<f64> {
    match &text[..memchr::memchr(0, text).unwrap_or(text.len())] {
        [] => Some(0.0),
        text => parse_decimal(text),
    }
}

fn parse_decimal(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// The parts of a number in C's notation.
enum Literal<'a> {
    Infinity { negative: bool },
    Finite { negative: bool, hexadecimal: bool, mantissa: &'a str, exponent: i32 },
}

impl<'a> Literal<'a> {
    /// Far beyond every format's range, even after the longest mantissa has moved the point.
    const EXPONENT_LIMIT: i32 = 99_999;

    fn scan(text: &'a [u8]) -> Option<Literal<'a>> {
        let (negative, text) = split_sign(str::from_utf8(text).ok()?);
        if text.eq_ignore_ascii_case("inf") || text.eq_ignore_ascii_case("infinity") {
            return Some(Literal::Infinity { negative });
        }
        let (text, radix, marks) = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
            Some(rest) => (rest, 16, ['p', 'P']),
            None => (text, 10, ['e', 'E']),
        };
        let (mantissa, exponent) = text.split_once(marks).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let (shrinks, exponent) = split_sign(exponent);
        let has_digits = whole.len() + fraction.len() > 0 && !exponent.is_empty();
        if !has_digits || !whole.chars().chain(fraction.chars()).all(|digit| digit.is_digit(radix)) {
            return None;
        }
        let exponent = exponent
            .chars()
            .try_fold(0, |sum, digit| Some((sum * 10 + digit.to_digit(10)? as i32).min(Self::EXPONENT_LIMIT)))?;
        let exponent = if shrinks { -exponent } else { exponent };
        Some(Literal::Finite { negative, hexadecimal: radix == 16, mantissa, exponent })
    }

    fn is_zero(&self) -> bool {
        matches!(self, Literal::Finite { mantissa, .. } if mantissa.bytes().all(|byte| matches!(byte, b'0' | b'.')))
    }

    /// Whether a conversion that gave a zero or an infinity was asked for one.
    fn survives(&self, became_zero: bool, became_infinite: bool) -> bool {
        became_zero == self.is_zero() && became_infinite == matches!(self, Literal::Infinity { .. })
    }

    /// The nearest value of the format `F`.
    fn convert<F: Float>(&self) -> Option<F> {
        let (negative, magnitude) = match *self {
            Literal::Infinity { negative } => (negative, F::INFINITY),
            Literal::Finite { mantissa, .. } if mantissa.len() >= EXACT_TEXT_LIMIT_BYTES => return None,
            Literal::Finite { negative, .. } if self.is_zero() => (negative, F::ZERO),
            Literal::Finite { negative, hexadecimal, mantissa, exponent } => {
                let text =
                    if hexadecimal { format!("0x0{mantissa}p{exponent}") } else { format!("0{mantissa}e{exponent}") };
                (negative, F::from_str_r(&text, Round::NearestTiesToEven).ok()?.value)
            }
        };
        Some(if negative { -magnitude } else { magnitude })
    }
}

fn split_sign(text: &str) -> (bool, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (true, rest),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Appends the spelling that Redis gives a double in a reply. It parses back to the same number.
#[inline]
pub fn write(number: f64, out: &mut Vec<u8>) {
    let whole = number as i64;
    if (whole as f64).to_bits() == number.to_bits() && whole.unsigned_abs() <= 1 << 62 {
        out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    } else {
        write_general(number, out);
    }
}

/// Appends the shortest spelling, which for a round number such as `1e+8` has an exponent.
pub fn write_general(number: f64, out: &mut Vec<u8>) {
    if number.is_nan() {
        return out.extend_from_slice(b"nan");
    }
    if number.is_sign_negative() {
        out.push(b'-');
    }
    if number == 0.0 {
        out.push(b'0');
    } else if number.is_infinite() {
        out.extend_from_slice(b"inf");
    } else {
        let (digits, exponent) = digits::shortest(number.abs());
        place_point(itoa::Buffer::new().format(digits).as_bytes(), exponent, out);
    }
}

/// Appends what C's `%.17g` does: seventeen significant digits, less any trailing zeros.
pub fn write_17_digits(number: f64, out: &mut Vec<u8>) {
    if !number.is_finite() || (number.fract() == 0.0 && number.abs() < 1e17) {
        return write(number, out);
    }
    write_digits(number, 17, out);
}

/// As [`write_17_digits`], for any count of digits. The number is finite, and is not whole unless it needs an exponent.
pub fn write_digits(number: f64, digits: i32, out: &mut Vec<u8>) {
    let scientific = format!("{number:.*e}", digits as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the notation has an exponent");
    let trimmed = |digits: &str| digits.trim_end_matches('0').trim_end_matches('.').to_owned();
    let text = match exponent.parse::<i32>().expect("an exponent is an integer") {
        exponent if (-4..digits).contains(&exponent) => {
            trimmed(&format!("{number:.*}", (digits - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    };
    out.extend_from_slice(text.as_bytes());
}

/// Spells `digits` times ten to the `exponent`, in the notation that Redis chooses.
fn place_point(digits: &[u8], exponent: i32, out: &mut Vec<u8>) {
    let whole_digits = digits.len() as i32 + exponent;
    let magnitude = whole_digits - 1;
    if (0..8).contains(&exponent) {
        out.extend_from_slice(digits);
        out.resize(out.len() + exponent as usize, b'0');
    } else if exponent < 0 && (exponent > -7 || magnitude.abs() < 4) {
        let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        out.push(b'.');
        out.resize(out.len() + (-whole_digits).max(0) as usize, b'0');
        out.extend_from_slice(fraction);
    } else {
        out.push(digits[0]);
        if digits.len() > 1 {
            out.push(b'.');
            out.extend_from_slice(&digits[1..]);
        }
        out.extend_from_slice(if magnitude < 0 { b"e-" } else { b"e+" });
        out.extend_from_slice(itoa::Buffer::new().format(magnitude.abs()).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn spell(number: f64) -> String {
        let mut out = Vec::new();
        write(number, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn spells_what_redis_spells() {
        for (text, spelling) in [
            ("1e18", "1000000000000000000"),
            ("4611686018427387904", "4611686018427387904"),
            ("4611686018427388928", "4611686018427389000"),
            ("9e18", "9e+18"),
            ("1e23", "99999999999999990000000"),
            ("1e-6", "0.000001"),
            ("1.5e-6", "1.5e-6"),
            ("1.23456789e-3", "0.00123456789"),
            ("0.000123456", "1.23456e-4"),
            ("1234567.1234567", "1.2345671234567e+6"),
            ("123456789012.123456", "123456789012.12346"),
            ("5e-324", "5e-324"),
            ("-0", "-0"),
            ("0e999999999999", "0"),
            ("-iNf", "-inf"),
            ("+Infinity", "inf"),
            (".5", "0.5"),
            ("+5.", "5"),
            ("0x10", "16"),
            ("-0X.8p2", "-2"),
        ] {
            assert_eq!(parse(text.as_bytes()).map(spell).as_deref(), Some(spelling), "{text}");
        }
    }

    #[test]
    fn spells_seventeen_digits_as_c_does() {
        for (number, spelling) in
            [(0.1, "0.10000000000000001"), (-2.5, "-2.5"), (1e17, "1e+17"), (1e-5, "1.0000000000000001e-05")]
        {
            let mut out = Vec::new();
            write_17_digits(number, &mut out);
            assert_eq!(out, spelling.as_bytes());
        }
    }

    #[test]
    fn refuses_what_redis_refuses() {
        for text in
            ["", " 1", "1 ", "1\0", "1e", ".", "+-1", "nan", "infinit", "0x", "1e400", "1e-400", "0x1p99999999999"]
        {
            assert_eq!(parse(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn range_bounds_saturate() {
        assert_eq!(parse_saturating(b"1e400"), Some(f64::INFINITY));
        assert_eq!(parse_saturating(b""), Some(0.0));
        assert_eq!(parse_saturating(b"0x10"), None);
    }

    proptest! {
        #[test]
        fn every_double_survives_its_spelling(bits: u64) {
            let number = f64::from_bits(bits);
            prop_assert_eq!(parse(spell(number).as_bytes()).map(f64::to_bits), (!number.is_nan()).then_some(bits));
        }

        #[test]
        fn both_widths_agree_on_odd_text(text in "[-+]?(0x)?[0-9a.]{0,24}([ep][-+]?[0-9]{0,12})?") {
            let wide = LongDouble::parse(text.as_bytes());
            prop_assert!(parse(text.as_bytes()).is_none() || wide.is_some());
        }
    }
}
