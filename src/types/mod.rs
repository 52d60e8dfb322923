//! The data structures, which know nothing of commands.
//!
//! A value has one of two forms. A small one is *packed*: plain bytes, which the keyspace keeps in
//! the same allocation as the key. A big one is a boxed [`Object`] made of reference-counted chunks,
//! so that a snapshot shares it, a write copies one chunk, and it is freed a piece at a time.
//!
//! Each type is a thin wrapper, such as `Hash<C>`, over the place `C` that holds its value. Its
//! reading methods need `C: Holder` and its writing methods `C: Cell`. The same code so serves a key
//! that is being read ([`Stored`]), a key under the keyspace's write guard, and a loose [`Value`].

mod value;

pub use value::{Cell, DataType, Holder, Kind, Object, Stored, StoredMut, Value, hash_bytes};
