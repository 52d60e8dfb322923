//! The subcommands of `CLIENT` that act on other connections, on whichever core they are.

use super::filter::Filter;
use crate::clients::{Client, Message, Mode};
use crate::commands::prelude::*;
use crate::server::PauseScope;

command! {
    /// Closes the connection from an address, or those that pass every filter. `NOT-` before a filter negates it, but for SKIPME, MAXAGE and IDLE.
    "CLIENT|KILL [ip:port] [ID client-id [client-id ...]] [TYPE <NORMAL | MASTER | SLAVE | REPLICA | PUBSUB>] [USER username] \
     [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds] [IDLE seconds] [NAME name] [FLAGS flags] \
     [LIB-NAME name] [LIB-VER version] [DB db] [CAPA capabilities] [IP ip]",
    group = Connection, arity = -3, flags = [Admin, NoScript, Loading, Stale, Session, AllShards, Propagator],
    run = kill
}

fn kill(call: &mut Call) -> Outcome {
    let sole_address = call.args.peek().filter(|_| call.args.len() == 1);
    let filter = match sole_address {
        Some(peer) => Filter::of_address(peer),
        None => Filter::parse(call, true)?,
    };
    let clients = call.server.clients.all();
    let now_ms = call.steady_ms();
    let killed = clients.iter().filter(|client| filter.passes(client, now_ms) && disconnect(call, client)).count();
    match sole_address {
        None => call.reply.count(killed),
        Some(_) if killed == 0 => return Err(Error::new("ERR No such client")),
        Some(_) => call.reply.ok(),
    }
    Ok(())
}

/// Closes a connection, and says whether it was open. The caller's own gets its reply first. For a command that is
/// flagged `Session` and has everything in hand, so that no later message is sent or counted for it.
pub fn disconnect(call: &mut Call, client: &Client) -> bool {
    call.context.propagator().forget(client.id(), call.keys);
    if client.id() == call.client.id() {
        call.caller.mode.insert(Mode::QUITTING);
        return true;
    }
    let was_open = client.start_closing();
    if was_open {
        call.server.mailboxes.send(client.address(), Message::Kill);
    }
    was_open
}

command! {
    /// Ends another connection's wait, as a timeout or with an error.
    "CLIENT|UNBLOCK client-id [<TIMEOUT | ERROR>]", group = Connection, arity = -3,
    flags = [Admin, NoScript, Loading, Stale, AllShards], run = unblock
}

/// With every shard in hand, nothing can serve the client between the test and the mark.
fn unblock(call: &mut Call) -> Outcome {
    call.takes_at_most(2)?;
    let error = match call.args.get(3).map(Keyword::new).as_ref().map(Keyword::as_str) {
        None | Some("TIMEOUT") => None,
        Some("ERROR") => Some("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
        Some(_) => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let blocked =
        call.server.clients.get(call.args.parse::<i64>()?.cast_unsigned()).filter(|client| client.is_blocked());
    if let Some(client) = blocked.as_ref().filter(|client| !call.server.lock_replication().interrupt(client, error)) {
        client.set_blocked(false);
        call.server.mailboxes.send(client.address(), Message::Unblock { error });
    }
    call.reply.flag(blocked.is_some());
    Ok(())
}

command! {
    /// Holds back all commands, or those that write, for so many milliseconds.
    "CLIENT|PAUSE timeout [<WRITE | ALL>]", group = Connection, arity = -3,
    flags = [Admin, NoScript, Loading, Stale, Exclusive], run = pause
}

fn pause(call: &mut Call) -> Outcome {
    call.takes_at_most(2)?;
    let held = match call.args.get(3).map(Keyword::new).as_ref().map(Keyword::as_str) {
        None | Some("ALL") => PauseScope::Everything,
        Some("WRITE") => PauseScope::Writes,
        Some(_) => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    if let Timeout(Some(duration_ms)) = Timeout::from_millis(call.args.parse()?, call.keys.now_ms)? {
        // The present millisecond has partly passed.
        let until_ms = call.steady_ms() + duration_ms + 1;
        call.amend().pause.extend(held, until_ms);
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Ends a pause.
    "CLIENT|UNPAUSE", group = Connection, arity = 2, flags = [Admin, NoScript, Loading, Stale, Exclusive], run = unpause
}

fn unpause(call: &mut Call) -> Outcome {
    call.amend().pause.lift();
    call.reply.ok();
    Ok(())
}
