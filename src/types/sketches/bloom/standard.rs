//! The Bloom filter that Redis has.
//!
//! An item has two hashes, `a` and `b`, and in each layer the bits at `a`, `a + b`, `a + 2b` and so on.

use bitflags::bitflags;

use super::{BloomFacts, MAX_BYTES, MAX_LAYERS};
use crate::fiber;
use crate::memory::Burst;
use crate::types::custom::{Sink, Source};
use crate::types::sketches::layers::{self, Layered, Stack, take};
use crate::types::sketches::pages::Pages;
use crate::types::sketches::{Refusal, Room, claim, number_in};
use crate::types::{Unshare, murmur};

/// Enough for the smallest error rate that a double holds.
const MAX_PROBES: u64 = 1075;

/// The format's ln 2 and its square, which stop at 15 digits. A size that differed by a bit would be another filter.
#[expect(clippy::approx_constant)]
const LN_2: f64 = 0.693_147_180_559_945;
const LN_2_SQUARED: f64 = 0.480_453_013_918_201;

bitflags! {
    /// Only filters from early releases of RedisBloom lack the first two.
    #[derive(Clone, Copy)]
    struct Options: u32 {
        /// Without this, a layer's bits are rounded up to a power of two.
        const UNROUNDED = 1;
        const WIDE_HASHES = 4;
        const NONSCALING = 8;
    }
}

#[derive(Clone)]
pub struct StandardBloom {
    /// Never empty.
    layers: Stack<Layer>,
    options: Options,
    expansion: u32,
}

#[derive(Clone)]
struct Layer {
    shape: Shape,
    items: u64,
    array: Pages,
}

#[derive(Clone, Copy)]
struct Shape {
    capacity: u64,
    error_rate: f64,
    probes: u64,
    bits_per_item: f64,
    bits: u64,
    /// If not zero, the logarithm of the number of bits in use.
    power: u64,
}

type Hashes = (u64, u64);

impl Shape {
    fn new(capacity: u64, error_rate: f64, options: Options) -> Result<Shape, Refusal> {
        let bits_per_item = -error_rate.ln() / LN_2_SQUARED;
        let needed_bits = capacity as f64 * bits_per_item;
        if capacity == 0 || needed_bits > (MAX_BYTES * 8) as f64 {
            return Err(Refusal::TooBig);
        }
        let bits = (needed_bits as u64).max(1);
        let mut shape =
            Shape { capacity, error_rate, probes: probes_for(bits_per_item), bits_per_item, bits, power: 0 };
        if !options.contains(Options::UNROUNDED) {
            shape.power = u64::from(bits.ilog2()) + 1;
            shape.bits = 1 << shape.power;
            let spare_bits = (shape.bits as f64 - needed_bits).trunc();
            shape.capacity = capacity.saturating_add((spare_bits / bits_per_item) as u64);
        }
        shape.bits = shape.bits.next_multiple_of(64);
        Ok(shape)
    }

    #[inline]
    fn used_bits(&self) -> u64 {
        if self.power == 0 { self.bits } else { 1 << self.power }
    }

    /// Whether a layer of so many bytes can have this shape.
    fn suits(&self, bytes: u64) -> bool {
        let has_rate = self.error_rate > 0.0 && self.error_rate < 1.0;
        let has_bits = self.power < 64 && (1..=bytes.saturating_mul(8)).contains(&self.used_bits());
        has_rate && has_bits && (1..=MAX_PROBES).contains(&self.probes)
    }

    /// An item's bits, each as a byte's index and a mask.
    #[inline]
    fn bits_of(&self, (first, stride): Hashes) -> impl Iterator<Item = (usize, u8)> + use<> {
        let used_bits = self.used_bits();
        (0..self.probes).map(move |probe| {
            let bit = first.wrapping_add(probe.wrapping_mul(stride)) % used_bits;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }
}

fn probes_for(bits_per_item: f64) -> u64 {
    (LN_2 * bits_per_item).ceil() as u64
}

impl Layer {
    fn new(shape: Shape, left_bytes: u64, room: Room) -> Result<Layer, Refusal> {
        claim(shape.bits / 8, left_bytes, room)?;
        Ok(Layer { shape, items: 0, array: Pages::zeroed(shape.bits as usize / 8) })
    }

    #[inline]
    fn holds(&self, hashes: Hashes) -> bool {
        fiber::steps(self.shape.probes as usize);
        self.shape.bits_of(hashes).all(|(at, mask)| self.array.cell::<1>(at)[0] & mask != 0)
    }

    /// For an item that it does not hold.
    #[inline]
    fn insert(&mut self, hashes: Hashes) {
        fiber::steps(self.shape.probes as usize);
        for (at, mask) in self.shape.bits_of(hashes) {
            self.array.update(at, |[byte]| *byte |= mask);
        }
        self.items += 1;
    }
}

impl StandardBloom {
    /// A filter whose first layer takes `capacity` items, at least one. `error_rate` is between 0 and 1.
    pub fn new(capacity: u64, error_rate: f64, expansion: u32, scales: bool, room: Room) -> Result<Self, Refusal> {
        let mut options = Options::UNROUNDED | Options::WIDE_HASHES;
        options.set(Options::NONSCALING, !scales);
        let shape = Shape::new(capacity, if scales { error_rate / 2.0 } else { error_rate }, options)?;
        Ok(StandardBloom { layers: [Layer::new(shape, MAX_BYTES, room)?].into(), options, expansion })
    }

    #[inline]
    fn hash(&self, item: &[u8]) -> Hashes {
        if self.options.contains(Options::WIDE_HASHES) {
            let first = murmur::hash_64(item, 0xc6a4_a793_5bd1_e995);
            (first, murmur::hash_64(item, first))
        } else {
            let first = murmur::hash_32(item, 0x9747_b28c);
            (first.into(), murmur::hash_32(item, first).into())
        }
    }

    pub(super) fn prefetch(&self, item: &[u8], burst: &mut Burst) {
        const MAX_LINES: usize = 8;
        let top = self.top();
        top.shape.bits_of(self.hash(item)).take(MAX_LINES).for_each(|(at, _)| top.array.prefetch(at, burst));
    }

    pub(super) fn contains(&self, item: &[u8]) -> bool {
        fiber::step_over(item.len());
        self.holds(self.hash(item))
    }

    pub(super) fn insert(&mut self, item: &[u8], room: Room) -> Result<bool, Refusal> {
        fiber::step_over(item.len());
        let hashes = self.hash(item);
        if self.holds(hashes) {
            return Ok(false);
        }
        if self.top().items >= self.top().shape.capacity {
            let layer = self.next_layer(room)?;
            self.layers.push(layer);
        }
        self.layers.last_mut().expect("a filter has a layer").insert(hashes);
        Ok(true)
    }

    #[inline]
    fn top(&self) -> &Layer {
        self.layers.last().expect("a filter has a layer")
    }

    #[inline]
    fn holds(&self, hashes: Hashes) -> bool {
        self.layers.iter().rev().any(|layer| layer.holds(hashes))
    }

    #[cold]
    fn next_layer(&self, room: Room) -> Result<Layer, Refusal> {
        if self.options.contains(Options::NONSCALING) {
            return Err(Refusal::Full);
        }
        if self.layers.len() as u64 >= MAX_LAYERS {
            return Err(Refusal::TooBig);
        }
        let top = self.top().shape;
        let shape = Shape::new(top.capacity.saturating_mul(self.expansion.into()), top.error_rate / 2.0, self.options)?;
        Layer::new(shape, MAX_BYTES - self.size_bytes(), room)
    }

    pub fn items(&self) -> u64 {
        self.layers.iter().map(|layer| layer.items).fold(0, u64::saturating_add)
    }

    pub(super) fn facts(&self) -> BloomFacts {
        let layers = self.layers.len() as u64;
        BloomFacts {
            capacity: self.layers.iter().map(|layer| layer.shape.capacity).fold(0, u64::saturating_add),
            // With what Redis adds for the filter and for each layer.
            size_bytes: self.size_bytes() + 32 + 64 * layers,
            layers,
            items: self.items(),
            expansion: (!self.options.contains(Options::NONSCALING)).then_some(self.expansion.into()),
        }
    }

    /// For each layer, its figures by the names that `BF.DEBUG` has for them, and its error rate.
    pub fn layer_figures(&self) -> impl ExactSizeIterator<Item = ([(&'static str, u64); 6], f64)> {
        let hash_bits = if self.options.contains(Options::WIDE_HASHES) { 64 } else { 32 };
        self.layers.iter().map(move |Layer { shape, items, array }| {
            let figures = [
                ("bytes", array.len() as u64),
                ("bits", if shape.bits == 0 { shape.used_bits() } else { shape.bits }),
                ("hashes", shape.probes),
                ("hashwidth", hash_bits),
                ("capacity", shape.capacity),
                ("size", *items),
            ];
            (figures, shape.error_rate)
        })
    }

    pub(super) fn memory(&self) -> usize {
        layers::memory(&self.layers, |layer| &layer.array)
    }

    pub(super) fn unshare(&mut self) {
        self.layers.iter_mut().for_each(|layer| layer.array.unshare());
    }

    pub(super) fn dismantle(&mut self) -> bool {
        layers::dismantle(&mut self.layers, |layer| &mut layer.array)
    }
}

/// Files.
impl StandardBloom {
    pub(super) async fn save(&self, sink: &mut dyn Sink) {
        for number in [self.items(), self.layers.len() as u64, self.options.bits().into(), self.expansion.into()] {
            sink.number(number);
        }
        for Layer { shape, items, array } in &self.layers {
            sink.number(shape.capacity);
            sink.double(shape.error_rate);
            sink.number(shape.probes);
            sink.double(shape.bits_per_item);
            sink.number(shape.bits);
            sink.number(shape.power);
            array.save(sink).await;
            sink.number(*items);
        }
    }

    /// Version 1 added the size of a layer, 2 the options, and 4 the expansion.
    pub(super) fn load(version: u16, source: &mut dyn Source) -> Option<StandardBloom> {
        let _items = source.number()?;
        let layer_count = number_in(source, 1..=MAX_LAYERS)?;
        let options = Options::from_bits(if version >= 2 { source.number()?.try_into().ok()? } else { 0 })?;
        let expansion = if version >= 4 { source.number()?.try_into().ok()? } else { 2 };
        let mut filter = StandardBloom { layers: Stack::new(), options, expansion };
        for _ in 0..layer_count {
            let capacity = source.number()?;
            let (error_rate, probes, bits_per_item) = (source.double()?, source.number()?, source.double()?);
            let (bits, power) = match version {
                0 => ((capacity as f64 * bits_per_item) as u64, 0),
                _ => (source.number()?, source.number()?),
            };
            let shape = Shape { capacity, error_rate, probes, bits_per_item, bits, power };
            let left_bytes = MAX_BYTES - filter.size_bytes();
            let bytes = source.bytes().filter(|bytes| bytes.len() as u64 <= left_bytes)?;
            let array = shape.suits(bytes.len() as u64).then(|| Pages::from(&*bytes))?;
            filter.layers.push(Layer { shape, array, items: source.number()? });
        }
        Some(filter)
    }

    /// An empty filter of the shape that a [header](Layered::header) describes.
    pub fn from_header(header: &[u8], room: Room) -> Result<StandardBloom, Refusal> {
        let (mut filter, shapes) = StandardBloom::parse_header(header).ok_or(Refusal::Malformed)?;
        claim(shapes.iter().map(|(shape, _)| shape.bits / 8).fold(0, u64::saturating_add), MAX_BYTES, room)?;
        let layer =
            |(shape, items): (Shape, u64)| Layer { shape, items, array: Pages::zeroed(shape.bits as usize / 8) };
        filter.layers = shapes.into_iter().map(layer).collect();
        Ok(filter)
    }

    /// The filter without its layers, and the shape and the count of items of each.
    fn parse_header(mut header: &[u8]) -> Option<(StandardBloom, Vec<(Shape, u64)>)> {
        let header = &mut header;
        let long = |header: &mut &[u8]| take(header).map(u64::from_le_bytes);
        let short = |header: &mut &[u8]| take(header).map(u32::from_le_bytes);
        let mut unplaced_items = long(header)?;
        let layer_count = short(header).filter(|&count| (1..=MAX_LAYERS).contains(&count.into()))?;
        let options = Options::from_bits(short(header)?)?;
        let filter = StandardBloom { layers: Stack::new(), options, expansion: short(header)? };
        let mut shapes = Vec::new();
        for _ in 0..layer_count {
            let (bytes, bits, items) = (long(header)?, long(header)?, long(header)?);
            let (error_rate, bits_per_item) = (f64::from_bits(long(header)?), f64::from_bits(long(header)?));
            let (probes, capacity, [power]) = (short(header)?.into(), long(header)?, take(header)?);
            let shape = Shape { capacity, error_rate, probes, bits_per_item, bits, power: power.into() };
            if !shape.suits(bytes) || bytes.checked_mul(8) != Some(bits) || probes != probes_for(bits_per_item) {
                return None;
            }
            unplaced_items = unplaced_items.checked_sub(items)?;
            shapes.push((shape, items));
        }
        (header.is_empty() && unplaced_items == 0).then_some((filter, shapes))
    }
}

impl Layered for StandardBloom {
    fn header(&self) -> Vec<u8> {
        let mut header = self.items().to_le_bytes().to_vec();
        header.extend([self.layers.len() as u32, self.options.bits(), self.expansion].map(u32::to_le_bytes).concat());
        for Layer { shape, items, array } in &self.layers {
            let bytes = array.len() as u64;
            // Early releases left the bits of a rounded layer at zero, which no header may do.
            let bits = if shape.power == 0 { shape.bits } else { bytes * 8 };
            let longs = [bytes, bits, *items, shape.error_rate.to_bits(), shape.bits_per_item.to_bits()];
            header.extend(longs.map(u64::to_le_bytes).concat());
            header.extend((shape.probes as u32).to_le_bytes());
            header.extend(shape.capacity.to_le_bytes());
            header.push(shape.power as u8);
        }
        header
    }

    fn arrays(&self) -> impl Iterator<Item = &Pages> {
        self.layers.iter().map(|layer| &layer.array)
    }

    fn array_mut(&mut self, layer: usize) -> &mut Pages {
        &mut self.layers[layer].array
    }
}
