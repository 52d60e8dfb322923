//! The half of a core that gathers runs and jobs into rounds, and takes them apart when they return.

use std::io;
use std::sync::Arc;

use super::batches::{Batch, Batches};
use super::cutting::Cutter;
use super::hold::Hold;
use super::patience::BlockedJobs;
use super::reader::Reader;
use super::round::{OwnedRound, Round};
use super::runner::Runner;
use super::splitter::Splitter;
use super::waiting::WaitingRounds;
use super::{Job, Next, Order, PostponedRead, Run, reservation};
use crate::server::{Rules, Server};
use crate::stats::ticks;

const MAX_SPARE_ROUNDS: usize = 32;

/// How far a core has come in closing the barrier.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    None,
    /// Something here needs to change the rules.
    Wanted,
    /// This core has closed the barrier, and waits for the others to finish planning.
    Closed,
    /// It may plan one exclusive round now.
    Granted,
}

pub struct Dispatcher {
    order: Arc<Order>,
    core: usize,
    rules: Arc<Rules>,
    epoch: u64,
    claim: Claim,
    batches: Batches,
    cutter: Cutter,
    splitter: Splitter,
    /// Runs what needs no shard.
    runner: Runner,
    /// Jobs for the next planning.
    jobs: Vec<Job>,
    /// Jobs that rest until a time.
    later: Vec<(u64, Job)>,
    blocked_jobs: BlockedJobs,
    rounds_in_flight: usize,
    waiting: WaitingRounds,
    returned: Vec<OwnedRound>,
    /// The runs that need not wait with their rounds, each with its ticket.
    durable_runs: Vec<(u64, Box<Run>)>,
    /// They keep the rules, whose count all cores would otherwise write to for each round.
    spare_rounds: Vec<OwnedRound>,
}

impl Dispatcher {
    pub fn new(order: Arc<Order>, core: usize) -> Dispatcher {
        Dispatcher {
            epoch: order.barrier.epoch(),
            rules: order.barrier.rules(),
            claim: Claim::None,
            batches: Default::default(),
            cutter: Cutter::default(),
            splitter: Splitter::new(core),
            runner: Runner::new(order.server.clone(), core),
            jobs: Vec::new(),
            later: Vec::new(),
            blocked_jobs: BlockedJobs::default(),
            rounds_in_flight: 0,
            waiting: WaitingRounds::default(),
            returned: Vec::new(),
            durable_runs: Vec::new(),
            spare_rounds: Vec::new(),
            order,
            core,
        }
    }

    #[inline]
    pub fn order(&self) -> &Order {
        &self.order
    }

    #[inline]
    pub fn server(&self) -> &Arc<Server> {
        &self.order.server
    }

    /// The rules as of the last [`Dispatcher::refresh`].
    #[inline]
    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// Catches up with the rules, and returns a number that changes whenever they may have.
    #[inline]
    pub fn refresh(&mut self) -> u64 {
        let epoch = self.order.barrier.epoch();
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.rules = self.order.barrier.rules();
            self.spare_rounds.clear();
        }
        epoch
    }

    /// Whether [`Dispatcher::refresh`] would return another number than `epoch`.
    #[inline]
    pub fn is_past(&self, epoch: u64) -> bool {
        self.order.barrier.epoch() != epoch
    }

    /// Starts planning, unless the rules are being changed. [`Worker::post`](super::Worker::post) ends it.
    pub fn begin(&mut self) -> bool {
        let epoch = self.refresh();
        let barrier = &self.order.barrier;
        if self.claim == Claim::Wanted && barrier.close() {
            self.claim = Claim::Closed;
        }
        if self.claim == Claim::Closed && barrier.is_clear() {
            self.claim = Claim::Granted;
        }
        self.claim == Claim::Granted || barrier.enter(self.core, epoch)
    }

    /// Whether to try [`Dispatcher::begin`] now. If not, the core is woken when that changes.
    #[inline]
    pub fn may_begin(&self) -> bool {
        self.claim == Claim::Closed || self.order.barrier.is_open()
    }

    /// Whether there is anything to plan besides requests.
    #[inline]
    pub fn has_plans(&self) -> bool {
        !self.jobs.is_empty()
            || !self.order.submitted_jobs[self.core].is_empty()
            || self.blocked_jobs.may_go_on(&self.order.server.slow_work)
            || self.claim != Claim::None
            || !self.batches.is_empty()
    }

    /// Whether an exclusive run may be added now. If not, it should ask again in the next planning.
    pub fn claim_barrier(&mut self) -> bool {
        if self.claim == Claim::None {
            self.claim = Claim::Wanted;
        }
        self.holds_barrier()
    }

    #[inline]
    pub fn holds_barrier(&self) -> bool {
        self.claim == Claim::Granted && !self.batches.has_exclusive()
    }

    /// Takes a run for the next round. One that needs no place in the order is run at once, and returned.
    #[inline]
    pub fn add(&mut self, mut run: Box<Run>, now_ms: u64) -> Option<Box<Run>> {
        let is_serial = self.rules.is_serial();
        let wants_place = run.is_listening() || is_serial;
        if run.needs.is_empty() && (!wants_place || self.is_propagator_stuck()) {
            self.runner.start(0, now_ms.saturating_add_signed(self.rules.clock_step_ms), &self.rules);
            self.runner.run_joint(std::slice::from_mut(&mut run), &mut self.rules);
            if is_serial {
                // What slips past a slow round has no place in the order, so monitors cannot be shown it.
                self.runner.keys.journal.effects.clear();
            }
            return Some(run);
        }
        let is_one_round = is_serial || self.server().shard_count() == 1;
        run.needs.is_joint |= is_one_round || run.needs.shards.is_empty();
        // The propagator passes a late round, or waits for it, with a whole round at a time.
        let goes_alone = self.server().slow_work.has_rounds() && !self.rules.audience().is_empty();
        let cut = if run.joint_needs.is_empty() || is_one_round { Err(run) } else { self.cutter.cut(run) };
        match cut {
            Ok(pieces) => {
                self.order.server.stats.core(self.core).counters.cut_runs.add(1);
                match goes_alone {
                    true => pieces.into_iter().for_each(|piece| self.batches.add_alone(piece)),
                    false => self.batches.add_pieces(pieces),
                }
            }
            Err(run) if goes_alone && !run.needs.is_exclusive => self.batches.add_alone(run),
            Err(run) => self.batches.add(run, is_one_round),
        }
        None
    }

    #[cold]
    fn is_propagator_stuck(&self) -> bool {
        let Server { slow_work, .. } = &**self.server();
        self.server().is_busy()
            || (slow_work.has_rounds() && slow_work.blockages().iter().any(|(_, blockage)| blockage.has_propagator))
    }

    /// Has a job's first slice go into the next planning.
    pub fn start(&mut self, job: Job) {
        self.jobs.push(job);
    }

    pub fn new_reader(&self) -> io::Result<Reader> {
        Reader::new(self.order.clone(), self.core)
    }

    /// Frees postponed reads.
    #[inline]
    pub fn abandon(&mut self, reads: impl Iterator<Item = Box<PostponedRead>>) {
        self.jobs.extend(PostponedRead::disposal(reads, self.core));
    }

    /// When the next slice of a job is due.
    #[inline]
    pub fn next_slice_ms(&self) -> Option<u64> {
        self.later.iter().map(|(due_ms, _)| *due_ms).min()
    }

    /// Has the slices that are due go into the next planning.
    pub fn release_slices(&mut self, now_ms: u64) {
        self.jobs.extend(self.later.extract_if(.., |(due_ms, _)| *due_ms <= now_ms).map(|(_, job)| job));
    }

    /// Ends planning, and hands each round to `post`. The exclusive one, if any, goes last.
    pub(super) fn seal(&mut self, mut post: impl FnMut(OwnedRound)) {
        let mut exclusive_job = None;
        let mut needs_barrier = false;
        let submitted_jobs = &self.order.submitted_jobs[self.core];
        while !submitted_jobs.is_empty() {
            self.jobs.extend(submitted_jobs.pop());
        }
        self.blocked_jobs.sift(&mut self.jobs, &self.order.server.slow_work);
        for job in std::mem::take(&mut self.jobs) {
            if !job.needs.is_exclusive {
                post(self.round_of_job(job));
            } else if self.claim_barrier() && exclusive_job.is_none() {
                exclusive_job = Some(job);
            } else {
                needs_barrier = true;
                self.jobs.push(job);
            }
        }
        let uses_barrier = exclusive_job.is_some() || self.batches.has_exclusive();
        while let Some(batch) = self.batches.pop() {
            post(self.round(batch, None));
        }
        if let Some(job) = exclusive_job {
            post(self.round_of_job(job));
        }
        self.order.barrier.leave(self.core);
        if self.claim == Claim::Granted {
            self.claim = if needs_barrier { Claim::Wanted } else { Claim::None };
            if !uses_barrier {
                self.order.barrier.open(self.rules.clone());
                self.server().mailboxes.wake_all();
            }
        }
    }

    fn round_of_job(&mut self, job: Job) -> OwnedRound {
        self.round(Batch { needs: job.needs, ..Batch::default() }, Some(job))
    }

    fn round(&mut self, batch: Batch, job: Option<Job>) -> OwnedRound {
        let counters = &self.order.server.stats.core(self.core).counters;
        counters.rounds.add(1);
        if batch.needs.is_joint && batch.needs.shards.is_several() {
            counters.joint_rounds.add(1);
        }
        self.rounds_in_flight += 1;
        let mut round = self.spare_rounds.pop().unwrap_or_else(|| Round::new(self.core, self.rules.clone()));
        round.sealed_ticks = ticks::now();
        round.has_listener = batch.has_listener;
        round.needs = batch.needs;
        round.hold = Hold::of(batch.needs, &self.rules);
        round.requests = batch.runs.last().map_or(0, |last| u64::from(last.offset) + last.requests.len() as u64);
        round.runs = batch.runs;
        round.reserves = None;
        if job.is_some() {
            round.joint.get_mut().job = job;
        } else if round.needs.is_joint {
            round.reserves = reservation::slots_of_joint(&round.runs, round.needs, &self.rules);
        } else {
            self.splitter.split(&mut round);
        }
        round
    }

    /// Frees some of what it keeps for reuse.
    pub fn shrink(&mut self) {
        self.splitter.shrink();
        self.spare_rounds.truncate(self.spare_rounds.len() * 7 / 8);
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.rounds_in_flight == 0
    }

    #[inline]
    pub fn has_returns(&self) -> bool {
        !self.is_idle() && (!self.order.returns[self.core].is_empty() || self.waiting.has_released(&self.order))
    }

    /// Takes in the rounds that have returned. Every push that precedes them has been mailed by now.
    #[inline]
    pub fn fetch_returns(&mut self) {
        if self.is_idle() {
            return;
        }
        while let Some(mut round) = self.order.returns[self.core].pop() {
            self.rounds_in_flight += usize::from(round.has_left_another);
            if !round.needs.propagator {
                self.join(&mut round);
            }
            if round.must_wait() {
                self.take_durable_runs(&mut round);
                self.waiting.insert(round);
            } else {
                self.returned.push(round);
            }
        }
        while let Some(mut round) = self.waiting.pop_released(&self.order) {
            // A survey is answered only now.
            if round.needs.propagator {
                self.join(&mut round);
            }
            self.returned.push(round);
        }
    }

    #[inline]
    fn join(&mut self, round: &mut Round) {
        if !round.parts.is_empty() && round.recalled_by().is_none() {
            self.runner.start(round.ticket.get(), round.now_ms(), &round.rules);
            self.splitter.join(round, &mut self.runner);
        }
    }

    #[inline]
    fn take_durable_runs(&mut self, round: &mut Round) {
        let ticket = round.ticket.get();
        let undurable = round.undurable_runs;
        let runs = round.runs.len();
        let mut indices = 0..;
        let durable = round.runs.extract_if(.., |_| indices.next().is_some_and(|index| !undurable.contains(index)));
        self.durable_runs.extend(durable.filter_map(|run| self.cutter.reassemble(ticket, run)));
        self.order.server.stats.core(self.core).counters.early_reads.add((runs - round.runs.len()) as u64);
    }

    /// Adds the runs of the fetched rounds to `finished`, with their replies and their tickets.
    pub fn unpack_returns(&mut self, now_ms: u64, finished: &mut Vec<(u64, Box<Run>)>) -> bool {
        let had_rounds = !self.returned.is_empty() || !self.durable_runs.is_empty();
        finished.append(&mut self.durable_runs);
        for mut round in self.returned.drain(..) {
            self.rounds_in_flight -= 1;
            let stats = self.order.server.stats.core(self.core);
            match round.recalled_by() {
                None => round.account(stats),
                Some(blocker) => {
                    stats.counters.recalled_runs.add(round.runs.len() as u64);
                    round.runs.iter_mut().for_each(|run| run.recalled_by = Some(blocker));
                    if let Some(job) = round.joint.get_mut().job.take() {
                        self.blocked_jobs.take_back(job, blocker, &self.order.server.slow_work);
                    }
                }
            }
            let ticket = round.ticket.get().max(std::mem::take(&mut round.turn));
            let lists = round.all_side_effects().map(|side_effects| &mut side_effects.follow_up_jobs);
            for job in lists.filter(|jobs| !jobs.is_empty()).flat_map(|jobs| jobs.drain(..)) {
                match job.core {
                    Some(core) => self.order.submit(core, job),
                    None => self.later.push((now_ms, job)),
                }
            }
            self.splitter.recycle(&mut round, self.order.server.shard_count());
            match round.joint.get_mut().job.take().map(|job| (job.next, job)) {
                Some((Next::Soon, job)) => self.later.push((now_ms, job)),
                Some((Next::AfterMs(rest_ms), job)) => self.later.push((now_ms + rest_ms, job)),
                Some((Next::Never, _)) | None => {}
            }
            finished.extend(round.runs.drain(..).filter_map(|run| self.cutter.reassemble(ticket, run)));
            self.batches.recycle(std::mem::take(&mut round.runs));
            if self.spare_rounds.len() < MAX_SPARE_ROUNDS
                && !round.was_disturbed()
                && Arc::ptr_eq(&round.rules, &self.rules)
            {
                round.recycle();
                self.spare_rounds.push(round);
            }
        }
        had_rounds
    }
}

/// Rounds that have been made ahead of their planning, in their order. They must be [posted](super::Worker::post_draft) or
/// discarded. So several cores can do all the work on one stream at the same time, but for taking the tickets.
#[must_use]
pub struct Draft(pub(super) Vec<OwnedRound>);

impl Draft {
    /// Has all its runs be in database `db`.
    pub fn select(&mut self, db: u16) {
        for run in self.0.iter_mut().flat_map(|round| &mut round.runs) {
            run.caller.db = db;
        }
    }

    pub fn append(&mut self, later: Draft) {
        self.0.extend(later.0);
    }
}

impl Dispatcher {
    /// Makes rounds in which these runs follow one another. Each needs a place in the order, and none is exclusive.
    pub fn draft(&mut self, runs: Vec<Box<Run>>) -> Draft {
        let planned = std::mem::take(&mut self.batches);
        let mut rounds = Vec::new();
        let mut runs = runs.into_iter().peekable();
        while let Some(run) = runs.next() {
            // Split runs keep their order within a round, but batches keep none between a joint run and another.
            let ends_batches = run.needs.is_joint || runs.peek().is_none_or(|next| next.needs.is_joint);
            assert!(self.add(run, 0).is_none(), "a drafted run needs a place in the order");
            while ends_batches && let Some(batch) = self.batches.pop() {
                rounds.push(self.round(batch, None));
            }
        }
        self.batches = planned;
        Draft(rounds)
    }

    pub fn discard(&mut self, draft: Draft) {
        self.rounds_in_flight -= draft.0.len();
        for mut round in draft.0 {
            for run in round.runs.drain(..) {
                self.cutter.reassemble(0, run);
            }
        }
    }

    /// Frees the parts that are kept for reuse, which drafts leave many and large.
    pub fn free_spare_parts(&mut self) {
        self.splitter = Splitter::new(self.core);
    }
}
