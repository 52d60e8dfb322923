//! Replies, encoded for the wire as they are made.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use super::float;
use crate::fiber;
use crate::memory::{Intent, prefetch_items};

/// Shared bytes shorter than this are cheaper to copy than to refer to.
const MIN_SHARED_BYTES: usize = 2048;

/// More than a string's header and its line end take.
const FRAMING_BYTES: usize = 32;

/// A reply that is streamed is handed over in pieces of about this size.
const PIECE_BYTES: usize = 60 << 10;

thread_local! {
    /// The piece that the fiber which has just paused has handed over.
    static STREAMED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Streaming {
    #[default]
    Never,
    Allowed,
    Begun,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A sequence of encoded replies. Big values are held by reference until they are sent.
///
/// The methods name RESP3's types, and write what Redis writes in their place under RESP2.
#[derive(Clone, Default)]
pub struct Replies {
    bytes: Vec<u8>,
    attachments: Vec<Attachment>,
    attached_bytes: usize,
    /// See [`Replies::push_limit`].
    ceiling: Option<NonZeroUsize>,
    is_cut_short: bool,
    streaming: Streaming,
    pub protocol: Protocol,
}

/// Shared bytes that belong just before `bytes[at]`.
#[derive(Clone)]
struct Attachment {
    at: usize,
    source: Arc<[u8]>,
    range: Range<usize>,
}

/// How much of some replies is held by reference.
#[derive(Clone, Copy, Default)]
pub struct SharedBytes {
    pub all: usize,
    /// The part that nothing else refers to any longer, as when its key has been deleted.
    pub orphaned: usize,
}

impl std::iter::Sum for SharedBytes {
    fn sum<I: Iterator<Item = SharedBytes>>(parts: I) -> SharedBytes {
        parts.fold(SharedBytes::default(), |sum, part| SharedBytes {
            all: sum.all + part.all,
            orphaned: sum.orphaned + part.orphaned,
        })
    }
}

/// A place between two replies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    bytes: usize,
    attachments: usize,
}

impl Mark {
    /// How many bytes come before it, apart from those held by reference.
    #[inline]
    pub fn copied_bytes(self) -> usize {
        self.bytes
    }

    /// The place `count` plain bytes further on.
    #[must_use]
    pub fn skip(self, count: usize) -> Mark {
        Mark { bytes: self.bytes + count, ..self }
    }
}

/// The limit to go back to.
#[must_use]
pub struct OuterLimit(Option<NonZeroUsize>);

/// How far [`Replies::read`] has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    mark: Mark,
    into_attachment: usize,
}

impl Replies {
    pub fn new(protocol: Protocol) -> Replies {
        Replies { protocol, ..Replies::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line, which holds no line break.
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error line. Line breaks in it become spaces, so a client's text cannot forge a reply.
    pub fn error(&mut self, text: &[u8]) {
        self.bytes.push(b'-');
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        match usize::try_from(number) {
            Ok(count) => self.header(b':', count),
            Err(_) => self.line(b':', itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// The integer 1 or 0, in either protocol.
    #[inline]
    pub fn flag(&mut self, yes: bool) {
        self.count(usize::from(yes));
    }

    pub fn boolean(&mut self, yes: bool) {
        if self.is_resp3() { self.raw(if yes { b"#t\r\n" } else { b"#f\r\n" }) } else { self.flag(yes) }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        let lacks_room = self.bytes.capacity() - self.bytes.len() < bytes.len() + FRAMING_BYTES;
        if (lacks_room || self.is_over_ceiling()) && !self.grow_for(bytes.len()) {
            return self.stream_bulk(bytes);
        }
        self.header(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An integer's digits, as a string.
    pub fn bulk_integer(&mut self, number: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(number));
    }

    /// A string of `len` bytes, which `fill` adds with [`Replies::raw`] and [`Replies::shared`].
    pub fn bulk_with(&mut self, len: usize, fill: impl FnOnce(&mut Replies)) {
        self.header(b'$', len);
        fill(self);
        self.raw(b"\r\n");
    }

    /// Plain text, meant to be shown as it is.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(*b"txt", text.as_ref());
    }

    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        for piece in [&format[..], b":", text, b"\r\n"] {
            self.raw(piece);
        }
    }

    /// An integer of any size. The digits hold no line break.
    pub fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    pub fn double(&mut self, number: f64) {
        let start = self.mark();
        float::write(number, &mut self.bytes);
        let len = self.bytes.len() - start.bytes;
        self.raw(b"\r\n");
        if self.is_resp3() {
            self.bytes.insert(start.bytes, b',')
        } else {
            self.prepend(start, |to| to.header(b'$', len))
        }
    }

    /// A double that is already spelled, as one with more digits than an `f64` has.
    pub fn spelled_double(&mut self, text: &[u8]) {
        if self.is_resp3() { self.line(b',', text) } else { self.bulk(text) }
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    /// Announces `len` replies, which follow.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// Announces `pairs` names, each followed by its value.
    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.header(b'*', 2 * pairs) }
    }

    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// The name of a pair in a map, whose value comes next: `reply.field("length").count(3)`.
    pub fn field(&mut self, name: impl AsRef<[u8]>) -> &mut Replies {
        self.bulk(name);
        self
    }

    /// An array of strings.
    pub fn bulks<B: AsRef<[u8]>>(&mut self, items: impl IntoIterator<Item = B, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// Puts what `header` writes at `mark`, for an aggregate whose length is known only at its end:
    /// `reply.prepend(start, |reply| reply.array(found))`.
    pub fn prepend(&mut self, mark: Mark, header: impl FnOnce(&mut Replies)) {
        let end = self.bytes.len();
        header(self);
        let added = self.bytes.len() - end;
        self.bytes[mark.bytes..].rotate_right(added);
        for attachment in &mut self.attachments[mark.attachments..] {
            attachment.at += added;
        }
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// As [`Replies::raw`], by reference.
    pub fn shared(&mut self, source: &Arc<[u8]>, range: Range<usize>) {
        if range.len() < MIN_SHARED_BYTES {
            return self.raw(&source[range]);
        }
        self.attach(source, range);
    }

    /// As [`Replies::shared`], however few the bytes are.
    #[inline]
    pub fn attach(&mut self, source: &Arc<[u8]>, range: Range<usize>) {
        self.attached_bytes += range.len();
        self.attachments.push(Attachment { at: self.bytes.len(), source: source.clone(), range });
    }

    /// Headers and numbers are never left out, so they can grow the buffer without a look at the ceiling.
    #[inline]
    fn is_over_ceiling(&self) -> bool {
        self.ceiling.is_some_and(|ceiling| self.bytes.len() > ceiling.get())
    }

    /// Makes room for a string, unless that would pass the ceiling, or it is to be streamed.
    #[cold]
    fn grow_for(&mut self, len: usize) -> bool {
        if self.streaming == Streaming::Begun {
            return false;
        }
        self.is_cut_short |= self.ceiling.is_some_and(|ceiling| self.len() + len > ceiling.get());
        if !self.is_cut_short {
            self.bytes.reserve(len + FRAMING_BYTES);
        }
        !self.is_cut_short
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, number: usize) {
        super::request::write_header(&mut self.bytes, kind, number);
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.raw(text);
        self.raw(b"\r\n");
    }
}

/// The reply to a postponed read, which can leave while it is being made.
impl Replies {
    /// For a handler that runs in a fiber.
    pub fn for_streaming() -> Replies {
        Replies { streaming: Streaming::Allowed, ..Replies::default() }
    }

    /// Whether [`Replies::stream`] would have an effect. A reply that has a limit must be whole before it can be judged.
    #[inline]
    pub fn may_stream(&self) -> bool {
        self.streaming != Streaming::Never && self.ceiling.is_none()
    }

    /// Says that the reply so far is final, and so is all that follows: the handler will not fail, prepend or truncate.
    /// Its fiber may then hand over a piece and pause, here or at any string. A loop that writes no strings calls this each time.
    #[inline]
    pub fn stream(&mut self) {
        if self.may_stream() {
            self.streaming = Streaming::Begun;
            self.hand_over_if_full();
        }
    }

    /// As [`Replies::raw`], for bytes of any length. It keeps to the limit, and it streams.
    pub fn encoded(&mut self, bytes: &[u8]) {
        if self.streaming != Streaming::Begun {
            if self.grow_for(bytes.len()) {
                self.raw(bytes);
            }
            return;
        }
        for piece in bytes.chunks(PIECE_BYTES) {
            self.raw(piece);
            self.hand_over_if_full();
        }
    }

    /// For a string that the buffer has no room for, and will get none.
    #[cold]
    fn stream_bulk(&mut self, bytes: &[u8]) {
        if self.streaming == Streaming::Begun {
            self.bulk_with(bytes.len(), |reply| reply.encoded(bytes));
        }
    }

    fn hand_over_if_full(&mut self) {
        if self.bytes.len() >= PIECE_BYTES {
            assert!(self.attachments.is_empty(), "what is held by reference is not streamed");
            STREAMED.set(std::mem::replace(&mut self.bytes, Vec::with_capacity(PIECE_BYTES + PIECE_BYTES / 16)));
            fiber::pause();
        }
    }

    /// For the owner of a fiber that has just paused: what it has handed over, which may be nothing.
    pub fn take_streamed() -> Replies {
        Replies { bytes: STREAMED.take(), ..Replies::default() }
    }

    /// The rest of a reply that may have been streamed, as plain replies.
    #[must_use]
    pub fn ended(self) -> Replies {
        Replies { streaming: Streaming::Never, ..self }
    }
}

/// The replies as a buffer, which the server cuts, joins and sends.
impl Replies {
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.attached_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Leaves out strings rather than grow by more than `bytes` from here, or than an earlier limit allows.
    ///
    /// A short request can name one big member many times. This stops its reply when it could only be thrown away.
    pub fn push_limit(&mut self, bytes: NonZeroUsize) -> OuterLimit {
        let outer = self.ceiling;
        let own = bytes.saturating_add(self.len());
        self.ceiling = Some(outer.map_or(own, |outer| outer.min(own)));
        OuterLimit(outer)
    }

    /// Whether the reply has passed its limit, so that there is no use in making the rest of it.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short || self.is_over_ceiling()
    }

    /// Ends the latest limit, and says whether anything was left out for its sake. If so, the caller takes back the reply.
    pub fn pop_limit(&mut self, OuterLimit(outer): OuterLimit) -> bool {
        self.is_cut_short = self.is_cut_short();
        let was_tightest = std::mem::replace(&mut self.ceiling, outer) != outer;
        was_tightest && std::mem::take(&mut self.is_cut_short)
    }

    /// Each piece that is held by reference.
    pub fn shared_pieces(&self) -> impl Iterator<Item = SharedBytes> {
        self.attachments.iter().map(|Attachment { source, range, .. }| SharedBytes {
            all: range.len(),
            orphaned: if Arc::strong_count(source) == 1 { range.len() } else { 0 },
        })
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.attachments.capacity() * size_of::<Attachment>()
    }

    /// Asks for the first `bytes` of the buffer.
    #[inline]
    pub fn prefetch(&self, intent: Intent, bytes: usize) {
        prefetch_items(intent, &self.bytes, bytes);
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), attachments: self.attachments.len() }
    }

    pub fn len_since(&self, mark: Mark) -> usize {
        let attached = self.attachments.iter().skip(mark.attachments).map(|attachment| attachment.range.len());
        self.bytes.len().saturating_sub(mark.bytes) + attached.sum::<usize>()
    }

    /// Takes back everything after `mark`.
    #[inline]
    pub fn truncate(&mut self, mark: Mark) {
        debug_assert!(self.streaming != Streaming::Begun, "a reply that is streamed is final");
        self.bytes.truncate(mark.bytes);
        if mark.attachments < self.attachments.len() {
            self.attached_bytes -=
                self.attachments.drain(mark.attachments..).map(|gone| gone.range.len()).sum::<usize>();
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.truncate(Mark::default());
    }

    /// The bytes in `range`, leaving out what is held by reference.
    #[inline]
    pub fn plain(&self, range: Range<Mark>) -> &[u8] {
        &self.bytes[range.start.bytes..range.end.bytes]
    }

    /// All the bytes, if none is held by reference.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.attachments.is_empty().then_some(&self.bytes)
    }

    /// All the bytes, once those held by reference have been copied in.
    #[inline]
    pub fn flatten(&mut self) -> &[u8] {
        if !self.attachments.is_empty() {
            *self = Replies { bytes: self.to_vec(), ..Replies::new(self.protocol) };
        }
        &self.bytes
    }

    /// Takes all the bytes away, with their buffer, if none is held by reference.
    #[inline]
    pub fn take_plain(&mut self) -> Option<Vec<u8>> {
        self.attachments.is_empty().then(|| std::mem::take(&mut self.bytes))
    }

    /// Has the replies start in an empty buffer from `spare`, unless they have one.
    #[inline]
    pub fn provide(&mut self, spare: impl FnOnce() -> Vec<u8>) {
        if self.bytes.capacity() == 0 {
            self.bytes = spare();
        }
    }

    /// Adds the part of `other` in `range`.
    #[inline(always)]
    pub fn append(&mut self, other: &Replies, range: Range<Mark>) {
        if range.start.attachments != range.end.attachments {
            self.attach_from(other, range.clone());
        }
        self.raw(other.plain(range));
    }

    #[inline(never)]
    fn attach_from(&mut self, other: &Replies, range: Range<Mark>) {
        for attachment in &other.attachments[range.start.attachments..range.end.attachments] {
            self.attached_bytes += attachment.range.len();
            let at = self.bytes.len() + attachment.at - range.start.bytes;
            self.attachments.push(Attachment { at, ..attachment.clone() });
        }
    }

    /// Moves all of `other` to the end, without copying if this is empty.
    #[inline]
    pub fn absorb(&mut self, other: &mut Replies) {
        if other.is_empty() {
            return;
        }
        if self.is_empty() {
            std::mem::swap(&mut self.bytes, &mut other.bytes);
            std::mem::swap(&mut self.attachments, &mut other.attachments);
            std::mem::swap(&mut self.attached_bytes, &mut other.attached_bytes);
        } else {
            self.append(other, Mark::default()..other.mark());
            other.clear();
        }
    }

    /// Copies bytes from `progress` on into `out`, until `out` holds `limit` or none is left.
    pub fn read(&self, progress: &mut Progress, out: &mut Vec<u8>, limit: usize) {
        while out.len() < limit && progress.mark != self.mark() {
            let next = self.attachments.get(progress.mark.attachments);
            let plain = &self.bytes[progress.mark.bytes..next.map_or(self.bytes.len(), |next| next.at)];
            let room = limit - out.len();
            let Some(next) = next.filter(|_| plain.is_empty()) else {
                out.extend_from_slice(&plain[..plain.len().min(room)]);
                progress.mark.bytes += plain.len().min(room);
                continue;
            };
            let rest = &next.source[next.range.start + progress.into_attachment..next.range.end];
            out.extend_from_slice(&rest[..rest.len().min(room)]);
            progress.into_attachment += rest.len().min(room);
            if rest.len() <= room {
                progress.mark.attachments += 1;
                progress.into_attachment = 0;
            }
        }
    }

    pub fn is_read(&self, progress: &Progress) -> bool {
        progress.mark == self.mark()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.read(&mut Progress::default(), &mut bytes, usize::MAX);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_protocol_gets_its_own_types() {
        let write = |protocol| {
            let mut reply = Replies::new(protocol);
            reply.map(1);
            reply.double(1.5);
            reply.null();
            reply.integer(-120);
            reply.error(b"ERR a\r\nb");
            String::from_utf8(reply.to_vec()).unwrap()
        };
        assert_eq!(write(Protocol::Resp2), "*2\r\n$3\r\n1.5\r\n$-1\r\n:-120\r\n-ERR a  b\r\n");
        assert_eq!(write(Protocol::Resp3), "%1\r\n,1.5\r\n_\r\n:-120\r\n-ERR a  b\r\n");
    }

    #[test]
    fn shared_bytes_keep_their_place_through_cuts_and_joins() {
        let big: Arc<[u8]> = (0..5000).map(|n| n as u8).collect();
        let mut part = Replies::default();
        part.ok();
        let start = part.mark();
        part.bulk_with(7000, |part| [0..4000, 1000..4000].into_iter().for_each(|range| part.shared(&big, range)));
        part.prepend(start, |part| part.array(1));
        let mut whole = Replies::default();
        whole.count(7);
        whole.append(&part, start..part.mark());

        let expected = [b":7\r\n*1\r\n$7000\r\n", &big[..4000], &big[1000..4000], b"\r\n"].concat();
        let mut progress = Progress::default();
        let mut sent = Vec::new();
        for step in 1..=30 {
            whole.read(&mut progress, &mut sent, step * 333);
        }
        assert_eq!((whole.len(), sent), (expected.len(), expected));
    }
}
