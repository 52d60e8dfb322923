//! Answers the requests that will not run, each in its place in the run.

use super::Planner;
use crate::clients::Mode;
use crate::commands::{self, Command};
use crate::connection::state::Life;
use crate::order::{Extent, Plan};
use crate::resp::{Error, Replies};

impl Planner<'_> {
    /// Refuses a request that was not admitted, and says whether it must be the run's last. In a master's stream it
    /// is, so that nothing runs after a write that is lost.
    #[cold]
    pub(super) fn refuse(&mut self, command: &'static Command, error: &Error) -> bool {
        if command.name() != "EXEC" {
            self.stats.count_refusal(command.id(), error.text());
            self.say_error(error, None);
            let is_replayed = self.connection.client.feed.is_some();
            if !is_replayed || command.is_needed_in_replay() {
                self.doom_transaction();
            }
            return is_replayed;
        }
        let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
        self.abort_transaction(command, &Error::quoting("EXECABORT Transaction discarded because of: ", reason, ""))
    }

    /// As [`Planner::refuse`], for `EXEC`, with the very error to send.
    #[cold]
    pub(super) fn abort_transaction(&mut self, command: &'static Command, error: &Error) -> bool {
        self.stats.count_refusal(command.id(), error.text());
        self.say_error(error, None);
        self.end_transaction();
        let is_watching = self.connection.caller.mode.contains(Mode::WATCHING);
        if is_watching {
            let owned = &mut self.run.text.owned;
            let words = owned.len() as u32..owned.push(b"EXEC").len() as u32;
            self.run.push_call(command, Extent { words, is_owned: true }, None, self.rules, self.server);
        }
        is_watching
    }

    #[cold]
    pub(super) fn refuse_unknown(&mut self, extent: &Extent, error: &Error) -> bool {
        self.connection.last_command = None;
        if let Some(feed) = &self.connection.client.feed {
            let (name, error) = commands::aof::describe_unknown(self.run.text.args(extent), error);
            feed.fail(name, error.text());
            self.stats.count_error(error.text());
            self.say(&error, None);
            self.doom_transaction();
            return true;
        }
        let is_http = commands::is_http(self.run.text.args(extent));
        if is_http {
            tracing::warn!(
                "Possible SECURITY ATTACK detected: an HTTP request was sent to this port. Connection aborted."
            );
            self.connection.life = Life::Flushing;
        } else {
            self.stats.count_error(error.text());
            self.say_error(error, None);
            self.doom_transaction();
        }
        is_http
    }

    fn doom_transaction(&mut self) {
        self.connection.transaction.iter_mut().for_each(|transaction| transaction.is_doomed = true);
    }

    /// Answers a command that was admitted with an error, as its handler would.
    #[cold]
    pub(super) fn fail(&mut self, command: &Command, error: &Error) {
        self.stats.commands[command.id()].calls.add(1);
        self.stats.count_failure(command.id(), error.text());
        self.say_error(error, None);
    }

    pub(super) fn say_error(&mut self, error: &Error, unit: Option<u32>) {
        if let Some(feed) = &self.connection.client.feed {
            match self.connection.last_command {
                Some(command) => command.fail_in_replay(feed, error),
                None => feed.fail("", error.text()),
            }
        }
        self.say(error, unit);
    }

    fn say(&mut self, error: &Error, unit: Option<u32>) {
        let mut reply = Replies::default();
        reply.error(error.text());
        self.run.push(Plan::Say(reply.to_vec().into()), unit);
    }
}
