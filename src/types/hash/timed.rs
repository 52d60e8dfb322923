//! A small hash that has had field TTLs: Redis's `listpackex`.

use super::Field;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::rows::{self, Row, Rows, packed};
use crate::types::{Cell, Holder, Object, Value, unshare_fields};

/// Packed rows of name, value and expiry time, which is eight bytes or none.
///
/// As in Redis, the rows are in the order of their expiry times, and those without one come last.
#[derive(Default)]
pub(super) struct Timed(Value);

impl Timed {
    pub fn rows(&self) -> Rows<'_, 3> {
        Rows::new(packed(&self.0), 0)
    }

    pub fn packed_len(&self) -> usize {
        packed(&self.0).len()
    }

    /// Adds or replaces a field. One whose expiry time stays the same keeps its place.
    pub fn put(&mut self, field: Field<'_>) {
        let deadline = field.deadline_ms.map(u64::to_le_bytes);
        let columns = [field.name, field.value, deadline.as_ref().map_or(&[], |bytes| bytes)];
        if let Ok(row) = self.rows().search(field.name) {
            if row.columns[2] == columns[2] {
                let span = row.span;
                return rows::write(&mut self.0, span, columns);
            }
            self.0.splice(row.span, 0);
        }
        let follower = field.deadline_ms.and_then(|deadline_ms| {
            self.rows().find(|row| Field::from(row).deadline_ms.is_none_or(|other_ms| other_ms >= deadline_ms))
        });
        let at = follower.map_or(self.packed_len(), |row| row.span.start);
        rows::write(&mut self.0, at..at, columns);
    }

    /// Adds a field that has no TTL and is known to be new.
    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        rows::append(&mut self.0, [name, value, &[]]);
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.rows().search(name).map(|row| row.span).map(|span| self.0.splice(span, 0)).is_ok()
    }

    /// The field that expires first, if any has a TTL.
    pub fn first_due(&self) -> Option<(&[u8], u64)> {
        let field = Field::from(&self.rows().next()?);
        Some((field.name, field.deadline_ms?))
    }
}

impl<'a> From<&Row<'a, 3>> for Field<'a> {
    fn from(&Row { columns: [name, value, deadline], .. }: &Row<'a, 3>) -> Field<'a> {
        Field { name, value, deadline_ms: deadline.try_into().ok().map(u64::from_le_bytes) }
    }
}

impl Object for Timed {
    fn encoding(&self) -> &'static str {
        "listpackex"
    }

    fn is_empty(&self) -> bool {
        self.packed_len() == 0
    }

    fn memory(&self) -> usize {
        size_of::<Timed>() + self.packed_len()
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(Timed(self.0.stored().share()))
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.0.compact(cursor, compactor)
    }

    fn dismantle(&mut self) -> bool {
        true
    }

    fn next_deadline_ms(&self) -> Option<u64> {
        self.first_due().map(|(_, deadline_ms)| deadline_ms)
    }
}

unshare_fields!(Timed: 0);
