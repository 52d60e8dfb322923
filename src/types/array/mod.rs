//! Arrays: strings at any 64-bit indices, with holes between them that take no memory.
//!
//! The indices and the elements are kept apart. The elements lie packed in the order of their indices, in the blocks that a
//! list is made of, so a hole leaves no trace among them. The [`Indices`] say which indices are in use, and how many of those
//! come before a given one. That number, its *rank*, is the place of its element. Both parts are trees that share their chunks.
//!
//! An array is always boxed. No packed bytes stand for the empty array of a new key.

mod indices;
mod slice;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use self::indices::Indices;
pub use self::slice::Shape;
use super::compaction::in_turn;
use super::element::Element;
use super::list::{self, Blocks};
use super::sequence::{DISMANTLE_BUDGET, Dismantle, End};
use super::{Cell, Holder, Object, Stored, StoredMut, Value, unshare_fields};
use crate::config::Config;
use crate::fiber;
use crate::memory::Compactor;
use crate::resp::float;

/// So that the length, which is one more, fits 64 bits.
pub const MAX_INDEX: u64 = u64::MAX - 1;

/// A look-up goes through half a block at most.
const BLOCK_LEN: i64 = 64;

/// How the indices are kept.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How many indices a slice of a new array covers: a power of two, up to 65,536.
    slice_size: usize,
    /// A slice with more elements than this becomes dense.
    max_sparse: usize,
    /// A slice that is left with no more than this becomes sparse again.
    min_sparse: usize,
}

impl From<&Config> for Limits {
    #[inline]
    fn from(config: &Config) -> Limits {
        Limits {
            slice_size: config.array_slice_size,
            max_sparse: config.array_sparse_kmax,
            min_sparse: config.array_sparse_kmin.min(config.array_sparse_kmax),
        }
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { slice_size: 4096, max_sparse: 10, min_sparse: 5 }
    }
}

data_type!(
    /// A sparse array of strings, with a cursor for appending.
    Array: Array
);

#[derive(Clone)]
struct Contents {
    indices: Indices,
    elements: Blocks,
    cursor: u64,
}

impl<C: Holder> Array<C> {
    #[inline]
    fn contents(&self) -> Option<&Contents> {
        match self.0.stored() {
            Stored::Packed(_) => None,
            Stored::Boxed(object) => Some(object.cast()),
        }
    }

    /// The number of elements.
    pub fn count(&self) -> usize {
        self.contents().map_or(0, |contents| contents.elements.len)
    }

    /// One more than the highest index in use.
    pub fn length(&self) -> u64 {
        self.contents().and_then(|contents| contents.indices.last()).map_or(0, |last| last + 1)
    }

    /// Where the next element is appended. It is past [`MAX_INDEX`] once none can be.
    pub fn cursor(&self) -> u64 {
        self.contents().map_or(0, |contents| contents.cursor)
    }

    pub fn get(&self, index: u64) -> Option<Element<'_>> {
        let contents = self.contents()?;
        contents.elements.onward(contents.indices.rank(index).ok()?, End::Front).next()?.next()
    }

    /// The number of elements in `range`, in logarithmic time.
    pub fn count_in(&self, range: RangeInclusive<u64>) -> usize {
        self.contents().map_or(0, |contents| contents.indices.ranks(range).len())
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, Element<'_>)> {
        self.walk(0..=MAX_INDEX, End::Front)
    }

    /// The elements in `range` with their indices, starting at the end `from`.
    pub fn walk(&self, range: RangeInclusive<u64>, from: End) -> impl Iterator<Item = (u64, Element<'_>)> {
        let walk = self.contents().and_then(|contents| {
            let ranks = contents.indices.ranks(range.clone());
            let blocks = contents.elements.onward(from.next(&mut ranks.clone())?, from);
            let indices = contents.indices.walk(from.next(&mut range.clone())?, from);
            Some(indices.zip(blocks.flat_map(move |block| from.walk(block))).take(ranks.len()))
        });
        fiber::stepping(walk.into_iter().flatten())
    }

    /// As [`Array::walk`], with `None` for each hole.
    pub fn walk_with_holes(&self, range: RangeInclusive<u64>, from: End) -> impl Iterator<Item = Option<Element<'_>>> {
        let mut elements = self.walk(range.clone(), from).peekable();
        let indices = fiber::stepping(from.walk(range));
        indices.map(move |index| elements.next_if(|&(found, _)| found == index).map(|(_, element)| element))
    }

    /// The indices of the `count` places that were appended to last, as two ranges with the older first. They run back from the
    /// cursor, or from the end if that is at zero, and go on at the end when they reach the start.
    pub fn latest(&self, count: usize) -> impl DoubleEndedIterator<Item = RangeInclusive<u64>> + use<C> {
        let end = if self.cursor() == 0 { self.length() } else { self.cursor() };
        ranges_before(end, count.min(self.count()) as u64, self.length())
    }

    /// How many indices each slice covers.
    pub fn slice_size(&self) -> usize {
        self.contents().map_or(0, |contents| contents.indices.slice_size())
    }

    /// The number of slices that have an element.
    pub fn slice_count(&self) -> usize {
        self.contents().map_or(0, |contents| contents.indices.slice_count())
    }

    pub fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.contents().into_iter().flat_map(|contents| contents.indices.shapes())
    }
}

impl<C: Cell> Array<C> {
    fn contents_mut(&mut self, limits: Limits) -> &mut Contents {
        if self.contents().is_none() {
            let contents = Contents { indices: Indices::new(limits), elements: Blocks::chained(), cursor: 0 };
            self.0.set_boxed(Box::new(contents));
        }
        let StoredMut::Boxed(object) = self.0.stored_mut() else { unreachable!("the array has been boxed") };
        object.cast_mut()
    }

    /// Returns whether `index`, which is at most [`MAX_INDEX`], was a hole.
    pub fn set(&mut self, index: u64, string: &[u8], limits: Limits) -> bool {
        fiber::step_over(string.len());
        let Contents { indices, elements, .. } = self.contents_mut(limits);
        let block_limits = list::Limits::new(BLOCK_LEN);
        let rank = match indices.rank(index) {
            Ok(rank) => {
                elements.splice(rank..rank + 1, Element::new(string), block_limits);
                return false;
            }
            Err(rank) => rank,
        };
        indices.insert(index, limits);
        if rank == elements.len {
            elements.push(End::Back, string, block_limits);
        } else {
            elements.splice(rank..rank, Element::new(string), block_limits);
        }
        true
    }

    /// Removes the elements in `range`, and counts them. The holes there take no time.
    pub fn remove(&mut self, range: RangeInclusive<u64>, limits: Limits) -> usize {
        fiber::step();
        let Contents { indices, elements, .. } = self.contents_mut(limits);
        let ranks = indices.ranks(range.clone());
        if !ranks.is_empty() {
            indices.remove(range, limits);
            elements.cut(ranks.clone());
        }
        ranks.len()
    }

    pub fn set_cursor(&mut self, cursor: u64, limits: Limits) {
        self.contents_mut(limits).cursor = cursor;
    }

    /// Appends to a ring of `size` places, and returns the index.
    pub fn push_to_ring(&mut self, size: u64, string: &[u8], limits: Limits) -> u64 {
        let index = self.cursor() % size;
        self.set(index, string, limits);
        self.set_cursor(index + 1, limits);
        index
    }

    /// Prepares the array to be a ring of `size` places. An array does not know its former size, but takes its length for that.
    ///
    /// If it is too long, or has wrapped around short of `size`, its latest elements are moved to the start, with the oldest first.
    /// Whatever is older than a hole is dropped.
    pub fn fit_ring(&mut self, size: u64, limits: Limits) {
        let length = self.length();
        let has_wrapped = (1..length).contains(&self.cursor());
        if length == 0 || length == size || (length < size && !has_wrapped) {
            return;
        }
        let end = self.cursor().checked_sub(1).map_or(length, |latest| latest % length + 1);
        let newest_first = ranges_before(end, size.min(length), length).rev();
        let kept =
            newest_first.flat_map(|range| self.walk_with_holes(range, End::Back)).map_while(|place| place).count();

        let mut ring = Array(Value::default());
        let elements = ranges_before(end, kept as u64, length).flat_map(|range| self.walk(range, End::Front));
        for (index, (_, element)) in (0..).zip(elements) {
            element.with_bytes(|string| ring.set(index, string, limits));
        }
        ring.set_cursor(kept as u64, limits);
        std::mem::swap(self.contents_mut(limits), ring.contents_mut(limits));
        while !ring.contents_mut(limits).dismantle() {
            fiber::pause_if_due();
        }
    }
}

/// The `count` indices before `end` in a ring of `length` places, which is at least `count`. The older range is first.
fn ranges_before(end: u64, count: u64, length: u64) -> impl DoubleEndedIterator<Item = RangeInclusive<u64>> {
    let unwrapped = count.min(end);
    let ranges = [length - (count - unwrapped)..length, end - unwrapped..end];
    ranges.into_iter().filter(|range| !range.is_empty()).map(|range| range.start..=range.end - 1)
}

/// The element that Redis holds as this double, if it can: it has no room for the two lowest bits.
pub fn spell_double(number: f64) -> Vec<u8> {
    let mut text = Vec::new();
    float::write(f64::from_bits(number.to_bits() & !0b11), &mut text);
    if text.iter().all(|byte| matches!(byte, b'-' | b'0'..=b'9')) {
        text.extend_from_slice(b".0");
    }
    text
}

impl Object for Contents {
    fn encoding(&self) -> &'static str {
        "sliced-array"
    }

    fn is_empty(&self) -> bool {
        self.elements.len == 0
    }

    fn memory(&self) -> usize {
        size_of::<Contents>() - size_of::<Blocks>() + self.indices.memory() + self.elements.memory()
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn dismantle(&mut self) -> bool {
        self.elements.dismantle() && self.indices.dismantle(&mut { DISMANTLE_BUDGET })
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        in_turn([&mut self.indices, self.elements.blocks_mut()], cursor, compactor)
    }
}

unshare_fields!(Contents: indices, elements);
