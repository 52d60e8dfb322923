//! Commands that read something of every shard, such as `DBSIZE`, without holding any two together.
//!
//! Such a command is a step in each shard's part of a split round. The step makes a *report*, and the handler then runs
//! on the connection's own core with all of them. The parts have one ticket, so the reports are of one moment. In a
//! joint round, as for a script, there is one report of all the shards in hand.

use std::any::Any;

use super::{Call, Command};
use crate::propagation::ListenerCounts;
use crate::resp::Args;
use crate::stats::latency::Cause;
use crate::stats::ticks;

pub type Report = Box<dyn Any + Send>;

#[derive(Clone, Copy)]
pub struct Survey {
    /// Whom a request asks, given the words after its name. It may be given more shards than these.
    pub scope: fn(Args) -> Scope,
    /// Reports on the shards in hand.
    pub report: fn(&mut Call) -> Report,
    /// Whether it only wants figures, which need not be of one moment. It then does without a shard that is slow to report.
    pub is_for_figures: bool,
}

impl Survey {
    pub const fn new(scope: fn(Args) -> Scope, report: fn(&mut Call) -> Report) -> Survey {
        Survey { scope, report, is_for_figures: false }
    }
}

impl Command {
    #[inline]
    pub fn asks_only_for_figures(&self) -> bool {
        self.survey.is_some_and(|survey| survey.is_for_figures)
    }
}

#[derive(Clone, Copy)]
pub struct Scope {
    pub shards: Surveyed,
    /// Whether the handler must follow the propagation of all earlier rounds, and wants [`Call::listeners`].
    pub propagator: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Surveyed {
    None,
    OfSlot(u16),
    All,
}

impl Scope {
    pub const fn of(shards: Surveyed) -> Scope {
        Scope { shards, propagator: false }
    }
}

impl Call<'_> {
    /// Makes the report of one shard's step. Its time counts as the command's.
    pub fn report(&mut self, survey: Survey) -> Report {
        self.enter();
        let report = (survey.report)(self);
        let now_ticks = ticks::now();
        let elapsed_ticks = now_ticks.saturating_sub(std::mem::replace(&mut self.context.lap_ticks, now_ticks));
        if self.rules.config.command_accounting {
            self.stats().commands[self.command.id()].ticks.add(elapsed_ticks);
            self.server.note_delay(|| Cause::COMMAND, elapsed_ticks);
        }
        report
    }

    /// For the handler of a survey, while it has yet to take any of its arguments.
    pub fn reports<T: Any>(&mut self) -> Vec<T> {
        let mut reports = std::mem::take(&mut self.context.reports);
        if reports.is_empty() {
            reports.push((self.command.survey.expect("a command that takes reports declares so").report)(self));
        }
        reports.into_iter().map(|report| *report.downcast().expect("a handler knows its own reports")).collect()
    }

    /// For the handler of a survey whose scope has the propagator, unless a slow round has that.
    pub fn listeners(&self) -> ListenerCounts {
        match &self.context.propagator {
            Some(propagator) => propagator.listener_counts(),
            None => self.context.listener_counts.unwrap_or_else(|| *self.server.slow_work.listener_counts.lock()),
        }
    }
}
