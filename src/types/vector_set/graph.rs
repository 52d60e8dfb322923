//! A hierarchical navigable small world (Malkov and Yashunin, 2016), and how nodes join and leave it.
//!
//! Every node is in the bottom layer, and a few are in higher ones too, where links are long. A search goes down
//! through the layers, and in each moves towards its target.
//!
//! Unlike the paper's, every link goes both ways, as Redis's files demand. So a node knows all that point to it, and can
//! really be removed: its neighbours are linked to each other, and the last node moves into its slot.
//!
//! A node that is full must lose a link to gain one, and that could cut the graph in two. So it gives up only a link
//! that is one side of a triangle. If it has none, the newcomer steps into the middle of a link.
//!
//! Nothing here is random, and a file holds all the state. So a replica's graph stays the same as its master's.

use std::cmp::Reverse;

use super::Slot;
use super::encoding::Encoding;
use super::links::{Layer, Links, Neighbours};
use super::records::Records;
use super::search::{Near, Scope};
use crate::fiber;

pub const MAX_LEVEL: Layer = 16;
/// How many of a full node's longest links it considers giving up.
const DISPOSABLE_LINKS: usize = 16;
/// The neighbours of a removed node are compared in pairs, so many at a time.
const MENDED_AT_ONCE: usize = 64;
/// For each of them, how many pairs it tries to link at the cost of other links.
const FORCED_PER_NODE: usize = 4;

#[derive(Clone)]
pub struct Graph {
    pub encoding: Encoding,
    /// `M` in the paper: the links that a node may have in an upper layer. In the bottom one it may have twice as many.
    pub degree: usize,
    pub links: Links,
    records: Records<u8>,
}

impl Graph {
    pub fn new(encoding: Encoding, degree: usize) -> Graph {
        Graph { encoding, degree, links: Links::new(2 * degree), records: Records::new(encoding.record_bytes()) }
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    #[inline]
    pub fn record(&self, slot: Slot) -> &[u8] {
        self.records.get(slot)
    }

    pub fn max_links(&self, layer: Layer) -> usize {
        if layer == 0 { 2 * self.degree } else { self.degree }
    }

    /// The level for a node with this hash. Each layer has from a quarter to a sixteenth of the nodes of the one below.
    pub fn level_for(&self, hash: u64) -> Layer {
        (hash.leading_zeros() / self.degree.ilog2().min(4)).min(MAX_LEVEL.into()) as Layer
    }

    /// Adds a node with no links, in the next slot.
    pub fn push(&mut self, record: &[u8]) -> Slot {
        self.records.push().copy_from_slice(record);
        self.links.push();
        self.len() as Slot - 1
    }

    /// Adds a node in the next slot, and links it to the best of the `breadth` nearest in each of its layers.
    pub fn insert(&mut self, record: &[u8], level: Layer, breadth: usize) {
        let mut candidates = vec![Vec::new(); usize::from(level) + 1];
        if self.len() > 0 {
            let mut start = self.descend(record, level);
            for layer in (0..=level.min(self.links.entry().0)).rev() {
                let found = self.explore(record, layer, start, Scope::of(breadth), |_| true);
                start = found[0];
                candidates[usize::from(layer)] = found;
            }
        }
        let slot = self.push(record);
        for (layer, candidates) in (0..).zip(candidates) {
            self.links.set(layer, slot, &[]);
            self.attach(layer, slot, &candidates);
        }
    }

    /// Links a new node in different directions: it passes over a candidate that is nearer to one of its neighbours than
    /// to itself, unless it would be left with few.
    fn attach(&mut self, layer: Layer, slot: Slot, candidates: &[Near]) {
        let mut passed_over = Vec::new();
        for &candidate in candidates {
            let neighbours = self.links.get(layer, slot);
            if neighbours.len() >= self.degree {
                return;
            }
            let record = self.record(candidate.slot());
            if neighbours.iter().any(|&neighbour| self.measure(record, neighbour).is_nearer_than(candidate)) {
                passed_over.push(candidate);
            } else {
                self.approach(layer, slot, candidate, neighbours.len() < self.degree / 2);
            }
        }
        for candidate in passed_over {
            if self.links.get(layer, slot).len() >= self.degree {
                return;
            }
            self.approach(layer, slot, candidate, true);
        }
    }

    /// Links a node that has room to another, if that can be done, and says whether they are linked. Unless it
    /// `insists`, the other gives up no link that is shorter than the new one.
    fn approach(&mut self, layer: Layer, slot: Slot, other: Near, insists: bool) -> bool {
        if self.are_linked(layer, slot, other.slot()) {
            return true;
        }
        if self.room(layer, other.slot()) == 0 {
            let mut longest = self.longest_links(layer, other.slot());
            longest.retain(|&link| insists || other.is_nearer_than(link));
            if let Some(spare) = self.first_in_triangle(layer, other.slot(), &longest) {
                self.unlink(layer, other.slot(), spare);
            } else if let Some(far) = longest.first().filter(|_| insists && self.room(layer, slot) >= 2) {
                self.unlink(layer, other.slot(), far.slot());
                if !self.are_linked(layer, slot, far.slot()) {
                    self.link(layer, slot, far.slot());
                }
            } else {
                return false;
            }
        }
        self.link(layer, slot, other.slot());
        true
    }

    /// From the longest on.
    fn longest_links(&self, layer: Layer, slot: Slot) -> Vec<Near> {
        let mut links: Vec<Near> = self.measure_all(self.record(slot), self.links.get(layer, slot)).collect();
        links.sort_unstable_by_key(|&link| Reverse(link));
        links.truncate(DISPOSABLE_LINKS);
        links
    }

    /// The first of these neighbours of a node that it can also reach through another.
    fn first_in_triangle(&self, layer: Layer, slot: Slot, neighbours: &[Near]) -> Option<Slot> {
        let mut own = Neighbours::from_slice(self.links.get(layer, slot));
        own.sort_unstable();
        neighbours.iter().map(|neighbour| neighbour.slot()).find(|&neighbour| {
            fiber::stepping(self.links.get(layer, neighbour).iter()).any(|third| own.binary_search(third).is_ok())
        })
    }

    /// Removes a node. Unless it was the last, the last takes its slot.
    pub fn swap_remove(&mut self, slot: Slot) {
        for layer in 0..=self.links.level(slot) {
            let neighbours = self.links.take(layer, slot);
            for &neighbour in &neighbours {
                self.links.edit(layer, neighbour, |links| links.retain(|link| *link != slot));
            }
            // Each group starts with the last of the one before, which joins the two.
            for start in (0..neighbours.len()).step_by(MENDED_AT_ONCE - 1) {
                self.mend(layer, &neighbours[start..neighbours.len().min(start + MENDED_AT_ONCE)]);
            }
        }
        let last = self.len() as Slot - 1;
        if slot != last {
            self.relocate(last, slot);
        }
        self.records.pop();
        self.links.pop();
    }

    /// Links nodes that have lost a common neighbour. Nearest pairs first, it joins those that cannot reach each other
    /// within the group, and those that both have yet to make up for the loss.
    fn mend(&mut self, layer: Layer, nodes: &[Slot]) {
        let mut parts = Parts::new(nodes.len());
        let mut unlinked = Vec::new();
        for (right, &slot) in nodes.iter().enumerate() {
            for (left, other) in self.measure_all(self.record(slot), &nodes[..right]).enumerate() {
                if self.are_linked(layer, slot, other.slot()) {
                    parts.join(left, right);
                } else {
                    unlinked.push((other, left, right));
                }
            }
        }
        unlinked.sort_unstable();
        let mut is_short = vec![true; nodes.len()];
        for &(_, left, right) in fiber::stepping(unlinked.iter()) {
            let is_wanted = parts.are_apart(left, right) || (is_short[left] && is_short[right]);
            if is_wanted && self.room(layer, nodes[left]) > 0 && self.room(layer, nodes[right]) > 0 {
                self.link(layer, nodes[left], nodes[right]);
                parts.join(left, right);
                is_short[left] = false;
                is_short[right] = false;
            }
        }
        for &(_, left, right) in unlinked.iter().take(FORCED_PER_NODE * nodes.len()) {
            if parts.are_apart(left, right) && self.force_link(layer, nodes[left], nodes[right]) {
                parts.join(left, right);
            }
        }
    }

    /// Links two nodes, of which either or both may be full, and says whether it could.
    fn force_link(&mut self, layer: Layer, left: Slot, right: Slot) -> bool {
        let (roomy, other) =
            if self.room(layer, left) > self.room(layer, right) { (left, right) } else { (right, left) };
        if self.room(layer, roomy) == 0 {
            let Some(spare) = self.first_in_triangle(layer, roomy, &self.longest_links(layer, roomy)) else {
                return false;
            };
            self.unlink(layer, roomy, spare);
        }
        self.approach(layer, roomy, self.measure(self.record(roomy), other), true)
    }

    /// Moves a node into a slot that nothing links to.
    fn relocate(&mut self, from: Slot, to: Slot) {
        let record = self.record(from).to_vec();
        self.records.get_mut(to).copy_from_slice(&record);
        for layer in 0..=self.links.level(from) {
            let neighbours = self.links.take(layer, from);
            self.links.set(layer, to, &neighbours);
            for neighbour in neighbours {
                self.links.edit(layer, neighbour, |links| {
                    *links.iter_mut().find(|link| **link == from).expect("links go both ways") = to;
                });
            }
        }
    }

    /// A node that Redis has made may have more links than its share.
    fn room(&self, layer: Layer, slot: Slot) -> usize {
        self.max_links(layer).saturating_sub(self.links.get(layer, slot).len())
    }

    fn are_linked(&self, layer: Layer, left: Slot, right: Slot) -> bool {
        let links = self.links.get(layer, left);
        fiber::steps(links.len() / 64);
        links.contains(&right)
    }

    fn link(&mut self, layer: Layer, left: Slot, right: Slot) {
        self.links.edit(layer, left, |links| links.push(right));
        self.links.edit(layer, right, |links| links.push(left));
    }

    fn unlink(&mut self, layer: Layer, left: Slot, right: Slot) {
        self.links.edit(layer, left, |links| links.retain(|link| *link != right));
        self.links.edit(layer, right, |links| links.retain(|link| *link != left));
    }

    pub fn memory(&self) -> usize {
        self.records.memory() + self.links.memory()
    }

    /// Frees a slice, and says whether little is left.
    pub fn dismantle(&mut self) -> bool {
        self.records.dismantle() && self.links.dismantle()
    }
}

crate::types::unshare_fields!(Graph: records, links);

/// For each of a few nodes, a label that it shares with those that it can reach.
struct Parts(Vec<usize>);

impl Parts {
    fn new(nodes: usize) -> Parts {
        Parts((0..nodes).collect())
    }

    fn are_apart(&self, left: usize, right: usize) -> bool {
        self.0[left] != self.0[right]
    }

    fn join(&mut self, left: usize, right: usize) {
        let (kept, dropped) = (self.0[left], self.0[right]);
        for label in self.0.iter_mut().filter(|label| **label == dropped) {
            *label = kept;
        }
    }
}
