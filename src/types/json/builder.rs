//! Builds a value from the bottom up, for the parser and the loaders.
//!
//! Everything is packed into one buffer as it comes. A container that outgrows the packed form moves its entries from the
//! end of that buffer to a [`Large`], and goes on doing so. A small document thus costs one allocation.

use super::large::Large;
use super::node::MAX_PACKED_STRING_BYTES;
use super::packed::{self, Buffer, HEADER_BYTES};
use super::{MAX_DEPTH, Node, Step, Value};
use crate::fiber;
use crate::types::Shared;

pub struct Parsed {
    pub node: Node,
    /// How many containers its deepest value is in, counting itself if it is one.
    pub depth: usize,
}

#[derive(Default)]
pub struct Builder {
    bytes: Buffer<{ 2 * packed::MAX_BYTES }>,
    /// The latest value, unless that is at the end of `bytes`.
    unpacked: Option<Node>,
    depth: usize,
    deepest: usize,
}

/// A container that is being built.
pub struct Open {
    is_object: bool,
    /// Where its header is in the buffer.
    start: usize,
    /// Where the entry that is being built starts.
    entry_start: usize,
    /// A bit for each name in the buffer, by a quick hash, which spares most names a search for a duplicate.
    names: [u64; 4],
    large: Option<Large>,
}

impl Builder {
    #[inline]
    pub fn scalar(&mut self, value: Value) {
        match value {
            Value::String(string) if string.len() > MAX_PACKED_STRING_BYTES => {
                fiber::step_over(string.len());
                self.unpacked = Some(Node::scalar(value));
            }
            _ => packed::push_scalar(&mut self.bytes, value),
        }
    }

    /// Starts a container, unless it would be too deep.
    #[inline]
    pub fn open(&mut self, is_object: bool) -> Option<Open> {
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&packed::header(is_object));
        let open = Open { is_object, start, entry_start: self.bytes.len(), names: [0; 4], large: None };
        (self.depth <= MAX_DEPTH).then_some(open)
    }

    /// Comes before each value of an object.
    #[inline]
    pub fn name(&mut self, name: &str) {
        packed::push_string(&mut self.bytes, name.as_bytes());
    }

    /// Comes after each value of a container. Of two with one name, the later takes the place of the earlier.
    #[inline]
    pub fn end_entry(&mut self, open: &mut Open) {
        fiber::steps(2);
        if self.unpacked.is_some() || (open.is_object && self.is_duplicate(open)) {
            self.move_entry(open);
        } else if self.bytes.len() - open.start > packed::MAX_BYTES {
            self.move_entries(open, self.bytes.len());
        }
        open.entry_start = self.bytes.len();
    }

    #[inline]
    pub fn close(&mut self, mut open: Open) {
        self.depth -= 1;
        if open.large.is_none() {
            let size = self.bytes.len() - open.start;
            return packed::set_size(&mut self.bytes[open.start..], size);
        }
        self.move_entries(&mut open, self.bytes.len());
        self.bytes.truncate(open.start);
        self.unpacked = open.large.map(|large| Node::Large(Shared::new(large)));
    }

    pub fn finish(&mut self) -> Parsed {
        Parsed { node: self.unpacked.take().unwrap_or_else(|| Node::of_packed(&self.bytes)), depth: self.deepest }
    }

    #[inline]
    fn is_duplicate(&self, open: &mut Open) -> bool {
        let name = packed::take_string(&mut &self.bytes[open.entry_start..]);
        let hash = name.iter().rev().take(4).fold(name.len(), |hash, &byte| hash.wrapping_mul(37) + usize::from(byte));
        let (word, bit) = (&mut open.names[hash / 64 % 4], 1 << (hash % 64));
        let may_be_packed = *word & bit != 0;
        *word |= bit;
        let earlier = &self.bytes[open.start + HEADER_BYTES..open.entry_start];
        (may_be_packed && packed::find(earlier, true, Step::Name(name)).is_some())
            || open.large.as_ref().is_some_and(|large| large.position(Step::Name(name)).is_some())
    }

    /// Moves the container's entries that end by `end` out of the buffer.
    fn move_entries<'a>(&mut self, open: &'a mut Open, end: usize) -> &'a mut Large {
        let first = open.start + HEADER_BYTES;
        let large = open.large.get_or_insert_with(|| Large::new(open.is_object));
        large.extend(&self.bytes[first..end]);
        self.bytes.copy_within(end.., first);
        self.bytes.truncate(self.bytes.len() - (end - first));
        open.names = [0; 4];
        large
    }

    /// Moves all its entries out, the latest by itself, since that is not packed or has an earlier one's name.
    #[cold]
    fn move_entry(&mut self, open: &mut Open) {
        let (first, end) = (open.start + HEADER_BYTES, open.entry_start);
        let large = self.move_entries(open, end);
        let mut entry = &self.bytes[first..];
        let name = if large.is_object { packed::take_string(&mut entry) } else { &[] };
        let node = self.unpacked.take().unwrap_or_else(|| Node::of_packed(entry));
        match large.position(Step::Name(name)) {
            Some(position) => large.edit(position, |old| *old = node),
            None => large.insert(large.len(), name, node),
        }
        self.bytes.truncate(first);
    }
}
