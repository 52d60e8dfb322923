//! Commands, as tests write them.

use std::io::Write;

/// A command: a line that [`split_words`] understands, or its words.
pub trait Request {
    fn words(&self) -> Vec<Vec<u8>>;
}

impl Request for str {
    fn words(&self) -> Vec<Vec<u8>> {
        split_words(self)
    }
}

impl Request for String {
    fn words(&self) -> Vec<Vec<u8>> {
        split_words(self)
    }
}

impl<W: AsRef<[u8]>> Request for [W] {
    fn words(&self) -> Vec<Vec<u8>> {
        self.iter().map(|word| word.as_ref().to_vec()).collect()
    }
}

impl<W: AsRef<[u8]>, const N: usize> Request for [W; N] {
    fn words(&self) -> Vec<Vec<u8>> {
        self[..].words()
    }
}

impl<W: AsRef<[u8]>> Request for Vec<W> {
    fn words(&self) -> Vec<Vec<u8>> {
        self[..].words()
    }
}

impl<R: Request + ?Sized> Request for &R {
    fn words(&self) -> Vec<Vec<u8>> {
        (**self).words()
    }
}

/// The bytes of a command on the wire.
pub fn encode(request: impl Request) -> Vec<u8> {
    let words = request.words();
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        write!(bytes, "${}\r\n", word.len()).expect("a vector takes any write");
        bytes.extend_from_slice(&word);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

/// Splits a line at white space. A word may be in `'single quotes'`, taken as it is, or in
/// `"double quotes"`, where `\xff`, `\r`, `\n`, `\t`, `\"` and `\\` are escapes.
#[track_caller]
pub fn split_words(line: &str) -> Vec<Vec<u8>> {
    try_split_words(line).unwrap_or_else(|| panic!("a bad quote or escape in {line}"))
}

pub fn try_split_words(line: &str) -> Option<Vec<Vec<u8>>> {
    let mut bytes = line.bytes();
    let mut words = Vec::new();
    while let Some(first) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
        words.push(match first {
            b'\'' | b'"' => quoted(first, &mut bytes)?,
            _ => [first].into_iter().chain(bytes.by_ref().take_while(|byte| !byte.is_ascii_whitespace())).collect(),
        });
    }
    Some(words)
}

fn quoted(quote: u8, bytes: &mut impl Iterator<Item = u8>) -> Option<Vec<u8>> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    let mut word = Vec::new();
    loop {
        word.push(match bytes.next()? {
            byte if byte == quote => return Some(word),
            b'\\' if quote == b'"' => match bytes.next()? {
                b'x' => hex(bytes.next()?)? * 16 + hex(bytes.next()?)?,
                b'r' => b'\r',
                b'n' => b'\n',
                b't' => b'\t',
                other => other,
            },
            byte => byte,
        });
    }
}
