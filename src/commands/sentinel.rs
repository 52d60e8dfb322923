//! The commands that only a Sentinel has, or has in a form of its own. The state machine answers most of them.

use std::io;

use parking_lot::MutexGuard;

use super::prelude::*;
use super::{help, needs_subcommand};
use crate::config::{self, Config, Coverage, text};
use crate::sentinel::{Answer, Sentinel};
use crate::server::{Rules, Server};

pub fn lock(server: &Server) -> MutexGuard<'_, Sentinel> {
    server.sentinel.get().expect("only a Sentinel has its commands").lock()
}

/// Rewrites `sentinel.conf`, with the users and the log level as they are now.
pub fn store(sentinel: &mut Sentinel, rules: &Rules, server: &Server) -> io::Result<()> {
    let config = Config { loglevel: sentinel.log_level(), ..rules.config.clone() };
    let path = config.directives.file.as_ref().expect("a Sentinel starts from a file");
    let disk = server.environment.disk();
    let lines = config::rewritten(disk, path, &config, rules.users.config_lines(&config), Coverage::Changes)?;
    let contents = sentinel.rewrite(&lines.join(&b'\n'));
    text::replace(disk, path, text::lines(&contents).map(|(_, line)| line.to_vec()))?;
    tracing::info!("Sentinel new configuration saved on disk");
    sentinel.stored();
    Ok(())
}

fn ask(call: &mut Call) -> Outcome {
    let sentinel = &mut *lock(call.server);
    let log_level = sentinel.log_level();
    let answer = sentinel.answer(call.args, call.reply)?;
    if sentinel.log_level() != log_level {
        crate::log::configure(&Config { loglevel: sentinel.log_level(), ..call.rules.config.clone() });
    }
    match answer {
        Answer::OnceStored if sentinel.is_unsaved() => store(sentinel, call.rules, call.server).map_err(|error| {
            tracing::warn!("WARNING: Sentinel was not able to save the new configuration on disk: {error}");
            Error::new("ERR Failed to save config file. Check server logs.")
        }),
        Answer::Now | Answer::OnceStored => Ok(()),
        Answer::Later => {
            call.context.undone_client = Some(call.client.id());
            Err(Error::new("TRYAGAIN A host name is being resolved"))
        }
    }
}

command! {
    /// Takes another Sentinel's hello. No other message may be published.
    "PUBLISH channel message", group = Sentinel, arity = 3, flags = [PubSub, Loading, Stale, Fast], run = ask
}

command! {
    /// Says that this is a Sentinel, and names its masters.
    "ROLE", group = Sentinel, arity = 1, flags = [NoScript, Loading, Stale, Fast], acl = [ADMIN, DANGEROUS], run = role
}

fn role(call: &mut Call) -> Outcome {
    call.reply.array(2);
    call.reply.field("sentinel").bulks(lock(call.server).figures().groups.iter().map(|group| group.name));
    Ok(())
}

command! {
    /// Stops the Sentinel. It has no data, so the options change nothing.
    "SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", group = Sentinel, arity = -1,
    flags = [Admin, NoScript, Loading, Stale], run = shutdown
}

fn shutdown(call: &mut Call) -> Outcome {
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "NOSAVE" | "SAVE" | "NOW" | "FORCE" => {}
            "ABORT" => return Err(Error::new("ERR No shutdown in progress.")),
            _ => return Err(Error::SYNTAX),
        }
    }
    tracing::warn!("User requested shutdown...");
    call.server.stop();
    Ok(())
}

command! {
    /// Looks at the masters that this Sentinel watches, and manages them.
    "SENTINEL", group = Sentinel, arity = -2, flags = [Admin, Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "SENTINEL|HELP", group = Sentinel, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Says whether enough Sentinels are reachable to find a master down, and to elect a leader.
    "SENTINEL|CKQUORUM master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Reads or changes the Sentinel's own settings.
    "SENTINEL|CONFIG <GET pattern [pattern ...] | SET name value [name value ...]>", group = Sentinel,
    arity = -4, flags = [Admin], run = ask
}

command! {
    /// Returns the protocol's periods, or changes them, for tests.
    "SENTINEL|DEBUG [name value [name value ...]]", group = Sentinel, arity = -2, flags = [Admin], run = ask
}

command! {
    /// Promotes a replica without asking the other Sentinels. FORCE does so even if acknowledged writes may be lost.
    "SENTINEL|FAILOVER master-name [FORCE]", group = Sentinel, arity = -3, flags = [Admin], run = ask
}

command! {
    /// Writes the configuration file.
    "SENTINEL|FLUSHCONFIG", group = Sentinel, arity = 2, flags = [Admin], run = ask
}

command! {
    /// Returns the host and the port of a master.
    "SENTINEL|GET-MASTER-ADDR-BY-NAME master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Is Valkey's name for GET-MASTER-ADDR-BY-NAME.
    "SENTINEL|GET-PRIMARY-ADDR-BY-NAME master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Returns the last INFO of masters and their replicas, each with its age in milliseconds.
    "SENTINEL|INFO-CACHE master-name [master-name ...]", group = Sentinel, arity = -3, flags = [Admin], run = ask
}

command! {
    /// Tells another Sentinel whether a master is down, and votes unless the id is *.
    "SENTINEL|IS-MASTER-DOWN-BY-ADDR ip port epoch id", group = Sentinel, arity = 6, flags = [Admin], run = ask
}

command! {
    /// Is Valkey's name for IS-MASTER-DOWN-BY-ADDR.
    "SENTINEL|IS-PRIMARY-DOWN-BY-ADDR ip port epoch id", group = Sentinel, arity = 6, flags = [Admin], run = ask
}

command! {
    /// Returns the state of a master.
    "SENTINEL|MASTER master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Returns the state of every master.
    "SENTINEL|MASTERS", group = Sentinel, arity = 2, flags = [Admin], run = ask
}

command! {
    /// Starts to watch a master.
    "SENTINEL|MONITOR master-name ip port quorum", group = Sentinel, arity = 6, flags = [Admin], run = ask
}

command! {
    /// Returns the Sentinel's id.
    "SENTINEL|MYID", group = Sentinel, arity = 2, flags = [Admin], run = ask
}

command! {
    /// Returns the scripts that are running, or waiting to.
    "SENTINEL|PENDING-SCRIPTS", group = Sentinel, arity = 2, flags = [Admin], run = ask
}

command! {
    /// Is Valkey's name for MASTERS.
    "SENTINEL|PRIMARIES", group = Sentinel, arity = 2, flags = [Admin], run = ask
}

command! {
    /// Is Valkey's name for MASTER.
    "SENTINEL|PRIMARY master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Stops watching a master.
    "SENTINEL|REMOVE master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Returns the state of a master's replicas.
    "SENTINEL|REPLICAS master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Forgets the replicas, the Sentinels and any failover of the masters whose names match.
    "SENTINEL|RESET pattern", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Returns the state of the other Sentinels that watch a master.
    "SENTINEL|SENTINELS master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}

command! {
    /// Changes the settings for a master, all or none.
    "SENTINEL|SET master-name option value [option value ...]", group = Sentinel, arity = -5, flags = [Admin], run = ask
}

command! {
    /// Has the process exit at a step of its next failover, for tests.
    "SENTINEL|SIMULATE-FAILURE mode [mode ...]", group = Sentinel, arity = -3, flags = [Admin], run = ask
}

command! {
    /// Is the old name for REPLICAS.
    "SENTINEL|SLAVES master-name", group = Sentinel, arity = 3, flags = [Admin], run = ask
}
