//! Turns a connection's input into its next run: parses, admits, and queues for transactions.

mod admission;
mod guesses;
mod routine;
mod slow_rounds;
mod special;

use std::borrow::Cow;

use super::UNAUTHENTICATED_BYTES;
use super::holding::Hold;
use super::stall::Stall;
use super::state::{Connection, Life};
use super::transaction::SpareTransactions;
use crate::clients::Mode;
use crate::commands::{self, Command, Flag, Role, Table};
use crate::order::{self, Extent, Needs, Order, Plan, Rewind, Run};
use crate::resp::request::{Limits, Opening, Parsed};
use crate::resp::{Error, Replies};
use crate::server::{Rules, Server};
use crate::stats::CoreStats;
use admission::{Admission, Objection};
pub(super) use routine::Routine;

/// A run ends once its requests are this long, so that no client holds a shard for long.
const MAX_RUN_BYTES: usize = 1 << 20;
/// A request of this length is refused if it alone would not fit under `maxmemory`.
const BIG_REQUEST_BYTES: usize = 1 << 20;

/// What makes a command more than a call, unless it is being queued.
pub(super) const SPECIAL: [Flag; 5] = [Flag::Session, Flag::Exclusive, Flag::Blocking, Flag::Watched, Flag::Unqueued];

/// Why a run ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// The input holds no further request.
    Drained,
    /// More may follow once this run has returned.
    Full,
    /// The next request is held back.
    Held(Hold),
}

pub(super) struct Planner<'a> {
    pub connection: &'a mut Connection,
    pub run: &'a mut Run,
    pub rules: &'a Rules,
    pub order: &'a Order,
    pub server: &'a Server,
    pub stats: &'a CoreStats,
    pub table: &'static Table,
    pub holds_barrier: bool,
    pub routine: &'a mut Routine,
    pub stall: &'a Stall,
    /// Whether it plans without having passed the barrier, because a script is busy.
    pub is_beside_script: bool,
    /// Whether the run has a write that went through every check, as all do while memory is short.
    pub has_write: bool,
    /// What the run's first script on a guess needs.
    pub first_guess: Option<Needs>,
    pub spare_transactions: &'a mut SpareTransactions,
}

impl Planner<'_> {
    /// Fills the run, which has the connection's input.
    #[inline]
    pub fn plan(&mut self) -> Ending {
        self.routine.follow(self.connection.caller);
        let first_byte = self.connection.input.start;
        let had_transaction = self.connection.transaction.is_some();
        let mut taken = 0;
        let ending = self.take_requests(&mut taken);
        let connection = &mut *self.connection;
        // An applier's bytes count as applied once they are planned.
        let can_go_back = (!had_transaction || connection.executed.is_some())
            && connection.transaction.is_none()
            && connection.life < Life::Flushing
            && !connection.caller.mode.contains(Mode::APPLIER);
        self.run.rewind =
            (can_go_back && connection.patience.is_left()).then_some(Rewind { first_byte, commands: taken });
        connection.activity.total_commands += taken as u64;
        connection.activity.runs += u64::from(taken > 0);
        self.stats.counters.runs.add(u64::from(taken > 0));
        self.stats.counters.planned_requests.add(taken as u64);
        // A guess is counted once it has held.
        let counted = taken - self.run.guesses.len();
        let counted_before = counted.min(connection.recalled_commands);
        connection.recalled_commands -= counted_before;
        self.stats.counters.requests.add((counted - counted_before) as u64);
        self.connection.has_guessed_wrong &= taken == 0;
        ending
    }

    #[inline(always)]
    fn take_requests(&mut self, taken: &mut usize) -> Ending {
        let mode = self.connection.caller.mode;
        let max_bulk_bytes =
            if mode.contains(Mode::APPLIER) { u32::MAX as usize } else { self.rules.config.proto_max_bulk_len };
        let limits = Limits { max_bulk_bytes, authenticated: mode.contains(Mode::AUTHENTICATED) };
        // A push can be placed before or after a run, but not inside one.
        let takes_one = mode.intersects(Mode::LISTENING | Mode::REPLY_SKIP | Mode::ASKING);
        let limit = if takes_one { 1 } else { self.connection.run_limit };
        let last_byte = self.connection.input.start + MAX_RUN_BYTES;
        loop {
            if !self.connection.input.parser.is_inside_request() {
                *taken += self.take_routine(limit - *taken, last_byte);
            }
            if self.connection.input.start == self.run.text.input.len() {
                return Ending::Drained;
            }
            if *taken == limit || self.connection.input.start > last_byte {
                return Ending::Full;
            }
            let Some((extent, end)) = self.parse(limits) else { return Ending::Drained };
            if end - self.connection.input.start >= BIG_REQUEST_BYTES {
                // A big request gets a run of its own, and every check.
                if *taken > 0 {
                    return Ending::Full;
                }
                self.run.has_big_request = true;
                self.run.needs.is_joint = true;
            }
            let outcome = if extent.words.is_empty() { Ok(false) } else { self.take(extent) };
            let is_last = match outcome {
                Ok(is_last) => is_last,
                Err(ending) => return ending,
            };
            self.connection.input.start = end;
            *taken += 1;
            if is_last || self.run.has_big_request {
                if let Some(first) = self.first_guess.filter(|_| !self.run.has_big_request) {
                    *taken += self.take_further_guesses(first, limits, limit - *taken, last_byte);
                }
                return Ending::Full;
            }
        }
    }

    /// Takes up to `limit` requests for as long as they open like earlier ones, and says how many.
    #[inline(never)]
    fn take_routine(&mut self, limit: usize, last_byte: usize) -> usize {
        let mut start = self.connection.input.start;
        let mut taken = 0;
        while taken < limit && start <= last_byte {
            let text = &mut self.run.text;
            let first = text.spans.len() as u32;
            let Some((command, end)) = self.routine.parse(&text.input, start, &mut text.spans) else { break };
            let extent = Extent { words: first..text.spans.len() as u32, is_owned: false };
            self.connection.last_command = Some(command);
            self.accept(command, extent);
            start = end;
            taken += 1;
        }
        self.connection.input.start = start;
        taken
    }

    /// The next request, and where it ends.
    #[inline(always)]
    fn parse(&mut self, limits: Limits) -> Option<(Extent, usize)> {
        let input = &mut self.connection.input;
        let text = &mut self.run.text;
        let first_span = text.spans.len() as u32;
        let first_owned = text.owned.len() as u32;
        match input.parser.parse(&text.input, input.start, limits, &mut text.spans) {
            Ok(Parsed::Request(end)) => {
                Some((Extent { words: first_span..text.spans.len() as u32, is_owned: false }, end))
            }
            Ok(Parsed::Inline(end, words)) => {
                text.owned.extend(words);
                Some((Extent { words: first_owned..text.owned.len() as u32, is_owned: true }, end))
            }
            Ok(Parsed::Incomplete) => {
                if !limits.authenticated && text.input.len() - input.start > UNAUTHENTICATED_BYTES {
                    self.stats.counters.query_limit_disconnections.add(1);
                    self.connection.life = Life::Flushing;
                }
                None
            }
            Err(error) => {
                tracing::debug!("{error} from client id={}", self.connection.client.id());
                self.stats.count_error(error.text());
                self.say_error(&error, None);
                self.connection.life = Life::Flushing;
                None
            }
        }
    }

    /// Adds a request to the run, and says whether it must be the last. Or leaves it for a later run.
    #[inline]
    fn take(&mut self, extent: Extent) -> Result<bool, Ending> {
        let args = self.run.text.args(&extent);
        let command = match self.table.find(args) {
            Ok(command) => command,
            Err(error) => return Ok(self.refuse_unknown(&extent, &error)),
        };
        if self.is_special(command) && self.must_start_run(command) && !self.run.requests.is_empty() {
            return Err(Ending::Full);
        }
        if self.is_better_alone(command) && !self.run.needs.is_empty() {
            return Err(Ending::Full);
        }
        self.connection.last_command = Some(command);
        match &self.rules.slots {
            Some(map) if !self.is_served_here(command, &extent, map) => self.take_or_redirect(command, extent),
            _ => self.take_known(command, extent),
        }
    }

    #[inline(always)]
    fn is_queued(&self, command: &Command) -> bool {
        self.connection.transaction.is_some() && !command.is(Flag::Unqueued)
    }

    #[inline(always)]
    fn is_special(&self, command: &Command) -> bool {
        command.is_any(SPECIAL) && !self.is_queued(command)
    }

    #[inline(always)]
    fn is_better_alone(&self, command: &Command) -> bool {
        order::is_better_alone(command, self.server) && !self.is_queued(command)
    }

    /// The rest of [`Planner::take`], for a request that is not for another node.
    #[inline(always)]
    fn take_known(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let is_routine = self.routine.admits(command) && command.takes(extent.words.len());
        if !is_routine {
            match self.admit(command, &extent) {
                Ok(()) => {}
                Err(Objection::Refuse(error)) => return Ok(self.refuse(command, &error)),
                Err(Objection::Wait(ending)) => return Err(ending),
            }
            if !self.stall.blockages.is_empty()
                && !self.is_queued(command)
                && let Some(outcome) = self.take_beside_slow_rounds(command, &extent)
            {
                return outcome;
            }
        }
        if self.is_special(command) {
            return self.take_special(command, extent);
        }
        if let Some(needs) = self.guess(command, &extent) {
            self.first_guess = Some(needs);
            self.run.push_guess(command, extent, needs, self.connection.input.start);
            return Ok(true);
        }
        if !self.is_queued(command) && command.may_link(self.run.text.args(&extent), self.rules, self.server) {
            return self.take_exclusive(command, extent);
        }
        self.learn_opening(command, &extent);
        self.accept(command, extent);
        Ok(self.is_better_alone(command))
    }

    #[inline(never)]
    fn admit(&mut self, command: &'static Command, extent: &Extent) -> Result<(), Objection> {
        let is_queued = self.is_queued(command);
        let admission = Admission {
            connection: self.connection,
            rules: self.rules,
            server: self.server,
            stall: self.stall,
            is_beside_script: self.is_beside_script,
            follows_write: self.has_write,
        };
        admission.check(command, self.run.text.args(extent), is_queued)?;
        if admission.is_routine(command) {
            self.routine.admit(command);
        }
        self.has_write |=
            !is_queued && (command.is_any([Flag::Write, Flag::MayReplicate]) || command.role == Role::Exec);
        Ok(())
    }

    /// For an admitted request. If nothing after its name had a part in that, the next like it needs no check.
    #[inline]
    fn learn_opening(&mut self, command: &'static Command, extent: &Extent) {
        let is_guessed = command.guesses_if.is_some() && self.server.shard_count() > 1;
        let is_unusual = command.is_any(SPECIAL) || command.is_subcommand || extent.is_owned || is_guessed;
        let is_plain = !is_unusual && command.never_links(self.rules) && !order::is_better_alone(command, self.server);
        let is_trusted = self.connection.caller.mode.contains(Mode::AUTHENTICATED) && self.routine.admits(command);
        if is_plain && is_trusted && self.rules.slots.is_none() {
            let text = &self.run.text;
            let spans = &text.spans[extent.words.start as usize..];
            if let Some(opening) = Opening::of(&text.input, self.connection.input.start, spans) {
                self.routine.learn(opening, command);
            }
        }
    }

    /// Queues an admitted request that is not special, or adds its call.
    #[inline(always)]
    fn accept(&mut self, command: &'static Command, extent: Extent) {
        match &mut self.connection.transaction {
            Some(transaction) => {
                if !transaction.is_doomed {
                    transaction.push(command, self.run.text.args(&extent));
                }
                self.run.push(Plan::Say(Cow::Borrowed(b"+QUEUED\r\n")), None);
            }
            None => self.run.push_call(command, extent, None, self.rules, self.server),
        }
    }
}

/// Answering the requests that will not run, each in its place in the run.
impl Planner<'_> {
    /// Refuses a request that was not admitted, and says whether it must be the run's last. In a master's stream it
    /// is, so that nothing runs after a write that is lost.
    #[cold]
    fn refuse(&mut self, command: &'static Command, error: &Error) -> bool {
        if command.role != Role::Exec {
            self.stats.count_refusal(command.id(), error.text());
            self.say_error(error, None);
            let is_replayed = self.connection.client.feed.is_some();
            if !is_replayed || command.is_needed_in_replay() {
                self.connection.doom_transaction();
            }
            return is_replayed;
        }
        let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
        self.abort_transaction(command, &Error::quoting("EXECABORT Transaction discarded because of: ", reason, ""))
    }

    /// As [`Planner::refuse`], for `EXEC`, with the very error to send.
    #[cold]
    fn abort_transaction(&mut self, command: &'static Command, error: &Error) -> bool {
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
    fn refuse_unknown(&mut self, extent: &Extent, error: &Error) -> bool {
        self.connection.last_command = None;
        if let Some(feed) = &self.connection.client.feed {
            let (name, error) = commands::aof::describe_unknown(self.run.text.args(extent), error);
            feed.fail(name, error.text());
            self.stats.count_error(error.text());
            self.say(&error, None);
            self.connection.doom_transaction();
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
            self.connection.doom_transaction();
        }
        is_http
    }

    /// Answers a command that was admitted with an error, as its handler would.
    #[cold]
    fn fail(&mut self, command: &Command, error: &Error) {
        self.stats.commands[command.id()].calls.add(1);
        self.stats.count_failure(command.id(), error.text());
        self.say_error(error, None);
    }

    fn say_error(&mut self, error: &Error, unit: Option<u32>) {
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
