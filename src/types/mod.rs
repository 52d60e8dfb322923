//! The data structures, which know nothing of commands.
//!
//! A value has one of two forms. A small one is *packed*: plain bytes, which the keyspace keeps in
//! the same allocation as the key. A big one is a boxed [`Object`] made of reference-counted chunks,
//! so that a snapshot shares it, a write copies one chunk, and it is freed a piece at a time.
//!
//! Each type is a thin wrapper, such as `Hash<C>`, over the place `C` that holds its value. Its
//! reading methods need `C: Holder` and its writing methods `C: Cell`. The same code so serves a key
//! that is being read ([`Stored`]), a key under the keyspace's write guard, and a loose [`Value`].

/// Declares `$name<C>`, the methods of one type over the place `C`, which it dereferences to.
macro_rules! data_type {
    ($(#[$doc:meta])* $name:ident: $kind:ident) => {
        $(#[$doc])*
        pub struct $name<C = ()>(pub C);

        impl crate::types::DataType for $name {
            const KIND: crate::types::Kind = crate::types::Kind::$kind;
            type In<C> = $name<C>;

            fn wrap<C>(place: C) -> $name<C> {
                $name(place)
            }
        }

        impl<C> std::ops::Deref for $name<C> {
            type Target = C;

            fn deref(&self) -> &C {
                &self.0
            }
        }

        impl<C> std::ops::DerefMut for $name<C> {
            fn deref_mut(&mut self) -> &mut C {
                &mut self.0
            }
        }
    };
}

pub mod array;
mod compaction;
pub mod custom;
pub mod dict;
pub mod element;
pub mod geo;
pub mod hash;
pub mod hyperloglog;
pub mod json;
pub mod list;
mod murmur;
mod probing;
mod rows;
pub mod sequence;
pub mod set;
mod shared;
pub mod sketches;
pub mod sorted_set;
pub mod stream;
pub mod string;
pub mod time_series;
mod unshare;
mod value;
pub mod vector_set;

pub use shared::Shared;
pub use unshare::Unshare;
use unshare::unshare_fields;
#[cfg(debug_assertions)]
pub use value::simulate_hash_seed;
pub use value::{Cell, DataType, Holder, Kind, Object, Stored, StoredMut, Value, hash_bytes};
