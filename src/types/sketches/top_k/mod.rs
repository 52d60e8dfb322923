//! The most frequent items of a stream, by HeavyKeeper (Gong and others, 2018).
//!
//! A cell counts one fingerprint. An item that finds its cell held by another takes one off that count, with a chance
//! that falls exponentially as the count grows, and takes the cell over at zero. So frequent items keep their cells.
//!
//! The chance comes from a generator whose seed is saved with the sketch, so every copy makes the same draws. Redis's
//! format has no field for that. It goes into the padding of the heap's first entry, which Redis carries along unread.

mod heap;

use heap::{Entry, Heap, Item};

use super::grid::Grid;
use super::{Refusal, Room, claim, number_in};
use crate::fiber;
use crate::memory::Burst;
use crate::types::custom::{CustomType, Format, Sink, Source};
use crate::types::{Unshare, murmur};

const MAX_K: u64 = 1_000_000;

/// In a file, an entry of the heap is six words: the fingerprint, the item's length, two that held Redis's pointer to the
/// item, the count, and the padding.
type SavedEntry = [[u8; 4]; 6];

#[derive(Clone)]
pub struct TopK {
    grid: Grid<8>,
    decay: f64,
    heap: Heap,
    /// Counts the additions, so that an item which comes again gets other draws.
    seed: u32,
}

#[derive(Clone, Copy)]
struct Counter {
    fingerprint: u32,
    count: u32,
}

impl Counter {
    #[inline]
    fn decode(cell: [u8; 8]) -> Counter {
        let bits = u64::from_le_bytes(cell);
        Counter { fingerprint: bits as u32, count: (bits >> 32) as u32 }
    }

    #[inline]
    fn encode(self) -> [u8; 8] {
        (u64::from(self.count) << 32 | u64::from(self.fingerprint)).to_le_bytes()
    }

    /// Has each unit of another item's `increment` try to wear the count down. Returns those that are left if one
    /// takes it to zero, that one included.
    #[inline]
    fn wear(&mut self, increment: u32, decay: f64, draws: &mut Draws) -> Option<u32> {
        let mut chance = power(decay, self.count);
        for left in (1..=increment).rev() {
            if chance < Draws::LEAST {
                break;
            }
            fiber::step();
            if draws.next() <= chance {
                self.count -= 1;
                if self.count == 0 {
                    return Some(left);
                }
                chance /= decay;
            }
        }
        None
    }
}

/// Unlike the standard library's, this gives the same bits on every host.
#[inline]
fn power(mut base: f64, mut exponent: u32) -> f64 {
    let mut product = 1.0;
    while exponent > 0 {
        product *= if exponent % 2 == 1 { base } else { 1.0 };
        // Squares that are too small to matter would soon be subnormal, and those are slow.
        base = if base < Draws::LEAST { 0.0 } else { base * base };
        exponent /= 2;
    }
    product
}

/// SplitMix64. It is spelled out here because an AOF must replay to the same counts under any later release.
struct Draws(u64);

impl Draws {
    const LEAST: f64 = 1.0 / (1u64 << 32) as f64;

    /// A number above 0, and up to 1.
    #[inline]
    fn next(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let bits = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((bits >> 32) + 1) as f64 * Draws::LEAST
    }
}

#[inline]
fn fingerprint_of(item: &[u8]) -> u32 {
    fiber::step_over(item.len());
    murmur::hash_32(item, 1919)
}

impl TopK {
    /// No size is zero, and `decay` is above 0 and at most 1.
    pub fn new(k: u64, width: u64, depth: u64, decay: f64, room: Room) -> Result<TopK, Refusal> {
        if k > MAX_K {
            return Err(Refusal::TooBig);
        }
        let grid = Grid::new(width, depth, room)?;
        claim(grid.cells.len() as u64 + k * Heap::ENTRY_BYTES as u64, u64::MAX, room)?;
        Ok(TopK { grid, decay, heap: Heap::new(k as usize), seed: 0 })
    }

    pub fn k(&self) -> usize {
        self.heap.len()
    }

    /// About what the items of the top take.
    pub fn top_bytes(&self) -> usize {
        self.heap.memory()
    }

    /// The width and the depth.
    pub fn dimensions(&self) -> (u32, u32) {
        (self.grid.width, self.grid.depth)
    }

    pub fn decay(&self) -> f64 {
        self.decay
    }

    /// Counts an item, and returns the one that it has pushed out of the top, if any.
    pub fn add(&mut self, item: &[u8], increment: u32) -> Option<Item> {
        let fingerprint = fingerprint_of(item);
        let count = self.count_in_cells(item, fingerprint, increment);
        if count < self.heap.get(0).count {
            return None;
        }
        if let Some(index) = self.heap.find(fingerprint, item) {
            self.heap.recount(index, count);
            return None;
        }
        let dropped = self.heap.replace(0, Entry { fingerprint, count, item: Some(item.into()) });
        self.heap.recount(0, count);
        dropped.item
    }

    /// Returns the highest count among the cells that the item then holds.
    #[inline]
    fn count_in_cells(&mut self, item: &[u8], fingerprint: u32, increment: u32) -> u32 {
        self.seed = self.seed.wrapping_add(1);
        let mut draws = Draws(u64::from(self.seed) << 32 | u64::from(fingerprint));
        let mut highest = 0;
        for place in self.grid.places(item) {
            self.grid.cells.update(place, |cell| {
                let mut counter = Counter::decode(*cell);
                let is_own = counter.count == 0 || counter.fingerprint == fingerprint;
                if let Some(gain) =
                    if is_own { Some(increment) } else { counter.wear(increment, self.decay, &mut draws) }
                {
                    counter = Counter { fingerprint, count: counter.count.saturating_add(gain) };
                    highest = highest.max(counter.count);
                }
                *cell = counter.encode();
            });
        }
        highest
    }

    pub fn prefetch(&self, item: &[u8], burst: &mut Burst) {
        self.grid.prefetch(item, burst);
    }

    /// Whether the item is in the top.
    pub fn contains(&self, item: &[u8]) -> bool {
        self.heap.find(fingerprint_of(item), item).is_some()
    }

    /// An estimate, which may be far too low. For an item in the top, a count below the least there is given as zero.
    pub fn count(&self, item: &[u8]) -> u32 {
        let fingerprint = fingerprint_of(item);
        let counters = self.grid.places(item).map(|place| Counter::decode(self.grid.cells.cell(place)));
        let own = counters.filter(|counter| counter.fingerprint == fingerprint);
        let highest = own.map(|counter| counter.count).fold(0, u32::max);
        let is_worn = highest > 0 && highest < self.heap.get(0).count && self.heap.find(fingerprint, item).is_some();
        if is_worn { 0 } else { highest }
    }

    /// The items of the top with their counts, highest first.
    pub fn list(&self) -> Vec<(&[u8], u32)> {
        let counted = self.heap.entries().filter(|entry| entry.count > 0);
        let mut list: Vec<_> = counted.map(|entry| (entry.item.as_deref().unwrap_or_default(), entry.count)).collect();
        list.sort_by(|left, right| {
            fiber::step();
            right.1.cmp(&left.1)
        });
        list
    }
}

crate::custom_type!(TopK);

impl CustomType for TopK {
    const NAME: &'static str = "TopK-TYPE";
    const FORMATS: &'static [Format] = &[Format::new(b"TopK-TYPE", 0)];

    fn memory(&self) -> usize {
        self.grid.cells.memory() + self.heap.memory()
    }

    fn saved_bytes(&self) -> usize {
        self.grid.cells.len() + self.heap.memory()
    }

    /// The items come last, each with a NUL after it.
    async fn save(&self, sink: &mut dyn Sink) {
        for number in [self.k() as u64, self.grid.width.into(), self.grid.depth.into()] {
            sink.number(number);
        }
        sink.double(self.decay);
        self.grid.cells.save(sink).await;
        sink.begin_bytes(self.k() * size_of::<SavedEntry>());
        let mut padding = self.seed;
        for entry in self.heap.entries() {
            let len = entry.item.as_ref().map_or(0, |item| item.len() as u32);
            let words = [entry.fingerprint, len, 0, 0, entry.count, std::mem::take(&mut padding)];
            sink.more_bytes(words.map(u32::to_le_bytes).as_flattened());
            sink.breathe().await;
        }
        for entry in self.heap.entries() {
            let item = entry.item.as_deref().unwrap_or_default();
            sink.begin_bytes(item.len() + 1);
            for piece in item.chunks(16 << 10).chain([&[0][..]]) {
                sink.more_bytes(piece);
                sink.breathe().await;
            }
        }
    }

    fn load(_format: Format, source: &mut dyn Source) -> Option<TopK> {
        let (k, width, depth) = (number_in(source, 1..=MAX_K)? as usize, source.number()?, source.number()?);
        let decay = source.double().filter(|&decay| decay > 0.0 && decay <= 1.0)?;
        let grid = Grid::load(width, depth, source)?;
        let entries = source.bytes().filter(|bytes| bytes.len() == k * size_of::<SavedEntry>())?.into_owned();
        let entries: &[SavedEntry] = entries.as_chunks().0.as_chunks().0;
        let mut heap = Heap::new(k);
        for (index, words) in entries.iter().enumerate() {
            let [fingerprint, _, _, _, count, _] = words.map(u32::from_le_bytes);
            let item = source.bytes()?;
            let item = item.strip_suffix(&[0])?;
            let is_filled = !item.is_empty() || fingerprint == fingerprint_of(b"");
            heap.replace(index, Entry { fingerprint, count, item: is_filled.then(|| item.into()) });
        }
        Some(TopK { grid, decay, heap, seed: u32::from_le_bytes(entries[0][5]) })
    }

    fn unshare_chunks(&mut self) {
        self.grid.cells.unshare();
        self.heap.unshare();
    }

    fn dismantle(&mut self) -> bool {
        self.grid.cells.dismantle() && self.heap.dismantle()
    }
}
