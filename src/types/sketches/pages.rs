//! The array of bytes that holds a sketch's bits or counters.
//!
//! A long one lies in pages, and those in groups. So a snapshot shares it by copying a pointer for each 2 MB, and a write
//! then copies one page. A page takes no memory until it is written, so making a huge sketch takes no time.

use std::ops::Range;

use crate::fiber;
use crate::memory::Burst;
use crate::types::Unshare;
use crate::types::custom::Sink;
use crate::types::shared::{Shared, unshare, unshare_cloning};

/// With its count of references, a page fills a block of 4 KB. No cell of 4 or 8 bytes lies across two pages.
pub const PAGE_BYTES: usize = 4096 - size_of::<usize>();
const GROUP_PAGES: usize = 512;

/// Up to this size an array is one block, which is quicker to reach and takes only microseconds to copy.
const MAX_FLAT_BYTES: usize = 16 * PAGE_BYTES;

static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

type Page = Shared<[u8]>;
type Group = Shared<[Option<Page>]>;

#[derive(Clone)]
pub enum Pages {
    One(Page),
    Many(Directory),
}

#[derive(Clone)]
pub struct Directory {
    len: usize,
    heap_bytes: usize,
    groups: Vec<Option<Group>>,
}

impl Directory {
    #[inline]
    fn page(&self, index: usize) -> Option<&[u8]> {
        self.groups[index / GROUP_PAGES].as_ref()?[index % GROUP_PAGES].as_deref()
    }

    /// The page, if it was written before and no snapshot shares it.
    #[inline(always)]
    fn own_page(&mut self, index: usize) -> Option<&mut [u8]> {
        let group = Shared::get_mut(self.groups[index / GROUP_PAGES].as_mut()?)?;
        Shared::get_mut(group[index % GROUP_PAGES].as_mut()?)
    }

    fn page_mut(&mut self, index: usize) -> &mut [u8] {
        let group = self.groups[index / GROUP_PAGES].get_or_insert_with(|| {
            let pages = (self.len.div_ceil(PAGE_BYTES) - index / GROUP_PAGES * GROUP_PAGES).min(GROUP_PAGES);
            self.heap_bytes += pages * size_of::<Option<Page>>();
            std::iter::repeat_n(None, pages).collect()
        });
        unshare(unshare_cloning(group)[index % GROUP_PAGES].get_or_insert_with(|| {
            let bytes = (self.len - index * PAGE_BYTES).min(PAGE_BYTES);
            self.heap_bytes += bytes + size_of::<usize>();
            fiber::step_over(bytes);
            Page::from(&ZEROS[..bytes])
        }))
    }
}

impl Pages {
    pub fn zeroed(len: usize) -> Pages {
        if len <= MAX_FLAT_BYTES {
            fiber::step_over(len);
            return Pages::One(std::iter::repeat_n(0, len).collect());
        }
        let groups = vec![None; len.div_ceil(GROUP_PAGES * PAGE_BYTES)];
        Pages::Many(Directory { len, heap_bytes: size_of_val(&groups[..]), groups })
    }

    pub fn len(&self) -> usize {
        match self {
            Pages::One(page) => page.len(),
            Pages::Many(directory) => directory.len,
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Pages::One(page) => page.len(),
            Pages::Many(directory) => directory.heap_bytes,
        }
    }

    /// The bytes from `at` to the end of their block, unless that was never written.
    #[inline]
    pub fn written_from(&self, at: usize) -> Option<&[u8]> {
        match self {
            Pages::One(page) => Some(&page[at..]),
            Pages::Many(directory) => Some(&directory.page(at / PAGE_BYTES)?[at % PAGE_BYTES..]),
        }
    }

    /// A page's worth of bytes from `start`, which is a multiple of that, unless they were never written.
    pub fn written_page(&self, start: usize) -> Option<&[u8]> {
        self.written_from(start).map(|rest| &rest[..rest.len().min(PAGE_BYTES)])
    }

    #[inline]
    pub fn prefetch(&self, at: usize, burst: &mut Burst) {
        if let Some(rest) = self.written_from(at) {
            burst.add(rest.as_ptr());
        }
    }

    #[inline(never)]
    fn rest_of_page_mut(&mut self, at: usize) -> &mut [u8] {
        match self {
            Pages::One(page) => &mut unshare(page)[at..],
            Pages::Many(directory) => &mut directory.page_mut(at / PAGE_BYTES)[at % PAGE_BYTES..],
        }
    }

    /// One item of the array, when it is taken as cells of `N` bytes.
    #[inline]
    pub fn cell<const N: usize>(&self, index: usize) -> [u8; N] {
        self.written_from(index * N).map_or([0; N], |bytes| *bytes.first_chunk().expect("a cell lies in one page"))
    }

    /// Changes one [cell](Pages::cell).
    #[inline(always)]
    pub fn update<const N: usize, T>(&mut self, index: usize, change: impl FnOnce(&mut [u8; N]) -> T) -> T {
        let at = index * N;
        let own_rest = match self {
            Pages::One(page) => Shared::get_mut(page).map(|page| &mut page[at..]),
            Pages::Many(directory) => directory.own_page(at / PAGE_BYTES).map(|page| &mut page[at % PAGE_BYTES..]),
        };
        let rest = match own_rest {
            Some(rest) => rest,
            None => self.rest_of_page_mut(at),
        };
        change(rest.first_chunk_mut().expect("a cell lies in one page"))
    }

    /// The bytes in `range`, a page at a time.
    #[inline]
    pub fn pieces(&self, mut range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let at = range.clone().next()?;
            let rest = self.written_from(at).unwrap_or_else(|| &ZEROS[at % PAGE_BYTES..]);
            let piece = &rest[..rest.len().min(range.len())];
            range.start += piece.len();
            Some(piece)
        })
    }

    /// Overwrites the bytes from `at` on. Zeros do not make a page take memory.
    pub fn write(&mut self, mut at: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(bytes.len().min(PAGE_BYTES - at % PAGE_BYTES));
            fiber::step_over(piece.len());
            if self.written_from(at).is_some() || piece != &ZEROS[..piece.len()] {
                self.rest_of_page_mut(at)[..piece.len()].copy_from_slice(piece);
            }
            at += piece.len();
            bytes = rest;
        }
    }

    /// Saves the array as one string.
    pub async fn save(&self, sink: &mut dyn Sink) {
        match self {
            Pages::One(page) => sink.bytes(page),
            Pages::Many(directory) => {
                sink.begin_bytes(directory.len);
                for piece in self.pieces(0..directory.len) {
                    sink.more_bytes(piece);
                    sink.breathe().await;
                }
            }
        }
        sink.breathe().await;
    }

    /// Frees a group, or says that none is left.
    pub fn dismantle(&mut self) -> bool {
        let Pages::Many(directory) = self else { return true };
        std::iter::from_fn(|| directory.groups.pop()).flatten().next().is_none()
    }

    /// Drops the array in the steps of a fiber.
    pub fn discard(mut self) {
        while !self.dismantle() {
            fiber::steps(GROUP_PAGES);
        }
    }
}

impl From<&[u8]> for Pages {
    fn from(bytes: &[u8]) -> Pages {
        let mut pages = Pages::zeroed(bytes.len());
        pages.write(0, bytes);
        pages
    }
}

impl Unshare for Pages {
    fn unshare(&mut self) {
        match self {
            Pages::One(page) => page.unshare(),
            Pages::Many(directory) => directory.groups.unshare(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn contents(pages: &Pages) -> Vec<u8> {
        pages.pieces(0..pages.len()).collect::<Vec<_>>().concat()
    }

    #[test]
    fn a_write_beside_a_snapshot_copies_one_page() {
        let mut pages = Pages::from(&vec![1; 3 * GROUP_PAGES * PAGE_BYTES][..]);
        let snapshot = pages.clone();
        pages.update(7, |cell| *cell = [2]);
        let address = |pages: &Pages, at| pages.written_from(at).map(<[u8]>::as_ptr);
        let starts = (0..pages.len()).step_by(PAGE_BYTES);
        assert_eq!(starts.filter(|&at| address(&pages, at) != address(&snapshot, at)).count(), 1);
        assert_eq!((pages.cell(7), snapshot.cell(7)), ([2], [1]));
        assert_eq!(std::iter::repeat_with(|| pages.dismantle()).take_while(|is_done| !is_done).count(), 3);
    }

    proptest! {
        #[test]
        fn holds_what_a_vector_holds(
            len in prop_oneof![1..20usize, MAX_FLAT_BYTES - 1..MAX_FLAT_BYTES + 2],
            writes in prop::collection::vec((any::<usize>(), 0..2 * PAGE_BYTES, 0..3u8), 0..8),
        ) {
            let mut pages = Pages::zeroed(len);
            let mut model = vec![0; len];
            for (at, count, byte) in writes {
                let range = at % len..len.min(at % len + count);
                model[range.clone()].fill(byte);
                pages.write(range.start, &model[range]);
                prop_assert_eq!(contents(&pages), &model[..]);
            }
        }
    }
}
