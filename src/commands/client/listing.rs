//! `CLIENT LIST` and `CLIENT INFO`: a line for each connection, from what its core last published.

use std::io::Write;
use std::sync::atomic::Ordering;

use super::filter::Filter;
use crate::clients::{Activity, Caller, Client, Mode, Profile};
use crate::commands::prelude::*;
use crate::commands::{COMMANDS, Command};
use crate::resp::{Protocol, SharedBytes, integer};

command! {
    /// Describes the connections that pass every filter. The filters are those of `CLIENT KILL`.
    "CLIENT|LIST [ID client-id [client-id ...]] [TYPE <NORMAL | MASTER | SLAVE | REPLICA | PUBSUB>] [USER username] \
     [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds] [IDLE seconds] [NAME name] [FLAGS flags] \
     [LIB-NAME name] [LIB-VER version] [DB db] [CAPA capabilities] [IP ip]",
    group = Connection, arity = -2, flags = [Admin, NoScript, Loading, Stale], run = list
}

fn list(call: &mut Call) -> Outcome {
    let registry = &call.server.clients;
    let mut rest = call.args;
    let starts_with_ids = rest.keyword("ID") && !rest.is_done();
    // Ids alone are Redis's form, which takes any integers and keeps their order.
    if starts_with_ids && let Some(ids) = rest.map(integer::parse).collect::<Option<Vec<i64>>>() {
        let clients: Vec<_> = ids.into_iter().filter_map(|id| registry.get(id.cast_unsigned())).collect();
        return reply_lines(call, clients.iter().map(|client| &**client));
    }
    let filter = Filter::parse(call, false).map_err(|error| {
        let is_about_ids = error.text() == Error::SYNTAX.text() || rest.peek().and_then(integer::parse).is_none();
        if starts_with_ids && is_about_ids { Error::new("ERR Invalid client ID") } else { error }
    })?;
    let now_ms = call.steady_ms();
    reply_lines(call, registry.all().iter().map(|client| &**client).filter(|client| filter.passes(client, now_ms)))
}

command! {
    /// Describes this connection.
    "CLIENT|INFO", group = Connection, arity = 2, flags = [NoScript, Loading, Stale], run = info
}

fn info(call: &mut Call) -> Outcome {
    let client: &Client = call.client;
    reply_lines(call, [client].into_iter())
}

fn reply_lines<'a>(call: &mut Call, clients: impl Iterator<Item = &'a Client>) -> Outcome {
    let mut text = Vec::new();
    let now_ms = call.steady_ms();
    for client in clients {
        let running = (client.id() == call.client.id()).then(|| (call.command, call.args.from(0), *call.caller));
        text.extend(describe_with(client, running, call.shared_output_of(client), now_ms));
        text.push(b'\n');
    }
    call.reply.verbatim(text);
    Ok(())
}

/// A connection's line. `running` is the request that it is in the middle of, which its profile does not show.
pub fn describe(client: &Client, running: Option<(&Command, Args, Caller)>, now_ms: u64) -> Vec<u8> {
    let shared = client.profile().activity.shared_output;
    describe_with(client, running, shared, now_ms)
}

fn describe_with(
    client: &Client,
    running: Option<(&Command, Args, Caller)>,
    shared: SharedBytes,
    now_ms: u64,
) -> Vec<u8> {
    let SharedBytes { all: shared_bytes, orphaned: orphaned_bytes } = shared;
    let profile = client.profile();
    let ends = &client.endpoints;
    let Activity { queued_commands, queued_bytes, input_bytes, output_bytes, .. } = profile.activity;
    let Activity { last_active_ms, total_input_bytes, total_commands, reads, runs, .. } = profile.activity;
    let total_output_bytes = client.sent_bytes.get();
    let unfinished_commands = u64::from(running.is_some() || client.is_blocked());
    let caller = running.map_or(profile.caller, |(_, _, caller)| caller);
    let command = running.map(|(command, ..)| command).or(profile.activity.last_command.map(|id| &COMMANDS[id]));
    let argument_bytes: usize = running.map_or(0, |(_, request, _)| request.map(<[u8]>::len).sum());
    let input_bytes = input_bytes + running.map_or(0, |(_, request, _)| request.encoded_bytes());
    let [channels, patterns, shard_channels] = profile.subscriptions;
    let text = String::from_utf8_lossy;

    let mut line = Vec::new();
    let _ = write!(
        line,
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} multi={} watch={} qbuf={input_bytes} qbuf-free=0 argv-mem={argument_bytes} \
         multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 oll={} omem={output_bytes} omem-shared={shared_bytes} \
         omem-unshared={orphaned_bytes} tot-mem={} events={} cmd={} user={} \
         redir={} resp={} lib-name={} lib-ver={} io-thread={} tot-net-in={total_input_bytes} \
         tot-net-out={total_output_bytes} tot-cmds={} read-events={reads} avg-pipeline-len-sum={total_commands} \
         avg-pipeline-len-cnt={runs}",
        client.id(),
        ends.peer,
        ends.local,
        ends.fd.unwrap_or(-1),
        text(&profile.name),
        now_ms.saturating_sub(client.connected_ms) / 1000,
        now_ms.saturating_sub(last_active_ms) / 1000,
        flags(client, &profile, caller.mode),
        caller.db,
        if caller.mode.contains(Mode::IN_MULTI) { queued_commands.cast_signed() } else { -1 },
        profile.watched.len(),
        u8::from(output_bytes > 0),
        size_of::<Client>() + input_bytes + queued_bytes + output_bytes + profile.interest_bytes(),
        if output_bytes > 0 { "rw" } else { "r" },
        command.map_or("NULL".into(), Command::lower_name),
        text(profile.user.name()),
        profile.redirect_id(),
        if caller.protocol == Protocol::Resp3 { 3 } else { 2 },
        text(&profile.library_name),
        text(&profile.library_version),
        client.address().core,
        total_commands.saturating_sub(unfinished_commands) + client.script_calls.load(Ordering::Relaxed),
    );
    line
}

pub(super) fn flags(client: &Client, profile: &Profile, mode: Mode) -> String {
    let tracker = profile.tracker.as_deref();
    let letters = [
        ('O', mode.contains(Mode::MONITOR)),
        ('S', mode.contains(Mode::REPLICA)),
        ('M', mode.contains(Mode::APPLIER)),
        ('I', mode.contains(Mode::INTERNAL)),
        ('P', mode.contains(Mode::SUBSCRIBED)),
        ('x', mode.contains(Mode::IN_MULTI)),
        ('b', client.is_blocked() || profile.activity.is_paused),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.is_broken())),
        ('B', tracker.is_some_and(|tracker| tracker.is_broadcast())),
        ('d', client.watch.load(Ordering::Relaxed)),
        ('c', mode.contains(Mode::QUITTING)),
        ('r', mode.contains(Mode::READ_ONLY)),
        ('U', client.endpoints.is_unix),
        ('e', mode.contains(Mode::NO_EVICT)),
        ('T', mode.contains(Mode::NO_TOUCH)),
    ];
    let flags: String = letters.into_iter().filter_map(|(letter, holds)| holds.then_some(letter)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}
