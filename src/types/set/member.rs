//! A member of a set as text, however the set stores it.

use std::ops::Deref;

use super::intset::Intset;
use crate::types::dict;
use crate::types::rows::Rows;

/// The length of `i64::MIN` in decimal.
const MAX_DIGITS: usize = 20;

/// Dereferences to the member's bytes. Only members of one set can be compared as they are.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Member<'a> {
    Stored(&'a [u8]),
    Spelled { digits: [u8; MAX_DIGITS], len: u8 },
}

impl From<i64> for Member<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(number).as_bytes();
        let mut digits = [0; MAX_DIGITS];
        digits[..text.len()].copy_from_slice(text);
        Member::Spelled { digits, len: text.len() as u8 }
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Member::Stored(bytes) => bytes,
            Member::Spelled { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Member<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

pub(super) enum Members<'a> {
    Integers(Intset<'a>, std::ops::Range<usize>),
    Rows(Rows<'a, 1>),
    Table(dict::Iter<'a>),
}

impl<'a> Iterator for Members<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        match self {
            Members::Integers(set, ranks) => ranks.next().map(|rank| set.get(rank).into()),
            Members::Rows(rows) => rows.next().map(|row| Member::Stored(row.columns[0])),
            Members::Table(records) => records.next().map(|(member, _)| Member::Stored(member)),
        }
    }
}
