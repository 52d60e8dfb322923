//! What every data type is built on: the two forms of a value, and the places that hold one.

use std::any::Any;
use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use super::Unshare;
use crate::memory::{Compactor, Home};

/// The type of a key's value, as far as its header tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    /// Always boxed: the [`Object`] says which type it is.
    Custom,
    Array,
}

impl Kind {
    /// The answer to `TYPE`, for a value of this kind.
    pub fn name_of(self, value: Stored) -> &'static str {
        match (self, value) {
            (Kind::String, _) => "string",
            (Kind::List, _) => "list",
            (Kind::Set, _) => "set",
            (Kind::SortedSet, _) => "zset",
            (Kind::Hash, _) => "hash",
            (Kind::Stream, _) => "stream",
            (Kind::Array, _) => "array",
            (Kind::Custom, Stored::Boxed(object)) => object.custom_name().unwrap_or("none"),
            (Kind::Custom, Stored::Packed(_)) => "none",
        }
    }
}

/// The big form of a value.
pub trait Object: Unshare + Any + Send + Sync {
    /// The answer to `OBJECT ENCODING`.
    fn encoding(&self) -> &'static str;

    /// Whether nothing is left, so that the key should go. Types that outlive their contents say no.
    fn is_empty(&self) -> bool;

    /// The heap bytes that the value holds, exactly or by a quick estimate.
    fn memory(&self) -> usize;

    /// About how long the value is when saved, which for a sparse one is far more than its memory.
    fn saved_bytes(&self) -> usize {
        self.memory()
    }

    /// A copy that shares every chunk until either side writes to it.
    fn share(&self) -> Box<dyn Object>;

    /// Frees some tens of microseconds' worth of a value that is being discarded, and returns
    /// whether so little is left that dropping it is as quick. Nothing else is called afterwards.
    fn dismantle(&mut self) -> bool;

    /// Shows a few of the value's blocks to `compactor`, from `cursor` on, and returns the next cursor, if any. The
    /// first is zero, and the value may change between calls.
    fn compact(&mut self, _cursor: u64, _compactor: &mut Compactor) -> Option<u64> {
        None
    }

    /// The earliest expiry time among the value's own members, in Unix milliseconds.
    fn next_deadline_ms(&self) -> Option<u64> {
        None
    }

    /// The answer to `TYPE`, for a value of [`Kind::Custom`].
    fn custom_name(&self) -> Option<&'static str> {
        None
    }
}

/// A value, borrowed for reading.
#[derive(Clone, Copy)]
pub enum Stored<'a> {
    Packed(&'a [u8]),
    Boxed(&'a dyn Object),
}

/// A value, borrowed for a change that keeps its form and, if packed, its length.
pub enum StoredMut<'a> {
    Packed(&'a mut [u8]),
    Boxed(&'a mut dyn Object),
}

/// A value that belongs to no key. No packed bytes at all are the empty value of every type.
pub enum Value {
    Packed(Vec<u8>),
    Boxed(Box<dyn Object>),
}

/// A place that holds a value.
pub trait Holder {
    fn stored(&self) -> Stored<'_>;
}

/// A place whose value can be changed.
pub trait Cell: Holder {
    fn stored_mut(&mut self) -> StoredMut<'_>;

    /// Replaces `range` of the packed bytes with `len` bytes, and returns those for the caller to fill.
    fn splice(&mut self, range: Range<usize>, len: usize) -> &mut [u8];

    /// As [`Cell::splice`] at the end, for one more element of a packed value that has `count`. A place that keeps
    /// statistics is so spared counting them.
    #[inline]
    fn append_element(&mut self, _count: usize, len: usize) -> &mut [u8] {
        let end = self.stored().memory();
        self.splice(end..end, len)
    }

    /// Replaces the value, in whichever form, with packed bytes.
    fn set_packed(&mut self, bytes: &[u8]);

    /// Replaces the value, in whichever form, with an object.
    fn set_boxed(&mut self, object: Box<dyn Object>);
}

/// Names a type to the keyspace, as in `keys.read::<Hash>(key)`.
pub trait DataType {
    const KIND: Kind;

    /// The type's methods, over the place `C`.
    type In<C>;

    fn wrap<C>(place: C) -> Self::In<C>;

    /// Tells apart the types that share [`Kind::Custom`].
    fn accepts(_stored: Stored<'_>) -> bool {
        true
    }
}

impl dyn Object {
    /// The object as the type that its key's [`Kind`] vouches for.
    #[inline]
    pub fn cast<T: Object>(&self) -> &T {
        (self as &dyn Any).downcast_ref().expect("a value's object matches its kind")
    }

    #[inline]
    pub fn cast_mut<T: Object>(&mut self) -> &mut T {
        (self as &mut dyn Any).downcast_mut().expect("a value's object matches its kind")
    }

    pub fn is<T: Object>(&self) -> bool {
        (self as &dyn Any).is::<T>()
    }
}

impl Stored<'_> {
    /// As [`Object::saved_bytes`].
    pub fn saved_bytes(self) -> usize {
        if let Stored::Boxed(object) = self { object.saved_bytes() } else { self.memory() }
    }

    /// About how many bytes the value takes.
    #[inline]
    pub fn memory(self) -> usize {
        match self {
            Stored::Packed(bytes) => bytes.len(),
            Stored::Boxed(object) => object.memory(),
        }
    }

    /// A copy that costs little however big the value is.
    pub fn share(self) -> Value {
        match self {
            Stored::Packed(bytes) => Value::Packed(bytes.to_vec()),
            Stored::Boxed(object) => Value::Boxed(object.share()),
        }
    }
}

impl Holder for Stored<'_> {
    #[inline]
    fn stored(&self) -> Stored<'_> {
        *self
    }
}

impl Default for Value {
    fn default() -> Value {
        Value::Packed(Vec::new())
    }
}

impl Holder for Value {
    fn stored(&self) -> Stored<'_> {
        match self {
            Value::Packed(bytes) => Stored::Packed(bytes),
            Value::Boxed(object) => Stored::Boxed(&**object),
        }
    }
}

impl Cell for Value {
    fn stored_mut(&mut self) -> StoredMut<'_> {
        match self {
            Value::Packed(bytes) => StoredMut::Packed(bytes),
            Value::Boxed(object) => {
                Home::note_size(|| object.memory());
                StoredMut::Boxed(&mut **object)
            }
        }
    }

    fn splice(&mut self, range: Range<usize>, len: usize) -> &mut [u8] {
        let Value::Packed(bytes) = self else { panic!("only a packed value is spliced") };
        let start = range.start;
        bytes.splice(range, std::iter::repeat_n(0, len));
        &mut bytes[start..start + len]
    }

    fn set_packed(&mut self, bytes: &[u8]) {
        *self = Value::Packed(bytes.to_vec());
    }

    fn set_boxed(&mut self, object: Box<dyn Object>) {
        *self = Value::Boxed(object);
    }
}

#[cfg(debug_assertions)]
thread_local! {
    static SIMULATED_SEED: std::cell::Cell<Option<u64>> = const { std::cell::Cell::new(None) };
}

/// For a simulation, whose data stays on its own thread: from now on, this thread hashes under `seed`.
#[cfg(debug_assertions)]
pub fn simulate_hash_seed(seed: u64) {
    SIMULATED_SEED.set(Some(seed));
}

/// The hash of a key or member. It is seeded for each process, so clients cannot aim collisions.
#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    #[cfg(debug_assertions)]
    if let Some(seed) = SIMULATED_SEED.get() {
        return xxhash_rust::xxh3::xxh3_64_with_seed(bytes, seed);
    }
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}
