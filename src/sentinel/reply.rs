//! The replies that a Sentinel gets, in RESP2. Whatever answers may be anything, so none of it is trusted.

use crate::resp::integer;

/// Far more than an `INFO` has.
const MAX_BULK_BYTES: usize = 1 << 20;
const MAX_LINE_BYTES: usize = 4096;
const MAX_ITEMS: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Nil,
    Integer(i64),
    /// A status or a string.
    Text(Vec<u8>),
    Error(Vec<u8>),
    /// No array is inside another.
    Array(Vec<Reply>),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Incomplete,
    Malformed,
}

impl Reply {
    /// Takes one reply off the front of `input`, which a fault leaves as it was.
    pub fn take(input: &mut &[u8]) -> Result<Reply, Fault> {
        let mut rest = *input;
        let reply = match take_line(&mut rest)? {
            (b'*', b"-1") => Reply::Nil,
            (b'*', count) => {
                let take_item = |_| take_line(&mut rest).and_then(|line| take_scalar(line, &mut rest));
                Reply::Array((0..length(count, MAX_ITEMS)?).map(take_item).collect::<Result<_, _>>()?)
            }
            line => take_scalar(line, &mut rest)?,
        };
        *input = rest;
        Ok(reply)
    }

    /// Whether it is an error with this code.
    pub fn is_error(&self, code: &str) -> bool {
        matches!(self, Reply::Error(text) if text.starts_with(code.as_bytes()))
    }
}

/// The byte that gives a value's type, and the rest of its first line.
fn take_line<'a>(input: &mut &'a [u8]) -> Result<(u8, &'a [u8]), Fault> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) else {
        return Err(if input.len() < MAX_LINE_BYTES { Fault::Incomplete } else { Fault::Malformed });
    };
    let [marker, text @ .., b'\r'] = &input[..end] else { return Err(Fault::Malformed) };
    *input = &input[end + 1..];
    Ok((*marker, text))
}

fn take_scalar(line: (u8, &[u8]), input: &mut &[u8]) -> Result<Reply, Fault> {
    match line {
        (b'+', text) => Ok(Reply::Text(text.into())),
        (b'-', text) => Ok(Reply::Error(text.into())),
        (b':', digits) => integer::parse(digits).map(Reply::Integer).ok_or(Fault::Malformed),
        (b'$', b"-1") => Ok(Reply::Nil),
        (b'$', digits) => {
            let len = length(digits, MAX_BULK_BYTES)?;
            let text = input.split_off(..len + 2).ok_or(Fault::Incomplete)?;
            Ok(Reply::Text(text[..len].into()))
        }
        _ => Err(Fault::Malformed),
    }
}

fn length(digits: &[u8], max: usize) -> Result<usize, Fault> {
    super::settings::number(digits).filter(|&len| len <= max).ok_or(Fault::Malformed)
}
