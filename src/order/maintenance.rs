//! The jobs that keep a shard and the rules tidy.

use std::sync::Arc;

use super::defragmenter::Defragmenter;
use super::eviction::{self, SliceEnd};
use super::idle::IdleWatch;
use super::{Job, JobContext, Needs, Next, compaction};
use crate::clients::Client;
use crate::commands::transactions;
use crate::keyspace::{Demand, Expiry, ShardSet};
use crate::server::Server;
use crate::stats::latency::Cause;
use crate::stats::ticks;

pub(super) const REST_MS: u64 = 50;
const SLICE_US: u64 = 50;

/// Reclaims a shard's expired and abandoned keys, frees its garbage, evicts its share, defragments it, returns its
/// spare pages, and publishes its figures. It ends while the server is [idle](super::idle).
pub fn tidy(shard: usize, server: &Server) -> Job {
    let mut defragmenter = Defragmenter::default();
    let mut idle_watch = IdleWatch::new(shard, server);
    let mut published = (0, 0);
    Job::new(Needs::shards(ShardSet::one(shard)), move |job| {
        let end_ticks = ticks::now() + ticks::from_micros(SLICE_US);
        let changes = job.keys.shard(shard).changes;
        if changes != published.0 && job.keys.now_ms.abs_diff(published.1) >= REST_MS / 2 {
            job.server.publish_figures(job.keys.shard(shard));
            published = (changes, job.keys.now_ms);
        }
        compaction::review(job.rules, job.server, job.keys.now_ms, job.follow_up_jobs);
        let eviction = eviction::evict_ahead(job.keys, job.rules, job.server, shard);
        let rest = match eviction {
            SliceEnd::Unfinished => Next::Soon,
            SliceEnd::Deferred => Next::AfterMs(1),
            SliceEnd::Enough | SliceEnd::Exhausted => {
                let count = job.keys.shard_count();
                let now_ms = job.keys.now_ms;
                let next = defragmenter.slice(job.keys.shard_mut(shard), count, &job.rules.config, now_ms);
                next.unwrap_or(Next::AfterMs(REST_MS))
            }
        };
        let next = if reclaim(job, shard, end_ticks) { Next::Soon } else { rest };
        idle_watch.review(job, next, eviction != SliceEnd::Enough)
    })
    .known_as(Cause::EXPIRE_CYCLE)
}

/// Frees what a shard no longer needs, until `end_ticks`, and says whether there may be more.
fn reclaim(job: &mut JobContext, shard: usize, end_ticks: u64) -> bool {
    let counters = &job.server.stats.core(job.context.core).counters;
    let mut may_expire = job.rules.expires_actively;
    loop {
        let start_ticks = ticks::now();
        may_expire = may_expire && expire_slice(job, shard);
        counters.expiry_ticks.add(ticks::now().saturating_sub(start_ticks));
        let may_drop = !job.rules.pause.is_on() && !job.rules.is_loading && job.keys.drop_abandoned(shard);
        let shard = job.keys.shard_mut(shard);
        if !(shard.prune_listings() || shard.free_garbage() || may_expire || may_drop || shard.slabs.trim()) {
            return false;
        }
        if ticks::now() >= end_ticks {
            if may_expire {
                counters.expiry_overruns.add(1);
            }
            return true;
        }
    }
}

/// Deletes a slice of what has expired and is this server's to delete, and says whether there may be more.
fn expire_slice(job: &mut JobContext, shard: usize) -> bool {
    let before = job.keys.shard(shard).tally;
    let may_have_more = match job.keys.expiry {
        Expiry::Delete => job.keys.forget_local_ttls(shard) || job.keys.expire_slice(shard),
        Expiry::Hide if !job.rules.pause.is_on() => job.keys.expire_local_slice(shard),
        Expiry::Hide | Expiry::Ignore => false,
    };
    let tally = &mut job.keys.shard_mut(shard).tally;
    tally.swept_keys += tally.expired_keys - before.expired_keys;
    tally.swept_members += tally.expired_members - before.expired_members;
    may_have_more
}

/// Hands a shard's keys to the snapshot that has cut it.
pub fn walk(shard: usize) -> Job {
    Job::new(Needs::shards(ShardSet::one(shard)), move |job| {
        let shard = job.keys.shard_mut(shard);
        let end_ticks = ticks::now() + ticks::from_micros(SLICE_US);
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

/// Stops the recording of effects for caches and monitors, once there are none.
pub fn prune_audience(server: &Server) -> Job {
    Job::new(Needs::exclusive(server), |job: &mut JobContext| {
        let propagator = job.context.propagator();
        let is_tracked = !propagator.tracking.is_empty();
        let is_monitored = !propagator.monitors.is_empty();
        if (is_tracked, is_monitored) != (job.rules.is_tracked, job.rules.is_monitored) {
            let rules = job.amend();
            rules.is_tracked = is_tracked;
            rules.is_monitored = is_monitored;
        }
        Next::Never
    })
}

/// Frees the table of cached keys, if nobody caches any longer.
pub fn drain_tracking() -> Job {
    Job::new(Needs::propagator(), |job| {
        let has_more = job.context.propagator().tracking.drain();
        if has_more { Next::Soon } else { Next::Never }
    })
}

/// Ends all listening of a client that has gone.
pub fn stop_listening(client: &Client) -> Job {
    let id = client.id();
    Job::new(Needs::listened_to_by(client), move |job| {
        job.context.propagator().forget(id, job.keys);
        Next::Never
    })
}

/// Drops the watches of a client that has gone.
pub fn drop_watches(client: Arc<Client>, server: &Server) -> Job {
    Job::new(Needs::watched_by(&client, server), move |job| {
        transactions::drop_watches(job.keys, &client);
        Next::Never
    })
}

/// Ends a pause that was over at `now_ms`, unless it has been extended since.
pub fn lift_pause(server: &Server, now_ms: u64) -> Job {
    Job::new(Needs::exclusive(server), move |job| {
        if job.rules.pause.is_over(now_ms) {
            job.amend().pause.lift();
        }
        Next::Never
    })
}

/// Has ticket time follow the host's clock, after that was set.
pub fn step_clock(server: &Server, clock_step_ms: i64) -> Job {
    Job::new(Needs::exclusive(server), move |job| {
        job.amend().clock_step_ms = clock_step_ms;
        job.keys.forget_late_reads();
        Next::Never
    })
}
