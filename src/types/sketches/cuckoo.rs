//! Cuckoo filters (Fan, Andersen, Kaminsky and Mitzenmacher, 2014), which unlike Bloom filters can forget an item.
//!
//! An item is a fingerprint of one byte, in one of two buckets. Either bucket follows from the other and the fingerprint,
//! so a fingerprint can be moved aside without its item. When a chain of such moves finds no free slot, it is undone, and
//! the filter gains a layer. The moves follow a fixed order, and nothing is left to chance.

use std::ops::Range;

use smallvec::SmallVec;

use super::layers::{self, Layered, Stack, take};
use super::pages::{PAGE_BYTES, Pages};
use super::{Refusal, Room, claim, number_in};
use crate::fiber;
use crate::memory::Burst;
use crate::types::custom::{CustomType, Format, Sink, Source};
use crate::types::{Unshare, murmur};

/// Redis finds a bucket by an offset of 32 bits.
const MAX_BYTES: u64 = 4 << 30;
const MAX_LAYERS: u64 = u16::MAX as u64;

/// The fingerprint that no item has.
const FREE: u8 = 0;

#[derive(Clone, Copy)]
pub struct CuckooShape {
    /// Those of the first layer: a power of two.
    pub buckets: u64,
    pub bucket_size: u8,
    /// The longest chain of moves.
    pub max_iterations: u16,
    /// How many times bigger each layer is than the last: a power of two, or zero if there is to be only one.
    pub expansion: u16,
}

impl CuckooShape {
    /// `bucket_size` and `max_iterations` are not zero, and `expansion` is at most 32,768.
    pub fn new(capacity: u64, bucket_size: u8, max_iterations: u16, expansion: u16) -> CuckooShape {
        let buckets = (capacity / u64::from(bucket_size)).next_power_of_two();
        let expansion = if expansion == 0 { 0 } else { expansion.next_power_of_two() };
        CuckooShape { buckets, bucket_size, max_iterations, expansion }
    }

    /// The shape that a file or a header gives, if a filter can have it.
    fn checked(buckets: u64, [bucket_size, max_iterations, expansion]: [u64; 3]) -> Option<CuckooShape> {
        let shape = CuckooShape {
            buckets,
            bucket_size: bucket_size.try_into().ok()?,
            max_iterations: max_iterations.try_into().ok()?,
            expansion: expansion.try_into().ok()?,
        };
        let has_powers = buckets.is_power_of_two() && expansion.count_ones() <= 1;
        (has_powers && bucket_size > 0 && max_iterations > 0).then_some(shape)
    }

    /// The size of the layer at `level`. It is over the limit if there can be no such layer.
    fn layer_bytes(self, level: u64) -> u64 {
        let buckets = u64::from(self.expansion).saturating_pow(level as u32).saturating_mul(self.buckets);
        if buckets == 0 || level >= MAX_LAYERS { u64::MAX } else { buckets.saturating_mul(self.bucket_size.into()) }
    }
}

/// A fingerprint, and a number whose low bits are one of its buckets in any layer.
#[derive(Clone, Copy)]
struct Print {
    byte: u8,
    hash: u64,
}

impl Print {
    #[inline]
    fn of(item: &[u8]) -> Print {
        fiber::step_over(item.len());
        Print::without_pause(item)
    }

    #[inline]
    fn without_pause(item: &[u8]) -> Print {
        let hash = murmur::hash_64(item, 0);
        Print { byte: (hash % 255) as u8 + 1, hash }
    }

    /// The same fingerprint in its other bucket.
    #[inline]
    fn moved(self) -> Print {
        Print { hash: self.hash ^ (u64::from(self.byte) * 0x5bd1_e995), ..self }
    }
}

#[derive(Clone)]
struct Layer {
    bucket_mask: u64,
    bucket_size: usize,
    slots: Pages,
}

impl Layer {
    fn new(slots: Pages, shape: CuckooShape) -> Layer {
        let bucket_size = shape.bucket_size.into();
        Layer { bucket_mask: (slots.len() / bucket_size - 1) as u64, bucket_size, slots }
    }

    #[inline]
    fn bucket(&self, print: Print) -> Range<usize> {
        let start = (print.hash & self.bucket_mask) as usize * self.bucket_size;
        start..start + self.bucket_size
    }

    /// The first slot of a bucket that holds `wanted`.
    #[inline]
    fn search(&self, print: Print, wanted: u8) -> Option<usize> {
        let mut bucket = self.bucket(print);
        fiber::step_over(bucket.len());
        match self.slots.written_from(bucket.start).and_then(|rest| rest.get(..bucket.len())) {
            Some(bytes) => bytes.iter().position(|&byte| byte == wanted).map(|place| bucket.start + place),
            None => bucket.find(|&slot| self.slots.cell(slot) == [wanted]),
        }
    }

    #[inline]
    fn search_both(&self, print: Print, wanted: u8) -> Option<usize> {
        self.search(print, wanted).or_else(|| self.search(print.moved(), wanted))
    }

    #[inline]
    fn replace(&mut self, slot: usize, byte: u8) -> u8 {
        self.slots.update(slot, |[held]| std::mem::replace(held, byte))
    }

    /// Puts a fingerprint into a free slot, if either of its buckets has one.
    #[inline]
    fn place(&mut self, print: Print) -> bool {
        self.search_both(print, FREE).map(|slot| self.replace(slot, print.byte)).is_some()
    }

    /// Makes room for a fingerprint by moving others aside, or else leaves all as it was.
    fn force(&mut self, mut print: Print, max_moves: u16) -> bool {
        let mut moves = SmallVec::<[(u32, u8); 32]>::new();
        for place in (0..self.bucket_size).cycle().take(max_moves.into()) {
            let slot = self.bucket(print).start + place;
            let byte = self.replace(slot, print.byte);
            moves.push((slot as u32, byte));
            print = Print { byte, ..print }.moved();
            if let Some(slot) = self.search(print, FREE) {
                self.replace(slot, byte);
                return true;
            }
        }
        for (slot, byte) in fiber::stepping(moves.into_iter().rev()) {
            self.replace(slot as usize, byte);
        }
        false
    }

    /// Moves what fingerprints it can into `older` layers, and says whether that was all of them.
    fn drain_into(&mut self, older: &mut [Layer]) -> bool {
        let mut is_empty = true;
        for start in fiber::stepping((0..self.slots.len()).step_by(PAGE_BYTES)) {
            let written_slots = self.slots.written_page(start).map_or(0, <[u8]>::len);
            for slot in fiber::stepping(start..start + written_slots) {
                let [byte] = self.slots.cell(slot);
                if byte == FREE {
                    continue;
                }
                let print = Print { byte, hash: (slot / self.bucket_size) as u64 };
                if older.iter_mut().any(|layer| layer.place(print)) {
                    self.replace(slot, FREE);
                } else {
                    is_empty = false;
                }
            }
        }
        is_empty
    }
}

#[derive(Clone)]
pub struct Cuckoo {
    shape: CuckooShape,
    items: u64,
    /// Those since the last compaction.
    deletions: u64,
    /// Never empty.
    layers: Stack<Layer>,
}

impl Cuckoo {
    pub const HEADER_BYTES: usize = 38;

    pub fn new(shape: CuckooShape, room: Room) -> Result<Cuckoo, Refusal> {
        Cuckoo::with_layers(shape, 1, room)
    }

    fn with_layers(shape: CuckooShape, layer_count: u64, room: Room) -> Result<Cuckoo, Refusal> {
        let sizes = (0..layer_count).map(|level| shape.layer_bytes(level));
        claim(sizes.clone().fold(0, u64::saturating_add), MAX_BYTES, room)?;
        let layers = fiber::stepping(sizes).map(|bytes| Layer::new(Pages::zeroed(bytes as usize), shape)).collect();
        Ok(Cuckoo { shape, items: 0, deletions: 0, layers })
    }

    /// An empty filter of the shape that a [header](Layered::header) describes.
    pub fn from_header(header: &[u8; Cuckoo::HEADER_BYTES], room: Room) -> Result<Cuckoo, Refusal> {
        let mut rest = &header[..];
        let [items, buckets, deletions, layer_count] = [(); 4].map(|()| take(&mut rest).map_or(0, u64::from_le_bytes));
        let settings = [(); 3].map(|()| take(&mut rest).map_or(0, u16::from_le_bytes).into());
        let shape = CuckooShape::checked(buckets, settings).filter(|_| (1..=MAX_LAYERS).contains(&layer_count));
        Ok(Cuckoo { items, deletions, ..Cuckoo::with_layers(shape.ok_or(Refusal::Malformed)?, layer_count, room)? })
    }

    pub fn shape(&self) -> CuckooShape {
        self.shape
    }

    pub fn items(&self) -> u64 {
        self.items
    }

    pub fn deletions(&self) -> u64 {
        self.deletions
    }

    pub fn layer_count(&self) -> u64 {
        self.layers.len() as u64
    }

    pub fn prefetch(&self, item: &[u8], burst: &mut Burst) {
        let (print, top) = (Print::without_pause(item), &self.layers[self.layers.len() - 1]);
        top.slots.prefetch(top.bucket(print).start, burst);
        top.slots.prefetch(top.bucket(print.moved()).start, burst);
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.holds(Print::of(item))
    }

    #[inline]
    fn holds(&self, print: Print) -> bool {
        self.layers.iter().any(|layer| layer.search_both(print, print.byte).is_some())
    }

    /// At least how often the item was added and not deleted.
    pub fn count(&self, item: &[u8]) -> usize {
        let print = Print::of(item);
        let in_layer = |layer: &Layer| {
            let slots = fiber::stepping(layer.bucket(print).chain(layer.bucket(print.moved())));
            slots.filter(|&slot| layer.slots.cell(slot) == [print.byte]).count()
        };
        self.layers.iter().map(in_layer).sum()
    }

    /// Adds an item, unless it has to be new and may not be, and says whether it did.
    pub fn insert(&mut self, item: &[u8], only_if_new: bool, room: Room) -> Result<bool, Refusal> {
        let print = Print::of(item);
        if only_if_new && self.holds(print) {
            return Ok(false);
        }
        let top = self.layers.len() - 1;
        let is_placed = self.layers.iter_mut().rev().any(|layer| layer.place(print))
            || self.layers[top].force(print, self.shape.max_iterations);
        if !is_placed {
            let mut layer = self.next_layer(room)?;
            layer.place(print);
            self.layers.push(layer);
        }
        self.items = self.items.saturating_add(1);
        Ok(true)
    }

    #[cold]
    fn next_layer(&self, room: Room) -> Result<Layer, Refusal> {
        if self.shape.expansion == 0 {
            return Err(Refusal::Full);
        }
        let bytes = self.shape.layer_bytes(self.layer_count());
        claim(bytes, MAX_BYTES - self.size_bytes(), room)?;
        Ok(Layer::new(Pages::zeroed(bytes as usize), self.shape))
    }

    /// Forgets one copy of an item, and says whether there was one.
    pub fn remove(&mut self, item: &[u8]) -> bool {
        let print = Print::of(item);
        let free = |layer: &mut Layer| layer.search_both(print, print.byte).map(|slot| layer.replace(slot, FREE));
        if self.layers.iter_mut().rev().find_map(free).is_none() {
            return false;
        }
        self.items = self.items.saturating_sub(1);
        self.deletions = self.deletions.saturating_add(1);
        if self.layers.len() > 1 && self.deletions as f64 > self.items as f64 * 0.1 {
            self.compact(false);
        }
        true
    }

    /// Moves fingerprints into older layers, and drops the top ones that this empties. Unless it is to be thorough, it
    /// stops at the first layer that stays.
    pub fn compact(&mut self, is_thorough: bool) {
        for level in (1..self.layers.len()).rev() {
            let (older, newer) = self.layers.split_at_mut(level);
            if newer[0].drain_into(older) && newer.len() == 1 {
                self.layers.remove(level).slots.discard();
            } else if !is_thorough {
                break;
            }
        }
        self.deletions = 0;
    }
}

impl Layered for Cuckoo {
    fn header(&self) -> Vec<u8> {
        let CuckooShape { buckets, bucket_size, max_iterations, expansion } = self.shape;
        let mut header = [self.items, buckets, self.deletions, self.layer_count()].map(u64::to_le_bytes).concat();
        header.extend([bucket_size.into(), max_iterations, expansion].map(u16::to_le_bytes).concat());
        header
    }

    fn arrays(&self) -> impl Iterator<Item = &Pages> {
        self.layers.iter().map(|layer| &layer.slots)
    }

    fn array_mut(&mut self, layer: usize) -> &mut Pages {
        &mut self.layers[layer].slots
    }
}

crate::custom_type!(Cuckoo);

impl CustomType for Cuckoo {
    const NAME: &'static str = "MBbloomCF";
    const FORMATS: &'static [Format] = &[Format::new(b"MBbloomCF", 4)];

    fn memory(&self) -> usize {
        layers::memory(&self.layers, |layer| &layer.slots)
    }

    fn saved_bytes(&self) -> usize {
        self.size_bytes() as usize
    }

    async fn save(&self, sink: &mut dyn Sink) {
        let CuckooShape { buckets, bucket_size, max_iterations, expansion } = self.shape;
        let settings = [bucket_size.into(), max_iterations.into(), expansion.into()];
        for number in [self.layer_count(), buckets, self.items, self.deletions].into_iter().chain(settings) {
            sink.number(number);
        }
        for layer in &self.layers {
            sink.number(layer.bucket_mask + 1);
            layer.slots.save(sink).await;
        }
    }

    /// Before version 4, all filters had the same settings, and all their layers the same size.
    fn load(format: Format, source: &mut dyn Source) -> Option<Cuckoo> {
        let has_settings = format.version >= 4;
        let layer_count = number_in(source, 1..=MAX_LAYERS)?;
        let (buckets, items) = (source.number()?, source.number()?);
        let (deletions, settings) = match has_settings {
            true => (source.number()?, [source.number()?, source.number()?, source.number()?]),
            false => (0, [2, 20, 1]),
        };
        let shape = CuckooShape::checked(buckets, settings)?;
        let mut layers = Stack::new();
        let mut left_bytes = MAX_BYTES;
        for level in 0..layer_count {
            let bytes = shape.layer_bytes(level);
            left_bytes = left_bytes.checked_sub(bytes)?;
            if has_settings && source.number()? != bytes / u64::from(shape.bucket_size) {
                return None;
            }
            let slots = source.bytes().filter(|slots| slots.len() as u64 == bytes)?;
            layers.push(Layer::new(Pages::from(&*slots), shape));
        }
        Some(Cuckoo { shape, items, deletions, layers })
    }

    fn unshare_chunks(&mut self) {
        self.layers.iter_mut().for_each(|layer| layer.slots.unshare());
    }

    fn dismantle(&mut self) -> bool {
        layers::dismantle(&mut self.layers, |layer| &mut layer.slots)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::custom::tests::reloaded;
    use crate::types::sketches::ANY_ROOM;

    proptest! {
        #[test]
        fn never_loses_an_item(
            capacity in prop_oneof![8..64u64, Just(6000)],
            bucket_size in 1..5u8,
            expansion in 0..3u16,
            steps in prop::collection::vec((0..4, any::<u8>()), 0..300),
        ) {
            let mut filter = Cuckoo::new(CuckooShape::new(capacity, bucket_size, 5, expansion), ANY_ROOM).unwrap();
            let mut model = Vec::new();
            for (action, item) in steps {
                if action > 0 {
                    model.extend(filter.insert(&[item], false, ANY_ROOM).map(|_| item));
                } else if !model.is_empty() {
                    prop_assert!(filter.remove(&[model.swap_remove(usize::from(item) % model.len())]));
                }
            }
            filter.compact(true);
            let filter = reloaded(&filter);
            prop_assert_eq!(filter.items(), model.len() as u64);
            prop_assert!(model.iter().all(|&item| filter.contains(&[item])));
        }
    }
}
