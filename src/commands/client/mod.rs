//! `CLIENT`. The subcommands here concern only the connection that sends them.

mod control;
mod filter;
mod listing;
mod tracking;

pub(super) use control::disconnect;
pub use listing::describe;

use super::connection::checked_name;
use super::prelude::*;
use super::{help, needs_subcommand};
use crate::clients::{Client, Mode};

command! {
    /// Looks at connections, and controls them.
    "CLIENT", group = Connection, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "CLIENT|HELP", group = Connection, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns the connection's id.
    "CLIENT|ID", group = Connection, arity = 2, flags = [NoScript, Loading, Stale], run = id
}

fn id(call: &mut Call) -> Outcome {
    call.reply.integer(call.client.id().cast_signed());
    Ok(())
}

command! {
    /// Returns the connection's name.
    "CLIENT|GETNAME", group = Connection, arity = 2, flags = [NoScript, Loading, Stale], run = getname
}

fn getname(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(Some(&call.client.profile().name).filter(|name| !name.is_empty()));
    Ok(())
}

command! {
    /// Names the connection.
    "CLIENT|SETNAME connection-name", group = Connection, arity = 3, flags = [NoScript, Loading, Stale], run = setname
}

fn setname(call: &mut Call) -> Outcome {
    call.client.profile().name = checked_name(call.args.parse()?)?.into();
    call.reply.ok();
    Ok(())
}

command! {
    /// Says which library the connection comes from.
    "CLIENT|SETINFO <LIB-NAME libname | LIB-VER libver>", group = Connection, arity = 4,
    flags = [NoScript, Loading, Stale, EndsCaching], run = setinfo
}

fn setinfo(call: &mut Call) -> Outcome {
    set_library(call.client, call.args).map(|()| call.reply.ok())
}

pub fn set_library(client: &Client, mut args: Args) -> Outcome {
    let (attribute, value) = args.parse()?;
    let mut profile = client.profile();
    let field = match Keyword::new(attribute).as_str() {
        "LIB-NAME" => &mut profile.library_name,
        "LIB-VER" => &mut profile.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", attribute, "'")),
    };
    let refusal = |_| Error::quoting("ERR ", attribute, " cannot contain spaces, newlines or special characters.");
    *field = checked_name(value).map_err(refusal)?.into();
    Ok(())
}

command! {
    /// Says what the client can handle. With `redirect`, a replica answers its reads and writes with the master's address.
    "CLIENT|CAPA capability [capability ...]", group = Connection, arity = -3, flags = [NoScript, Loading, Stale, Session],
    run = capa
}

/// Unknown capabilities are passed over, for the sake of newer clients.
fn capa(call: &mut Call) -> Outcome {
    if call.args.any(|capability| capability.eq_ignore_ascii_case(b"redirect")) {
        call.caller.mode.insert(Mode::REDIRECTABLE);
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Turns replies on or off, or drops the next one.
    "CLIENT|REPLY <ON | OFF | SKIP>", group = Connection, arity = 3, flags = [NoScript, Loading, Stale, Session],
    run = reply
}

fn reply(call: &mut Call) -> Outcome {
    let mode = &mut call.caller.mode;
    let wish: Keyword = call.args.parse()?;
    match wish.as_str() {
        "ON" => mode.remove(Mode::REPLY_OFF | Mode::REPLY_SKIP | Mode::MUTED),
        "OFF" => mode.insert(Mode::REPLY_OFF),
        "SKIP" => mode.set(Mode::REPLY_SKIP, !mode.contains(Mode::REPLY_OFF)),
        _ => return Err(Error::SYNTAX),
    }
    // The reply to `EXEC` has an element for each command, and the change holds only from its end.
    if wish.as_str() == "ON" || call.context.is_nested {
        call.reply.ok();
    }
    Ok(())
}

command! {
    /// Exempts the connection from being closed to free memory.
    "CLIENT|NO-EVICT <ON | OFF>", group = Connection, arity = 3, flags = [Admin, NoScript, Loading, Stale, Session],
    run = |call| switch(call, Mode::NO_EVICT)
}

command! {
    /// Keeps the connection's commands from counting as uses of their keys.
    "CLIENT|NO-TOUCH <ON | OFF>", group = Connection, arity = 3, flags = [NoScript, Loading, Stale, Session],
    run = |call| switch(call, Mode::NO_TOUCH)
}

fn switch(call: &mut Call, mode: Mode) -> Outcome {
    call.caller.mode.set(mode, is_on(call.args.parse()?)?);
    call.reply.ok();
    Ok(())
}

fn is_on(word: Keyword) -> Result<bool, Error> {
    match word.as_str() {
        "ON" => Ok(true),
        "OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}
