//! What a planning has learnt from its earlier requests, since clients repeat a few commands.

use arrayvec::ArrayVec;

use crate::clients::Caller;
use crate::commands::Command;
use crate::resp::Span;
use crate::resp::request::Opening;

/// Each request that matches none is compared with all of them.
const REMEMBERED: usize = 4;

/// It lasts for one planning, in which the rules stay the same, and for as long as its connections are in one state.
#[derive(Default)]
pub(in crate::connection) struct Routine {
    caller: Caller,
    admitted: ArrayVec<&'static Command, REMEMBERED>,
    /// A request that opens like one of these needs neither a look-up nor any check.
    openings: ArrayVec<(Opening, &'static Command), REMEMBERED>,
}

impl Routine {
    /// Comes before each run.
    #[inline]
    pub fn follow(&mut self, caller: Caller) {
        if std::mem::replace(&mut self.caller, caller) != caller {
            self.admitted.clear();
            self.openings.clear();
        }
    }

    /// Notes a command that would be admitted again, whatever its arguments.
    pub fn admit(&mut self, command: &'static Command) {
        remember(&mut self.admitted, command);
    }

    #[inline]
    pub fn admits(&self, command: &Command) -> bool {
        self.admitted.iter().any(|&known| std::ptr::eq(known, command))
    }

    #[inline]
    pub fn learn(&mut self, opening: Opening, command: &'static Command) {
        if self.openings.iter().all(|(known, _)| *known != opening) {
            remember(&mut self.openings, (opening, command));
        }
    }

    /// If the request at `input[start..]` is whole and opens in a known way, adds its spans, and returns its command
    /// and its end.
    #[inline(always)]
    pub fn parse(&self, input: &[u8], start: usize, spans: &mut Vec<Span>) -> Option<(&'static Command, usize)> {
        let (opening, command) = self.openings.iter().find(|(opening, _)| opening.matches(&input[start..]))?;
        Some((command, opening.parse(input, start, spans)?))
    }
}

/// A newcomer takes only the last place, so that a cycle of too many commands still finds the first few.
#[inline]
fn remember<T>(items: &mut ArrayVec<T, REMEMBERED>, item: T) {
    items.truncate(REMEMBERED - 1);
    items.push(item);
}
