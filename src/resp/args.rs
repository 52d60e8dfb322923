//! The words of one request, as slices of the bytes that were received.

use std::ops::Range;

use super::{Error, float, integer};
use crate::memory::{Intent, prefetch_items};

/// Where one word lies in its buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline(always)]
    pub fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..][..self.len as usize]
    }
}

/// A request, with a cursor over its words. Word 0 is the command's name.
///
/// The words outlive the cursor, so a handler can keep them while it borrows the rest of its call.
/// As an iterator, it yields the words after the cursor.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
    at: usize,
}

impl<'a> Args<'a> {
    /// The request with its cursor on the first word.
    #[inline]
    pub fn new(bytes: &'a [u8], spans: &'a [Span]) -> Args<'a> {
        Args { bytes, spans, at: 0 }
    }

    /// The same request with its cursor on word `index`.
    #[inline]
    #[must_use]
    pub fn from(self, index: usize) -> Args<'a> {
        Args { at: index.min(self.spans.len()), ..self }
    }

    /// The words after the cursor as a request of their own, as `COMMAND GETKEYS` has one.
    #[must_use]
    pub fn rest(self) -> Args<'a> {
        Args::new(self.bytes, &self.spans[self.at..])
    }

    /// How many words the request has in all, its name included.
    #[inline]
    pub fn total(&self) -> usize {
        self.spans.len()
    }

    /// The index of the word under the cursor.
    #[inline]
    pub fn index(&self) -> usize {
        self.at
    }

    /// Whether no word is left after the cursor.
    #[inline]
    pub fn is_done(&self) -> bool {
        self.at == self.spans.len()
    }

    /// Word `index`, wherever the cursor is. It must exist.
    #[inline]
    pub fn word(&self, index: usize) -> &'a [u8] {
        self.spans[index].of(self.bytes)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        Some(self.spans.get(index)?.of(self.bytes))
    }

    /// The first eight bytes of the command's name, padded with zeros, as a little-endian number.
    #[inline]
    pub fn name_head(&self) -> u64 {
        let Span { start, len } = self.spans[0];
        match self.bytes[start as usize..].first_chunk() {
            Some(&eight) if len < 8 => u64::from_le_bytes(eight) & ((1 << (8 * len)) - 1),
            _ => head(self.word(0)),
        }
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.get(self.at)
    }

    /// Takes the next words as a `T`: bytes, a number, or a tuple of those.
    #[inline]
    pub fn parse<T: FromArgs<'a>>(&mut self) -> Result<T, Error> {
        T::from_args(self)
    }

    /// Takes the next word if it is `keyword`, in any case.
    #[inline]
    pub fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.peek().is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()));
        self.at += usize::from(found);
        found
    }

    /// What follows the first `keyword` among the words that are left.
    pub fn after(mut self, keyword: &str) -> Option<Args<'a>> {
        self.any(|word| word.eq_ignore_ascii_case(keyword.as_bytes())).then_some(self)
    }

    /// Takes the next word in upper case, for a loop over options: `match option.as_str() { "NX" => .. }`.
    #[inline]
    pub fn option(&mut self) -> Option<Keyword> {
        self.next().map(Keyword::new)
    }

    /// Takes the next `count` words as a cursor of their own, if there are as many.
    pub fn split_off(&mut self, count: usize) -> Option<Args<'a>> {
        let end = self.at.checked_add(count)?;
        let taken = Args { spans: self.spans.get(..end)?, ..*self };
        self.at = end;
        Some(taken)
    }

    /// The remaining words, two at a time.
    #[inline]
    pub fn pairs(mut self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        std::iter::from_fn(move || Some((self.next()?, self.next()?)))
    }

    /// Refuses any word that is left.
    #[inline]
    pub fn end(&self) -> Result<(), Error> {
        if self.is_done() { Ok(()) } else { Err(Error::SYNTAX) }
    }

    /// The length of the whole request in RESP.
    pub fn encoded_bytes(self) -> usize {
        let header_bytes = |number: usize| itoa::Buffer::new().format(number).len() + "*\r\n".len();
        header_bytes(self.total()) + self.from(0).map(|word| header_bytes(word.len()) + word.len() + 2).sum::<usize>()
    }

    /// The bytes from the start of its first word to the end of its last, with whatever framing lies between.
    #[inline]
    pub fn extent_bytes(&self) -> usize {
        let ends = self.spans.first().zip(self.spans.last());
        ends.map_or(0, |(first, last)| (last.start - first.start) as usize + last.len as usize)
    }

    /// The name and the words in `range` as a request of their own, which `room` lends the space for.
    #[inline]
    pub fn narrow<'b>(&self, range: Range<usize>, room: &'b mut [Span; 3]) -> Args<'b>
    where
        'a: 'b,
    {
        *room = [self.spans[0], self.spans[range.start], self.spans[range.end - 1]];
        Args::new(self.bytes, &room[..=range.len()])
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let word = self.peek()?;
        self.at += 1;
        Some(word)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.spans.len() - self.at;
        (left, Some(left))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// As [`Args::name_head`], of any word.
pub fn head(word: &[u8]) -> u64 {
    word.iter().take(8).rfold(0, |head, &byte| head << 8 | u64::from(byte))
}

/// A word in upper case. One that is too long or not text is empty, and so matches no keyword.
#[derive(Clone, Copy)]
pub struct Keyword {
    upper: [u8; 31],
    len: u8,
}

impl Keyword {
    #[inline]
    pub fn new(word: &[u8]) -> Keyword {
        let mut keyword = Keyword { upper: [0; 31], len: 0 };
        if word.len() <= keyword.upper.len() {
            for (upper, byte) in keyword.upper.iter_mut().zip(word) {
                *upper = byte.to_ascii_uppercase();
            }
            keyword.len = word.len() as u8;
        }
        keyword
    }

    #[inline]
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.upper[..usize::from(self.len)]).unwrap_or_default()
    }
}

/// What [`Args::parse`] can take. A missing word is a syntax error.
pub trait FromArgs<'a>: Sized {
    fn from_args(args: &mut Args<'a>) -> Result<Self, Error>;
}

impl<'a> FromArgs<'a> for &'a [u8] {
    #[inline]
    fn from_args(args: &mut Args<'a>) -> Result<Self, Error> {
        args.next().ok_or(Error::SYNTAX)
    }
}

impl FromArgs<'_> for Keyword {
    #[inline]
    fn from_args(args: &mut Args<'_>) -> Result<Self, Error> {
        args.option().ok_or(Error::SYNTAX)
    }
}

impl FromArgs<'_> for i64 {
    #[inline]
    fn from_args(args: &mut Args<'_>) -> Result<Self, Error> {
        integer::parse(args.parse()?).ok_or(Error::NOT_INTEGER)
    }
}

impl FromArgs<'_> for f64 {
    #[inline]
    fn from_args(args: &mut Args<'_>) -> Result<Self, Error> {
        float::parse(args.parse()?).ok_or(Error::NOT_FLOAT)
    }
}

/// A last word that may be left out.
impl<'a, T: FromArgs<'a>> FromArgs<'a> for Option<T> {
    #[inline]
    fn from_args(args: &mut Args<'a>) -> Result<Self, Error> {
        if args.is_done() { Ok(None) } else { args.parse().map(Some) }
    }
}

macro_rules! tuples {
    ($(($($member:ident),+))+) => {$(
        impl<'a, $($member: FromArgs<'a>),+> FromArgs<'a> for ($($member,)+) {
            #[inline]
            fn from_args(args: &mut Args<'a>) -> Result<Self, Error> {
                Ok(($(args.parse::<$member>()?,)+))
            }
        }
    )+};
}

tuples!((A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E));

/// Words that own their bytes: a queued transaction, a script's call, a blocked request.
#[derive(Clone, Default)]
pub struct Words {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl Words {
    /// Adds a word. The caller keeps the total under 4 GB.
    #[inline]
    pub fn push(&mut self, word: &[u8]) -> &mut Words {
        let start = u32::try_from(self.bytes.len()).expect("a request is under 4 GB");
        self.spans.push(Span { start, len: word.len() as u32 });
        self.bytes.extend_from_slice(word);
        self
    }

    pub fn number(&mut self, number: impl itoa::Integer) -> &mut Words {
        self.push(itoa::Buffer::new().format(number).as_bytes())
    }

    /// Adds all the words of a request in one copy, with whatever framing lies between them.
    #[inline(always)]
    pub fn push_request(&mut self, request: Args) -> &mut Words {
        if let Some(first) = request.spans.first() {
            let start = u32::try_from(self.bytes.len()).expect("a request is under 4 GB");
            self.bytes.extend_from_slice(&request.bytes[first.start as usize..][..request.extent_bytes()]);
            let shift = start.wrapping_sub(first.start);
            request
                .spans
                .iter()
                .for_each(|span| self.spans.push(Span { start: span.start.wrapping_add(shift), ..*span }));
        }
        self
    }

    /// Adds each of `words`.
    pub fn all(&mut self, words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> &mut Words {
        self.extend(words);
        self
    }

    #[inline]
    pub fn args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }

    /// The words in `range` as one request.
    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Args<'_> {
        Args::new(&self.bytes, &self.spans[range])
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The bytes that the words and their spans take.
    pub fn memory(&self) -> usize {
        self.bytes.len() + self.spans.len() * size_of::<Span>()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    #[inline]
    pub fn prefetch(&self, intent: Intent) {
        prefetch_items(intent, &self.spans, self.spans.len());
        prefetch_items(intent, &self.bytes, self.bytes.len());
    }

    /// Empties the words, and keeps their room unless it is unusually large.
    #[inline]
    pub fn recycle(&mut self) {
        self.clear();
        self.bytes.shrink_to(64 << 10);
        self.spans.shrink_to(8 << 10);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }
}

impl<W: AsRef<[u8]>> Extend<W> for Words {
    #[inline]
    fn extend<I: IntoIterator<Item = W>>(&mut self, words: I) {
        for word in words {
            self.push(word.as_ref());
        }
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for Words {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Words {
        let mut owned = Words::default();
        owned.extend(words);
        owned
    }
}
