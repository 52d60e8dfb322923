//! Scalable Bloom filters (Almeida, Baquero, Preguiça and Hutchison, 2007).
//!
//! A filter is a stack of layers. When the top one is full, a bigger one with half its error rate goes on
//! top, so the rates of all the layers sum to less than the rate that was asked for.
//!
//! A layer's bits lie in pages, and all the bits of one item in one page. So an insert during a snapshot
//! copies one page, and a page that no item has touched takes no memory.

use super::Unshare;
use super::custom::{CustomType, Format, Sink, Source};
use super::shared::{Shared, unshare};

const PAGE_BYTES: usize = 4096;
const GROUP_PAGES: usize = 512;

/// The most that one filter's layers may take when they are full.
const MAX_BYTES: u64 = 16 << 30;

/// Enough for the smallest error rate that a double holds.
const MAX_PROBES: u64 = 1024;

/// Each layer takes one more probe than the last, so only a filter from a forged payload comes near this.
const MAX_LAYERS: u64 = 2 * MAX_PROBES;

type Page = Option<Shared<[u8]>>;
type Group = Option<Shared<Vec<Page>>>;

/// Why a filter cannot be made, or cannot take an item.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It has reached its capacity, and was told not to grow.
    Full,
    TooBig,
}

#[derive(Clone)]
pub struct Bloom {
    /// Never empty.
    layers: Vec<Layer>,
    /// How many times bigger each layer is than the last. `None` keeps the filter at one layer.
    expansion: Option<u64>,
}

impl Bloom {
    /// A filter whose first layer takes `capacity` items, at least one. `error_rate` is between 0 and 1.
    pub fn new(capacity: u64, error_rate: f64, expansion: Option<u64>) -> Result<Bloom, Refusal> {
        let first_rate = if expansion.is_some() { error_rate / 2.0 } else { error_rate };
        Ok(Bloom { layers: vec![Layer::new(capacity, first_rate, MAX_BYTES)?], expansion })
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.holds(Fingerprint::of(item))
    }

    /// Adds an item, and returns whether it is surely new.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, Refusal> {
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
            self.layers.push(Layer::new(capacity, top.error_rate / 2.0, MAX_BYTES - self.size_bytes())?);
        }
        let top = self.layers.len() - 1;
        self.layers[top].insert(fingerprint);
        Ok(true)
    }

    fn holds(&self, fingerprint: Fingerprint) -> bool {
        self.layers.iter().rev().any(|layer| layer.holds(fingerprint))
    }

    /// How many inserts found their item new.
    pub fn items(&self) -> u64 {
        self.layers.iter().map(|layer| layer.items).sum()
    }

    pub fn capacity(&self) -> u64 {
        self.layers.iter().map(|layer| layer.capacity).sum()
    }

    /// What the layers take once every page has been touched.
    pub fn size_bytes(&self) -> u64 {
        self.layers.iter().map(Layer::size_bytes).sum()
    }

    pub fn layer_count(&self) -> usize {
        self.layers.len()
    }

    pub fn expansion(&self) -> Option<u64> {
        self.expansion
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
        let mut within = |least: u64, most: u64| source.number().filter(|number| (least..=most).contains(number));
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

crate::custom_type!(Bloom);

impl CustomType for Bloom {
    const NAME: &'static str = "MBbloom--";
    const FORMATS: &'static [Format] = &[Format::new(b"percoreBF", 0)];

    fn memory(&self) -> usize {
        let of_layer = |layer: &Layer| {
            let slots = layer.pages.min(layer.touched_pages * GROUP_PAGES);
            let directory = size_of_val(&layer.groups[..]) + slots * size_of::<Page>();
            size_of::<Layer>() + directory + layer.touched_pages * layer.page_bytes
        };
        self.layers.iter().map(of_layer).sum()
    }

    async fn save(&self, sink: &mut dyn Sink) {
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

    fn load(_format: Format, source: &mut dyn Source) -> Option<Bloom> {
        let expansion = Some(source.number().filter(|&factor| factor <= i64::MAX as u64)?).filter(|&factor| factor > 0);
        let mut filter = Bloom { layers: Vec::new(), expansion };
        for _ in 0..source.number().filter(|count| (1..=MAX_LAYERS).contains(count))? {
            filter.layers.push(Layer::load(source, MAX_BYTES - filter.size_bytes())?);
        }
        Some(filter)
    }

    fn unshare_chunks(&mut self) {
        self.layers.iter_mut().for_each(|layer| layer.groups.unshare());
    }

    fn dismantle(&mut self) -> bool {
        let Some(layer) = self.layers.last_mut() else { return true };
        while let Some(None) = layer.groups.pop() {}
        if layer.groups.is_empty() {
            self.layers.pop();
        }
        self.layers.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;
    use crate::types::custom::tests::reloaded;

    fn measured_error_rate(mut filter: Bloom, items: u64) -> f64 {
        const TRIALS: u64 = 200_000;
        for item in 0..items {
            filter.insert(format!("in:{item}").as_bytes()).unwrap();
        }
        (0..TRIALS).filter(|item| filter.contains(format!("out:{item}").as_bytes())).count() as f64 / TRIALS as f64
    }

    #[test]
    fn a_full_filter_errs_about_as_often_as_asked() {
        for asked in [0.3, 0.01, 0.001] {
            let measured = measured_error_rate(Bloom::new(30_000, asked, None).unwrap(), 30_000);
            assert!(measured > asked * 0.6 && measured < asked * 1.1, "asked for {asked}, measured {measured}");
        }
    }

    #[test]
    fn a_filter_that_has_grown_errs_no_more_than_asked() {
        let measured = measured_error_rate(Bloom::new(1000, 0.01, Some(2)).unwrap(), 30_000);
        assert!(measured < 0.01, "measured {measured}");
    }

    #[test]
    fn absurd_sizes_are_refused_and_untouched_pages_are_free() {
        assert_eq!(Bloom::new(u64::MAX, 0.01, None).err(), Some(Refusal::TooBig));
        assert_eq!(Bloom::new(1, f64::from_bits(1), Some(2)).err(), Some(Refusal::TooBig));
        let mut steep = Bloom::new(1, 0.001, Some(u64::MAX)).unwrap();
        assert_eq!((steep.insert(b"a"), steep.insert(b"b")), (Ok(true), Err(Refusal::TooBig)));

        let mut vast = Bloom::new(1 << 30, 0.01, None).unwrap();
        vast.insert(b"a").unwrap();
        assert!(vast.size_bytes() > 1 << 30 && CustomType::memory(&vast) < 32 << 10);
        assert!(reloaded(&vast).contains(b"a"));
        assert!((0..3).any(|_| CustomType::dismantle(&mut vast)));
    }

    #[test]
    fn a_filter_grows_no_more_layers_than_load() {
        let full = Layer { items: 1, ..Layer::new(1, 0.01, MAX_BYTES).unwrap() };
        let mut filter = reloaded(&Bloom { layers: vec![full; MAX_LAYERS as usize], expansion: Some(1) });
        assert_eq!(filter.insert(b"a"), Err(Refusal::TooBig));
    }

    proptest! {
        #[test]
        fn holds_what_a_set_holds(capacity in prop_oneof![1..40u64, Just(20_000)], items in prop::collection::vec(any::<u8>(), 0..200)) {
            // At this rate no false positive is to be expected in the life of the test.
            let mut filter = Bloom::new(capacity, 1e-15, Some(2)).unwrap();
            let mut model = HashSet::new();
            let mut snapshots = Vec::new();
            for (step, item) in items.into_iter().enumerate() {
                if step % 64 == 7 {
                    snapshots.push((filter.clone(), model.clone()));
                }
                prop_assert_eq!(filter.insert(&[item]), Ok(model.insert(item)));
            }
            snapshots.push((reloaded(&filter), model));
            for (filter, model) in snapshots {
                prop_assert_eq!(filter.items(), model.len() as u64);
                prop_assert!((0..=u8::MAX).all(|item| filter.contains(&[item]) == model.contains(&item)));
            }
        }
    }
}
