//! `AUTH`, and the logging in and out that `HELLO` and `RESET` share.

use std::sync::Arc;

use super::check::{note_change_of_rights, record};
use crate::acl::{DEFAULT_USER, DenialPlace, Incident, Reason, User};
use crate::clients::{Client, Mode};
use crate::commands::Request;
use crate::commands::client::describe;
use crate::commands::cluster::lock_member;
use crate::commands::prelude::*;
use crate::server::{Rules, Server};
use crate::slot_migration::INTERNAL_USER;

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
    match credentials(call.args, call.rules)? {
        (INTERNAL_USER, secret) => log_in_as_node(call, secret)?,
        credentials => log_in(call, credentials)?,
    }
    call.reply.ok();
    Ok(())
}

fn log_in_as_node(call: &mut Call, secret: &[u8]) -> Outcome {
    let Some(membership) = call.server.cluster.get() else {
        return Err(Error::new("ERR Cannot authenticate as an internal connection on non-cluster instances"));
    };
    if call.context.is_nested {
        return Err(Error::new("ERR Command not allowed inside a transaction"));
    }
    if !lock_member(membership, call.server).secret().is_some_and(|own| own.matches(secret)) {
        return Err(Error::new("WRONGPASS invalid internal password"));
    }
    call.caller.mode |= Mode::AUTHENTICATED | Mode::INTERNAL;
    Ok(())
}

/// The user and the password that the arguments of `AUTH` stand for.
pub fn credentials<'a>(mut args: Args<'a>, rules: &Rules) -> Result<(&'a [u8], &'a [u8]), Error> {
    let (first, second): (&[u8], Option<&[u8]>) = args.parse()?;
    args.end()?;
    match second {
        Some(password) => Ok((first, password)),
        None if rules.users.default_user().takes_any_password() => Err(NO_PASSWORD),
        None => Ok((DEFAULT_USER, first)),
    }
}

/// A failure gets an entry in `ACL LOG`.
pub fn authenticate<'a>(
    request: Request,
    (name, password): (&[u8], &[u8]),
    rules: &'a Rules,
    server: &Server,
) -> Result<&'a Arc<User>, Error> {
    rules.users.authenticate(name, password).ok_or_else(|| {
        let object = request.args.word(0).into();
        let incident = Incident { reason: Reason::Auth, context: DenialPlace::TopLevel, object, username: name.into() };
        record(incident, request, rules, server);
        Error::new("WRONGPASS invalid username-password pair or user is disabled.")
    })
}

/// A failure leaves the connection as it was.
pub fn log_in(call: &mut Call, credentials: (&[u8], &[u8])) -> Outcome {
    let request = Request { command: call.command, args: call.args, caller: *call.caller, client: call.client };
    let user = authenticate(request, credentials, call.rules, call.server)?;
    become_user(call, user, true);
    Ok(())
}

/// Makes the connection the default user, as a new one is.
pub fn log_out(call: &mut Call) {
    become_user(call, call.rules.users.default_user(), call.rules.users.is_open());
}

fn become_user(call: &mut Call, user: &Arc<User>, is_authenticated: bool) {
    note_change_of_rights(call);
    call.caller.user = user.id();
    call.caller.mode.set(Mode::AUTHENTICATED, is_authenticated);
    call.caller.mode.remove(Mode::INTERNAL);
    call.client.profile().user = user.clone();
}

/// The first of the names in a client's certificate that is an enabled user's. If none is, `ACL LOG` gets an entry.
pub fn user_of_certificate<'a>(
    names: &[Vec<u8>],
    client: &Client,
    rules: &'a Rules,
    server: &Server,
) -> Option<&'a Arc<User>> {
    let user = names.iter().filter_map(|name| rules.users.get(name)).find(|user| user.is_enabled());
    if user.is_none() {
        let username = names.first()?.clone();
        let incident =
            Incident { reason: Reason::TlsCert, context: DenialPlace::TopLevel, object: Vec::new(), username };
        let client_info = describe(client, None, client.connected_ms);
        let now_ms = server.environment.unix_micros() / 1000;
        server.acl_log.lock().record(incident, client_info, now_ms, rules.config.acllog_max_len);
    }
    user
}
