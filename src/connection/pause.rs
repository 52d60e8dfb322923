//! Which requests a pause or a `MIGRATE` covers. They are [held](super::holding) until the rules change.

use super::state::Connection;
use crate::clients::Mode;
use crate::commands::{Command, migrate};
use crate::resp::Args;
use crate::server::{PauseScope, Rules, Server};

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
