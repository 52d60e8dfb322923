//! What replication does by the clock: pings, time-outs, failovers, and starting the link to a new master.

use super::{KEEP_ALIVE_PERIOD_MS, LockedReplication, MasterLink, ReplicaStage};

const TICK_MS: u64 = 100;

#[derive(Default)]
pub struct Cron {
    /// The last term that a link was started for, or that needed none.
    started_term: u64,
    /// When to try again to start a link.
    retry_ms: u64,
    pinged_ms: u64,
    kept_alive_ms: u64,
}

/// What the driver is to do before the next tick.
pub enum CronAction {
    /// Start a task for this link, and call [`Cron::link_did_not_start`] if that fails.
    StartLink(MasterLink),
    /// Call [`LockedReplication::advance_failover`] in an exclusive round.
    AdvanceFailover,
    /// Free the backlog in an exclusive round, if [`LockedReplication::is_backlog_unused`] still holds.
    FreeBacklog,
    /// Sleep until then, or until the state changes.
    Sleep { until_ms: u64 },
}

impl Cron {
    pub fn tick(&mut self, replication: &mut LockedReplication, is_loading: bool) -> CronAction {
        if let Some(link) = self.new_link(replication, is_loading) {
            return CronAction::StartLink(link);
        }
        self.keep_replicas_alive(replication);
        replication.drop_silent_replicas();
        replication.trim_backlog();
        replication.review();
        if replication.due_failover_step().is_some() {
            CronAction::AdvanceFailover
        } else if replication.is_backlog_unused() {
            CronAction::FreeBacklog
        } else {
            CronAction::Sleep { until_ms: replication.next_wait_deadline_ms().min(replication.now_ms + TICK_MS) }
        }
    }

    pub fn link_did_not_start(&mut self, now_ms: u64) {
        self.started_term -= 1;
        self.retry_ms = now_ms + TICK_MS;
    }

    fn new_link(&mut self, replication: &LockedReplication, is_loading: bool) -> Option<MasterLink> {
        let term = replication.link.term;
        // The data that the server starts from must be loaded first: it decides what to ask for.
        let is_starting_up = self.started_term == 0 && is_loading;
        if term == self.started_term || is_starting_up || replication.now_ms < self.retry_ms {
            return None;
        }
        self.started_term = term;
        Some(MasterLink::new(term, replication.link.master.clone()?))
    }

    /// Pings in the stream, and newlines for those who wait for a snapshot, keep replicas from timing out.
    fn keep_replicas_alive(&mut self, replication: &mut LockedReplication) {
        let now_ms = replication.now_ms;
        if !replication.has_replicas() {
            self.pinged_ms = now_ms;
            self.kept_alive_ms = now_ms;
            return;
        }
        replication.backlog_needed_ms = now_ms;
        // A replica passes on its master's pings. In a failover, the offset must stand still.
        let may_ping = replication.link.master.is_none() && replication.failover.is_none();
        if may_ping && now_ms >= self.pinged_ms + replication.settings.ping_period_ms {
            self.pinged_ms = now_ms;
            replication.ping();
        }
        if now_ms >= self.kept_alive_ms + KEEP_ALIVE_PERIOD_MS {
            self.kept_alive_ms = now_ms;
            let queued = replication.replicas().filter(|replica| replica.stage == ReplicaStage::Queued);
            let clients: Vec<_> = queued.map(|replica| replica.client.clone()).collect();
            for client in clients {
                replication.send(&client, b"\n"[..].into());
            }
        }
    }
}

impl LockedReplication<'_> {
    fn drop_silent_replicas(&mut self) {
        let now_ms = self.now_ms;
        for replica in self.replicas.iter_mut().filter(|replica| replica.is_online()) {
            replica.note_input(now_ms);
        }
        for replica in self.replicas().filter(|replica| replica.is_online() && !replica.options.lacks_psync) {
            if replica.lag_secs(now_ms) > self.settings.timeout_ms / 1000 {
                tracing::warn!("Disconnecting timedout replica (streaming sync): {}", replica.name());
                self.disconnect(&replica.client);
            }
        }
    }

    /// Whether `repl-backlog-ttl` has run out. A replica keeps its backlog for ever, since it may be promoted. So
    /// does a server that has promised to keep to its history.
    pub fn is_backlog_unused(&self) -> bool {
        let unused_secs = self.now_ms.saturating_sub(self.backlog_needed_ms) / 1000;
        let is_needed = self.link.master.is_some() || self.has_replicas() || self.keeps_promises();
        self.history.backlog.is_some() && !is_needed && (1..=unused_secs).contains(&self.settings.backlog_ttl_secs)
    }
}
