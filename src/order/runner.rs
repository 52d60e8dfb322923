//! Runs requests against whatever shards are in hand.

use std::sync::Arc;

use super::blocked::{self, Waiter};
use super::checkpoint::{Checkpoint, Upcoming, Verdict, only_reads};
use super::executor::RUNNING;
use super::part::{Part, Step};
use super::prefetch::Lookup;
use super::round::{Served, SideEffects};
use super::run::{Plan, PlannedRequest, Run, Suspended};
use super::waiting::RunFilter;
use super::{Job, JobContext, Patience, PostponedRead, eviction, postponed, prefetch, resharding};
use crate::clients::{Caller, Client, ClientAddress};
use crate::commands::{Call, CallContext, Command, Flag, Log, Request, Suspension, transactions};
use crate::fiber;
use crate::keyspace::{Keys, Position, Usage};
use crate::memory::{Burst, HomeGuard};
use crate::resp::{Args, Error, Replies, Span};
use crate::server::{Rules, Server};
use crate::stats::ticks;
use crate::types::string::Text;

pub(super) struct Runner {
    pub server: Arc<Server>,
    pub keys: Keys,
    pub context: CallContext,
    served: Vec<Served>,
    pub follow_up_jobs: Vec<Job>,
    pub checkpoint: Checkpoint,
    log: Log,
    burst: Burst,
    pub start_ticks: u64,
    /// The journal's count of changes when their growth was last paid for, or `None` under a new limit.
    settled_changes: Option<u64>,
    /// That count when the server was last told of it.
    reported_changes: u64,
}

impl Runner {
    pub fn new(server: Arc<Server>, core: usize) -> Runner {
        let keys = Keys::new(server.shard_count());
        let context =
            CallContext { core, quick_steps: Some(server.environment.quick_steps()), ..CallContext::default() };
        Runner {
            server,
            keys,
            context,
            served: Vec::new(),
            follow_up_jobs: Vec::new(),
            checkpoint: Checkpoint::default(),
            log: Log::default(),
            burst: Burst::default(),
            start_ticks: 0,
            settled_changes: Some(0),
            reported_changes: 0,
        }
    }

    /// Gets ready for the work of one ticket.
    #[inline]
    pub fn start(&mut self, ticket: u64, now_ms: u64, rules: &Rules) {
        self.context.ticket = ticket;
        self.keys.journal.ticket = ticket;
        self.context.undone_client = None;
        self.start_ticks = ticks::now();
        self.context.lap_ticks = self.start_ticks;
        self.keys.now_ms = now_ms;
        self.start_checkpoint(now_ms, rules);
        self.follow(rules);
    }

    #[inline]
    fn follow(&mut self, rules: &Rules) {
        self.keys.journal.audience = rules.audience();
        self.keys.expiry = rules.expiry();
        self.context.set_thresholds(&rules.config, &self.server);
        self.keys.usage = Usage::under(&rules.config, || self.server.budget.epoch());
        self.log.is_on = self.keys.journal.audience.log;
    }

    /// Moves what the work has left behind to `side_effects`, which is empty, and says whether there was anything.
    #[inline]
    pub fn finish(&mut self, side_effects: &mut SideEffects, undurable_runs: RunFilter) -> bool {
        self.context.propagate(&mut self.keys, &self.server);
        self.context.script_calls = None;
        let changes = self.keys.journal.changes;
        self.server
            .activity
            .add_changes(self.context.core, changes - std::mem::replace(&mut self.reported_changes, changes));
        let has_effects = !self.keys.journal.effects.is_empty();
        if has_effects {
            std::mem::swap(&mut self.keys.journal.effects, &mut side_effects.effects);
        }
        let has_touches = !self.keys.journal.touches.is_empty();
        if has_touches {
            std::mem::swap(&mut self.keys.journal.touches, &mut side_effects.touches);
        }
        let has_others = !self.served.is_empty() || !self.follow_up_jobs.is_empty();
        if has_others {
            side_effects.served.append(&mut self.served);
            side_effects.follow_up_jobs.append(&mut self.follow_up_jobs);
        }
        if let Some(shard) = self.keys.sole_shard() {
            self.server.loads.note_shard_work(shard, ticks::now().saturating_sub(self.start_ticks));
        }
        if undurable_runs != RunFilter::NONE {
            side_effects.undurable_runs = undurable_runs;
        }
        has_effects || has_touches || has_others || undurable_runs != RunFilter::NONE
    }

    /// Has the reply for a blocked client leave with the round.
    pub fn serve(&mut self, address: ClientAddress, reply: Replies) {
        self.served.push(Served { address, reply, unit: self.keys.journal.position.unit });
    }

    /// The caller has told the journal whose it is.
    #[inline]
    pub fn call<'a>(
        &'a mut self,
        command: &'static Command,
        args: Args<'a>,
        client: &'a Arc<Client>,
        caller: &'a mut Caller,
        reply: &'a mut Replies,
        rules: &'a Rules,
    ) -> Call<'a> {
        let Runner { server, keys, context, log, .. } = self;
        Call { command, args, keys, reply, log, caller, client, rules, server, context }
    }

    /// Runs one shard's part of a split round.
    pub fn run_part(&mut self, runs: &[Box<Run>], part: &mut Part, rules: &Rules) {
        part.open(runs);
        let Part { steps, copies, replies, bounds, postponed, reports, is_spread, .. } = part;
        let mut room = [Span::default(); 3];
        let mut rest = &steps[..];
        let copies = &*copies;
        self.keys.journal.position = Position::BEFORE_ROUND;
        while !rest.is_empty() {
            let lookups = rest.iter().map(|step| Some(step.lookup(&runs[step.run as usize], copies)));
            let batch;
            (batch, rest) = rest.split_at(prefetch::next_batch(&mut self.keys, &mut self.burst, lookups));
            fiber::steps(batch.len());
            for step in batch {
                let run = &runs[step.run as usize];
                let mut verdict = Verdict::Run;
                self.end_unit_before(step.position, rules);
                if self.is_check_due(replies.mark().copied_bytes()) {
                    let first = steps.partition_point(|other| other.run < step.run);
                    let reply_bytes = replies.mark().copied_bytes() - bounds[first].copied_bytes();
                    verdict = self.check_step(step, run, reply_bytes, rules);
                }
                self.keys.journal.position = step.position;
                self.context.is_nested = step.is_nested;
                self.keys.journal.client = run.client_id;
                RUNNING.set((Some(step.command), run.client_id));
                let args = step.args(run, copies, &mut room);
                let caller = &mut run.caller.clone();
                if let Some(index) = step.routed_key_index() {
                    self.keys.set_routed_key(args.word(index));
                } else if let Some(survey) = step.command.survey {
                    let report = self.call(step.command, args, run.client(), caller, replies, rules).report(survey);
                    reports.push_back(report);
                    bounds.push(replies.mark());
                    continue;
                }
                let has_succeeded = verdict == Verdict::Run
                    && self.call(step.command, args, run.client(), caller, replies, rules).run(step.key_index <= 1);
                if !has_succeeded
                    && let Some(read) =
                        self.follow_verdict(verdict, step.command, args, run.client(), caller, replies, rules)
                {
                    postponed.push_back((bounds.len() - 1, read));
                }
                bounds.push(replies.mark());
            }
        }
        self.end_round(*is_spread, rules);
    }

    #[cold]
    fn check_step(&mut self, step: &Step, run: &Run, reply_bytes: usize, rules: &Rules) -> Verdict {
        let upcoming = Upcoming {
            // The replies to the keys of one request are small, and the origin needs each of them.
            command: (step.key_index == 0).then_some(step.command),
            client: run.client(),
            caller: run.caller,
            starts_unit: self.keys.journal.position.unit != step.position.unit,
            is_whole: !step.is_nested,
            is_read: !step.is_nested && only_reads(step.command),
            is_alone: run.requests.len() == 1,
            is_spread: run.is_spread(),
            reply_bytes,
        };
        self.check(&upcoming, rules)
    }

    /// Deals with a request that a checkpoint has not simply let run, or that has run and not succeeded. Returns it if it
    /// is postponed.
    #[cold]
    #[expect(clippy::too_many_arguments, reason = "as for a call")]
    fn follow_verdict(
        &mut self,
        verdict: Verdict,
        command: &'static Command,
        args: Args,
        client: &Arc<Client>,
        caller: &mut Caller,
        replies: &mut Replies,
        rules: &Rules,
    ) -> Option<Box<PostponedRead>> {
        let mark = replies.mark();
        match verdict {
            Verdict::Run | Verdict::Skip => {}
            Verdict::Refuse => self.refuse(command, &Error::OUT_OF_MEMORY, replies),
            Verdict::Postpone if postponed::may_copy_much(&mut self.keys, command, args, *caller) => {
                self.call(command, args, client, caller, replies, rules).run_as(postponed::touch_keys, true);
            }
            Verdict::Postpone | Verdict::Discard => {
                _ = self.call(command, args, client, caller, replies, rules).run(true)
            }
        }
        if verdict == Verdict::Discard {
            replies.truncate(mark);
            self.context.postponement = None;
        }
        self.take_postponed(command, args, client, *caller)
    }

    fn refuse(&self, command: &Command, error: &Error, replies: &mut Replies) {
        self.server.stats.core(self.context.core).count_refusal(command.id(), error.text());
        replies.error(error.text());
    }

    /// Wakes the blocked clients that the last command fed, and then pays for what the round wrote or for a new limit on memory.
    #[inline]
    fn end_round(&mut self, is_spread: bool, rules: &Rules) {
        if !self.keys.journal.fed.is_empty() {
            self.check_clock(is_spread, rules);
            blocked::wake_waiters(self, rules);
        }
        let changes = self.keys.journal.changes;
        let settled = self.settled_changes.replace(changes);
        if settled != Some(changes) && rules.memory_limit().is_some() && self.is_settling_due() {
            let unpaid = settled.map_or(0, |settled| changes - settled);
            self.keys.journal.position = Position { unit: u32::MAX - 1, step: 0 };
            let catch_up = self
                .apart_from_clients(rules, |runner| eviction::settle(&mut runner.keys, rules, &runner.server, unpaid));
            self.follow_up_jobs.extend(catch_up);
        }
    }

    /// Does work of the server's own, such as eviction, after the last command or transaction.
    pub fn apart_from_clients<T>(&mut self, rules: &Rules, work: impl FnOnce(&mut Runner) -> T) -> T {
        self.keys.journal.client = 0;
        self.keys.journal.position.unit |= 1;
        let result = work(self);
        blocked::wake_waiters(self, rules);
        result
    }

    /// If the step at `next` starts another command or transaction, the blocked clients that the last one fed go first.
    #[inline]
    fn end_unit_before(&mut self, next: Position, rules: &Rules) {
        if !self.keys.journal.fed.is_empty() && self.keys.journal.position.unit != next.unit {
            self.check_clock(self.keys.lag_ms > 0, rules);
            blocked::wake_waiters(self, rules);
        }
    }

    /// Runs whole runs, with all that they need in hand. Their commands may replace `rules`.
    pub fn run_joint(&mut self, runs: &mut [Box<Run>], rules: &mut Arc<Rules>) {
        let mut prefetched = 0;
        let mut has_piece = false;
        self.keys.journal.position = Position::BEFORE_ROUND;
        for at in 0..runs.len() {
            has_piece |= runs[at].piece_of.is_some();
            self.context.is_exclusive = runs[at].needs.is_exclusive;
            if runs[at].has_big_request {
                self.take_big_string(&mut runs[at]);
            }
            let mut index = 0;
            while index < runs[at].requests.len() {
                if prefetched == 0 {
                    let later = runs[at + 1..].iter().flat_map(|run| lookups(run, 0));
                    let lookups = lookups(&runs[at], index).chain(later);
                    prefetched = prefetch::next_batch(&mut self.keys, &mut self.burst, lookups);
                    fiber::steps(prefetched);
                }
                let run = &mut *runs[at];
                let first = index;
                let end = run.requests.len().min(first + prefetched);
                while index < end {
                    let position = Position { unit: run.unit_at(run.requests[index].unit), step: 0 };
                    self.end_unit_before(position, rules);
                    let skipped = if self.is_check_due(run.replies.mark().copied_bytes()) {
                        self.check_and_run_request(run, index, position, rules)
                    } else {
                        self.keys.journal.position = position;
                        self.run_request(run, index, rules)
                    };
                    index += 1 + skipped as usize;
                }
                prefetched = prefetched.saturating_sub(index - first);
            }
            self.context.big_string = None;
            runs[at].ended_ticks = self.context.lap_ticks;
        }
        self.context.is_exclusive = false;
        self.end_round(has_piece, rules);
    }

    /// As [`Runner::run_request`], by way of a checkpoint.
    #[cold]
    fn check_and_run_request(
        &mut self,
        run: &mut Run,
        index: usize,
        position: Position,
        rules: &mut Arc<Rules>,
    ) -> u32 {
        let request = &run.requests[index];
        let client = run.client.as_ref().expect("a run in use has a client");
        // What changes the rules or waits is the last of its run, so nothing would be saved.
        let command = request.command().filter(|command| !command.is_any([Flag::Exclusive, Flag::Blocking]));
        let starts_unit = request.unit as usize == index;
        let reply_bytes = run.replies.mark().copied_bytes();
        let upcoming = Upcoming {
            command,
            client,
            caller: run.caller,
            starts_unit,
            is_whole: starts_unit,
            is_read: starts_unit && command.is_some_and(only_reads),
            is_alone: run.requests.len() == 1,
            is_spread: run.piece_of.is_some(),
            reply_bytes,
        };
        let verdict = self.check(&upcoming, rules);
        self.keys.journal.position = position;
        match &request.action {
            Plan::Call(command, extent) if verdict != Verdict::Run => {
                self.context.is_nested = !starts_unit;
                self.keys.journal.client = run.client_id;
                let args = run.text.args(extent);
                let caller = &mut run.caller;
                let replies = &mut run.replies;
                if let Some(read) = self.follow_verdict(verdict, command, args, client, caller, replies, rules) {
                    run.postponed.push((run.replies.mark(), read));
                }
                0
            }
            &Plan::Begin(count) if self.must_refuse(run.caller) => {
                let mut queued =
                    run.requests[index + 1..].iter().take(count as usize).filter_map(PlannedRequest::command);
                if !queued.any(|command| command.is(Flag::DenyOom)) {
                    return self.run_request(run, index, rules);
                }
                let exec = run.requests[index + 1 + count as usize].command().expect("a transaction ends in EXEC");
                let error =
                    Error::quoting("EXECABORT Transaction discarded because of: ", Error::OUT_OF_MEMORY.text(), "");
                self.refuse(exec, &error, &mut run.replies);
                count
            }
            _ => self.run_request(run, index, rules),
        }
    }

    /// Moves the string of a big `SET` out of the input, so that it is never held twice.
    #[cold]
    fn take_big_string(&mut self, run: &mut Run) {
        let [PlannedRequest { action: Plan::Call(command, extent), .. }] = &run.requests[..] else { return };
        let is_read_again = self.keys.journal.audience.log || self.keys.journal.audience.monitors;
        if let Some(index) = command.string_at.filter(|_| !is_read_again && !extent.is_owned) {
            let Span { start, len } = run.text.spans[extent.words.start as usize + usize::from(index)];
            let _visit = HomeGuard::to(self.keys.owner(run.text.args(extent).word(1)).slabs.home());
            self.context.big_string = Text::take_big(&mut run.text.input[start as usize..][..len as usize]);
        }
    }

    /// Runs a request whole, and returns how many of those after it are not to run.
    #[inline(always)]
    pub fn run_request(&mut self, run: &mut Run, index: usize, rules: &mut Arc<Rules>) -> u32 {
        let request = &run.requests[index];
        let client = run.client.as_ref().expect("a run in use has a client");
        match &request.action {
            Plan::Say(reply) => run.replies.raw(reply),
            &Plan::Begin(count) if transactions::is_spoiled(&mut self.keys, client, run.caller) => {
                run.replies.protocol = run.caller.protocol;
                run.replies.null_array();
                return count;
            }
            &Plan::Begin(count) => run.replies.array(count as usize),
            Plan::Guard(_) => return resharding::run_guard(self, run, index, rules),
            Plan::Call(command, extent) => {
                let args = run.text.args(extent);
                self.context.is_nested = request.unit as usize != index;
                self.keys.journal.client = run.client_id;
                RUNNING.set((Some(command), run.client_id));
                let may_suspend = command.is_any([Flag::Blocking, Flag::Exclusive]);
                let mut call = self.call(command, args, client, &mut run.caller, &mut run.replies, rules);
                let has_succeeded = if may_suspend { call.run_or_wait() } else { call.run(true) };
                if !has_succeeded && let Some(read) = self.take_postponed(command, args, client, run.caller) {
                    run.postponed.push((run.replies.mark(), read));
                }
                if may_suspend {
                    let request = Request { command, args, caller: run.caller, client };
                    run.suspended = self.suspend(request, client);
                }
                self.adopt_amendment(rules);
            }
        }
        0
    }

    /// Acts on a handler's wish to wait.
    fn suspend(&mut self, request: Request, client: &Arc<Client>) -> Option<Suspended> {
        Some(match self.context.suspension.take()? {
            Suspension::Keys(wait) => Suspended::Keys {
                timeout_ms: wait.timeout.0,
                waiter: Waiter::enlist(request, client, *wait, &mut self.keys),
            },
            Suspension::Deferred => Suspended::Deferred,
        })
    }

    pub fn run_job(&mut self, job: &mut Job, rules: &mut Arc<Rules>) {
        self.keys.journal.client = 0;
        self.keys.journal.position = Position::default();
        let mut job_context = JobContext {
            keys: &mut self.keys,
            context: &mut self.context,
            rules,
            server: &self.server,
            follow_up_jobs: &mut self.follow_up_jobs,
            due_waiter: None,
        };
        job.next = self.server.timed(job.cause, || (job.slice)(&mut job_context));
        if let Some(waiter) = job_context.due_waiter {
            blocked::retry_due(self, &waiter, rules);
        }
        job.patience = Patience::default();
        for (address, reply) in std::mem::take(&mut self.context.answers) {
            self.serve(address, reply);
        }
        self.adopt_amendment(rules);
        blocked::wake_waiters(self, rules);
    }

    #[inline(always)]
    fn adopt_amendment(&mut self, rules: &mut Arc<Rules>) {
        if self.context.amended.is_some() {
            self.replace_rules(rules);
        }
    }

    #[cold]
    fn replace_rules(&mut self, rules: &mut Arc<Rules>) {
        if let Some(amended) = self.context.amended.take() {
            let terms = |rules: &Rules| (rules.memory_limit(), rules.config.eviction_policy());
            if terms(rules) != terms(&amended) {
                self.server.budget.restart();
                self.settled_changes = None;
                self.revoke_grant();
            }
            self.server.activity.add_changes(self.context.core, 1);
            let before = std::mem::replace(rules, amended.into());
            self.follow(rules);
            resharding::follow_slots(self, &before, rules);
        }
    }
}

/// What the requests of a run will look up, from `first` on.
#[inline(always)]
fn lookups(run: &Run, first: usize) -> impl Iterator<Item = Option<Lookup<'_>>> {
    run.requests[first..].iter().map(|PlannedRequest { action, .. }| {
        let Plan::Call(command, extent) = action else { return None };
        Some(Lookup { command, args: run.text.args(extent), db: run.caller.db, key: None })
    })
}
