//! Finished rounds that wait at their origins, for the propagator and for the append-only file.
//!
//! Nobody may hear of a write, by its reply or by reading it, that a crash could still undo. So a round waits until every
//! write up to it is in the file, while its shards go on with later rounds. Those of its runs that only read keys whose
//! last writes are in the file already need not, and leave at once if the file is slow. A connection has one run in flight, so this also
//! bounds how far the writes can run ahead of the disk. The file's writer touches no round: it publishes one offset, and
//! wakes the cores that wait for it.
//!
//! When the file cannot be written, further writes are refused. Those that have run already cannot be undone, and will
//! reach the file if the disk is mended before a crash. Neither `OK` nor an error would be true, so their clients are
//! cut off unanswered. Clients that only read go on.
//!
//! Under `min-replicas-to-ack`, a write that too few replicas have counts as not durable either. A round that has made or
//! seen one waits here only for the propagator. Its runs then wait for the replicas one by one, at their connections.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;

use super::propagation::Passage;
use super::round::{OwnedRound, Round};
use super::run::PlannedRequest;
use super::{Order, Plan, Run};
use crate::aof::Unwritten;
use crate::clients::{Mailboxes, Message};
use crate::commands::{Command, Flag, Group};
use crate::keyspace::{Destinations, Keys, ShardSet, Touch};
use crate::resp::Args;
use crate::server::Rules;
use crate::sync::{AtomicU64, Mutex};

const IS_FAILING: u64 = 1 << 63;

#[derive(Default)]
pub(super) struct AofProgress {
    /// How much of its stream the file has, plus [`IS_FAILING`].
    released: CachePadded<AtomicU64>,
    /// The file has the writes of all rounds up to this.
    durable_ticket: CachePadded<AtomicU64>,
    milestones: Mutex<Vec<Milestone>>,
}

/// Where a round's writes end in the AOF's stream, and the cores that wait for the file to get there.
#[derive(Clone, Copy)]
pub(super) struct Milestone {
    pub ticket: u64,
    pub aof_offset: u64,
    pub cores: ShardSet,
}

/// Some of a round's runs, by their indices. In a round of more than 64 it may claim a few too many.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct RunFilter(u64);

impl RunFilter {
    pub const NONE: RunFilter = RunFilter(0);
    pub const ALL: RunFilter = RunFilter(u64::MAX);

    #[inline]
    pub fn insert(&mut self, index: usize) {
        self.0 |= 1 << (index % 64);
    }

    #[inline]
    pub fn contains(self, index: usize) -> bool {
        self.0 >> (index % 64) & 1 != 0
    }

    #[inline]
    #[must_use]
    pub fn union(self, other: RunFilter) -> RunFilter {
        RunFilter(self.0 | other.0)
    }
}

/// Whether a request that has run has only read keys which no round after `durable_ticket` has written. If it has read
/// others, the journal notes them, so that its round does not pass those writes.
#[inline]
pub(super) fn is_durable_read(command: &Command, args: Args, unit: u32, keys: &mut Keys, durable_ticket: u64) -> bool {
    if !command.is(Flag::ReadOnly) {
        return false;
    }
    let reads_unnamed_keys = command.is(Flag::AllShards) || command.follows_links(args);
    let mut is_durable = !command.is_any([Flag::Blocking, Flag::MayReplicate])
        && !reads_unnamed_keys
        && command.group != Group::Scripting
        && command.takes_all_if.is_none()
        && !command.keys.is_empty();
    command.for_each_key(args, |index, _| {
        if keys.latest_write(args.word(index)) > durable_ticket {
            is_durable = false;
            keys.journal.touches.push(Touch { unit, key: Touch::hash(args.word(index)), is_write: false });
        }
    });
    if reads_unnamed_keys {
        keys.journal.touches.push(Touch { unit, key: Touch::ANY_KEY, is_write: false });
    }
    is_durable
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Waiting,
    Released,
    /// The file cannot be written, and lacks some of what the round did or saw.
    Unwritten,
}

/// For a joint round that has just run: the runs whose replies must wait for the AOF.
pub(super) fn undurable_runs(runs: &[Box<Run>], keys: &mut Keys, durable_ticket: u64) -> RunFilter {
    let mut undurable = RunFilter::NONE;
    for (index, run) in runs.iter().enumerate() {
        let is_durable = |request: &PlannedRequest| match &request.action {
            Plan::Call(command, extent) => {
                is_durable_read(command, run.text.args(extent), run.unit_at(request.unit), keys, durable_ticket)
            }
            Plan::Say(_) => true,
            Plan::Begin(_) | Plan::Guard(_) => false,
        };
        if run.requests.iter().map(is_durable).filter(|is_durable| !is_durable).count() > 0 || run.has_big_request {
            undurable.insert(index);
        }
    }
    undurable
}

impl AofProgress {
    #[inline]
    fn standing(&self, offset: u64) -> Standing {
        let released = if offset == 0 { 0 } else { self.released.load(Ordering::Acquire) };
        if offset <= released & !IS_FAILING {
            Standing::Released
        } else if released & IS_FAILING != 0 {
            Standing::Unwritten
        } else {
            Standing::Waiting
        }
    }

    /// Says whether the wait for a milestone is over.
    fn pass(&self, milestone: &Milestone) -> bool {
        let standing = self.standing(milestone.aof_offset);
        if standing == Standing::Released {
            self.durable_ticket.fetch_max(milestone.ticket, Ordering::AcqRel);
        }
        standing != Standing::Waiting
    }
}

impl Order {
    #[inline]
    pub(super) fn durable_ticket(&self) -> u64 {
        self.aof_progress.durable_ticket.load(Ordering::Acquire)
    }

    /// Replies may show the writes of all rounds up to this. There is none if they wait for nothing.
    #[inline]
    pub(super) fn safe_ticket(&self, rules: &Rules) -> Option<u64> {
        if rules.logs.is_empty() {
            return None;
        }
        let gate = &self.server.replication.gate;
        let durable = rules.logs.contains(Destinations::AOF).then(|| self.durable_ticket());
        let confirmed = gate.is_on().then(|| gate.confirmed_ticket());
        durable.into_iter().chain(confirmed).min()
    }

    pub(super) fn wake_at(&self, milestone: Milestone) {
        let progress = &self.aof_progress;
        if !progress.pass(&milestone) {
            let mut milestones = progress.milestones.lock();
            if !progress.pass(&milestone) {
                return milestones.push(milestone);
            }
        }
        self.server.mailboxes.wake_many(milestone.cores);
    }

    /// Says that the append-only file has its stream up to `offset`, and what to do from now on about the rest.
    pub fn release(&self, offset: u64, unwritten: Unwritten) {
        let progress = &self.aof_progress;
        let mut milestones = progress.milestones.lock();
        let offset = offset.max(progress.released.load(Ordering::Relaxed) & !IS_FAILING);
        let flag = if unwritten == Unwritten::CloseWriters { IS_FAILING } else { 0 };
        progress.released.store(offset | flag, Ordering::Release);
        let passed = milestones.extract_if(.., |milestone| progress.pass(milestone));
        let cores = passed.fold(ShardSet::default(), |all, milestone| all.union(milestone.cores));
        drop(milestones);
        self.server.mailboxes.wake_many(cores);
    }
}

/// One core's, by ticket, which is also the order of their release, but for those in the propagator's backlog.
#[derive(Default)]
pub(super) struct WaitingRounds(VecDeque<OwnedRound>);

impl WaitingRounds {
    #[inline]
    pub fn insert(&mut self, round: OwnedRound) {
        let ticket = round.ticket.get();
        self.0.insert(self.0.partition_point(|earlier| earlier.ticket.get() < ticket), round);
    }

    #[inline]
    pub fn has_released(&self, order: &Order) -> bool {
        self.first_released(order).is_some()
    }

    #[inline]
    pub fn pop_released(&mut self, order: &Order) -> Option<OwnedRound> {
        let (index, standing) = self.first_released(order)?;
        let mut round = self.0.remove(index)?;
        if let Some(place) = &round.propagation {
            round.turn = place.ticket.get();
        }
        if standing == Standing::Unwritten {
            close_writers(&mut round, &order.server.mailboxes);
        }
        round.resume_served(&order.server);
        Some(round)
    }

    #[inline]
    fn first_released(&self, order: &Order) -> Option<(usize, Standing)> {
        for (index, round) in self.0.iter().enumerate() {
            match round.propagation.as_ref().map_or(Passage::Done(round.aof_offset), |place| place.passage()) {
                Passage::Held => {}
                Passage::Pending => break,
                Passage::Done(aof_offset) => {
                    let standing = order.aof_progress.standing(aof_offset);
                    return (standing != Standing::Waiting).then_some((index, standing));
                }
            }
        }
        None
    }
}

#[cold]
fn close_writers(round: &mut Round, mailboxes: &Mailboxes) {
    let admitted_writes = round.rules.aof_fault.is_none();
    let writers = round.runs.iter().filter(|run| admitted_writes && may_have_written(run)).map(|run| run.client());
    for client in writers.filter(|client| client.feed.is_none()) {
        mailboxes.send(client.address(), Message::Kill);
    }
    for served in round.all_side_effects().flat_map(|side_effects| &side_effects.served) {
        mailboxes.send(served.address, Message::Kill);
    }
}

/// A write that changed nothing counts too: its reply may rest on one that is not in the file.
pub(super) fn may_have_written(run: &Run) -> bool {
    run.requests.iter().any(|request| match request.action {
        Plan::Call(command, _) => {
            command.is(Flag::Write) || (command.is(Flag::MayReplicate) && command.group == Group::Scripting)
        }
        _ => false,
    })
}
