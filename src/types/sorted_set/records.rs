//! The members of a big sorted set, each stored once under a small number that never changes.
//!
//! Members of about the same length share a page of equal slots, so a member costs no allocation, and
//! its number leads to its bytes with one cache miss. A slot is `[score: f64][length: u8][member]`.

use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::sequence::Chunked;
use crate::types::shared::{Shared, unshare};
use crate::types::{Unshare, unshare_fields};

/// A page's number times 64, plus a slot's. So `Id::MAX` is no record's.
pub type Id = u32;

/// One short of a power of two, which leaves room for the reference count in an allocator's size class.
const PAGE_SLOTS: usize = 63;
const MAX_PAGES: usize = Id::MAX as usize / 64 + 1;
const FULL: u64 = (1 << PAGE_SLOTS) - 1;
const SCORE_BYTES: usize = size_of::<f64>();
const HEADER_BYTES: usize = SCORE_BYTES + 1;
const STRIDE_STEP_BYTES: usize = 4;
/// A class is a slot's size in steps, up to 128 bytes, or else `SPILLED`.
const CLASSES: usize = 33;
const SPILLED: usize = 0;

/// A page with no more members than this is worth emptying.
const SPARSE_MEMBERS: u32 = 7;

/// The record of a member too long for a slot.
type Spilled = Option<(f64, Shared<[u8]>)>;

#[derive(Clone)]
enum Slots {
    /// An empty page holds no memory.
    None,
    Inline(Shared<[u8]>),
    Spilled(Shared<Vec<Spilled>>),
}

#[derive(Clone)]
struct Page {
    slots: Slots,
    /// A bit for each slot in use.
    live: u64,
    /// The next page of this class that has room, if this one has.
    next_open: Option<u32>,
    class: u8,
}

impl Page {
    fn stride(&self) -> usize {
        usize::from(self.class) * STRIDE_STEP_BYTES
    }

    fn heap_bytes(&self) -> usize {
        match &self.slots {
            Slots::None => 0,
            Slots::Inline(bytes) => bytes.len(),
            Slots::Spilled(records) => records.len() * size_of::<Spilled>(),
        }
    }

    /// Fills the first free slot, which is at most one past those that have memory.
    fn store(&mut self, score: f64, member: &[u8]) -> usize {
        let slot = self.live.trailing_ones() as usize;
        let stride = self.stride();
        self.live |= 1 << slot;
        if self.heap_bytes() <= slot * stride {
            self.grow((slot * 2).clamp(2, PAGE_SLOTS));
        }
        match &mut self.slots {
            Slots::Inline(bytes) => {
                let record = &mut unshare(bytes)[slot * stride..];
                record[..SCORE_BYTES].copy_from_slice(&score.to_ne_bytes());
                record[SCORE_BYTES] = member.len() as u8;
                record[HEADER_BYTES..][..member.len()].copy_from_slice(member);
            }
            Slots::Spilled(records) => {
                let records = Shared::make_mut(records);
                records.resize(records.len().max(slot + 1), None);
                records[slot] = Some((score, member.into()));
            }
            Slots::None => unreachable!("the page has just grown"),
        }
        slot
    }

    fn grow(&mut self, slots: usize) {
        let old: &[u8] = if let Slots::Inline(bytes) = &self.slots { bytes } else { &[] };
        self.slots = if usize::from(self.class) == SPILLED {
            Slots::Spilled(Shared::default())
        } else {
            let mut bytes: Shared<[u8]> = std::iter::repeat_n(0, slots * self.stride()).collect();
            unshare(&mut bytes)[..old.len()].copy_from_slice(old);
            Slots::Inline(bytes)
        };
    }
}

#[derive(Clone)]
pub struct Records {
    pages: Chunked<Page>,
    /// For each class, the first of the pages that have room.
    open: [Option<u32>; CLASSES],
    pages_in_use: usize,
    heap_bytes: usize,
}

fn locate(id: Id) -> (usize, usize) {
    (id as usize / 64, id as usize % 64)
}

impl Records {
    pub fn new() -> Records {
        Records { pages: Chunked::new(), open: [None; CLASSES], pages_in_use: 0, heap_bytes: 0 }
    }

    #[inline]
    pub fn get(&self, id: Id) -> (&[u8], f64) {
        let (page, slot) = locate(id);
        let page = &self.pages[page];
        let record = match &page.slots {
            Slots::Inline(bytes) => bytes[slot * page.stride()..]
                .split_first_chunk()
                .map(|(score, rest)| (&rest[1..][..usize::from(rest[0])], f64::from_ne_bytes(*score))),
            Slots::Spilled(records) => records[slot].as_ref().map(|(score, member)| (&**member, *score)),
            Slots::None => None,
        };
        record.expect("an id names a live record")
    }

    #[inline]
    pub fn member(&self, id: Id) -> &[u8] {
        self.get(id).0
    }

    #[inline]
    pub fn prefetch(&self, id: Id, mut load: impl FnMut(*const u8)) {
        let (page, slot) = locate(id);
        let page = &self.pages[page];
        if let Slots::Inline(bytes) = &page.slots {
            let start = bytes[..].as_ptr().wrapping_add(slot * page.stride());
            load(start);
            load(start.wrapping_add(page.stride() - 1));
            // A write looks at the reference count, which comes just before the bytes.
            load(bytes[..].as_ptr().wrapping_sub(1));
        }
    }

    pub fn set_score(&mut self, id: Id, score: f64) {
        let (page, slot) = locate(id);
        let page = &mut self.pages[page];
        let start = slot * page.stride();
        match &mut page.slots {
            Slots::Inline(bytes) => unshare(bytes)[start..][..SCORE_BYTES].copy_from_slice(&score.to_ne_bytes()),
            Slots::Spilled(records) => Shared::make_mut(records)[slot].as_mut().expect("a live record").0 = score,
            Slots::None => unreachable!("an id names a live record"),
        }
    }

    /// Whether there are numbers for this many more records, whatever their lengths.
    #[inline]
    pub fn has_room_for(&self, additions: usize) -> bool {
        self.pages.len() + additions / PAGE_SLOTS + CLASSES < MAX_PAGES
    }

    pub fn insert(&mut self, score: f64, member: &[u8]) -> Id {
        let steps = (HEADER_BYTES + member.len()).div_ceil(STRIDE_STEP_BYTES);
        let class = if steps < CLASSES { steps } else { SPILLED };
        let number = *self.open[class].get_or_insert_with(|| {
            assert!(self.pages.len() < MAX_PAGES, "a writer asks for room first");
            self.pages.push(Page { slots: Slots::None, live: 0, next_open: None, class: class as u8 });
            self.pages.len() as u32 - 1
        });
        let page = &mut self.pages[number as usize];
        self.pages_in_use += usize::from(page.live == 0);
        self.heap_bytes -= page.heap_bytes();
        let slot = page.store(score, member);
        self.heap_bytes += page.heap_bytes() + if class == SPILLED { member.len() } else { 0 };
        if page.live == FULL {
            self.open[class] = page.next_open.take();
        }
        number * 64 + slot as Id
    }

    pub fn remove(&mut self, id: Id) {
        let (number, slot) = locate(id);
        let page = &mut self.pages[number];
        if page.live == FULL {
            page.next_open = self.open[usize::from(page.class)].replace(number as u32);
        }
        page.live &= !(1 << slot);
        if let Slots::Spilled(records) = &mut page.slots {
            self.heap_bytes -= Shared::make_mut(records)[slot].take().map_or(0, |(_, member)| member.len());
        }
        if page.live == 0 {
            self.pages_in_use -= 1;
            self.heap_bytes -= page.heap_bytes();
            page.slots = Slots::None;
        }
    }

    /// The records that are worth moving out of the page that held `removed`, in a set of `len` members.
    ///
    /// Without this, a set that shrinks at random would keep a page for each survivor. The page that
    /// takes the next insert is spared, since that is where they go.
    pub fn stragglers(&self, removed: Id, len: usize) -> impl Iterator<Item = Id> + use<> {
        let number = locate(removed).0;
        let page = &self.pages[number];
        let wasteful = page.live.count_ones() <= SPARSE_MEMBERS
            && len * 4 < self.pages_in_use * PAGE_SLOTS
            && self.open[usize::from(page.class)] != Some(number as u32);
        let live = if wasteful { page.live } else { 0 };
        (0..u64::BITS - live.leading_zeros())
            .filter(move |slot| live >> slot & 1 == 1)
            .map(move |slot| removed / 64 * 64 + slot)
    }

    pub fn memory(&self) -> usize {
        self.heap_bytes + self.pages.len() * size_of::<Page>()
    }

    pub fn dismantle(&mut self) -> bool {
        self.pages.dismantle()
    }
}

impl Compact for Records {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.pages.compact(cursor, compactor, |page, compactor| match &mut page.slots {
            Slots::None => {}
            Slots::Inline(bytes) => compactor.visit(bytes),
            Slots::Spilled(records) => {
                if let Some(records) = compactor.enter(records) {
                    compactor.visit(records);
                    records.iter_mut().flatten().for_each(|(_, member)| compactor.visit(member));
                }
            }
        })
    }
}

unshare_fields!(Page: slots);
unshare_fields!(Records: pages);

impl Unshare for Slots {
    fn unshare(&mut self) {
        match self {
            Slots::None => {}
            Slots::Inline(bytes) => bytes.unshare(),
            Slots::Spilled(records) => records.unshare(),
        }
    }
}
