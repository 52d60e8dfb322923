//! Finished rounds that wait for the append-only file.
//!
//! Nobody may hear of a write, by its reply or by reading it, that a crash could still undo. So a round stays here
//! until the log up to it is in the file, while its shards go on with later rounds. A connection has one run in flight,
//! so this also bounds how far the log can run ahead of the disk.
//!
//! When the file cannot be written, further writes are refused. Those that have run already cannot be undone, and will
//! reach the file if the disk is mended before a crash. Neither `OK` nor an error would be true, so their clients are
//! cut off unanswered. Clients that only read go on.

use parking_lot::Mutex;

use super::round::Round;
use super::{Order, Plan, Run};
use crate::clients::Message;
use crate::commands::{Flag, Group};
use crate::propagation::AofDue;

/// What becomes of rounds whose effects are not in the file yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unwritten {
    #[default]
    Wait,
    /// The file cannot be written. They go home without the replies to their writes.
    Disown,
}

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
        let mut line = self.held.0.lock();
        match line.verdict(due) {
            Some(Unwritten::Wait) => {
                line.rounds.push((due, round));
                return None;
            }
            Some(Unwritten::Disown) => self.disown(&mut round),
            None => {}
        }
        Some(round)
    }

    /// Says that the append-only file has the log up to `offset`, and what to do from now on about the rest.
    pub fn release(&self, offset: u64, unwritten: Unwritten) {
        let mut line = self.held.0.lock();
        (line.released_offset, line.unwritten) = (offset.max(line.released_offset), unwritten);
        let mut released = Vec::with_capacity(line.rounds.len());
        for (due, round) in std::mem::take(&mut line.rounds) {
            match line.verdict(due) {
                Some(Unwritten::Wait) => line.rounds.push((due, round)),
                verdict => released.push((verdict, round)),
            }
        }
        drop(line);
        let mut origins = crate::keyspace::ShardSet::default();
        for (verdict, mut round) in released {
            if verdict == Some(Unwritten::Disown) {
                self.disown(&mut round);
            }
            origins.insert(self.send_home(round));
        }
        origins.iter().for_each(|origin| self.server.mailboxes.wake(origin));
    }

    fn disown(&self, round: &mut Round) {
        let (mailboxes, admitted_writes) = (&self.server.mailboxes, round.rules.aof_fault.is_none());
        let writers = round.runs.iter().filter(|run| admitted_writes && may_have_written(run)).map(|run| run.client());
        for client in writers.filter(|client| client.feed.is_none()) {
            mailboxes.send(client.address(), Message::Kill);
        }
        for (address, _) in round.all_side_effects().flat_map(|side_effects| &side_effects.served) {
            mailboxes.send(*address, Message::Kill);
        }
    }

    /// Sends a round home, and with it the replies to the blocked clients that it served. Returns the core to wake.
    #[inline]
    pub(super) fn send_home(&self, mut round: Round) -> usize {
        let (mailboxes, origin) = (&self.server.mailboxes, round.origin);
        for side_effects in round.all_side_effects() {
            side_effects.served.drain(..).for_each(|(address, reply)| mailboxes.send(address, Message::Resume(reply)));
        }
        self.returns[origin].push(round);
        origin
    }
}
