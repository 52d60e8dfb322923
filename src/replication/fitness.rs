//! A replica that lacks a write of its master's is *unfit*, until a full sync or an operator makes it otherwise.
//!
//! The core that meets the write tells the feed, and whoever locks the state next acts on that before anything else.
//! So nothing that follows the write in the order, such as a promotion or the cut of a snapshot, finds the replica fit.

use super::{LinkPhase, LockedReplication, StreamHistory};
use crate::clients::ApplyFailure;

impl LockedReplication<'_> {
    /// Whether it puts off its next full sync, for being unfit or for having been sent a damaged snapshot.
    pub fn is_backing_off(&self) -> bool {
        self.unfit.is_some() || self.link.damaged_snapshots > 0
    }

    #[inline]
    pub(super) fn notice_failure(&mut self) {
        if let Some(failure) = self.link.feed_failure() {
            self.become_unfit(failure);
        }
    }

    /// Leaves the master's stream for one that nobody else knows. So nothing more is applied, acknowledged or passed
    /// on, and neither this server nor a snapshot of it can take part in a partial resync.
    #[cold]
    pub(super) fn become_unfit(&mut self, failure: ApplyFailure) {
        tracing::warn!(
            "This replica is unfit, and acknowledges nothing until a full sync. It cannot apply what its master has \
             sent: {failure}"
        );
        let offset = self.applied_offset();
        self.unfit = Some(failure);
        self.promises.is_intact = false;
        self.link.failures += 1;
        self.release_feed();
        self.set_phase(LinkPhase::Connect);
        self.replace_history(StreamHistory::unrelated(offset));
        self.wake_tasks();
    }
}
