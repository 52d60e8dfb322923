//! Decides whether a request runs now, waits for a later run, or is refused.

use super::{BIG_REQUEST_BYTES, Ending, Planner};
use crate::clients::Mode;
use crate::commands::{self, Command, Flag, Group, Request};
use crate::maxmemory::Pressure;
use crate::order::Extent;
use crate::resp::{Args, Error};

impl Planner<'_> {
    /// Whether a command that was admitted now would be again in this run, whatever its arguments.
    fn is_routine(&self) -> bool {
        let is_unrestricted =
            self.rules.users.with_id(self.connection.caller.user).is_some_and(|user| user.is_unrestricted());
        let is_held = self.rules.pause.is_on() || !self.rules.migrating.is_empty() || self.holds.is_any();
        is_unrestricted && !is_held && !self.is_beside_script && self.server.budget.is_at_ease()
    }

    /// Makes every check. A request that is refused is answered here, and this says whether it must be the last.
    #[inline(never)]
    pub(super) fn examine(
        &mut self,
        command: &'static Command,
        extent: &Extent,
        is_queued: bool,
    ) -> Result<Option<bool>, Ending> {
        let args = self.run.text.args(extent);
        if let Err(error) = self.admit(command, args) {
            return Ok(Some(self.refuse(command, &error)));
        }
        if self.is_beside_script && !command.is(Flag::AllowBusy) {
            // Even if the script has just ended: the rules may be changing, so nothing may be admitted that they govern.
            return Ok(Some(self.refuse(command, &self.server.scripts.running.busy_error())));
        }
        let is_big = args.extent_bytes() >= BIG_REQUEST_BYTES;
        if (is_big || !self.server.budget.is_at_ease()) && self.needs_memory(command) {
            let may_refuse = (command.is(Flag::DenyOom) || command.name() == "EXEC")
                && !self.connection.caller.mode.contains(Mode::APPLIER);
            let cannot_fit = is_big && !self.server.budget.could_hold(args.extent_bytes(), self.rules);
            if may_refuse && (cannot_fit || self.server.budget.is_exhausted(self.rules)) {
                return Ok(Some(self.refuse(command, &Error::OUT_OF_MEMORY)));
            } else if self.server.budget.pressure() == Pressure::Behind {
                return Err(Ending::Full);
            }
        }
        if self.rules.pause.is_on() && self.connection.must_pause(command, args, self.rules, self.server) {
            return Err(Ending::Paused);
        }
        if !self.rules.migrating.is_empty()
            && !is_queued
            && self.connection.awaits_migration(command, args, self.rules, self.server)
        {
            return Err(Ending::Paused);
        }
        if self.holds.is_any() && !is_queued && self.must_wait(command, args) {
            return Err(Ending::Stalled);
        }
        if self.is_routine() && !command.is(Flag::NoMulti) {
            self.routine.admit(command);
        }
        Ok(None)
    }

    #[inline]
    fn admit(&self, command: &'static Command, args: Args) -> Result<(), Error> {
        let mut caller = self.connection.caller;
        caller.mode.set(Mode::IN_MULTI, self.connection.transaction.is_some());
        commands::admit(Request { command, args, caller, client: &self.connection.client }, self.rules, self.server)
    }

    /// Whether the command may grow the data. A transaction is admitted or refused whole, and a script judges itself.
    fn needs_memory(&self, command: &Command) -> bool {
        let transaction = self.connection.transaction.as_ref().filter(|_| command.name() == "EXEC");
        command.is(Flag::DenyOom)
            || command.group == Group::Scripting && !command.is_any([Flag::ReadOnly, Flag::AllowBusy])
            || transaction.is_some_and(|queued| queued.iter().any(|(command, _)| command.is(Flag::DenyOom)))
    }

    #[cold]
    fn must_wait(&self, command: &Command, args: Args) -> bool {
        let client = self.connection.client.id();
        let waits = |request: (&Command, Args)| self.holds.cover(client, request, self.rules, self.server);
        let transaction = self.connection.transaction.as_ref().filter(|_| command.name() == "EXEC");
        waits((command, args))
            || transaction.is_some_and(|queued| queued.iter().any(|(command, args)| waits((command, args))))
    }
}
