//! The records of one segment, packed into pages.
//!
//! Pages have one size, so that a growing table leaves no half-empty size classes behind it in the
//! allocator. A record never spans two:
//!
//! ```text
//! short record   key length (1) | value length (1) | key | value     among others in a page
//! long record    0xFF (1) | key length (8) | key | value             alone in a page of its own size
//! ```

use std::iter::repeat_n;
use std::ops::Range;

use crate::memory::{Burst, Compactor};
use crate::types::shared::{Shared, unshare, unshare_cloning};
use crate::types::unshare_fields;

const OFFSET_BITS: u32 = 10;
const MAX_PAGES: usize = 1 << (u16::BITS - OFFSET_BITS);
/// What [`Shared`] adds to an allocation.
pub(super) const COUNT_BYTES: usize = size_of::<usize>();
const PAGE_BYTES: usize = (1 << OFFSET_BITS) - COUNT_BYTES;
const FIRST_PAGE_BYTES: usize = 128 - COUNT_BYTES;
/// An arena takes no more records at this many pages. The margin to `MAX_PAGES` lets the same records
/// be packed again in the worst order.
const FULL_PAGES: u8 = 44;
const PAGE_TABLE_STEP: usize = 4;

const SHORT_HEADER_BYTES: usize = 2;
const MAX_SHORT_BYTES: usize = 160;
const LONG_MARK: u8 = 0xFF;
const LONG_HEADER_BYTES: usize = 9;

type Page = Shared<[u8]>;

/// Where a record starts: a page's number, then an offset in it.
#[derive(Clone, Copy)]
pub(super) struct Address(pub u16);

impl Address {
    fn new(page: usize, offset: usize) -> Address {
        assert!(page < MAX_PAGES, "a full segment is split before it takes a record");
        Address((page << OFFSET_BITS | offset) as u16)
    }

    fn page(self) -> usize {
        usize::from(self.0 >> OFFSET_BITS)
    }

    fn offset(self) -> usize {
        usize::from(self.0) % (1 << OFFSET_BITS)
    }
}

#[derive(Clone)]
pub(super) struct Arena {
    pages: Shared<[Option<Page>]>,
    /// The heap bytes of the pages.
    page_bytes: usize,
    /// The bytes of the short records that are in use, and of those that were released.
    live_bytes: u16,
    dead_bytes: u16,
    /// Where the next short record goes, and how much room is left there.
    tail: Address,
    room_bytes: u16,
    page_count: u8,
    /// Whether pages start small and double, which suits a table that may never fill one.
    frugal: bool,
}

impl Arena {
    pub fn new(frugal: bool) -> Arena {
        Arena {
            pages: repeat_n(None, PAGE_TABLE_STEP).collect(),
            page_bytes: 0,
            live_bytes: 0,
            dead_bytes: 0,
            tail: Address(0),
            room_bytes: 0,
            page_count: 0,
            frugal,
        }
    }

    pub fn is_full(&self) -> bool {
        self.page_count >= FULL_PAGES
    }

    /// Whether the records of both would leave one arena with plenty of room.
    pub fn fits_with(&self, other: &Arena) -> bool {
        self.page_count + other.page_count <= FULL_PAGES / 2
    }

    /// Whether enough was released to pay for packing the rest again.
    pub fn is_wasteful(&self) -> bool {
        usize::from(self.dead_bytes) > usize::from(self.live_bytes / 2) + MAX_SHORT_BYTES
    }

    pub fn memory(&self) -> usize {
        COUNT_BYTES + size_of_val(&*self.pages) + self.page_bytes
    }

    pub fn compact(&mut self, compactor: &mut Compactor) {
        compactor.visit(&mut self.pages);
        Shared::get_mut(&mut self.pages).into_iter().flatten().flatten().for_each(|page| compactor.visit(page));
    }

    #[inline]
    pub fn get(&self, address: Address) -> (&[u8], &[u8]) {
        let record = &self.page(address)[address.offset()..];
        let (key, value) = layout(record);
        (&record[key], &record[value])
    }

    #[inline]
    pub fn value_mut(&mut self, address: Address) -> &mut [u8] {
        let record = self.bytes_mut(address);
        let (_, value) = layout(record);
        &mut record[value]
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Address {
        let len = SHORT_HEADER_BYTES + key.len() + value.len();
        if len > MAX_SHORT_BYTES {
            return self.add_page(long_record(key, value));
        }
        if len > usize::from(self.room_bytes) {
            self.open_tail(len);
        }
        let address = self.tail;
        let (header, body) = self.bytes_mut(address)[..len].split_at_mut(SHORT_HEADER_BYTES);
        header.copy_from_slice(&[key.len() as u8, value.len() as u8]);
        body[..key.len()].copy_from_slice(key);
        body[key.len()..].copy_from_slice(value);
        self.tail.0 += len as u16;
        self.room_bytes -= len as u16;
        self.live_bytes += len as u16;
        address
    }

    /// Takes a record of another arena. A long one is shared, not copied.
    pub fn adopt(&mut self, source: &Arena, address: Address) -> Address {
        let page = source.page(address);
        if page[address.offset()] == LONG_MARK {
            return self.add_page(page.clone());
        }
        let (key, value) = source.get(address);
        self.push(key, value)
    }

    pub fn release(&mut self, address: Address) {
        let record = &self.page(address)[address.offset()..];
        let len = layout(record).1.end;
        if record[0] == LONG_MARK {
            unshare_cloning(&mut self.pages)[address.page()] = None;
            self.page_count -= 1;
            self.page_bytes -= COUNT_BYTES + len;
        } else {
            self.live_bytes -= len as u16;
            self.dead_bytes += len as u16;
        }
    }

    #[inline]
    pub fn prefetch_page_table(&self, burst: &mut Burst) {
        self.pages.iter().step_by(4).for_each(|entry| burst.add(entry));
    }

    #[inline]
    pub fn prefetch_record(&self, address: Address, burst: &mut Burst) {
        let start = self.page(address)[..].as_ptr().wrapping_add(address.offset());
        burst.add_span(start, 48);
    }

    /// Prefetches what [`Arena::push`] touches.
    #[inline]
    pub fn prefetch_tail(&self, burst: &mut Burst) {
        if let Some(page) = &self.pages[self.tail.page()] {
            burst.add(page.heap_ptr());
            self.prefetch_record(self.tail, burst);
        }
    }

    #[inline]
    fn page(&self, address: Address) -> &Page {
        self.pages[address.page()].as_ref().expect("an address names a page in use")
    }

    #[inline]
    fn bytes_mut(&mut self, address: Address) -> &mut [u8] {
        let page = unshare_cloning(&mut self.pages)[address.page()].as_mut().expect("an address names a page in use");
        &mut unshare(page)[address.offset()..]
    }

    #[cold]
    fn open_tail(&mut self, needed_bytes: usize) {
        let wanted = if self.frugal { usize::from(self.live_bytes).max(needed_bytes) } else { PAGE_BYTES };
        let len = ((wanted + COUNT_BYTES).next_power_of_two() - COUNT_BYTES).clamp(FIRST_PAGE_BYTES, PAGE_BYTES);
        self.tail = self.add_page(Shared::from(&[0; PAGE_BYTES][..len]));
        self.room_bytes = len as u16;
    }

    fn add_page(&mut self, page: Page) -> Address {
        let number = self.pages.iter().position(Option::is_none).unwrap_or(self.pages.len());
        if number == self.pages.len() {
            let old = unshare_cloning(&mut self.pages);
            self.pages = (0..number + PAGE_TABLE_STEP).map(|at| old.get_mut(at).and_then(Option::take)).collect();
        }
        self.page_count += 1;
        self.page_bytes += COUNT_BYTES + page.len();
        unshare_cloning(&mut self.pages)[number] = Some(page);
        Address::new(number, 0)
    }
}

/// Where the key and the value are, in bytes that start with a record and end with its page.
#[inline]
fn layout(record: &[u8]) -> (Range<usize>, Range<usize>) {
    if record[0] == LONG_MARK {
        let key_len = record[1..].first_chunk().expect("a long record has its header");
        let key_end = LONG_HEADER_BYTES + u64::from_le_bytes(*key_len) as usize;
        return (LONG_HEADER_BYTES..key_end, key_end..record.len());
    }
    let key_end = SHORT_HEADER_BYTES + usize::from(record[0]);
    (SHORT_HEADER_BYTES..key_end, key_end..key_end + usize::from(record[1]))
}

fn long_record(key: &[u8], value: &[u8]) -> Page {
    let mut page: Page = repeat_n(LONG_MARK, LONG_HEADER_BYTES + key.len() + value.len()).collect();
    let (header, body) = unshare(&mut page).split_at_mut(LONG_HEADER_BYTES);
    header[1..].copy_from_slice(&(key.len() as u64).to_le_bytes());
    body[..key.len()].copy_from_slice(key);
    body[key.len()..].copy_from_slice(value);
    page
}

unshare_fields!(Arena: pages);
