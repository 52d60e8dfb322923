//! The basics of a connection.

use super::access::{log_in, log_out};
use super::generic::parse_database_number;
use super::prelude::*;
use super::transactions::forget_watches;
use crate::clients::{Caller, Client, Mode};
use crate::resp::{Protocol, integer};

command! {
    /// Answers, to show that the server is there.
    "PING [message]", group = Connection, arity = -1, flags = [Fast, WhileSubscribed], run = ping, role = Role::Ping
}

fn ping(call: &mut Call) -> Outcome {
    let message: Option<&[u8]> = call.args.parse()?;
    call.args.end().map_err(|_| Error::arity("ping"))?;
    match message {
        _ if call.caller.mode.contains(Mode::SUBSCRIBED) && !call.reply.is_resp3() => {
            call.reply.bulks([b"pong", message.unwrap_or_default()]);
        }
        Some(message) => call.reply.bulk(message),
        None => call.reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

command! {
    /// Returns its argument.
    "ECHO message", group = Connection, arity = 2, flags = [Loading, Stale, Fast], run = echo
}

fn echo(call: &mut Call) -> Outcome {
    call.reply.bulk(call.args.word(1));
    Ok(())
}

command! {
    /// Chooses the database for this connection's commands.
    "SELECT index", group = Connection, arity = 2, flags = [Loading, Stale, Fast, Session], run = select,
    role = Role::Select
}

fn select(call: &mut Call) -> Outcome {
    let index = parse_database_number(&mut call.args)?;
    if index != 0 {
        super::slots::refuse_in_cluster(call, "SELECT")?;
    }
    let index = u16::try_from(index).ok().filter(|&index| usize::from(index) < call.rules.config.databases);
    call.caller.db = index.ok_or(Error::BAD_DB)?;
    call.reply.ok();
    Ok(())
}

command! {
    /// Closes the connection once its replies are sent.
    "QUIT", group = Connection, arity = -1,
    flags = [NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Session, Unqueued, WhileSubscribed], run = quit
}

fn quit(call: &mut Call) -> Outcome {
    call.caller.mode.insert(Mode::QUITTING);
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns the connection to the state of a new one.
    "RESET", group = Connection, arity = 1,
    flags = [NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Session, Unqueued, Watched, WhileSubscribed], run = reset,
    role = Role::Reset
}

fn reset(call: &mut Call) -> Outcome {
    forget_watches(call);
    if call.caller.mode.intersects(Mode::LISTENING) {
        call.context.propagator().forget(call.client.id(), call.keys);
        let mut profile = call.client.profile();
        profile.subscriptions = Default::default();
        profile.subscribed_shards = Default::default();
        profile.tracker = None;
    }
    // It ends `CLIENT REPLY OFF`, but a `SKIP` of its own reply holds.
    let mode = if call.caller.mode.contains(Mode::REPLY_OFF) { Mode::empty() } else { call.caller.mode & Mode::MUTED };
    *call.caller = Caller { mode, ..Caller::default() };
    log_out(call);
    call.client.profile().name.clear();
    call.reply.status("RESET");
    Ok(())
}

command! {
    /// Chooses the protocol, and can log in and name the connection. It describes the server.
    "HELLO [protover [AUTH username password] [SETNAME clientname]]", group = Connection, arity = -1,
    flags = [NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Session], run = hello
}

fn hello(call: &mut Call) -> Outcome {
    let hello = Hello::parse(call.args, call.caller.protocol)?;
    hello.credentials.map(|credentials| log_in(call, credentials)).transpose()?;
    let role = if call.rules.is_replica() { "replica" } else { "master" };
    hello.apply(
        call.caller,
        call.client,
        call.reply,
        [call.rules.mode(), role],
        call.rules.config.availability_zone.as_deref(),
    )
}

/// What `HELLO` asks for.
pub struct Hello<'a> {
    protocol: Protocol,
    pub credentials: Option<(&'a [u8], &'a [u8])>,
    name: Option<&'a [u8]>,
}

impl<'a> Hello<'a> {
    pub fn parse(mut args: Args<'a>, current: Protocol) -> Result<Hello<'a>, Error> {
        let protocol = match args.next().map(integer::parse) {
            None => current,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
            Some(None) => return Err(Error::new("ERR Protocol version is not an integer or out of range")),
        };
        let mut hello = Hello { protocol, credentials: None, name: None };
        while let Some(option) = args.next() {
            match (Keyword::new(option).as_str(), args.len()) {
                ("AUTH", 2..) => hello.credentials = Some(args.parse()?),
                ("SETNAME", 1..) => hello.name = Some(checked_name(args.parse()?)?),
                _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
            }
        }
        Ok(hello)
    }

    /// Does all but the logging in, which comes first.
    pub fn apply(
        self,
        caller: &mut Caller,
        client: &Client,
        reply: &mut Replies,
        [mode, role]: [&str; 2],
        zone: Option<&str>,
    ) -> Outcome {
        if !caller.mode.contains(Mode::AUTHENTICATED) {
            return Err(Error::new(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
                 <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
                 the same time",
            ));
        }
        if let Some(name) = self.name {
            client.profile().name = name.to_vec();
        }
        caller.protocol = self.protocol;
        reply.protocol = self.protocol;

        // A Sentinel has no role, and none of the modules' commands.
        let has_data = mode != "sentinel";
        reply.map(6 + usize::from(has_data) + usize::from(zone.is_some()));
        reply.field("server").bulk("redis");
        reply.field("version").bulk(crate::REDIS_VERSION);
        reply.field("proto").integer(if self.protocol == Protocol::Resp3 { 3 } else { 2 });
        reply.field("id").integer(client.id() as i64);
        reply.field("mode").bulk(mode);
        if has_data {
            reply.field("role").bulk(role);
            super::module::reply_modules(reply.field("modules"));
        } else {
            reply.field("modules").array(0);
        }
        if let Some(zone) = zone {
            reply.field("availability_zone").bulk(zone);
        }
        Ok(())
    }
}

pub fn checked_name(name: &[u8]) -> Result<&[u8], Error> {
    let refusal = Error::new("ERR Client names cannot contain spaces, newlines or special characters.");
    if name.iter().all(u8::is_ascii_graphic) { Ok(name) } else { Err(refusal) }
}
