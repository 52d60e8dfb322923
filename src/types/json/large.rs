//! An array or an object that is too big to be packed.
//!
//! Its entries stand in order in a tree of pieces, which finds one by its position. When a name is removed the last entry
//! takes its place, as in RedisJSON. No other position changes, so an object's index can map names to positions.

use std::ops::Range;

use smallvec::SmallVec;

use super::packed::{self, Buffer};
use super::{Entries, Node, Step, Trash, Value};
use crate::fiber;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::dict::Dict;
use crate::types::sequence::{Dismantle, End, Position, Span, Tree};
use crate::types::{Shared, Unshare};

const MAX_RUN_ENTRIES: usize = 64;
/// Fewer names are found as quickly by reading them all.
const MIN_INDEXED_NAMES: usize = 64;
/// What the allocation of a piece takes besides its contents.
const PIECE_OVERHEAD_BYTES: usize = 16;

#[derive(Clone)]
pub struct Large {
    pub is_object: bool,
    pieces: Tree<Piece>,
    len: usize,
    /// What the pieces hold, all the way down.
    piece_bytes: usize,
    index: Option<Box<Dict>>,
}

#[derive(Clone)]
pub enum Piece {
    /// Packed entries, at least one. They take more than [`packed::MAX_BYTES`] only if there is just one.
    Run { count: usize, entries: Shared<[u8]> },
    /// An entry whose value is not packed.
    Single(Shared<Single>),
}

#[derive(Clone)]
pub struct Single {
    pub name: Box<[u8]>,
    pub node: Node,
}

impl Large {
    pub fn new(is_object: bool) -> Large {
        Large { is_object, pieces: Tree::new(), len: 0, piece_bytes: 0, index: None }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn memory(&self) -> usize {
        let index_bytes = self.index.as_ref().map_or(0, |index| index.memory());
        size_of::<Large>() + self.pieces.memory() + self.piece_bytes + index_bytes
    }

    pub fn position(&self, step: Step) -> Option<usize> {
        match (step, &self.index) {
            (Step::Index(index), _) => (!self.is_object && index < self.len).then_some(index),
            (Step::Name(_), None) if !self.is_object => None,
            (Step::Name(name), None) => Entries::large(self).iter().position(|entry| entry.0 == name),
            (Step::Name(name), Some(index)) => Some(u32::from_le_bytes(*index.get(name)?.first_chunk()?) as usize),
        }
    }

    pub fn get(&self, position: usize) -> Option<Value<'_>> {
        let mut seek = Position(position);
        Some(match self.pieces.get(&mut seek)? {
            Piece::Run { entries, .. } => {
                packed::read(&entries[packed::extents(entries, self.is_object).nth(seek.0)?.value])
            }
            Piece::Single(single) => single.node.value(),
        })
    }

    /// The pieces from the one that holds `position`, and how many entries it has before that.
    pub fn pieces_from(&self, position: usize) -> (Box<dyn Iterator<Item = &Piece> + Send + '_>, usize) {
        let mut seek = Position(position);
        (Box::new(self.pieces.walk(&mut seek, End::Front)), seek.0)
    }

    /// Adds packed entries at the end. An object has none of their names yet.
    pub fn extend(&mut self, entries: &[u8]) {
        let mut cutter = Cutter::new(self.is_object);
        for extent in packed::extents(entries, self.is_object) {
            cutter.add_run(1, &entries[extent.start..extent.value.end]);
        }
        let old_len = self.len;
        for piece in cutter.finish() {
            self.len += piece.weight();
            self.piece_bytes += piece.memory();
            self.pieces.push(End::Back, piece);
        }
        self.index_from(old_len);
    }

    /// An object does not have the name yet, and its later entries are in their places once this one is.
    pub fn insert(&mut self, position: usize, name: &[u8], node: Node) {
        let is_object = self.is_object;
        self.recut(position, |piece, offset, cutter| match piece {
            Some(Piece::Run { count, entries }) => {
                let (before, after) = entries.split_at(packed::offset(&entries, is_object, offset));
                cutter.add_run(offset, before);
                cutter.add_entry(name, node);
                cutter.add_run(count - offset, after);
            }
            single => {
                let (before, after) = if offset == 0 { (None, single) } else { (single, None) };
                cutter.pieces.extend(before);
                cutter.add_entry(name, node);
                cutter.end_run();
                cutter.pieces.extend(after);
            }
        });
        match &mut self.index {
            Some(index) => _ = index.insert(name, &(position as u32).to_le_bytes()),
            None => self.index_from(0),
        }
    }

    /// Returns the entry's name and value.
    pub fn remove(&mut self, position: usize) -> (Vec<u8>, Node) {
        let (name, node) = self.replace(position, |name, node| (None, (name.to_vec(), node)));
        if let Some(index) = &mut self.index {
            index.remove(&name);
        }
        (name, node)
    }

    pub fn edit<R>(&mut self, position: usize, change: impl FnOnce(&mut Node) -> R) -> R {
        self.replace(position, |_, mut node| {
            let result = change(&mut node);
            (Some(node), result)
        })
    }

    /// Keeps these elements of an array.
    pub fn trim(&mut self, kept: Range<usize>, trash: &mut Trash) {
        for (mut end, mut excess) in [(End::Back, self.len - kept.end), (End::Front, kept.start)] {
            while self.pieces.get(&mut end).is_some_and(|piece| piece.weight() <= excess) {
                fiber::steps(8);
                let piece = self.pieces.pop(end).expect("it was just seen");
                excess -= piece.weight();
                self.len -= piece.weight();
                self.piece_bytes -= piece.memory();
                if let Piece::Single(single) = piece {
                    trash.add(Shared::unwrap_or_clone(single).node);
                }
            }
            for _ in 0..excess {
                self.remove(if end == End::Front { 0 } else { self.len - 1 });
            }
        }
    }

    /// Shows all its blocks to `compactor`.
    pub fn compact(&mut self, compactor: &mut Compactor) {
        let mut compact_all = |part: &mut dyn Compact| {
            let mut cursor = 0;
            while let Some(next) = part.compact(cursor, compactor) {
                cursor = next;
            }
        };
        compact_all(&mut self.pieces);
        if let Some(index) = &mut self.index {
            compact_all(&mut **index);
        }
    }

    /// Adds the names from `position` on to the index, which an object gets once it is long enough.
    fn index_from(&mut self, position: usize) {
        if !self.is_object || (self.index.is_none() && self.len < MIN_INDEXED_NAMES) {
            return;
        }
        let first = if self.index.is_some() { position } else { 0 };
        let mut index = self.index.take().unwrap_or_default();
        for (position, (name, _)) in (first as u32..).zip(Entries::large(self).iter_from(first)) {
            index.insert(name, &position.to_le_bytes());
        }
        self.index = Some(index);
    }

    /// Hands `change` the name and the value of an entry, which stays if it hands a value back.
    fn replace<R>(&mut self, position: usize, change: impl FnOnce(&[u8], Node) -> (Option<Node>, R)) -> R {
        let is_object = self.is_object;
        let put_back = |name: &[u8], node, cutter: &mut Cutter| {
            fiber::step_over(name.len());
            let (node, result) = change(name, node);
            if let Some(node) = node {
                cutter.add_entry(name, node);
            }
            result
        };
        self.recut(position, |piece, offset, cutter| match piece.expect("the entry exists") {
            Piece::Run { count, entries } => {
                let extent = packed::extents(&entries, is_object).nth(offset).expect("the run has the entry");
                let (name, _) = packed::take_entry(&mut &entries[extent.start..], is_object);
                cutter.add_run(offset, &entries[..extent.start]);
                let result = put_back(name, Node::of_packed(&entries[extent.value.clone()]), cutter);
                cutter.add_run(count - offset - 1, &entries[extent.value.end..]);
                result
            }
            Piece::Single(single) => {
                let Single { name, node } = Shared::unwrap_or_clone(single);
                put_back(&name, node, cutter)
            }
        })
    }

    /// Hands `change` the piece that holds `position`, with the position within it, and puts what it cuts in its place.
    fn recut<R>(&mut self, position: usize, change: impl FnOnce(Option<Piece>, usize, &mut Cutter) -> R) -> R {
        self.pieces.edit(Position(position), |pieces, index, Position(offset)| {
            let old = (index < pieces.len()).then(|| pieces.remove(index));
            self.len -= old.as_ref().map_or(0, Piece::weight);
            self.piece_bytes -= old.as_ref().map_or(0, Piece::memory);
            let mut cutter = Cutter::new(self.is_object);
            let result = change(old, offset, &mut cutter);
            for (index, piece) in (index..).zip(cutter.finish()) {
                self.len += piece.weight();
                self.piece_bytes += piece.memory();
                pieces.insert(index, piece);
            }
            result
        })
    }
}

/// Cuts entries into as few pieces as it can without parting those that come together.
struct Cutter {
    is_object: bool,
    pieces: SmallVec<[Piece; 3]>,
    run: Vec<u8>,
    count: usize,
}

impl Cutter {
    fn new(is_object: bool) -> Cutter {
        Cutter { is_object, pieces: SmallVec::new(), run: Vec::new(), count: 0 }
    }

    fn add_run(&mut self, count: usize, entries: &[u8]) {
        if count == 0 {
            return;
        }
        if self.count + count > MAX_RUN_ENTRIES || self.run.len() + entries.len() > packed::MAX_BYTES {
            self.end_run();
        }
        self.run.reserve(packed::MAX_BYTES.saturating_sub(self.run.len()));
        self.run.extend_from_slice(entries);
        self.count += count;
    }

    fn add_entry(&mut self, name: &[u8], node: Node) {
        match node {
            Node::Packed(value) if self.is_object => {
                let mut entry = Buffer::<128>::new();
                packed::push_string(&mut entry, name);
                entry.extend_from_slice(&value);
                self.add_run(1, &entry);
            }
            Node::Packed(value) => self.add_run(1, &value),
            node => {
                self.end_run();
                self.pieces.push(Piece::Single(Shared::new(Single { name: name.into(), node })));
            }
        }
    }

    fn end_run(&mut self) {
        if self.count > 0 {
            self.pieces.push(Piece::Run { count: std::mem::take(&mut self.count), entries: self.run[..].into() });
            self.run.clear();
        }
    }

    fn finish(mut self) -> SmallVec<[Piece; 3]> {
        self.end_run();
        self.pieces
    }
}

impl Piece {
    fn memory(&self) -> usize {
        PIECE_OVERHEAD_BYTES
            + match self {
                Piece::Run { entries, .. } => entries.len(),
                Piece::Single(single) => size_of::<Single>() + single.name.len() + single.node.memory(),
            }
    }
}

impl Span for Piece {
    type Key = ();

    fn key(&self) -> &() {
        &()
    }

    fn weight(&self) -> usize {
        match self {
            Piece::Run { count, .. } => *count,
            Piece::Single(_) => 1,
        }
    }
}

impl Compact for Piece {
    fn compact(&mut self, _cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        match self {
            Piece::Run { entries, .. } => compactor.visit(entries),
            Piece::Single(single) => compactor.enter(single)?.node.compact(compactor),
        }
        None
    }
}

impl Dismantle for Piece {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        match self {
            Piece::Run { .. } => true,
            Piece::Single(single) => Shared::get_mut(single).is_none_or(|single| single.node.dismantle(budget)),
        }
    }
}

impl Dismantle for Large {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        if self.index.as_mut().is_some_and(|index| !index.dismantle()) {
            return false;
        }
        self.index = None;
        self.pieces.dismantle(budget)
    }
}

impl Unshare for Piece {
    fn unshare(&mut self) {
        match self {
            Piece::Run { entries, .. } => entries.unshare(),
            Piece::Single(single) => Shared::make_mut(single).node.unshare(),
        }
    }
}

impl Unshare for Large {
    fn unshare(&mut self) {
        self.pieces.unshare();
        if let Some(index) = &mut self.index {
            index.unshare();
        }
    }
}
