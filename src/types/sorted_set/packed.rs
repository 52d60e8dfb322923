//! The small form of a sorted set: its entries in order, in one run of bytes.
//!
//! ```text
//! set:   [entries: u16][entry]...        or no bytes at all, when empty
//! entry: [member length << 4 | score width: u16][score][member]
//! ```
//!
//! A whole score takes one, two or four bytes, and any other is an `f64`. All are little-endian. As in
//! Redis's listpack, minus zero is stored as zero.

use std::ops::Range;

use super::Item;
use crate::types::{Cell, StoredMut};

pub const MAX_ENTRIES: usize = u16::MAX as usize;
pub const MAX_MEMBER_BYTES: usize = u16::MAX as usize >> 4;
const COUNT_BYTES: usize = 2;
const HEAD_BYTES: usize = 2;

/// A score's bytes, and how many of them are stored.
fn encode_score(score: f64) -> ([u8; 8], usize) {
    let whole = score as i32;
    let width = match whole {
        _ if f64::from(whole) != score => return (score.to_le_bytes(), 8),
        -0x80..0x80 => 1,
        -0x8000..0x8000 => 2,
        _ => 4,
    };
    (i64::from(whole).to_le_bytes(), width)
}

fn entry_bytes(member: &[u8], score: f64) -> usize {
    HEAD_BYTES + encode_score(score).1 + member.len()
}

fn encode_entry(entry: &mut [u8], member: &[u8], score: f64) {
    let (score, width) = encode_score(score);
    entry[..HEAD_BYTES].copy_from_slice(&((member.len() << 4 | width) as u16).to_le_bytes());
    entry[HEAD_BYTES..][..width].copy_from_slice(&score[..width]);
    entry[HEAD_BYTES + width..].copy_from_slice(member);
}

/// An entry, with its score still encoded.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    score: &'a [u8],
    pub member: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn score(self) -> f64 {
        match *self.score {
            [a] => (a as i8).into(),
            [a, b] => i16::from_le_bytes([a, b]).into(),
            [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
            _ => f64::from_le_bytes(self.score.try_into().expect("a score has one of four widths")),
        }
    }

    #[inline]
    pub fn item(self) -> Item<'a> {
        (self.member, self.score())
    }

    fn len(self) -> usize {
        HEAD_BYTES + self.score.len() + self.member.len()
    }
}

/// The entries that are still to be read.
#[derive(Clone)]
pub struct Entries<'a>(&'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let (head, rest) = self.0.split_first_chunk()?;
        let head = usize::from(u16::from_le_bytes(*head));
        let (score, rest) = rest.split_at(head & 0xf);
        let member;
        (member, self.0) = rest.split_at(head >> 4);
        Some(Entry { score, member })
    }
}

pub fn len(bytes: &[u8]) -> usize {
    bytes.first_chunk().map_or(0, |count| u16::from_le_bytes(*count).into())
}

pub fn entries(bytes: &[u8]) -> Entries<'_> {
    Entries(bytes.get(COUNT_BYTES..).unwrap_or_default())
}

/// Where a member was found.
pub struct Found {
    pub rank: usize,
    pub score: f64,
    pub span: Range<usize>,
}

#[inline]
pub fn find(bytes: &[u8], member: &[u8]) -> Option<Found> {
    let mut start = COUNT_BYTES;
    for (rank, entry) in entries(bytes).enumerate() {
        // Members often share a prefix, and this spares most calls to `memcmp`.
        if entry.member.last() == member.last() && entry.member == member {
            return Some(Found { rank, score: entry.score(), span: start..start + entry.len() });
        }
        start += entry.len();
    }
    None
}

/// The offset of the first entry that comes after this member and score.
pub fn place_for(bytes: &[u8], member: &[u8], score: f64) -> usize {
    let before = entries(bytes).take_while(|entry| (entry.score(), entry.member) < (score, member));
    COUNT_BYTES + before.map(Entry::len).sum::<usize>()
}

/// The bytes of a range of ranks.
pub fn span_of(bytes: &[u8], ranks: Range<usize>) -> Range<usize> {
    let mut lens = entries(bytes).map(Entry::len);
    let start = COUNT_BYTES + lens.by_ref().take(ranks.start).sum::<usize>();
    start..start + lens.take(ranks.len()).sum::<usize>()
}

/// Packs items that are in order and within the format's limits.
pub fn build(items: &[Item]) -> Vec<u8> {
    let mut bytes = if items.is_empty() { Vec::new() } else { (items.len() as u16).to_le_bytes().to_vec() };
    for &(member, score) in items {
        let start = bytes.len();
        bytes.resize(start + entry_bytes(member, score), 0);
        encode_entry(&mut bytes[start..], member, score);
    }
    bytes
}

fn bytes_mut(cell: &mut impl Cell) -> &mut [u8] {
    let StoredMut::Packed(bytes) = cell.stored_mut() else { unreachable!("the caller saw a packed set") };
    bytes
}

fn set_len(cell: &mut impl Cell, len: usize) {
    bytes_mut(cell)[..COUNT_BYTES].copy_from_slice(&(len as u16).to_le_bytes());
}

/// Adds a member that is absent.
pub fn insert(cell: &mut impl Cell, member: &[u8], score: f64) {
    let bytes = bytes_mut(cell);
    let old_len = len(bytes);
    let size = entry_bytes(member, score);
    let entry = if old_len == 0 {
        &mut cell.splice(0..0, COUNT_BYTES + size)[COUNT_BYTES..]
    } else {
        let at = place_for(bytes, member, score);
        cell.splice(at..at, size)
    };
    encode_entry(entry, member, score);
    set_len(cell, old_len + 1);
}

/// Gives the member at `span` a new score, in place if that is as wide as the old.
pub fn rescore(cell: &mut impl Cell, mut span: Range<usize>, member: &[u8], score: f64) {
    let place = place_for(bytes_mut(cell), member, score);
    let size = entry_bytes(member, score);
    let overtaken = place.saturating_sub(span.end);
    if size != span.len() {
        cell.splice(span.clone(), size);
        span.end = span.start + size;
    }
    let bytes = bytes_mut(cell);
    let start = if place < span.start {
        bytes.copy_within(place..span.start, place + size);
        place
    } else {
        bytes.copy_within(span.end..span.end + overtaken, span.start);
        span.start + overtaken
    };
    encode_entry(&mut bytes[start..start + size], member, score);
}

/// Removes the `count` entries that make up `span`.
pub fn remove(cell: &mut impl Cell, span: Range<usize>, count: usize) {
    match len(bytes_mut(cell)) - count {
        0 => cell.set_packed(&[]),
        left => {
            cell.splice(span, 0);
            set_len(cell, left);
        }
    }
}
