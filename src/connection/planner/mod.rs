//! Turns a connection's input into its next run: parses, admits, and queues for transactions.

mod admission;
mod redirection;
mod refusal;
mod routine;
mod special;

use std::borrow::Cow;

use super::UNAUTHENTICATED_BYTES;
use super::stall::Holds;
use super::state::{Connection, Life};
use super::transaction::Transaction;
use crate::clients::Mode;
use crate::commands::{Command, Flag, Table};
use crate::order::{Extent, Plan, Run};
use crate::resp::request::{Limits, Opening, Parsed};
use crate::server::{Rules, Server};
use crate::stats::CoreStats;
use routine::Routine;

/// A run ends once its requests are this long, so that no client holds a shard for long.
const MAX_RUN_BYTES: usize = 1 << 20;
/// A request of this length is refused if it alone would not fit under `maxmemory`.
const BIG_REQUEST_BYTES: usize = 1 << 20;

/// What makes a command more than a call, unless it is being queued.
const SPECIAL: [Flag; 5] = [Flag::Session, Flag::Exclusive, Flag::Blocking, Flag::Watched, Flag::Unqueued];

/// Why a run ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// The input holds no further request.
    Drained,
    /// More may follow once this run has returned.
    Full,
    /// The next request changes the rules, and the barrier is not yet ours.
    NeedsBarrier,
    /// The next request needs a shard that a long script has, or would outrun a snapshot or a mailbox.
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
    pub holds_barrier: bool,
    pub routine: Routine,
    pub holds: &'a Holds,
    /// Whether it plans without having passed the barrier, because a script is busy.
    pub is_beside_script: bool,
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
        let (last_byte, mut taken) = (self.connection.input.start + MAX_RUN_BYTES, 0);
        let ending = loop {
            taken += self.take_routine(limit - taken, last_byte);
            if self.connection.input.start == self.run.text.input.len() {
                break Ending::Drained;
            }
            if taken == limit || self.connection.input.start > last_byte {
                break Ending::Full;
            }
            let Some((extent, end)) = self.parse(limits) else { break Ending::Drained };
            if end - self.connection.input.start >= BIG_REQUEST_BYTES {
                // A big request gets a run of its own, and every check.
                if taken > 0 {
                    break Ending::Full;
                }
                self.run.has_big_request = true;
                self.run.needs.is_joint = true;
            }
            let is_last = match extent.words.is_empty() {
                true => false,
                false => match self.take(extent) {
                    Ok(is_last) => is_last,
                    Err(ending) => break ending,
                },
            };
            self.connection.input.start = end;
            taken += 1;
            if is_last || self.run.has_big_request {
                break Ending::Full;
            }
        };
        self.connection.activity.total_commands += taken as u64;
        self.stats.counters.requests.add(taken as u64);
        ending
    }

    /// Takes up to `limit` requests for as long as they open like earlier ones, and says how many.
    #[inline(never)]
    fn take_routine(&mut self, limit: usize, last_byte: usize) -> usize {
        let (mut start, mut taken) = (self.connection.input.start, 0);
        while taken < limit && start <= last_byte {
            let (first, text) = (self.run.text.spans.len() as u32, &mut self.run.text);
            let Some((command, end)) = self.routine.parse(&text.input, start, &mut text.spans) else { break };
            let extent = Extent { words: first..text.spans.len() as u32, is_owned: false };
            self.connection.last_command = Some(command);
            self.accept(command, extent);
            (start, taken) = (end, taken + 1);
        }
        self.connection.input.start = start;
        taken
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
        command.is_any(SPECIAL) && !self.is_queued(command)
    }

    /// The rest of [`Planner::take`], for a request that is not for another node.
    #[inline(always)]
    fn take_known(&mut self, command: &'static Command, extent: Extent) -> Result<bool, Ending> {
        let (is_queued, is_special) = (self.is_queued(command), self.is_special(command));
        if !(self.routine.admits(command) && command.takes(extent.words.len()))
            && let Some(is_last) = self.examine(command, &extent, is_queued)?
        {
            return Ok(is_last);
        }
        if is_special {
            return self.take_special(command, extent);
        }
        self.learn_opening(command, &extent);
        self.accept(command, extent);
        Ok(false)
    }

    /// For an admitted request. If nothing after its name had a part in that, the next like it need not be examined.
    #[inline]
    fn learn_opening(&mut self, command: &'static Command, extent: &Extent) {
        let is_plain = !(command.is_any(SPECIAL) || command.is_subcommand || extent.is_owned);
        let is_trusted = self.connection.caller.mode.contains(Mode::AUTHENTICATED) && self.routine.admits(command);
        if is_plain && is_trusted && self.rules.slots.is_none() {
            let (text, start) = (&self.run.text, self.connection.input.start);
            let opening = Opening::of(&text.input, start, &text.spans[extent.words.start as usize..]);
            opening.into_iter().for_each(|opening| self.routine.learn(opening, command));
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
