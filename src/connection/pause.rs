//! Holds back the connections whose next request a pause or a `MIGRATE` covers, until the rules change.

use super::ConnectionId;
use super::state::Connection;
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
    pub fn hold(&mut self, id: ConnectionId, connection: &mut Connection) {
        connection.activity.is_paused = true;
        self.epoch = connection.epoch;
        self.connections.push(id);
    }

    /// Whether they should be looked at again.
    #[inline]
    pub fn may_end(&self, dispatcher: &Dispatcher) -> bool {
        !self.connections.is_empty() && dispatcher.is_past(self.epoch)
    }

    /// Returns the connections to look at again, if the rules are no longer those that held them.
    #[inline]
    pub fn refresh(&mut self, epoch: u64) -> Vec<ConnectionId> {
        if self.epoch == epoch { Vec::new() } else { std::mem::take(&mut self.connections) }
    }
}

/// Whether the pause in force covers a request that has been admitted. It never covers a replica's.
#[cold]
pub(super) fn covers(
    connection: &Connection,
    command: &'static Command,
    args: Args,
    rules: &Rules,
    server: &Server,
) -> bool {
    if connection.caller.mode.contains(Mode::REPLICA) {
        return false;
    }
    rules.pause.held() == PauseScope::Everything
        || connection.would_run(command, args, |command, args| command.may_write(args, rules, server))
}

/// Whether a request that has been admitted may write a key that `MIGRATE` is sending. An applier never waits.
#[cold]
pub(super) fn awaits_migration(
    connection: &Connection,
    command: &'static Command,
    args: Args,
    rules: &Rules,
    server: &Server,
) -> bool {
    let waits = |command: &Command, args: Args| migrate::migration_before(command, args, rules, server).is_some();
    !connection.caller.mode.contains(Mode::APPLIER) && connection.would_run(command, args, waits)
}
