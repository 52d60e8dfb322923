//! The names and attributes of a set's nodes.

use super::Slot;
use crate::fiber;
use crate::types::sequence::{Chunked, DISMANTLE_BUDGET, Dismantle, SortedMap};
use crate::types::{Shared, Unshare};

type Text = Shared<[u8]>;

#[derive(Clone)]
struct Member {
    name: Text,
    attributes: Option<Text>,
}

#[derive(Clone)]
pub struct Members {
    by_slot: Chunked<Member>,
    by_name: SortedMap<Text, Slot>,
    name_bytes: usize,
    attribute_bytes: usize,
    with_attributes: usize,
}

impl Members {
    pub(super) fn new() -> Members {
        let (by_slot, by_name) = (Chunked::new(), SortedMap::new());
        Members { by_slot, by_name, name_bytes: 0, attribute_bytes: 0, with_attributes: 0 }
    }

    pub fn count(&self) -> usize {
        self.by_slot.len()
    }

    pub fn with_attributes(&self) -> usize {
        self.with_attributes
    }

    pub fn mean_name_bytes(&self) -> usize {
        self.name_bytes / self.count().max(1)
    }

    pub fn mean_attribute_bytes(&self) -> usize {
        self.attribute_bytes / self.with_attributes.max(1)
    }

    pub fn find(&self, name: &[u8]) -> Option<Slot> {
        self.by_name.get(name).copied()
    }

    pub fn name(&self, slot: Slot) -> &[u8] {
        &self.by_slot[slot as usize].name
    }

    pub fn attributes(&self, slot: Slot) -> Option<&[u8]> {
        self.by_slot[slot as usize].attributes.as_deref()
    }

    /// The names from `first` on, in the order of their bytes.
    pub fn names_from<'a>(&'a self, first: &[u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.by_name.iter_from(Text::from(first)).map(|(name, _)| &name[..])
    }

    /// Gives the next slot to a name that has none.
    pub(super) fn push(&mut self, name: &[u8]) -> Slot {
        let slot = self.count() as Slot;
        let name = Text::from(name);
        self.name_bytes += name.len();
        self.by_name.insert(name.clone(), slot);
        self.by_slot.push(Member { name, attributes: None });
        slot
    }

    /// An empty text removes them, since a file cannot tell the two apart.
    pub(super) fn set_attributes(&mut self, slot: Slot, attributes: &[u8]) {
        self.replace_attributes(slot, (!attributes.is_empty()).then(|| Text::from(attributes)));
    }

    /// Returns those that it had.
    pub(super) fn replace_attributes(&mut self, slot: Slot, attributes: Option<Text>) -> Option<Text> {
        if let Some(new) = &attributes {
            self.with_attributes += 1;
            self.attribute_bytes += new.len();
        }
        let old = std::mem::replace(&mut self.by_slot[slot as usize].attributes, attributes)?;
        self.with_attributes -= 1;
        self.attribute_bytes -= old.len();
        Some(old)
    }

    /// Removes a member. Unless it was the last, the last takes its slot.
    pub(super) fn swap_remove(&mut self, slot: Slot) {
        self.replace_attributes(slot, None);
        let mut removed = self.by_slot.pop().expect("the slot is taken");
        if (slot as usize) < self.count() {
            self.by_name.insert(removed.name.clone(), slot);
            std::mem::swap(&mut self.by_slot[slot as usize], &mut removed);
        }
        self.by_name.remove(&removed.name[..]);
        self.name_bytes -= removed.name.len();
    }

    pub(super) fn memory(&self) -> usize {
        let counters = (self.count() + self.with_attributes) * size_of::<usize>();
        self.count() * size_of::<Member>() + self.by_name.memory() + counters + self.name_bytes + self.attribute_bytes
    }

    /// Frees a slice, and says whether little is left.
    pub(super) fn dismantle(&mut self) -> bool {
        self.by_slot.dismantle() && self.by_name.dismantle(&mut { DISMANTLE_BUDGET })
    }
}

impl Dismantle for Slot {}

/// Both tables point to each name, so they are built anew.
impl Unshare for Members {
    fn unshare(&mut self) {
        let mut shared = std::mem::replace(self, Members::new());
        for slot in 0..shared.count() as Slot {
            let (name, attributes) = (shared.name(slot), shared.attributes(slot).unwrap_or_default());
            fiber::steps(16 + (name.len() + attributes.len()) / fiber::BYTES_PER_STEP);
            self.push(name);
            self.set_attributes(slot, attributes);
        }
        while !shared.dismantle() {
            fiber::steps(DISMANTLE_BUDGET);
        }
    }
}
