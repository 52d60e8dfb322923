//! Lists.
//!
//! A short list is packed: two bytes that count its elements, and then the [elements](super::element).
//! A longer one is a chain of blocks, in a tree that finds any index in logarithmic time.
//!
//! The form is not the *encoding*. A push to a packed list moves all of it, so a list is boxed long
//! before Redis would give up its listpack, and keeps note of the name that Redis would use.

mod block;
mod blocks;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::block::Run;
pub(super) use self::blocks::Blocks;
use super::element::{Element, Elements, LISTPACK_FRAME_BYTES};
use super::sequence::End;
use super::{Cell, Holder, Object, Stored, StoredMut};
use crate::config::Config;

const COUNT_BYTES: usize = size_of::<u16>();

/// A list is boxed when its elements outgrow this, and packed again at a quarter of it.
const MAX_PACKED_BYTES: usize = 768;

/// How big a block may be, and so a list that is still called a listpack.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    max_len: usize,
    max_bytes: usize,
}

impl Limits {
    /// Reads `list-max-listpack-size`: a number of elements, or -1 to -5 for 4 to 64 KB.
    #[inline]
    pub fn new(listpack_size: i64) -> Limits {
        match usize::try_from(listpack_size) {
            Ok(len) => Limits { max_len: len.max(1), max_bytes: 8192 },
            Err(_) => Limits { max_len: usize::MAX, max_bytes: 2048 << listpack_size.unsigned_abs().min(5) },
        }
    }

    /// Whether `len` elements, packed into `bytes`, may be one block.
    #[inline]
    fn admit(self, len: usize, bytes: usize) -> bool {
        len <= self.max_len && bytes + LISTPACK_FRAME_BYTES <= self.max_bytes
    }

    /// The limits for a list to be called a listpack again, which are lower so that the name does not flap.
    #[inline]
    fn halved(self) -> Limits {
        Limits { max_len: self.max_len / 2, max_bytes: self.max_bytes / 2 }
    }
}

impl From<&Config> for Limits {
    #[inline]
    fn from(config: &Config) -> Limits {
        Limits::new(config.list_max_listpack_size.into())
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits::new(-2)
    }
}

data_type!(
    /// A sequence of strings.
    List: List
);

enum Form<'a> {
    Packed(Run<'a>),
    Boxed(&'a Blocks),
}

impl<C: Holder> List<C> {
    #[inline(always)]
    fn form(&self) -> Form<'_> {
        match self.0.stored() {
            Stored::Packed(packed) => Form::Packed(match packed.split_first_chunk() {
                Some((&count, bytes)) => Run { bytes, len: u16::from_le_bytes(count).into() },
                None => Run::default(),
            }),
            Stored::Boxed(object) => Form::Boxed(object.cast()),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.form() {
            Form::Packed(run) => run.len,
            Form::Boxed(blocks) => blocks.len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.form() {
            Form::Packed(_) => "listpack",
            Form::Boxed(blocks) => blocks.encoding(),
        }
    }

    /// The element at `end`.
    #[inline]
    pub fn peek(&self, end: End) -> Option<Element<'_>> {
        let run = match self.form() {
            Form::Packed(run) => run,
            Form::Boxed(blocks) => blocks.run(end),
        };
        end.next(&mut Elements(run.bytes))
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.walk(End::Front, 0)
    }

    /// Walks the elements from the end `from`, after skipping `skip` of them in logarithmic time.
    pub fn walk(&self, from: End, skip: usize) -> impl Iterator<Item = Element<'_>> {
        let len = self.len();
        let index = (skip < len).then(|| if from == End::Front { skip } else { len - 1 - skip });
        let (packed, boxed) = match self.form() {
            Form::Packed(run) => (index.map(|index| run.onward(index, from)), None),
            Form::Boxed(blocks) => (None, index.map(|index| blocks.onward(index, from))),
        };
        packed.into_iter().chain(boxed.into_iter().flatten()).flat_map(move |elements| from.walk(elements))
    }
}

impl<C: Cell> List<C> {
    #[inline]
    pub fn push(&mut self, end: End, string: &[u8], limits: Limits) {
        self.push_all(end, std::iter::once(string), limits);
    }

    /// Pushes each of `strings` in turn.
    #[inline]
    pub fn push_all<'s>(&mut self, end: End, strings: impl Iterator<Item = &'s [u8]> + Clone, limits: Limits) {
        if let Some(blocks) = self.make_room(strings.clone(), limits) {
            return strings.for_each(|string| blocks.push(end, string, limits));
        }
        for string in strings {
            let index = if end == End::Front { 0 } else { self.len() };
            self.splice_packed(index..index, Some(Element::new(string)));
        }
    }

    /// Removes up to `count` elements at `end`.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize, limits: Limits) {
        self.cut(end, count);
        self.settle(limits);
    }

    /// Moves the element at the end `from`, which is `string`, to the end `to`.
    pub fn cycle(&mut self, from: End, to: End, string: &[u8], limits: Limits) {
        self.cut(from, 1);
        self.push(to, string, limits);
        self.settle(limits);
    }

    /// Removes all but the elements at `indices`.
    pub fn keep(&mut self, indices: Range<usize>, limits: Limits) {
        self.cut(End::Back, self.len().saturating_sub(indices.end));
        self.discard(End::Front, indices.start, limits);
    }

    /// Inserts `string` so that it has `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, string: &[u8], limits: Limits) {
        if index == 0 || index == self.len() {
            return self.push(if index == 0 { End::Front } else { End::Back }, string, limits);
        }
        self.splice(index..index, string, limits);
    }

    /// Replaces the element at `index`, which exists.
    pub fn set(&mut self, index: usize, string: &[u8], limits: Limits) {
        self.splice(index..index + 1, string, limits);
        self.settle(limits);
    }

    /// Removes up to `most` copies of `string`, those nearest the end `from`, and counts them.
    pub fn remove(&mut self, string: &[u8], most: usize, from: End, limits: Limits) -> usize {
        let unwanted = Element::new(string);
        let Form::Packed(run) = self.form() else {
            let removed = self.blocks_mut().map_or(0, |blocks| blocks.remove(unwanted, most, from));
            if removed > 0 {
                self.settle(limits);
            }
            return removed;
        };
        let Some((kept, removed)) = run.without(unwanted, most, from) else { return 0 };
        self.set_run(Run { bytes: &kept, len: run.len - removed });
        removed
    }

    #[inline]
    fn blocks_mut(&mut self) -> Option<&mut Blocks> {
        match self.0.stored_mut() {
            StoredMut::Packed(_) => None,
            StoredMut::Boxed(object) => Some(object.cast_mut()),
        }
    }

    /// Gives the list the form and encoding that it needs to take `strings`. Returns the blocks, if boxed.
    #[inline]
    fn make_room<'s>(&mut self, strings: impl Iterator<Item = &'s [u8]>, limits: Limits) -> Option<&mut Blocks> {
        let (count, bytes) = strings.fold((0, 0), |(count, bytes), string| (count + 1, bytes + string.len()));
        if let Form::Packed(run) = self.form() {
            let grown = run.bytes.len() + bytes;
            if grown + 2 * count <= MAX_PACKED_BYTES && limits.admit(run.len + count, grown) {
                return None;
            }
            self.0.set_boxed(Box::new(Blocks::new(run)));
        }
        let blocks = self.blocks_mut()?;
        blocks.quicklist |= !limits.admit(blocks.len + count, blocks.bytes + bytes);
        Some(blocks)
    }

    /// Gives a list that has shrunk the encoding and the form that now suit it.
    #[inline]
    fn settle(&mut self, limits: Limits) {
        let Some(blocks) = self.blocks_mut() else { return };
        if limits.halved().admit(blocks.len, blocks.bytes) && blocks.has_one_block() {
            blocks.quicklist = false;
        }
        if !blocks.quicklist && blocks.bytes <= MAX_PACKED_BYTES / 4 {
            let blocks = std::mem::take(blocks);
            self.set_run(blocks.run(End::Front));
        }
    }

    #[inline]
    fn cut(&mut self, end: End, count: usize) {
        if let Some(blocks) = self.blocks_mut() {
            return blocks.discard(end, count.min(blocks.len));
        }
        match (self.len(), end) {
            _ if count == 0 => {}
            (len, _) if count >= len => self.0.set_packed(&[]),
            (_, End::Front) => self.splice_packed(0..count, None),
            (len, End::Back) => self.splice_packed(len - count..len, None),
        }
    }

    fn splice(&mut self, indices: Range<usize>, string: &[u8], limits: Limits) {
        match self.make_room(std::iter::once(string), limits) {
            Some(blocks) => blocks.splice(indices, Element::new(string), limits),
            None => self.splice_packed(indices, Some(Element::new(string))),
        }
    }

    /// Replaces the elements at `indices` of a packed list, which is not left empty.
    fn splice_packed(&mut self, indices: Range<usize>, element: Option<Element>) {
        let Form::Packed(run) = self.form() else { unreachable!("the list is packed") };
        let count = ((run.len - indices.len()) as u16 + u16::from(element.is_some())).to_le_bytes();
        let size = element.map_or(0, Element::packed_len);
        let room = if run.len == 0 {
            &mut self.0.splice(0..0, COUNT_BYTES + size)[COUNT_BYTES..]
        } else {
            let old = run.span(indices);
            self.0.splice(COUNT_BYTES + old.start..COUNT_BYTES + old.end, size)
        };
        if let Some(element) = element {
            element.pack(room);
        }
        if let StoredMut::Packed(packed) = self.0.stored_mut() {
            packed[..COUNT_BYTES].copy_from_slice(&count);
        }
    }

    fn set_run(&mut self, run: Run) {
        match run.len {
            0 => self.0.set_packed(&[]),
            len => self.0.set_packed(&[&(len as u16).to_le_bytes(), run.bytes].concat()),
        }
    }
}
