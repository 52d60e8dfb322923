//! `SLOWLOG` and Valkey's `COMMANDLOG`, and what becomes of a command that has taken long or was large.

use super::prelude::*;
use super::secrets::redact;
use super::{Flag, help, needs_subcommand};
use crate::stats::{Excess, LoggedCommand, ticks};

impl Call<'_> {
    #[cold]
    pub(super) fn note_slowness(&self, request: Args, elapsed_ticks: u64) {
        let duration_us = ticks::to_micros(elapsed_ticks);
        if self.log_if_excessive(request, Excess::Slow, duration_us) {
            self.stats().count_slow(self.command.id(), duration_us);
        }
    }

    pub(super) fn note_size(&self, request: Args, excess: Excess, bytes: usize) {
        self.log_if_excessive(request, excess, bytes as u64);
    }

    /// The settings that count are those which the command leaves. One that blocks is judged when it is served.
    fn log_if_excessive(&self, request: Args, excess: Excess, figure: u64) -> bool {
        let config = &self.context.amended.as_deref().unwrap_or(self.rules).config;
        let is_wanted = figure >= excess.threshold(config) && excess.max_entries(config) > 0;
        if !is_wanted || self.command.is(Flag::SkipSlowlog) || self.context.suspension.is_some() {
            return false;
        }
        let command = LoggedCommand {
            unix_secs: self.keys.now_ms / 1000,
            figure,
            words: LoggedCommand::abridge(&redact(self.command, request), config),
            peer: self.client.endpoints.peer.clone(),
            client_name: self.client.profile().name.clone(),
        };
        self.server.slowlog.lock().record(excess, command, config);
        true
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
    let count = if call.args.is_done() { 10 } else { parse_count(&mut call.args)? };
    reply_entries(call, Excess::Slow, count)
}

fn parse_count(args: &mut Args) -> Result<usize, Error> {
    match args.parse::<i64>() {
        Ok(count @ -1..) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        _ => Err(Error::new("ERR count should be greater than or equal to -1")),
    }
}

fn reply_entries(call: &mut Call, excess: Excess, count: usize) -> Outcome {
    let mut log = call.server.slowlog.lock();
    let entries = log.entries(excess, &call.rules.config);
    let reply = &mut *call.reply;
    reply.array(count.min(entries.len()));
    for (id, command) in entries.iter().take(count) {
        reply.array(6);
        for number in [*id, command.unix_secs, command.figure] {
            reply.integer(number.cast_signed());
        }
        reply.bulks(command.words.args());
        reply.bulk(&command.peer);
        reply.bulk(&command.client_name);
    }
    Ok(())
}

command! {
    /// Returns the number of entries in the slow log.
    "SLOWLOG|LEN", group = Server, arity = 2, flags = [Admin, Loading, Stale], run = |call| len(call, Excess::Slow)
}

fn len(call: &mut Call, excess: Excess) -> Outcome {
    call.reply.count(call.server.slowlog.lock().entries(excess, &call.rules.config).len());
    Ok(())
}

command! {
    /// Empties the slow log.
    "SLOWLOG|RESET", group = Server, arity = 2, flags = [Admin, Loading, Stale], run = |call| reset(call, Excess::Slow)
}

fn reset(call: &mut Call, excess: Excess) -> Outcome {
    call.server.slowlog.lock().entries(excess, &call.rules.config).clear();
    call.reply.ok();
    Ok(())
}

command! {
    /// Reads the logs of slow commands, of large requests and of large replies.
    "COMMANDLOG", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "COMMANDLOG|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns so many of a log's latest entries, or for -1 all.
    "COMMANDLOG|GET count <SLOW | LARGE-REQUEST | LARGE-REPLY>", group = Server, arity = 4,
    flags = [Admin, Loading, Stale], run = get_of_type
}

fn get_of_type(call: &mut Call) -> Outcome {
    let count = parse_count(&mut call.args)?;
    parse_type(&mut call.args).and_then(|excess| reply_entries(call, excess, count))
}

command! {
    /// Returns the number of entries in a log.
    "COMMANDLOG|LEN <SLOW | LARGE-REQUEST | LARGE-REPLY>", group = Server, arity = 3, flags = [Admin, Loading, Stale],
    run = |call| parse_type(&mut call.args).and_then(|excess| len(call, excess))
}

command! {
    /// Empties a log.
    "COMMANDLOG|RESET <SLOW | LARGE-REQUEST | LARGE-REPLY>", group = Server, arity = 3, flags = [Admin, Loading, Stale],
    run = |call| parse_type(&mut call.args).and_then(|excess| reset(call, excess))
}

fn parse_type(args: &mut Args) -> Result<Excess, Error> {
    match args.parse::<Keyword>()?.as_str() {
        "SLOW" => Ok(Excess::Slow),
        "LARGE-REQUEST" => Ok(Excess::LargeRequest),
        "LARGE-REPLY" => Ok(Excess::LargeReply),
        _ => Err(Error::new("ERR type should be one of the following: slow, large-request, large-reply")),
    }
}
