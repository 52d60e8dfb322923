//! `MONITOR`, and the lines that monitors get.

use std::fmt::Write;

use super::Flag;
use super::prelude::*;
use super::secrets::redact;
use crate::clients::Mode;
use crate::keyspace::Effect;
use crate::resp::quoting;

command! {
    /// Streams every command that the server runs.
    "MONITOR", group = Server, arity = 1, flags = [Admin, NoScript, Loading, Stale, Session, Exclusive], run = monitor
}

fn monitor(call: &mut Call) -> Outcome {
    if call.context.is_nested {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !call.caller.mode.contains(Mode::MONITOR) {
        call.caller.mode.insert(Mode::MONITOR);
        let address = call.client.address();
        call.propagator().monitors.push(address);
        call.amend().is_monitored = true;
        call.reply.ok();
    }
    Ok(())
}

impl Call<'_> {
    /// Shows the request to monitors. That is done for it once it has run, unless it is flagged `SkipMonitor`.
    #[cold]
    pub fn show_to_monitors(&mut self, request: Args) {
        if self.command.is(Flag::Admin) {
            return;
        }
        let now_us = self.server.environment.unix_micros();
        let endpoints = &self.client.endpoints;
        let mut line = format!("+{}.{:06} [{} ", now_us / 1_000_000, now_us % 1_000_000, self.caller.db);
        let _ = match endpoints.peer.strip_suffix(":0").filter(|_| endpoints.is_unix) {
            _ if self.caller.mode.contains(Mode::IN_SCRIPT) => write!(line, "lua]"),
            Some(path) => write!(line, "unix:{path}]"),
            None => write!(line, "{}]", endpoints.peer),
        };
        for word in redact(self.command, request) {
            line.extend([" ", &quoting::quote(word)]);
        }
        line.push_str("\r\n");
        self.keys.journal.add(self.caller.db, Effect::Shown, line.as_bytes());
    }
}
