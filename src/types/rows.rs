//! The packed form of small hashes and sets: rows of `N` strings, in the order of their arrival.
//!
//! ```text
//! row      N lengths | N strings
//! length   one byte below 255, or 255 and then four bytes
//! ```
//!
//! The lengths come first, so that a search skips a row with one dependent load.

use std::ops::Range;

use super::{Cell, Holder, Stored};

const WIDE_MARK: u8 = u8::MAX;
const WIDE_LENGTH_BYTES: usize = 5;
/// A packed value stays under this size, whatever the settings allow.
pub const MAX_BYTES: usize = 1 << 30;

/// One row, and its place among the packed bytes.
pub struct Row<'a, const N: usize> {
    pub columns: [&'a [u8]; N],
    pub span: Range<usize>,
}

/// The rows from an offset to the end of the packed bytes.
#[derive(Clone)]
pub struct Rows<'a, const N: usize> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a, const N: usize> Rows<'a, N> {
    #[inline]
    pub fn new(bytes: &'a [u8], at: usize) -> Self {
        Rows { bytes, at }
    }

    /// The row whose first column is `key`, or else how many rows there are.
    #[inline]
    pub fn search(self, key: &[u8]) -> Result<Row<'a, N>, usize> {
        let mut count = 0;
        for row in self {
            // Names such as `user:17` differ at their ends, which spares most calls of `memcmp`.
            let name = row.columns[0];
            if name.len() == key.len() && name.last() == key.last() && name == key {
                return Ok(row);
            }
            count += 1;
        }
        Err(count)
    }
}

impl<'a, const N: usize> Iterator for Rows<'a, N> {
    type Item = Row<'a, N>;

    #[inline]
    fn next(&mut self) -> Option<Row<'a, N>> {
        let start = self.at;
        if start >= self.bytes.len() {
            return None;
        }
        let mut lens = [0; N];
        for len in &mut lens {
            *len = usize::from(self.bytes[self.at]);
            if *len == usize::from(WIDE_MARK) {
                *len = wide_length(&self.bytes[self.at..]);
                self.at += WIDE_LENGTH_BYTES;
            } else {
                self.at += 1;
            }
        }
        let mut columns: [&[u8]; N] = [&[]; N];
        for (column, len) in columns.iter_mut().zip(lens) {
            *column = &self.bytes[self.at..self.at + len];
            self.at += len;
        }
        Some(Row { columns, span: start..self.at })
    }
}

#[cold]
fn wide_length(bytes: &[u8]) -> usize {
    u32::from_le_bytes(*bytes[1..].first_chunk().expect("four bytes follow the mark")) as usize
}

/// Puts a row in the place of `span`, which is empty for an insertion.
#[inline]
pub fn write<const N: usize>(cell: &mut impl Cell, span: Range<usize>, columns: [&[u8]; N]) {
    fill(cell.splice(span, row_bytes(columns)), columns);
}

/// Adds a row after the `count` that there are.
#[inline]
pub fn append_after<const N: usize>(cell: &mut impl Cell, count: usize, columns: [&[u8]; N]) {
    fill(cell.append_element(count, row_bytes(columns)), columns);
}

#[inline]
fn is_wide(column: &[u8]) -> bool {
    column.len() >= usize::from(WIDE_MARK)
}

#[inline]
fn row_bytes<const N: usize>(columns: [&[u8]; N]) -> usize {
    columns.iter().map(|column| column.len() + if is_wide(column) { WIDE_LENGTH_BYTES } else { 1 }).sum()
}

#[inline]
fn fill<const N: usize>(mut rest: &mut [u8], columns: [&[u8]; N]) {
    let mut put =
        |bytes: &[u8]| rest.split_off_mut(..bytes.len()).expect("the row was measured").copy_from_slice(bytes);
    for column in columns {
        if is_wide(column) {
            put(&[WIDE_MARK]);
            put(&u32::try_from(column.len()).expect("a packed value is under a gigabyte").to_le_bytes());
        } else {
            put(&[column.len() as u8]);
        }
    }
    for column in columns {
        put(column);
    }
}

#[inline]
pub fn append<const N: usize>(cell: &mut impl Cell, columns: [&[u8]; N]) {
    let end = packed(cell).len();
    write(cell, end..end, columns);
}

/// The bytes of a value that is known to be packed.
#[inline]
pub fn packed(place: &impl Holder) -> &[u8] {
    let Stored::Packed(bytes) = place.stored() else { unreachable!("the value was seen to be packed") };
    bytes
}
