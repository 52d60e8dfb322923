//! Plans the requests that a cluster node may not serve: those for other slots, or for slots on the move.

use std::sync::atomic::Ordering;

use super::{Ending, Planner};
use crate::acl::DenialPlace;
use crate::clients::{Caller, Mode};
use crate::cluster::SlotMap;
use crate::commands::{self, Command, Flag, Request, slots};
use crate::connection::state::Connection;
use crate::keyspace::{ShardSet, shard_of};
use crate::order::{Extent, Guard, Needs, Plan};

impl Planner<'_> {
    /// Whether a request needs no closer look.
    #[inline]
    pub(super) fn is_at_home(&self, command: &Command, extent: &Extent, map: &SlotMap) -> bool {
        match &self.connection.transaction {
            // A transaction that is bound to fail does so here, wherever its keys are.
            Some(queued) if command.is(Flag::Unqueued) && command.name() == "EXEC" => {
                let is_watching = self.connection.caller.mode.contains(Mode::WATCHING);
                queued.is_doomed || is_watching && self.connection.client.watch.load(Ordering::Relaxed)
            }
            _ => slots::is_at_home(command, self.run.text.args(extent), map),
        }
    }

    /// As [`Planner::take_known`]. A redirection comes after a lack of rights, and before any other refusal.
    #[inline(never)]
    pub(super) fn take_or_redirect(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let (args, transaction) = (self.run.text.args(&extent), self.connection.transaction.as_deref());
        let mut caller = self.connection.caller;
        caller.mode.set(Mode::IN_MULTI, transaction.is_some());
        let request = Request { command, args, caller, client: &self.connection.client };
        if let Err(error) = commands::authorize(request, DenialPlace::TopLevel, self.rules, self.server) {
            return Ok(self.refuse(command, &error));
        }
        let executed = transaction.filter(|_| command.name() == "EXEC");
        let (is_exec, is_queued) = (executed.is_some(), transaction.is_some() && executed.is_none());
        let verdict = match executed {
            Some(queued) => slots::judge(&Vec::from_iter(queued.iter()), caller.mode, self.rules, self.server),
            None => slots::judge(&[(command, args)], caller.mode, self.rules, self.server),
        };
        let condition = match verdict.map_err(|refusal| refusal.error(&self.connection.client, self.rules)) {
            Ok(None) => return self.take_known(command, extent),
            Ok(Some(condition)) => condition,
            Err(error) if is_exec => return Ok(self.abort_transaction(command, &error)),
            Err(error) => return Ok(self.refuse(command, &error)),
        };
        let (at, shard) = (self.run.requests.len(), shard_of(condition.slot, self.server.shard_count()));
        self.run.push(Plan::Guard(Box::new(Guard { condition, command, covers: 0, is_queued })), None);
        let is_last = self.take_known(command, extent).inspect_err(|_| self.run.requests.truncate(at))?;
        self.run.needs.add(Needs::shards(ShardSet::one(shard)));
        let [guard, covered @ ..] = &mut self.run.requests[at..] else { unreachable!("the guard was just added") };
        // The call of `EXEC` itself drops the watches, whatever becomes of the transaction.
        let ends_in_exec = is_exec && covered.last().is_some_and(|last| matches!(last.action, Plan::Call(..)));
        if let Plan::Guard(guard) = &mut guard.action {
            guard.covers = covered.len() as u32 - u32::from(ends_in_exec);
        }
        // A redirection dooms an open transaction, so the next request must wait to hear of it.
        Ok(is_last || is_queued)
    }
}

impl Connection {
    /// Drops what holds only for the requests that have just been answered.
    pub fn settle_redirection(&mut self, caller: &mut Caller) {
        if self.transaction.is_none() && self.last_command.is_none_or(|last| last.name() != "ASKING") {
            caller.mode.remove(Mode::ASKING);
        }
        if caller.mode.contains(Mode::DOOMED) {
            self.transaction.iter_mut().for_each(|transaction| transaction.is_doomed = true);
        }
        caller.mode.remove(Mode::DOOMED);
    }
}
