//! The words of a filter.

use super::attributes::Cursor;
use super::value::{MAX_NUMBER_BYTES, Value, decimal};
use super::{Instruction, Refusal};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    Not,
    Power,
    Times,
    Over,
    Remainder,
    Plus,
    Minus,
    Above,
    AtLeast,
    Below,
    AtMost,
    Equal,
    Unequal,
    In,
    And,
    Or,
}

impl Operator {
    /// A spelling comes before any that it starts with.
    const SPELLINGS: [(&str, Operator); 19] = [
        ("not", Operator::Not),
        ("and", Operator::And),
        ("or", Operator::Or),
        ("in", Operator::In),
        ("&&", Operator::And),
        ("||", Operator::Or),
        ("**", Operator::Power),
        (">=", Operator::AtLeast),
        ("<=", Operator::AtMost),
        ("==", Operator::Equal),
        ("!=", Operator::Unequal),
        ("!", Operator::Not),
        ("*", Operator::Times),
        ("/", Operator::Over),
        ("%", Operator::Remainder),
        ("+", Operator::Plus),
        ("-", Operator::Minus),
        (">", Operator::Above),
        ("<", Operator::Below),
    ];

    fn precedence(self) -> u8 {
        use Operator::*;
        match self {
            Not => 6,
            Power => 5,
            Times | Over | Remainder => 4,
            Plus | Minus => 3,
            Above | AtLeast | Below | AtMost | Equal | Unequal | In => 2,
            And => 1,
            Or => 0,
        }
    }

    /// Whether it is applied before one that stands to its right. Only powers group to the right.
    pub fn precedes(self, next: Operator) -> bool {
        self.precedence() > next.precedence() || (self.precedence() == next.precedence() && next != Operator::Power)
    }
}

pub(super) enum Token<'a> {
    Operand(Instruction<'a>),
    Operator(Operator),
    Open,
    Close,
}

pub(super) struct Tokens<'a> {
    cursor: Cursor<'a>,
    text_bytes: usize,
    /// Whether a minus here subtracts, and so is not the sign of a number.
    follows_value: bool,
}

impl<'a> Tokens<'a> {
    /// As in Redis, the text ends at a NUL.
    pub fn new(text: &'a [u8]) -> Tokens<'a> {
        let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
        Tokens { cursor: Cursor(text), text_bytes: text.len(), follows_value: false }
    }

    /// On failure, the cursor is at the text to show.
    fn token(&mut self) -> Option<Token<'a>> {
        let operand = match self.cursor.0 {
            [b'0'..=b'9' | b'"' | b'\'', ..] => Instruction::Constant(self.constant()?),
            [b'-', b'0'..=b'9', ..] if !self.follows_value => Instruction::Constant(self.constant()?),
            [b'.', rest @ ..] if rest.first().is_none_or(|&byte| is_in_name(byte)) => {
                self.cursor.skip(b".");
                Instruction::Field(self.cursor.take_while(is_in_name))
            }
            [b'[', ..] => Instruction::List(self.list()?),
            _ => return self.symbol(),
        };
        Some(Token::Operand(operand))
    }

    fn symbol(&mut self) -> Option<Token<'a>> {
        if self.cursor.skip(b"(") {
            return Some(Token::Open);
        }
        if self.cursor.skip(b")") {
            return Some(Token::Close);
        }
        if let Some((_, operator)) = Operator::SPELLINGS.iter().find(|(word, _)| self.cursor.skip(word.as_bytes())) {
            return Some(Token::Operator(*operator));
        }
        // As in Redis, a word runs on through symbols, so `null` needs a space after it.
        let is_in_word = |byte: u8| byte.is_ascii_alphabetic() || b"+-*%/!()<>=|&".contains(&byte);
        if self.cursor.0.strip_prefix(b"null").is_some_and(|rest| !rest.first().is_some_and(|&byte| is_in_word(byte))) {
            self.cursor.skip(b"null");
            return Some(Token::Operand(Instruction::Constant(Value::Null)));
        }
        self.cursor.take_while(is_in_word);
        None
    }

    /// A number or a string. A backslash keeps a quote from ending the string, but it stays in the text.
    fn constant(&mut self) -> Option<Value<'a>> {
        let start = self.cursor.0;
        match start.first()? {
            b'"' | b'\'' => self.cursor.quoted().map(Value::Text),
            b'0'..=b'9' | b'-' => {
                let is_in_number = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E');
                let len = 1 + start[1..].iter().take_while(is_in_number).count();
                self.cursor.0 = &start[len.min(MAX_NUMBER_BYTES)..];
                decimal(&start[..len]).filter(|_| len <= MAX_NUMBER_BYTES).map(Value::Number)
            }
            _ => None,
        }
    }

    /// Constants in brackets. A comma may follow the last.
    fn list(&mut self) -> Option<Vec<Value<'a>>> {
        self.cursor.skip(b"[");
        let mut items = Vec::new();
        while !self.cursor.punctuation(b']') {
            items.push(self.constant()?);
            if !self.cursor.punctuation(b',') {
                return self.cursor.punctuation(b']').then_some(items);
            }
        }
        Some(items)
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Result<Token<'a>, Refusal>;

    fn next(&mut self) -> Option<Self::Item> {
        self.cursor.peek()?;
        let token = self.token();
        self.follows_value = matches!(token, Some(Token::Operand(_) | Token::Close));
        Some(token.ok_or(Refusal::Syntax(self.text_bytes - self.cursor.0.len())))
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-'
}
