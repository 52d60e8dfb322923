//! What Bloom and cuckoo filters have in common: a stack of layers that moves between servers as a header and chunks.
//!
//! A chunk is a run of one layer's bytes. Its offset counts through all the layers, oldest first.

use std::ops::Range;

use smallvec::SmallVec;

use super::pages::Pages;

const MAX_CHUNK_BYTES: usize = 16 << 20;

/// Most filters have one layer, which then needs no allocation of its own.
pub(super) type Stack<T> = SmallVec<[T; 1]>;

/// Why a chunk has no place in a filter.
#[derive(Debug, PartialEq, Eq)]
pub enum Misfit {
    StartsOutside,
    EndsOutside,
}

pub struct Chunk<'a> {
    layer: &'a Pages,
    range: Range<usize>,
}

impl Chunk<'_> {
    pub fn size_bytes(&self) -> usize {
        self.range.len()
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.layer.pieces(self.range.clone())
    }
}

pub trait Layered {
    /// All of the filter but the bytes of its layers.
    fn header(&self) -> Vec<u8>;

    fn arrays(&self) -> impl Iterator<Item = &Pages>;

    fn array_mut(&mut self, layer: usize) -> &mut Pages;

    /// What the layers take once every page has been written.
    fn size_bytes(&self) -> u64 {
        self.arrays().map(|array| array.len() as u64).sum()
    }

    fn chunk_at(&self, offset: usize) -> Option<Chunk<'_>> {
        let (_, layer, start) = locate(self.arrays(), offset)?;
        Some(Chunk { layer, range: start..layer.len().min(start + MAX_CHUNK_BYTES) })
    }

    fn load_chunk(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Misfit> {
        let (index, layer, start) = locate(self.arrays(), offset).ok_or(Misfit::StartsOutside)?;
        if bytes.len() > layer.len() - start {
            return Err(Misfit::EndsOutside);
        }
        self.array_mut(index).write(start, bytes);
        Ok(())
    }
}

/// The layer that `offset` is in, with its index, and the place within it.
fn locate<'a>(layers: impl Iterator<Item = &'a Pages>, mut offset: usize) -> Option<(usize, &'a Pages, usize)> {
    for (index, layer) in layers.enumerate() {
        if offset < layer.len() {
            return Some((index, layer, offset));
        }
        offset -= layer.len();
    }
    None
}

/// Takes the next field off the front of a header.
pub(super) fn take<const N: usize>(header: &mut &[u8]) -> Option<[u8; N]> {
    header.split_off(..N)?.try_into().ok()
}

pub(super) fn memory<T>(layers: &Stack<T>, array: fn(&T) -> &Pages) -> usize {
    let spilled_layers = if layers.spilled() { layers.capacity() } else { 0 };
    spilled_layers * size_of::<T>() + layers.iter().map(|layer| array(layer).memory()).sum::<usize>()
}

/// Frees a slice of a stack of layers, and says whether that was all.
pub(super) fn dismantle<T>(layers: &mut Stack<T>, array: fn(&mut T) -> &mut Pages) -> bool {
    const SMALL_LAYERS: usize = 256;
    for _ in 0..SMALL_LAYERS {
        if !layers.last_mut().is_some_and(|layer| array(layer).dismantle()) {
            break;
        }
        layers.pop();
    }
    layers.is_empty()
}
