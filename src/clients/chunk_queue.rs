//! Who applies which bytes of a [`Feed`](super::Feed), and whose turn it is to put them into the order.
//!
//! A light stream is left to its connection, which takes what waits whenever all before that has been applied. If much
//! piles up meanwhile, it becomes a *chunk*, and is dealt to the next core. The cores plan their chunks at the same time,
//! but take their tickets in the order of the stream: a chunk's *turn* comes when all before it have theirs. A core may
//! hand its chunk back. The connection then takes that once all before it has been applied, and no later chunk has its
//! turn until the connection is done.

use std::collections::VecDeque;

/// A longer chunk has a big command or transaction, which is not worth the copies that a core makes.
const MAX_DEALT_BYTES: u64 = 1 << 20;

/// Each holds whole commands and transactions.
pub type Batches = Vec<Vec<u8>>;

#[derive(Clone, Copy)]
pub struct Dealing {
    pub cores: usize,
    /// A chunk is made once so much waits.
    pub chunk_bytes: u64,
}

pub(super) enum Stage {
    /// This core has it, and waits for its turn.
    Dealt(usize),
    /// Its core has been told that its turn has come.
    Due,
    /// It has its tickets.
    Posted,
    Applied,
    /// It waits for the connection.
    HandedBack(Batches),
    /// It is one batch, which the connection has.
    Taken,
}

/// A chunk is known by where it ends in the stream.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Turn {
    Connection,
    Chunk { core: usize, end: u64 },
}

#[derive(Default)]
pub(super) struct ChunkQueue {
    pub dealing: Option<Dealing>,
    last_core: usize,
    /// What has not been applied, or follows something that has not, by its end.
    chunks: VecDeque<(u64, Stage)>,
    /// What follows those.
    waiting: Batches,
    pub offered_bytes: u64,
    taken_bytes: u64,
    pub applied_bytes: u64,
}

impl ChunkQueue {
    /// Adds a batch. If that makes a chunk, returns the core that is to have it. It ends where the batch does.
    pub fn offer(&mut self, units: Vec<u8>) -> Option<(usize, Batches)> {
        self.offered_bytes += units.len() as u64;
        self.waiting.push(units);
        let waiting_bytes = self.offered_bytes - self.chunks.back().map_or(self.applied_bytes, |(end, _)| *end);
        let dealing = self.dealing.filter(|dealing| waiting_bytes >= dealing.chunk_bytes)?;
        let batches = std::mem::take(&mut self.waiting);
        if waiting_bytes > MAX_DEALT_BYTES {
            self.chunks.push_back((self.offered_bytes, Stage::HandedBack(batches)));
            return None;
        }
        self.last_core = (self.last_core + 1) % dealing.cores;
        self.chunks.push_back((self.offered_bytes, Stage::Dealt(self.last_core)));
        Some((self.last_core, batches))
    }

    /// Notes what a core has done with its chunk.
    pub fn set_stage(&mut self, end: u64, stage: Stage) {
        if let Ok(at) = self.chunks.binary_search_by_key(&end, |(end, _)| *end) {
            self.chunks[at].1 = stage;
        }
        while let Some(&(end, Stage::Applied)) = self.chunks.front() {
            self.chunks.pop_front();
            self.applied_bytes = end;
        }
    }

    /// Who is to be told to go on. A core is named only once for each chunk.
    pub fn next_turn(&mut self, has_ended: bool) -> Option<Turn> {
        match self.chunks.front() {
            None => return (has_ended || !self.waiting.is_empty()).then_some(Turn::Connection),
            Some((_, Stage::HandedBack(_))) => return Some(Turn::Connection),
            Some(_) => {}
        }
        let (end, stage) =
            self.chunks.iter_mut().find(|(_, stage)| !matches!(stage, Stage::Posted | Stage::Applied))?;
        let Stage::Dealt(core) = *stage else { return None };
        *stage = Stage::Due;
        Some(Turn::Chunk { core, end: *end })
    }

    /// What the connection may apply now.
    pub fn take(&mut self) -> Batches {
        let batches = match self.chunks.pop_front() {
            None => std::mem::take(&mut self.waiting),
            Some((_, Stage::HandedBack(batches))) => batches,
            Some(first) => {
                self.chunks.push_front(first);
                return Batches::new();
            }
        };
        self.taken_bytes = self.applied_bytes;
        for (at, batch) in batches.iter().enumerate() {
            self.taken_bytes += batch.len() as u64;
            self.chunks.insert(at, (self.taken_bytes, Stage::Taken));
        }
        batches
    }

    /// Whether all that was offered is applied, or is the connection's.
    pub fn is_all_taken(&self) -> bool {
        self.offered_bytes == self.taken_bytes.max(self.applied_bytes)
    }

    /// Notes that all that the connection has taken has run, but for `unread_bytes`.
    pub fn report(&mut self, unread_bytes: u64) {
        while let Some(&(end, Stage::Taken)) = self.chunks.front()
            && end + unread_bytes <= self.taken_bytes
        {
            self.set_stage(end, Stage::Applied);
        }
    }

    /// Drops all that is not applied, and gives each core that still waits its turn, in which it finds the feed closed.
    pub fn close(&mut self) -> impl Iterator<Item = Turn> {
        self.waiting.clear();
        self.chunks.drain(..).filter_map(|(end, stage)| match stage {
            Stage::Dealt(core) => Some(Turn::Chunk { core, end }),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With chunks that end at 10, 20 and 30, on cores 1, 2 and 0.
    fn with_three_chunks() -> ChunkQueue {
        let mut queue = ChunkQueue { dealing: Some(Dealing { cores: 3, chunk_bytes: 10 }), ..ChunkQueue::default() };
        for core in [1, 2, 0] {
            assert_eq!(queue.offer(vec![0; 4]), None);
            assert_eq!(queue.offer(vec![0; 6]), Some((core, vec![vec![0; 4], vec![0; 6]])));
        }
        queue
    }

    #[test]
    fn chunks_take_turns_and_count_as_applied_only_with_all_before_them() {
        let mut queue = with_three_chunks();
        queue.offer(vec![7]);
        for (core, end) in [(1, 10), (2, 20), (0, 30)] {
            assert_eq!([queue.next_turn(false), queue.next_turn(false)], [Some(Turn::Chunk { core, end }), None]);
            queue.set_stage(end, Stage::Posted);
        }
        for (end, applied_bytes) in [(20, 0), (10, 20), (30, 30)] {
            assert!(queue.next_turn(true).is_none() && queue.take().is_empty() && !queue.is_all_taken());
            queue.set_stage(end, Stage::Applied);
            assert_eq!(queue.applied_bytes, applied_bytes);
        }
        assert_eq!((queue.next_turn(false), queue.take()), (Some(Turn::Connection), vec![vec![7]]));
        assert!(queue.is_all_taken());
    }

    #[test]
    fn a_chunk_that_is_handed_back_runs_alone() {
        let mut queue = with_three_chunks();
        queue.set_stage(20, Stage::HandedBack(vec![vec![0; 4], vec![0; 6]]));
        queue.set_stage(10, Stage::Posted);
        assert!(queue.next_turn(false).is_none() && queue.take().is_empty());
        queue.set_stage(10, Stage::Applied);
        assert_eq!((queue.next_turn(false), queue.take().len()), (Some(Turn::Connection), 2));
        queue.report(1);
        assert_eq!((queue.applied_bytes, queue.next_turn(false)), (14, None));
        queue.report(0);
        assert_eq!((queue.applied_bytes, queue.next_turn(false)), (20, Some(Turn::Chunk { core: 0, end: 30 })));
    }
}
