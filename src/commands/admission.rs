//! Whether a request may run. It is asked once, on the connection's own core, and again for each
//! command of a transaction at `EXEC`, and of a script as it is called.

use super::{Command, Flag};
use crate::resp::{Args, Error, Protocol};
use crate::server::{Caller, Client, Mode, Rules, Server};

/// A request and who sends it.
#[derive(Clone, Copy)]
pub struct Applicant<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    pub caller: Caller,
    pub client: &'a Client,
}

#[inline]
pub fn admit(applicant: Applicant, _rules: &Rules, _server: &Server) -> Result<(), Error> {
    let Applicant { command, args, caller, .. } = applicant;
    if !command.takes(args.total()) {
        return Err(Error::arity(command.name()));
    }
    if !caller.mode.contains(Mode::AUTHENTICATED) && !command.is(Flag::NoAuth) {
        return Err(Error::new("NOAUTH Authentication required."));
    }
    if caller.mode.contains(Mode::IN_MULTI) && command.is(Flag::NoMulti) {
        return Err(Error::new("ERR Command not allowed inside a transaction"));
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
