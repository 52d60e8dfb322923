//! Finished rounds that wait for the append-only file.
//!
//! Nobody may hear of a write, by its reply or by reading it, that a crash could still undo. So a round stays here
//! until the log up to it is in the file, while its shards go on with later rounds. A connection has one run in flight,
//! so this also bounds how far the log can run ahead of the disk.

use parking_lot::Mutex;

use super::Order;
use super::round::Round;
use crate::hub::{Due, Letter};

/// What becomes of rounds whose effects are not in the file yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unwritten {
    #[default]
    Wait,
    /// The file cannot be written. They are answered, and their effects are kept for when it can.
    Answer,
    /// Likewise, but the clients of those that wrote were promised the disk, and are cut off unanswered.
    Disown,
}

#[derive(Default)]
pub(super) struct Held(Mutex<Line>);

#[derive(Default)]
struct Line {
    rounds: Vec<(Due, Round)>,
    released_offset: u64,
    unwritten: Unwritten,
}

impl Line {
    fn verdict(&self, due: Due) -> Unwritten {
        match self.unwritten {
            _ if due.aof_offset <= self.released_offset => Unwritten::Answer,
            Unwritten::Disown if !due.has_written => Unwritten::Answer,
            unwritten => unwritten,
        }
    }
}

impl Order {
    /// Keeps a round until it is due, or else returns it.
    pub(super) fn hold(&self, mut round: Round, due: Due) -> Option<Round> {
        if round.runs.is_empty() && !due.has_written {
            return Some(round);
        }
        let mut line = self.held.0.lock();
        match line.verdict(due) {
            Unwritten::Wait => {
                line.rounds.push((due, round));
                return None;
            }
            Unwritten::Answer => {}
            Unwritten::Disown => self.disown(&mut round),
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
                Unwritten::Wait => line.rounds.push((due, round)),
                verdict => released.push((verdict, round)),
            }
        }
        drop(line);
        let mut origins = crate::keyspace::ShardSet::default();
        for (verdict, mut round) in released {
            if verdict == Unwritten::Disown {
                self.disown(&mut round);
            }
            origins.insert(self.send_home(round));
        }
        origins.iter().for_each(|origin| self.server.post.wake(origin));
    }

    fn disown(&self, round: &mut Round) {
        let post = &self.server.post;
        let clients = round.runs.iter().map(|run| run.client()).filter(|client| client.feed.is_none());
        clients.for_each(|client| post.send(client.address(), Letter::Kill));
        round.fallouts().flat_map(|fallout| &fallout.served).for_each(|(address, _)| post.send(*address, Letter::Kill));
    }

    /// Sends a round home, and with it the replies to the blocked clients that it served. Returns the core to wake.
    #[inline]
    pub(super) fn send_home(&self, mut round: Round) -> usize {
        let (post, origin) = (&self.server.post, round.origin);
        for fallout in round.fallouts() {
            fallout.served.drain(..).for_each(|(address, reply)| post.send(address, Letter::Resume(reply)));
        }
        self.returns[origin].push(round);
        origin
    }
}
