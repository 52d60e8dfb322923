//! The section on the sizes of keys.

use std::collections::BTreeMap;

use super::Page;
use super::figures::Figures;
use crate::commands::Call;
use crate::keyspace::{Measure, SizeBin};

pub(super) fn key_sizes(page: &mut Page, call: &Call, shards: &[Figures]) {
    let mut histograms = BTreeMap::<(usize, Measure), BTreeMap<u64, usize>>::new();
    for &(db, SizeBin { measure, least_size }, keys) in shards.iter().flat_map(|shard| &shard.size_bins) {
        if !measure.is_memory() || call.rules.config.counts_key_memory() {
            *histograms.entry((db, measure)).or_default().entry(least_size).or_default() += keys;
        }
    }
    for ((db, measure), bins) in histograms {
        let bins: Vec<_> = bins.into_iter().map(|(size, keys)| format!("{}={keys}", label(size))).collect();
        page.field(format_args!("db{db}_distrib_{}", name(measure)), bins.join(","));
    }
}

fn name(measure: Measure) -> &'static str {
    match measure {
        Measure::StringBytes => "strings_sizes",
        Measure::ListItems => "lists_items",
        Measure::SetItems => "sets_items",
        Measure::SortedSetItems => "zsets_items",
        Measure::HashItems => "hashes_items",
        Measure::ListMemory => "lists_sizes",
        Measure::SetMemory => "sets_sizes",
        Measure::SortedSetMemory => "zsets_sizes",
        Measure::HashMemory => "hashes_sizes",
    }
}

/// Zero or a power of two, as in `512` or `4K`.
fn label(size: u64) -> String {
    let power = size.checked_ilog(1024).unwrap_or(0) as usize;
    format!("{}{}", size >> (10 * power), ["", "K", "M", "G", "T", "P", "E"][power])
}
