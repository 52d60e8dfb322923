//! Turning a share of a big value into a copy of its own.
//!
//! Two keys never share chunks. If they did, their data would take more memory after a restart, or on a replica, than it
//! is counted for here.

use super::Value;
use super::shared::{Shared, unshare_cloning};
use crate::fiber;

const STEPS_PER_CHUNK: usize = 32;

pub trait Unshare {
    /// Copies each chunk that something else has too.
    fn unshare(&mut self);
}

/// Implements [`Unshare`] for a struct by way of the fields named, which are those that can hold chunks.
macro_rules! unshare_fields {
    ($type:ty $(: $($field:tt),+)?) => {
        impl crate::types::Unshare for $type {
            fn unshare(&mut self) {
                $($(crate::types::Unshare::unshare(&mut self.$field);)+)?
            }
        }
    };
}
pub(super) use unshare_fields;

unshare_fields!(());
unshare_fields!(u8);

impl<T: Clone + Unshare> Unshare for Shared<T> {
    fn unshare(&mut self) {
        fiber::steps(STEPS_PER_CHUNK);
        Shared::make_mut(self).unshare();
    }
}

impl<T: Clone + Unshare> Unshare for Shared<[T]> {
    fn unshare(&mut self) {
        fiber::steps(STEPS_PER_CHUNK);
        unshare_cloning(self).unshare();
    }
}

impl<T: Unshare> Unshare for [T] {
    fn unshare(&mut self) {
        self.iter_mut().for_each(T::unshare);
    }
}

impl<T: Unshare> Unshare for Vec<T> {
    fn unshare(&mut self) {
        self.as_mut_slice().unshare();
    }
}

impl<T: Unshare> Unshare for Box<[T]> {
    fn unshare(&mut self) {
        (**self).unshare();
    }
}

impl<T: Unshare> Unshare for Option<T> {
    fn unshare(&mut self) {
        self.as_mut_slice().unshare();
    }
}

/// The first of a pair is a key or a score.
impl<K, V: Unshare> Unshare for (K, V) {
    fn unshare(&mut self) {
        self.1.unshare();
    }
}

impl Unshare for Value {
    fn unshare(&mut self) {
        if let Value::Boxed(object) = self {
            object.unshare();
        }
    }
}
