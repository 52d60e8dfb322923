//! Strings, which also serve as counters and bitmaps.
//!
//! The packed form is the bytes themselves, a counter's decimal digits included. A string longer than
//! [`MAX_PACKED`] is [`Chunked`].

mod bitmap;
mod chunked;
mod kernels;
pub mod lcs;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

pub use bitmap::BitOperator;
pub use chunked::CHUNK_BYTES;
pub use chunked::Chunked;
use chunked::{Span, ZEROS};

use super::{Cell, Holder, Stored, StoredMut, Value};
use crate::fiber;
use crate::memory::{self, Home};
use crate::resp::integer;

/// The longest string that is kept beside its key.
pub const MAX_PACKED: usize = 16 * 1024;

/// A string this short is always packed, so every counter is.
const ALWAYS_PACKED: usize = 44;

/// Whether a string is kept beside its key. One that belongs in the memory tier is not, since keys stay out of it.
#[inline]
pub fn packs(len: usize) -> bool {
    len <= ALWAYS_PACKED || (len <= MAX_PACKED && Home::tier_for(|| len).is_none())
}

data_type!(
    /// A string of any bytes.
    Text: String
);

/// Part of a string, on its way into a reply.
pub enum Piece<'a> {
    Borrowed(&'a [u8]),
    /// A range of a chunk, which stays as it is whatever is later written to the key.
    Shared(Arc<[u8]>, Range<usize>),
}

impl Text {
    /// A loose string, in the form that suits its length.
    pub fn value_of(bytes: &[u8]) -> Value {
        let mut text = Text(Value::default());
        text.set(bytes);
        text.0
    }

    /// As [`Text::value_of`], if the string is too long to pack. The bytes are [consumed](memory::consume) if so.
    pub fn take_big(bytes: &mut [u8]) -> Option<Value> {
        if packs(bytes.len()) {
            return None;
        }
        let mut chunked = Chunked::default();
        let mut offset = 0;
        chunked.grow_to(bytes.len());
        memory::consume(bytes, CHUNK_BYTES, |piece| {
            chunked.write_at(offset, piece);
            offset += piece.len();
        });
        Some(Value::Boxed(Box::new(chunked)))
    }
}

impl<C: Holder> Text<C> {
    #[inline]
    pub fn len(&self) -> usize {
        match self.0.stored() {
            Stored::Packed(bytes) => bytes.len(),
            Stored::Boxed(object) => object.cast::<Chunked>().len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes of a packed string.
    #[inline]
    pub fn packed(&self) -> Option<&[u8]> {
        match self.0.stored() {
            Stored::Packed(bytes) => Some(bytes),
            Stored::Boxed(_) => None,
        }
    }

    /// The whole string, copied only if it is chunked.
    pub fn contiguous(&self) -> Cow<'_, [u8]> {
        self.range(0..self.len())
    }

    /// The bytes of `range`, which must lie within the string.
    pub fn range(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        if let Some(bytes) = self.packed() {
            return Cow::Borrowed(&bytes[range]);
        }
        let mut bytes = vec![0; range.len()];
        self.read_at(range.start, &mut bytes);
        Cow::Owned(bytes)
    }

    /// The string as a counter.
    #[inline]
    pub fn integer(&self) -> Option<i64> {
        self.packed().and_then(integer::parse)
    }

    /// The bytes of `range` in order, without copying a chunked string.
    pub fn pieces(&self, range: Range<usize>) -> impl Iterator<Item = Piece<'_>> {
        self.spans(range).map(|span| match span {
            Span::Packed(bytes) => Piece::Borrowed(bytes),
            Span::Chunk(chunk, range) => Piece::Shared(Arc::clone(chunk), range),
            Span::Zeros(len) => Piece::Shared(Arc::clone(&ZEROS), 0..len),
        })
    }

    /// The bytes of `range` in order, borrowed.
    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        self.spans(range).map(Span::bytes)
    }

    /// Copies what the string has from `offset` on into the start of `out`, and leaves the rest of `out` alone.
    fn read_at(&self, offset: usize, mut out: &mut [u8]) {
        let len = self.len();
        for bytes in self.slices(offset.min(len)..(offset + out.len()).min(len)) {
            let (head, rest) = out.split_at_mut(bytes.len());
            head.copy_from_slice(bytes);
            out = rest;
        }
    }

    fn spans(&self, range: Range<usize>) -> impl Iterator<Item = Span<'_>> {
        let stored = self.0.stored();
        let mut rest = range;
        std::iter::from_fn(move || {
            let span = (!rest.is_empty()).then(|| match stored {
                Stored::Packed(bytes) => Span::Packed(&bytes[rest.clone()]),
                Stored::Boxed(object) => object.cast::<Chunked>().first_span(rest.clone()),
            })?;
            rest.start += span.len();
            fiber::step_over(span.len());
            Some(span)
        })
    }
}

impl<C: Cell> Text<C> {
    #[inline]
    pub fn set(&mut self, bytes: &[u8]) {
        if packs(bytes.len()) {
            self.0.set_packed(bytes);
        } else {
            self.0.set_boxed(Box::new(Chunked::from(bytes)));
        }
    }

    #[inline]
    pub fn set_integer(&mut self, number: i64) {
        self.0.set_packed(itoa::Buffer::new().format(number).as_bytes());
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.write_at(self.len(), bytes);
    }

    /// Overwrites the string from `offset` on, first padding it with zeros as far as needed.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        self.grow_to(offset + bytes.len());
        match self.0.stored_mut() {
            StoredMut::Packed(packed) => packed[offset..][..bytes.len()].copy_from_slice(bytes),
            StoredMut::Boxed(object) => object.cast_mut::<Chunked>().write_at(offset, bytes),
        }
    }

    /// As [`Text::grow_to`], but the padding takes its memory now, unless there is so much that it would stall.
    pub fn reserve_to(&mut self, len: usize) {
        const MAX_RESERVED_BYTES: usize = 256 << 10;
        let old_len = self.len();
        self.grow_to(len);
        if let StoredMut::Boxed(object) = self.0.stored_mut()
            && (old_len + 1..=old_len + MAX_RESERVED_BYTES).contains(&len)
        {
            object.cast_mut::<Chunked>().reserve_from(old_len);
        }
    }

    /// Pads the string with zeros to at least `len` bytes.
    pub fn grow_to(&mut self, len: usize) {
        let old_len = self.len();
        if len <= old_len {
            return;
        }
        match self.0.stored_mut() {
            StoredMut::Boxed(object) => object.cast_mut::<Chunked>().grow_to(len),
            StoredMut::Packed(_) if packs(len) => self.0.splice(old_len..old_len, len - old_len).fill(0),
            StoredMut::Packed(bytes) => {
                let mut chunked = Chunked::from(&*bytes);
                chunked.grow_to(len);
                self.0.set_boxed(Box::new(chunked));
            }
        }
    }
}

#[cfg(test)]
mod tests;
