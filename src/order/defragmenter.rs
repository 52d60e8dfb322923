//! Decides when a shard is defragmented, and with what share of its core.

use super::Next;
use crate::config::Config;
use crate::keyspace::{Pass, Shard};
use crate::memory::{self, Occupancy};
use crate::stats::ticks;

const SLICE_US: u64 = 50;
/// Time that was earned and not spent is kept only up to this, so that the work comes evenly.
const MAX_CREDIT_US: i64 = 2000;
/// What a pass could not win back fades by this share at each look, so that another tries in some minutes.
const FADING: usize = 4096;

#[derive(Default)]
pub(super) struct Defragmenter {
    pass: Option<Pass>,
    credit_us: i64,
    credited_ms: u64,
    /// The least waste on the heap since a pass last went over it. Only what comes on top of that is spare.
    lasting_waste_bytes: usize,
}

/// The percentage of a core that so much waste calls for, if it calls for any.
fn effort(spare_bytes: usize, used_bytes: usize, shard_count: usize, config: &Config) -> Option<u64> {
    let waste_percent = (100 * spare_bytes / used_bytes.max(1)) as u64;
    let lower = config.active_defrag_threshold_lower.into();
    let upper = config.active_defrag_threshold_upper.into();
    let least = u64::from(config.active_defrag_cycle_min);
    let most = u64::from(config.active_defrag_cycle_max);
    let is_wasteful = spare_bytes > config.active_defrag_ignore_bytes / shard_count && waste_percent >= lower;
    is_wasteful.then(|| {
        let range = u64::saturating_sub(upper, lower).max(1);
        (least + most.saturating_sub(least) * (waste_percent - lower).min(range) / range).min(most)
    })
}

impl Defragmenter {
    /// Starts a pass, if the shard's slabs and its equal share of the heap are wasteful enough.
    fn start(&mut self, shard: &mut Shard, shard_count: usize, config: &Config) -> Option<Pass> {
        let Occupancy { used_bytes, waste_bytes } = memory::heap_occupancy();
        self.lasting_waste_bytes = waste_bytes.min(self.lasting_waste_bytes - self.lasting_waste_bytes / FADING);
        let in_slabs = shard.slabs.spare_bytes();
        let on_heap = (waste_bytes - self.lasting_waste_bytes) / shard_count;
        let used_bytes = shard.slabs.used_bytes() + used_bytes / shard_count;
        shard.defragmenting_percent = effort(in_slabs + on_heap, used_bytes, shard_count, config)?;
        // The heap doubles the length of a pass.
        Some(shard.start_defragmenting(on_heap > in_slabs / 16))
    }

    /// Does a slice if one is due, and says when the next is. `None` leaves that to the other maintenance jobs.
    pub fn slice(&mut self, shard: &mut Shard, shard_count: usize, config: &Config, now_ms: u64) -> Option<Next> {
        if !config.activedefrag {
            self.pass = None;
            shard.defragmenting_percent = 0;
            return None;
        }
        if self.pass.is_none() {
            self.pass = self.start(shard, shard_count, config);
        }
        let elapsed_ms = now_ms.saturating_sub(std::mem::replace(&mut self.credited_ms, now_ms)).min(1000);
        let passed_ms = self.pass.as_ref().map(|_| elapsed_ms);
        shard.tally.defragmenting_ms += passed_ms.unwrap_or(0);
        shard.tally.last_pass_ms = passed_ms.map_or(0, |passed_ms| shard.tally.last_pass_ms + passed_ms);
        self.credit_us = (self.credit_us + (elapsed_ms * 10 * shard.defragmenting_percent) as i64).min(MAX_CREDIT_US);
        let pass = self.pass.as_mut()?;
        let start_ticks = ticks::now();
        if self.credit_us <= 0 {
            return Some(Next::AfterMs(1));
        }
        let spent_us = || ticks::to_micros(ticks::now().saturating_sub(start_ticks));
        while spent_us() < SLICE_US {
            if !shard.defragment(pass) {
                if pass.compacts_heap() {
                    self.lasting_waste_bytes = memory::heap_occupancy().waste_bytes;
                }
                self.pass = None;
                shard.defragmenting_percent = 0;
                return None;
            }
        }
        // A thread that was preempted has not used all that time.
        self.credit_us -= spent_us().clamp(SLICE_US, 4 * SLICE_US) as i64;
        Some(Next::Soon)
    }
}
