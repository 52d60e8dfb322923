//! One connection's state, on its own core.

use std::sync::Arc;

use super::holding::Hold;
use super::input::{Buffers, Input};
use super::output::Output;
use super::planner::Ending;
use super::transaction::Transaction;
use crate::clients::{Activity, Caller, Client, Message, Mode};
use crate::commands::{Command, Flag, Role};
use crate::config::{Config, OutputLimit};
use crate::order::{Link, Patience, Rewind, Run, Waiter};
use crate::placing::History;
use crate::resp::Args;
use crate::resp::request::Parser;
use crate::server::Rules;

/// A run starts at this many requests, and grows while their replies are small.
const FIRST_RUN_REQUESTS: usize = 64;
const MAX_RUN_REQUESTS: usize = 1024;
const RUN_REPLY_BYTES: usize = 512 << 10;
/// With this much unsent, a client's requests wait for it to read.
const PILED_OUTPUT_BYTES: usize = 16 << 20;
/// A client may send all of a pipeline before it reads. Rather than overflow, its requests then run up to this.
const MAX_PILED_OUTPUT_BYTES: usize = 1 << 30;
/// How long a blocked client still gets its reply after it has closed its end. After that it is taken to have gone.
const HALF_CLOSED_WAIT_MS: u64 = 500;
/// All that a client may make the server hold, each way, before it has authenticated.
pub const UNAUTHENTICATED_BYTES: usize = 20 << 10;

#[derive(Default)]
pub(super) enum State {
    #[default]
    Idle,
    /// Its run is in flight.
    Running,
    /// It is blocked on keys, until `timeout_ms`. Its timer is set for then, or for an earlier retry of its command. The
    /// waiter is taken once its cancellation has started.
    Waiting { waiter: Option<Arc<Waiter>>, timeout_ms: Option<u64>, timer_ms: Option<u64> },
    /// It waits for the reply of some other work, such as a `SAVE` or `WAIT`.
    Deferred,
    /// Its socket is being given up, for it to move to this core.
    Leaving(usize),
}

/// How far a connection is from gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Life {
    #[default]
    Open,
    /// The client sends no more. What it has sent still runs.
    InputEnded,
    /// Nothing more runs. What is unsent is still sent.
    Flushing,
    /// Nothing more is sent. It waits only for its run or its wait to end.
    Cut,
    /// Its socket is being closed.
    Gone,
}

pub(super) struct Connection {
    pub client: Arc<Client>,
    /// The core that it came to first.
    pub home: usize,
    pub history: History,
    /// The core that it is to move to, between two of its runs.
    pub destination: Option<usize>,
    pub caller: Caller,
    pub state: State,
    pub life: Life,
    pub input: Input,
    pub output: Output,
    pub transaction: Option<Box<Transaction>>,
    /// The transaction whose `EXEC` starts its run in flight, in case that is recalled.
    pub executed: Option<Box<Transaction>>,
    /// Where its last `MULTI` started in the input. Only the connection of a master has a use for that.
    pub multi_start: Option<usize>,
    /// Messages that came while its run was in flight.
    pub messages: Vec<Message>,
    /// See [`Message::Served`].
    pub awaits_reply: bool,
    /// Whether the input may hold a whole request.
    pub has_requests: bool,
    /// Whether the replies of the last run were dropped, and so also the one that it still waits for.
    pub is_muted: bool,
    /// Whether it is on the list of those to plan for.
    pub is_ready: bool,
    /// Whether it is on the list of those to send to or to close.
    pub is_dirty: bool,
    /// Why its next request is held back, if it is.
    pub hold: Option<Hold>,
    /// Whether its next request is a script that was undone, and so needs more than its keys.
    pub has_guessed_wrong: bool,
    /// The slow rounds that its next request has waited for.
    pub patience: Patience,
    /// How many of its next commands have been counted already, in a run that was recalled.
    pub recalled_commands: usize,
    /// Whether a reader is at work on one of its postponed reads, and whether it is in line for a slice.
    pub has_reader: bool,
    pub awaits_slice: bool,
    /// Of the keys on which it is blocked, or was a moment ago.
    pub link: Option<Arc<Link>>,
    /// Whether its socket is being read.
    pub is_reading: bool,
    /// The most requests for its next run.
    pub run_limit: usize,
    /// The epoch of the rules that it last sent requests under.
    pub epoch: u64,
    pub last_command: Option<&'static Command>,
    pub activity: Activity,
}

impl Connection {
    pub fn new(client: Arc<Client>, caller: Caller, epoch: u64) -> Connection {
        let activity = client.profile().activity;
        Connection {
            home: client.address().core.into(),
            history: History::default(),
            destination: None,
            client,
            caller,
            state: State::Idle,
            life: Life::Open,
            input: Input::default(),
            output: Output::default(),
            transaction: None,
            executed: None,
            multi_start: None,
            messages: Vec::new(),
            awaits_reply: false,
            has_requests: false,
            is_muted: false,
            is_ready: false,
            is_dirty: false,
            hold: None,
            has_guessed_wrong: false,
            patience: Patience::default(),
            recalled_commands: 0,
            has_reader: false,
            awaits_slice: false,
            link: None,
            is_reading: true,
            run_limit: FIRST_RUN_REQUESTS,
            epoch,
            last_command: None,
            activity,
        }
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle)
    }

    /// Whether the event loop has a socket for it.
    #[inline]
    pub fn has_socket(&self) -> bool {
        self.client.feed.is_none() && self.life != Life::Gone && !matches!(self.state, State::Leaving(_))
    }

    #[inline]
    pub fn receive(&mut self, bytes: &[u8], buffers: &mut Buffers, now_ms: u64) {
        self.input.push(bytes, buffers);
        self.has_requests = true;
        self.activity.last_active_ms = now_ms;
        self.activity.reads += 1;
        self.activity.total_input_bytes += bytes.len() as u64;
    }

    /// The memory of the commands that it has queued since `MULTI`.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.transaction.as_deref().map_or(0, Transaction::memory)
    }

    /// The transaction that `command` would run.
    #[inline]
    pub fn executed_by(&self, command: &Command) -> Option<&Transaction> {
        self.transaction.as_deref().filter(|_| command.role == Role::Exec)
    }

    /// Whether `test` holds for a request, or for any that it would run as `EXEC`.
    pub fn would_run(
        &self,
        command: &'static Command,
        args: Args,
        test: impl Fn(&'static Command, Args) -> bool,
    ) -> bool {
        let mut queued = self.executed_by(command).into_iter().flat_map(Transaction::iter);
        test(command, args) || queued.any(|(command, args)| test(command, args))
    }

    /// Has its `EXEC` fail, if it is in a transaction.
    pub fn doom_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            transaction.is_doomed = true;
        }
    }

    /// For one that is idle: whether a run should be planned for it.
    #[inline]
    pub fn may_plan(&self, config: &Config) -> bool {
        self.has_requests && self.hold.is_none() && !self.is_piled_up(config)
    }

    /// Lends its input to a run that is about to be planned.
    #[inline]
    pub fn begin_run(&mut self, run: &mut Run) {
        run.assign(self.client.clone(), self.caller);
        run.caller.mode.set(Mode::MUTED, self.caller.mode.intersects(Mode::REPLY_OFF | Mode::REPLY_SKIP));
        run.caller.mode.remove(Mode::REPLY_SKIP);
        run.text.input = self.input.lend();
    }

    /// `lent_bytes` is the length of the input that the run has.
    #[inline]
    pub fn end_planning(&mut self, lent_bytes: usize, ending: Ending) {
        self.input.pause(lent_bytes, ending == Ending::Drained);
        self.has_requests = ending != Ending::Drained && self.input.len() > 0;
        self.state = State::Running;
        self.publish();
    }

    /// For a run that has returned and still has the input, where its scripts on a guess start at `first_bytes`. Goes back
    /// to the first that was undone, if any, and says how many come before that.
    pub fn settle_guesses(&mut self, first_bytes: &[usize]) -> usize {
        let undone = self.client.take_undone_requests();
        let held = first_bytes.len() - undone;
        if let Some(&start) = first_bytes.get(held) {
            self.input.start = start;
            self.has_requests = true;
            self.has_guessed_wrong = true;
            self.activity.total_commands -= undone as u64;
        }
        held
    }

    /// For a run that has been recalled and still has the input: goes back to its first request.
    pub fn rewind(&mut self, run: &Run) {
        let Rewind { first_byte, commands } = run.rewind.expect("only such a run is recalled");
        self.input.start = first_byte;
        self.input.parser = Parser::default();
        self.transaction = self.executed.take();
        self.has_requests = true;
        self.recalled_commands += commands - run.guesses.len();
        self.activity.total_commands -= commands as u64;
    }

    /// Whether its input has ended, and none of it is left to run. A client that hangs up in a pause gives up what it
    /// has sent, as a blocked one does. An applier never does.
    #[inline]
    pub fn has_run_its_last(&self, rules: &Rules) -> bool {
        let gives_up =
            || self.hold == Some(Hold::Pause) && rules.pause.is_on() && !self.caller.mode.contains(Mode::APPLIER);
        self.life == Life::InputEnded && (!self.has_requests || gives_up())
    }

    #[inline]
    pub fn is_ready_to_close(&self) -> bool {
        let is_finished = self.life == Life::Cut || (self.life == Life::Flushing && self.output.len() == 0);
        is_finished && !self.has_reader && matches!(self.state, State::Idle | State::Deferred)
    }

    /// By the setting `timeout`.
    pub fn is_idle_too_long(&self, config: &Config, now_ms: u64) -> bool {
        let timeout_ms = u64::from(config.timeout_secs) * 1000;
        let may_be_silent = !self.is_idle()
            || self.hold.is_some()
            || (self.has_reader && !self.output.is_sending())
            || self.caller.mode.intersects(Mode::SUBSCRIBED | Mode::MONITOR | Mode::APPLIER | Mode::REPLICA);
        timeout_ms > 0 && !may_be_silent && now_ms > self.activity.last_active_ms + timeout_ms
    }

    /// Whether the time alone can do nothing to it before `until_ms`, apart from ending a blocking command.
    pub fn is_at_rest(&self, config: &Config, until_ms: u64) -> bool {
        self.life == Life::Open
            && matches!(self.state, State::Idle | State::Waiting { .. })
            && self.input.len() == 0
            && self.output.len() == 0
            && !self.is_idle_too_long(config, until_ms)
    }

    pub fn has_given_up_waiting(&self, now_ms: u64) -> bool {
        self.life == Life::InputEnded
            && self.is_blocked()
            && now_ms > self.activity.last_active_ms + HALF_CLOSED_WAIT_MS
    }

    /// Catches up with new rules, and says whether the user is still there.
    pub fn follow(&mut self, rules: &Rules, epoch: u64) -> bool {
        self.epoch = epoch;
        if rules.users.is_open() {
            self.caller.mode.insert(Mode::AUTHENTICATED);
        }
        rules.users.with_id(self.caller.user).is_some()
    }

    #[inline]
    pub fn output_limit(&self, config: &Config) -> OutputLimit {
        const UNAUTHENTICATED: OutputLimit =
            OutputLimit { hard_bytes: UNAUTHENTICATED_BYTES as u64, soft_bytes: 0, soft_seconds: 0 };
        match self.caller.mode {
            mode if !mode.contains(Mode::AUTHENTICATED) => UNAUTHENTICATED,
            mode if mode.contains(Mode::REPLICA) => config.replica_output_limit(),
            mode if mode.contains(Mode::SUBSCRIBED) => config.client_output_buffer_limit.pubsub,
            _ => config.client_output_buffer_limit.normal,
        }
    }

    /// Whether its requests should wait for it to read. A limit of the operator's is left to act instead.
    #[inline]
    fn is_piled_up(&self, config: &Config) -> bool {
        if self.output.due_bytes() <= PILED_OUTPUT_BYTES {
            return false;
        }
        let limit = self.output_limit(config);
        let has_limit = limit.hard_bytes != 0 || limit.soft_bytes != 0;
        let would_overflow = self.input.len() >= config.client_query_buffer_limit / 2;
        !has_limit && (!would_overflow || self.output.len() > MAX_PILED_OUTPUT_BYTES)
    }

    /// Whether it waits for something that may never come, unlike the end of a `SAVE`.
    fn is_blocked(&self) -> bool {
        match self.state {
            State::Waiting { .. } => true,
            State::Deferred => !self.last_command.is_some_and(|command| command.is(Flag::Admin)),
            State::Idle | State::Running | State::Leaving(_) => false,
        }
    }

    /// Whether its socket should be read. One that is blocked is, so that its hanging up is noticed. And a client that
    /// does not read its replies may be waiting to finish a write first.
    pub fn wants_input(&self, config: &Config, now_ms: u64) -> bool {
        !self.input.has_backlog()
            || self.life != Life::Open
            || self.is_blocked()
            || (self.is_piled_up(config) && self.output.is_unread(now_ms))
    }

    /// Sizes the next run by the replies to the last.
    #[inline]
    pub fn adapt_run_limit(&mut self, requests: usize, reply_bytes: usize) {
        if reply_bytes > RUN_REPLY_BYTES {
            self.run_limit = (requests * RUN_REPLY_BYTES / reply_bytes).max(1);
        } else if requests >= self.run_limit && reply_bytes < RUN_REPLY_BYTES / 2 {
            self.run_limit = (self.run_limit * 2).min(MAX_RUN_REQUESTS);
        }
    }

    /// Brings what other cores can see up to date.
    #[inline]
    pub fn publish(&mut self) {
        let transaction = self.transaction.as_deref();
        let mut profile = self.client.profile();
        profile.caller = self.caller;
        profile.caller.mode.set(Mode::IN_MULTI, transaction.is_some());
        self.activity.interest_bytes = profile.interest_bytes();
        profile.activity = Activity {
            last_command: self.last_command.map(Command::id),
            queued_commands: transaction.map_or(0, Transaction::len),
            queued_bytes: transaction.map_or(0, Transaction::memory),
            input_bytes: self.input.len(),
            output_bytes: self.output.len(),
            ..self.activity
        };
    }
}
