//! Replies in RESP2 and RESP3.

use std::fmt;
use std::io::{self, BufRead};

/// A reply. Two are equal only if their bytes on the wire were.
///
/// It prints as tests write it: `OK`, `-ERR wrong`, `7`, `"bulk"`, `nil`, `[1, "two"]`, and in RESP3 `,1.5`,
/// `(123`, `true`, `="txt:verbatim"`, `{"key": 1}`, `~[1]` for a set and `>[1]` for a push.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// With its marker on the wire: `$` or `*` in RESP2, and `_` in RESP3.
    Nil(char),
    Array(Vec<Reply>),
    Double(String),
    BigNumber(String),
    Boolean(bool),
    Verbatim(Vec<u8>),
    /// Keys and values in turn, as RESP2 has them.
    Map(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    /// The keys and values of an attribute, which comes ahead of the reply that it describes.
    Attribute(Vec<Reply>),
}

fn malformed(what: &[u8]) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("not RESP: \"{}\"", what.escape_ascii()))
}

fn read_blob(input: &mut impl BufRead, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len + 2];
    input.read_exact(&mut bytes)?;
    if bytes.split_off(len) == b"\r\n" { Ok(bytes) } else { Err(malformed(&bytes)) }
}

impl Reply {
    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut line = Vec::new();
        if input.read_until(b'\n', &mut line)? == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection"));
        }
        let [marker, text @ .., b'\r', b'\n'] = &line[..] else { return Err(malformed(&line)) };
        let text = String::from_utf8_lossy(text).into_owned();
        let count = || text.parse::<usize>().map_err(|_| malformed(&line));
        let mut items = |count: usize| (0..count).map(|_| Reply::read(input)).collect::<io::Result<Vec<_>>>();
        Ok(match (marker, text.as_str()) {
            (b'$' | b'*', "-1") | (b'_', "") => Reply::Nil(char::from(*marker)),
            (b'+', _) => Reply::Simple(text),
            (b'-', _) => Reply::Error(text),
            (b':', _) => Reply::Integer(text.parse().map_err(|_| malformed(&line))?),
            (b',', _) => Reply::Double(text),
            (b'(', _) => Reply::BigNumber(text),
            (b'#', "t" | "f") => Reply::Boolean(text == "t"),
            (b'$', _) => Reply::Bulk(read_blob(input, count()?)?),
            (b'=', _) => Reply::Verbatim(read_blob(input, count()?)?),
            (b'*', _) => Reply::Array(items(count()?)?),
            (b'~', _) => Reply::Set(items(count()?)?),
            (b'>', _) => Reply::Push(items(count()?)?),
            (b'%', _) => Reply::Map(items(2 * count()?)?),
            (b'|', _) => Reply::Attribute(items(2 * count()?)?),
            _ => return Err(malformed(&line)),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Reply::Nil(_))
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Reply::Integer(number) => *number,
            _ => self.text().parse().unwrap_or_else(|_| panic!("expected an integer, got {self}")),
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Reply::Simple(text) | Reply::Double(text) | Reply::BigNumber(text) => text.as_bytes(),
            Reply::Bulk(bytes) => bytes,
            Reply::Verbatim(bytes) => &bytes["txt:".len()..],
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// The elements of any aggregate.
    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        self.aggregate().unwrap_or_else(|| panic!("expected an aggregate, got {self}"))
    }

    pub fn aggregate(&self) -> Option<&[Reply]> {
        use Reply::*;
        if let Array(items) | Map(items) | Set(items) | Push(items) | Attribute(items) = self {
            Some(items)
        } else {
            None
        }
    }

    pub fn aggregate_mut(&mut self) -> Option<&mut Vec<Reply>> {
        use Reply::*;
        if let Array(items) | Map(items) | Set(items) | Push(items) | Attribute(items) = self {
            Some(items)
        } else {
            None
        }
    }

    /// The value under `name` in a map, or in the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Reply {
        let pair = self.items().chunks_exact(2).find(|pair| pair[0].bytes() == name.as_bytes());
        &pair.unwrap_or_else(|| panic!("no {name} in {self}"))[1]
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = |items: &[Reply]| {
            items.chunks(2).map(|pair| format!("{}: {}", pair[0], pair[pair.len() - 1])).collect::<Vec<_>>().join(", ")
        };
        match self {
            Reply::Simple(text) => write!(out, "{text}"),
            Reply::Error(text) => write!(out, "-{text}"),
            Reply::Integer(number) => write!(out, "{number}"),
            Reply::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Reply::Nil(marker) if out.alternate() => write!(out, "nil({marker})"),
            Reply::Nil(_) => write!(out, "nil"),
            Reply::Array(items) => write_list(out, "", items),
            Reply::Double(text) => write!(out, ",{text}"),
            Reply::BigNumber(text) => write!(out, "({text}"),
            Reply::Boolean(truth) => write!(out, "{truth}"),
            Reply::Verbatim(bytes) => write!(out, "=\"{}\"", bytes.escape_ascii()),
            Reply::Map(items) => write!(out, "{{{}}}", pairs(items)),
            Reply::Set(items) => write_list(out, "~", items),
            Reply::Push(items) => write_list(out, ">", items),
            Reply::Attribute(items) => write!(out, "|{{{}}}", pairs(items)),
        }
    }
}

fn write_list(out: &mut fmt::Formatter<'_>, marker: &str, items: &[Reply]) -> fmt::Result {
    write!(out, "{marker}[")?;
    for (index, item) in items.iter().enumerate() {
        out.write_str(if index == 0 { "" } else { ", " })?;
        fmt::Display::fmt(item, out)?;
    }
    write!(out, "]")
}

/// Like `Display`, but tells the kinds of nil apart.
impl fmt::Debug for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{self:#}")
    }
}
