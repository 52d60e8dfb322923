//! JSON to Lua values.

use super::{DECODE_INVALID_NUMBERS, DECODE_MAX_DEPTH, MARK_ARRAYS};
use crate::script::vm::{Raise, Return, Returned, Stack};

pub fn decode(stack: &mut Stack) -> Returned {
    super::expect_one_argument(stack)?;
    let ([text], mut stack) = stack.pin_strings()?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Raise::located("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder {
        text,
        offset: 0,
        token_start: 0,
        max_depth: DECODE_MAX_DEPTH.get(&mut stack),
        lenient_numbers: DECODE_INVALID_NUMBERS.get(&mut stack) == 1,
        marks_arrays: MARK_ARRAYS.get(&mut stack) == 1,
        unescaped: Vec::new(),
        stack,
    };
    let first = decoder.token();
    decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(Return::Values(1)),
        other => Err(decoder.unexpected("the end", other)),
    }
}

/// Reading a token that is a whole value pushes that value.
#[derive(Clone, Copy, PartialEq)]
enum Token {
    Punctuation(u8),
    String,
    Number,
    Boolean,
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'vm> {
    stack: Stack<'vm>,
    text: &'vm [u8],
    offset: usize,
    /// Where an error about the last token points.
    token_start: usize,
    max_depth: i32,
    /// Whether to take what JSON forbids: `+1`, `01`, `0x1`, `inf` and `nan`.
    lenient_numbers: bool,
    marks_arrays: bool,
    unescaped: Vec<u8>,
}

impl Decoder<'_> {
    fn value(&mut self, token: Token, depth: i32) -> Result<(), Raise> {
        match token {
            Token::String | Token::Number | Token::Boolean | Token::Null => self.stack.checkpoint(0),
            Token::Punctuation(open @ (b'[' | b'{')) => self.container(open == b'{', depth + 1),
            other => Err(self.unexpected("value", other)),
        }
    }

    fn container(&mut self, is_object: bool, depth: i32) -> Result<(), Raise> {
        if depth > self.max_depth || !self.stack.reserve(4) {
            let at = self.offset;
            return Err(Raise::located(format!("Found too many nested data structures ({depth}) at character {at}")));
        }
        self.stack.checkpoint(0)?;
        self.stack.push_table(0, 0);
        if self.marks_arrays && !is_object {
            super::mark_array(&mut self.stack);
        }
        let (close, expected) = if is_object { (b'}', "comma or object end") } else { (b']', "comma or array end") };
        let mut token = self.token();
        if token == Token::Punctuation(close) {
            return Ok(());
        }
        for position in 1.. {
            if is_object {
                self.member(token, depth)?;
            } else {
                self.value(token, depth)?;
                self.stack.set_item(-2, position);
            }
            match self.token() {
                Token::Punctuation(b',') => token = self.token(),
                Token::Punctuation(found) if found == close => break,
                other => return Err(self.unexpected(expected, other)),
            }
        }
        Ok(())
    }

    fn member(&mut self, key: Token, depth: i32) -> Result<(), Raise> {
        if key != Token::String {
            return Err(self.unexpected("object key string", key));
        }
        let colon = self.token();
        if colon != Token::Punctuation(b':') {
            return Err(self.unexpected("colon", colon));
        }
        let first = self.token();
        self.value(first, depth)?;
        self.stack.store(-3);
        Ok(())
    }

    #[cold]
    fn unexpected(&self, expected: &str, token: Token) -> Raise {
        let found = match token {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number => "T_NUMBER",
            Token::Boolean => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(what) => what,
        };
        Raise::located(format!("Expected {expected} but found {found} at character {}", self.token_start + 1))
    }

    fn token(&mut self) -> Token {
        self.offset += self.text[self.offset..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.offset;
        let rest = &self.text[self.offset..];
        let (token, length) = match rest {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean, 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean, 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [b'-' | b'0'..=b'9', ..] => return self.number(rest),
            [b'+', ..] if self.lenient_numbers => return self.number(rest),
            _ if self.lenient_numbers && named_number(rest).is_some() => return self.number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        match token {
            Token::Boolean => self.stack.push_boolean(rest[0] == b't'),
            Token::Null => self.stack.push_null(),
            _ => {}
        }
        self.offset += length;
        token
    }

    fn number(&mut self, text: &[u8]) -> Token {
        let unsigned = if let [b'-' | b'+', rest @ ..] = text { rest } else { text };
        let parsed = match unsigned {
            [b'0', b'x' | b'X' | b'0'..=b'9', ..] if !self.lenient_numbers => None,
            [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => Some(hexadecimal(unsigned)),
            _ => decimal(unsigned).or_else(|| named_number(unsigned).filter(|_| self.lenient_numbers)),
        };
        let Some((magnitude, length)) = parsed else { return Token::Invalid("invalid number") };
        self.stack.push_number(if text[0] == b'-' { -magnitude } else { magnitude });
        self.offset += text.len() - unsigned.len() + length;
        Token::Number
    }

    fn string(&mut self) -> Token {
        self.offset += 1;
        self.unescaped.clear();
        loop {
            let rest = &self.text[self.offset..];
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.offset += plain.len();
            if rest.first() == Some(&b'"') && self.unescaped.is_empty() {
                self.stack.push_bytes(plain);
                break;
            }
            self.unescaped.extend_from_slice(plain);
            let escape = match rest {
                [b'"', ..] => {
                    self.stack.push_bytes(&self.unescaped);
                    break;
                }
                [b'\\', b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code"),
                [b'\\', ..] => letter_escape(rest).ok_or("invalid escape code"),
                _ => Err("unexpected end of string"),
            };
            match escape {
                Ok((character, length)) => {
                    self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.offset += length;
                }
                Err(what) => {
                    self.token_start = self.offset;
                    return Token::Invalid(what);
                }
            }
        }
        self.offset += 1;
        Token::String
    }
}

// Each of these reads from the start of `text`, and gives what it found with its length in bytes.

fn letter_escape(text: &[u8]) -> Option<(char, usize)> {
    let known = b"\"\\/bfnrt".iter().position(|letter| Some(letter) == text.get(1))?;
    Some((b"\"\\/\x08\x0c\n\r\t"[known].into(), 2))
}

fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter().map(|&digit| char::from(digit).to_digit(16));
        digits.try_fold(0, |unit, digit| Some(unit << 4 | digit? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

fn named_number(text: &[u8]) -> Option<(f64, usize)> {
    [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)]
        .into_iter()
        .find(|(name, _)| text.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes())))
        .map(|(name, number)| (number, name.len()))
}

fn hexadecimal(text: &[u8]) -> (f64, usize) {
    let digits = text[2..].iter().map_while(|&digit| char::from(digit).to_digit(16));
    digits.fold((0.0, 2), |(number, length), digit| (number * 16.0 + f64::from(digit), length + 1))
}

fn decimal(text: &[u8]) -> Option<(f64, usize)> {
    let skip_digits = |from: usize| from + text[from..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let mut end = skip_digits(0);
    if text.get(end) == Some(&b'.') {
        end = skip_digits(end + 1);
    }
    end = match text[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => skip_digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => skip_digits(end + 2),
        _ => end,
    };
    Some((std::str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}
