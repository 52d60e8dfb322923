//! The histograms of `INFO keysizes`: how many keys of each type have about each size.
//!
//! Each shard's part of a database has its own. The write guard takes a key out of them before a change that may resize
//! it, and puts it back when it drops. So a write that keeps the size, such as most `SET`s of an old key, does nothing here.
//!
//! A packed hash or set is counted by a pass over it. Replacing or adding an element needs none, but removing one does.

use super::table::Place;
use super::{Database, Shard};
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::string::Text;
use crate::types::{Holder, Kind};

/// The first is for a size of zero, and each other for the sizes from a power of two up to the next.
const BINS: usize = 42;

/// What a histogram goes by, in the order in which Redis shows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Measure {
    StringBytes,
    ListItems,
    SetItems,
    SortedSetItems,
    HashItems,
    /// These four are kept only under `key-memory-histograms` or `cluster-slot-stats-enabled`.
    ListMemory,
    SetMemory,
    SortedSetMemory,
    HashMemory,
}

impl Measure {
    const ALL: [Measure; 9] = {
        use Measure::*;
        [
            StringBytes,
            ListItems,
            SetItems,
            SortedSetItems,
            HashItems,
            ListMemory,
            SetMemory,
            SortedSetMemory,
            HashMemory,
        ]
    };

    pub fn is_memory(self) -> bool {
        self >= Measure::ListMemory
    }
}

/// A bin of a histogram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SizeBin {
    pub measure: Measure,
    pub least_size: u64,
}

/// Each is allocated for its first key, since most databases have few types, and a server may have many shards.
#[derive(Default)]
pub(super) struct KeySizes([Option<Box<[usize; BINS]>>; Measure::ALL.len()]);

impl KeySizes {
    #[inline]
    fn add(&mut self, measure: Measure, size: usize, keys: isize) {
        let bin = (usize::BITS - size.leading_zeros()) as usize;
        let count = &mut self.0[measure as usize].get_or_insert_with(|| Box::new([0; _]))[bin.min(BINS - 1)];
        debug_assert!(count.checked_add_signed(keys).is_some(), "a key leaves the bin that it entered");
        *count = count.wrapping_add_signed(keys);
    }
}

impl Shard {
    /// Puts the key at `place` into its histograms, or the counts by RDB version, if `keys` is 1, and takes it out if that is -1.
    #[inline(never)]
    pub(super) fn count_entry(&mut self, db: u16, place: Place, keys: isize) {
        let Database { table, key_sizes, versions, slot_indexes, .. } = &mut self.databases[usize::from(db)];
        let sizes = key_sizes.get_or_insert_default();
        let entry = table.get(place);
        let value = entry.stored();
        if self.counts_memory
            && let Some(slot_indexes) = slot_indexes
        {
            slot_indexes.count_bytes(entry.key(), keys * (entry.key().len() + value.memory()) as isize);
        }
        let (by_items, items, by_memory) = match entry.kind() {
            Kind::String => return sizes.add(Measure::StringBytes, Text(value).len(), keys),
            Kind::List => (Measure::ListItems, List(value).len(), Measure::ListMemory),
            Kind::Set => (Measure::SetItems, Set(value).len(), Measure::SetMemory),
            Kind::SortedSet => (Measure::SortedSetItems, SortedSet(value).len(), Measure::SortedSetMemory),
            Kind::Hash => (Measure::HashItems, Hash(value).len(), Measure::HashMemory),
            Kind::Custom => return,
            _ => return versions.add(entry, keys),
        };
        sizes.add(by_items, items, keys);
        if self.counts_memory {
            sizes.add(by_memory, value.memory(), keys);
        }
    }

    /// For a hash or a set that stays in its histogram while it grows from `count` elements to one more.
    #[inline]
    pub(super) fn count_growth(&mut self, db: u16, kind: Kind, count: usize) {
        if (count + 1).is_power_of_two() {
            let sizes = self.databases[usize::from(db)].key_sizes.as_mut().expect("the key has been counted");
            let measure = if kind == Kind::Hash { Measure::HashItems } else { Measure::SetItems };
            sizes.add(measure, count, -1);
            sizes.add(measure, count + 1, 1);
        }
    }
}

impl Database {
    /// The bins that have keys, and how many.
    pub fn size_bins(&self) -> impl Iterator<Item = (SizeBin, usize)> {
        let histograms = self.key_sizes.iter().flat_map(|sizes| Measure::ALL.into_iter().zip(&sizes.0));
        histograms.flat_map(|(measure, counts)| {
            let bins = counts.iter().flat_map(|counts| counts.iter().enumerate()).filter(|(_, count)| **count > 0);
            bins.map(move |(bin, &count)| (SizeBin { measure, least_size: (1 << bin) / 2 }, count))
        })
    }
}
