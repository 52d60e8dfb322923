//! The big form of a string.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use crate::memory::{Compactor, Home, HomeGuard, unaccounted};
use crate::types::{Object, Unshare};

/// With its reference counts, a full chunk fills an allocation of 16 KB exactly.
pub const CHUNK_BYTES: usize = 16 * 1024 - 2 * size_of::<usize>();

/// About 2 MB to a group, so the longest string that Redis allows by default has 257 groups.
const GROUP_CHUNKS: usize = 128;

pub static ZEROS: LazyLock<Arc<[u8]>> = LazyLock::new(|| unaccounted(|| Arc::from([0; CHUNK_BYTES])));

type Group = Vec<Option<Arc<[u8]>>>;

/// A long string, as groups of chunks that snapshots and replies share.
///
/// Byte `n` belongs to chunk `n / CHUNK_BYTES`. Whatever is not stored reads as zero: a missing group, a
/// missing chunk, and the tail of a short chunk. What a chunk holds beyond `len` is zero too.
#[derive(Clone, Default)]
pub struct Chunked {
    groups: Vec<Option<Arc<Group>>>,
    len: usize,
    stored_bytes: usize,
}

/// A run of a string's bytes that lie together.
pub enum Span<'a> {
    Packed(&'a [u8]),
    Chunk(&'a Arc<[u8]>, Range<usize>),
    /// At most [`CHUNK_BYTES`] of them.
    Zeros(usize),
}

impl<'a> Span<'a> {
    pub fn len(&self) -> usize {
        match self {
            Span::Packed(bytes) => bytes.len(),
            Span::Chunk(_, range) => range.len(),
            Span::Zeros(len) => *len,
        }
    }

    pub fn bytes(self) -> &'a [u8] {
        match self {
            Span::Packed(bytes) => bytes,
            Span::Chunk(chunk, range) => &chunk[range],
            Span::Zeros(len) => &ZEROS[..len],
        }
    }
}

impl From<&[u8]> for Chunked {
    fn from(bytes: &[u8]) -> Chunked {
        let mut chunked = Chunked { len: bytes.len(), ..Chunked::default() };
        chunked.write_at(0, bytes);
        chunked
    }
}

impl Chunked {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn grow_to(&mut self, len: usize) {
        self.len = self.len.max(len);
    }

    pub(super) fn chunk(&self, index: usize) -> Option<&Arc<[u8]>> {
        self.groups.get(index / GROUP_CHUNKS)?.as_ref()?.get(index % GROUP_CHUNKS)?.as_ref()
    }

    /// The longest span that `range` starts with.
    pub(super) fn first_span(&self, range: Range<usize>) -> Span<'_> {
        let start = range.start % CHUNK_BYTES;
        let end = (start + range.len()).min(CHUNK_BYTES);
        match self.chunk(range.start / CHUNK_BYTES) {
            Some(chunk) if start < chunk.len() => Span::Chunk(chunk, start..end.min(chunk.len())),
            _ => Span::Zeros(end - start),
        }
    }

    /// Overwrites bytes within the string's length.
    pub(super) fn write_at(&mut self, mut offset: usize, mut bytes: &[u8]) {
        debug_assert!(offset + bytes.len() <= self.len);
        while !bytes.is_empty() {
            let start = offset % CHUNK_BYTES;
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - start));
            if start < self.stored_len(offset / CHUNK_BYTES) || *part != ZEROS[..part.len()] {
                self.write_in_chunk(offset / CHUNK_BYTES, start, part);
            }
            offset += part.len();
            bytes = rest;
        }
    }

    /// Gives memory to the bytes from `start` to the end, which are all zero.
    pub(super) fn reserve_from(&mut self, start: usize) {
        for index in start / CHUNK_BYTES..self.len.div_ceil(CHUNK_BYTES) {
            self.write_in_chunk(index, (self.len - index * CHUNK_BYTES).min(CHUNK_BYTES) - 1, &[0]);
        }
    }

    fn stored_len(&self, index: usize) -> usize {
        self.chunk(index).map_or(0, |chunk| chunk.len())
    }

    fn write_in_chunk(&mut self, index: usize, start: usize, part: &[u8]) {
        let old_len = self.stored_len(index);
        let end = start + part.len();
        let group = Arc::make_mut(slot_at(&mut self.groups, index / GROUP_CHUNKS).get_or_insert_default());
        let _visit = HomeGuard::to(Home::tier_for(|| self.len));
        let chunk = match slot_at(group, index % GROUP_CHUNKS) {
            Some(chunk) if end <= old_len => {
                Arc::make_mut(chunk)[start..end].copy_from_slice(part);
                return;
            }
            slot @ None if start == 0 => slot.insert(Arc::from(part)),
            slot => {
                // Doubling keeps a run of small appends linear.
                let mut longer = Arc::<[u8]>::from(&ZEROS[..end.max(2 * old_len).min(CHUNK_BYTES)]);
                let bytes = Arc::make_mut(&mut longer);
                bytes[..old_len].copy_from_slice(slot.as_deref().unwrap_or_default());
                bytes[start..end].copy_from_slice(part);
                slot.insert(longer)
            }
        };
        self.stored_bytes += chunk.len() - old_len;
    }
}

fn slot_at<T>(slots: &mut Vec<Option<T>>, index: usize) -> &mut Option<T> {
    if slots.len() <= index {
        slots.resize_with(index + 1, || None);
    }
    &mut slots[index]
}

impl Object for Chunked {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_empty(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        let bookkeeping_per_chunk = 2 * size_of::<Arc<[u8]>>();
        size_of::<Chunked>()
            + self.groups.capacity() * size_of::<Arc<Group>>()
            + self.stored_bytes.div_ceil(CHUNK_BYTES) * bookkeeping_per_chunk
            + self.stored_bytes
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        const STEP: usize = GROUP_CHUNKS / 32;
        let index = cursor as usize;
        let group = self.groups.get_mut(index / GROUP_CHUNKS)?.as_mut().and_then(Arc::get_mut);
        let chunks = group.and_then(|group| group.get_mut(index % GROUP_CHUNKS..)).into_iter().flatten();
        chunks.take(STEP).flatten().for_each(|chunk| compactor.visit(chunk));
        Some(cursor + STEP as u64).filter(|_| (index + STEP) * CHUNK_BYTES < self.len)
    }

    fn dismantle(&mut self) -> bool {
        while let Some(None) = self.groups.pop() {}
        self.groups.len() <= 1
    }
}

impl Unshare for Chunked {
    fn unshare(&mut self) {
        for group in self.groups.iter_mut().flatten() {
            let _visit = HomeGuard::to(Home::tier_for(|| self.len));
            Arc::make_mut(group).iter_mut().flatten().for_each(|chunk| _ = Arc::make_mut(chunk));
        }
    }
}
