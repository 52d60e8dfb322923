//! The data types that Redis has as modules: the trait that makes one, and the list of those there are.
//!
//! `docs/custom-types.md` walks through adding one.

use std::any::Any;
use std::borrow::Cow;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use futures_lite::future;
use futures_util::future::BoxFuture;

use super::{Cell, DataType, Holder, Kind, Object, Stored, StoredMut, Unshare};
use crate::memory::Compactor;

/// Every custom type, gathered by the linker. Snapshots find a value's type here, and files find it by its tag.
#[linkme::distributed_slice]
pub static REGISTRY: [Registration];

/// Makes a [`CustomType`] known to snapshots and loaders.
#[macro_export]
macro_rules! custom_type {
    ($name:ty) => {
        const _: () = {
            use $crate::types::custom::{REGISTRY, Registration};

            #[linkme::distributed_slice(REGISTRY)]
            static REGISTERED: Registration = Registration::of::<$name>();
        };
    };
}

/// How a value is laid out in files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    /// Nine letters, digits, `-` or `_`.
    pub tag: [u8; 9],
    /// Below 1024.
    pub version: u16,
}

impl Format {
    pub const fn new(tag: &[u8; 9], version: u16) -> Format {
        Format { tag: *tag, version }
    }

    fn covers(self, other: Format) -> bool {
        self.tag == other.tag && self.version >= other.version
    }
}

/// A data type that keys can hold, snapshots can save, and `DUMP` can move.
///
/// A snapshot clones the value, so a type that can grow big keeps its bulk behind [`super::Shared`].
pub trait CustomType: Clone + Send + Sync + 'static {
    /// The answer to `TYPE`.
    const NAME: &'static str;

    /// Each tag that [`load`](Self::load) reads, with its latest version. Files with a later one are refused.
    const FORMATS: &'static [Format];

    /// What [`save`](Self::save) writes for this value.
    fn format(&self) -> Format {
        Self::FORMATS[0]
    }

    /// The heap bytes that the value holds, exactly or by a quick estimate.
    fn memory(&self) -> usize;

    /// As [`Object::saved_bytes`]. The default suits a type that is not sparse.
    fn saved_bytes(&self) -> usize {
        self.memory()
    }

    /// Writes the value, and lets `sink` breathe after every few kilobytes. It awaits nothing else.
    fn save(&self, sink: &mut dyn Sink) -> impl Future<Output = ()> + Send;

    /// Reads a value that was saved in `format`. The input is untrusted: `None` refuses it.
    fn load(format: Format, source: &mut dyn Source) -> Option<Self>;

    /// As [`Unshare::unshare`], for `COPY`. The default suits a type that keeps nothing behind [`super::Shared`].
    fn unshare_chunks(&mut self) {}

    /// As [`Object::dismantle`]. The default suits a type that stays small.
    fn dismantle(&mut self) -> bool {
        true
    }

    /// As [`Object::compact`]. By default, defragmentation moves nothing that the value holds.
    fn compact_chunks(&mut self, _cursor: u64, _compactor: &mut Compactor) -> Option<u64> {
        None
    }
}

/// Where a value is saved, as a sequence of the fields that Redis's modules have.
pub trait Sink: Send {
    fn number(&mut self, number: u64);
    fn float(&mut self, number: f32);
    fn double(&mut self, number: f64);
    fn bytes(&mut self, bytes: &[u8]);

    /// Starts a string of `len` bytes, which the next calls of [`more_bytes`](Self::more_bytes) must make up exactly.
    fn begin_bytes(&mut self, len: usize);
    fn more_bytes(&mut self, bytes: &[u8]);

    /// Hands on what was written if that fills a slice, and says whether it did.
    fn end_slice(&mut self) -> bool {
        false
    }

    fn signed(&mut self, number: i64) {
        self.number(number.cast_unsigned());
    }
}

impl dyn Sink + '_ {
    /// Pauses if a slice is full. That may be in the middle of a string.
    pub async fn breathe(&mut self) {
        if self.end_slice() {
            future::yield_now().await;
        }
    }
}

/// What a [`Sink`] was given, in the same order. `None` means that something else comes next.
pub trait Source {
    fn number(&mut self) -> Option<u64>;
    fn float(&mut self) -> Option<f32>;
    fn double(&mut self) -> Option<f64>;
    fn bytes(&mut self) -> Option<Cow<'_, [u8]>>;

    /// Whether the value has no more fields.
    fn is_at_end(&self) -> bool;

    fn signed(&mut self) -> Option<i64> {
        self.number().map(u64::cast_signed)
    }
}

impl<T: CustomType> Object for T {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_empty(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        size_of::<T>() + CustomType::memory(self)
    }

    fn saved_bytes(&self) -> usize {
        CustomType::saved_bytes(self)
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn dismantle(&mut self) -> bool {
        CustomType::dismantle(self)
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.compact_chunks(cursor, compactor)
    }

    fn custom_name(&self) -> Option<&'static str> {
        Some(T::NAME)
    }
}

impl<T: CustomType> DataType for T {
    const KIND: Kind = Kind::Custom;
    type In<C> = Custom<T, C>;

    fn wrap<C>(place: C) -> Custom<T, C> {
        Custom(place, PhantomData)
    }

    fn accepts(stored: Stored<'_>) -> bool {
        stored.custom::<T>().is_some()
    }
}

impl<'a> Stored<'a> {
    /// The value, if it is of this custom type.
    #[inline]
    pub fn custom<T: CustomType>(self) -> Option<&'a T> {
        match self {
            Stored::Boxed(object) if object.is::<T>() => Some(object.cast()),
            _ => None,
        }
    }
}

/// A value of the custom type `T` in the place `C`, which it dereferences to.
pub struct Custom<T, C>(C, PhantomData<T>);

impl<T: CustomType, C: Holder> Custom<T, C> {
    pub fn value(&self) -> &T {
        let Stored::Boxed(object) = self.0.stored() else { panic!("a new key is set before it is read") };
        object.cast()
    }
}

impl<'a, T: CustomType> Custom<T, Stored<'a>> {
    /// As [`Custom::value`], for as long as the key is borrowed.
    pub fn into_value(self) -> &'a T {
        let Stored::Boxed(object) = self.0 else { unreachable!("a custom value is boxed") };
        object.cast()
    }
}

impl<T: CustomType, C: Cell> Custom<T, C> {
    pub fn into_place(self) -> C {
        self.0
    }

    pub fn set(&mut self, value: T) {
        self.0.set_boxed(Box::new(value));
    }

    pub fn value_mut(&mut self) -> &mut T {
        let StoredMut::Boxed(object) = self.0.stored_mut() else { panic!("a new key is set before it is changed") };
        object.cast_mut()
    }
}

impl<T, C> Deref for Custom<T, C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.0
    }
}

impl<T, C> DerefMut for Custom<T, C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.0
    }
}

/// A [`CustomType`], for code that learns only at run time which one it has.
pub struct Registration {
    pub formats: &'static [Format],
    pub format: fn(&dyn Object) -> Format,
    pub save: for<'a> fn(&'a dyn Object, &'a mut dyn Sink) -> BoxFuture<'a, ()>,
    pub load: fn(Format, &mut dyn Source) -> Option<Box<dyn Object>>,
    matches: fn(&dyn Any) -> bool,
}

impl Registration {
    pub const fn of<T: CustomType>() -> Registration {
        Registration {
            formats: T::FORMATS,
            format: |object| object.cast::<T>().format(),
            save: |object, sink| Box::pin(object.cast::<T>().save(sink)),
            load: |format, source| Some(Box::new(T::load(format, source)?)),
            matches: |object| object.is::<T>(),
        }
    }

    pub fn by_format(format: Format) -> Option<&'static Registration> {
        REGISTRY.iter().find(|entry| entry.formats.iter().any(|known| known.covers(format)))
    }

    pub fn by_object(object: &dyn Object) -> &'static Registration {
        REGISTRY.iter().find(|entry| (entry.matches)(object)).expect("every custom type is registered")
    }
}

impl<T: CustomType> Unshare for T {
    fn unshare(&mut self) {
        CustomType::unshare_chunks(self);
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::rdb::module;

    /// The example of `docs/custom-types.md`.
    #[derive(Clone, Default)]
    pub struct Tally {
        pub count: u64,
    }

    crate::custom_type!(Tally);

    impl CustomType for Tally {
        const NAME: &'static str = "tally";
        const FORMATS: &'static [Format] = &[Format::new(b"doc-tally", 0)];

        fn memory(&self) -> usize {
            0
        }

        async fn save(&self, sink: &mut dyn Sink) {
            sink.number(self.count);
        }

        fn load(_format: Format, source: &mut dyn Source) -> Option<Tally> {
            Some(Tally { count: source.number()? })
        }
    }

    #[derive(Clone)]
    struct Marker;

    impl CustomType for Marker {
        const NAME: &'static str = "marker";
        const FORMATS: &'static [Format] = &[];

        fn memory(&self) -> usize {
            0
        }

        async fn save(&self, _sink: &mut dyn Sink) {}

        fn load(_format: Format, _source: &mut dyn Source) -> Option<Marker> {
            Some(Marker)
        }
    }

    /// The value after a save and a load.
    pub fn reloaded<T: CustomType>(value: &T) -> T {
        module::tests::reloaded(value).cast::<T>().clone()
    }

    #[test]
    fn a_place_holds_one_custom_type_and_no_other() {
        let mut tally = Tally::wrap(crate::types::Value::default());
        tally.set(Tally::default());
        let snapshot = Tally::wrap(tally.stored().share());
        tally.value_mut().count += 2;
        assert_eq!((reloaded(tally.value()).count, snapshot.value().count), (2, 0));
        assert!(Tally::accepts(tally.stored()) && !Marker::accepts(tally.stored()));
    }
}
