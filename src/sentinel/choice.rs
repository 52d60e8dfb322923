//! Which replica to promote, where the master acknowledges writes by itself. Otherwise `fencing` decides.

use std::cmp::Reverse;

use super::context::Context;
use super::group::{Group, MASTER};
use super::server::Server;

impl Server {
    /// The least is the best: the lowest priority, then the one that is furthest on, then the lowest run id.
    pub fn merit<P: Ord>(&self, progress: P) -> impl Ord + use<P> {
        (self.following.priority, Reverse(progress), self.run_id.is_none(), self.run_id)
    }
}

impl Group {
    pub(super) fn best_replica(&self, context: &Context) -> Option<usize> {
        let eligible = (MASTER + 1..self.servers.len()).filter(|&at| self.is_eligible(&self.servers[at], context));
        eligible.min_by_key(|&at| self.servers[at].merit(self.servers[at].following.offset))
    }

    fn is_eligible(&self, replica: &Server, context: &Context) -> bool {
        let timing = &context.timing;
        let master_down_ms = self.servers[MASTER].down_ms.map(|then_ms| context.since_ms(then_ms));
        let max_age_ms = if master_down_ms.is_some() { 5 * timing.ping_period_ms } else { 3 * timing.info_period_ms };
        // One that lost its master long before the master failed has old data.
        let max_unlinked_ms = master_down_ms.unwrap_or(0) + 10 * self.settings.down_after_ms;
        let unlinked_ms = u64::try_from(replica.following.unlinked_secs).unwrap_or(0).saturating_mul(1000);
        replica.is_reachable(&self.settings, context)
            && replica.following.priority != 0
            && replica.report_age_ms(context).is_some_and(|age_ms| age_ms <= max_age_ms.max(2000))
            && unlinked_ms <= max_unlinked_ms
    }
}
