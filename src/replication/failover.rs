//! `FAILOVER`: writes are held, a replica catches up, and the two change places.
//!
//! The [`Cron`](super::Cron) has the master step down. Its new [`MasterLink`](super::MasterLink) then asks the target to
//! take over, and ends the failover when it has the answer.

use super::{LockedReplication, Replica};
use crate::config::Master;
use crate::resp::{Error, Outcome};

pub const NOT_A_REPLICA: Error = Error::new("ERR FAILOVER target HOST and PORT is not a replica.");

#[derive(Default)]
pub struct FailoverOptions {
    /// Without one, it is the first replica to catch up.
    pub target: Option<Master>,
    pub timeout_ms: Option<u64>,
    /// Whether to go ahead when the time is up, rather than give up.
    pub is_forced: bool,
}

pub struct Failover {
    options: FailoverOptions,
    deadline_ms: u64,
    /// Whether this server has become the target's replica, and is asking it to take over.
    pub has_stepped_down: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum FailoverStep {
    /// Become the replica of this one.
    StepDown(Master),
    Abort(&'static str),
}

impl LockedReplication<'_> {
    /// The caller then holds writes.
    pub fn start_failover(&mut self, options: FailoverOptions) -> Outcome {
        self.check_failover(&options)?;
        match &options.target {
            Some(target) => tracing::info!("FAILOVER requested to {}:{}.", target.host, target.port),
            None => tracing::info!("FAILOVER requested to any replica."),
        }
        let deadline_ms = options.timeout_ms.map_or(u64::MAX, |timeout_ms| self.now_ms + timeout_ms);
        self.failover = Some(Failover { options, deadline_ms, has_stepped_down: false });
        self.ask_for_acknowledgements();
        Ok(())
    }

    fn check_failover(&self, options: &FailoverOptions) -> Outcome {
        if self.failover.is_some() {
            return Err(Error::new("ERR FAILOVER already in progress."));
        }
        if self.link.master.is_some() {
            return Err(Error::new("ERR FAILOVER is not valid when server is a replica."));
        }
        if self.needs_election() {
            return Err(Error::new("ERR FAILOVER is not valid when a replica knows a later master."));
        }
        if !self.has_replicas() {
            return Err(Error::new("ERR FAILOVER requires connected replicas."));
        }
        if options.is_forced && (options.timeout_ms.is_none() || options.target.is_none()) {
            return Err(Error::new("ERR FAILOVER with force option requires both a timeout and target HOST and IP."));
        }
        let Some(target) = &options.target else { return Ok(()) };
        let replica = self.replicas().find(|replica| replica.listens_at(target)).ok_or(NOT_A_REPLICA)?;
        if replica.is_online() { Ok(()) } else { Err(Error::new("ERR FAILOVER target replica is not online.")) }
    }

    /// What a failover that waits for a replica should do now, if anything.
    pub(super) fn due_failover_step(&self) -> Option<FailoverStep> {
        let Failover { options, deadline_ms, has_stepped_down: false } = self.failover.as_ref()? else { return None };
        let is_wanted = |replica: &&Replica| options.target.as_ref().is_none_or(|target| replica.listens_at(target));
        let has_all = |replica: &&Replica| replica.is_online() && replica.applied_offset == self.history.now.offset;
        if let Some(replica) = self.replicas().filter(is_wanted).find(has_all) {
            return Some(FailoverStep::StepDown(Master { host: replica.ip().to_owned(), port: replica.options.port }));
        }
        match &options.target {
            _ if self.now_ms < *deadline_ms => None,
            Some(target) if options.is_forced => Some(FailoverStep::StepDown(target.clone())),
            _ => Some(FailoverStep::Abort("Replica never caught up before timeout")),
        }
    }

    /// The step that is due, which the caller takes in the same exclusive round.
    pub fn advance_failover(&mut self) -> Option<FailoverStep> {
        let step = self.due_failover_step()?;
        if let (FailoverStep::StepDown(target), Some(failover)) = (&step, &mut self.failover) {
            tracing::info!("Failing over to {}:{}.", target.host, target.port);
            failover.has_stepped_down = true;
        }
        Some(step)
    }
}
