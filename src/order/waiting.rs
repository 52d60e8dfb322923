//! Finished rounds that wait at their origins, for the propagator and for the append-only file.
//!
//! Nobody may hear of a write, by its reply or by reading it, that a crash could still undo. So a round waits until every
//! write up to it is in the file, while its shards go on with later rounds. A connection has one run in flight, so this also
//! bounds how far the writes can run ahead of the disk. The file's writer touches no round: it publishes one offset, and
//! wakes the cores that wait for it.
//!
//! When the file cannot be written, further writes are refused. Those that have run already cannot be undone, and will
//! reach the file if the disk is mended before a crash. Neither `OK` nor an error would be true, so their clients are
//! cut off unanswered. Clients that only read go on.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;

use super::round::{OwnedRound, Round};
use super::{Order, Plan, Run};
use crate::aof::Unwritten;
use crate::clients::{Mailboxes, Message};
use crate::commands::{Flag, Group};
use crate::keyspace::ShardSet;
use crate::sync::{AtomicU64, Mutex};

const IS_FAILING: u64 = 1 << 63;

#[derive(Default)]
pub(super) struct AofProgress {
    /// How much of its stream the file has, plus [`IS_FAILING`].
    released: CachePadded<AtomicU64>,
    /// The cores to wake at each offset.
    wakes: Mutex<Vec<(u64, ShardSet)>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Waiting,
    Released,
    /// The file cannot be written, and lacks some of what the round did or saw.
    Unwritten,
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
}

impl Order {
    /// Wakes some cores once the append-only file has its stream up to `offset`.
    pub(super) fn wake_at(&self, offset: u64, cores: ShardSet) {
        let progress = &self.aof_progress;
        if progress.standing(offset) == Standing::Waiting {
            let mut wakes = progress.wakes.lock();
            if progress.standing(offset) == Standing::Waiting {
                return wakes.push((offset, cores));
            }
        }
        self.server.mailboxes.wake_many(cores);
    }

    /// Says that the append-only file has its stream up to `offset`, and what to do from now on about the rest.
    pub fn release(&self, offset: u64, unwritten: Unwritten) {
        let progress = &self.aof_progress;
        let mut wakes = progress.wakes.lock();
        let offset = offset.max(progress.released.load(Ordering::Relaxed) & !IS_FAILING);
        let flag = if unwritten == Unwritten::CloseWriters { IS_FAILING } else { 0 };
        progress.released.store(offset | flag, Ordering::Release);
        let due = wakes.extract_if(.., |(offset, _)| progress.standing(*offset) != Standing::Waiting);
        let cores = due.fold(ShardSet::default(), |all, (_, cores)| all.union(cores));
        drop(wakes);
        self.server.mailboxes.wake_many(cores);
    }
}

/// One core's, by ticket, which is also the order of their release.
#[derive(Default)]
pub(super) struct WaitingRounds(VecDeque<OwnedRound>);

impl WaitingRounds {
    /// Keeps a round that has come home, or returns it if it has nothing to wait for.
    #[inline]
    pub fn admit(&mut self, round: OwnedRound) -> Option<OwnedRound> {
        if round.propagation.is_none() && round.aof_offset == 0 {
            return Some(round);
        }
        let ticket = round.ticket.get();
        self.0.insert(self.0.partition_point(|earlier| earlier.ticket.get() < ticket), round);
        None
    }

    #[inline]
    pub fn has_released(&self, order: &Order) -> bool {
        self.first_standing(order) != Standing::Waiting
    }

    #[inline]
    pub fn pop_released(&mut self, order: &Order) -> Option<OwnedRound> {
        let standing = self.first_standing(order);
        if standing == Standing::Waiting {
            return None;
        }
        let mut round = self.0.pop_front()?;
        if standing == Standing::Unwritten {
            close_writers(&mut round, &order.server.mailboxes);
        }
        round.resume_served(&order.server.mailboxes);
        Some(round)
    }

    #[inline]
    fn first_standing(&self, order: &Order) -> Standing {
        let offset = self.0.front().and_then(|round| match &round.propagation {
            Some(propagation) => propagation.aof_offset(),
            None => Some(round.aof_offset),
        });
        offset.map_or(Standing::Waiting, |offset| order.aof_progress.standing(offset))
    }
}

#[cold]
fn close_writers(round: &mut Round, mailboxes: &Mailboxes) {
    let admitted_writes = round.rules.aof_fault.is_none();
    let writers = round.runs.iter().filter(|run| admitted_writes && may_have_written(run)).map(|run| run.client());
    for client in writers.filter(|client| client.feed.is_none()) {
        mailboxes.send(client.address(), Message::Kill);
    }
    for (address, _) in round.all_side_effects().flat_map(|side_effects| &side_effects.served) {
        mailboxes.send(*address, Message::Kill);
    }
}

/// A write that changed nothing counts too: its reply may rest on one that is not in the file.
fn may_have_written(run: &Run) -> bool {
    run.requests.iter().any(|request| match request.action {
        Plan::Call(command, _) => {
            command.is(Flag::Write) || (command.is(Flag::MayReplicate) && command.group == Group::Scripting)
        }
        _ => false,
    })
}
