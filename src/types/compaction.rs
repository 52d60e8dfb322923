//! Defragmentation of big values, a few chunks at a time.

use super::{Object, Value};
use crate::memory::{Compactor, Movable};

/// A part of a big value, whose blocks can be shown to a [`Compactor`].
pub trait Compact {
    /// Shows the blocks at `cursor`, which starts at zero, and returns the next cursor, if any. The value may
    /// change between calls, so any cursor must do. Chunks that are shared are left alone.
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64>;
}

/// [`Compact::compact`] for several parts, one after the other. The cursor's remainder says which is at hand.
pub(super) fn in_turn<const N: usize>(
    parts: [&mut dyn Compact; N],
    cursor: u64,
    compactor: &mut Compactor,
) -> Option<u64> {
    let count = N as u64;
    let part = cursor % N as u64;
    match parts[part as usize].compact(cursor / count, compactor) {
        Some(next) => Some(next * count + part),
        None => Some(part + 1).filter(|&next| next < count),
    }
}

impl Compact for Value {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        match self {
            Value::Packed(bytes) => compactor.visit(bytes),
            Value::Boxed(object) => return object.compact(cursor, compactor),
        }
        None
    }
}

impl Movable for Box<dyn Object> {
    fn block(&self) -> Option<(usize, usize)> {
        Some((std::ptr::from_ref(&**self).addr(), size_of_val(&**self)))
    }

    fn relocate(&mut self) {
        *self = self.share();
    }
}
