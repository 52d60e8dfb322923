//! A vector that is cloned by pointer, and copies one chunk when a clone is written to.

use std::ops::{Index, IndexMut};

use crate::memory::Compactor;
use crate::types::{Shared, Unshare};

const CHUNK_LEN: usize = 128;

#[derive(Clone)]
pub struct Chunked<T> {
    /// All but the last are full, and none is empty.
    chunks: Shared<Vec<Shared<Vec<T>>>>,
    len: usize,
}

impl<T: Clone> Chunked<T> {
    pub fn new() -> Chunked<T> {
        Chunked { chunks: Shared::default(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, item: T) {
        let chunks = Shared::make_mut(&mut self.chunks);
        match chunks.get_mut(self.len / CHUNK_LEN) {
            Some(chunk) => Shared::make_mut(chunk).push(item),
            None => chunks.push(Shared::new(vec![item])),
        }
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<T> {
        let chunks = Shared::make_mut(&mut self.chunks);
        let item = Shared::make_mut(chunks.last_mut()?).pop();
        chunks.pop_if(|chunk| chunk.is_empty());
        self.len -= 1;
        item
    }

    /// Shows the blocks of the few items from `cursor` on, which `each` knows, and returns the next cursor.
    pub fn compact(&mut self, cursor: u64, compactor: &mut Compactor, each: fn(&mut T, &mut Compactor)) -> Option<u64> {
        const STEP: usize = CHUNK_LEN / 16;
        let index = cursor as usize;
        let chunks = Shared::get_mut(&mut self.chunks)?;
        let chunk = chunks.get_mut(index / CHUNK_LEN)?;
        if index.is_multiple_of(CHUNK_LEN)
            && let Some(items) = compactor.enter(chunk)
        {
            compactor.visit(items);
        }
        let items = Shared::get_mut(chunk).and_then(|items| items.get_mut(index % CHUNK_LEN..));
        items.into_iter().flatten().take(STEP).for_each(|item| each(item, compactor));
        Some(cursor + STEP as u64).filter(|&next| next < self.len as u64)
    }

    /// Frees one chunk of a vector that is being discarded, and returns whether little is left.
    pub fn dismantle(&mut self) -> bool {
        Shared::get_mut(&mut self.chunks).is_none_or(|chunks| chunks.pop().is_none())
    }
}

impl<T> Index<usize> for Chunked<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.chunks[index / CHUNK_LEN][index % CHUNK_LEN]
    }
}

impl<T: Clone> IndexMut<usize> for Chunked<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        let chunk = &mut Shared::make_mut(&mut self.chunks)[index / CHUNK_LEN];
        &mut Shared::make_mut(chunk)[index % CHUNK_LEN]
    }
}

impl<T: Clone + Unshare> Unshare for Chunked<T> {
    fn unshare(&mut self) {
        self.chunks.unshare();
    }
}
