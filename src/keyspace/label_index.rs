//! Finds the time series of one shard's database by their labels.
//!
//! A series is listed as its value enters the database, and unlisted as it leaves, by whatever way. Its labels never
//! change in between: to alter them is to replace the value.

use std::collections::BTreeSet;

use super::{Key, Keys};
use crate::fiber;
use crate::types::time_series::{Name, TimeSeries};
use crate::types::{Object, hash_bytes};

/// The hash of each label with its value, and the series that has it. A tree grows without ever moving much.
#[derive(Default)]
pub(super) struct LabelIndex(BTreeSet<(u64, Name)>);

fn hash_label(name: &[u8], value: &[u8]) -> u64 {
    hash_bytes(name).rotate_left(1) ^ hash_bytes(value)
}

fn rows_of(series: &TimeSeries) -> impl Iterator<Item = (u64, Name)> {
    series.settings().labels.iter().map(|(name, value)| (hash_label(name, value), series.name.clone()))
}

impl LabelIndex {
    /// For a value of any type that is to be stored at `key`. A series takes that as its name.
    pub fn add(&mut self, key: Key, object: &mut dyn Object) {
        if object.is::<TimeSeries>() {
            let series: &mut TimeSeries = object.cast_mut();
            if *series.name != *key {
                series.name = key.into();
            }
            self.0.extend(rows_of(series));
        }
    }

    #[inline]
    pub fn remove(&mut self, object: &dyn Object) {
        if !self.is_empty() && object.is::<TimeSeries>() {
            rows_of(object.cast()).for_each(|row| _ = self.0.remove(&row));
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Frees a slice, and says whether none is left.
    pub fn dismantle(&mut self) -> bool {
        (0..512).any(|_| self.0.pop_first().is_none())
    }

    fn names(&self, label: &[u8], value: &[u8]) -> impl Iterator<Item = &Name> + use<'_> {
        let hash = hash_label(label, value);
        let rows = self.0.range((hash, Name::from(&b""[..]))..);
        rows.take_while(move |row| row.0 == hash).map(|row| &row.1)
    }

    fn meeting<'a>(&'a self, demand: &LabelDemand) -> impl Iterator<Item = &'a Name> {
        fiber::stepping(demand.values.iter()).flat_map(|value| fiber::stepping(self.names(demand.label, value)))
    }

    /// The series that meet the demand which the fewest do. It takes no longer than that number for each demand.
    fn rarest<'a>(&'a self, demands: &[LabelDemand]) -> impl Iterator<Item = &'a Name> {
        let mut walks: Vec<_> = demands.iter().map(|demand| self.meeting(demand)).collect();
        let mut rarest = 0;
        while walks.len() > 1 && walks[rarest].next().is_some() {
            rarest = (rarest + 1) % walks.len();
        }
        self.meeting(&demands[rarest])
    }
}

/// That a series have a label with one of some values, which are all different.
pub struct LabelDemand<'a> {
    pub label: &'a [u8],
    pub values: &'a [&'a [u8]],
}

impl Keys {
    /// The live series of the current database that meet all of one or more demands, among others, in order of key.
    pub fn series_with(&self, demands: &[LabelDemand]) -> impl Iterator<Item = &TimeSeries> + use<'_> {
        assert!(!demands.is_empty(), "a filter asks for some value");
        let indexes = self.shards().map(|shard| &shard.databases[usize::from(self.db)].labels);
        let mut names: Vec<&Name> = indexes.flat_map(|index| index.rarest(demands)).collect();
        if self.count_shown() < self.count() {
            names.retain(|name| {
                fiber::step();
                !self.is_hidden(name)
            });
        }
        names.sort_unstable_by(|one, other| {
            fiber::step();
            one.cmp(other)
        });
        names.dedup();
        fiber::stepping(names.into_iter()).filter_map(|name| self.peek_custom::<TimeSeries>(name))
    }
}
