//! What a connection has yet to send: first what is ready, then each postponed read with the replies that follow it.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::input::Buffers;
use crate::config::OutputLimit;
use crate::order::{PostponedRead, ReadWeight};
use crate::resp::{Mark, Progress, Replies, SharedBytes};

/// How much is copied at a time out of replies that are long, or that hold big values by reference.
const CHUNK_BYTES: usize = 256 << 10;
/// Replies up to this length go to the socket in their own buffer.
const MAX_WHOLE_BYTES: usize = 1 << 20;
/// A client whose socket has not taken a chunk in this time is not reading. It is charged with the replies that it is due.
const UNREAD_AFTER_MS: u64 = 100;
/// After this it is charged with the values that those come from, of which its shares may be all that is left.
const SHARES_COUNT_AFTER_MS: u64 = 5000;

#[derive(Default)]
pub(super) struct Output {
    /// The latest replies, which new ones are added to.
    pub pending: Replies,
    /// What is to be sent first, and how much of that is left.
    ready: VecDeque<(Replies, Progress)>,
    ready_bytes: usize,
    /// The bytes already taken from the first of those, which it holds until all are.
    spent_bytes: usize,
    reads: Option<Box<Reads>>,
    /// What counts for the reads, and for the replies between them.
    reads_bytes: usize,
    /// The length of the chunk that the socket has, and when it got it.
    sending_bytes: usize,
    sending_since_ms: u64,
    over_soft_limit_since_ms: Option<u64>,
}

/// The reads whose replies are missing. There is at least one.
#[derive(Default)]
struct Reads {
    queue: VecDeque<QueuedRead>,
    /// The sum of their [`ReadWeight::reply_bytes`].
    due_bytes: usize,
    /// What the first has allocated to work with.
    working_bytes: usize,
    /// What they count as while the client does not read.
    charge_bytes: usize,
}

struct QueuedRead {
    /// It is taken when its turn comes.
    read: Option<Box<PostponedRead>>,
    weight: ReadWeight,
    following: Replies,
}

impl Output {
    #[inline]
    pub fn len(&self) -> usize {
        self.pending.len() + self.ready_bytes + self.reads_bytes + self.sending_bytes
    }

    /// The bytes that are yet to be sent, or yet to be freed.
    pub fn held_bytes(&self) -> usize {
        self.len() + self.spent_bytes
    }

    /// As [`Output::len`], with an estimate of the replies that have yet to be made.
    #[inline]
    pub fn due_bytes(&self) -> usize {
        self.len() + self.reads.as_ref().map_or(0, |reads| reads.due_bytes)
    }

    /// What the next replies hold by reference. It looks only so far, since the output can be very long.
    pub fn shared_bytes(&self) -> SharedBytes {
        const MAX_STEPS: usize = 4096;
        let following = self.reads.iter().flat_map(|reads| &reads.queue).map(|read| &read.following);
        let all = self.ready.iter().map(|(replies, _)| replies).chain(following).chain([&self.pending]);
        all.take(MAX_STEPS).flat_map(Replies::shared_pieces).take(MAX_STEPS).sum()
    }

    /// Puts the pending replies behind all else.
    fn queue_pending(&mut self) {
        let mut pending = std::mem::take(&mut self.pending);
        match self.reads.as_mut().and_then(|reads| reads.queue.back_mut()) {
            Some(last) => {
                self.reads_bytes += pending.len();
                last.following.absorb(&mut pending);
            }
            None => self.add_ready(pending),
        }
    }

    fn add_ready(&mut self, replies: Replies) {
        if !replies.is_empty() {
            self.ready_bytes += replies.len();
            self.ready.push_back((replies, Progress::default()));
        }
    }

    /// The next bytes for the socket, unless it is still busy with the last.
    #[inline]
    pub fn next_chunk(&mut self, buffers: &mut Buffers, now_ms: u64) -> Option<Vec<u8>> {
        if self.is_sending() || (self.ready.is_empty() && (self.pending.is_empty() || self.reads.is_some())) {
            return None;
        }
        let may_go_whole = self.ready.is_empty() && self.pending.len() <= MAX_WHOLE_BYTES;
        let whole = if may_go_whole { self.pending.take_plain() } else { None };
        let chunk = whole.unwrap_or_else(|| self.copy_chunk(buffers.take()));
        self.sending_bytes = chunk.len();
        self.sending_since_ms = now_ms;
        Some(chunk)
    }

    fn copy_chunk(&mut self, mut chunk: Vec<u8>) -> Vec<u8> {
        if self.ready.is_empty() {
            self.queue_pending();
        }
        chunk.reserve_exact(self.ready_bytes.min(CHUNK_BYTES));
        while let Some((replies, progress)) = self.ready.front_mut() {
            let start = chunk.len();
            replies.read(progress, &mut chunk, CHUNK_BYTES);
            if !replies.is_read(progress) {
                self.spent_bytes += chunk.len() - start;
                break;
            }
            self.spent_bytes = 0;
            self.ready.pop_front();
        }
        self.ready_bytes -= chunk.len();
        if self.ready.is_empty() {
            self.ready = VecDeque::new();
        }
        chunk
    }

    #[inline]
    pub fn is_sending(&self) -> bool {
        self.sending_bytes > 0
    }

    pub fn is_unread(&self, now_ms: u64) -> bool {
        self.is_sending() && now_ms >= self.sending_since_ms + UNREAD_AFTER_MS
    }

    #[inline]
    pub fn sent(&mut self) {
        self.sending_bytes = 0;
        if self.reads.is_some() {
            self.set_charge(0);
        }
    }

    /// Whether the connection should be closed for reading too slowly.
    #[inline]
    pub fn breaks(&mut self, limit: OutputLimit, now_ms: u64) -> bool {
        limit.is_broken_by(self.len() as u64, &mut self.over_soft_limit_since_ms, now_ms)
    }
}

/// The postponed reads.
impl Output {
    #[inline]
    pub fn has_postponed_reads(&self) -> bool {
        self.reads.is_some()
    }

    /// Adds the replies of a run, and each read that it has postponed in its place among them.
    #[cold]
    pub fn interleave(&mut self, replies: &Replies, postponed: impl Iterator<Item = (Mark, Box<PostponedRead>)>) {
        let mut start = Mark::default();
        for (end, read) in postponed {
            self.pending.append(replies, start..end);
            self.queue_pending();
            let weight = read.weight;
            let reads = self.reads.get_or_insert_default();
            reads.queue.push_back(QueuedRead { read: Some(read), weight, following: Replies::default() });
            reads.due_bytes += weight.reply_bytes;
            self.reads_bytes += weight.own_bytes;
            start = end;
        }
        self.pending.append(replies, start..replies.mark());
    }

    /// Whether the first read should go on: until a chunk is ready to send, and `limit` is broken. An operator's limit is
    /// meant to close a client that asks for more than that at once.
    pub fn has_room_for_answers(&self, limit: OutputLimit) -> bool {
        self.ready_bytes < CHUNK_BYTES || self.len() <= limit.hard_bytes.max(limit.soft_bytes) as usize
    }

    pub fn take_next_read(&mut self) -> Box<PostponedRead> {
        self.reads.as_mut().and_then(|reads| reads.queue[0].read.take()).expect("the last read has ended")
    }

    /// Adds a piece of the first read's reply.
    pub fn add_answer(&mut self, piece: Replies, working_bytes: usize) {
        let reads = self.reads.as_mut().expect("a read is being answered");
        let answered_bytes = piece.len().min(reads.queue[0].weight.reply_bytes);
        reads.queue[0].weight.reply_bytes -= answered_bytes;
        reads.due_bytes -= answered_bytes;
        reads.working_bytes = working_bytes;
        self.add_ready(piece);
    }

    pub fn end_read(&mut self) {
        self.set_charge(0);
        let reads = self.reads.as_mut().expect("a read is being answered");
        let QueuedRead { weight, following, .. } = reads.queue.pop_front().expect("there is at least one");
        reads.due_bytes -= weight.reply_bytes;
        self.reads.take_if(|reads| reads.queue.is_empty());
        self.reads_bytes -= weight.own_bytes + following.len();
        self.add_ready(following);
    }

    /// Counts what the reads keep, if the client is not reading.
    pub fn charge_unread(&mut self, now_ms: u64) {
        let Some(reads) = self.reads.as_ref().filter(|_| self.is_unread(now_ms)) else { return };
        let mut bytes = reads.due_bytes;
        if now_ms >= self.sending_since_ms + SHARES_COUNT_AFTER_MS {
            let sources: HashMap<_, _> =
                reads.queue.iter().map(|read| (read.weight.source, read.weight.shared_bytes)).collect();
            bytes = bytes.max(sources.values().sum());
        }
        self.set_charge(bytes + reads.working_bytes);
    }

    fn set_charge(&mut self, bytes: usize) {
        if let Some(reads) = &mut self.reads {
            self.reads_bytes = self.reads_bytes + bytes - std::mem::replace(&mut reads.charge_bytes, bytes);
        }
    }

    /// Drops everything, and returns the reads that had not begun.
    pub fn abandon(&mut self) -> impl Iterator<Item = Box<PostponedRead>> + use<> {
        std::mem::take(self).reads.into_iter().flat_map(|reads| reads.queue).filter_map(|queued| queued.read)
    }
}
