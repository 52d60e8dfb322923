//! What a connection has received and not yet run.

use crate::resp::request::Parser;

#[derive(Default)]
pub(super) struct Input {
    /// While a run is in flight it has the earlier bytes, and these are the ones that came since.
    bytes: Vec<u8>,
    /// Where the next request starts, in the earlier bytes.
    pub start: usize,
    /// How many of the bytes that a run has are not yet parsed.
    lent_bytes: usize,
    is_lent: bool,
    pub parser: Parser,
}

/// Spare buffers. A connection holds one only while it has bytes in it, so an idle one costs little,
/// and a busy core reuses the few that are in its cache.
#[derive(Default)]
pub(super) struct Buffers(Vec<Vec<u8>>);

impl Buffers {
    const MAX_COUNT: usize = 256;
    const MAX_BYTES: usize = 256 << 10;

    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        self.0.pop().unwrap_or_default()
    }

    #[inline]
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        if (1..=Buffers::MAX_BYTES).contains(&buffer.capacity()) && self.0.len() < Buffers::MAX_COUNT {
            buffer.clear();
            self.0.push(buffer);
        }
    }

    /// Frees a share of the buffers, so that an idle core soon has none.
    pub fn shrink(&mut self) {
        self.0.drain(..self.0.len().div_ceil(8));
    }
}

impl Input {
    /// The bytes that wait to be parsed.
    #[inline]
    pub fn len(&self) -> usize {
        if self.is_lent { self.lent_bytes + self.bytes.len() } else { self.bytes.len() - self.start }
    }

    #[inline]
    pub fn push(&mut self, received: &[u8], buffers: &mut Buffers) {
        if self.bytes.capacity() == 0 {
            self.bytes = buffers.take();
        } else if !self.is_lent {
            self.compact(received.len());
        }
        self.bytes.extend_from_slice(received);
    }

    /// Drops what has been parsed, when that is most of the buffer or offsets would outgrow 32 bits.
    #[inline]
    fn compact(&mut self, coming: usize) {
        if self.start > self.bytes.len() / 2 || self.bytes.len() + coming > u32::MAX as usize {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
    }

    #[inline]
    pub fn lend(&mut self) -> Vec<u8> {
        self.is_lent = true;
        std::mem::take(&mut self.bytes)
    }

    /// Notes that parsing of the lent bytes, which are `len` long, has stopped for now.
    #[inline]
    pub fn pause(&mut self, len: usize) {
        self.lent_bytes = len - self.start;
    }

    #[inline]
    pub fn take_back(&mut self, lent: Vec<u8>, buffers: &mut Buffers) {
        self.is_lent = false;
        if self.start == lent.len() {
            self.start = 0;
            return buffers.give(lent);
        }
        let later = std::mem::replace(&mut self.bytes, lent);
        if !later.is_empty() {
            self.push(&later, buffers);
            buffers.give(later);
        }
    }
}
