//! One run of one handler.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::long_reads::Postponement;
use super::replication::RoleChange;
use super::{Command, Flag, Handler, HeldCounts, Log, Report, Suspension, bad_subcommand};
use crate::clients::{Caller, Client, ClientAddress, Mode, Moment};
use crate::config::Config;
use crate::keyspace::{Expiry, Keys};
use crate::propagation::{ListenerCounts, Propagator};
use crate::replication::Bookmark;
use crate::resp::{Args, Error, Mark, Outcome, Replies};
use crate::server::{Rules, Server};
use crate::stats::latency::Cause;
use crate::stats::{CoreStats, Excess, Sampler, ticks};
use crate::types::{Value, hash_bytes};

/// The callers whose commands need more than a call of the handler. None of them can wait for a postponed read.
const NEEDS_CARE: Mode = Mode::APPLIER.union(Mode::IN_SCRIPT).union(Mode::RIGHTS_CHANGED);

/// All that a handler sees. The fields can be borrowed apart: a value in `keys` goes straight to `reply`.
pub struct Call<'a> {
    pub command: &'static Command,
    /// The request, with its cursor after the name of the command or subcommand.
    pub args: Args<'a>,
    pub keys: &'a mut Keys,
    pub reply: &'a mut Replies,
    pub log: &'a mut Log,
    pub caller: &'a mut Caller,
    pub client: &'a Arc<Client>,
    /// The settings are `rules.config`.
    pub rules: &'a Rules,
    pub server: &'a Arc<Server>,
    pub context: &'a mut CallContext,
}

/// What passes between a handler and the core that runs it, apart from keys and replies.
#[derive(Default)]
pub struct CallContext {
    pub core: usize,
    pub ticket: u64,
    /// The propagator, which is in hand for a command that is flagged `Propagator`, or that takes everything.
    pub propagator: Option<Box<Propagator>>,
    /// Whether the round's effects reach the propagator, in hand or afterwards.
    pub is_propagated: bool,
    /// What the shards of a split round have reported for a [`Survey`](super::Survey), and what the propagator has.
    pub reports: Vec<Report>,
    pub listener_counts: Option<ListenerCounts>,
    /// Whether the command is inside a transaction or a script, where it cannot wait.
    pub is_nested: bool,
    /// Whether no request has been planned that is to run after this round.
    pub is_exclusive: bool,
    /// Whether the command is being run again for a client that it blocked.
    pub is_retry: bool,
    /// Whether the round has outgrown `maxmemory` since its requests were admitted.
    pub is_out_of_memory: bool,
    /// The id of the last client in this round whose script was undone. Its requests from that one on get no reply.
    pub undone_client: Option<u64>,
    /// See [`Command::string_at`].
    pub big_string: Option<Value>,
    pub suspension: Option<Suspension>,
    /// The longest read that is done at once, if any can be [postponed](super::long_reads) here.
    pub quick_steps: Option<usize>,
    pub postponement: Option<Postponement>,
    /// The rules that hold from the end of this command on.
    pub amended: Option<Box<Rules>>,
    /// Replies to suspended clients, which leave with a job's round, once the AOF has what the job wrote.
    pub answers: Vec<(ClientAddress, Replies)>,
    /// When the last command ended, and so when the next starts: one reading of the clock for each.
    pub lap_ticks: u64,
    /// A command that takes this long is looked at more closely.
    pub slow_ticks: u64,
    /// So is one whose request, with the replies so far, has this many bytes. Zero means every command.
    pub large_bytes: usize,
    pub sampler: Sampler,
    pub script_calls: Option<ScriptCalls>,
    /// When `TIME` last ran on this core, and what it said.
    pub told_time_us: Option<(Moment, u64)>,
}

/// The commands that one client's scripts have called in this round. The client gets the count when this drops.
pub struct ScriptCalls {
    client: Arc<Client>,
    count: u64,
}

impl Drop for ScriptCalls {
    fn drop(&mut self) {
        self.client.script_calls.fetch_add(self.count, Ordering::Relaxed);
    }
}

impl Call<'_> {
    #[inline]
    pub fn stats(&self) -> &CoreStats {
        self.server.stats.core(self.context.core)
    }

    /// This command's place in the order.
    pub fn moment(&self) -> Moment {
        Moment { ticket: self.context.ticket, unit: self.keys.journal.position.unit }
    }

    /// Whether the command comes from the AOF or a master, where it has been judged already.
    #[inline]
    pub fn is_replayed(&self) -> bool {
        self.caller.mode.contains(Mode::APPLIER)
    }

    pub fn propagator(&mut self) -> &mut Propagator {
        self.context.propagator()
    }

    /// The time on the cores' clock, which never steps.
    pub fn steady_ms(&self) -> u64 {
        self.keys.now_ms.saturating_add_signed(-self.rules.clock_step_ms)
    }

    /// Refuses a subcommand that has more than so many words after its name.
    pub fn takes_at_most(&self, count: usize) -> Outcome {
        if self.args.total() <= 2 + count { Ok(()) } else { Err(bad_subcommand(self.args)) }
    }

    /// The rules to come, for an `Exclusive` command to change. If it then fails, they are dropped.
    pub fn amend(&mut self) -> &mut Rules {
        assert!(self.command.is(Flag::Exclusive), "a command that changes the rules declares so");
        self.context.amended.get_or_insert_with(|| Box::new(self.rules.clone()))
    }

    /// Runs another command as part of this one, with its reply in `reply`, and says whether it succeeded. Its
    /// statistics go to `held`, if that is given.
    pub fn nest(
        &mut self,
        command: &'static Command,
        args: Args,
        caller: &mut Caller,
        reply: &mut Replies,
        held: Option<&mut HeldCounts>,
    ) -> bool {
        if held.is_none() {
            self.count_script_calls(1);
        }
        let outer_lap_ticks = std::mem::replace(&mut self.context.lap_ticks, ticks::now());
        let was_nested = std::mem::replace(&mut self.context.is_nested, true);
        let Call { keys, log, client, rules, server, context, .. } = self;
        let succeeded = Call { command, args, keys, reply, log, caller, client, rules, server, context }.run_holding(
            command.run,
            true,
            false,
            held,
        );
        self.context.lap_ticks = outer_lap_ticks;
        self.context.is_nested = was_nested;
        self.keys.db = self.caller.db;
        succeeded
    }

    pub(super) fn count_script_calls(&mut self, count: u64) {
        match &mut self.context.script_calls {
            Some(calls) if Arc::ptr_eq(&calls.client, self.client) => calls.count += count,
            other => *other = Some(ScriptCalls { client: self.client.clone(), count }),
        }
    }

    /// Runs the handler, with all that goes with it, and says whether it succeeded. `counts` is false
    /// for what is not a call of its own: a later key of a request that was split.
    #[inline(always)]
    pub fn run(&mut self, counts: bool) -> bool {
        self.run_as(self.command.run, counts)
    }

    /// As [`Call::run`], with another handler than the command's own.
    #[inline(always)]
    pub fn run_as(&mut self, handler: Handler, counts: bool) -> bool {
        self.run_holding(handler, counts, false, None)
    }

    /// As [`Call::run`], for a command that may wait for keys. As in Redis, it counts as a call once its wait is over.
    #[inline(never)]
    pub fn run_or_wait(&mut self) -> bool {
        self.run_holding(self.command.run, !self.context.is_retry, true, None)
    }

    #[inline(always)]
    fn run_holding(
        &mut self,
        handler: Handler,
        mut counts: bool,
        may_wait: bool,
        mut held: Option<&mut HeldCounts>,
    ) -> bool {
        let request = self.args.from(0);
        let mark = self.reply.mark();
        let changes = self.keys.journal.changes;
        self.enter();

        let has_output_limit = self.rules.config.client_output_buffer_limit.normal.hard_bytes != 0;
        let needs_care = self.caller.mode.intersects(NEEDS_CARE);
        let outcome = if needs_care | has_output_limit { self.run_with_care(handler, mark) } else { handler(self) };

        if self.keys.journal.audience.log {
            let changed = self.keys.journal.changes != changes && self.command.is(Flag::Write);
            self.log.finish(&mut self.keys.journal, self.keys.db, changed.then_some(request));
            // The write guard has noted what it opened, and that is all for the usual write.
            if self.context.is_nested || (self.command.is(Flag::Write) && !(changed && self.command.sole_key.is_some()))
            {
                self.note_keys_as_read(request);
            }
        }
        if self.keys.journal.audience.tracking | self.keys.journal.audience.monitors {
            self.note_for_listeners(request, counts);
        }
        if self.context.propagator.is_some() {
            self.context.propagate(self.keys, self.server);
        }
        if let Err(error) = &outcome {
            if self.is_undone() {
                self.reply.truncate(mark);
                self.context.lap_ticks = ticks::now();
                return false;
            }
            if self.context.postponement.is_some() {
                self.count_postponed(mark);
                counts = false;
            } else {
                self.fail(error, mark, held.as_deref_mut());
            }
        }
        if self.rules.config.command_accounting {
            let waits = may_wait && matches!(self.context.suspension, Some(Suspension::Keys(_)));
            let ends_wait = may_wait && self.context.is_retry;
            self.account(request, mark, (!waits).then_some(counts || ends_wait), held);
        } else if !self.command.is(Flag::Fast) {
            self.context.lap_ticks = ticks::now();
        }
        outcome.is_ok()
    }

    /// A read counts as a call at its place in the order, but its duration is known only when it has been answered.
    #[cold]
    fn count_postponed(&mut self, mark: Mark) {
        self.reply.truncate(mark);
        self.stats().counters.postponed_reads.add(1);
        self.stats().commands[self.command.id()].calls.add(self.rules.config.command_accounting.into());
    }

    /// Makes the reply to a read alone. All else that goes with it was done when it was postponed.
    pub fn answer(&mut self, handler: impl FnOnce(&mut Call) -> Outcome) {
        let mark = self.reply.mark();
        self.enter();
        if let Err(error) = self.run_within_limit(handler, mark) {
            self.fail(&error, mark, None);
        }
    }

    /// Charges a postponed read with the time that its slices have taken, and with its reply.
    pub fn account_answer(&mut self, elapsed_ticks: u64, streamed_bytes: usize) {
        if !self.rules.config.command_accounting {
            return;
        }
        let id = self.command.id();
        self.stats().commands[id].ticks.add(elapsed_ticks);
        if self.rules.config.latency_tracking {
            self.stats().record_duration(id, elapsed_ticks);
        }
        // A trace has it already, in its place.
        let request = self.args.from(0);
        if !self.rules.is_slowlog_a_trace() {
            self.note_slowness(request, elapsed_ticks);
        }
        let reply_bytes = streamed_bytes + self.reply.len();
        self.note_size(request, Excess::LargeReply, reply_bytes);
        self.charge_keys(request, elapsed_ticks, reply_bytes);
    }

    #[inline(always)]
    pub(super) fn enter(&mut self) {
        self.args = self.args.from(1 + usize::from(self.command.is_subcommand));
        self.reply.protocol = self.caller.protocol;
        self.keys.db = self.caller.db;
        self.keys.touches = !self.caller.mode.contains(Mode::NO_TOUCH);
    }

    #[cold]
    fn fail(&mut self, error: &Error, mark: Mark, held: Option<&mut HeldCounts>) {
        match held {
            Some(held) => held.add_failure(self.command, error),
            None => self.stats().count_failure(self.command.id(), error.text()),
        }
        self.context.amended = None;
        self.reply.truncate(mark);
        self.reply.error(error.text());
    }

    /// Whether its connection will plan this request again, so that it is as if it had not come yet.
    #[inline]
    pub fn is_undone(&self) -> bool {
        self.context.undone_client.is_some_and(|id| id == self.client.id())
    }

    /// Counts a command that this one was not let run.
    #[cold]
    pub fn count_refusal(&self, command: Option<&Command>, error: &Error) {
        match command {
            Some(command) => self.stats().count_refusal(command.id(), error.text()),
            None => self.stats().count_error(error.text()),
        }
    }

    #[inline(always)]
    pub(super) fn count_call(&self, command: &Command, elapsed_ticks: u64, counts: bool) {
        let stats = self.stats();
        let id = command.id();
        let counters = &stats.commands[id];
        counters.calls.add(counts.into());
        counters.ticks.add(elapsed_ticks);
        if counts && self.rules.config.latency_tracking {
            stats.record_duration(id, elapsed_ticks);
        }
    }

    /// Charges the time since the last command ended to this one. Without `counts`, its statistics stay as they are.
    #[inline(always)]
    fn account(&mut self, request: Args, mark: Mark, counts: Option<bool>, mut held: Option<&mut HeldCounts>) {
        let now_ticks = ticks::now();
        let elapsed_ticks = now_ticks.saturating_sub(std::mem::replace(&mut self.context.lap_ticks, now_ticks));
        match (&mut held, counts) {
            (Some(held), _) => held.add_call(self.command, elapsed_ticks),
            (None, Some(counts)) => self.count_call(self.command, elapsed_ticks, counts),
            (None, None) => {}
        }
        let cause = || if self.command.is(Flag::Fast) { Cause::FAST_COMMAND } else { Cause::COMMAND };
        self.server.note_delay(cause, elapsed_ticks);
        if request.extent_bytes() + self.reply.len() >= self.context.large_bytes {
            self.account_traffic(request, mark, elapsed_ticks);
        }
        if elapsed_ticks >= self.context.slow_ticks {
            match held {
                Some(held) => held.add_slow_call(self.command, request, elapsed_ticks),
                None => self.note_slowness(request, elapsed_ticks),
            }
        }
        if self.context.sampler.is_due() {
            self.sample_key(request);
        }
    }

    /// What a script calls is part of the script's own traffic.
    #[inline(never)]
    fn account_traffic(&mut self, request: Args, mark: Mark, elapsed_ticks: u64) {
        if self.caller.mode.contains(Mode::IN_SCRIPT) {
            return;
        }
        let reply_bytes = self.reply.len_since(mark);
        if self.rules.config.cluster_slot_stats_enabled {
            self.charge_slot(request, elapsed_ticks, reply_bytes);
        }
        let request_bytes = request.encoded_bytes();
        self.note_size(request, Excess::LargeRequest, request_bytes);
        if self.context.postponement.is_none() {
            self.note_size(request, Excess::LargeReply, reply_bytes);
        }
        self.charge_keys(request, elapsed_ticks, reply_bytes + if self.context.is_retry { 0 } else { request_bytes });
    }

    #[inline(never)]
    fn note_keys_as_read(&mut self, request: Args) {
        let journal = &mut self.keys.journal;
        self.command.for_each_key(request, |index, _| journal.touch(hash_bytes(request.word(index)), false));
    }

    #[inline(never)]
    fn note_for_listeners(&mut self, request: Args, counts: bool) {
        if self.caller.mode.contains(Mode::TRACKING) {
            self.note_reads(request);
        }
        if self.keys.journal.audience.monitors && counts && !self.command.is(Flag::SkipMonitor) {
            self.show_to_monitors(request);
        }
    }

    /// The size of reply for which the client is closed.
    pub(super) fn output_limit_bytes(&self) -> Option<NonZeroUsize> {
        let is_exempt = Mode::IN_SCRIPT | Mode::SUBSCRIBED | Mode::REPLICA | Mode::MUTED | Mode::DEAF;
        let bytes = self.rules.config.client_output_buffer_limit.normal.hard_bytes as usize;
        NonZeroUsize::new(bytes).filter(|_| !self.caller.mode.intersects(is_exempt))
    }

    /// Runs the handler for an applier, or for a caller that cannot take a reply of any size.
    #[inline(never)]
    fn run_with_care(&mut self, handler: Handler, mark: Mark) -> Outcome {
        let quick_steps = self.context.quick_steps;
        if self.caller.mode.intersects(NEEDS_CARE) {
            self.context.quick_steps = None;
        }
        let outcome = match self.is_replayed() {
            true => self.replay(handler),
            false => super::access::recheck(self).and_then(|()| self.run_within_limit(handler, mark)),
        };
        self.context.quick_steps = quick_steps;
        outcome
    }

    fn run_within_limit(&mut self, handler: impl FnOnce(&mut Call) -> Outcome, mark: Mark) -> Outcome {
        let is_script = self.caller.mode.contains(Mode::IN_SCRIPT);
        let limit =
            if is_script { NonZeroUsize::new(self.rules.config.lua_memory_limit) } else { self.output_limit_bytes() };
        let Some(limit) = limit else { return handler(self) };
        let outer = self.reply.push_limit(limit);
        let outcome = handler(self);
        if self.reply.pop_limit(outer) && outcome.is_ok() {
            // What the command did stands, so this is no failure of its own.
            self.reply.truncate(mark);
            self.reply.error(Error::NOT_ENOUGH_MEMORY.text());
            if is_script {
                self.stats().count_error(Error::NOT_ENOUGH_MEMORY.text());
            } else {
                self.server.close_for_overflow(self.client, self.context.core);
            }
        }
        outcome
    }

    /// Runs the handler for an applier, whose stream holds its own deletions and cannot wait.
    fn replay(&mut self, handler: Handler) -> Outcome {
        let expiry = std::mem::replace(&mut self.keys.expiry, Expiry::Ignore);
        let was_nested = std::mem::replace(&mut self.context.is_nested, true);
        let outcome = if self.rules.slots.is_some() { super::cluster::replay(self, handler) } else { handler(self) };
        self.keys.expiry = expiry;
        self.context.is_nested = was_nested;
        if self.command.is(Flag::Session)
            && let Some(feed) = &self.client.feed
        {
            feed.select(self.caller.db);
        }
        if let (Err(error), Some(feed)) = (&outcome, &self.client.feed)
            && !self.caller.mode.contains(Mode::IN_SCRIPT)
        {
            self.command.fail_in_replay(feed, error);
        }
        outcome
    }
}

impl CallContext {
    /// Works out which commands are to be looked at more closely, so that the rest pay two comparisons.
    #[inline]
    pub fn set_thresholds(&mut self, config: &Config, server: &Server) {
        /// More than a request has before its first word and after its last.
        const FRAMING_BYTES: u64 = 32;
        self.slow_ticks = ticks::from_micros(Excess::Slow.threshold(config));
        self.large_bytes = if config.cluster_slot_stats_enabled || server.key_costs.is_collecting() {
            0
        } else {
            let least_bytes = Excess::LargeRequest.threshold(config).min(Excess::LargeReply.threshold(config));
            least_bytes.saturating_sub(FRAMING_BYTES) as usize
        };
    }

    pub fn propagator(&mut self) -> &mut Propagator {
        self.propagator.as_mut().expect("work that uses the propagator declares so")
    }

    /// Where the replication stream stands, between two units of an exclusive round.
    pub fn bookmark(&mut self, server: &Server) -> Option<Bookmark> {
        self.propagator().log.replicas.flush();
        server.lock_replication().bookmark()
    }

    /// In an exclusive round, whose rules so far are `rules`.
    pub fn role_change<'a>(&'a mut self, rules: &Rules, server: &'a Arc<Server>) -> RoleChange<'a> {
        let propagator = self.propagator.as_mut().expect("an exclusive round has the propagator");
        RoleChange { server, propagator, rules: self.amended.get_or_insert_with(|| Box::new(rules.clone())) }
    }

    /// Hands the effects so far to the propagator, if it is in hand, so that they precede what it is asked next.
    #[inline]
    pub fn propagate(&mut self, keys: &mut Keys, server: &Server) {
        if let Some(propagator) = self.propagator.as_mut().filter(|_| !keys.journal.effects.is_empty()) {
            propagator.observe(self.ticket, &keys.journal.effects, &server.mailboxes);
            if let Some(node) = server.cluster.get() {
                node.forward(keys.journal.effects.iter());
            }
            keys.journal.effects.clear();
        }
    }
}
