//! The Bloom filter that percore 0.1 made, which has a hash function and a saved form of its own.
//!
//! One is made only where that release's writes are replayed, and it takes items and grows as it did there. A layer's bits
//! lie in pages, and all the bits of one item in one page.

use super::{BloomFacts, MAX_BYTES, MAX_LAYERS};
use crate::fiber;
use crate::types::Unshare;
use crate::types::custom::{Sink, Source};
use crate::types::shared::{Shared, unshare};
use crate::types::sketches::{Refusal, Room, claim, number_in};

const PAGE_BYTES: usize = 4096;
const GROUP_PAGES: usize = 512;

/// Enough for the smallest error rate that a double holds.
const MAX_PROBES: u64 = 1024;

type Page = Option<Shared<[u8]>>;
type Group = Option<Shared<Vec<Page>>>;

#[derive(Clone)]
pub struct FormerBloom {
    /// Never empty.
    layers: Vec<Layer>,
    /// How many times bigger each layer is than the last. `None` keeps the filter at one layer.
    expansion: Option<u64>,
}

impl FormerBloom {
    /// A filter whose first layer takes `capacity` items, at least one. `error_rate` is between 0 and 1.
    pub fn new(capacity: u64, error_rate: f64, expansion: Option<u64>) -> Result<FormerBloom, Refusal> {
        let first_rate = if expansion.is_some() { error_rate / 2.0 } else { error_rate };
        Ok(FormerBloom { layers: vec![Layer::new(capacity, first_rate, MAX_BYTES)?], expansion })
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.holds(Fingerprint::of(item))
    }

    pub fn insert(&mut self, item: &[u8], room: Room) -> Result<bool, Refusal> {
        let fingerprint = Fingerprint::of(item);
        if self.holds(fingerprint) {
            return Ok(false);
        }
        let top = &self.layers[self.layers.len() - 1];
        if top.items >= top.capacity {
            let capacity = top.capacity.saturating_mul(self.expansion.ok_or(Refusal::Full)?);
            if self.layers.len() as u64 >= MAX_LAYERS {
                return Err(Refusal::TooBig);
            }
            let layer = Layer::new(capacity, top.error_rate / 2.0, MAX_BYTES - self.size_bytes())?;
            claim(layer.size_bytes(), MAX_BYTES, room)?;
            self.layers.push(layer);
        }
        let top = self.layers.len() - 1;
        self.layers[top].insert(fingerprint);
        Ok(true)
    }

    fn holds(&self, fingerprint: Fingerprint) -> bool {
        fiber::stepping(self.layers.iter().rev()).any(|layer| layer.holds(fingerprint))
    }

    pub fn facts(&self) -> BloomFacts {
        BloomFacts {
            capacity: self.layers.iter().map(|layer| layer.capacity).sum(),
            size_bytes: self.size_bytes(),
            layers: self.layers.len() as u64,
            items: self.layers.iter().map(|layer| layer.items).sum(),
            expansion: self.expansion,
        }
    }

    /// What the layers take once every page has been touched.
    fn size_bytes(&self) -> u64 {
        self.layers.iter().map(Layer::size_bytes).sum()
    }
}

/// An item's hash. It has no seed, because files and replicas must agree on it.
#[derive(Clone, Copy)]
struct Fingerprint(u128);

impl Fingerprint {
    fn of(item: &[u8]) -> Fingerprint {
        Fingerprint(xxhash_rust::xxh3::xxh3_128(item))
    }

    fn page(self, pages: usize) -> usize {
        (((self.0 >> 64) * pages as u128) >> 64) as usize
    }

    /// The item's bits in its page, each as a byte's index and a mask. Double hashing would have too few
    /// patterns within one page for a low error rate, so they come from a congruential generator.
    fn bits(self, page_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        let mut state = self.0 as u64;
        std::iter::repeat_with(move || {
            state = state.wrapping_mul(0xd134_2543_de82_ef95).wrapping_add(1);
            let bit = ((state >> 32) * (page_bytes as u64 * 8)) >> 32;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }
}

#[derive(Clone)]
struct Layer {
    capacity: u64,
    error_rate: f64,
    items: u64,
    probes: usize,
    page_bytes: usize,
    pages: usize,
    touched_pages: usize,
    groups: Vec<Group>,
}

impl Layer {
    fn new(capacity: u64, error_rate: f64, room_bytes: u64) -> Result<Layer, Refusal> {
        let probes = (-error_rate.log2()).ceil().max(1.0);
        // The textbook's bits for this many probes, and a margin because some pages get more than their share.
        let bits_per_item = -probes / (-error_rate.powf(probes.recip()).min(0.999)).ln_1p() * (1.0 + probes / 400.0);
        let bytes = (capacity as f64 * bits_per_item / 8.0).ceil() + 8.0;
        if probes > MAX_PROBES as f64 || bytes * 1.001 + PAGE_BYTES as f64 > room_bytes as f64 {
            return Err(Refusal::TooBig);
        }
        let pages = (bytes as usize).div_ceil(PAGE_BYTES);
        Ok(Layer {
            capacity,
            error_rate,
            items: 0,
            probes: probes as usize,
            page_bytes: (bytes as usize).div_ceil(pages),
            pages,
            touched_pages: 0,
            groups: vec![None; pages.div_ceil(GROUP_PAGES)],
        })
    }

    fn size_bytes(&self) -> u64 {
        self.pages as u64 * self.page_bytes as u64
    }

    fn group_len(&self, group: usize) -> usize {
        (self.pages - group * GROUP_PAGES).min(GROUP_PAGES)
    }

    fn holds(&self, fingerprint: Fingerprint) -> bool {
        let index = fingerprint.page(self.pages);
        let page = self.groups[index / GROUP_PAGES].as_ref().and_then(|group| group[index % GROUP_PAGES].as_ref());
        page.is_some_and(|page| fingerprint.bits(page.len()).take(self.probes).all(|(at, mask)| page[at] & mask != 0))
    }

    fn insert(&mut self, fingerprint: Fingerprint) {
        let index = fingerprint.page(self.pages);
        let group_len = self.group_len(index / GROUP_PAGES);
        let group = self.groups[index / GROUP_PAGES].get_or_insert_with(|| Shared::new(vec![None; group_len]));
        let page = Shared::make_mut(group)[index % GROUP_PAGES].get_or_insert_with(|| {
            self.touched_pages += 1;
            Shared::from(&[0; PAGE_BYTES][..self.page_bytes])
        });
        let page = unshare(page);
        for (at, mask) in fingerprint.bits(page.len()).take(self.probes) {
            page[at] |= mask;
        }
        self.items += 1;
    }

    /// Saves what comes before the page at `index` and the page itself, and returns the next page to save.
    ///
    /// A layer is its six numbers and then its groups. A group is 0 if untouched, or else 1 and a string for each
    /// page, which is empty if the page is untouched.
    fn save(&self, index: usize, sink: &mut dyn Sink) -> usize {
        if index == 0 {
            let geometry = [self.probes, self.page_bytes, self.pages].map(|number| number as u64);
            for number in [self.capacity, self.error_rate.to_bits(), self.items].into_iter().chain(geometry) {
                sink.number(number);
            }
        }
        let group = &self.groups[index / GROUP_PAGES];
        if index.is_multiple_of(GROUP_PAGES) {
            sink.number(group.is_some().into());
        }
        let Some(group) = group else { return index + GROUP_PAGES };
        sink.bytes(group[index % GROUP_PAGES].as_deref().unwrap_or_default());
        index + 1
    }

    fn load(source: &mut dyn Source, room_bytes: u64) -> Option<Layer> {
        let mut within = |least: u64, most: u64| number_in(source, least..=most);
        let capacity = within(1, MAX_BYTES * 64)?;
        let error_rate = f64::from_bits(within(1, 1f64.to_bits() - 1)?);
        let items = within(0, capacity)?;
        let probes = within(1, MAX_PROBES)? as usize;
        let page_bytes = within(1, PAGE_BYTES as u64)? as usize;
        let pages = within(1, room_bytes / page_bytes as u64)? as usize;
        let mut layer =
            Layer { capacity, error_rate, items, probes, page_bytes, pages, touched_pages: 0, groups: Vec::new() };
        for group in 0..pages.div_ceil(GROUP_PAGES) {
            let group = match source.number()? {
                0 => None,
                _ => Some(Shared::new(
                    (0..layer.group_len(group)).map(|_| layer.load_page(source)).collect::<Option<_>>()?,
                )),
            };
            layer.groups.push(group);
        }
        Some(layer)
    }

    fn load_page(&mut self, source: &mut dyn Source) -> Option<Page> {
        let bytes = source.bytes()?;
        if bytes.is_empty() {
            return Some(None);
        }
        self.touched_pages += 1;
        (bytes.len() == self.page_bytes).then(|| Some(Shared::from(&bytes[..])))
    }
}

impl FormerBloom {
    pub fn memory(&self) -> usize {
        let of_layer = |layer: &Layer| {
            let slots = layer.pages.min(layer.touched_pages * GROUP_PAGES);
            let directory = size_of_val(&layer.groups[..]) + slots * size_of::<Page>();
            size_of::<Layer>() + directory + layer.touched_pages * layer.page_bytes
        };
        self.layers.iter().map(of_layer).sum()
    }

    pub async fn save(&self, sink: &mut dyn Sink) {
        sink.number(self.expansion.unwrap_or(0));
        sink.number(self.layers.len() as u64);
        for layer in &self.layers {
            let mut page = 0;
            while page < layer.pages {
                page = layer.save(page, sink);
                sink.breathe().await;
            }
        }
    }

    pub fn load(source: &mut dyn Source) -> Option<FormerBloom> {
        let expansion = Some(source.number().filter(|&factor| factor <= i64::MAX as u64)?).filter(|&factor| factor > 0);
        let mut filter = FormerBloom { layers: Vec::new(), expansion };
        for _ in 0..number_in(source, 1..=MAX_LAYERS)? {
            filter.layers.push(Layer::load(source, MAX_BYTES - filter.size_bytes())?);
        }
        Some(filter)
    }

    pub fn unshare(&mut self) {
        self.layers.iter_mut().for_each(|layer| layer.groups.unshare());
    }

    pub fn dismantle(&mut self) -> bool {
        let Some(layer) = self.layers.last_mut() else { return true };
        while let Some(None) = layer.groups.pop() {}
        if layer.groups.is_empty() {
            self.layers.pop();
        }
        self.layers.is_empty()
    }
}
