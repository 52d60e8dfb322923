//! The subcommands of `CLIENT` that act on other connections, on whichever core they are.

use super::listing::Class;
use crate::acl::UserId;
use crate::clients::{Client, Message, Mode};
use crate::commands::prelude::*;
use crate::server::PauseScope;

command! {
    /// Closes the connection from an address, or those that pass every filter.
    "CLIENT|KILL [ip:port] [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE maxage]",
    group = Connection, arity = -3, flags = [Admin, NoScript, Loading, Stale, Session, AllShards, Propagator],
    run = kill
}

fn kill(call: &mut Call) -> Outcome {
    let sole_address = call.args.peek().filter(|_| call.args.len() == 1);
    let filter =
        if sole_address.is_some() { Filter { peer: sole_address, ..Filter::default() } } else { Filter::parse(call)? };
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

#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    spared_id: Option<u64>,
    class: Option<Class>,
    user: Option<UserId>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    least_age_secs: u64,
}

impl<'a> Filter<'a> {
    fn parse(call: &mut Call<'a>) -> Result<Filter<'a>, Error> {
        let args = &mut call.args;
        let own_id = Some(call.client.id());
        let mut filter = Filter { spared_id: own_id, ..Filter::default() };
        while let Some(option) = args.option() {
            let value = args.peek().ok_or(Error::SYNTAX)?;
            match (option.as_str(), args.parse::<i64>()) {
                ("ID", Ok(id @ 1..)) => filter.id = Some(id.cast_unsigned()),
                ("ID", _) => return Err(Error::new("ERR client-id should be greater than 0")),
                ("MAXAGE", Ok(secs @ 1..)) => filter.least_age_secs = secs.cast_unsigned(),
                ("MAXAGE", Ok(_)) => return Err(Error::new("ERR maxage should be greater than 0")),
                ("MAXAGE", _) => return Err(Error::new("ERR maxage is not an integer or out of range")),
                ("TYPE", _) => filter.class = Some(Class::named(value)?),
                ("ADDR", _) => filter.peer = Some(value),
                ("LADDR", _) => filter.local = Some(value),
                ("USER", _) => {
                    let user = call.rules.users.get(value);
                    filter.user = Some(user.ok_or_else(|| Error::quoting("ERR No such user '", value, "'"))?.id());
                }
                ("SKIPME", _) if value.eq_ignore_ascii_case(b"yes") => filter.spared_id = own_id,
                ("SKIPME", _) if value.eq_ignore_ascii_case(b"no") => filter.spared_id = None,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn passes(&self, client: &Client, now_ms: u64) -> bool {
        self.id.is_none_or(|id| id == client.id())
            && self.spared_id != Some(client.id())
            && self.class.is_none_or(|class| class == Class::of(client))
            && self.user.is_none_or(|user| user == client.profile().user.id())
            && self.peer.is_none_or(|peer| peer == client.endpoints.peer.as_bytes())
            && self.local.is_none_or(|local| local == client.endpoints.local.as_bytes())
            && now_ms.saturating_sub(client.connected_ms) / 1000 >= self.least_age_secs
    }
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
