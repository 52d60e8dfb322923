//! Turns a connection's input into its next run: parses, admits, and queues for transactions.

mod admission;
mod redirection;
mod refusal;
mod special;

use std::borrow::Cow;
use std::ptr::NonNull;

use super::connection::{Connection, Life, UNAUTHENTICATED_BYTES};
use super::transaction::Transaction;
use crate::commands::{Command, Flag, Table};
use crate::keyspace::ShardSet;
use crate::order::{Action, Extent, Run};
use crate::resp::request::{Limits, Parsed};
use crate::server::{Mode, Rules, Server};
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
    fn take_known(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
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
}
