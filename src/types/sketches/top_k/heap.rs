//! The items that a top-k sketch counts highest, as a binary heap with the least at its root.
//!
//! It always has `k` entries, of which those that were never filled have no item and a count of zero. How it settles ties
//! decides which item is dropped next, so it settles them as Redis does.

use crate::fiber;
use crate::types::Unshare;
use crate::types::shared::Shared;

const CHUNK_ENTRIES: usize = 128;

pub type Item = Shared<[u8]>;

#[derive(Clone, Default)]
pub struct Entry {
    pub fingerprint: u32,
    pub count: u32,
    pub item: Option<Item>,
}

#[derive(Clone)]
struct Chunk {
    /// Those of the entries once more, side by side, so that a search compares many at a time.
    fingerprints: Box<[u32]>,
    entries: Box<[Entry]>,
}

#[derive(Clone)]
pub struct Heap {
    len: usize,
    item_bytes: usize,
    chunks: Vec<Shared<Chunk>>,
}

impl Heap {
    pub const ENTRY_BYTES: usize = size_of::<Entry>() + size_of::<u32>();

    /// The chunks start as one, and each is copied when it is first written.
    pub fn new(len: usize) -> Heap {
        let chunk_len = len.min(CHUNK_ENTRIES);
        let blank =
            Chunk { fingerprints: vec![0; chunk_len].into(), entries: vec![Entry::default(); chunk_len].into() };
        Heap { len, item_bytes: 0, chunks: vec![Shared::new(blank); len.div_ceil(CHUNK_ENTRIES)] }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.len * Heap::ENTRY_BYTES + self.item_bytes
    }

    #[inline]
    pub fn get(&self, index: usize) -> &Entry {
        &self.chunks[index / CHUNK_ENTRIES].entries[index % CHUNK_ENTRIES]
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        fiber::stepping(0..self.len).map(|index| self.get(index))
    }

    #[inline]
    pub fn find(&self, fingerprint: u32, item: &[u8]) -> Option<usize> {
        let mut chunks = fiber::stepping(self.chunks.iter().enumerate().rev());
        chunks.find_map(|(number, chunk)| {
            if !chunk.fingerprints.contains(&fingerprint) {
                return None;
            }
            let matches = |entry: &Entry| entry.fingerprint == fingerprint && entry.item.as_deref() == Some(item);
            Some(number * CHUNK_ENTRIES + chunk.entries.iter().rposition(matches)?)
        })
    }

    /// Puts an entry in place of another, with no regard to the order.
    pub fn replace(&mut self, index: usize, entry: Entry) -> Entry {
        let bytes = |entry: &Entry| entry.item.as_ref().map_or(0, |item| item.len() + size_of::<usize>());
        self.item_bytes += bytes(&entry);
        let old = self.exchange(index, entry);
        self.item_bytes -= bytes(&old);
        old
    }

    #[inline]
    fn exchange(&mut self, index: usize, entry: Entry) -> Entry {
        let chunk = Shared::make_mut(&mut self.chunks[index / CHUNK_ENTRIES]);
        chunk.fingerprints[index % CHUNK_ENTRIES] = entry.fingerprint;
        std::mem::replace(&mut chunk.entries[index % CHUNK_ENTRIES], entry)
    }

    /// Gives an entry a new count, and lets it sink to its place. Only its first step passes an equal count.
    pub fn recount(&mut self, mut index: usize, count: u32) {
        Shared::make_mut(&mut self.chunks[index / CHUNK_ENTRIES]).entries[index % CHUNK_ENTRIES].count = count;
        let mut next = self.lesser_child(index).filter(|&child| self.get(child).count <= count);
        if next.is_none() {
            return;
        }
        let sinking = self.exchange(index, Entry::default());
        while let Some(child) = next {
            let rising = self.exchange(child, Entry::default());
            self.exchange(index, rising);
            index = child;
            next = self.lesser_child(index).filter(|&child| self.get(child).count < count);
        }
        self.exchange(index, sinking);
    }

    #[inline]
    fn lesser_child(&self, index: usize) -> Option<usize> {
        let (left, right) = (2 * index + 1, 2 * index + 2);
        if right < self.len && self.get(right).count < self.get(left).count {
            return Some(right);
        }
        (left < self.len).then_some(left)
    }

    /// Frees a few chunks, and says whether that was all.
    pub fn dismantle(&mut self) -> bool {
        self.chunks.truncate(self.chunks.len().saturating_sub(4));
        self.chunks.is_empty()
    }
}

impl Unshare for Heap {
    fn unshare(&mut self) {
        self.chunks.unshare();
    }
}

impl Unshare for Chunk {
    fn unshare(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.item.unshare());
    }
}
