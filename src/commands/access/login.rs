//! `AUTH`, and the logging in and out that `HELLO` and `RESET` share.

use std::sync::Arc;

use super::check::record;
use crate::acl::{Context, DEFAULT_USER, Incident, Reason, User};
use crate::commands::Applicant;
use crate::commands::prelude::*;
use crate::server::Mode;

const NO_PASSWORD: Error = Error::new(
    "ERR AUTH <password> called without any password configured for the default user. \
     Are you sure your configuration is correct?",
);

command! {
    /// Logs the connection in, as the default user unless another is named.
    "AUTH [username] password", group = Connection, arity = -2,
    flags = [NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Session], run = auth
}

fn auth(call: &mut Call) -> Outcome {
    let (first, second): (&[u8], Option<&[u8]>) = call.args.parse()?;
    call.args.end()?;
    match second {
        Some(password) => log_in(call, first, password)?,
        None if call.rules.users.default_user().takes_any_password() => return Err(NO_PASSWORD),
        None => log_in(call, DEFAULT_USER, first)?,
    }
    call.reply.ok();
    Ok(())
}

/// A failure is logged, and leaves the connection as it was.
pub fn log_in(call: &mut Call, name: &[u8], password: &[u8]) -> Outcome {
    let Some(user) = call.rules.users.authenticate(name, password) else {
        let object = call.args.word(0).into();
        let incident = Incident { reason: Reason::Auth, context: Context::TopLevel, object, username: name.into() };
        let applicant = Applicant { command: call.command, args: call.args, caller: *call.caller, client: call.client };
        record(incident, applicant, call.rules, call.server);
        return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
    };
    become_user(call, user, true);
    Ok(())
}

/// Makes the connection the default user, as a new one is.
pub fn log_out(call: &mut Call) {
    become_user(call, call.rules.users.default_user(), call.rules.users.is_open());
}

fn become_user(call: &mut Call, user: &Arc<User>, is_authenticated: bool) {
    call.caller.user = user.id();
    call.caller.mode.set(Mode::AUTHENTICATED, is_authenticated);
    call.client.profile().user = user.clone();
}
