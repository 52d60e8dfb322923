//! A big hash: Redis's `hashtable`.

use super::Field;
use crate::memory::Compactor;
use crate::types::compaction::in_turn;
use crate::types::dict::Dict;
use crate::types::sorted_set::{Limits, SortedSet};
use crate::types::{Cell, Holder, Object, StoredMut, Unshare, Value};

/// Every look-up of a field asks for its expiry time too, so only a few of those are searched in turn.
const DEADLINE_LIMITS: Limits = Limits { entries: 16, member_bytes: 64 };

pub(super) struct Table {
    values: Dict,
    /// The fields that have TTLs, scored by their expiry times. Such a time has 46 bits, which a score holds exactly.
    deadlines: SortedSet<Value>,
}

impl Default for Table {
    fn default() -> Table {
        Table { values: Dict::default(), deadlines: SortedSet(Value::default()) }
    }
}

impl Table {
    #[inline]
    pub fn values(&self) -> &Dict {
        &self.values
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.values.get_record(name).map(|(name, value)| self.field(name, value))
    }

    /// Completes a record of [`Table::values`] with its expiry time.
    #[inline]
    pub fn field<'a>(&self, name: &'a [u8], value: &'a [u8]) -> Field<'a> {
        let deadline = if self.deadlines.is_empty() { None } else { self.deadlines.score(name) };
        Field { name, value, deadline_ms: deadline.map(|score| score as u64) }
    }

    /// The field that expires first, if any has a TTL.
    #[inline]
    pub fn first_due(&self) -> Option<(&[u8], u64)> {
        (!self.deadlines.is_empty()).then(|| self.deadlines.at(0)).map(|(name, score)| (name, score as u64))
    }

    /// Returns whether the field is new.
    #[inline]
    pub fn put(&mut self, field: Field<'_>) -> bool {
        self.set_deadline(field.name, field.deadline_ms);
        self.values.insert(field.name, field.value)
    }

    #[inline]
    pub fn set_deadline(&mut self, name: &[u8], deadline_ms: Option<u64>) {
        if let Some(deadline_ms) = deadline_ms {
            self.deadlines.insert(name, deadline_ms as f64, DEADLINE_LIMITS);
        } else if !self.deadlines.is_empty() {
            self.deadlines.remove(name);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.set_deadline(name, None);
        self.values.remove(name)
    }
}

impl Object for Table {
    fn encoding(&self) -> &'static str {
        "hashtable"
    }

    fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    fn memory(&self) -> usize {
        size_of::<Table>() + self.values.memory() + self.deadlines.stored().memory()
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(Table { values: self.values.clone(), deadlines: SortedSet(self.deadlines.stored().share()) })
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        in_turn([&mut self.values, &mut self.deadlines.0], cursor, compactor)
    }

    fn dismantle(&mut self) -> bool {
        if let StoredMut::Boxed(deadlines) = self.deadlines.stored_mut() {
            if !deadlines.dismantle() {
                return false;
            }
            self.deadlines.set_packed(&[]);
        }
        self.values.dismantle()
    }

    fn next_deadline_ms(&self) -> Option<u64> {
        self.first_due().map(|(_, deadline_ms)| deadline_ms)
    }
}

impl Unshare for Table {
    fn unshare(&mut self) {
        self.values.unshare();
        self.deadlines.0.unshare();
    }
}
