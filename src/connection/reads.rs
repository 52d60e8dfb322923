//! Gives the [postponed reads](crate::order::PostponedRead) of a core's connections their slices, in turn.
//!
//! A connection's reads are answered one after another, each by a [`Reader`] that runs only while the connection has little
//! left to send. So a reply of any size needs about a megabyte.
//!
//! A read that sorts or merges needs memory in proportion to its values before its reply can start. Only one such *heavy*
//! read runs on a core at a time, so that a hundred of them need no more than one does. The others pass it.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::state::{Connection, Life};
use super::{ConnectionId, Connections};
use crate::config::Config;
use crate::order::{ReadProgress, Reader};
use crate::stats::ticks;

const HEAVY_BYTES: usize = 4 << 20;
const MAX_SPARE_READERS: usize = 4;

#[derive(Default)]
pub(super) struct Reads {
    readers: HashMap<ConnectionId, Reader>,
    /// The connections whose reads can go on. Some may have closed since.
    runnable: VecDeque<ConnectionId>,
    /// Those with heavy reads. Only the first is ever runnable.
    heavy: VecDeque<ConnectionId>,
    spare: Vec<Reader>,
}

impl Reads {
    #[inline]
    pub fn has_runnable(&self) -> bool {
        !self.runnable.is_empty()
    }

    /// Lets a connection's read have a slice, if it has use for one.
    #[cold]
    pub fn review(&mut self, id: ConnectionId, connection: &mut Connection, config: &Config) {
        let may_go_on = match connection.wants_replies() {
            true => connection.output.has_room_for_answers(connection.output_limit(config)),
            false => connection.has_reader,
        };
        if may_go_on && !std::mem::replace(&mut connection.awaits_slice, true) {
            self.runnable.push_back(id);
        }
    }

    pub fn shrink(&mut self) {
        self.spare.pop();
    }

    /// Keeps the line of heavy reads up to date after a slice, and says whether this one is to wait in it.
    fn must_wait(&mut self, id: ConnectionId) -> bool {
        let reader = self.readers.get(&id);
        let is_heavy = reader.is_some_and(|reader| reader.working_bytes() > HEAVY_BYTES && !reader.has_begun_reply());
        match (is_heavy, self.heavy.front() == Some(&id)) {
            (true, false) => self.heavy.push_back(id),
            (false, true) => {
                self.heavy.pop_front();
                self.runnable.extend(self.heavy.front());
            }
            _ => {}
        }
        is_heavy && self.heavy.front() != Some(&id)
    }
}

impl Connection {
    fn wants_replies(&self) -> bool {
        self.life < Life::Cut && self.output.has_postponed_reads()
    }
}

impl Connections {
    /// Advances the reads that can go on, until about `end_ticks`.
    pub(super) fn advance_reads(&mut self, end_ticks: u64) {
        while let Some(id) = self.reads.runnable.pop_front() {
            if self.table.get(id).is_some_and(|connection| connection.awaits_slice) {
                self.advance_read(id, end_ticks);
            }
            if ticks::now() >= end_ticks {
                return;
            }
        }
    }

    fn advance_read(&mut self, id: ConnectionId, end_ticks: u64) {
        let progress = match self.table[id].has_reader || self.begin_read(id) {
            true => self.run_reader(id, end_ticks),
            false => ReadProgress::Done,
        };
        if self.reads.must_wait(id) {
            return self.review(id);
        }
        // One that waits for a shard is not to be found runnable by this review, but by the next.
        self.table[id].awaits_slice = progress == ReadProgress::Waiting;
        self.review(id);
        if progress == ReadProgress::Waiting {
            self.table[id].awaits_slice = false;
        }
    }

    /// Gives a connection's next read a reader, if it has one to answer.
    fn begin_read(&mut self, id: ConnectionId) -> bool {
        if !self.table[id].wants_replies() {
            return false;
        }
        let mut reader = match self.reads.spare.pop().map_or_else(|| self.dispatcher.new_reader(), Ok) {
            Ok(reader) => reader,
            Err(error) => {
                tracing::warn!("Closing client id={}: no memory for its read: {error}", self.table[id].client.id());
                self.end(id, Life::Cut);
                return false;
            }
        };
        let connection = &mut self.table[id];
        reader.begin(connection.output.take_next_read(), self.dispatcher.rules().clone());
        connection.has_reader = true;
        self.reads.readers.insert(id, reader);
        true
    }

    fn run_reader(&mut self, id: ConnectionId, end_ticks: u64) -> ReadProgress {
        let connection = &mut self.table[id];
        let reader = self.reads.readers.get_mut(&id).expect("the connection has a reader");
        if !connection.wants_replies() {
            reader.abandon();
        }
        let (piece, progress) = reader.advance(end_ticks);
        // A reply that has passed the client's limit must not be sent even in part.
        if connection.client.is_closing() {
            connection.life = connection.life.max(Life::Cut);
        }
        if connection.wants_replies() {
            connection.output.add_answer(piece, reader.working_bytes());
            if progress == ReadProgress::Done {
                connection.output.end_read();
            }
        }
        if progress == ReadProgress::Done {
            connection.has_reader = false;
            // A client that is closed leaves no memory behind.
            self.reads.spare.extend(self.reads.readers.remove(&id).filter(|_| connection.life < Life::Cut));
            self.reads.spare.truncate(MAX_SPARE_READERS);
        }
        if connection.life == Life::Cut {
            self.cancel_wait(id, None);
        }
        progress
    }
}
