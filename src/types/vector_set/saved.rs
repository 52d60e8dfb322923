//! A vector set in a file, as Redis writes it.
//!
//! ```text
//! set      dimension | members | M << 8 + quantization | flags | [inputs | weights] | member...
//! member   name | [attributes] | components | count of the numbers that follow |
//!          id | version << 24 + level | layer... | range << 32 + length
//! layer    links | room for links | id of a neighbour... | [longest link]
//! ```
//!
//! Only version 1 of a member has the longest link. We write version 0, for which Redis works that out.

use hashbrown::HashMap;

use super::graph::MAX_LEVEL;
use super::links::{Layer, Neighbours};
use super::{
    DEFAULT_DEGREE, DEGREES, Encoding, MAX_DIMENSION, MAX_MEMBERS, Projection, Quantization, Slot, Vector, VectorSet,
};
use crate::fiber;
use crate::types::Unshare;
use crate::types::custom::{CustomType, Format, Sink, Source};

const HAS_PROJECTION: u64 = 1;
const HAS_ATTRIBUTES: u64 = 2;
/// Redis may give a node more links than `M` allows, up to this many.
const MAX_LINKS: u64 = 16_384;
/// A longer name or attribute is saved in parts.
const PART_BYTES: usize = 16 << 10;

crate::custom_type!(VectorSet);

impl CustomType for VectorSet {
    const NAME: &'static str = "vectorset";
    const FORMATS: &'static [Format] = &[Format::new(b"vectorset", 0)];

    fn memory(&self) -> usize {
        self.graph.memory() + self.members.memory() + self.projection.as_ref().map_or(0, Projection::memory)
    }

    fn saved_bytes(&self) -> usize {
        self.graph.memory() + self.members.memory() + self.projection.as_ref().map_or(0, Projection::saved_bytes)
    }

    async fn save(&self, sink: &mut dyn Sink) {
        let Encoding { dimension, quantization } = self.encoding();
        let has_attributes = self.members.with_attributes() > 0;
        sink.number(dimension as u64);
        sink.number(self.members.count() as u64);
        sink.number((self.degree() as u64) << 8 | quantization as u64);
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        sink.number(flag(HAS_PROJECTION, self.projection.is_some()) | flag(HAS_ATTRIBUTES, has_attributes));
        if let Some(projection) = &self.projection {
            sink.number(projection.inputs() as u64);
            sink.begin_bytes(projection.saved_bytes());
            for output in 0..dimension {
                sink.more_bytes(&projection.saved_row(output));
                sink.breathe().await;
            }
        }
        for slot in 0..self.members.count() as Slot {
            save_text(self.members.name(slot), sink).await;
            if has_attributes {
                save_text(self.members.attributes(slot).unwrap_or_default(), sink).await;
            }
            save_text(self.vector(slot).components, sink).await;
            self.save_node(slot, sink);
            sink.breathe().await;
        }
    }

    fn load(_format: Format, source: &mut dyn Source) -> Option<VectorSet> {
        let dimension = number_within(source, 1, MAX_DIMENSION as u64)? as usize;
        let count = number_within(source, 1, MAX_MEMBERS as u64)?;
        let shape = source.number()?;
        let quantization = *Quantization::ALL.get(usize::from(shape as u8))?;
        let degree = match usize::from((shape >> 8) as u16) {
            0 => DEFAULT_DEGREE,
            degree => Some(degree).filter(|degree| DEGREES.contains(degree))?,
        };
        let flags = number_within(source, 0, HAS_PROJECTION | HAS_ATTRIBUTES)?;
        let mut projection = None;
        if flags & HAS_PROJECTION != 0 {
            let inputs = number_within(source, 1, MAX_DIMENSION as u64)? as usize;
            projection = Some(Projection::new(inputs, dimension)?.with_weights(&source.bytes()?)?);
        }
        let set = VectorSet::new(Encoding { dimension, quantization }, degree, projection);
        let mut loader = Loader { set, aliases: HashMap::new(), slots: Vec::new() };
        for _ in 0..count {
            loader.read_member(source, flags & HAS_ATTRIBUTES != 0)?;
        }
        loader.finish()
    }

    fn unshare_chunks(&mut self) {
        self.graph.unshare();
        self.members.unshare();
        self.projection.unshare();
        self.id = super::next_id();
    }

    fn dismantle(&mut self) -> bool {
        self.graph.dismantle() && self.members.dismantle()
    }
}

impl VectorSet {
    /// The ids count up to the number of insertions, which is how a file keeps that.
    fn save_node(&self, slot: Slot, sink: &mut dyn Sink) {
        let first_id = self.insertions - self.members.count() as u64 + 1;
        let level = self.level(slot);
        let layers = (0..=level).map(|layer| (layer, self.graph.links.get(layer, slot)));
        sink.number(3 + layers.clone().map(|(_, links)| 2 + links.len() as u64).sum::<u64>());
        sink.number(first_id + u64::from(slot));
        sink.number(level.into());
        for (layer, links) in layers {
            sink.number(links.len() as u64);
            sink.number(links.len().max(self.graph.max_links(layer)) as u64);
            for &link in links {
                sink.number(first_id + u64::from(link));
            }
        }
        let Vector { length, range, .. } = self.vector(slot);
        sink.number(u64::from(range.to_bits()) << 32 | u64::from(length.to_bits()));
    }

    /// Whether each link leads to another node of its layer, which has one back, and no node has it twice.
    pub(super) fn has_sound_links(&self) -> bool {
        let links = &self.graph.links;
        let is_sound = |layer: Layer, slot: Slot| {
            let mut own = Neighbours::from_slice(links.get(layer, slot));
            own.sort_unstable();
            let leads_back = |other: Slot| {
                let theirs = links.find(layer, other).unwrap_or_default();
                fiber::step_over(size_of_val(theirs));
                theirs.contains(&slot)
            };
            own.is_sorted_by(|a, b| a < b) && own.iter().all(|&other| other != slot && leads_back(other))
        };
        fiber::stepping(0..self.graph.len() as Slot)
            .all(|slot| (0..=self.level(slot)).all(|layer| is_sound(layer, slot)))
    }
}

async fn save_text(text: &[u8], sink: &mut dyn Sink) {
    if text.len() <= PART_BYTES {
        return sink.bytes(text);
    }
    sink.begin_bytes(text.len());
    for part in text.chunks(PART_BYTES) {
        sink.more_bytes(part);
        sink.breathe().await;
    }
}

fn number_within(source: &mut dyn Source, least: u64, most: u64) -> Option<u64> {
    fiber::step();
    source.number().filter(|number| (least..=most).contains(number))
}

/// A link may name a member that comes later. So until the end, links hold *aliases*: the ids, numbered as they are met.
struct Loader {
    set: VectorSet,
    aliases: HashMap<u64, Slot>,
    /// For each alias, the slot of its member once that has come.
    slots: Vec<Option<Slot>>,
}

impl Loader {
    fn alias(&mut self, id: u64) -> Option<Slot> {
        let next = Slot::try_from(self.slots.len()).ok()?;
        let alias = *self.aliases.entry(id).or_insert(next);
        if alias == next {
            self.slots.push(None);
        }
        Some(alias)
    }

    fn read_member(&mut self, source: &mut dyn Source, has_attributes: bool) -> Option<()> {
        let name = source.bytes()?.into_owned();
        let attributes = if has_attributes { source.bytes()?.into_owned() } else { Vec::new() };
        let components = source.bytes()?.into_owned();
        fiber::step_over(name.len() + attributes.len() + components.len());
        if components.len() != self.set.encoding().component_bytes() || self.set.members.find(&name).is_some() {
            return None;
        }
        let stated_numbers = source.number()?;
        let id = source.number()?;
        let head = source.number()?;
        let (level, version) = (head as Layer, head >> 24);
        if level > MAX_LEVEL || version > 1 {
            return None;
        }
        let layers = (0..=level).map(|_| self.read_layer(source, version)).collect::<Option<Vec<_>>>()?;
        let floats = source.number()?;
        if stated_numbers != 3 + layers.iter().map(|links| 2 + version + links.len() as u64).sum::<u64>() {
            return None;
        }

        let (length, range) = (f32::from_bits(floats as u32), f32::from_bits((floats >> 32) as u32));
        // Redis leaves the range of other quantizations as it finds it in memory.
        let range = if self.set.encoding().quantization == Quantization::Bytes { range } else { 0.0 };
        let slot = self.set.graph.push(&Vector { components: &components, length, range }.to_record());
        for (layer, links) in (0..).zip(layers) {
            self.set.graph.links.set(layer, slot, &links);
        }
        self.set.members.push(&name);
        self.set.members.set_attributes(slot, &attributes);
        self.set.insertions = self.set.insertions.max(id).max(u64::from(slot) + 1);
        let alias = self.alias(id)?;
        self.slots[alias as usize].replace(slot).is_none().then_some(())
    }

    fn read_layer(&mut self, source: &mut dyn Source, version: u64) -> Option<Vec<Slot>> {
        let count = number_within(source, 0, MAX_LINKS)?;
        number_within(source, count, MAX_LINKS)?;
        let links = fiber::stepping(0..count).map(|_| self.alias(source.number()?)).collect::<Option<_>>()?;
        if version == 1 {
            source.number()?;
        }
        Some(links)
    }

    fn finish(mut self) -> Option<VectorSet> {
        let slots: Vec<Slot> = self.slots.into_iter().collect::<Option<_>>()?;
        for slot in 0..self.set.graph.len() as Slot {
            for layer in 0..=self.set.level(slot) {
                self.set.graph.links.edit(layer, slot, |links| {
                    links.iter_mut().for_each(|link| *link = slots[*link as usize]);
                });
            }
        }
        self.set.has_sound_links().then_some(self.set)
    }
}
