//! Plans what is more than a call: transactions, commands that block or change the connection or the rules, and the
//! requests that a cluster node may have to redirect.

use std::sync::atomic::Ordering;

use super::{Ending, Planner, admission};
use crate::acl::DenialPlace;
use crate::clients::{Caller, Mode};
use crate::cluster::SlotMap;
use crate::commands::{self, Command, Flag, Request, Role, access, slots};
use crate::connection::holding::Hold;
use crate::keyspace::{ShardSet, shard_of};
use crate::order::{self, Extent, Guard, Needs, Plan};
use crate::resp::{Args, Error};

impl Planner<'_> {
    /// Whether the command may change the connection's state, and so runs alone.
    pub(super) fn must_start_run(&self, command: &Command) -> bool {
        let ends_watches = || self.connection.caller.mode.contains(Mode::WATCHING);
        let changes_session = || self.connection.transaction.as_ref().is_some_and(|queued| queued.changes_session);
        command.is(Flag::Session) || (command.is(Flag::Watched) && (ends_watches() || changes_session()))
    }

    pub(super) fn take_special(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        if let Some(mistake) = misplacement(command.role, self.connection.transaction.is_some()) {
            self.fail(command, &Error::new(mistake));
            return Ok(false);
        }
        let runs_alone = self.must_start_run(command);
        if command.role == Role::Exec {
            return match self.admit_transaction() {
                Ok(()) => Ok(self.exec(command, extent)? || runs_alone),
                Err(error) => Ok(self.refuse(command, &error)),
            };
        }
        if command.is(Flag::Blocking) {
            self.require_link(command, &extent)?;
        }
        let is_exclusive = command.is(Flag::Exclusive);
        if is_exclusive {
            self.require_barrier()?;
        }
        match command.role {
            Role::Multi => {
                self.connection.transaction = Some(self.spare_transactions.take());
                self.connection.multi_start = Some(self.connection.input.start);
            }
            Role::Discard | Role::Reset => self.end_transaction(),
            _ => {}
        }
        self.run.push_call(command, extent, None, self.rules, self.server);
        Ok(runs_alone || is_exclusive || command.is(Flag::Blocking))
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

    fn require_link(&mut self, command: &Command, extent: &Extent) -> Result<(), Ending> {
        let args = self.run.text.args(extent);
        let keys = order::keys_to_link(command, args, self.connection.caller.mode, self.server.shard_count());
        if keys.is_none_or(|keys| self.order.link(keys, &mut self.connection.link)) {
            return Ok(());
        }
        Err(Ending::Held(Hold::Link))
    }

    /// For a request that is exclusive though its command need not be.
    #[cold]
    pub(super) fn take_exclusive(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        self.require_barrier()?;
        self.run.push_call(command, extent, None, self.rules, self.server);
        Ok(true)
    }

    fn require_barrier(&mut self) -> Result<(), Ending> {
        if !self.holds_barrier {
            return Err(Ending::Held(Hold::Barrier));
        }
        self.run.needs.add(Needs::exclusive(self.server));
        Ok(())
    }

    /// Moves the queued commands into the run, and says whether they may change the rules.
    fn exec(&mut self, exec: &'static Command, extent: Extent) -> Result<bool, Ending> {
        if self
            .connection
            .transaction
            .as_ref()
            .is_some_and(|queued| queued.is_exclusive(self.rules, self.server) && !queued.is_doomed)
        {
            self.require_barrier()?;
        }
        let transaction = self.connection.transaction.take().expect("EXEC follows MULTI");
        let starts_run = self.run.requests.is_empty();
        let unit = Some(self.run.requests.len() as u32);
        if transaction.is_doomed {
            let error = Error::new("EXECABORT Transaction discarded because of previous errors.");
            self.stats.count_failure(exec.id(), error.text());
            self.say_error(&error, None);
        } else {
            self.run.push(Plan::Begin(transaction.len() as u32), None);
            let mut db = self.connection.caller.db;
            for (command, args) in transaction.iter() {
                self.push_queued(command, args, unit, &mut db);
            }
        }
        self.run.push_call(exec, extent, unit, self.rules, self.server);
        match starts_run {
            true => self.connection.executed = Some(transaction),
            false => self.spare_transactions.give(transaction),
        }
        Ok(self.run.needs.is_exclusive)
    }

    /// `db` is the database that the transaction will be in by this command.
    #[inline]
    fn push_queued(&mut self, command: &'static Command, args: Args, unit: Option<u32>, db: &mut u16) {
        let caller = Caller { db: *db, ..self.connection.caller };
        let request = || Request { command, args, caller, client: &self.connection.client };
        if !self.routine.admits(command)
            && let Err(error) = commands::admit_nested(request(), DenialPlace::Multi, self.rules, self.server)
        {
            self.stats.count_refusal(command.id(), error.text());
            return self.say_error(&error, unit);
        }
        if command.role == Role::Select {
            *db = access::named_database(args.word(1), &self.rules.config).unwrap_or(*db);
        }
        // Only a joint round can refuse a transaction as a whole for the memory that those before it have taken.
        if command.may_outgrow_request() && self.rules.memory_limit().is_some() {
            self.run.require(self.run.requests.len(), Needs::shards(ShardSet::default()));
        }
        let owned = &mut self.run.text.owned;
        let words = owned.len() as u32..owned.push_request(args).len() as u32;
        self.run.push_call(command, Extent { words, is_owned: true }, unit, self.rules, self.server);
    }

    pub(super) fn end_transaction(&mut self) {
        if let Some(transaction) = self.connection.transaction.take() {
            self.spare_transactions.give(transaction);
        }
    }
}

/// The error for a command that has no place inside a transaction, or outside one.
fn misplacement(role: Role, is_in_transaction: bool) -> Option<&'static str> {
    match (role, is_in_transaction) {
        (Role::Multi, true) => Some("ERR MULTI calls can not be nested"),
        (Role::Watch, true) => Some("ERR WATCH inside MULTI is not allowed"),
        (Role::Exec, false) => Some("ERR EXEC without MULTI"),
        (Role::Discard, false) => Some("ERR DISCARD without MULTI"),
        _ => None,
    }
}

/// Requests for other nodes' slots, or for slots on the move.
impl Planner<'_> {
    /// Whether a request needs no closer look.
    #[inline]
    pub(super) fn is_served_here(&self, command: &Command, extent: &Extent, map: &SlotMap) -> bool {
        let Some(queued) = self.connection.executed_by(command) else {
            return slots::is_at_home(command, self.run.text.args(extent), map);
        };
        // A transaction that is bound to fail does so here, wherever its keys are.
        let is_watching = self.connection.caller.mode.contains(Mode::WATCHING);
        queued.is_doomed || (is_watching && self.connection.client.watch.load(Ordering::Relaxed))
    }

    /// As [`Planner::take_known`]. A redirection comes after a lack of rights, and before any other refusal.
    #[inline(never)]
    pub(super) fn take_or_redirect(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let args = self.run.text.args(&extent);
        let request = admission::request(self.connection, command, args);
        let mode = request.caller.mode;
        if let Err(error) = commands::authorize(request, DenialPlace::TopLevel, self.rules, self.server) {
            return Ok(self.refuse(command, &error));
        }
        let executed = self.connection.executed_by(command);
        let is_exec = executed.is_some();
        let is_queued = self.connection.transaction.is_some() && !is_exec;
        let verdict = match executed {
            Some(queued) => slots::judge(&Vec::from_iter(queued.iter()), mode, self.rules, self.server),
            None => slots::judge(&[(command, args)], mode, self.rules, self.server),
        };
        let condition = match verdict.map_err(|refusal| refusal.error(&self.connection.client, self.rules)) {
            Ok(None) => return self.take_known(command, extent),
            Ok(Some(condition)) => condition,
            Err(error) if is_exec => return Ok(self.abort_transaction(command, &error)),
            Err(error) => return Ok(self.refuse(command, &error)),
        };
        let at = self.run.requests.len();
        let shard = shard_of(condition.slot, self.server.shard_count());
        self.run.push(Plan::Guard(Box::new(Guard { condition, command, covers: 0, is_queued })), None);
        let is_last = self.take_known(command, extent).inspect_err(|_| self.run.requests.truncate(at))?;
        self.run.needs.add(Needs::shards(ShardSet::one(shard)));
        let [guard, covered @ ..] = &mut self.run.requests[at..] else { unreachable!("the guard was just added") };
        // The call of `EXEC` itself drops the watches, whatever becomes of the transaction.
        let ends_in_exec = is_exec && covered.last().is_some_and(|last| matches!(last.action, Plan::Call(..)));
        let covers = if ends_in_exec { covered.len() - 1 } else { covered.len() };
        if let Plan::Guard(guard) = &mut guard.action {
            guard.covers = covers as u32;
        }
        // A redirection dooms an open transaction, so the next request must wait to hear of it.
        Ok(is_last || is_queued)
    }
}
