//! A failover, as its leader carries it out. Each stage has the group's `failover-timeout`.

use super::context::{Action, Context};
use super::fencing::Fencing;
use super::group::{Group, MASTER, Subject};
use super::report::Role;

/// How long a server's report is waited for before a choice, and how soon an order is given again.
const PATIENCE_MS: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// The master is objectively down. Only this needs votes.
    Failure,
    Operator,
    /// An operator who accepts the loss of acknowledged writes.
    Force,
}

/// How far a replica has come in following the new master.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Untold,
    Told { then_ms: u64 },
    Syncing,
    Done,
}

/// In their order.
pub(super) enum Stage {
    /// The candidate's own vote is not yet in its file.
    Storing,
    Electing,
    /// Waits for the servers' latest reports.
    Surveying,
    Fencing(Fencing),
    Promoting {
        chosen: usize,
        is_fenced: bool,
        told_ms: Option<u64>,
    },
    /// The progress is by server.
    Reconfiguring {
        promoted: usize,
        progress: Vec<Progress>,
    },
}

pub(super) struct Failover {
    pub epoch: u64,
    pub cause: Cause,
    pub stage: Stage,
    stage_ms: u64,
}

impl Failover {
    pub fn new(epoch: u64, cause: Cause, now_ms: u64) -> Failover {
        Failover { epoch, cause, stage: Stage::Storing, stage_ms: now_ms }
    }

    pub fn seeks_votes(&self) -> bool {
        self.cause == Cause::Failure && matches!(self.stage, Stage::Electing)
    }

    pub fn promoted(&self) -> Option<usize> {
        if let Stage::Reconfiguring { promoted, .. } = self.stage { Some(promoted) } else { None }
    }
}

/// What a stage comes to.
enum Step {
    Stay,
    Enter(Stage),
    /// With the event.
    Abort(&'static str),
    /// With the server that was promoted.
    Finish(usize),
}

const NOT_ELECTED: Step = Step::Abort("-failover-abort-not-elected");
const NO_REPLICA: Step = Step::Abort("-failover-abort-no-good-slave");

impl Group {
    pub(super) fn can_fail_over(&self, cause: Cause, context: &Context) -> bool {
        match self.min_replicas() {
            Some(min_replicas) if self.is_worth_fencing(min_replicas, cause, context) => true,
            Some(_) if cause != Cause::Force => false,
            _ => self.best_replica(context).is_some(),
        }
    }

    /// Says whether it has entered another stage.
    pub(super) fn step_failover(&mut self, context: &mut Context) -> bool {
        let Some(mut failover) = self.failover.take() else { return false };
        match self.step(&mut failover, context) {
            Step::Stay => self.failover = Some(failover),
            Step::Enter(stage) => {
                self.failover = Some(Failover { stage, stage_ms: context.now_ms, ..failover });
                return true;
            }
            Step::Abort(kind) => self.warn(kind, Subject::Server(MASTER), "", context),
            Step::Finish(promoted) => {
                self.warn("+failover-end", Subject::Server(MASTER), "", context);
                match promoted {
                    MASTER => self.start_afresh(context),
                    _ => self.switch_master(&self.servers[promoted].address.clone(), context),
                }
            }
        }
        false
    }

    fn step(&mut self, failover: &mut Failover, context: &mut Context) -> Step {
        let Failover { epoch, cause, stage_ms, .. } = *failover;
        let spent_ms = context.since_ms(stage_ms);
        let is_late = spent_ms > self.settings.failover_timeout_ms;
        let is_outbid = self.servers.iter().any(|server| server.acks.promised_epoch > epoch);
        match &mut failover.stage {
            Stage::Reconfiguring { promoted, progress } => self.reconfigure(*promoted, progress, is_late, context),
            _ if is_outbid => NOT_ELECTED,
            Stage::Promoting { chosen, is_fenced, told_ms } => {
                self.promote(*chosen, is_fenced.then_some(epoch), told_ms, context);
                self.await_promotion(*chosen, epoch, is_late, context)
            }
            // It has voted for another since.
            _ if self.vote.epoch > epoch => NOT_ELECTED,
            Stage::Storing | Stage::Electing if is_late || spent_ms > self.election_timeout_ms(epoch, context) => {
                self.concede(epoch, context);
                NOT_ELECTED
            }
            Stage::Electing if cause != Cause::Failure || self.is_elected(epoch, context) => self.lead(context),
            Stage::Storing | Stage::Electing => Step::Stay,
            Stage::Surveying | Stage::Fencing(_) if is_late => NO_REPLICA,
            Stage::Surveying => self.survey(cause, spent_ms, context),
            Stage::Fencing(fencing) => {
                match fencing.advance(epoch, cause, &mut self.servers, &self.settings, context) {
                    Some(chosen) => self.select(chosen, self.servers[chosen].keeps_promises(), context),
                    None => Step::Stay,
                }
            }
        }
    }

    fn lead(&mut self, context: &mut Context) -> Step {
        self.warn("+elected-leader", Subject::Server(MASTER), "", context);
        if context.crashes.after_election {
            context.actions.push(Action::Crash);
        }
        self.warn("+failover-state-select-slave", Subject::Server(MASTER), "", context);
        for server in &mut self.servers {
            server.refresh(&self.settings, context);
        }
        Step::Enter(Stage::Surveying)
    }

    fn survey(&mut self, cause: Cause, spent_ms: u64, context: &mut Context) -> Step {
        let is_awaited =
            self.servers.iter().any(|server| !server.is_fresh && server.is_reachable(&self.settings, context));
        if is_awaited && spent_ms < PATIENCE_MS.min(self.settings.failover_timeout_ms / 2) {
            return Step::Stay;
        }
        match (self.min_replicas(), self.best_replica(context)) {
            (Some(min_replicas), _) if self.is_worth_fencing(min_replicas, cause, context) => {
                Step::Enter(Stage::Fencing(Fencing::new(min_replicas)))
            }
            (min_replicas, Some(best)) if min_replicas.is_none() || cause == Cause::Force => {
                self.select(best, false, context)
            }
            (min_replicas, _) => {
                if let Some(min_replicas) = min_replicas {
                    let needed = crate::replication::witnesses_needed(self.servers.len(), min_replicas);
                    tracing::warn!(
                        "With min-replicas-to-ack {min_replicas}, a failover of '{}' needs {needed} of its {} servers, \
                         reachable and with their data. SENTINEL FAILOVER with FORCE accepts the loss of writes.",
                        self.name,
                        self.servers.len()
                    );
                }
                self.lacks_replica = true;
                NO_REPLICA
            }
        }
    }

    fn select(&mut self, chosen: usize, is_fenced: bool, context: &mut Context) -> Step {
        self.warn("+selected-slave", Subject::Server(chosen), "", context);
        self.note("+failover-state-send-slaveof-noone", Subject::Server(chosen), "", context);
        self.servers[chosen].is_fresh = false;
        self.servers[chosen].generation += 1;
        Step::Enter(Stage::Promoting { chosen, is_fenced, told_ms: None })
    }

    /// Gives the order, and again if it may have been lost with the link.
    fn promote(&mut self, chosen: usize, fence: Option<u64>, told_ms: &mut Option<u64>, context: &mut Context) {
        let (server, settings) = (&mut self.servers[chosen], &self.settings);
        let has_obeyed =
            told_ms.is_some() && server.is_fresh && server.role == Role::Master && !server.acks.needs_election;
        if has_obeyed || !server.link.is_up() || server.is_under_orders() || !context.is_due(*told_ms, PATIENCE_MS) {
            return;
        }
        match fence.map(|epoch| epoch.to_string()) {
            Some(epoch) => {
                server.change_role(&[settings.spell("FAILOVER"), b"PROMOTE", epoch.as_bytes()], settings, context)
            }
            None => server.change_role(&[settings.spell("SLAVEOF"), b"NO", b"ONE"], settings, context),
        }
        if told_ms.replace(context.now_ms).is_none() {
            self.note("+failover-state-wait-promotion", Subject::Server(chosen), "", context);
        }
    }

    /// From the moment that the server says it is a master, it is the one that clients and Sentinels are told of.
    fn await_promotion(&mut self, chosen: usize, epoch: u64, is_late: bool, context: &mut Context) -> Step {
        let server = &self.servers[chosen];
        if !server.is_fresh || server.role != Role::Master || server.acks.needs_election {
            return if is_late { Step::Abort("-failover-abort-slave-timeout") } else { Step::Stay };
        }
        let address = server.address.clone();
        self.config_epoch = epoch;
        self.announced_ms = None;
        context.is_unsaved = true;
        self.warn("+promoted-slave", Subject::Server(chosen), "", context);
        if context.crashes.after_promotion {
            context.actions.push(Action::Crash);
        }
        self.warn("+failover-state-reconf-slaves", Subject::Server(MASTER), "", context);
        if chosen != MASTER {
            self.call_reconfig_script("leader", &address, context);
            // Each write that it took from now on would be lost.
            self.servers[MASTER].follow(&address, &self.settings, context);
        }
        let mut progress = vec![Progress::Untold; self.servers.len()];
        progress[MASTER] = Progress::Done;
        progress[chosen] = Progress::Done;
        Step::Enter(Stage::Reconfiguring { promoted: chosen, progress })
    }

    /// Points the other replicas at the new master, no more than `parallel-syncs` at a time.
    fn reconfigure(
        &mut self,
        promoted: usize,
        progress: &mut Vec<Progress>,
        is_late: bool,
        context: &mut Context,
    ) -> Step {
        progress.resize(self.servers.len(), Progress::Untold);
        for (at, progress) in progress.iter_mut().enumerate() {
            *progress = self.track(at, *progress, promoted, context);
        }
        // If the new master has failed too, the next failover must not wait for this one.
        let new = &self.servers[promoted];
        if self.is_down(promoted, context) || (new.is_fresh && new.acks.needs_election) {
            return Step::Finish(promoted);
        }
        let master = new.address.clone();
        let is_up = |at: usize| self.servers[at].down_ms.is_none();
        let unfinished: Vec<_> =
            (0..progress.len()).filter(|&at| progress[at] != Progress::Done && is_up(at)).collect();
        let mut busy = unfinished.iter().filter(|&&at| progress[at] != Progress::Untold).count();
        // The master takes no writes until it has as many as must acknowledge them.
        let max_busy = self.settings.parallel_syncs.max(self.min_replicas().unwrap_or(0));
        if is_late {
            self.warn("+failover-end-for-timeout", Subject::Server(MASTER), "", context);
        }
        for &at in &unfinished {
            if progress[at] == Progress::Untold && self.servers[at].link.is_up() && (busy < max_busy || is_late) {
                busy += 1;
                progress[at] = Progress::Told { then_ms: context.now_ms };
                self.servers[at].follow(&master, &self.settings, context);
                let kind = if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
                self.note(kind, Subject::Server(at), "", context);
            }
        }
        if is_late || unfinished.is_empty() { Step::Finish(promoted) } else { Step::Stay }
    }

    /// A replica's progress by its last report.
    fn track(&self, at: usize, mut progress: Progress, promoted: usize, context: &mut Context) -> Progress {
        let server = &self.servers[at];
        let is_following = server.is_fresh && server.follows(&self.servers[promoted].address, context);
        if let Progress::Told { then_ms } = progress {
            if is_following {
                self.note("+slave-reconf-inprog", Subject::Server(at), "", context);
                progress = Progress::Syncing;
            } else if context.since_ms(then_ms) > context.timing.reconf_timeout_ms {
                self.note("-slave-reconf-sent-timeout", Subject::Server(at), "", context);
                progress = Progress::Done;
            }
        }
        if progress == Progress::Syncing && is_following && server.following.is_linked {
            self.note("+slave-reconf-done", Subject::Server(at), "", context);
            progress = Progress::Done;
        }
        progress
    }
}
