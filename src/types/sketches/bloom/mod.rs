//! Scalable Bloom filters (Almeida, Baquero, Preguiça and Hutchison, 2007).
//!
//! A filter is a stack of layers. When the top one is full, a bigger one with half its error rate goes on
//! top, so the rates of all the layers sum to less than the rate that was asked for.

mod former;
mod standard;

pub use former::FormerBloom;
pub use standard::StandardBloom;

use super::{Layered, Refusal, Room};
use crate::memory::Burst;
use crate::types::custom::{CustomType, Format, Sink, Source};

const STANDARD: Format = Format::new(b"MBbloom--", 4);
const FORMER: Format = Format::new(b"percoreBF", 0);

/// The most that one filter's layers may take when they are full.
const MAX_BYTES: u64 = 16 << 30;

/// Each layer has half the error rate of the last, so only a filter from a forged payload comes near this.
const MAX_LAYERS: u64 = 2048;

/// A filter does not know its items, so it keeps for good the hash function that it was made with.
#[derive(Clone)]
pub enum Bloom {
    Standard(StandardBloom),
    Former(FormerBloom),
}

pub struct BloomFacts {
    pub capacity: u64,
    pub size_bytes: u64,
    pub layers: u64,
    /// How many inserts found their item new.
    pub items: u64,
    /// How many times bigger each layer is than the last, if the filter grows.
    pub expansion: Option<u64>,
}

impl Bloom {
    #[inline]
    pub fn contains(&self, item: &[u8]) -> bool {
        match self {
            Bloom::Standard(filter) => filter.contains(item),
            Bloom::Former(filter) => filter.contains(item),
        }
    }

    /// Adds an item, and returns whether it is surely new.
    #[inline]
    pub fn insert(&mut self, item: &[u8], room: Room) -> Result<bool, Refusal> {
        match self {
            Bloom::Standard(filter) => filter.insert(item, room),
            Bloom::Former(filter) => filter.insert(item, room),
        }
    }

    pub fn prefetch(&self, item: &[u8], burst: &mut Burst) {
        if let Bloom::Standard(filter) = self {
            filter.prefetch(item, burst);
        }
    }

    pub fn facts(&self) -> BloomFacts {
        match self {
            Bloom::Standard(filter) => filter.facts(),
            Bloom::Former(filter) => filter.facts(),
        }
    }
}

crate::custom_type!(Bloom);

impl CustomType for Bloom {
    const NAME: &'static str = "MBbloom--";
    const FORMATS: &'static [Format] = &[STANDARD, FORMER];

    fn format(&self) -> Format {
        match self {
            Bloom::Standard(_) => STANDARD,
            Bloom::Former(_) => FORMER,
        }
    }

    fn memory(&self) -> usize {
        match self {
            Bloom::Standard(filter) => filter.memory(),
            Bloom::Former(filter) => filter.memory(),
        }
    }

    fn saved_bytes(&self) -> usize {
        match self {
            Bloom::Standard(filter) => filter.size_bytes() as usize,
            Bloom::Former(filter) => filter.memory(),
        }
    }

    async fn save(&self, sink: &mut dyn Sink) {
        match self {
            Bloom::Standard(filter) => filter.save(sink).await,
            Bloom::Former(filter) => filter.save(sink).await,
        }
    }

    fn load(format: Format, source: &mut dyn Source) -> Option<Bloom> {
        match format {
            FORMER => FormerBloom::load(source).map(Bloom::Former),
            _ => StandardBloom::load(format.version, source).map(Bloom::Standard),
        }
    }

    fn unshare_chunks(&mut self) {
        match self {
            Bloom::Standard(filter) => filter.unshare(),
            Bloom::Former(filter) => filter.unshare(),
        }
    }

    fn dismantle(&mut self) -> bool {
        match self {
            Bloom::Standard(filter) => filter.dismantle(),
            Bloom::Former(filter) => filter.dismantle(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;
    use crate::types::custom::tests::reloaded;
    use crate::types::sketches::ANY_ROOM;

    fn both_kinds(capacity: u64, error_rate: f64, expansion: Option<u32>) -> [Bloom; 2] {
        let standard = StandardBloom::new(capacity, error_rate, expansion.unwrap_or(2), expansion.is_some(), ANY_ROOM);
        let former = FormerBloom::new(capacity, error_rate, expansion.map(u64::from));
        [Bloom::Standard(standard.unwrap()), Bloom::Former(former.unwrap())]
    }

    fn measured_error_rate(mut filter: Bloom, items: u64) -> f64 {
        const TRIALS: u64 = 200_000;
        for item in 0..items {
            filter.insert(format!("in:{item}").as_bytes(), ANY_ROOM).unwrap();
        }
        (0..TRIALS).filter(|item| filter.contains(format!("out:{item}").as_bytes())).count() as f64 / TRIALS as f64
    }

    #[test]
    fn a_filter_errs_about_as_often_as_asked() {
        for (capacity, asked, expansion) in [(30_000, 0.3, None), (30_000, 0.001, None), (1000, 0.01, Some(2))] {
            for filter in both_kinds(capacity, asked, expansion) {
                let measured = measured_error_rate(filter, 30_000);
                assert!(measured > asked * 0.6 && measured < asked * 1.2, "asked for {asked}, measured {measured}");
            }
        }
    }

    #[test]
    fn growth_stops_at_the_limit_and_where_the_server_has_no_room() {
        for mut filter in both_kinds(10, 1e-9, Some(u32::MAX)) {
            let refusal = (0..11).find_map(|item| filter.insert(&[item], ANY_ROOM).err());
            assert_eq!(refusal, Some(Refusal::TooBig));
        }
        for mut filter in both_kinds(1, 0.001, Some(2)) {
            assert_eq!(filter.insert(b"a", &|_| false), Ok(true));
            assert_eq!(filter.insert(b"b", &|_| false), Err(Refusal::NoRoom));
            assert_eq!(filter.insert(b"b", ANY_ROOM), Ok(true));
        }
    }

    #[test]
    fn untouched_pages_are_free() {
        for mut vast in both_kinds(1 << 30, 0.01, None) {
            vast.insert(b"a", ANY_ROOM).unwrap();
            assert!(vast.facts().size_bytes > 1 << 30 && vast.memory() < 128 << 10);
            assert!((0..9).any(|_| vast.dismantle()));
        }
    }

    proptest! {
        #[test]
        fn holds_what_a_set_holds(capacity in prop_oneof![8..40u64, Just(2000)], items in prop::collection::vec(any::<u8>(), 0..200)) {
            for mut filter in both_kinds(capacity, 1e-15, Some(2)) {
                let mut model = HashSet::new();
                let mut snapshots = Vec::new();
                for (step, &item) in items.iter().enumerate() {
                    if step % 64 == 7 {
                        snapshots.push((filter.clone(), model.clone()));
                    }
                    if filter.insert(&[item], ANY_ROOM) == Ok(true) {
                        prop_assert!(model.insert(item));
                    }
                    prop_assert!(filter.contains(&[item]));
                }
                snapshots.push((reloaded(&filter), model));
                for (filter, model) in snapshots {
                    prop_assert_eq!(filter.facts().items, model.len() as u64);
                    prop_assert!(model.iter().all(|&item| filter.contains(&[item])));
                }
            }
        }
    }
}
