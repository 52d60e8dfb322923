//! Each node's neighbours, in each of its layers.
//!
//! A search spends its time in the bottom layer, so the lists of that are records: a count, and room for the links. The
//! few lists of the upper layers are in a map, and so is any that is too long for its record.

use smallvec::SmallVec;

use super::Slot;
use super::records::Records;
use crate::fiber;
use crate::types::Unshare;
use crate::types::sequence::{DISMANTLE_BUDGET, Dismantle, End, SortedMap};
use crate::types::shared::{Shared, unshare};

pub type Layer = u8;

/// A copy of a list, to change.
pub type Neighbours = SmallVec<[Slot; MAX_IN_RECORD]>;

const MAX_IN_RECORD: usize = 64;
/// In place of a record's count: the list is in the map.
const IN_MAP: Slot = Slot::MAX;

#[derive(Clone)]
pub struct Links {
    bottom: Records<Slot>,
    others: SortedMap<(Layer, Slot), List>,
    /// The links in all of `others`.
    other_links: usize,
}

#[derive(Clone)]
struct List(Shared<[Slot]>);

impl Links {
    /// For nodes that have up to about so many links in the bottom layer.
    pub fn new(bottom_links: usize) -> Links {
        Links { bottom: Records::new(1 + bottom_links.min(MAX_IN_RECORD)), others: SortedMap::new(), other_links: 0 }
    }

    /// The node must be in the layer.
    #[inline]
    pub fn get(&self, layer: Layer, slot: Slot) -> &[Slot] {
        if layer == 0
            && let [count, links @ ..] = self.bottom.get(slot)
            && *count != IN_MAP
        {
            return &links[..*count as usize];
        }
        self.in_map(layer, slot).expect("a link leads to a node of its layer")
    }

    /// As [`Links::get`], for a node that may not be in the layer.
    pub fn find(&self, layer: Layer, slot: Slot) -> Option<&[Slot]> {
        if layer == 0 { Some(self.get(layer, slot)) } else { self.in_map(layer, slot) }
    }

    fn in_map(&self, layer: Layer, slot: Slot) -> Option<&[Slot]> {
        self.others.get(&(layer, slot)).map(|list| &list.0[..])
    }

    /// What to prefetch for a node's list in the bottom layer.
    #[inline]
    pub fn bottom_record(&self, slot: Slot) -> &[Slot] {
        self.bottom.get(slot)
    }

    /// Replaces a list, or puts the node in a layer.
    pub fn set(&mut self, layer: Layer, slot: Slot, links: &[Slot]) {
        if layer == 0 && links.len() < self.bottom.width() {
            let record = self.bottom.get_mut(slot);
            record[1..=links.len()].copy_from_slice(links);
            if std::mem::replace(&mut record[0], links.len() as Slot) == IN_MAP {
                self.remove_from_map(layer, slot);
            }
            return;
        }
        if layer == 0 {
            self.bottom.get_mut(slot)[0] = IN_MAP;
        }
        let old = self.others.insert((layer, slot), List(Shared::from(links)));
        self.other_links = self.other_links + links.len() - old.map_or(0, |list| list.0.len());
    }

    pub fn edit(&mut self, layer: Layer, slot: Slot, change: impl FnOnce(&mut Neighbours)) {
        let mut links = Neighbours::from_slice(self.get(layer, slot));
        fiber::step_over(size_of_val(&links[..]));
        change(&mut links);
        self.set(layer, slot, &links);
    }

    /// Empties a node's list in the bottom layer, or takes it out of another, and returns the list.
    pub fn take(&mut self, layer: Layer, slot: Slot) -> Neighbours {
        let links = Neighbours::from_slice(self.get(layer, slot));
        match layer {
            0 => self.set(layer, slot, &[]),
            _ => self.remove_from_map(layer, slot),
        }
        links
    }

    fn remove_from_map(&mut self, layer: Layer, slot: Slot) {
        self.other_links -= self.others.remove(&(layer, slot)).map_or(0, |list| list.0.len());
    }

    /// Adds a node, which is only in the bottom layer and has no links.
    pub fn push(&mut self) {
        self.bottom.push()[0] = 0;
    }

    /// Drops the last node, whose lists have been taken.
    pub fn pop(&mut self) {
        self.bottom.pop();
    }

    /// The highest layer that a node is in.
    pub fn level(&self, slot: Slot) -> Layer {
        (1..).take_while(|&layer| self.in_map(layer, slot).is_some()).count() as Layer
    }

    /// The top layer, and the node in it where searches start. There is at least one node.
    pub fn entry(&self) -> (Layer, Slot) {
        self.others.end(End::Back).map_or((0, 0), |(place, _)| *place)
    }

    pub fn memory(&self) -> usize {
        let lists = self.others.len() * size_of::<usize>() + self.other_links * size_of::<Slot>();
        self.bottom.memory() + self.others.memory() + lists
    }

    /// Frees a slice, and says whether little is left.
    pub fn dismantle(&mut self) -> bool {
        self.bottom.dismantle() && self.others.dismantle(&mut { DISMANTLE_BUDGET })
    }
}

impl Dismantle for List {}

impl Unshare for List {
    fn unshare(&mut self) {
        fiber::step_over(size_of_val(unshare(&mut self.0)));
    }
}

crate::types::unshare_fields!(Links: bottom, others);
