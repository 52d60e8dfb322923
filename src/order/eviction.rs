//! Holds the whole server to `maxmemory`, though no core has more than a few shards in hand.
//!
//! Each shard publishes how cold the keys are that it would evict, and evicts only while they are about as cold as
//! any other's. Three parties do the work, all in slices:
//!
//! - A round that wrote pays for the growth, from the shards that it holds. Under an even load that is all it takes.
//!   One that grows fast also pays between its commands, or else has the rest of its writes refused.
//! - Each shard's own maintenance job works towards a mark just under the limit, which is how a lowered limit is reached.
//! - When a round cannot pay, writers wait while a job with every shard catches up. Only that job can find that
//!   nothing is left to evict, and from then on writes are refused.

use super::{Job, Needs, Next, compaction};
use crate::config::{Config, EvictionPolicy};
use crate::keyspace::{Keys, ShardSet};
use crate::maxmemory::{Budget, Pressure};
use crate::server::{Rules, Server};
use crate::stats::latency::Cause;
use crate::stats::ticks;

const SLICE_US: u64 = 50;
/// What a round may spend on eviction for each change that it made, besides a slice.
const US_PER_CHANGE: u64 = 2;
/// However slow the machine, a slice makes this many steps, so that a few keys always go at once.
const MIN_STEPS: usize = 3;
/// A shard evicts while its victims are at least this cold, as a share of the coldest anywhere.
const TOLERANCE: f32 = 0.7;
/// The weight of the latest victims in what a shard publishes.
const SMOOTHING: f32 = 0.25;
/// The limit is divided by these to give: how far below it the maintenance jobs aim, and how far above it writers may get
/// when they leave eviction to other shards, and when they are only short of time.
const HEADROOM: usize = 8192;
const SLACK_IF_DEFERRED: usize = 2048;
const SLACK_IF_UNFINISHED: usize = 128;
/// Likewise, how far above it a round may get before it stops to evict whatever is in hand, and before its writes are
/// refused although other shards may have keys to evict. Each is at least a round's worth of requests.
const SLACK_WITHIN_ROUND: usize = 32;
const SLACK_BEFORE_REFUSAL: usize = 8;
const MIN_SLACK_BYTES: usize = 4 << 20;

/// How a slice of eviction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SliceEnd {
    Enough,
    Unfinished,
    /// Other shards have colder keys, or none may go from those in hand just now.
    Deferred,
    /// The shards in hand have nothing to give.
    Exhausted,
}

struct Evictor<'a> {
    keys: &'a mut Keys,
    config: &'a Config,
    budget: &'a Budget,
    limit_bytes: usize,
    /// Whether it evicts even while other shards have colder keys.
    is_pressed: bool,
}

impl<'a> Evictor<'a> {
    /// `None` while there is no limit, or no key may go.
    fn new(keys: &'a mut Keys, rules: &'a Rules, server: &'a Server) -> Option<Evictor<'a>> {
        let limit_bytes = server.budget.limit_bytes(rules.maxmemory())?;
        Some(Evictor { keys, config: &rules.config, budget: &server.budget, limit_bytes, is_pressed: false })
    }

    fn used_bytes(&mut self) -> usize {
        self.keys.report_memory();
        self.budget.counted_bytes()
    }

    fn ceiling_bytes(&mut self) -> usize {
        let used_bytes = self.used_bytes();
        self.budget.ceiling_bytes(used_bytes, self.limit_bytes)
    }

    /// Frees memory until at most `goal_bytes` are in use, for about `allowed_us`.
    fn slice(&mut self, goal_bytes: usize, allowed_us: u64) -> SliceEnd {
        let end_ticks = ticks::now() + ticks::from_micros(allowed_us);
        let mut steps = 0;
        loop {
            let Some(excess_bytes @ 1..) = self.used_bytes().checked_sub(goal_bytes) else { return SliceEnd::Enough };
            if self.keys.is_out_of_order && self.config.eviction_policy() != EvictionPolicy::NoEviction {
                return SliceEnd::Deferred;
            }
            let Some(shard) = self.coldest_shard() else { return SliceEnd::Exhausted };
            if steps >= MIN_STEPS && ticks::now() >= end_ticks {
                return SliceEnd::Unfinished;
            }
            if !self.step(shard, excess_bytes) {
                return SliceEnd::Deferred;
            }
            steps += 1;
        }
    }

    /// Of the shards in hand that have anything to give. One whose coldness is not known comes first.
    fn coldest_shard(&self) -> Option<usize> {
        let mut coldest = None;
        for shard in self.keys.shards() {
            let coldness = match self.budget.coldness(shard.index) {
                _ if shard.garbage() > 0 => {
                    self.budget.set_coldness(shard.index, f32::INFINITY);
                    f32::INFINITY
                }
                _ if shard.evictable_keys(self.config.eviction_policy()) == 0 => {
                    self.budget.set_coldness(shard.index, 0.0);
                    continue;
                }
                0.0 => f32::MAX,
                known => known,
            };
            coldest = coldest.filter(|&(_, most)| most >= coldness).or(Some((shard.index, coldness)));
        }
        coldest.map(|(shard, _)| shard)
    }

    /// Frees some garbage or evicts a few keys, unless a shard that is not in hand has colder ones.
    fn step(&mut self, shard: usize, excess_bytes: usize) -> bool {
        if self.keys.shard(shard).garbage() > 0 {
            // No key should go, anywhere, for memory that is on its way back.
            let is_left = self.keys.shard_mut(shard).free_garbage();
            self.budget.set_coldness(shard, if is_left { f32::INFINITY } else { 0.0 });
            return true;
        }
        let victims = self.keys.choose_victims(shard, self.config, excess_bytes);
        let Some(latest) = victims.coldness() else { return true };
        // Keys that have expired cost nobody anything.
        if latest.is_finite() {
            let Some(coldness) = self.publish(shard, latest) else { return true };
            let colder = |other: &usize| self.budget.coldness(*other) * TOLERANCE > coldness;
            let may_take_over = |other: &usize| !self.is_pressed || self.keys.holds_shard(*other);
            if let Some(other) = (0..self.keys.shard_count()).filter(may_take_over).find(colder) {
                return self.keys.holds_shard(other);
            }
        }
        self.budget.advance_epoch(self.keys.evict(victims, excess_bytes, self.limit_bytes));
        // Resident memory is rising though the bytes in use are not, so the holes that eviction leaves go unused.
        if self.budget.residency.urgency_percent() > 0 && self.keys.shard(shard).slabs.is_wasteful() {
            self.keys.shard_mut(shard).compact_slabs();
        }
        true
    }

    /// Takes in a measure of a shard's coldness, and returns the result unless it is the first.
    fn publish(&self, shard: usize, latest: f32) -> Option<f32> {
        let known = Some(self.budget.coldness(shard)).filter(|known| known.is_normal());
        let blended = known.map(|known| known + (latest - known) * SMOOTHING);
        self.budget.set_coldness(shard, blended.unwrap_or(latest));
        blended
    }

    /// Keeps what a shard has published true while it evicts nothing.
    fn survey(&mut self, shard: usize) {
        match self.keys.choose_victims(shard, self.config, 0).coldness() {
            Some(latest) if latest.is_finite() => _ = self.publish(shard, latest),
            Some(_) => {}
            None => self.budget.set_coldness(shard, 0.0),
        }
    }
}

/// Where a round stands against the limit, between two of its commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    /// So many bytes are left.
    Left(usize),
    /// None is left, but some shard is still freeing what was deleted, or will soon evict.
    Coming,
    Exhausted,
}

/// Has a round that is growing fast make room before its next command, for as long as that takes.
pub(super) fn make_room(keys: &mut Keys, rules: &Rules, server: &Server) -> Room {
    let Some(mut evictor) = Evictor::new(keys, rules, server) else { return Room::Left(usize::MAX) };
    let limit_bytes = evictor.limit_bytes;
    let ceiling_bytes = evictor.ceiling_bytes();
    let evicts = rules.config.eviction_policy() != EvictionPolicy::NoEviction;
    let with_slack = |share: usize| match evicts {
        true => ceiling_bytes.saturating_add((limit_bytes / share).max(MIN_SLACK_BYTES)),
        false => limit_bytes,
    };
    evictor.is_pressed = true;
    while evictor.slice(with_slack(SLACK_WITHIN_ROUND), SLICE_US) == SliceEnd::Unfinished {}
    let used_bytes = evictor.used_bytes();
    if server.budget.check_group(&rules.config) {
        return Room::Exhausted;
    }
    if used_bytes > with_slack(SLACK_BEFORE_REFUSAL) {
        let is_freeing = |shard| server.budget.coldness(shard).is_infinite();
        let has_victims = |shard| server.budget.coldness(shard) > 0.0;
        let will_evict = evicts && (evictor.keys.is_out_of_order || (0..server.shard_count()).any(has_victims));
        return if will_evict || (0..server.shard_count()).any(is_freeing) { Room::Coming } else { Room::Exhausted };
    }
    Room::Left(limit_bytes.saturating_sub(used_bytes))
}

/// Has a round that made `changes` pay for its growth. It returns a job to start if the round could not.
pub(super) fn settle(keys: &mut Keys, rules: &Rules, server: &Server, changes: u64) -> Option<Job> {
    let mut evictor = Evictor::new(keys, rules, server)?;
    let budget = evictor.budget;
    let limit_bytes = evictor.limit_bytes;
    let ceiling_bytes = evictor.ceiling_bytes();
    // With no way down from a ceiling, the question is whether the limit itself is kept.
    let is_stuck = budget.pressure() == Pressure::Full;
    let goal_bytes = if is_stuck || changes == 0 { limit_bytes } else { ceiling_bytes };
    let slack_bytes = match evictor.slice(goal_bytes, SLICE_US + changes * US_PER_CHANGE) {
        SliceEnd::Exhausted if evictor.keys.shards().count() == server.shard_count() => {
            budget.shift(Pressure::Bearable, Pressure::Full);
            return None;
        }
        SliceEnd::Exhausted => return budget.shift(Pressure::Bearable, Pressure::Behind).then(|| catch_up(server)),
        SliceEnd::Enough => None,
        SliceEnd::Deferred => Some(limit_bytes / SLACK_IF_DEFERRED),
        SliceEnd::Unfinished => Some(limit_bytes / SLACK_IF_UNFINISHED),
    };
    budget.shift(Pressure::Full, Pressure::Bearable);
    let is_behind = evictor.used_bytes() > ceiling_bytes.saturating_add(slack_bytes?);
    (is_behind && budget.shift(Pressure::Bearable, Pressure::Behind)).then(|| catch_up(server))
}

/// The job that writers wait for. One exists for exactly as long as the pressure is [`Pressure::Behind`].
fn catch_up(server: &Server) -> Job {
    Job::new(Needs::shards(ShardSet::all(server.shard_count())), |job| {
        compaction::review(job.rules, job.server, job.keys.now_ms, job.follow_up_jobs);
        let outcome = Evictor::new(job.keys, job.rules, job.server).map(|mut evictor| {
            let ceiling_bytes = evictor.ceiling_bytes();
            evictor.slice(ceiling_bytes, SLICE_US)
        });
        let pressure = match outcome {
            Some(SliceEnd::Unfinished | SliceEnd::Deferred) => return Next::Soon,
            Some(SliceEnd::Exhausted) => Pressure::Full,
            Some(SliceEnd::Enough) | None => Pressure::Bearable,
        };
        job.server.budget.shift(Pressure::Behind, pressure);
        Next::Never
    })
    .known_as(Cause::EVICTION_CYCLE)
}

/// A slice of one shard's own share of eviction.
pub(super) fn evict_ahead(keys: &mut Keys, rules: &Rules, server: &Server, shard: usize) -> SliceEnd {
    let Some(mut evictor) = Evictor::new(keys, rules, server) else { return SliceEnd::Enough };
    let outcome = evictor.slice(evictor.limit_bytes - evictor.limit_bytes / HEADROOM, SLICE_US);
    if evictor.ceiling_bytes() == evictor.limit_bytes
        && outcome == SliceEnd::Enough
        && rules.config.maxmemory_bytes() != 0
    {
        evictor.survey(shard);
    }
    if outcome != SliceEnd::Exhausted {
        evictor.budget.shift(Pressure::Full, Pressure::Bearable);
    }
    outcome
}
