//! The jobs that keep a shard and the rules tidy.

use super::defragmenter::Defragmenter;
use super::eviction::{self, Relief};
use super::{Job, Next, Reach, Site, compaction};
use crate::keyspace::{Demand, Expiry, ShardSet};
use crate::server::{Links, Server};
use crate::stats::latency::Cause;
use crate::stats::ticks;

const REST_MS: u64 = 50;
const SLICE_US: u64 = 50;

/// Reclaims a shard's expired and abandoned keys, frees its garbage, evicts its share, defragments it, and returns its
/// spare pages.
pub fn tidy(shard: usize) -> Job {
    let mut defragmenter = Defragmenter::default();
    Job::new(Reach::shards(ShardSet::one(shard)), move |site| {
        let end_ticks = ticks::now() + ticks::from_micros(SLICE_US);
        compaction::review(site.rules, site.server, site.keys.now_ms, site.sequels);
        let rest = match eviction::evict_ahead(site.keys, site.rules, site.server, shard) {
            Relief::Unfinished => Next::Soon,
            Relief::Deferred => Next::AfterMs(1),
            Relief::Enough | Relief::Exhausted => {
                let (count, now_ms) = (site.keys.shard_count(), site.keys.now_ms);
                let next = defragmenter.slice(site.keys.shard_mut(shard), count, &site.rules.config, now_ms);
                next.unwrap_or(Next::AfterMs(REST_MS))
            }
        };
        let counters = &site.server.stats.core(site.context.core).counters;
        let mut may_expire = site.rules.expires_actively;
        loop {
            let start_ticks = ticks::now();
            may_expire = may_expire && expire_slice(site, shard);
            counters.expiry_ticks.add(ticks::now().saturating_sub(start_ticks));
            let may_drop = site.keys.expiry == Expiry::Delete && site.keys.drop_abandoned(shard);
            let shard = site.keys.shard_mut(shard);
            if !(shard.free_garbage() || may_expire || may_drop || shard.slabs.trim()) {
                return rest;
            }
            if ticks::now() >= end_ticks {
                counters.expiry_overruns.add(may_expire.into());
                return Next::Soon;
            }
        }
    })
    .known_as(Cause::EXPIRE_CYCLE)
}

/// Deletes a slice of what has expired and is this server's to delete, and says whether there may be more.
fn expire_slice(site: &mut Site, shard: usize) -> bool {
    match site.keys.expiry {
        Expiry::Delete => site.keys.forget_local_ttls(shard) || site.keys.expire_slice(shard),
        Expiry::Hide if !site.rules.pause.is_on() => site.keys.expire_local_slice(shard),
        Expiry::Hide | Expiry::Ignore => false,
    }
}

/// Hands a shard's keys to the snapshot that has cut it.
pub fn walk(shard: usize) -> Job {
    Job::new(Reach::shards(ShardSet::one(shard)), move |site| {
        let (shard, end_ticks) = (site.keys.shard_mut(shard), ticks::now() + ticks::from_micros(SLICE_US));
        loop {
            match shard.walk() {
                Demand::More if ticks::now() < end_ticks => {}
                Demand::More => return Next::Soon,
                Demand::Later => return Next::AfterMs(1),
                Demand::Over => return Next::Never,
            }
        }
    })
}

/// Unlinks the slots that no blocked client needs any longer.
pub fn prune_links(server: &Server) -> Job {
    Job::new(Reach::exclusive(server), |site: &mut Site| {
        let mut links = Links::default();
        for shard in site.keys.shards() {
            for slot in shard.interests.held_slots() {
                links.insert(slot, shard.index);
            }
        }
        if links != site.rules.links {
            site.amend().links = links;
        }
        Next::Never
    })
}

/// Stops the taking of notes for caches and monitors, once there are none.
pub fn prune_audience(server: &Server) -> Job {
    Job::new(Reach::exclusive(server), |site: &mut Site| {
        let hub = site.context.hub();
        let (is_tracked, is_monitored) = (!hub.tracking.is_empty(), !hub.monitors.is_empty());
        if (is_tracked, is_monitored) != (site.rules.is_tracked, site.rules.is_monitored) {
            let rules = site.amend();
            (rules.is_tracked, rules.is_monitored) = (is_tracked, is_monitored);
        }
        Next::Never
    })
}

/// Frees the table of cached keys, if nobody caches any longer.
pub fn drain_tracking() -> Job {
    Job::new(Reach::hub(), |site| if site.context.hub().tracking.drain() { Next::Soon } else { Next::Never })
}

/// Ends all listening of a client that has gone.
pub fn leave_hub(client: u64) -> Job {
    Job::new(Reach::hub(), move |site| {
        site.context.hub().forget(client);
        Next::Never
    })
}

/// Ends a pause that was over at `now_ms`, unless it has been extended since.
pub fn lift_pause(server: &Server, now_ms: u64) -> Job {
    Job::new(Reach::exclusive(server), move |site| {
        if site.rules.pause.is_over(now_ms) {
            site.amend().pause.lift();
        }
        Next::Never
    })
}

/// Has ticket time follow the host's clock, after that was set.
pub fn step_clock(server: &Server, clock_step_ms: i64) -> Job {
    Job::new(Reach::exclusive(server), move |site| {
        site.amend().clock_step_ms = clock_step_ms;
        Next::Never
    })
}
