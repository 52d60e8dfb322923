//! Turns a connection's input into its next run: parses, admits, and queues for transactions.

use std::borrow::Cow;
use std::ptr::NonNull;

use super::connection::{Connection, Life, UNAUTHENTICATED_BYTES};
use super::stall;
use super::transaction::Transaction;
use crate::acl;
use crate::commands::{self, Applicant, Command, Flag, Group, Table};
use crate::keyspace::ShardSet;
use crate::order::{self, Action, Extent, Reach, Run};
use crate::resp::request::{Limits, Parsed};
use crate::resp::{Args, Error, Replies};
use crate::server::{Mode, Pressure, Rules, Server};
use crate::stats::CoreStats;

/// A run ends once its requests are this long, so that no client holds a shard for long.
const MAX_RUN_BYTES: usize = 1 << 20;

/// Why a run ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// The input holds no further request.
    Drained,
    /// More may follow once this run has returned.
    Full,
    /// The next request changes the rules, and the gate is not yet ours.
    NeedsGate,
    /// The next request needs a shard that a long script has, or is a write that a snapshot cannot keep up with.
    Stalled,
    /// The next request is held back by a pause, or by a `MIGRATE` of its key.
    Paused,
}

pub(super) struct Planner<'a> {
    pub connection: &'a mut Connection,
    pub run: &'a mut Run,
    pub rules: &'a Rules,
    pub server: &'a Server,
    pub stats: &'a CoreStats,
    pub table: &'static Table,
    pub holds_gate: bool,
    /// The last few commands of this run that need not be admitted again.
    pub routine: [Option<NonNull<Command>>; 4],
    pub stalled_shards: ShardSet,
    pub holds_writes: bool,
    #[expect(clippy::vec_box, reason = "a connection holds its transaction boxed")]
    pub spare_transactions: &'a mut Vec<Box<Transaction>>,
}

impl Planner<'_> {
    /// Fills the run, which has the connection's input.
    #[inline]
    pub fn plan(&mut self) -> Ending {
        let mode = self.connection.caller.mode;
        let limits = Limits {
            max_bulk_bytes: if mode.contains(Mode::APPLIER) {
                u32::MAX as usize
            } else {
                self.rules.config.proto_max_bulk_len
            },
            authenticated: mode.contains(Mode::AUTHENTICATED),
        };
        // A push can be placed before or after a run, but not inside one.
        let limit = if mode.intersects(Mode::LISTENING | Mode::REPLY_SKIP | Mode::ASKING) {
            1
        } else {
            self.connection.run_limit
        };
        let (first_byte, mut taken) = (self.connection.input.start, 0);
        let ending = loop {
            if self.connection.input.start == self.run.text.input.len() {
                break Ending::Drained;
            }
            if taken == limit || self.connection.input.start - first_byte > MAX_RUN_BYTES {
                break Ending::Full;
            }
            let Some((extent, end)) = self.parse(limits) else { break Ending::Drained };
            let is_last = match extent.words.is_empty() {
                true => false,
                false => match self.take(extent) {
                    Ok(is_last) => is_last,
                    Err(ending) => break ending,
                },
            };
            self.connection.input.start = end;
            taken += 1;
            if is_last {
                break Ending::Full;
            }
        };
        self.connection.activity.total_commands += taken as u64;
        self.stats.counters.requests.add(taken as u64);
        ending
    }

    /// The next request, and where it ends.
    #[inline(always)]
    fn parse(&mut self, limits: Limits) -> Option<(Extent, usize)> {
        let (input, text) = (&mut self.connection.input, &mut self.run.text);
        let (first_span, first_owned) = (text.spans.len() as u32, text.owned.len() as u32);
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
        self.connection.last_command = Some(command);
        match &self.rules.slots {
            Some(map) if !self.is_at_home(command, &extent, map) => self.take_or_redirect(command, extent),
            _ => self.take_known(command, extent),
        }
    }

    #[inline(always)]
    fn is_queued(&self, command: &Command) -> bool {
        self.connection.transaction.is_some() && !command.is(Flag::Unqueued)
    }

    #[inline(always)]
    fn is_special(&self, command: &Command) -> bool {
        command.is_any([Flag::Session, Flag::Exclusive, Flag::Blocking, Flag::Watched, Flag::Unqueued])
            && !self.is_queued(command)
    }

    /// The rest of [`Planner::take`], for a request that is not for another node.
    #[inline(always)]
    pub(super) fn take_known(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let (is_queued, is_special) = (self.is_queued(command), self.is_special(command));
        if !(self.was_admitted(command) && command.takes(extent.words.len()))
            && let Some(is_last) = self.examine(command, &extent, is_queued)?
        {
            return Ok(is_last);
        }
        if is_special {
            return self.take_special(command, extent);
        }
        match &mut self.connection.transaction {
            Some(transaction) => {
                if !transaction.is_doomed {
                    transaction.push(command, self.run.text.args(&extent));
                }
                self.run.push(Action::Say(Cow::Borrowed(b"+QUEUED\r\n")), None);
            }
            None => self.run.push_call(command, extent, None, self.rules, self.server),
        }
        Ok(false)
    }

    #[inline]
    fn was_admitted(&self, command: &Command) -> bool {
        self.routine.contains(&Some(command.into()))
    }

    /// Whether a command that was admitted now would be again in this run, whatever its arguments.
    fn is_routine(&self) -> bool {
        let is_unrestricted =
            self.rules.users.with_id(self.connection.caller.user).is_some_and(|user| user.is_unrestricted());
        let is_held = self.rules.pause.is_on()
            || !self.rules.departures.is_empty()
            || self.holds_writes
            || !self.stalled_shards.is_empty();
        let has_room = self.rules.config.maxmemory == 0 || self.server.budget.pressure() == Pressure::Bearable;
        is_unrestricted && !is_held && has_room
    }

    /// Makes every check. A request that is refused is answered here, and this says whether it must be the last.
    #[inline(never)]
    fn examine(&mut self, command: &'static Command, extent: &Extent, is_queued: bool) -> Result<Option<bool>, Ending> {
        let args = self.run.text.args(extent);
        if let Err(error) = self.admit(command, args) {
            return Ok(Some(self.refuse(command, &error)));
        }
        if self.rules.config.maxmemory != 0 && self.needs_memory(command) {
            let may_refuse = (command.is(Flag::DenyOom) || command.name() == "EXEC")
                && !self.connection.caller.mode.contains(Mode::APPLIER);
            if may_refuse && self.server.budget.is_exhausted(self.rules) {
                return Ok(Some(self.refuse(command, &Error::OUT_OF_MEMORY)));
            } else if self.server.budget.pressure() == Pressure::Behind {
                return Err(Ending::Full);
            }
        }
        if self.rules.pause.is_on() && self.connection.must_pause(command, args, self.rules, self.server) {
            return Err(Ending::Paused);
        }
        if !self.rules.departures.is_empty()
            && !is_queued
            && self.connection.awaits_departure(command, args, self.rules, self.server)
        {
            return Err(Ending::Paused);
        }
        if (self.holds_writes || !self.stalled_shards.is_empty()) && !is_queued && self.must_wait(command, args) {
            return Err(Ending::Stalled);
        }
        if self.is_routine() && !command.is(Flag::NoMulti) {
            self.routine = [Some(command.into()), self.routine[0], self.routine[1], self.routine[2]];
        }
        Ok(None)
    }

    #[inline]
    fn admit(&self, command: &'static Command, args: Args) -> Result<(), Error> {
        let mut caller = self.connection.caller;
        caller.mode.set(Mode::IN_MULTI, self.connection.transaction.is_some());
        commands::admit(Applicant { command, args, caller, client: &self.connection.client }, self.rules, self.server)
    }

    /// Whether the command may grow the data. A transaction is admitted or refused whole, and a script judges itself.
    fn needs_memory(&self, command: &Command) -> bool {
        let transaction = self.connection.transaction.as_ref().filter(|_| command.name() == "EXEC");
        command.is(Flag::DenyOom)
            || command.group == Group::Scripting && !command.is_any([Flag::ReadOnly, Flag::AllowBusy])
            || transaction.is_some_and(|queued| queued.iter().any(|(command, _)| command.is(Flag::DenyOom)))
    }

    #[cold]
    fn must_wait(&self, command: &Command, args: Args) -> bool {
        let waits = |(command, args): (&Command, Args)| {
            self.holds_writes && command.is_any([Flag::Write, Flag::MayReplicate]) && command.group != Group::PubSub
                || !self.stalled_shards.is_empty()
                    && stall::must_wait(self.stalled_shards, command, args, self.rules, self.server)
        };
        let transaction = self.connection.transaction.as_ref().filter(|_| command.name() == "EXEC");
        waits((command, args))
            || transaction.is_some_and(|queued| queued.iter().any(|(command, args)| waits((command, args))))
    }

    /// Whether the command may change the connection's state, and so runs alone.
    fn must_start_run(&self, command: &Command) -> bool {
        command.is(Flag::Session)
            || command.is(Flag::Watched) && self.connection.caller.mode.contains(Mode::WATCHING)
            || command.is(Flag::Watched)
                && self.connection.transaction.as_ref().is_some_and(|queued| queued.changes_session)
    }

    fn take_special(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let runs_alone = self.must_start_run(command);
        let in_multi = self.connection.transaction.is_some();
        let name = if command.is(Flag::Unqueued) { command.name() } else { "" };
        let mistake = match (name, in_multi) {
            ("MULTI", true) => "ERR MULTI calls can not be nested",
            ("WATCH", true) => "ERR WATCH inside MULTI is not allowed",
            ("EXEC", false) => "ERR EXEC without MULTI",
            ("DISCARD", false) => "ERR DISCARD without MULTI",
            ("EXEC", true) => {
                return match self.admit_transaction() {
                    Ok(()) => self.exec(command, extent).map(|is_exclusive| is_exclusive || runs_alone),
                    Err(error) => Ok(self.refuse(command, &error)),
                };
            }
            (name, _) => {
                let is_exclusive = order::is_exclusive(command, self.run.text.args(&extent), self.rules, self.server);
                if is_exclusive {
                    self.require_gate()?;
                }
                match name {
                    "MULTI" => {
                        self.connection.transaction = Some(self.spare_transactions.pop().unwrap_or_default());
                        self.connection.multi_start = Some(self.connection.input.start);
                    }
                    "DISCARD" | "RESET" => self.end_transaction(),
                    _ => {}
                }
                self.run.push_call(command, extent, None, self.rules, self.server);
                return Ok(runs_alone || is_exclusive || command.is(Flag::Blocking));
            }
        };
        self.fail(command, &Error::new(mistake));
        Ok(false)
    }

    /// What refuses a transaction as a whole, if it refuses any of its commands now.
    #[inline]
    fn admit_transaction(&self) -> Result<(), Error> {
        let mut queued = self.connection.transaction.iter().flat_map(|transaction| transaction.iter());
        let mode = self.connection.caller.mode;
        queued.try_for_each(|(command, _)| {
            if !mode.contains(Mode::APPLIER) {
                commands::saving::admit_queued(command, self.rules)?;
            }
            commands::replication::admit(command, mode, self.rules, self.server)
        })
    }

    fn require_gate(&mut self) -> Result<(), Ending> {
        if !self.holds_gate {
            return Err(Ending::NeedsGate);
        }
        self.run.reach.add(Reach::exclusive(self.server));
        Ok(())
    }

    /// Moves the queued commands into the run, and says whether they may change the rules.
    fn exec(&mut self, exec: &'static Command, extent: Extent) -> Result<bool, Ending> {
        if self.connection.transaction.as_ref().is_some_and(|queued| queued.is_exclusive && !queued.is_doomed) {
            self.require_gate()?;
        }
        let transaction = self.connection.transaction.take().expect("EXEC follows MULTI");
        let unit = Some(self.run.requests.len() as u32);
        if transaction.is_doomed {
            let error = Error::new("EXECABORT Transaction discarded because of previous errors.");
            self.stats.count_failure(exec.id(), error.text());
            self.say_error(&error, None);
        } else {
            self.run.push(Action::Begin(transaction.len() as u32), None);
            transaction.iter().for_each(|(command, args)| self.push_queued(command, args, unit));
        }
        // `EXEC` itself only drops watches, so it does not keep the round from being split.
        let was_joint = self.run.reach.is_joint;
        self.run.push_call(exec, extent, unit, self.rules, self.server);
        self.run.reach.is_joint = was_joint || self.connection.caller.mode.contains(Mode::WATCHING);
        self.connection.transaction = Some(transaction);
        self.end_transaction();
        Ok(self.run.reach.is_exclusive)
    }

    #[inline]
    fn push_queued(&mut self, command: &'static Command, args: Args, unit: Option<u32>) {
        let applicant = || Applicant { command, args, caller: self.connection.caller, client: &self.connection.client };
        if !self.was_admitted(command)
            && let Err(error) = commands::admit_nested(applicant(), acl::Context::Multi, self.rules, self.server)
        {
            self.stats.count_refusal(command.id(), error.text());
            return self.say_error(&error, unit);
        }
        let owned = &mut self.run.text.owned;
        let words = owned.len() as u32..owned.push_request(args).len() as u32;
        self.run.push_call(command, Extent { words, is_owned: true }, unit, self.rules, self.server);
    }

    fn end_transaction(&mut self) {
        if let Some(mut transaction) = self.connection.transaction.take().filter(|_| self.spare_transactions.len() < 16)
        {
            transaction.recycle();
            self.spare_transactions.push(transaction);
        }
    }

    /// Refuses a request that was not admitted, and says whether it must be the run's last.
    #[cold]
    pub(super) fn refuse(&mut self, command: &'static Command, error: &Error) -> bool {
        if command.name() != "EXEC" {
            self.stats.count_refusal(command.id(), error.text());
            self.say_error(error, None);
            self.doom_transaction();
            return false;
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
    fn refuse_unknown(&mut self, extent: &Extent, error: &Error) -> bool {
        self.connection.last_command = None;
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
    fn fail(&mut self, command: &Command, error: &Error) {
        self.stats.commands[command.id()].calls.add(1);
        self.stats.count_failure(command.id(), error.text());
        self.say_error(error, None);
    }

    fn say_error(&mut self, error: &Error, unit: Option<u32>) {
        if let Some(feed) = &self.connection.client.feed {
            feed.fail(self.connection.last_command.map_or("", Command::name), error.text());
        }
        let mut reply = Replies::default();
        reply.error(error.text());
        self.run.push(Action::Say(reply.to_vec().into()), unit);
    }
}
