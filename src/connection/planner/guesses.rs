//! Plans the scripts that run on a guess: with the shards of their keys, though they may turn out to need more.
//!
//! A script that does is undone, and its connection goes back to it in the input and plans it with more. Nothing
//! that was sent after it may have run by then. So only further guesses follow one in its run, and they all run one after
//! another on one core, which drops the rest along with the one that is undone. Planning them changes nothing but the
//! place in the input.

use super::{BIG_REQUEST_BYTES, Planner};
use crate::clients::Mode;
use crate::commands::{Command, Guessed};
use crate::order::{Extent, Needs};
use crate::resp::request::{Limits, Parsed, Parser};
use crate::script_store::FEW_SHARDS;

impl Planner<'_> {
    /// What an admitted request is guessed to need, if it is to run on a guess.
    #[inline(always)]
    pub(super) fn guess(&mut self, command: &'static Command, extent: &Extent) -> Option<Needs> {
        let test = command.guesses_if.filter(|_| self.may_guess())?;
        let args = self.run.text.args(extent);
        let Guessed { publishes } = test(args, self.rules, self.server)?;
        if command.may_link(args, self.rules, self.server) {
            return None;
        }
        let needs = Needs::of_keys(command, args, self.rules, self.server, |_| ());
        let needs = (!needs.shards.is_empty()).then_some(Needs { publishes: publishes || needs.publishes, ..needs })?;
        if self.connection.has_guessed_wrong { self.widen(needs) } else { Some(needs) }
    }

    /// Adds the slots that the script strayed to when it was undone, unless it needs everything.
    #[cold]
    fn widen(&mut self, needs: Needs) -> Option<Needs> {
        let slots = &self.connection.client.profile().stray_slots;
        let is_same_script = self.run.requests.is_empty();
        (is_same_script && !slots.is_empty()).then(|| self.run.widen(needs, slots, self.rules, self.server))
    }

    fn may_guess(&self) -> bool {
        // An applier's bytes count as applied once they are planned. The others are used up by the next request.
        let cannot_go_back = Mode::APPLIER | Mode::REPLY_SKIP | Mode::ASKING | Mode::CACHING;
        let shards = self.server.shard_count();
        let takes_everything = self.run.needs.propagator && self.run.needs.shards.len() == shards;
        shards > 1
            && !takes_everything
            && !self.rules.is_serial()
            && !self.connection.caller.mode.intersects(cannot_go_back)
            && self.connection.transaction.is_none()
    }

    /// Takes up to `limit` more guesses after one that needs `first`, and says how many.
    pub(super) fn take_further_guesses(
        &mut self,
        first: Needs,
        limits: Limits,
        limit: usize,
        last_byte: usize,
    ) -> usize {
        let mut shards = first.shards;
        let mut taken = 0;
        while taken < limit && self.connection.input.start <= last_byte {
            let Some((command, extent, end)) = self.peek_routine(limits) else { break };
            let Some(mut needs) = self.guess(command, &extent) else { break };
            if shards.union(needs.shards).len() > shards.len() {
                // With few shards, a pipeline gains more from being one run than from leaving some to others.
                if self.server.shard_count() > FEW_SHARDS {
                    break;
                }
                shards = shards.union(needs.shards);
                needs.is_joint = true;
            }
            self.connection.last_command = Some(command);
            self.run.push_guess(command, extent, needs, self.connection.input.start);
            self.connection.input.start = end;
            taken += 1;
        }
        taken
    }

    /// The next request and where it ends, if it is whole and needs no check.
    fn peek_routine(&mut self, limits: Limits) -> Option<(&'static Command, Extent, usize)> {
        let start = self.connection.input.start;
        let text = &mut self.run.text;
        if start == text.input.len() || self.rules.slots.is_some() {
            return None;
        }
        let first_span = text.spans.len() as u32;
        let Ok(Parsed::Request(end)) = Parser::default().parse(&text.input, start, limits, &mut text.spans) else {
            return None;
        };
        let extent = Extent { words: first_span..text.spans.len() as u32, is_owned: false };
        if extent.words.is_empty() || end - start >= BIG_REQUEST_BYTES {
            return None;
        }
        let command = self.table.find(text.args(&extent)).ok()?;
        (self.routine.admits(command) && command.takes(extent.words.len())).then_some((command, extent, end))
    }
}
