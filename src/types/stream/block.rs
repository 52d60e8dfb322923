//! A run of a stream's entries.
//!
//! A block starts with the field names of its first entry, as [elements](crate::types::element).
//! Each entry is then one text element, so that a walk in either direction steps over it at once:
//!
//! | part | form |
//! |---|---|
//! | flags | one byte: [`DELETED`] and [`OWN_NAMES`] |
//! | milliseconds | varint, less those of the block's first identifier |
//! | sequence number | varint, less that of the first identifier if the milliseconds are the same |
//! | values | elements, each after its name if the entry has its own |

use super::{Id, Limits};
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::element::{self, Element, Elements, LISTPACK_FRAME_BYTES};
use crate::types::sequence::{Dismantle, End, Span};
use crate::types::{Shared, unshare_fields};

const DELETED: u8 = 1;
const OWN_NAMES: u8 = 2;

/// The most room that is set aside for a block's future entries.
const MAX_RESERVED_BYTES: usize = 8192;

/// A field's name and its value.
pub type Field<'a> = (Element<'a>, Element<'a>);

#[derive(Clone)]
pub(super) struct Block {
    bytes: Shared<Vec<u8>>,
    /// The identifiers of the first and last entries ever added.
    first: Id,
    pub last: Id,
    names_end: usize,
    /// Where the entries start. Trimming moves it, and so need not write to `bytes`.
    start: usize,
    pub live: usize,
    /// The entries ever added.
    added: usize,
    /// The size that Redis's listpack of the same entries would have, apart from its two counts.
    listpack_bytes: usize,
}

impl Span for Block {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.first
    }
}

impl Dismantle for Block {}

impl Compact for Block {
    fn compact(&mut self, _: u64, compactor: &mut Compactor) -> Option<u64> {
        let bytes = compactor.enter(&mut self.bytes)?;
        compactor.visit(bytes);
        None
    }
}

impl Block {
    /// An empty block for the entry `first`, which is expected to grow to `expected_bytes`.
    pub fn new<'f>(first: Id, names: impl Iterator<Item = Element<'f>>, expected_bytes: usize) -> Block {
        let mut bytes = Vec::with_capacity(expected_bytes.min(MAX_RESERVED_BYTES));
        let count = names.map(|name| name.append_to(&mut bytes)).count();
        let names_end = bytes.len();
        let listpack_bytes = LISTPACK_FRAME_BYTES + integer_bytes(count as u64) + names_end + integer_bytes(0);
        let bytes = Shared::new(bytes);
        Block { bytes, first, last: first, names_end, start: names_end, live: 0, added: 0, listpack_bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Whether Redis would add to this block an entry whose strings total `entry_bytes`.
    #[inline]
    pub fn has_room(&self, entry_bytes: usize, limits: Limits) -> bool {
        let counts = integer_bytes(self.live as u64) + integer_bytes((self.added - self.live) as u64);
        self.added < limits.max_entries && self.listpack_bytes + counts + entry_bytes < limits.max_bytes
    }

    #[inline]
    pub fn push(&mut self, id: Id, fields: &[Field]) {
        let own_names = !Elements(&self.bytes[..self.names_end]).eq(fields.iter().map(|field| field.0));
        let name_bytes = |name: Element| if own_names { name.packed_len() } else { 0 };
        let fields_bytes: usize = fields.iter().map(|&(name, value)| name_bytes(name) + value.packed_len()).sum();
        let ms = id.ms - self.first.ms;
        let seq = if ms == 0 { id.seq - self.first.seq } else { id.seq };

        let len = 1 + varint_len(ms) + varint_len(seq) + fields_bytes;
        let room = extend(Shared::make_mut(&mut self.bytes), element::packed_text_len(len));
        let mut out = element::pack_text(len, room);
        take(&mut out, 1)[0] = if own_names { OWN_NAMES } else { 0 };
        put_varint(&mut out, ms);
        put_varint(&mut out, seq);
        for &(name, value) in fields {
            if own_names {
                name.pack(take(&mut out, name.packed_len()));
            }
            value.pack(take(&mut out, value.packed_len()));
        }

        // Redis stores flags, two differences, the field count if the names are the entry's own,
        // and after the fields the number of all those elements.
        let count = fields.len() as u64;
        let counts =
            if own_names { integer_bytes(count) + integer_bytes(2 * count + 4) } else { integer_bytes(count + 3) };
        let head = integer_bytes(0) + integer_bytes(ms) + integer_bytes(id.seq.wrapping_sub(self.first.seq));
        self.listpack_bytes += head + fields_bytes + counts;
        self.last = id;
        self.live += 1;
        self.added += 1;
    }

    /// Gives back the room that the block has not grown into, if it is more than a little.
    pub fn shrink(&mut self) {
        if let Some(bytes) = Shared::get_mut(&mut self.bytes).filter(|bytes| bytes.capacity() > bytes.len() * 9 / 8) {
            *bytes = bytes.to_vec();
        }
    }

    /// The live entries, from the end `from`.
    #[inline]
    pub fn entries(&self, from: End) -> impl Iterator<Item = Entry<'_>> {
        from.walk(Elements(&self.bytes[self.start..])).filter_map(|record| self.read(record))
    }

    #[inline]
    fn read<'a>(&'a self, record: Element<'a>) -> Option<Entry<'a>> {
        let Element::Text([flags, rest @ ..]) = record else { unreachable!("an entry is a text with flags") };
        if flags & DELETED != 0 {
            return None;
        }
        let mut rest = rest;
        let ms = take_varint(&mut rest);
        let seq = take_varint(&mut rest);
        let id = Id { ms: self.first.ms + ms, seq: if ms == 0 { self.first.seq + seq } else { seq } };
        let names = (flags & OWN_NAMES == 0).then(|| Elements(&self.bytes[..self.names_end]));
        Some(Entry { id, names, values: Elements(rest) })
    }

    /// Puts the identifier of each live entry to `judge`, in order, and carries out its verdict.
    pub fn sweep(&mut self, mut judge: impl FnMut(Id) -> Verdict) {
        let mut offset = self.start;
        loop {
            let mut rest = Elements(&self.bytes[offset..]);
            let Some(record @ Element::Text(text)) = rest.next() else { return };
            let end = self.bytes.len() - rest.0.len();
            let text_len = text.len();
            let verdict = self.read(record).map(|entry| judge(entry.id));
            match verdict {
                Some(Verdict::Stop) => return,
                Some(Verdict::Keep) => {}
                _ if offset == self.start => self.start = end,
                Some(Verdict::Delete) => {
                    element::pack_text(text_len, &mut Shared::make_mut(&mut self.bytes)[offset..end])[0] |= DELETED;
                }
                None => {}
            }
            self.live -= usize::from(verdict == Some(Verdict::Delete));
            offset = end;
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Keep,
    Delete,
    /// Keep this entry and all after it.
    Stop,
}

/// An entry of a stream, borrowed.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    /// The block's names, unless the entry has its own among its values.
    names: Option<Elements<'a>>,
    values: Elements<'a>,
}

impl<'a> Entry<'a> {
    pub fn field_count(self) -> usize {
        self.names.map_or_else(|| self.values.count() / 2, Iterator::count)
    }

    pub fn fields(mut self) -> impl Iterator<Item = Field<'a>> + Clone {
        std::iter::from_fn(move || Some((self.names.as_mut().unwrap_or(&mut self.values).next()?, self.values.next()?)))
    }
}

/// The size of `number` in a listpack, where it is signed.
#[inline]
fn integer_bytes(number: u64) -> usize {
    Element::Integer(number as i64).packed_len()
}

#[inline]
fn extend(bytes: &mut Vec<u8>, len: usize) -> &mut [u8] {
    let start = bytes.len();
    bytes.resize(start + len, 0);
    &mut bytes[start..]
}

#[inline]
fn take<'a>(out: &mut &'a mut [u8], len: usize) -> &'a mut [u8] {
    out.split_off_mut(..len).expect("an entry was measured before it is written")
}

#[inline]
fn varint_len(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
fn put_varint(out: &mut &mut [u8], mut number: u64) {
    for byte in take(out, varint_len(number)) {
        *byte = number as u8 & 0x7F | u8::from(number > 0x7F) << 7;
        number >>= 7;
    }
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> u64 {
    let mut number = 0;
    let mut shift = 0;
    while let Some(byte) = bytes.split_off_first() {
        number |= u64::from(byte & 0x7F) << shift;
        shift += 7;
        if *byte < 0x80 {
            break;
        }
    }
    number
}

unshare_fields!(Block: bytes);
