//! Masters and replicas: the role, what it forbids, and the commands between the two.

mod failover;
mod role;
mod role_change;
mod sync;
mod wait;

pub use role_change::RoleChange;

use std::io;

use super::saving::LOADING;
use super::{Call, Command, Flag, Group};
use crate::clients::Mode;
use crate::config::Config;
use crate::resp::{Error, Outcome};
use crate::server::{Rules, Server};

const READ_ONLY: Error = Error::new("READONLY You can't write against a read only replica.");
const NO_REPLICAS: Error = Error::new("NOREPLICAS Not enough good replicas to write.");
const UNCONFIRMED: Error =
    Error::new("NOREPLICAS This master serves no data until enough replicas follow it. See INFO replication.");
pub const MASTER_DOWN: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");

/// Whether the role lets a client run a command.
#[inline]
pub fn admit(command: &Command, mode: Mode, rules: &Rules, server: &Server) -> Outcome {
    let needs_replicas = rules.config.min_replicas_to_write > 0 || rules.config.min_replicas_to_ack > 0;
    if !rules.is_replica() && !needs_replicas || mode.contains(Mode::APPLIER) {
        return Ok(());
    }
    let is_in_script = mode.contains(Mode::IN_SCRIPT);
    // A script is asked for itself, since one that has begun to write must be let finish.
    // During a failover a write is held, and asked for again once the role is settled.
    if command.is(Flag::Write) && !is_in_script && !rules.pause.for_failover {
        check_writable(rules, server)?;
    }
    if !is_in_script && server.replication.gate.is_on() && server.replication.gate.hides_data() && command.shows_data()
    {
        return Err(UNCONFIRMED);
    }
    if command.is(Flag::Stale) {
        return Ok(());
    }
    if server.replication.is_void() {
        return Err(LOADING);
    }
    match is_stale(rules, server) {
        true if is_in_script => Err(Error::new("ERR Can not execute the command on a stale replica")),
        true => Err(MASTER_DOWN),
        false => Ok(()),
    }
}

#[inline]
pub fn check_writable(rules: &Rules, server: &Server) -> Outcome {
    if rules.is_replica() {
        return if rules.config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
    }
    let is_met = rules.config.min_replicas_to_write == 0 || server.replication.has_enough_replicas();
    let can_confirm = rules.config.min_replicas_to_ack == 0 || !server.replication.gate.lacks_replicas();
    if is_met && can_confirm { Ok(()) } else { Err(NO_REPLICAS) }
}

/// Whether this is a replica that has lost its master, and is set to serve no data then.
#[inline]
pub fn is_stale(rules: &Rules, server: &Server) -> bool {
    rules.is_replica() && !rules.config.replica_serve_stale_data && !server.replication.is_link_up()
}

impl Command {
    /// Whether its reply may tell of a write.
    pub fn shows_data(&self) -> bool {
        let reads_slots = self.group == Group::Cluster && self.is(Flag::AllShards);
        let names_keys = !self.keys.is_empty() && self.group != Group::PubSub;
        self.is_any([Flag::Write, Flag::ReadOnly]) || names_keys || reads_slots
    }
}

/// Has the disk agree with the server's promise. The state of replication must not be locked.
pub fn store_promise(server: &Server, config: &Config) -> io::Result<()> {
    let stored =
        server.replication.term_file.lock().update(server.environment.disk(), config, || server.lock_replication());
    stored.map_err(|error| io::Error::other(format!("Cannot store the replication term: {error}")))
}

/// For an `Exclusive` command.
fn role_change<'a>(call: &'a mut Call) -> RoleChange<'a> {
    call.context.role_change(call.rules, call.server)
}
