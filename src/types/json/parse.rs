//! Text to a value, by way of `serde_json`, whose errors and whose reading of numbers are RedisJSON's too.

use std::fmt;

use serde_core::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::builder::{Builder, Open};
use super::{Number, Parsed, Value};

/// Reads a client's text. A float of more than 15 digits may come out a few bits off, exactly as in RedisJSON.
pub fn parse(text: &str) -> serde_json::Result<Parsed> {
    parse_with(text, None, true)
}

/// As [`parse`], but whatever follows the value is ignored, as RedisJSON does with one that is to be stored.
pub fn parse_start(text: &str) -> serde_json::Result<Parsed> {
    parse_with(text, None, false)
}

/// Reads what was saved, in which each float is to come back bit for bit.
pub(super) fn parse_exactly(text: &str) -> serde_json::Result<Parsed> {
    parse_with(text, Some(Numerals(text)), true)
}

fn parse_with(text: &str, numerals: Option<Numerals>, is_whole: bool) -> serde_json::Result<Parsed> {
    let mut parser = Parser { builder: Builder::default(), numerals };
    let mut deserializer = serde_json::Deserializer::from_str(text);
    (&mut parser).deserialize(&mut deserializer)?;
    if is_whole {
        deserializer.end()?;
    }
    Ok(parser.builder.finish())
}

struct Parser<'a> {
    builder: Builder,
    numerals: Option<Numerals<'a>>,
}

/// The spelling of each number in some text that is valid so far, which `serde_json` does not pass on.
struct Numerals<'a>(&'a str);

impl<'a> Iterator for Numerals<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let bytes = self.0.as_bytes();
        let mut start = 0;
        let mut is_in_string = false;
        loop {
            match bytes.get(start)? {
                b'"' => is_in_string = !is_in_string,
                b'\\' => start += 1,
                b'-' | b'0'..=b'9' if !is_in_string => break,
                _ => {}
            }
            start += 1;
        }
        let len =
            bytes[start..].iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'+' | b'-' | b'.' | b'e' | b'E'));
        let numeral;
        (numeral, self.0) = self.0[start..].split_at(len.count());
        Some(numeral)
    }
}

impl Parser<'_> {
    #[inline]
    fn scalar<E>(&mut self, value: Value) -> Result<(), E> {
        self.builder.scalar(value);
        Ok(())
    }

    #[inline]
    fn number<E>(&mut self, number: Number) -> Result<(), E> {
        let exact = match (self.numerals.as_mut().and_then(Numerals::next), number) {
            (Some(numeral), Number::Float(_)) => numeral.parse().ok().and_then(Number::of_float),
            _ => None,
        };
        self.scalar(Value::Number(exact.unwrap_or(number)))
    }

    #[inline]
    fn open<E: Error>(&mut self, is_object: bool) -> Result<Open, E> {
        self.builder.open(is_object).ok_or_else(|| E::custom("recursion limit exceeded"))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Parser<'_> {
    type Value = ();

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Parser<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any JSON value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.scalar(Value::Null)
    }

    fn visit_bool<E>(self, yes: bool) -> Result<(), E> {
        self.scalar(Value::Bool(yes))
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.number(Number::Integer(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.number(Number::of_unsigned(number))
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.number(Number::Float(number))
    }

    fn visit_str<E>(self, string: &str) -> Result<(), E> {
        self.scalar(Value::String(string.as_bytes()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        let mut array = self.open(false)?;
        while elements.next_element_seed(&mut *self)?.is_some() {
            self.builder.end_entry(&mut array);
        }
        self.builder.close(array);
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let mut object = self.open(true)?;
        while entries.next_key_seed(Name(&mut self.builder))?.is_some() {
            entries.next_value_seed(&mut *self)?;
            self.builder.end_entry(&mut object);
        }
        self.builder.close(object);
        Ok(())
    }
}

struct Name<'a>(&'a mut Builder);

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = ();

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a name")
    }

    fn visit_str<E>(self, name: &str) -> Result<(), E> {
        self.0.name(name);
        Ok(())
    }
}
