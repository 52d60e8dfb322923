//! Data types beyond Redis's own: the trait that makes one, and the list of those there are.
//!
//! `docs/custom-types.md` walks through adding one.

use std::any::Any;
use std::borrow::Cow;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::{Cell, DataType, Holder, Kind, Object, Stored, StoredMut, Unshare};

/// Every custom type. Snapshots find a value's type here, and files find it by its tag.
static REGISTRY: &[Registration] = &[
    Registration::of::<super::bloom::Bloom>(),
    Registration::of::<super::time_series::TimeSeries>(),
    #[cfg(test)]
    Registration::of::<tests::Tally>(),
];

/// A data type that keys can hold, snapshots can save, and `DUMP` can move.
///
/// A snapshot clones the value, so a type that can grow big keeps its bulk behind [`super::Shared`].
pub trait CustomType: Clone + Send + Sync + 'static {
    /// The answer to `TYPE`.
    const NAME: &'static str;

    /// Names the type in files, for good: nine letters, digits, `-` or `_`.
    const TAG: &'static [u8; 9];

    /// The version of what [`save`](Self::save) writes, below 1024. Files with a later one are refused.
    const VERSION: u16 = 0;

    /// The heap bytes that the value holds, exactly or by a quick estimate.
    fn memory(&self) -> usize;

    /// Saves a part of some kilobytes at most, and returns the cursor of the next, if any. The first is at 0.
    fn save(&self, cursor: u64, sink: &mut dyn Sink) -> Option<u64>;

    /// Reads all that [`save`](Self::save) wrote at `version`. The input is untrusted: `None` refuses it.
    fn load(version: u16, source: &mut dyn Source) -> Option<Self>;

    /// As [`Unshare::unshare`], for `COPY`. The default suits a type that keeps nothing behind [`super::Shared`].
    fn unshare_chunks(&mut self) {}

    /// As [`Object::dismantle`]. The default suits a type that stays small.
    fn dismantle(&mut self) -> bool {
        true
    }
}

/// Where a value is saved, as a sequence of numbers and strings.
pub trait Sink {
    fn number(&mut self, number: u64);
    fn bytes(&mut self, bytes: &[u8]);
}

/// What a [`Sink`] was given, in the same order. `None` means that something else comes next.
pub trait Source {
    fn number(&mut self) -> Option<u64>;
    fn bytes(&mut self) -> Option<Cow<'_, [u8]>>;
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

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn dismantle(&mut self) -> bool {
        CustomType::dismantle(self)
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
        matches!(stored, Stored::Boxed(object) if object.is::<T>())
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

impl<T: CustomType, C: Cell> Custom<T, C> {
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
    pub tag: &'static [u8; 9],
    pub version: u16,
    pub save: fn(&dyn Object, u64, &mut dyn Sink) -> Option<u64>,
    pub load: fn(u16, &mut dyn Source) -> Option<Box<dyn Object>>,
    matches: fn(&dyn Any) -> bool,
}

impl Registration {
    const fn of<T: CustomType>() -> Registration {
        Registration {
            tag: T::TAG,
            version: T::VERSION,
            save: |object, cursor, sink| object.cast::<T>().save(cursor, sink),
            load: |version, source| Some(Box::new(T::load(version, source)?)),
            matches: |object| object.is::<T>(),
        }
    }

    pub fn all() -> &'static [Registration] {
        REGISTRY
    }

    pub fn by_tag(tag: &[u8; 9]) -> Option<&'static Registration> {
        REGISTRY.iter().find(|entry| entry.tag == tag)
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
    use std::collections::VecDeque;

    use super::*;

    /// The example of `docs/custom-types.md`.
    #[derive(Clone, Default)]
    pub struct Tally {
        pub count: u64,
    }

    impl CustomType for Tally {
        const NAME: &'static str = "tally";
        const TAG: &'static [u8; 9] = b"doc-tally";

        fn memory(&self) -> usize {
            0
        }

        fn save(&self, _cursor: u64, sink: &mut dyn Sink) -> Option<u64> {
            sink.number(self.count);
            None
        }

        fn load(_version: u16, source: &mut dyn Source) -> Option<Tally> {
            Some(Tally { count: source.number()? })
        }
    }

    #[derive(Default)]
    struct Tape {
        numbers: VecDeque<u64>,
        strings: VecDeque<Vec<u8>>,
    }

    impl Sink for Tape {
        fn number(&mut self, number: u64) {
            self.numbers.push_back(number);
        }

        fn bytes(&mut self, bytes: &[u8]) {
            self.strings.push_back(bytes.to_vec());
        }
    }

    impl Source for Tape {
        fn number(&mut self) -> Option<u64> {
            self.numbers.pop_front()
        }

        fn bytes(&mut self) -> Option<Cow<'_, [u8]>> {
            self.strings.pop_front().map(Cow::Owned)
        }
    }

    /// The value after a save and a load.
    pub fn reloaded<T: CustomType>(value: &T) -> T {
        let mut tape = Tape::default();
        let mut cursor = Some(0);
        while let Some(at) = cursor {
            cursor = value.save(at, &mut tape);
        }
        let loaded = T::load(T::VERSION, &mut tape).expect("what was saved loads");
        assert!(tape.numbers.is_empty() && tape.strings.is_empty());
        loaded
    }

    #[test]
    fn a_place_holds_one_custom_type_and_no_other() {
        let mut tally = Tally::wrap(crate::types::Value::default());
        tally.set(Tally::default());
        let snapshot = Tally::wrap(tally.stored().share());
        tally.value_mut().count += 2;
        assert_eq!((reloaded(tally.value()).count, snapshot.value().count), (2, 0));
        assert!(Tally::accepts(tally.stored()) && !crate::types::bloom::Bloom::accepts(tally.stored()));
    }
}
