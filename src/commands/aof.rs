//! The commands that steer the append-only file.

use std::path::PathBuf;
use std::sync::Arc;

use super::info::Page;
use super::prelude::*;
use super::saving::LOADING;
use crate::clients::ClientAddress;
use crate::config::Config;
use crate::keyspace::{Destinations, Keys};
use crate::propagation::Propagator;
use crate::resp::integer;
use crate::server::{Rules, Server};
use crate::snapshot::Purpose;

command! {
    /// Rewrites the append-only file from the data, in the background.
    "BGREWRITEAOF", group = Server, arity = 1, flags = [Admin, NoScript, NoAsyncLoading, AllShards, Propagator],
    run = bgrewriteaof
}

fn bgrewriteaof(call: &mut Call) -> Outcome {
    if call.server.aof.status().rewrite.is_some() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    let stage = if rewrite_soon(call, call.rules.config.dir.clone(), None) { "started" } else { "scheduled" };
    call.reply.status(format!("Background append only file rewriting {stage}"));
    Ok(())
}

/// Starts a rewrite, and says whether it could. If not, it is scheduled: no snapshot may start inside a transaction.
fn rewrite_soon(call: &mut Call, dir: PathBuf, client: Option<ClientAddress>) -> bool {
    let propagator = call.context.propagator.as_mut().expect("the command takes the propagator");
    let has_started =
        !call.context.is_nested && try_rewrite(call.server, call.keys, call.rules, propagator, dir, client);
    if !has_started {
        call.server.aof.status().schedule_rewrite();
    }
    has_started
}

/// Starts a rewrite, unless the server lacks data or something else is taking a snapshot. Says whether it did.
pub fn try_rewrite(
    server: &Server,
    keys: &mut Keys,
    rules: &Rules,
    propagator: &mut Propagator,
    dir: PathBuf,
    client: Option<ClientAddress>,
) -> bool {
    if server.lacks_data(rules) {
        return false;
    }
    let Ok(turn) = server.snapshots.try_turn(Purpose::Rewrite) else { return false };
    server.aof.start_rewrite(turn, keys, &rules.config, &rules.libraries, propagator, dir, client);
    true
}

/// Has every write go to the AOF from here on.
pub fn attach(server: &Arc<Server>, propagator: &mut Propagator) {
    let own_server = server.clone();
    server.aof.attach(propagator, move || own_server.is_stopping());
}

/// Follows a `CONFIG SET` that is about to succeed. Says whether its reply is left to a rewrite, so that `OK` means
/// that the new files hold every write.
pub(super) fn follow(call: &mut Call, new: &Config) -> bool {
    let server = call.server;
    let old = &call.rules.config;
    if new.appendonly && (!old.appendonly || new.dir != old.dir) {
        if !old.appendonly {
            call.amend().logs.insert(Destinations::AOF);
            attach(server, call.propagator());
            server.aof.restart(call.propagator());
        }
        return rewrite_soon(call, new.dir.clone(), Some(call.client.address())) && call.defer().is_some();
    }
    if old.appendonly && !new.appendonly {
        let rules = call.amend();
        rules.logs.remove(Destinations::AOF);
        rules.aof_fault = None;
        server.aof.detach(call.propagator());
    }
    false
}

/// `DEBUG LOADAOF`.
pub(super) fn reload(call: &mut Call) -> Outcome {
    if call.rules.is_loading {
        return Err(LOADING);
    }
    let address = call.defer().ok_or(Error::new("ERR DEBUG LOADAOF cannot run inside a transaction or a script"))?;
    call.amend().is_loading = true;
    let server = call.server;
    server.aof.reload(call.propagator(), address);
    Ok(())
}

/// Refuses a command in a file that could only be skipped, or would send the commands after it astray.
pub fn check(args: Args, databases: usize) -> Result<(), String> {
    let unknown = |error| format!("Unknown command '{}'", shown(&describe_unknown(args, &error).0));
    let command = super::table().find(args).map_err(unknown)?;
    if !command.takes(args.total()) {
        return Err(format!("a wrong number of arguments for '{}'", command.lower_name()));
    }
    check_database(args, databases)
}

/// The part of [`check`] that holds even where writes may be skipped.
pub fn check_database(args: Args, databases: usize) -> Result<(), String> {
    let is_database = |word| integer::parse(word).is_some_and(|db| (0..databases as i64).contains(&db));
    match args.get(1) {
        Some(db) if args.word(0).eq_ignore_ascii_case(b"SELECT") && !is_database(db) => {
            Err(format!("a SELECT of '{}', while 'databases' is {databases}", shown(db)))
        }
        _ => Ok(()),
    }
}

fn shown(word: &[u8]) -> String {
    word[..word.len().min(64)].escape_ascii().to_string()
}

/// The name of a replayed command that the table has refused with `error`, and an error that quotes none of its data.
pub fn describe_unknown(args: Args, error: &Error) -> (Vec<u8>, Error) {
    match args.get(1).filter(|_| error.text().starts_with(b"ERR unknown subcommand")) {
        Some(subcommand) => ([args.word(0), b"|", subcommand].concat(), Error::new("ERR unknown subcommand")),
        None => (args.word(0).to_vec(), Error::new("ERR unknown command")),
    }
}

/// The fields of `INFO persistence` that are always there.
pub(super) fn describe(page: &mut Page, call: &Call) {
    let status = call.server.aof.status().clone();
    let verdict = |has_failed| if has_failed { "err" } else { "ok" };
    let running_secs =
        status.rewrite.as_ref().map(|rewrite| call.keys.now_ms.saturating_sub(rewrite.started_ms) / 1000);
    page.field("aof_enabled", u8::from(call.rules.config.appendonly));
    page.field("aof_rewrite_in_progress", u8::from(status.rewrite.is_some()));
    page.field("aof_rewrite_scheduled", u8::from(status.is_scheduled));
    page.field("aof_last_rewrite_time_sec", status.last_rewrite_secs.map_or(-1, |secs| secs as i64));
    page.field("aof_current_rewrite_time_sec", running_secs.map_or(-1, |secs| secs as i64));
    page.field("aof_last_bgrewrite_status", verdict(status.failures > 0));
    page.field("aof_rewrites", status.rewrites);
    page.field("aof_rewrites_consecutive_failures", status.failures);
    page.field("aof_last_write_status", verdict(call.rules.aof_fault.is_some()));
    page.field("aof_last_cow_size", 0);
}

/// The fields that are there only while the AOF is on.
pub(super) fn describe_files(page: &mut Page, call: &Call) {
    if call.rules.config.appendonly {
        let status = call.server.aof.status().clone();
        page.field("aof_current_size", status.current_bytes);
        page.field("aof_base_size", status.base_bytes);
        page.field("aof_pending_rewrite", u8::from(status.is_scheduled));
        page.field("aof_buffer_length", status.backlog_bytes);
        page.field("aof_pending_bio_fsync", u8::from(status.is_syncing));
        // A write is never put off for a sync.
        page.field("aof_delayed_fsync", 0);
    }
}
