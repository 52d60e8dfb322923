//! The statistics of commands that may yet be undone. They are held back, since a counter must never fall.

use super::{Call, Command};
use crate::resp::{Args, Error, Words};

#[derive(Default)]
pub struct HeldCounts {
    /// Each with the ticks that it took.
    calls: Vec<(&'static Command, u64)>,
    slow_calls: Vec<(&'static Command, Words, u64)>,
    failures: Vec<(&'static Command, Error)>,
    refusals: Vec<(Option<&'static Command>, Error)>,
}

impl HeldCounts {
    #[inline]
    pub(super) fn add_call(&mut self, command: &'static Command, ticks: u64) {
        self.calls.push((command, ticks));
    }

    #[cold]
    pub(super) fn add_slow_call(&mut self, command: &'static Command, request: Args, ticks: u64) {
        self.slow_calls.push((command, request.collect(), ticks));
    }

    #[cold]
    pub(super) fn add_failure(&mut self, command: &'static Command, error: &Error) {
        self.failures.push((command, error.clone()));
    }

    #[cold]
    pub fn add_refusal(&mut self, command: Option<&'static Command>, error: &Error) {
        self.refusals.push((command, error.clone()));
    }

    /// Counts them all, as part of `call`.
    pub fn release(self, call: &mut Call) {
        call.count_script_calls(self.calls.len() as u64);
        for (command, ticks) in self.calls {
            call.count_call(command, ticks, true);
        }
        for (command, request, ticks) in self.slow_calls {
            let outer = std::mem::replace(&mut call.command, command);
            call.note_slowness(request.args(), ticks);
            call.command = outer;
        }
        for (command, error) in self.failures {
            call.stats().count_failure(command.id(), error.text());
        }
        for (command, error) in self.refusals {
            call.count_refusal(command, &error);
        }
    }
}
