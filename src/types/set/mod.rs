//! Sets, in Redis's three encodings.
//!
//! | encoding | form |
//! |---|---|
//! | `intset` | packed: a sorted array, whose first byte is the width of its integers |
//! | `listpack` | packed: a zero byte, then [`Rows`] of one column |
//! | `hashtable` | boxed: a [`Dict`] with empty values |

mod algebra;
mod intset;
mod member;
#[cfg(test)]
mod tests;

pub use algebra::{difference, intersection, union};
use intset::Intset;
pub use member::Member;
use member::Members;
use smallvec::SmallVec;

use super::dict::Dict;
use super::rows::{self, Rows, packed};
use super::{Cell, Holder, Object, Stored, StoredMut, Value, unshare_fields};
use crate::config::Config;
use crate::memory::{Burst, Compactor};
use crate::resp::integer;
use crate::types::compaction::Compact;

const ROWS_MARK: u8 = 0;

/// The `set-max-*` settings.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub intset_entries: usize,
    pub listpack_entries: usize,
    pub listpack_value_bytes: usize,
}

impl From<&Config> for Limits {
    #[inline]
    fn from(config: &Config) -> Limits {
        Limits {
            intset_entries: config.set_max_intset_entries,
            listpack_entries: config.set_max_listpack_entries,
            listpack_value_bytes: config.set_max_listpack_value,
        }
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { intset_entries: 512, listpack_entries: 128, listpack_value_bytes: 64 }
    }
}

data_type!(
    /// An unordered collection of distinct strings.
    Set: Set
);

#[derive(Clone, Default)]
struct Table(Dict);

enum Form<'a> {
    Integers(Intset<'a>),
    Rows(Rows<'a, 1>),
    Table(&'a Dict),
}

impl<C: Holder> Set<C> {
    pub fn len(&self) -> usize {
        match self.form() {
            Form::Integers(set) => set.len(),
            Form::Rows(rows) => rows.count(),
            Form::Table(dict) => dict.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    pub fn encoding(&self) -> &'static str {
        match self.form() {
            Form::Integers(_) => "intset",
            Form::Rows(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match self.form() {
            Form::Integers(set) => integer::parse(member).is_some_and(|number| set.search(number).is_ok()),
            Form::Rows(rows) => rows.search(member).is_ok(),
            Form::Table(dict) => dict.contains(member),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        match self.form() {
            Form::Integers(set) => Members::Integers(set, 0..set.len()),
            Form::Rows(rows) => Members::Rows(rows),
            Form::Table(dict) => Members::Table(dict.iter()),
        }
    }

    /// Any member, each as likely as the next.
    pub fn random(&self) -> Option<Member<'_>> {
        match self.form() {
            Form::Integers(set) => fastrand::choice(0..set.len()).map(|rank| set.get(rank).into()),
            Form::Rows(_) => self.iter().nth(fastrand::choice(0..self.len())?),
            Form::Table(dict) => dict.random().map(|(member, _)| Member::Stored(member)),
        }
    }

    /// As [`Dict::scan`]. A packed set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Member<'a>)) -> u64 {
        if let Form::Table(dict) = self.form() {
            return dict.scan(cursor, count, |member, _| visit(Member::Stored(member)));
        }
        self.iter().for_each(visit);
        0
    }

    /// As [`Dict::prefetch`].
    #[inline]
    pub fn prefetch(&self, member: &[u8], stage: usize, burst: &mut Burst) {
        if let Form::Table(dict) = self.form() {
            dict.prefetch(member, stage, burst);
        }
    }

    #[inline]
    fn form(&self) -> Form<'_> {
        match self.0.stored() {
            Stored::Packed(bytes @ [ROWS_MARK, ..]) => Form::Rows(Rows::new(bytes, 1)),
            Stored::Packed(bytes) => Form::Integers(Intset::new(bytes)),
            Stored::Boxed(object) => Form::Table(&object.cast::<Table>().0),
        }
    }
}

impl<C: Cell> Set<C> {
    /// Chooses the encoding that Redis does when it is about to add `count` members, starting with `first`.
    #[inline]
    pub fn reserve(&mut self, count: usize, first: &[u8], limits: &Limits) {
        let Stored::Packed(bytes) = self.0.stored() else { return };
        let fits_intset = count <= limits.intset_entries;
        let fits_rows = count <= limits.listpack_entries;
        match bytes {
            [] if fits_intset && integer::parse(first).is_some() => {}
            [] if fits_rows => self.0.set_packed(&[ROWS_MARK]),
            [ROWS_MARK, ..] if fits_rows => {}
            [1..=u8::MAX, ..] if fits_intset => {}
            _ => self.convert_to_table(),
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        match self.0.stored_mut() {
            StoredMut::Boxed(object) => object.cast_mut::<Table>().0.insert(member, &[]),
            StoredMut::Packed(_) => self.insert_packed(member, limits),
        }
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.form() {
            Form::Integers(set) => {
                let Some(rank) = integer::parse(member).and_then(|number| set.search(number).ok()) else {
                    return false;
                };
                intset::remove(&mut self.0, rank);
            }
            Form::Rows(rows) => {
                let Ok(row) = rows.search(member) else { return false };
                self.0.splice(row.span, 0);
            }
            Form::Table(_) => {
                let StoredMut::Boxed(object) = self.0.stored_mut() else { unreachable!("a table is boxed") };
                return object.cast_mut::<Table>().0.remove(member);
            }
        }
        if packed(&self.0).len() == 1 {
            self.0.set_packed(&[]);
        }
        true
    }

    /// Removes a member at random.
    pub fn pop(&mut self) -> Option<SmallVec<[u8; 64]>> {
        let member = SmallVec::from_slice(&self.random()?);
        self.remove(&member);
        Some(member)
    }

    fn insert_packed(&mut self, member: &[u8], limits: &Limits) -> bool {
        let end = packed(&self.0).len();
        let fits = |len: usize, widest: usize| {
            len < limits.listpack_entries && widest <= limits.listpack_value_bytes && end + widest < rows::MAX_BYTES
        };
        match (self.form(), integer::parse(member)) {
            (Form::Integers(set), Some(number)) => match set.search(number) {
                Ok(_) => return false,
                Err(rank) if set.len() < limits.intset_entries && end < rows::MAX_BYTES => {
                    intset::insert(&mut self.0, rank, number);
                    return true;
                }
                Err(_) => self.convert_to_table(),
            },
            (Form::Rows(rows), _) => match rows.search(member) {
                Ok(_) => return false,
                Err(len) if fits(len, member.len()) => {
                    rows::append_after(&mut self.0, len, [member]);
                    return true;
                }
                Err(_) => self.convert_to_table(),
            },
            _ if fits(self.len(), self.iter().map(|old| old.len()).fold(member.len(), usize::max)) => {
                self.convert_to_rows();
            }
            _ => self.convert_to_table(),
        }
        self.insert(member, limits)
    }

    fn convert_to_rows(&mut self) {
        let mut converted = Value::Packed(vec![ROWS_MARK]);
        for member in self.iter() {
            rows::append(&mut converted, [&*member]);
        }
        self.0.set_packed(packed(&converted));
    }

    #[cold]
    fn convert_to_table(&mut self) {
        let mut table = Table::default();
        for member in self.iter() {
            table.0.insert(&member, &[]);
        }
        self.0.set_boxed(Box::new(table));
    }
}

impl Object for Table {
    fn encoding(&self) -> &'static str {
        "hashtable"
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn memory(&self) -> usize {
        size_of::<Table>() + self.0.memory()
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.0.compact(cursor, compactor)
    }

    fn dismantle(&mut self) -> bool {
        self.0.dismantle()
    }
}

unshare_fields!(Table: 0);
