//! Keeps work that needs a [slow round](super::worker::slow)'s shards out of the order, but not for ever.
//!
//! Once such work had a ticket it would hold other shards while it waited, and could not be told that a script is busy. So it
//! waits unplanned. But another slow round may always have begun by the time the last has ended. After a few of those, the
//! work takes its ticket regardless.

use super::{Job, Needs};
use crate::keyspace::SlotFilter;
use crate::server::{Blockage, SlowId, SlowWork};

const MAX_WAITS: u8 = 4;

/// The slow rounds that one request or job has waited for.
#[derive(Clone, Copy, Default)]
pub struct Patience {
    latest: SlowId,
    waits: u8,
}

impl Patience {
    /// Notes that the work cannot run before a slow round ends, and says whether it is to wait for that.
    pub fn waits_for(&mut self, blocker: SlowId) -> bool {
        if blocker > self.latest {
            self.latest = blocker;
            self.waits = self.waits.saturating_add(1);
        }
        self.is_left()
    }

    #[inline]
    pub fn is_left(self) -> bool {
        self.waits <= MAX_WAITS
    }
}

/// The oldest of `blockages` that is in the way of some work. `slots` gives all that the work may touch, if that is known.
pub fn blocker_of(
    needs: Needs,
    slots: impl Fn() -> Option<SlotFilter>,
    blockages: &[(SlowId, Blockage)],
) -> Option<SlowId> {
    let is_in_the_way = |blockage: &Blockage| {
        needs.shards.overlaps(blockage.shards)
            || (blockage.has_propagator && (needs.propagator || needs.publishes))
            || (needs.shards.overlaps(blockage.reserved_shards)
                && slots().is_none_or(|slots| slots.may_overlap(blockage.reserved_slots)))
    };
    blockages.iter().find(|(_, blockage)| is_in_the_way(blockage)).map(|(id, _)| *id)
}

/// A core's jobs that wait for slow rounds to end.
#[derive(Default)]
pub(super) struct BlockedJobs {
    jobs: Vec<Job>,
    /// The [`SlowWork::epoch`] under which they are all known to be blocked.
    epoch: Option<u64>,
}

impl BlockedJobs {
    #[inline]
    pub fn may_go_on(&self, slow_work: &SlowWork) -> bool {
        !self.jobs.is_empty() && self.epoch != Some(slow_work.epoch())
    }

    /// Leaves in `due` the jobs that can take their tickets, those that have waited first, and keeps the others.
    #[inline]
    pub fn sift(&mut self, due: &mut Vec<Job>, slow_work: &SlowWork) {
        if self.may_go_on(slow_work) || (!due.is_empty() && slow_work.has_rounds()) {
            let epoch = Some(slow_work.epoch());
            if std::mem::replace(&mut self.epoch, epoch) != epoch {
                due.splice(..0, self.jobs.drain(..));
            }
            let blockages = slow_work.blockages();
            let waits =
                |job: &mut Job| blocker_of(job.needs, || None, &blockages).is_some_and(|id| job.patience.waits_for(id));
            self.jobs.extend(due.extract_if(.., waits));
        }
    }

    /// For a job that has been recalled.
    #[cold]
    pub fn take_back(&mut self, mut job: Job, blocker: SlowId, slow_work: &SlowWork) {
        job.patience.waits_for(blocker);
        let epoch = Some(slow_work.epoch());
        let is_blocked = slow_work.blockages().iter().any(|(id, _)| *id == blocker);
        self.epoch = epoch.filter(|_| is_blocked && (self.jobs.is_empty() || self.epoch == epoch));
        self.jobs.push(job);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_round_is_waited_for_however_long_but_not_one_after_another() {
        let mut patience = Patience::default();
        assert!((0..100).all(|_| patience.waits_for(7)));
        assert_eq!([8, 9, 10, 11].map(|blocker| patience.waits_for(blocker)), [true, true, true, false]);
    }
}
