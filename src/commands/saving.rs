//! Saving the data, and stopping the server.

use std::io;

use super::prelude::*;
use super::{Command, Flag, Role};
use crate::config::ShutdownOptions;
use crate::disk::Draft;
use crate::keyspace::Keys;
use crate::replication::Bookmark;
use crate::server::{Rules, Server};
use crate::snapshot::{self, Outline, Purpose, Reload, Save, SaveTarget};

const IN_PROGRESS: Error = Error::new("ERR Background save already in progress");
pub(super) const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");
const CANNOT_SAVE: Error = Error::new(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that \
     may modify the data set are disabled, because this instance is configured to report errors during writes if RDB \
     snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB \
     error.",
);

/// Refuses writes while saving fails. `PING` is refused too, so that health checks notice.
#[inline]
pub fn admit(command: &Command, rules: &Rules) -> Outcome {
    if rules.save_has_failed || rules.aof_fault.is_some() { admit_despite_fault(command, rules) } else { Ok(()) }
}

#[cold]
fn admit_despite_fault(command: &Command, rules: &Rules) -> Outcome {
    if !command.is(Flag::Write) && command.role != Role::Ping {
        return Ok(());
    }
    if rules.is_stopped_by_save() {
        return Err(CANNOT_SAVE);
    }
    rules.aof_fault.as_ref().map_or(Ok(()), |why| Err(format!("MISCONF Errors writing to the AOF file: {why}").into()))
}

/// For each command of a transaction at `EXEC`, which a refusal discards whole.
#[inline]
pub fn admit_queued(command: &Command, rules: &Rules) -> Outcome {
    if rules.is_loading && !command.is(Flag::Loading) { Err(LOADING) } else { admit(command, rules) }
}

command! {
    /// Saves a snapshot, and replies when it is on the disk. Other clients are served meanwhile.
    "SAVE", group = Server, arity = 1, flags = [Admin, NoScript, NoAsyncLoading, NoMulti, Blocking], run = save
}

fn save(call: &mut Call) -> Outcome {
    if call.server.snapshots.running() == Some(Purpose::Save) {
        return Err(IN_PROGRESS);
    }
    let client = call.defer().ok_or(Error::new("ERR Command not allowed inside a transaction"))?;
    call.server.snapshots.ask(snapshot::Request::SaveInTurn(Some(client)));
    Ok(())
}

command! {
    /// Saves a snapshot of this moment in the background.
    "BGSAVE [SCHEDULE]", group = Server, arity = -1, flags = [Admin, NoScript, NoAsyncLoading, Exclusive], run = bgsave
}

fn bgsave(call: &mut Call) -> Outcome {
    let may_wait = call.args.keyword("SCHEDULE");
    call.args.end()?;
    // A snapshot never holds half a transaction.
    let started = match call.context.is_nested {
        true => Err(call.server.snapshots.running()),
        false => start_save(call.keys, call.context.bookmark(call.server), call.rules, call.server).map_err(Some),
    };
    match started {
        Ok(()) => call.reply.status("Background saving started"),
        Err(Some(Purpose::Save | Purpose::Replica)) => return Err(IN_PROGRESS),
        Err(Some(Purpose::Rewrite)) if !(may_wait || call.context.is_nested) => {
            return Err(Error::new(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. \
                 Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        Err(_) => {
            schedule_save(call.server);
            call.reply.status("Background saving scheduled");
        }
    }
    Ok(())
}

/// Starts a background save from this point in the order, unless a snapshot is running.
pub fn start_save(keys: &mut Keys, bookmark: Option<Bookmark>, rules: &Rules, server: &Server) -> Result<(), Purpose> {
    let turn = server.snapshots.try_turn(Purpose::Save)?;
    tracing::info!("Background saving started");
    let save = Save::cut(turn, keys, bookmark, &rules.config, &rules.libraries, &server.saves);
    server.snapshots.ask(snapshot::Request::Write(Box::new(save)));
    Ok(())
}

/// Has a background save start as soon as it can.
fn schedule_save(server: &Server) {
    if !std::mem::replace(&mut server.saves.history().is_scheduled, true) {
        server.snapshots.ask(snapshot::Request::SaveInTurn(None));
    }
}

/// Saves while every shard stays in hand, in place of any save that is running. Says whether it succeeded.
pub fn save_at_once(keys: &Keys, bookmark: Option<Bookmark>, rules: &Rules, server: &Server) -> bool {
    server.snapshots.cancel_save();
    server.saves.history().count += 1;
    let target = SaveTarget::urgent(keys, bookmark, &rules.config);
    let outline = Outline::of(keys, &rules.config, &rules.libraries);
    let outcome = target.create(server.environment.disk()).and_then(|mut draft| {
        snapshot::write_at_once(keys, &outline, &target.aux(), &mut draft)?;
        finish_save(&target, draft, server)
    });
    outcome.inspect_err(|error| tracing::warn!("Write error while saving DB to the disk: {error}")).is_ok()
}

/// Puts a file that has been written in the place of the last one.
pub fn finish_save(target: &SaveTarget, mut draft: Draft, server: &Server) -> io::Result<()> {
    draft.sync()?;
    // A stopping server aborts a running script, and half of one is never saved.
    if server.is_stopping() {
        target.cancel.cancel();
    }
    server.saves.publish(target, draft, server.environment.unix_ms())
}

command! {
    /// Returns the Unix time of the last successful save.
    "LASTSAVE", group = Server, arity = 1, flags = [Loading, Stale, Fast], acl = [ADMIN, DANGEROUS], run = lastsave
}

fn lastsave(call: &mut Call) -> Outcome {
    call.reply.count((call.server.saves.history().last_success_ms / 1000) as usize);
    Ok(())
}

/// Follows `FLUSHALL`: a running save is called off, and with save points the file is emptied too.
pub(super) fn forget_flushed(call: &Call) {
    call.server.snapshots.cancel_save();
    if call.rules.config.save.is_empty() || call.rules.is_loading {
        return;
    }
    if call.context.is_nested {
        schedule_save(call.server);
    } else {
        save_at_once(call.keys, None, call.rules, call.server);
    }
}

/// `DEBUG RELOAD`.
pub(super) fn reload(call: &mut Call) -> Outcome {
    let mut options = Reload { saves: true, flushes: true, merges: false };
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "NOSAVE" => options.saves = false,
            "NOFLUSH" => options.flushes = false,
            "MERGE" => options.merges = true,
            _ => return Err(Error::new("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.")),
        }
    }
    if call.server.lacks_data(call.rules) {
        return Err(LOADING);
    }
    let client = call.defer().ok_or(Error::new("ERR DEBUG RELOAD is not allowed inside a transaction or script"))?;
    call.server.snapshots.ask(snapshot::Request::Reload(options, client));
    Ok(())
}

command! {
    /// Stops the server. It saves first if there are save points.
    "SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", group = Server, arity = -1,
    flags = [Admin, NoScript, Loading, Stale, NoMulti, AllowBusy, Blocking], run = shutdown
}

fn shutdown(call: &mut Call) -> Outcome {
    let mut options = ShutdownOptions::empty();
    let mut aborts = false;
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "ABORT" => aborts = true,
            name => options |= ShutdownOptions::from_name(name).ok_or(Error::SYNTAX)?,
        }
    }
    if options.contains(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE) || (aborts && !options.is_empty()) {
        return Err(Error::SYNTAX);
    }
    if aborts {
        if !call.server.lock_replication().abort_shutdown() {
            return Err(Error::new("ERR No shutdown in progress."));
        }
        tracing::info!("Shutdown manually aborted.");
        call.reply.ok();
        return Ok(());
    }
    if !options.contains(ShutdownOptions::NOSAVE) && call.server.is_busy() {
        return Err(call.server.scripts.running.busy_error());
    }
    let client = call.defer();
    call.server.shutdowns.ask(options, client);
    Ok(())
}
