//! Decides whether a request runs now, waits for a later run, or is refused.

use super::{BIG_REQUEST_BYTES, Ending};
use crate::clients::Mode;
use crate::commands::{self, Command, Flag, Group, Request, Role};
use crate::connection::holding::Hold;
use crate::connection::pause;
use crate::connection::stall::Stall;
use crate::connection::state::Connection;
use crate::maxmemory::Pressure;
use crate::resp::{Args, Error};
use crate::server::{Rules, Server};

/// Why a request is not admitted.
pub(super) enum Objection {
    /// It is answered with this.
    Refuse(Error),
    /// Its run ends before it.
    Wait(Ending),
}

/// All that admission goes by.
pub(super) struct Admission<'a> {
    pub connection: &'a Connection,
    pub rules: &'a Rules,
    pub server: &'a Server,
    pub stall: &'a Stall,
    /// Whether the core has not passed the barrier, because a script is busy.
    pub is_beside_script: bool,
    /// Whether a write comes earlier in the run.
    pub follows_write: bool,
}

impl Admission<'_> {
    /// Makes every check. `is_queued` is for a request that is only being added to a transaction.
    #[inline]
    pub fn check(&self, command: &'static Command, args: Args, is_queued: bool) -> Result<(), Objection> {
        let Admission { connection, rules, server, .. } = *self;
        let mut asked = request(connection, command, args);
        if is_queued && let Some(db) = connection.transaction.as_ref().and_then(|queued| queued.selected_db) {
            asked.caller.db = db;
        }
        commands::admit(asked, rules, server).map_err(Objection::Refuse)?;
        if self.is_beside_script && !command.is(Flag::AllowBusy) {
            // Even if the script has just ended: the rules may be changing, so nothing may be admitted that they govern.
            return Err(Objection::Refuse(server.scripts.running.busy_error()));
        }
        self.check_memory(command, args)?;
        if rules.pause.is_on() && pause::covers(connection, command, args, rules, server) {
            return Err(Objection::Wait(Ending::Held(Hold::Pause)));
        }
        if is_queued {
            return Ok(());
        }
        if !rules.migrating.is_empty() && pause::awaits_migration(connection, command, args, rules, server) {
            return Err(Objection::Wait(Ending::Held(Hold::Pause)));
        }
        let is_held = |command, args: Args| self.stall.covers(request(connection, command, args), rules, server);
        if self.stall.is_any() && connection.would_run(command, args, is_held) {
            return Err(Objection::Wait(Ending::Held(Hold::Stall)));
        }
        Ok(())
    }

    /// Whether a command that has been admitted would be again in this planning, whatever its arguments, for any
    /// connection in the same state.
    pub fn is_routine(&self, command: &Command) -> bool {
        let user = self.rules.users.with_id(self.connection.caller.user);
        let may_be_held = self.rules.pause.is_on() || !self.rules.migrating.is_empty() || self.stall.is_any();
        user.is_some_and(|user| user.is_unrestricted())
            && !may_be_held
            && !self.is_beside_script
            && self.server.budget.is_at_ease()
            && !command.is_any([Flag::NoMulti, Flag::Protected])
    }

    #[inline]
    fn check_memory(&self, command: &Command, args: Args) -> Result<(), Objection> {
        let budget = &self.server.budget;
        let is_big = args.extent_bytes() >= BIG_REQUEST_BYTES;
        if (!is_big && budget.is_at_ease()) || !self.needs_memory(command) {
            return Ok(());
        }
        let may_refuse = (command.is(Flag::DenyOom) || command.role == Role::Exec)
            && !self.connection.caller.mode.contains(Mode::APPLIER);
        let cannot_fit = || is_big && !budget.could_hold(args.extent_bytes(), self.rules.maxmemory());
        let lacks_room = may_refuse && (cannot_fit() || budget.is_exhausted(self.rules.maxmemory()));
        match lacks_room {
            // The earlier write may make the room.
            true if self.follows_write => Err(Objection::Wait(Ending::Full)),
            true => Err(Objection::Refuse(Error::OUT_OF_MEMORY)),
            false if budget.pressure() == Pressure::Behind => Err(Objection::Wait(Ending::Full)),
            false => Ok(()),
        }
    }

    /// Whether the command may grow the data. A transaction is admitted or refused whole, and a script judges itself.
    fn needs_memory(&self, command: &Command) -> bool {
        let is_writing_script = command.group == Group::Scripting && !command.is_any([Flag::ReadOnly, Flag::AllowBusy]);
        let executed = self.connection.executed_by(command);
        command.is(Flag::DenyOom)
            || is_writing_script
            || executed.is_some_and(|queued| queued.iter().any(|(command, _)| command.is(Flag::DenyOom)))
    }
}

/// A request that `connection` has just sent.
#[inline]
pub(super) fn request<'a>(connection: &'a Connection, command: &'static Command, args: Args<'a>) -> Request<'a> {
    let mut caller = connection.caller;
    caller.mode.set(Mode::IN_MULTI, connection.transaction.is_some());
    Request { command, args, caller, client: &connection.client }
}
