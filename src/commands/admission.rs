//! Whether a request may run. It is asked once, on the connection's own core, and again for each
//! command of a transaction at `EXEC`, and of a script as it is called.

use super::{Command, Flag, Group, Role, access, replication, saving};
use crate::acl::DenialPlace;
use crate::clients::{Caller, Client, Feed, Mode};
use crate::resp::{Args, Error, Protocol};
use crate::server::{Rules, Server};

/// A request and who sends it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    pub caller: Caller,
    pub client: &'a Client,
}

const DEBUG_GUARDED: Error = Error::new(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a \
     local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
);

/// For a request as it arrives.
#[inline]
pub fn admit(request: Request, rules: &Rules, server: &Server) -> Result<(), Error> {
    admit_nested(request, DenialPlace::TopLevel, rules, server)?;
    if rules.is_loading && !request.command.is(Flag::Loading) && !request.caller.mode.contains(Mode::APPLIER) {
        return Err(saving::LOADING);
    }
    let is_exempt = || {
        request.command.is(Flag::AllowBusy)
            || request.command.asks_only_for_figures()
            || request.caller.mode.contains(Mode::APPLIER)
    };
    if server.is_busy() && !is_exempt() {
        return Err(server.scripts.running.busy_error());
    }
    Ok(())
}

/// For a command that `EXEC` or a script is about to run. The error and `ACL LOG` blame a lack of rights on them.
#[inline]
pub fn admit_nested(request: Request, context: DenialPlace, rules: &Rules, server: &Server) -> Result<(), Error> {
    let Request { command, caller, .. } = request;
    authorize(request, context, rules, server)?;
    if caller.mode.contains(Mode::APPLIER) {
        return Ok(());
    }
    if caller.mode.contains(Mode::REDIRECTABLE) && context == DenialPlace::TopLevel {
        redirect_to_master(command, caller, rules)?;
    }
    saving::admit(command, rules)?;
    replication::admit(command, caller.mode, rules, server)?;
    if caller.mode.intersects(Mode::SUBSCRIBED | Mode::MONITOR) { admit_from_listener(command, caller) } else { Ok(()) }
}

/// The first part of admission: whether the request is well formed, and its caller has the right to it.
#[inline]
pub fn authorize(request: Request, context: DenialPlace, rules: &Rules, server: &Server) -> Result<(), Error> {
    let Request { command, args, caller, client } = request;
    if !command.takes(args.total()) {
        return Err(command.wrong_arity());
    }
    if caller.mode.intersects(Mode::APPLIER | Mode::INTERNAL) {
        return match caller.mode {
            mode if mode.contains(Mode::INTERNAL) => admit_from_node(command),
            mode if mode.contains(Mode::IN_SCRIPT) => Ok(()),
            _ => admit_replayed(command),
        };
    }
    if command.is(Flag::Protected) && !rules.config.enable_debug_command.allows(client.endpoints.is_local) {
        return Err(DEBUG_GUARDED);
    }
    if !caller.mode.contains(Mode::AUTHENTICATED) && !command.is(Flag::NoAuth) && !rules.users.is_open() {
        return Err(Error::new("NOAUTH Authentication required."));
    }
    if caller.mode.contains(Mode::IN_MULTI) && command.is(Flag::NoMulti) {
        return Err(Error::new("ERR Command not allowed inside a transaction"));
    }
    if !rules.users.with_id(caller.user).is_some_and(|user| user.is_unrestricted()) {
        access::enforce(request, context, rules, server)?;
    }
    Ok(())
}

/// Has a replica outside a cluster refuse writes, and reads unless the client has said `READONLY`. During a failover
/// the other server may not be the master yet, so a write is held as any client's is, and asked about again afterwards.
#[cold]
fn redirect_to_master(command: &Command, caller: Caller, rules: &Rules) -> Result<(), Error> {
    let is_for_master =
        command.is(Flag::Write) || (command.is(Flag::ReadOnly) && !caller.mode.contains(Mode::READ_ONLY));
    match &rules.config.replicaof {
        Some(master) if is_for_master && rules.slots.is_none() && !rules.pause.for_failover => {
            Err(format!("REDIRECT {}:{}", master.host, master.port).into())
        }
        _ => Ok(()),
    }
}

pub fn admit_from_listener(command: &Command, caller: Caller) -> Result<(), Error> {
    if caller.mode.contains(Mode::MONITOR) && command.is_any([Flag::Write, Flag::ReadOnly, Flag::MayReplicate]) {
        return Err(Error::new("ERR Replica can't interact with the keyspace"));
    }
    if caller.mode.contains(Mode::SUBSCRIBED)
        && caller.protocol == Protocol::Resp2
        && !command.is(Flag::WhileSubscribed)
    {
        let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(format!("ERR Can't execute '{}': {allowed}", command.lower_name()).into());
    }
    Ok(())
}

/// The cluster's secret crosses the bus, so it gives no more rights than a slot migration takes.
#[cold]
fn admit_from_node(command: &Command) -> Result<(), Error> {
    if command.is(Flag::NoAuth) || matches!(command.role, Role::SyncSlots | Role::Ping) {
        return Ok(());
    }
    Err(format!("NOPERM An internal connection has no permissions to run the '{}' command", command.lower_name())
        .into())
}

/// A command in an AOF or a replication stream was admitted when it first ran. But neither of those may administer the
/// server or change the connection that applies it.
fn admit_replayed(command: &Command) -> Result<(), Error> {
    let is_foreign = command.is_any([Flag::Session, Flag::Admin]) && !command.is(Flag::Write);
    if is_foreign && !matches!(command.role, Role::Select | Role::Replconf | Role::SyncSlots) {
        return Err(format!("ERR '{}' has no place in an AOF or a replication stream", command.lower_name()).into());
    }
    Ok(())
}

impl Command {
    /// Whether the data would go astray if this command failed in a master's stream or in an AOF. A message that is
    /// not published, or an order that Valkey passes on to its replicas, leaves the data equal.
    pub fn is_needed_in_replay(&self) -> bool {
        let may_write = self.is(Flag::Write) || (self.is(Flag::MayReplicate) && self.group == Group::Scripting);
        may_write || self.group == Group::Transactions || self.role == Role::Select
    }

    /// Tells a feed that this command of its stream has failed.
    #[cold]
    pub fn fail_in_replay(&self, feed: &Feed, error: &Error) {
        if self.is_needed_in_replay() {
            feed.fail(self.name(), error.text());
        } else {
            feed.note_error(self.name().as_bytes(), error.text());
        }
    }
}
