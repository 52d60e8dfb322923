//! The half of a core that gathers runs and jobs into rounds, and takes them apart when they return.

use std::sync::Arc;

use parking_lot::Mutex;

use super::round::{Joint, Round};
use super::runner::Runner;
use super::splitter::Splitter;
use super::{Job, Needs, Next, Order, PostponedRead, Run};
use crate::clients::Mode;
use crate::resp::Replies;
use crate::server::{Rules, Server};
use crate::stats::ticks;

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

/// The runs that are to make one round.
#[derive(Default)]
struct Batch {
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    runs: Vec<Box<Run>>,
    needs: Needs,
    is_heard: bool,
}

pub struct Dispatcher {
    order: Arc<Order>,
    core: usize,
    rules: Arc<Rules>,
    epoch: u64,
    claim: Claim,
    /// The split, joint and exclusive rounds to come.
    batches: [Batch; 3],
    /// Whether the joint one was begun before the split one, and so goes first.
    joint_leads: bool,
    splitter: Splitter,
    /// Runs what needs no shard.
    runner: Runner,
    /// Runs postponed reads, once there have been any.
    late_runner: Option<Box<Runner>>,
    /// Jobs to post, and jobs to post at a time.
    jobs: Vec<Job>,
    later: Vec<(u64, Job)>,
    rounds_in_flight: usize,
    returned: Vec<Round>,
}

impl Dispatcher {
    pub fn new(order: Arc<Order>, core: usize) -> Dispatcher {
        Dispatcher {
            epoch: order.barrier.epoch(),
            rules: order.barrier.rules(),
            claim: Claim::None,
            batches: Default::default(),
            joint_leads: false,
            splitter: Splitter::new(core),
            runner: Runner::new(order.server.clone(), core),
            late_runner: None,
            jobs: Vec::new(),
            later: Vec::new(),
            rounds_in_flight: 0,
            returned: Vec::new(),
            order,
            core,
        }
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
        let barrier = &self.order.barrier;
        if self.claim == Claim::Wanted && barrier.close() {
            self.claim = Claim::Closed;
        }
        if self.claim == Claim::Closed && barrier.is_clear() {
            self.claim = Claim::Granted;
        }
        self.claim == Claim::Granted || barrier.enter(self.core)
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
            || self.claim != Claim::None
            || self.batches.iter().any(|batch| !batch.runs.is_empty())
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
        self.claim == Claim::Granted && self.batches[2].runs.is_empty()
    }

    /// Takes a run for the next round. One that needs no place in the order is run at once, and returned.
    #[inline]
    pub fn add(&mut self, mut run: Box<Run>, now_ms: u64) -> Option<Box<Run>> {
        let (is_heard, is_serial) = (run.caller.mode.intersects(Mode::LISTENING), self.rules.is_serial());
        if run.needs.is_empty() && (!(is_heard || is_serial) || self.server().is_busy()) {
            self.runner.start(0, now_ms.saturating_add_signed(self.rules.clock_step_ms), &self.rules);
            self.runner.run_joint(std::slice::from_mut(&mut run), &mut self.rules, &mut || ());
            if is_serial {
                // What slips past a busy script has no place in the order, so monitors cannot be shown it.
                self.runner.keys.journal.effects.clear();
            }
            return Some(run);
        }
        run.needs.is_joint |= is_serial || run.needs.shards.is_empty() || self.server().shard_count() == 1;
        self.joint_leads |= run.needs.is_joint && self.batches[0].runs.is_empty();
        let batch = &mut self.batches[usize::from(run.needs.is_joint) + usize::from(run.needs.is_exclusive)];
        run.offset = batch.runs.last().map_or(0, |last| last.offset + last.requests.len() as u32);
        batch.needs.add(run.needs);
        batch.is_heard |= is_heard;
        batch.runs.push(run);
        None
    }

    /// Has a job's first slice go into the next planning.
    pub fn start(&mut self, job: Job) {
        self.jobs.push(job);
    }

    /// Makes the reply to a read that was postponed.
    pub fn answer(&mut self, read: Box<PostponedRead>) -> Replies {
        let new_runner = || Box::new(Runner::for_postponed_reads(self.order.server.clone(), self.core));
        let reply = self.late_runner.get_or_insert_with(new_runner).answer(&read, &self.rules);
        self.abandon(std::iter::once(read));
        reply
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
    pub(super) fn seal(&mut self, mut post: impl FnMut(Round)) {
        let (mut exclusive_job, mut needs_barrier, submitted_jobs) =
            (None, false, &self.order.submitted_jobs[self.core]);
        while !submitted_jobs.is_empty() {
            self.jobs.extend(submitted_jobs.pop());
        }
        for job in std::mem::take(&mut self.jobs) {
            if !job.needs.is_exclusive {
                post(self.round(Batch { needs: job.needs, ..Batch::default() }, Some(job)));
            } else if self.claim_barrier() && exclusive_job.is_none() {
                exclusive_job = Some(job);
            } else {
                needs_barrier = true;
                self.jobs.push(job);
            }
        }
        let uses_barrier = exclusive_job.is_some() || !self.batches[2].runs.is_empty();
        for index in if std::mem::take(&mut self.joint_leads) { [1, 0, 2] } else { [0, 1, 2] } {
            if !self.batches[index].runs.is_empty() {
                let batch = std::mem::take(&mut self.batches[index]);
                post(self.round(batch, None));
            }
        }
        if let Some(job) = exclusive_job {
            post(self.round(Batch { needs: job.needs, ..Batch::default() }, Some(job)));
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

    fn round(&mut self, batch: Batch, job: Option<Job>) -> Round {
        let shards = batch.needs.shards.len();
        let counters = &self.order.server.stats.core(self.core).counters;
        counters.rounds.add(1);
        counters.joint_rounds.add((batch.needs.is_joint && shards > 1).into());
        self.rounds_in_flight += 1;
        Round {
            ticket: Default::default(),
            origin: self.core,
            sealed_ticks: ticks::now(),
            rules: self.rules.clone(),
            is_observed: batch.is_heard || !self.rules.audience().is_empty(),
            parts: if batch.needs.is_joint { Vec::new() } else { self.splitter.split(&batch.runs, batch.needs.shards) },
            needs: batch.needs,
            runs: batch.runs,
            joint: Mutex::new(Joint { job, ..Joint::default() }),
            propagation: None,
        }
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.rounds_in_flight == 0
    }

    #[inline]
    pub fn has_returns(&self) -> bool {
        !self.is_idle() && !self.order.returns[self.core].is_empty()
    }

    /// Takes in the rounds that have returned. Every push that precedes them has been mailed by now.
    #[inline]
    pub fn fetch_returns(&mut self) {
        while self.has_returns() {
            self.returned.extend(self.order.returns[self.core].pop());
        }
    }

    /// Adds the runs of the fetched rounds to `finished`, with their replies and their tickets.
    pub fn unpack_returns(&mut self, now_ms: u64, finished: &mut Vec<(u64, Box<Run>)>) -> bool {
        let any = !self.returned.is_empty();
        for mut round in self.returned.drain(..) {
            self.rounds_in_flight -= 1;
            round.account(self.order.server.stats.core(self.core));
            let ticket = round.ticket.get();
            for job in round.all_side_effects().flat_map(|side_effects| side_effects.follow_up_jobs.drain(..)) {
                match job.core {
                    Some(core) => self.order.submit(core, job),
                    None => self.later.push((now_ms, job)),
                }
            }
            if !round.parts.is_empty() {
                self.runner.start(ticket, round.now_ms(), &round.rules);
                self.splitter.join(&mut round, &mut self.runner);
            }
            match round.joint.into_inner().job.map(|job| (job.next, job)) {
                Some((Next::Soon, job)) => self.later.push((now_ms, job)),
                Some((Next::AfterMs(rest_ms), job)) => self.later.push((now_ms + rest_ms, job)),
                Some((Next::Never, _)) | None => {}
            }
            finished.extend(round.runs.drain(..).map(|run| (ticket, run)));
            let batch = &mut self.batches[usize::from(round.needs.is_joint)];
            if batch.runs.capacity() == 0 {
                batch.runs = round.runs;
            }
        }
        any
    }
}
