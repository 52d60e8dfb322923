//! Finds requests in the bytes that a client has sent, and spells those that the server sends.
//!
//! Nothing is copied and nothing is sized by what a client announces. A request that arrives in
//! pieces is skimmed as they come, and parsed once it is whole, so its cost stays linear.

use std::io;

use super::{Error, Span, integer, quoting};

/// The longest inline request, and the longest line that announces a length.
const MAX_LINE_BYTES: usize = 64 << 10;

/// What a client may announce.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_bulk_bytes: usize,
    /// Until it has authenticated, a client gets ten short words.
    pub authenticated: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// A request that ends before this offset. Its spans were added, and there may be none.
    Request(usize),
    /// An inline request that ends before this offset, with its words unquoted.
    Inline(usize, Vec<Vec<u8>>),
    Incomplete,
}

/// Remembers how much of an incomplete request has been checked.
#[derive(Default)]
pub struct Parser {
    checked_bytes: usize,
    words_left: usize,
}

impl Parser {
    /// Whether the last call found a request incomplete, which only this parser may then finish.
    #[inline]
    pub fn is_inside_request(&self) -> bool {
        self.words_left > 0
    }

    /// Parses the request at `input[start..]`. After `Incomplete`, the next call must be for the same request.
    #[inline(always)]
    pub fn parse(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Parsed, Error> {
        let first = spans.len();
        if self.words_left == 0
            && limits.authenticated
            && let Some(end) = short_request(input, start, spans)
        {
            return Ok(Parsed::Request(end));
        }
        spans.truncate(first);
        self.parse_any(input, start, limits, spans)
    }

    #[inline(never)]
    fn parse_any(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Parsed, Error> {
        if self.words_left > 0 && self.words(input, start, limits, |_| ())?.is_none() {
            return Ok(Parsed::Incomplete);
        }
        match input.get(start) {
            Some(b'*') => {}
            Some(_) => return inline(input, start, spans),
            None => return Ok(Parsed::Incomplete),
        }
        let Some((count, after)) = word_count(input, start, limits)? else { return Ok(Parsed::Incomplete) };
        self.checked_bytes = after - start;
        self.words_left = count;
        let first = spans.len();
        let end = self.words(input, start, limits, |span| spans.push(span))?;
        Ok(end.map(Parsed::Request).unwrap_or_else(|| {
            spans.truncate(first);
            Parsed::Incomplete
        }))
    }

    /// Steps over the words that are left, and returns the request's end if they are all there.
    #[inline(always)]
    fn words(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        mut found: impl FnMut(Span),
    ) -> Result<Option<usize>, Error> {
        let mut at = start + self.checked_bytes;
        let mut left = self.words_left;
        while left > 0 {
            let announced = match short_number(input, at, b'$') {
                None => word_length(input, at, limits)?,
                short => short,
            };
            let Some((len, body)) = announced.filter(|(len, body)| body + len + 2 <= input.len()) else { break };
            found(Span { start: body as u32, len: len as u32 });
            at = body + len + 2;
            left -= 1;
        }
        self.checked_bytes = at - start;
        self.words_left = left;
        Ok((left == 0).then_some(at))
    }
}

/// The first bytes of a request, up to the end of its name. They settle its command and its number of words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Opening {
    bytes: u128,
    mask: u128,
    /// From the request's start.
    name: Span,
    words: usize,
}

impl Opening {
    /// Of the request at `input[start..]`, whose words are `spans`, unless it is inline or its name is long.
    #[inline]
    pub fn of(input: &[u8], start: usize, spans: &[Span]) -> Option<Opening> {
        let bytes = input[start..].first_chunk().filter(|bytes| bytes[0] == b'*')?;
        let name = Span { start: spans[0].start - start as u32, ..spans[0] };
        let mask = u128::MAX >> (8 * 16u32.checked_sub(name.start + name.len)?);
        Some(Opening { bytes: u128::from_le_bytes(*bytes) & mask, mask, name, words: spans.len() })
    }

    #[inline(always)]
    pub fn matches(&self, request: &[u8]) -> bool {
        request.first_chunk().is_some_and(|&bytes| u128::from_le_bytes(bytes) & self.mask == self.bytes)
    }

    /// For a request that matches. If it is whole and its words are short, adds their spans and returns its end.
    #[inline(always)]
    pub fn parse(&self, input: &[u8], start: usize, spans: &mut Vec<Span>) -> Option<usize> {
        let first = spans.len();
        let name = Span { start: start as u32 + self.name.start, ..self.name };
        spans.push(name);
        let end = short_words(input, (name.start + name.len) as usize + 2, self.words - 1, spans);
        if end.is_none() {
            spans.truncate(first);
        }
        end
    }
}

/// The common case: a whole request whose numbers are all short. Returns its end.
#[inline(always)]
fn short_request(input: &[u8], start: usize, spans: &mut Vec<Span>) -> Option<usize> {
    let (count, at) = short_number(input, start, b'*')?;
    short_words(input, at, count, spans)
}

#[inline(always)]
fn short_words(input: &[u8], mut at: usize, count: usize, spans: &mut Vec<Span>) -> Option<usize> {
    for _ in 0..count {
        let (len, body) = short_number(input, at, b'$')?;
        spans.push(Span { start: body as u32, len: len as u32 });
        at = body + len + 2;
    }
    (at <= input.len()).then_some(at)
}

/// As [`short_request`], for a request whose words fit in `spans` and are each followed by a line end. Returns their spans too.
#[inline(always)]
pub fn exact_request<'a>(input: &[u8], start: usize, spans: &'a mut [Span]) -> Option<(&'a [Span], usize)> {
    let (count, after_count) = short_number(input, start, b'*')?;
    let spans = spans.get_mut(..count)?;
    let last_start = input.len().checked_sub(size_of::<u64>())?;
    // Each length is read at once with the line end before it.
    let mut at = after_count - 2;
    for span in &mut *spans {
        if at > last_start {
            return None;
        }
        let bytes = u64::from_le_bytes(*input[at..].first_chunk()?);
        // As in `short_number`, of the first `len` bytes.
        let digits = |pattern: &[u8; 8], len: u32| {
            ((bytes ^ u64::from_le_bytes(*pattern)) << (64 - 8 * len)).rotate_left(8 * (len - 3)) as usize
        };
        let (len, body) = match (digits(b"\r\n$0\r\n..", 6), digits(b"\r\n$00\r\n.", 7)) {
            (digit @ 0..=9, _) => (digit, at + 6),
            (_, pair @ 0..0xa00) if (1..=9).contains(&(pair & 0xff)) => (10 * (pair & 0xff) + (pair >> 8), at + 7),
            _ if bytes as u16 == u16::from_le_bytes(*b"\r\n") => longer_number(input, at + 2, b'$')?,
            _ => return None,
        };
        *span = Span { start: body as u32, len: len as u32 };
        at = body + len;
    }
    (input.get(at..)?.first_chunk()? == b"\r\n").then_some((spans, at + 2))
}

/// Reads `marker`, up to four digits and a line end. Returns the number and what follows.
///
/// So short a length needs no check: a word may have 16 KB before authentication, and at least 1 MB after.
#[inline(always)]
fn short_number(input: &[u8], at: usize, marker: u8) -> Option<(usize, usize)> {
    let &[bytes @ .., _] = input.get(at..at + 5)?.first_chunk::<5>()?;
    // Taking the expected bytes away leaves the digits, and zeros elsewhere.
    let digits = |pattern: [u8; 4]| (u32::from_le_bytes(bytes) ^ u32::from_le_bytes(pattern)).rotate_right(8) as usize;
    if let digit @ 0..=9 = digits([marker, b'0', b'\r', b'\n']) {
        return Some((digit, at + 4));
    }
    let pair = digits([marker, b'0', b'0', b'\r']);
    match (pair & 0xff, pair >> 8) {
        (tens @ 1..=9, units @ 0..=9) => Some((10 * tens + units, at + 5)),
        _ => longer_number(input, at, marker),
    }
}

#[inline(never)]
fn longer_number(input: &[u8], at: usize, marker: u8) -> Option<(usize, usize)> {
    let line = input.get(at..)?.first_chunk::<7>().filter(|line| line[0] == marker && line[1] != b'0')?;
    let digits = &line[1..if line[4] == b'\r' { 4 } else { 5 }];
    let number = digits.iter().try_fold(0, |number, &digit| Some(10 * number + char::from(digit).to_digit(10)?))?;
    (line[1 + digits.len()] == b'\r').then_some((number as usize, at + digits.len() + 3))
}

#[inline(always)]
fn word_count(input: &[u8], at: usize, limits: Limits) -> Result<Option<(usize, usize)>, Error> {
    if let Some(short) = short_number(input, at, b'*').filter(|&(count, _)| count <= 10) {
        return Ok(Some(short));
    }
    let Some((line, after)) = line(input, at, "too big mbulk count string")? else { return Ok(None) };
    match integer::parse(&line[1..]).filter(|&count| count <= i32::MAX.into()) {
        None => Err(refuse("invalid multibulk length")),
        Some(11..) if !limits.authenticated => Err(refuse("unauthenticated multibulk length")),
        Some(count) => Ok(Some((count.max(0) as usize, after))),
    }
}

/// Adds the line that opens an array or a string of `number` items or bytes.
#[inline(always)]
pub fn write_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    match number {
        0..10 => out.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + number as u8 / 10, b'0' + number as u8 % 10, b'\r', b'\n']),
        _ => write_long_header(out, kind, number),
    }
}

fn write_long_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Spells a request, in many small writes.
pub fn write(out: &mut impl io::Write, words: &[impl AsRef<[u8]>]) -> io::Result<()> {
    write!(out, "*{}\r\n", words.len())?;
    words.iter().map(AsRef::as_ref).try_for_each(|word| {
        write!(out, "${}\r\n", word.len())?;
        out.write_all(word)?;
        out.write_all(b"\r\n")
    })
}

fn word_length(input: &[u8], at: usize, limits: Limits) -> Result<Option<(usize, usize)>, Error> {
    let Some((line, after)) = line(input, at, "too big bulk count string")? else { return Ok(None) };
    if input[at] != b'$' {
        return Err(Error::quoting("ERR Protocol error: expected '$', got '", &input[at..=at], "'"));
    }
    let len = integer::parse(&line[1..]).and_then(|len| usize::try_from(len).ok());
    match len.filter(|&len| len <= limits.max_bulk_bytes) {
        None => Err(refuse("invalid bulk length")),
        Some(16385..) if !limits.authenticated => Err(refuse("unauthenticated bulk length")),
        Some(len) => Ok(Some((len, after))),
    }
}

/// The line at `at` without its end, and the offset after it. As in Redis, any byte may follow the CR.
fn line<'a>(input: &'a [u8], at: usize, too_long: &str) -> Result<Option<(&'a [u8], usize)>, Error> {
    let rest = &input[at..];
    match memchr::memchr(b'\r', rest) {
        Some(len) => Ok((len + 2 <= rest.len()).then(|| (&rest[..len], at + len + 2))),
        None if rest.len() > MAX_LINE_BYTES => Err(refuse(too_long)),
        None => Ok(None),
    }
}

fn inline(input: &[u8], start: usize, spans: &mut Vec<Span>) -> Result<Parsed, Error> {
    let rest = &input[start..];
    let Some(len) = memchr::memchr(b'\n', rest) else {
        return if rest.len() > MAX_LINE_BYTES {
            Err(refuse("too big inline request"))
        } else {
            Ok(Parsed::Incomplete)
        };
    };
    let line = rest[..len].strip_suffix(b"\r").unwrap_or(&rest[..len]);
    if line.iter().all(|byte| matches!(byte, b' '..=b'~') && !b"\"'".contains(byte)) {
        let span =
            |word: &[u8]| Span { start: (word.as_ptr().addr() - input.as_ptr().addr()) as u32, len: word.len() as u32 };
        spans.extend(line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).map(span));
        return Ok(Parsed::Request(start + len + 1));
    }
    let words = quoting::split(line).ok_or_else(|| refuse("unbalanced quotes in request"))?;
    Ok(Parsed::Inline(start + len + 1, words))
}

#[cold]
fn refuse(what: &str) -> Error {
    format!("ERR Protocol error: {what}").into()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::resp::Replies;

    const LIMITS: Limits = Limits { max_bulk_bytes: 1 << 20, authenticated: true };

    /// The requests in `input`, when it arrives `step` bytes at a time.
    fn requests(input: &[u8], step: usize) -> Result<Vec<Vec<Vec<u8>>>, Error> {
        let mut parser = Parser::default();
        let mut start = 0;
        let mut found = Vec::new();
        for arrived in (step..input.len() + step).step_by(step).map(|len| &input[..len.min(input.len())]) {
            loop {
                let mut spans = Vec::new();
                let (end, words) = match parser.parse(arrived, start, LIMITS, &mut spans)? {
                    Parsed::Request(end) => (end, spans.iter().map(|span| span.of(input).to_vec()).collect()),
                    Parsed::Inline(end, words) => (end, words),
                    Parsed::Incomplete => break,
                };
                start = end;
                found.push(words);
            }
        }
        Ok(found)
    }

    proptest! {
        #[test]
        fn any_cut_gives_the_same_requests(sent in vec(vec(vec(any::<u8>(), 0..130), 0..13), 0..4), step in 1..200usize) {
            let mut encoded = Replies::default();
            for words in &sent {
                encoded.bulks(words);
            }
            prop_assert_eq!(requests(&encoded.to_vec(), step), Ok(sent));
        }

        #[test]
        fn an_opening_parses_what_matches_it_as_the_parser_does(
            sent in vec(vec("[ab]{0,2}|a{7,9}|a{99,101}|a{999,1001}|a{9999,10001}", 1..4), 2),
            missing in 0..3usize,
        ) {
            let mut encoded = Replies::default();
            for words in &sent {
                encoded.bulks(words);
            }
            let input = &encoded.to_vec()[..encoded.len() - missing];
            let mut first = Vec::new();
            let mut second = Vec::new();
            let mut repeated = Vec::new();
            let Ok(Parsed::Request(start)) = Parser::default().parse(input, 0, LIMITS, &mut first) else { panic!() };
            let parsed = Parser::default().parse(input, start, LIMITS, &mut second).unwrap();
            let opening = Opening::of(input, 0, &first).filter(|opening| opening.matches(&input[start..]));
            let Some(end) = opening.and_then(|opening| opening.parse(input, start, &mut repeated)) else {
                prop_assert!(repeated.is_empty());
                return Ok(());
            };
            prop_assert_eq!((Parsed::Request(end), repeated, &sent[0][0]), (parsed, second, &sent[1][0]));
        }

        #[test]
        fn an_exact_request_is_one_that_the_parser_finds_with_its_line_ends(
            sent in vec("[ab]{0,2}|a{9,11}|a{99,101}|a{999,1001}", 1..4),
            damage in proptest::option::of((0..40usize, "[0-9$*a\r\n]")),
        ) {
            let mut encoded = Replies::default();
            encoded.bulks(&sent);
            let mut input = [&encoded.to_vec()[..], b"*1\r\n$4\r\nPING\r\n"].concat();
            if let Some((at, byte)) = &damage {
                input[at % encoded.len()] = byte.as_bytes()[0];
            }
            let mut room = [Span::default(); 4];
            let Some((spans, end)) = exact_request(&input, 0, &mut room) else {
                prop_assert!(damage.is_some());
                return Ok(());
            };
            let mut parsed = Vec::new();
            prop_assert_eq!(Parser::default().parse(&input, 0, LIMITS, &mut parsed), Ok(Parsed::Request(end)));
            prop_assert_eq!(spans, &parsed[..]);
            prop_assert!(spans.iter().all(|span| input[(span.start + span.len) as usize..].starts_with(b"\r\n")));
        }

        #[test]
        fn noise_is_judged_the_same_however_it_is_cut(noise in "([*$]-?[0-9]{0,5}(\r\n)?|[a\"\r\n ]){0,20}") {
            prop_assert_eq!(requests(noise.as_bytes(), 1), requests(noise.as_bytes(), 1000));
        }
    }

    #[test]
    fn malformed_requests_get_redis_s_errors() {
        for (input, error) in [
            ("*x\r\n", "invalid multibulk length"),
            ("*1\r\n$-1\r\n", "invalid bulk length"),
            ("*1\r\n$01\r\n", "invalid bulk length"),
            ("*1\r\n$0100\r\n", "invalid bulk length"),
            ("*1\r\n$1x00\r\n", "invalid bulk length"),
            ("*1\r\n$2000000\r\n", "invalid bulk length"),
            ("*1\r\nfoo\r\n", "expected '$', got 'f'"),
            ("get \"a\r\n", "unbalanced quotes in request"),
        ] {
            assert_eq!(requests(input.as_bytes(), 100), Err(refuse(error)));
        }
    }
}
