//! Vector sets: named vectors, with a graph that finds the nearest to any other.
//!
//! The members have the slots from zero up, with no gaps. A member's vector, its links and its name are at its slot in
//! three tables, so a link is four bytes, and a search touches no names.

mod encoding;
pub mod filter;
mod graph;
mod kernels;
mod links;
mod members;
mod projection;
mod records;
mod saved;
mod search;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, Ordering};

pub use encoding::{Encoding, MAX_DIMENSION, Quantization, Vector};
use filter::Filter;
use graph::Graph;
pub use links::Layer;
pub use members::Members;
pub use projection::{MAX_WEIGHTS, Projection};
pub use search::{Near, Scope};

/// A member's place in the tables. It may change when another member is removed.
pub type Slot = u32;

pub const MAX_MEMBERS: usize = Slot::MAX as usize;
pub const DEFAULT_DEGREE: usize = 16;
/// The values that `M` can have.
pub const DEGREES: std::ops::RangeInclusive<usize> = 4..=4096;

#[derive(Clone)]
pub struct VectorSet {
    graph: Graph,
    members: Members,
    projection: Option<Projection>,
    /// How many vectors have been put in, those that replaced others included. At least the number of members.
    insertions: u64,
    id: u64,
}

impl VectorSet {
    /// `degree` is one of [`DEGREES`]. A set must get a member before it is stored.
    pub fn new(encoding: Encoding, degree: usize, projection: Option<Projection>) -> VectorSet {
        let graph = Graph::new(encoding, degree);
        VectorSet { graph, members: Members::new(), projection, insertions: 0, id: next_id() }
    }

    pub fn encoding(&self) -> Encoding {
        self.graph.encoding
    }

    pub fn degree(&self) -> usize {
        self.graph.degree
    }

    pub fn projection(&self) -> Option<&Projection> {
        self.projection.as_ref()
    }

    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn insertions(&self) -> u64 {
        self.insertions
    }

    /// No other set in this process has had the same.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn top_layer(&self) -> Layer {
        self.graph.links.entry().0
    }

    pub fn vector(&self, slot: Slot) -> Vector<'_> {
        Vector::of(self.graph.record(slot))
    }

    /// The highest layer that a member is in.
    pub fn level(&self, slot: Slot) -> Layer {
        self.graph.links.level(slot)
    }

    pub fn neighbours(&self, layer: Layer, slot: Slot) -> Vec<Near> {
        self.graph.measure_all(self.graph.record(slot), self.graph.links.get(layer, slot)).collect()
    }

    /// Adds a member or replaces its vector, and says whether it is new. `values` have been projected already, and
    /// `breadth` is how many candidates it has for its links. Without `attributes`, a member keeps those that it has.
    pub fn insert(&mut self, name: &[u8], values: &[f32], attributes: Option<&[u8]>, breadth: usize) -> bool {
        let record = self.encoding().encode(values);
        self.insertions = self.insertions.saturating_add(1);
        let old_slot = self.members.find(name);
        let slot = match old_slot {
            None => self.push(name, &record, breadth),
            Some(slot) if self.graph.record(slot) == record => slot,
            Some(slot) => {
                let kept = self.members.replace_attributes(slot, None);
                self.remove(slot);
                let slot = self.push(name, &record, breadth);
                self.members.replace_attributes(slot, kept);
                slot
            }
        };
        if let Some(attributes) = attributes {
            self.set_attributes(slot, attributes);
        }
        old_slot.is_none()
    }

    fn push(&mut self, name: &[u8], record: &[u8], breadth: usize) -> Slot {
        // The hash has no seed, because replicas must agree on it.
        let level = self.graph.level_for(xxhash_rust::xxh3::xxh3_64(name));
        self.graph.insert(record, level, breadth);
        self.members.push(name)
    }

    pub fn remove(&mut self, slot: Slot) {
        self.graph.swap_remove(slot);
        self.members.swap_remove(slot);
    }

    /// An empty text removes them.
    pub fn set_attributes(&mut self, slot: Slot, attributes: &[u8]) {
        self.members.set_attributes(slot, attributes);
    }

    /// The members that pass the filter and are nearest to `values`, which have been projected already.
    pub fn search(&self, values: &[f32], scope: Scope, filter: Option<&Filter>) -> Vec<Near> {
        let target = self.encoding().encode(values);
        match filter {
            None => self.graph.search(&target, scope, |_| true),
            Some(filter) => self.graph.search(&target, scope, |slot| {
                self.members.attributes(slot).is_some_and(|attributes| filter.accepts(attributes))
            }),
        }
    }

    /// About how long a search may take, in the steps of a fiber.
    pub fn search_steps(&self, scope: Scope, filter: Option<&Filter>) -> usize {
        // A filter that few members pass makes a search go on for as long as it may.
        let visits = if filter.is_some() { scope.max_visits } else { scope.breadth };
        let count = self.members.count();
        let measured = if scope.scans(count) { count } else { visits.saturating_mul(self.degree()).min(count) };
        let filtering = filter.map_or(0, |filter| filter.steps(self.members.mean_attribute_bytes()));
        measured.saturating_mul(self.encoding().steps_per_distance().saturating_add(filtering))
    }
}

fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
