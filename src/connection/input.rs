//! What a connection has received and not yet run.
//!
//! No key is evicted to make room for input. Instead a connection is no longer read while it has a backlog of requests,
//! and TCP then holds its sender back.

use std::ops::RangeInclusive;

use crate::memory::Exemption;
use crate::resp::request::Parser;

/// A connection has a backlog once so many bytes wait, beyond those of a request that is still arriving.
const BACKLOG_BYTES: usize = 512 << 10;
/// A buffer of this size grows by a quarter at a time, and shrinks when it is mostly empty.
const BIG_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Input {
    /// While a run is in flight it has the earlier bytes, and these are the ones that came since.
    bytes: Vec<u8>,
    /// Where the next request starts, in the earlier bytes.
    pub start: usize,
    /// How many of the bytes that a run has are not yet parsed, and the size of their buffer.
    lent_bytes: usize,
    lent_capacity: usize,
    is_lent: bool,
    /// How much had come of a request that was incomplete when parsing last stopped.
    partial_bytes: usize,
    exemption: Exemption,
    pub parser: Parser,
}

/// Spare buffers. A connection holds one only while it has bytes in it, so an idle one costs little,
/// and a busy core reuses the few that are in its cache.
pub(super) struct Buffers {
    spare: Vec<Vec<u8>>,
    bytes: usize,
    max_bytes: usize,
}

impl Default for Buffers {
    fn default() -> Buffers {
        Buffers { spare: Vec::new(), bytes: 0, max_bytes: *Buffers::ROOM_BYTES.end() }
    }
}

impl Buffers {
    const MAX_COUNT: usize = 256;
    const MAX_BYTES_EACH: usize = 256 << 10;
    const ROOM_BYTES: RangeInclusive<usize> = 16 << 10..=2 << 20;
    /// Spare buffers count against `maxmemory`, so all the cores together keep only this share of it.
    const SHARE_OF_LIMIT: usize = 32;

    /// Sets how much this core may keep, of `cores` in all.
    pub fn fit(&mut self, limit_bytes: Option<usize>, cores: usize) {
        let share_bytes = limit_bytes.unwrap_or(usize::MAX) / Buffers::SHARE_OF_LIMIT / cores;
        self.max_bytes = share_bytes.clamp(*Buffers::ROOM_BYTES.start(), *Buffers::ROOM_BYTES.end());
        while self.bytes > self.max_bytes {
            drop(self.take());
        }
    }

    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.spare.pop().unwrap_or_default();
        self.bytes -= buffer.capacity();
        buffer
    }

    #[inline]
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        let has_room = self.spare.len() < Buffers::MAX_COUNT && self.bytes + buffer.capacity() <= self.max_bytes;
        if has_room && (1..=Buffers::MAX_BYTES_EACH).contains(&buffer.capacity()) {
            buffer.clear();
            self.bytes += buffer.capacity();
            self.spare.push(buffer);
        }
    }

    /// Frees a share of the buffers, so that an idle core soon has none.
    pub fn shrink(&mut self) {
        for buffer in self.spare.drain(..self.spare.len().div_ceil(8)) {
            self.bytes -= buffer.capacity();
        }
    }
}

impl Input {
    /// The bytes that wait to be parsed.
    #[inline]
    pub fn len(&self) -> usize {
        if self.is_lent { self.lent_bytes + self.bytes.len() } else { self.bytes.len() - self.start }
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.len() > self.partial_bytes + BACKLOG_BYTES
    }

    #[inline]
    pub fn push(&mut self, received: &[u8], buffers: &mut Buffers) {
        if self.bytes.capacity() == 0 {
            self.bytes = buffers.take();
        } else if !self.is_lent {
            self.compact(received.len());
        }
        if received.len() > self.bytes.capacity() - self.bytes.len() {
            self.grow(received.len());
        }
        self.bytes.extend_from_slice(received);
    }

    #[cold]
    fn grow(&mut self, coming: usize) {
        let old = self.bytes.capacity();
        let capacity = (old + if old < BIG_BYTES { old } else { old / 4 }).max(self.bytes.len() + coming);
        // In this order, so that no other core sees the growth without its exemption.
        self.exemption.set_roughly(self.lent_capacity + capacity);
        self.bytes.reserve_exact(capacity - self.bytes.len());
    }

    /// Drops what has been parsed, when that is most of the buffer or offsets would outgrow 32 bits.
    #[inline]
    fn compact(&mut self, coming: usize) {
        if self.start > self.bytes.len() / 2 || self.bytes.len() + coming > u32::MAX as usize {
            self.bytes.drain(..std::mem::take(&mut self.start));
            if self.bytes.capacity() >= BIG_BYTES {
                self.bytes.shrink_to(2 * self.bytes.len());
                self.exemption.set_roughly(self.bytes.capacity());
            }
        }
    }

    #[inline]
    pub fn lend(&mut self) -> Vec<u8> {
        self.is_lent = true;
        self.lent_capacity = self.bytes.capacity();
        std::mem::take(&mut self.bytes)
    }

    /// Notes that parsing of the lent bytes, which are `len` long, has stopped for now, and whether for want of more.
    #[inline]
    pub fn pause(&mut self, len: usize, is_drained: bool) {
        self.lent_bytes = len - self.start;
        self.partial_bytes = if is_drained { self.lent_bytes } else { 0 };
    }

    #[inline]
    pub fn take_back(&mut self, lent: Vec<u8>, buffers: &mut Buffers) {
        self.is_lent = false;
        if self.start == lent.len() {
            self.start = 0;
            buffers.give(lent);
        } else {
            self.rejoin(lent, buffers);
        }
        self.lent_capacity = 0;
        self.exemption.set_roughly(self.bytes.capacity());
    }

    /// Puts the bytes that came during a run behind those that it left unparsed.
    fn rejoin(&mut self, lent: Vec<u8>, buffers: &mut Buffers) {
        let later = std::mem::replace(&mut self.bytes, lent);
        self.lent_capacity = later.capacity();
        self.push(&later, buffers);
        buffers.give(later);
    }
}
