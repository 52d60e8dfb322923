//! `SLOWLOG`, and what becomes of a command that has taken long.

use super::prelude::*;
use super::secrets::redact;
use super::{Flag, help, needs_subcommand};
use crate::config::Config;
use crate::stats::{SlowCommand, ticks};

/// From how many ticks a command is worth a call of [`Call::note_slowness`].
#[inline]
pub fn slow_ticks(config: &Config) -> u64 {
    u64::try_from(config.slowlog_log_slower_than_us).map_or(u64::MAX, ticks::from_micros)
}

impl Call<'_> {
    /// The settings that count are those which the command leaves.
    #[cold]
    pub(super) fn note_slowness(&mut self, request: Args, elapsed_ticks: u64) {
        let config = &self.context.amended.as_deref().unwrap_or(self.rules).config;
        let duration_us = ticks::to_micros(elapsed_ticks);
        let is_slow = u64::try_from(config.slowlog_log_slower_than_us).is_ok_and(|least_us| duration_us >= least_us);
        // A command that blocks enters the slow log when it is served.
        let is_logged = is_slow && !self.command.is(Flag::SkipSlowlog) && self.context.suspension.is_none();
        let command = is_logged.then(|| SlowCommand {
            unix_secs: self.keys.now_ms / 1000,
            duration_us,
            words: SlowCommand::abridge(&redact(self.command, request)),
            peer: self.client.endpoints.peer.clone(),
            client_name: self.client.profile().name.clone(),
        });
        let mut log = self.server.slowlog.lock();
        if let Some(command) = command {
            log.record(command);
        }
        log.entries.truncate(config.slowlog_max_len);
    }
}

command! {
    /// Reads the log of slow commands.
    "SLOWLOG", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "SLOWLOG|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns the latest slow commands: ten, or as many as asked, or for -1 all.
    "SLOWLOG|GET [count]", group = Server, arity = -2, flags = [Admin, Loading, Stale], run = get
}

fn get(call: &mut Call) -> Outcome {
    call.takes_at_most(1)?;
    let count = match call.args.parse::<Option<i64>>() {
        Ok(None) => 10,
        Ok(Some(count @ -1..)) => usize::try_from(count).unwrap_or(usize::MAX),
        _ => return Err(Error::new("ERR count should be greater than or equal to -1")),
    };
    let log = call.server.slowlog.lock();
    let reply = &mut *call.reply;
    reply.array(count.min(log.entries.len()));
    for (id, command) in log.entries.iter().take(count) {
        reply.array(6);
        [*id, command.unix_secs, command.duration_us]
            .into_iter()
            .for_each(|number| reply.integer(number.cast_signed()));
        reply.bulks(command.words.args());
        reply.bulk(&command.peer);
        reply.bulk(&command.client_name);
    }
    Ok(())
}

command! {
    /// Returns the number of entries in the slow log.
    "SLOWLOG|LEN", group = Server, arity = 2, flags = [Admin, Loading, Stale], run = len
}

fn len(call: &mut Call) -> Outcome {
    call.reply.count(call.server.slowlog.lock().entries.len());
    Ok(())
}

command! {
    /// Empties the slow log.
    "SLOWLOG|RESET", group = Server, arity = 2, flags = [Admin, Loading, Stale], run = reset
}

fn reset(call: &mut Call) -> Outcome {
    call.server.slowlog.lock().entries.clear();
    call.reply.ok();
    Ok(())
}
