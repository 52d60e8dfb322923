//! A value that is owned, and the changes that can be made to one.

use std::ops::Range;

use smallvec::SmallVec;

use super::large::{Large, Piece};
use super::packed::{self, Buffer, HEADER_BYTES};
use super::path::Place;
use super::{Entries, Json, Step, Value};
use crate::fiber;
use crate::memory::{Compactor, Movable};
use crate::types::sequence::Dismantle;
use crate::types::{Object, Shared, Unshare};

/// The longest string that is packed, with its tag and its length.
pub const MAX_PACKED_STRING_BYTES: usize = packed::MAX_BYTES - 5;

/// A clone copies 2 KB at most, and shares the rest.
pub enum Node {
    Packed(Buffer<16>),
    LongString(Shared<Vec<u8>>),
    Large(Shared<Large>),
}

/// Containers that have left a document, and are to be freed in slices.
#[derive(Default)]
pub struct Trash(pub Vec<Box<dyn Object>>);

impl Trash {
    #[inline]
    pub fn add(&mut self, node: Node) {
        if matches!(node, Node::Large(_)) {
            self.0.push(Box::new(Json { root: node }));
        }
    }
}

impl Node {
    #[inline]
    pub(super) fn of_packed(bytes: &[u8]) -> Node {
        Node::Packed(Buffer::from_slice(bytes))
    }

    /// A value that is no container.
    pub fn scalar(value: Value) -> Node {
        match value {
            Value::String(string) if string.len() > MAX_PACKED_STRING_BYTES => {
                Node::LongString(Shared::new(string.to_vec()))
            }
            _ => {
                let mut bytes = Buffer::new();
                packed::push_scalar(&mut bytes, value);
                Node::Packed(bytes)
            }
        }
    }

    pub fn empty(is_object: bool) -> Node {
        Node::of_packed(&packed::header(is_object))
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self {
            Node::Packed(bytes) => packed::read(bytes),
            Node::LongString(string) => Value::String(string),
            Node::Large(large) if large.is_object => Value::Object(Entries::large(large)),
            Node::Large(large) => Value::Array(Entries::large(large)),
        }
    }

    /// The heap bytes that it holds.
    pub fn memory(&self) -> usize {
        match self {
            Node::Packed(bytes) => bytes.len(),
            // Not its capacity, which a clone does not keep: the sums above it must stay true.
            Node::LongString(string) => string.len(),
            Node::Large(large) => large.memory(),
        }
    }

    /// Shows all its blocks to `compactor`.
    pub(super) fn compact(&mut self, compactor: &mut Compactor) {
        match self {
            Node::Packed(bytes) => compactor.visit(bytes),
            Node::LongString(string) => {
                if let Some(string) = compactor.enter(string) {
                    compactor.visit(string);
                }
            }
            Node::Large(large) => {
                if let Some(large) = compactor.enter(large) {
                    large.compact(compactor);
                }
            }
        }
    }

    /// Changes the value at `place`, if there is one.
    pub fn edit<R>(&mut self, mut place: Place, change: impl FnOnce(&mut Node) -> R) -> Option<R> {
        if place.is_root() {
            return Some(change(self));
        }
        match self {
            Node::Packed(_) => self.edit_packed(place, change),
            Node::LongString(_) => None,
            Node::Large(large) => {
                let position = large.position(place.next()?)?;
                Shared::make_mut(large).edit(position, |node| node.edit(place, change))
            }
        }
    }

    fn edit_packed<R>(&mut self, place: Place, change: impl FnOnce(&mut Node) -> R) -> Option<R> {
        let Node::Packed(bytes) = self else { return None };
        let mut containers = SmallVec::<[usize; 8]>::new();
        let mut start = 0;
        for step in place {
            let is_object = packed::read(&bytes[start..]).entries()?.is_object;
            let entries = &bytes[start + HEADER_BYTES..start + packed::size(&bytes[start..])];
            containers.push(start);
            start += HEADER_BYTES + packed::find(entries, is_object, step)?.1;
        }
        let old = start..start + packed::size(&bytes[start..]);
        let mut node = Node::of_packed(&bytes[old.clone()]);
        let result = change(&mut node);
        match &node {
            Node::Packed(new) if bytes.len() - old.len() + new.len() <= packed::MAX_BYTES => {
                splice(bytes, &containers, old, new);
            }
            _ => {
                self.make_large();
                self.replace_at(place, node);
            }
        }
        Some(result)
    }

    /// Not generic, so that [`Node::edit`] is not instantiated without end.
    fn replace_at(&mut self, place: Place, node: Node) {
        self.edit(place, |old| *old = node);
    }

    /// The container in its large form, for a change.
    fn make_large(&mut self) -> &mut Large {
        if let Node::Packed(bytes) = &*self {
            let mut large = Large::new(self.entries().is_object);
            large.extend(&bytes[HEADER_BYTES..]);
            *self = Node::Large(Shared::new(large));
        }
        let Node::Large(large) = self else { panic!("only a container has entries") };
        Shared::make_mut(large)
    }

    /// Those of a container.
    pub fn entries(&self) -> Entries<'_> {
        self.value().entries().expect("only a container has entries")
    }

    /// Adds an entry to a container. An array ignores `name`, and an object does not have it yet.
    pub fn insert(&mut self, position: usize, name: &[u8], node: Node) {
        let is_object = self.entries().is_object;
        if let (Node::Packed(bytes), Node::Packed(value)) = (&mut *self, &node) {
            let mut entry = Buffer::<128>::new();
            if is_object {
                packed::push_string(&mut entry, name);
            }
            entry.extend_from_slice(value);
            if bytes.len() + entry.len() <= packed::MAX_BYTES {
                let start = HEADER_BYTES + packed::offset(&bytes[HEADER_BYTES..], is_object, position);
                return splice(bytes, &[0], start..start, &entry);
            }
        }
        self.make_large().insert(position, name, node);
    }

    /// Adds a name at the end of an object that does not have it.
    pub fn add(&mut self, name: &[u8], node: Node) {
        self.insert(self.entries().len(), name, node);
    }

    /// Takes the value that a step leads to out of its container. In an object, the last entry takes its place.
    pub fn remove(&mut self, step: Step) -> Option<Node> {
        let entries = self.value().entries()?;
        let position = entries.position(step)?;
        let last = if entries.is_object { entries.len() - 1 } else { position };
        let (name, node) = self.take_entry(last);
        if position == last {
            return Some(node);
        }
        let (_, removed) = self.take_entry(position);
        self.insert(position, &name, node);
        Some(removed)
    }

    fn take_entry(&mut self, position: usize) -> (Vec<u8>, Node) {
        let is_object = self.entries().is_object;
        let Node::Packed(bytes) = self else { return self.make_large().remove(position) };
        let entries = &bytes[HEADER_BYTES..];
        let extent = packed::extents(entries, is_object).nth(position).expect("the entry exists");
        let (name, _) = packed::take_entry(&mut &entries[extent.start..], is_object);
        let entry = (name.to_vec(), Node::of_packed(&entries[extent.value.clone()]));
        splice(bytes, &[0], HEADER_BYTES + extent.start..HEADER_BYTES + extent.value.end, &[]);
        entry
    }

    /// Keeps these elements of an array.
    pub fn trim(&mut self, kept: Range<usize>, trash: &mut Trash) {
        if kept.is_empty() {
            return trash.add(std::mem::replace(self, Node::empty(false)));
        }
        let Node::Packed(bytes) = self else { return self.make_large().trim(kept, trash) };
        let [start, end] = [kept.start, kept.end].map(|at| packed::offset(&bytes[HEADER_BYTES..], false, at));
        let len = bytes.len();
        splice(bytes, &[0], HEADER_BYTES + end..len, &[]);
        splice(bytes, &[0], HEADER_BYTES..HEADER_BYTES + start, &[]);
    }

    /// Adds to a string, and returns its length.
    pub fn append(&mut self, more: &[u8]) -> usize {
        if let Node::LongString(string) = self {
            let string = Shared::make_mut(string);
            // An eighth more keeps the time linear, and leaves less unused than doubling does.
            if string.capacity() - string.len() < more.len() {
                string.reserve_exact(more.len() + string.len() / 8);
            }
            string.extend_from_slice(more);
            return string.len();
        }
        let string = [self.value().as_string().expect("only a string is appended to"), more].concat();
        *self = Node::scalar(Value::String(&string));
        string.len()
    }

    /// Applies a merge patch, as RFC 7396 defines it.
    pub fn merge(&mut self, patch: Node, trash: &mut Trash) {
        if patch.value().as_object().is_none() {
            return trash.add(std::mem::replace(self, patch));
        }
        if self.value().as_object().is_none() {
            trash.add(std::mem::replace(self, Node::empty(true)));
        }
        patch.for_each_entry(&mut |name, patch| {
            fiber::steps(16);
            let step = Step::Name(name);
            if matches!(patch.value(), Value::Null) {
                if let Some(removed) = self.remove(step) {
                    trash.add(removed);
                }
            } else if self.entries().position(step).is_some() {
                self.edit(Place::of(step, &mut Buffer::new()), |node| node.merge(patch, trash));
            } else {
                let mut node = Node::default();
                node.merge(patch, trash);
                self.add(name, node);
            }
        });
        trash.add(patch);
    }

    /// Hands `visit` each name of an object, with a clone of its value.
    fn for_each_entry(&self, visit: &mut dyn FnMut(&[u8], Node)) {
        let visit_run = |entries: &[u8], visit: &mut dyn FnMut(&[u8], Node)| {
            for extent in packed::extents(entries, true) {
                visit(packed::take_string(&mut &entries[extent.start..]), Node::of_packed(&entries[extent.value]));
            }
        };
        match self {
            Node::Packed(bytes) => visit_run(&bytes[HEADER_BYTES..], visit),
            Node::LongString(_) => {}
            Node::Large(large) => {
                for piece in large.pieces_from(0).0 {
                    match piece {
                        Piece::Run { entries, .. } => visit_run(entries, visit),
                        Piece::Single(single) => visit(&single.name, single.node.clone()),
                    }
                }
            }
        }
    }
}

/// Replaces `old` with `new` inside the containers that start at these offsets, and keeps no room to spare.
fn splice(bytes: &mut Buffer<16>, containers: &[usize], old: Range<usize>, new: &[u8]) {
    if old.len() == new.len() {
        return bytes[old].copy_from_slice(new);
    }
    for &start in containers {
        let size = packed::size(&bytes[start..]) + new.len() - old.len();
        packed::set_size(&mut bytes[start..], size);
    }
    let old_len = bytes.len();
    let new_len = old_len + new.len() - old.len();
    if new_len > old_len {
        bytes.reserve_exact(new_len - old_len);
        bytes.extend_from_slice(&new[old.len()..]);
    }
    bytes.copy_within(old.end..old_len, old.start + new.len());
    bytes[old.start..old.start + new.len()].copy_from_slice(new);
    bytes.truncate(new_len);
    if bytes.capacity() > new_len + new_len / 8 {
        bytes.shrink_to_fit();
    }
}

impl Default for Node {
    fn default() -> Node {
        Node::scalar(Value::Null)
    }
}

/// Written out, since a `SmallVec` would clone byte by byte, into room that it rounds up.
impl Clone for Node {
    fn clone(&self) -> Node {
        match self {
            Node::Packed(bytes) => Node::of_packed(bytes),
            Node::LongString(string) => Node::LongString(string.clone()),
            Node::Large(large) => Node::Large(large.clone()),
        }
    }
}

impl Movable for Buffer<16> {
    fn block(&self) -> Option<(usize, usize)> {
        self.spilled().then(|| (self.as_ptr().addr(), self.capacity()))
    }

    fn relocate(&mut self) {
        let mut moved = Buffer::with_capacity(self.capacity());
        moved.extend_from_slice(self);
        *self = moved;
    }
}

impl Dismantle for Node {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        match self {
            Node::Large(large) => Shared::get_mut(large).is_none_or(|large| large.dismantle(budget)),
            Node::Packed(_) | Node::LongString(_) => true,
        }
    }
}

impl Unshare for Node {
    fn unshare(&mut self) {
        match self {
            Node::Packed(_) => {}
            Node::LongString(string) => string.unshare(),
            Node::Large(large) => large.unshare(),
        }
    }
}
