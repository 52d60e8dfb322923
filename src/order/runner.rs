//! Runs requests against whatever shards are in hand.

use std::sync::Arc;

use super::blocked::Waiter;
use super::part::Part;
use super::prefetch::Prospect;
use super::round::Fallout;
use super::run::{Action, Request, Run, Suspended};
use super::{Job, Site, prefetch, relief, routing};
use crate::commands::{Applicant, Call, Command, Context, Flag, Log, Suspension, transactions};
use crate::hub::Address;
use crate::keyspace::{Keys, Position, Usage};
use crate::memory::Burst;
use crate::resp::{Args, Replies, Span};
use crate::server::{Caller, Client, Rules, Server};
use crate::stats::ticks;

/// See [`Call::pump`].
pub type Pump<'a> = &'a mut dyn FnMut();

pub(super) struct Runner {
    pub server: Arc<Server>,
    pub keys: Keys,
    pub context: Context,
    pub served: Vec<(Address, Replies)>,
    pub sequels: Vec<Job>,
    log: Log,
    burst: Burst,
    /// The journal's count of changes when their growth was last paid for, or `None` under a new limit.
    settled_changes: Option<u64>,
}

impl Runner {
    pub fn new(server: Arc<Server>, core: usize) -> Runner {
        let (keys, context) = (Keys::new(server.shard_count()), Context { core, ..Context::default() });
        Runner {
            server,
            keys,
            context,
            served: Vec::new(),
            sequels: Vec::new(),
            log: Log::default(),
            burst: Burst::default(),
            settled_changes: Some(0),
        }
    }

    /// Gets ready for the work of one ticket.
    #[inline]
    pub fn start(&mut self, ticket: u64, now_ms: u64, rules: &Rules) {
        (self.context.ticket, self.context.lap_ticks, self.keys.now_ms) = (ticket, ticks::now(), now_ms);
        self.follow(rules);
    }

    #[inline]
    fn follow(&mut self, rules: &Rules) {
        self.keys.journal.audience = rules.audience();
        self.keys.expiry = rules.expiry();
        self.context.slow_ticks = crate::commands::slow_ticks(&rules.config);
        self.keys.usage = Usage::under(&rules.config, || self.server.budget.epoch());
        self.log.is_on = self.keys.journal.audience.log;
    }

    /// Moves what the work has left behind to `fallout`, which is empty.
    #[inline]
    pub fn finish(&mut self, fallout: &mut Fallout) {
        self.context.tell_hub(&mut self.keys, &self.server);
        if !self.keys.journal.notes.is_empty() {
            std::mem::swap(&mut self.keys.journal.notes, &mut fallout.notes);
        }
        fallout.served.append(&mut self.served);
        fallout.sequels.append(&mut self.sequels);
    }

    /// The caller has told the journal whose it is.
    #[inline]
    #[expect(clippy::too_many_arguments, reason = "these are the fields of a call that differ between requests")]
    pub fn call<'a>(
        &'a mut self,
        command: &'static Command,
        args: Args<'a>,
        client: &'a Arc<Client>,
        caller: &'a mut Caller,
        reply: &'a mut Replies,
        rules: &'a Rules,
        pump: Pump<'a>,
    ) -> Call<'a> {
        let Runner { server, keys, context, log, .. } = self;
        Call { command, args, keys, reply, log, caller, client, rules, server, context, pump }
    }

    /// Runs one shard's part of a split round.
    pub fn run_part(&mut self, runs: &[Box<Run>], part: &mut Part, rules: &Rules, pump: Pump) {
        part.open(runs);
        let Part { steps, copies, replies, bounds, .. } = part;
        let (mut room, mut rest, copies) = ([Span::default(); 3], &steps[..], &*copies);
        while !rest.is_empty() {
            let prospects = rest.iter().map(|step| Some(step.prospect(&runs[step.run as usize], copies)));
            let batch;
            (batch, rest) = rest.split_at(prefetch::next_batch(&mut self.keys, &mut self.burst, prospects));
            for step in batch {
                let run = &runs[step.run as usize];
                self.advance(step.position, rules, pump);
                (self.context.is_nested, self.keys.journal.client) = (step.is_nested, run.client_id);
                let args = step.args(run, copies, &mut room);
                self.call(step.command, args, run.client(), &mut run.caller.clone(), replies, rules, pump)
                    .run(step.key_index <= 1);
                bounds.push(replies.mark());
            }
        }
        self.serve_waiters(rules, pump);
        self.settle(rules, pump);
    }

    /// Ends a round that wrote, or that changed the limit on memory, with the eviction that it calls for.
    #[inline]
    fn settle(&mut self, rules: &Rules, pump: Pump) {
        let changes = self.keys.journal.changes;
        let settled = self.settled_changes.replace(changes);
        if rules.config.maxmemory != 0 && settled != Some(changes) {
            (self.keys.journal.client, self.keys.journal.position) = (0, Position { unit: u32::MAX - 1, step: 0 });
            let unpaid = settled.map_or(0, |settled| changes - settled);
            self.sequels.extend(relief::settle(&mut self.keys, rules, &self.server, unpaid));
            self.serve_waiters(rules, pump);
        }
    }

    /// Moves on to a step. If it starts another command or transaction, those whom the last one fed go first.
    #[inline]
    fn advance(&mut self, position: Position, rules: &Rules, pump: Pump) {
        if !self.keys.journal.fed.is_empty() && self.keys.journal.position.unit != position.unit {
            self.serve_waiters(rules, pump);
        }
        self.keys.journal.position = position;
    }

    /// Runs whole runs, with all that they need in hand. Their commands may replace `rules`.
    pub fn run_joint(&mut self, runs: &mut [Box<Run>], rules: &mut Arc<Rules>, pump: Pump) {
        let mut prefetched = 0;
        for at in 0..runs.len() {
            let mut index = 0;
            while index < runs[at].requests.len() {
                if prefetched == 0 {
                    let later = runs[at + 1..].iter().flat_map(|run| prospects(run, 0));
                    let prospects = prospects(&runs[at], index).chain(later);
                    prefetched = prefetch::next_batch(&mut self.keys, &mut self.burst, prospects);
                }
                let (run, first) = (&mut *runs[at], index);
                let end = run.requests.len().min(first + prefetched);
                while index < end {
                    self.advance(Position { unit: run.unit_at(run.requests[index].unit), step: 0 }, rules, pump);
                    index += 1 + self.run_request(run, index, rules, pump) as usize;
                }
                prefetched = prefetched.saturating_sub(index - first);
            }
        }
        self.serve_waiters(rules, pump);
        self.settle(rules, pump);
    }

    /// Runs a request whole, and returns how many of those after it are not to run.
    #[inline(always)]
    pub fn run_request(&mut self, run: &mut Run, index: usize, rules: &mut Arc<Rules>, pump: Pump) -> u32 {
        let (request, client) = (&run.requests[index], run.client.as_ref().expect("a run in use has a client"));
        match &request.action {
            Action::Say(reply) => run.replies.raw(reply),
            &Action::Begin(count) if transactions::is_spoiled(&mut self.keys, client, run.caller) => {
                run.replies.protocol = run.caller.protocol;
                run.replies.null_array();
                return count;
            }
            &Action::Begin(count) => run.replies.array(count as usize),
            Action::Guard(_) => return self.run_guard(run, index, rules),
            Action::Call(command, extent) => {
                let args = run.text.args(extent);
                (self.context.is_nested, self.keys.journal.client) = (request.unit as usize != index, run.client_id);
                self.call(command, args, client, &mut run.caller, &mut run.replies, rules, pump).run(true);
                if command.is_any([Flag::Blocking, Flag::Exclusive]) {
                    let applicant = Applicant { command, args, caller: run.caller, client };
                    run.suspended = self.suspend(applicant, client, run.reach.is_exclusive.then_some(rules));
                }
                self.adopt_amendment(rules);
            }
        }
        0
    }

    /// Acts on a handler's wish to wait. In an exclusive run, it also links the request's slots.
    fn suspend(&mut self, applicant: Applicant, client: &Arc<Client>, exclusive: Option<&Rules>) -> Option<Suspended> {
        if let Some(rules) = exclusive.filter(|_| applicant.command.is(Flag::Blocking)) {
            let rules = self.context.amended.get_or_insert_with(|| Box::new(rules.clone()));
            routing::link(&mut rules.links, applicant.command, applicant.args, self.server.shard_count());
        }
        Some(match self.context.suspension.take()? {
            Suspension::Keys(wait) => Suspended::Keys {
                timeout_ms: wait.timeout.0,
                waiter: Waiter::enlist(applicant, client, *wait, &mut self.keys),
            },
            Suspension::Deferred => Suspended::Deferred,
        })
    }

    pub fn run_job(&mut self, job: &mut Job, rules: &mut Arc<Rules>, pump: Pump) {
        (self.keys.journal.client, self.keys.journal.position) = (0, Position::default());
        let mut site = Site { keys: &mut self.keys, context: &mut self.context, rules, server: &self.server };
        job.next = self.server.timed(job.cause, || (job.slice)(&mut site));
        self.served.append(&mut self.context.answers);
        self.adopt_amendment(rules);
        self.serve_waiters(rules, pump);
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
            let terms = |rules: &Rules| (rules.memory_limit(), rules.config.maxmemory_policy);
            if terms(rules) != terms(&amended) {
                self.server.budget.restart();
                self.settled_changes = None;
            }
            let before = std::mem::replace(rules, amended.into());
            self.follow(rules);
            self.follow_slots(&before, rules);
        }
    }
}

/// What the requests of a run will look up, from `first` on.
#[inline(always)]
fn prospects(run: &Run, first: usize) -> impl Iterator<Item = Option<Prospect<'_>>> {
    run.requests[first..].iter().map(|Request { action, .. }| {
        let Action::Call(command, extent) = action else { return None };
        Some(Prospect { command, args: run.text.args(extent), db: run.caller.db, key: None })
    })
}
