//! What each shard reports for `INFO`.

use super::{Selection, shards};
use crate::commands::{Call, Report};
use crate::keyspace::{Shard, ShardFigures, SizeBin};

/// The keys that are looked at, in all shards together, to estimate how many have expired.
const STALE_SAMPLES: usize = 64;

/// Those that take a search or a sample are zero unless their section is asked for.
#[derive(Default)]
pub(super) struct Figures {
    pub index: usize,
    pub counts: ShardFigures,
    pub watched_keys: usize,
    pub blocking_keys: usize,
    pub blocking_keys_woken_when_gone: usize,
    /// In a small sample: the keys with TTLs, and those of them that have expired.
    pub sampled_expiring: usize,
    pub sampled_expired: usize,
    /// On the shard's NUMA node, and elsewhere.
    pub bytes_by_place: [u64; 2],
    /// Each with its database, and its number of keys.
    pub size_bins: Vec<(usize, SizeBin, usize)>,
}

/// The [`Figures`] of each shard in hand.
pub(super) fn report(call: &mut Call) -> Report {
    let selection = Selection::of(call.args);
    Box::new(call.keys.shards().map(|shard| Figures::of(shard, selection, call)).collect::<Vec<_>>())
}

/// Those of all the shards, in order. One that has not reported, since it has a slow round, counts as it last did.
pub(super) fn collect(call: &mut Call) -> Vec<Figures> {
    let mut reported: Vec<Figures> = call.reports::<Vec<Figures>>().into_iter().flatten().collect();
    reported.sort_by_key(|figures| figures.index);
    let mut reported = reported.into_iter().peekable();
    let published = |index| Figures { index, counts: call.server.published_figures(index), ..Figures::default() };
    let figures_of = |index| reported.next_if(|figures| figures.index == index).unwrap_or_else(|| published(index));
    (0..call.server.shard_count()).map(figures_of).collect()
}

impl Figures {
    fn of(shard: &Shard, selection: Selection, call: &Call) -> Figures {
        let mut figures =
            Figures { index: shard.index, counts: call.server.publish_figures(shard), ..Figures::default() };
        if selection.has("Clients") {
            for interest in shard.interests.iter() {
                figures.watched_keys += usize::from(!interest.watches.is_empty());
                figures.blocking_keys += usize::from(!interest.waiters.is_empty());
                figures.blocking_keys_woken_when_gone += usize::from(interest.woken_when_gone > 0);
            }
        }
        if selection.has("Stats") && figures.counts.total.expiring > 0 {
            let mut sample = shard.sample(STALE_SAMPLES.div_ceil(call.keys.shard_count()), &mut fastrand::Rng::new());
            sample.retain(|entry| entry.deadline_ms().is_some());
            figures.sampled_expiring = sample.len();
            figures.sampled_expired = sample.iter().filter(|entry| call.keys.is_expired(entry)).count();
        }
        if selection.has("Keysizes") {
            for (db, database) in shard.databases().iter().enumerate().filter(|(_, database)| database.keys() > 0) {
                figures.size_bins.extend(database.size_bins().map(|(bin, keys)| (db, bin, keys)));
            }
        }
        if selection.has("Shards") {
            figures.bytes_by_place = shards::bytes_by_place(call, shard, figures.counts.total.keys);
        }
        figures
    }
}
