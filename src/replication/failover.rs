//! A `FAILOVER` under way: writes are held, a replica catches up, and the two change places.

use super::{LockedReplication, Replica};
use crate::config::Master;

pub struct Failover {
    /// Without one, it is the first replica to catch up.
    pub target: Option<Master>,
    pub deadline_ms: u64,
    /// Whether to go ahead at the deadline, rather than give up.
    pub is_forced: bool,
    /// Whether this server has become the target's replica, and is asking it to take over.
    pub has_stepped_down: bool,
}

impl Replica {
    pub fn listens_at(&self, address: &Master) -> bool {
        self.ip().eq_ignore_ascii_case(&address.host) && self.options.port == address.port
    }
}

impl LockedReplication<'_> {
    /// What a failover that waits for a replica should do now: step down for one, give up, or nothing.
    pub fn failover_verdict(&self) -> Option<Result<Master, &'static str>> {
        let failover = self.failover.as_ref().filter(|failover| !failover.has_stepped_down)?;
        let is_wanted = |replica: &&Replica| failover.target.as_ref().is_none_or(|target| replica.listens_at(target));
        let has_all = |replica: &&Replica| replica.is_online() && replica.applied_offset == self.history.now.offset;
        match self.replicas().filter(is_wanted).find(has_all) {
            Some(replica) => Some(Ok(Master { host: replica.ip().to_owned(), port: replica.options.port })),
            None if self.now_ms < failover.deadline_ms => None,
            None => Some(
                failover.target.clone().filter(|_| failover.is_forced).ok_or("Replica never caught up before timeout"),
            ),
        }
    }
}
