//! Hashes, in Redis's three encodings.
//!
//! | encoding | form |
//! |---|---|
//! | `listpack` | packed: [`Rows`] of name and value |
//! | `listpackex` | boxed, so that the keyspace can ask for its next expiry time: a [`Timed`] |
//! | `hashtable` | boxed: a [`Table`] |
//!
//! A hash has no clock. A field whose TTL has run out is there like any other until it is removed,
//! by the command that meets it or by [`Hash::expire`].

mod table;
#[cfg(test)]
mod tests;
mod timed;

use table::Table;
use timed::Timed;

use super::rows::{self, Row, Rows, packed};
use super::{Cell, Holder, Object, Stored, StoredMut, dict};
use crate::config::Config;
use crate::memory::Burst;

/// The latest expiry time that Redis gives a field.
pub const MAX_DEADLINE_MS: u64 = (1 << 46) - 1;
const PREFETCH_LINES: usize = 12;

/// The `hash-max-listpack-*` settings.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub listpack_entries: usize,
    pub listpack_value_bytes: usize,
}

impl From<&Config> for Limits {
    #[inline]
    fn from(config: &Config) -> Limits {
        Limits {
            listpack_entries: config.hash_max_listpack_entries,
            listpack_value_bytes: config.hash_max_listpack_value,
        }
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { listpack_entries: 512, listpack_value_bytes: 64 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    /// In Unix milliseconds.
    pub deadline_ms: Option<u64>,
}

impl Field<'_> {
    /// A field lives through the millisecond of its expiry time.
    #[inline]
    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.deadline_ms.is_some_and(|deadline_ms| deadline_ms < now_ms)
    }
}

impl<'a> From<&Row<'a, 2>> for Field<'a> {
    #[inline]
    fn from(&Row { columns: [name, value], .. }: &Row<'a, 2>) -> Field<'a> {
        Field { name, value, deadline_ms: None }
    }
}

data_type!(
    /// A map from names to values, each with an optional TTL.
    Hash: Hash
);

enum Form<'a> {
    Rows(Rows<'a, 2>),
    Timed(&'a Timed),
    Table(&'a Table),
}

impl<C: Holder> Hash<C> {
    pub fn len(&self) -> usize {
        match self.form() {
            Form::Table(table) => table.values().len(),
            _ => self.iter().count(),
        }
    }

    pub fn is_empty(&self) -> bool {
        match self.0.stored() {
            Stored::Packed(bytes) => bytes.is_empty(),
            Stored::Boxed(object) => object.is_empty(),
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0.stored() {
            Stored::Packed(_) => "listpack",
            Stored::Boxed(object) => object.encoding(),
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match self.form() {
            Form::Rows(rows) => rows.search(name).ok().as_ref().map(Field::from),
            Form::Timed(timed) => timed.rows().search(name).ok().as_ref().map(Field::from),
            Form::Table(table) => table.get(name),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match self.form() {
            Form::Rows(rows) => Fields::Rows(rows),
            Form::Timed(timed) => Fields::Timed(timed.rows()),
            Form::Table(table) => Fields::Table(table, table.values().iter()),
        }
    }

    /// Any field, each as likely as the next.
    pub fn random(&self) -> Option<Field<'_>> {
        match self.form() {
            Form::Table(table) => table.values().random().map(|(name, value)| table.field(name, value)),
            _ => self.iter().nth(fastrand::choice(0..self.len())?),
        }
    }

    /// As [`Dict::scan`](dict::Dict::scan). A small hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Field<'a>)) -> u64 {
        if let Form::Table(table) = self.form() {
            return table.values().scan(cursor, count, |name, value| visit(table.field(name, value)));
        }
        self.iter().for_each(visit);
        0
    }

    /// The earliest expiry time of any field.
    #[inline]
    pub fn next_deadline_ms(&self) -> Option<u64> {
        match self.0.stored() {
            Stored::Packed(_) => None,
            Stored::Boxed(object) => object.next_deadline_ms(),
        }
    }

    /// Whether some field's TTL has run out.
    #[inline]
    pub fn has_expired(&self, now_ms: u64) -> bool {
        self.next_deadline_ms().is_some_and(|deadline_ms| deadline_ms < now_ms)
    }

    /// As [`Dict::prefetch`](dict::Dict::prefetch). For a packed hash, stage 0 loads the rows.
    #[inline]
    pub fn prefetch(&self, name: &[u8], stage: usize, burst: &mut Burst) {
        match self.form() {
            Form::Rows(_) if stage == 0 => {
                let bytes = packed(&self.0);
                bytes.iter().step_by(64).take(PREFETCH_LINES).chain(bytes.last()).for_each(|byte| burst.add(byte));
            }
            Form::Table(table) => table.values().prefetch(name, stage, burst),
            _ => {}
        }
    }

    #[inline]
    fn form(&self) -> Form<'_> {
        match self.0.stored() {
            Stored::Packed(bytes) => Form::Rows(Rows::new(bytes, 0)),
            Stored::Boxed(object) if object.is::<Table>() => Form::Table(object.cast()),
            Stored::Boxed(object) => Form::Timed(object.cast()),
        }
    }
}

impl<C: Cell> Hash<C> {
    /// Leaves the small encodings now if Redis does, when it is about to be given `count` fields.
    #[inline]
    pub fn reserve(&mut self, count: usize, limits: &Limits) {
        if count > limits.listpack_entries {
            self.convert_to_table();
        }
    }

    /// Sets a field and removes its TTL. Returns whether it is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], limits: &Limits) -> bool {
        self.put(Field { name, value, deadline_ms: None }, limits)
    }

    /// Sets a field and its expiry time, which is at most [`MAX_DEADLINE_MS`]. Returns whether it is new.
    #[inline]
    pub fn put(&mut self, field: Field<'_>, limits: &Limits) -> bool {
        if field.deadline_ms.is_some() {
            self.allow_deadlines();
        }
        let Field { name, value, .. } = field;
        let fits = |other_rows: usize, packed_len: usize| {
            other_rows < limits.listpack_entries
                && name.len().max(value.len()) <= limits.listpack_value_bytes
                && packed_len + name.len() + value.len() < rows::MAX_BYTES
        };
        match self.form() {
            Form::Table(_) => {}
            Form::Rows(rows) => match (rows.search(name), packed(&self.0).len()) {
                (Ok(row), packed_len) if fits(0, packed_len) => {
                    let span = row.span;
                    let old_len = row.columns[1].len();
                    match self.0.stored_mut() {
                        StoredMut::Packed(bytes) if old_len == value.len() => {
                            bytes[span.end - old_len..span.end].copy_from_slice(value);
                        }
                        _ => rows::write(&mut self.0, span, [name, value]),
                    }
                    return false;
                }
                (Err(len), packed_len) if fits(len, packed_len) => {
                    rows::append_after(&mut self.0, len, [name, value]);
                    return true;
                }
                _ => self.convert_to_table(),
            },
            Form::Timed(timed) => {
                let len_if_new = timed.rows().search(name).err();
                if fits(len_if_new.unwrap_or(0), timed.packed_len()) {
                    self.object().cast_mut::<Timed>().put(field);
                    return len_if_new.is_some();
                }
                self.convert_to_table();
            }
        }
        self.object().cast_mut::<Table>().put(field)
    }

    /// Gives a field an expiry time of at most [`MAX_DEADLINE_MS`], or takes it away. A missing field is left missing.
    pub fn set_deadline(&mut self, name: &[u8], deadline_ms: Option<u64>) {
        let Some(field) = self.get(name).filter(|field| field.deadline_ms.or(deadline_ms).is_some()) else { return };
        if let Form::Table(_) = self.form() {
            return self.object().cast_mut::<Table>().set_deadline(name, deadline_ms);
        }
        let value = field.value.to_vec();
        self.allow_deadlines();
        // Even with the same expiry time, Redis moves the field ahead of its equals.
        self.remove(name);
        self.object().cast_mut::<Timed>().put(Field { name, value: &value, deadline_ms });
    }

    /// Turns a `listpack` into a `listpackex`.
    pub fn allow_deadlines(&mut self) {
        if let Form::Rows(rows) = self.form() {
            let mut timed = Timed::default();
            rows.for_each(|Row { columns: [name, value], .. }| timed.push(name, value));
            self.0.set_boxed(Box::new(timed));
        }
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match self.form() {
            Form::Rows(rows) => rows.search(name).map(|row| row.span).map(|span| self.0.splice(span, 0)).is_ok(),
            Form::Timed(_) => self.object().cast_mut::<Timed>().remove(name),
            Form::Table(_) => self.object().cast_mut::<Table>().remove(name),
        }
    }

    /// Removes up to `limit` fields whose expiry times are before `now_ms`, earliest first, and returns their names.
    pub fn expire(&mut self, now_ms: u64, limit: usize) -> Vec<Vec<u8>> {
        let mut names = Vec::new();
        while names.len() < limit {
            let first_due = match self.form() {
                Form::Rows(_) => None,
                Form::Timed(timed) => timed.first_due(),
                Form::Table(table) => table.first_due(),
            };
            let Some((name, _)) = first_due.filter(|&(_, deadline_ms)| deadline_ms < now_ms) else { break };
            let name = name.to_vec();
            self.remove(&name);
            names.push(name);
        }
        names
    }

    #[cold]
    fn convert_to_table(&mut self) {
        if !matches!(self.form(), Form::Table(_)) {
            let mut table = Table::default();
            for field in self.iter() {
                table.put(field);
            }
            self.0.set_boxed(Box::new(table));
        }
    }

    #[inline]
    fn object(&mut self) -> &mut dyn Object {
        let StoredMut::Boxed(object) = self.0.stored_mut() else { unreachable!("the hash was seen to be boxed") };
        object
    }
}

enum Fields<'a> {
    Rows(Rows<'a, 2>),
    Timed(Rows<'a, 3>),
    Table(&'a Table, dict::Iter<'a>),
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    #[inline]
    fn next(&mut self) -> Option<Field<'a>> {
        match self {
            Fields::Rows(rows) => rows.next().as_ref().map(Field::from),
            Fields::Timed(rows) => rows.next().as_ref().map(Field::from),
            Fields::Table(table, records) => records.next().map(|(name, value)| table.field(name, value)),
        }
    }
}
