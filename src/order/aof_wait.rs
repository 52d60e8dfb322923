//! Finished rounds that wait for the append-only file.
//!
//! Nobody may hear of a write, by its reply or by reading it, that a crash could still undo. So a round stays here
//! until every write up to it is in the file, while its shards go on with later rounds. A connection has one run in flight,
//! so this also bounds how far the writes can run ahead of the disk.
//!
//! When the file cannot be written, further writes are refused. Those that have run already cannot be undone, and will
//! reach the file if the disk is mended before a crash. Neither `OK` nor an error would be true, so their clients are
//! cut off unanswered. Clients that only read go on.

use parking_lot::Mutex;

use super::round::Round;
use super::{Order, Plan, Run};
use crate::aof::Unwritten;
use crate::clients::Message;
use crate::commands::{Flag, Group};
use crate::keyspace::ShardSet;
use crate::propagation::AofDue;

#[derive(Default)]
pub(super) struct AofWait(Mutex<WaitingRounds>);

#[derive(Default)]
struct WaitingRounds {
    rounds: Vec<(AofDue, Round)>,
    released_offset: u64,
    unwritten: Unwritten,
}

impl WaitingRounds {
    /// What becomes of a round, unless the file has all that it waits for.
    fn verdict(&self, due: AofDue) -> Option<Unwritten> {
        (due.aof_offset > self.released_offset).then_some(self.unwritten)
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

impl Order {
    /// Keeps a round until it is due, or else returns it.
    pub(super) fn hold(&self, mut round: Round, due: AofDue) -> Option<Round> {
        if round.runs.is_empty() && !due.has_written {
            return Some(round);
        }
        let mut waiting = self.held.0.lock();
        match waiting.verdict(due) {
            Some(Unwritten::Wait) => {
                waiting.rounds.push((due, round));
                return None;
            }
            Some(Unwritten::CloseWriters) => self.close_writers(&mut round),
            None => {}
        }
        Some(round)
    }

    /// Says that the append-only file has its stream up to `offset`, and what to do from now on about the rest.
    pub fn release(&self, offset: u64, unwritten: Unwritten) {
        let mut waiting = self.held.0.lock();
        waiting.released_offset = offset.max(waiting.released_offset);
        waiting.unwritten = unwritten;
        let mut released = Vec::with_capacity(waiting.rounds.len());
        for (due, round) in std::mem::take(&mut waiting.rounds) {
            match waiting.verdict(due) {
                Some(Unwritten::Wait) => waiting.rounds.push((due, round)),
                verdict => released.push((verdict, round)),
            }
        }
        drop(waiting);
        let mut origins = ShardSet::default();
        for (verdict, mut round) in released {
            if verdict == Some(Unwritten::CloseWriters) {
                self.close_writers(&mut round);
            }
            origins.insert(self.send_home(round));
        }
        for origin in origins.iter() {
            self.server.mailboxes.wake(origin);
        }
    }

    fn close_writers(&self, round: &mut Round) {
        let mailboxes = &self.server.mailboxes;
        let admitted_writes = round.rules.aof_fault.is_none();
        let writers = round.runs.iter().filter(|run| admitted_writes && may_have_written(run)).map(|run| run.client());
        for client in writers.filter(|client| client.feed.is_none()) {
            mailboxes.send(client.address(), Message::Kill);
        }
        for (address, _) in round.all_side_effects().flat_map(|side_effects| &side_effects.served) {
            mailboxes.send(*address, Message::Kill);
        }
    }

    /// Returns a round to its core, and sends the replies to the blocked clients that it served. Returns the core to wake.
    #[inline]
    pub(super) fn send_home(&self, mut round: Round) -> usize {
        let origin = round.origin;
        for side_effects in round.all_side_effects() {
            for (address, reply) in side_effects.served.drain(..) {
                self.server.mailboxes.send(address, Message::Resume(reply));
            }
        }
        self.returns[origin].push(round);
        origin
    }
}
