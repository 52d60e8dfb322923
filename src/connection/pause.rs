//! Holds back the connections whose next request a pause covers, until the rules change.

use super::state::Connection;
use super::{ConnectionId, Connections};
use crate::clients::Mode;
use crate::commands::{Command, migrate};
use crate::order::Dispatcher;
use crate::resp::Args;
use crate::server::{PauseScope, Rules, Server};

#[derive(Default)]
pub(super) struct Paused {
    /// Of the rules that held them.
    epoch: u64,
    connections: Vec<ConnectionId>,
}

impl Paused {
    pub fn hold(&mut self, connection: &mut Connection) {
        (connection.is_stalled, connection.activity.is_paused, self.epoch) = (true, true, connection.epoch);
        self.connections.push(connection.client.address().slot);
    }

    /// Whether they should be looked at again.
    #[inline]
    pub fn may_end(&self, dispatcher: &Dispatcher) -> bool {
        !self.connections.is_empty() && dispatcher.is_past(self.epoch)
    }
}

impl Connections {
    /// Has the paused connections planned again, if the rules are no longer those that held them.
    #[inline]
    pub(super) fn reconsider_paused(&mut self, epoch: u64) {
        if self.paused.connections.is_empty() || self.paused.epoch == epoch {
            return;
        }
        for slot in std::mem::take(&mut self.paused.connections) {
            if let Some(connection) = self.table[slot as usize].as_mut().filter(|found| found.activity.is_paused) {
                (connection.is_stalled, connection.activity.is_paused) = (false, false);
                self.review(slot);
            }
        }
    }
}

impl Connection {
    /// Whether the pause in force covers a request that has been admitted. A replica's never are.
    #[cold]
    pub fn must_pause(&self, command: &Command, args: Args, rules: &Rules, server: &Server) -> bool {
        let writes = |(command, args): (&Command, Args)| command.may_write(args, rules, server);
        let executed = self.transaction.as_ref().filter(|_| command.name() == "EXEC");
        !self.caller.mode.contains(Mode::REPLICA)
            && (rules.pause.held() == PauseScope::Everything
                || writes((command, args))
                || executed.is_some_and(|queued| queued.iter().any(|(command, args)| writes((command, args)))))
    }

    /// Whether a request that has been admitted may write a key that `MIGRATE` is sending. A log's never waits.
    #[cold]
    pub fn awaits_migration(&self, command: &Command, args: Args, rules: &Rules, server: &Server) -> bool {
        let waits =
            |(command, args): (&Command, Args)| migrate::migration_before(command, args, rules, server).is_some();
        let executed = self.transaction.as_ref().filter(|_| command.name() == "EXEC");
        !self.caller.mode.contains(Mode::APPLIER)
            && executed.map_or_else(|| waits((command, args)), |queued| queued.iter().any(waits))
    }

    /// For one whose input has ended: whether what it sent is dropped, as a blocked client's is. A log's never is.
    pub fn is_abandoned_in_pause(&self, rules: &Rules) -> bool {
        self.activity.is_paused && rules.pause.is_on() && !self.caller.mode.contains(Mode::APPLIER)
    }
}
