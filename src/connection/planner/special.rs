//! Plans what is more than a call: transactions, and commands that block or change the connection or the rules.

use super::{Ending, Planner};
use crate::acl;
use crate::clients::Mode;
use crate::commands::{self, Command, Flag, Request};
use crate::order::{self, Extent, Needs, Plan};
use crate::resp::{Args, Error};

impl Planner<'_> {
    /// Whether the command may change the connection's state, and so runs alone.
    pub(super) fn must_start_run(&self, command: &Command) -> bool {
        command.is(Flag::Session)
            || command.is(Flag::Watched) && self.connection.caller.mode.contains(Mode::WATCHING)
            || command.is(Flag::Watched)
                && self.connection.transaction.as_ref().is_some_and(|queued| queued.changes_session)
    }

    pub(super) fn take_special(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let runs_alone = self.must_start_run(command);
        let in_multi = self.connection.transaction.is_some();
        let name = if command.is(Flag::Unqueued) { command.name() } else { "" };
        let mistake = match (name, in_multi) {
            ("MULTI", true) => "ERR MULTI calls can not be nested",
            ("WATCH", true) => "ERR WATCH inside MULTI is not allowed",
            ("EXEC", false) => "ERR EXEC without MULTI",
            ("DISCARD", false) => "ERR DISCARD without MULTI",
            ("EXEC", true) => {
                return match self.admit_transaction() {
                    Ok(()) => self.exec(command, extent).map(|is_exclusive| is_exclusive || runs_alone),
                    Err(error) => Ok(self.refuse(command, &error)),
                };
            }
            (name, _) => {
                let is_exclusive = order::is_exclusive(command, self.run.text.args(&extent), self.rules, self.server);
                if is_exclusive {
                    self.require_barrier()?;
                }
                match name {
                    "MULTI" => {
                        self.connection.transaction = Some(self.spare_transactions.pop().unwrap_or_default());
                        self.connection.multi_start = Some(self.connection.input.start);
                    }
                    "DISCARD" | "RESET" => self.end_transaction(),
                    _ => {}
                }
                self.run.push_call(command, extent, None, self.rules, self.server);
                return Ok(runs_alone || is_exclusive || command.is(Flag::Blocking));
            }
        };
        self.fail(command, &Error::new(mistake));
        Ok(false)
    }

    /// What refuses a transaction as a whole, if it refuses any of its commands now.
    #[inline]
    fn admit_transaction(&self) -> Result<(), Error> {
        let mut queued = self.connection.transaction.iter().flat_map(|transaction| transaction.iter());
        let mode = self.connection.caller.mode;
        queued.try_for_each(|(command, _)| {
            if !mode.contains(Mode::APPLIER) {
                commands::saving::admit_queued(command, self.rules)?;
            }
            commands::replication::admit(command, mode, self.rules, self.server)
        })
    }

    fn require_barrier(&mut self) -> Result<(), Ending> {
        if !self.holds_barrier {
            return Err(Ending::NeedsBarrier);
        }
        self.run.needs.add(Needs::exclusive(self.server));
        Ok(())
    }

    /// Moves the queued commands into the run, and says whether they may change the rules.
    fn exec(&mut self, exec: &'static Command, extent: Extent) -> Result<bool, Ending> {
        if self.connection.transaction.as_ref().is_some_and(|queued| queued.is_exclusive && !queued.is_doomed) {
            self.require_barrier()?;
        }
        let transaction = self.connection.transaction.take().expect("EXEC follows MULTI");
        let unit = Some(self.run.requests.len() as u32);
        if transaction.is_doomed {
            let error = Error::new("EXECABORT Transaction discarded because of previous errors.");
            self.stats.count_failure(exec.id(), error.text());
            self.say_error(&error, None);
        } else {
            self.run.push(Plan::Begin(transaction.len() as u32), None);
            transaction.iter().for_each(|(command, args)| self.push_queued(command, args, unit));
        }
        // `EXEC` itself only drops watches, so it does not keep the round from being split.
        let was_joint = self.run.needs.is_joint;
        self.run.push_call(exec, extent, unit, self.rules, self.server);
        self.run.needs.is_joint = was_joint || self.connection.caller.mode.contains(Mode::WATCHING);
        self.connection.transaction = Some(transaction);
        self.end_transaction();
        Ok(self.run.needs.is_exclusive)
    }

    #[inline]
    fn push_queued(&mut self, command: &'static Command, args: Args, unit: Option<u32>) {
        let request = || Request { command, args, caller: self.connection.caller, client: &self.connection.client };
        if !self.routine.admits(command)
            && let Err(error) = commands::admit_nested(request(), acl::DenialPlace::Multi, self.rules, self.server)
        {
            self.stats.count_refusal(command.id(), error.text());
            return self.say_error(&error, unit);
        }
        // Only a joint round can refuse a transaction as a whole for the memory that those before it have taken.
        if command.may_outgrow_request() && self.rules.memory_limit().is_some() {
            self.run.needs.is_joint = true;
        }
        let owned = &mut self.run.text.owned;
        let words = owned.len() as u32..owned.push_request(args).len() as u32;
        self.run.push_call(command, Extent { words, is_owned: true }, unit, self.rules, self.server);
    }

    pub(super) fn end_transaction(&mut self) {
        if let Some(mut transaction) = self.connection.transaction.take().filter(|_| self.spare_transactions.len() < 16)
        {
            transaction.recycle();
            self.spare_transactions.push(transaction);
        }
    }
}
