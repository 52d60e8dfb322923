//! Which indices are in use among some thousands that follow one another.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::Limits;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::sequence::{Dismantle, End, Span};
use crate::types::unshare_fields;

const WORD_BITS: usize = u64::BITS as usize;

/// Its methods take any index, but for those that change it.
#[derive(Clone)]
pub(super) struct Slice {
    /// The first index that it covers. The others are kept as offsets from this.
    base: u64,
    offsets: Offsets,
}

#[derive(Clone)]
enum Offsets {
    /// In order.
    Sparse(SmallVec<[u16; 8]>),
    Dense(Bitmap),
}

/// A bit for each offset, from the first word that has had one set to the last.
#[derive(Clone, Default)]
struct Bitmap {
    words: Box<[u64]>,
    first_word: u16,
    count: u32,
}

/// What `ARINFO` tells of a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub is_dense: bool,
    pub count: usize,
    /// How many indices it has room for.
    pub capacity: usize,
}

impl Slice {
    pub fn new(base: u64) -> Slice {
        Slice { base, offsets: Offsets::Sparse(SmallVec::new()) }
    }

    pub fn shape(&self) -> Shape {
        let (is_dense, capacity) = match &self.offsets {
            Offsets::Sparse(offsets) => (false, offsets.capacity()),
            Offsets::Dense(bitmap) => (true, bitmap.words.len() * WORD_BITS),
        };
        Shape { is_dense, count: self.weight(), capacity }
    }

    pub fn memory(&self) -> usize {
        match &self.offsets {
            // Not by capacity, which a copy does not keep.
            Offsets::Sparse(offsets) if offsets.len() > offsets.inline_size() => size_of_val(&offsets[..]),
            Offsets::Sparse(_) => 0,
            Offsets::Dense(bitmap) => size_of_val(&*bitmap.words),
        }
    }

    /// As [`Indices::rank`](super::Indices::rank), within the slice.
    pub fn rank(&self, index: u64) -> Result<usize, usize> {
        let offset = index.checked_sub(self.base).ok_or(0usize)?;
        let offset = u16::try_from(offset).map_err(|_| self.weight())?;
        match &self.offsets {
            Offsets::Sparse(offsets) => offsets.binary_search(&offset),
            Offsets::Dense(bitmap) => bitmap.rank(offset),
        }
    }

    /// The first index from `start` on, on a walk away from the end `from`.
    pub fn next(&self, start: u64, from: End) -> Option<u64> {
        let offset = match from {
            End::Front => u16::try_from(start.saturating_sub(self.base)).ok()?,
            End::Back => u16::try_from(start.checked_sub(self.base)?).unwrap_or(u16::MAX),
        };
        let found = match (&self.offsets, from) {
            (Offsets::Sparse(offsets), End::Front) => *offsets.get(offsets.partition_point(|&other| other < offset))?,
            (Offsets::Sparse(offsets), End::Back) => {
                *offsets[..offsets.partition_point(|&other| other <= offset)].last()?
            }
            (Offsets::Dense(bitmap), End::Front) => bitmap.first_in(offset..=u16::MAX, from)?,
            (Offsets::Dense(bitmap), End::Back) => bitmap.first_in(0..=offset, from)?,
        };
        Some(self.base + u64::from(found))
    }

    pub fn walk(&self, start: u64, from: End) -> impl Iterator<Item = u64> {
        std::iter::successors(self.next(start, from), move |&index| {
            self.next(index.checked_add_signed(if from == End::Front { 1 } else { -1 })?, from)
        })
    }

    /// Adds an index that the slice covers and lacks.
    pub fn insert(&mut self, index: u64, limits: Limits) {
        let offset = self.offset_of(index);
        match &mut self.offsets {
            Offsets::Sparse(offsets) if offsets.len() < limits.max_sparse => {
                offsets.insert(offsets.partition_point(|&other| other < offset), offset);
            }
            Offsets::Sparse(offsets) => {
                let mut bitmap = Bitmap::default();
                for &offset in offsets.iter().chain([&offset]) {
                    bitmap.insert(offset);
                }
                self.offsets = Offsets::Dense(bitmap);
            }
            Offsets::Dense(bitmap) => bitmap.insert(offset),
        }
    }

    /// Removes the indices in `range`, which the slice covers, and counts them.
    pub fn remove(&mut self, range: RangeInclusive<u64>, limits: Limits) -> usize {
        let before = self.weight();
        let range = self.offset_of(*range.start())..=self.offset_of(*range.end());
        match &mut self.offsets {
            Offsets::Sparse(offsets) => offsets.retain(|offset| !range.contains(offset)),
            Offsets::Dense(bitmap) => {
                bitmap.remove(range);
                if self.weight() <= limits.min_sparse {
                    let offsets = self.walk(self.base, End::Front).map(|index| self.offset_of(index)).collect();
                    self.offsets = Offsets::Sparse(offsets);
                }
            }
        }
        before - self.weight()
    }

    fn offset_of(&self, index: u64) -> u16 {
        u16::try_from(index - self.base).expect("the slice covers the index")
    }
}

impl Bitmap {
    fn rank(&self, offset: u16) -> Result<usize, usize> {
        let at = (usize::from(offset) / WORD_BITS).checked_sub(self.first_word.into()).ok_or(0usize)?;
        let word = self.words.get(at).ok_or(self.count as usize)?;
        let bit = 1 << (usize::from(offset) % WORD_BITS);
        let ones = |words: &[u64]| words.iter().map(|word| word.count_ones()).sum::<u32>();
        // Counting from the nearer end makes appending quick.
        let before =
            if at < self.words.len() / 2 { ones(&self.words[..at]) } else { self.count - ones(&self.words[at..]) };
        let rank = (before + (word & (bit - 1)).count_ones()) as usize;
        if word & bit != 0 { Ok(rank) } else { Err(rank) }
    }

    /// The place in `words` of each word that `range` meets, with the bits of it that are in the range.
    fn masks(&self, range: RangeInclusive<u16>) -> impl DoubleEndedIterator<Item = (usize, u64)> + use<> {
        let first_word = usize::from(self.first_word);
        let low = usize::from(*range.start());
        let high = usize::from(*range.end());
        ((low / WORD_BITS).max(first_word)..(high / WORD_BITS + 1).min(first_word + self.words.len())).map(
            move |word| {
                let from_low = u64::MAX << low.saturating_sub(word * WORD_BITS);
                let to_high = u64::MAX >> (word * WORD_BITS + WORD_BITS - 1).saturating_sub(high);
                (word - first_word, from_low & to_high)
            },
        )
    }

    /// The offset in `range` that is nearest the end `from`.
    fn first_in(&self, range: RangeInclusive<u16>, from: End) -> Option<u16> {
        let mut words = from.walk(self.masks(range)).map(|(at, mask)| (at, self.words[at] & mask));
        let (at, bits) = words.find(|&(_, bits)| bits != 0)?;
        let bit = if from == End::Front { bits.trailing_zeros() } else { bits.ilog2() };
        Some(((usize::from(self.first_word) + at) * WORD_BITS + bit as usize) as u16)
    }

    fn insert(&mut self, offset: u16) {
        let word = usize::from(offset) / WORD_BITS;
        let old_start = if self.words.is_empty() { word } else { self.first_word.into() };
        let start = old_start.min(word);
        let len = (old_start + self.words.len()).max(word + 1) - start;
        if len > self.words.len() {
            let mut words = vec![0; len];
            words[old_start - start..][..self.words.len()].copy_from_slice(&self.words);
            self.words = words.into();
            self.first_word = start as u16;
        }
        self.words[word - start] |= 1 << (usize::from(offset) % WORD_BITS);
        self.count += 1;
    }

    fn remove(&mut self, range: RangeInclusive<u16>) {
        for (at, mask) in self.masks(range) {
            self.count -= (self.words[at] & mask).count_ones();
            self.words[at] &= !mask;
        }
    }
}

impl Span for Slice {
    type Key = u64;

    fn key(&self) -> &u64 {
        &self.base
    }

    fn weight(&self) -> usize {
        match &self.offsets {
            Offsets::Sparse(offsets) => offsets.len(),
            Offsets::Dense(bitmap) => bitmap.count as usize,
        }
    }
}

impl Dismantle for Slice {}

impl Compact for Slice {
    fn compact(&mut self, _: u64, compactor: &mut Compactor) -> Option<u64> {
        if let Offsets::Dense(bitmap) = &mut self.offsets {
            compactor.visit(&mut bitmap.words);
        }
        None
    }
}

unshare_fields!(Slice);
