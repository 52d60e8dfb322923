//! What a connection has yet to send.

use std::collections::VecDeque;

use super::input::Buffers;
use crate::config::OutputLimit;
use crate::order::PostponedRead;
use crate::resp::{Mark, Progress, Replies};

/// How much is copied at a time out of replies that are long, or that hold big values by reference.
const CHUNK_BYTES: usize = 256 << 10;
/// Replies up to this length go to the socket in their own buffer.
const MAX_WHOLE_BYTES: usize = 1 << 20;
/// A client whose socket has not taken a chunk in this time is not reading.
const UNREAD_AFTER_MS: u64 = 100;

#[derive(Default)]
pub(super) struct Output {
    /// The latest replies, which new ones are added to.
    pub pending: Replies,
    /// What is to be sent before those.
    earlier: VecDeque<Piece>,
    /// The bytes that those have left, with an estimate for each read that is postponed.
    earlier_bytes: usize,
    /// The bytes already taken from the first of those, which it holds until all are.
    spent_bytes: usize,
    postponed_reads: usize,
    /// The length of the chunk that the socket has, and when it got it.
    sending_bytes: usize,
    sending_since_ms: u64,
    over_soft_limit_since_ms: Option<u64>,
}

enum Piece {
    Ready(Replies, Progress),
    Postponed(Box<PostponedRead>),
}

impl Output {
    #[inline]
    pub fn len(&self) -> usize {
        self.pending.len() + self.earlier_bytes + self.sending_bytes
    }

    /// The bytes that are yet to be sent, or yet to be freed.
    pub fn held_bytes(&self) -> usize {
        self.len() + self.spent_bytes
    }

    #[inline]
    pub fn has_postponed_reads(&self) -> bool {
        self.postponed_reads > 0
    }

    /// Adds the replies of a run, and each read that it has postponed in its place among them.
    #[cold]
    pub fn interleave(&mut self, replies: &Replies, reads: impl Iterator<Item = (Mark, Box<PostponedRead>)>) {
        let mut start = Mark::default();
        for (end, read) in reads {
            self.pending.append(replies, start..end);
            self.queue_pending();
            self.earlier_bytes += read.own_bytes();
            self.postponed_reads += 1;
            self.earlier.push_back(Piece::Postponed(read));
            start = end;
        }
        self.pending.append(replies, start..replies.mark());
    }

    fn queue_pending(&mut self) {
        if !self.pending.is_empty() {
            self.earlier_bytes += self.pending.len();
            self.earlier.push_back(Piece::Ready(std::mem::take(&mut self.pending), Progress::default()));
        }
    }

    /// Has `answer` make the replies of postponed reads, until a chunk is ready to send and `limit` would be broken.
    /// An operator's limit is meant to close a client that asks for more than that at once.
    #[cold]
    pub fn answer_reads(&mut self, limit: OutputLimit, mut answer: impl FnMut(Box<PostponedRead>) -> Replies) {
        let limit_bytes = limit.hard_bytes.max(limit.soft_bytes) as usize;
        let mut ready_bytes = 0;
        for index in 0..self.earlier.len() {
            if ready_bytes >= CHUNK_BYTES && (limit_bytes == 0 || self.len() > limit_bytes) {
                return;
            }
            let piece = &mut self.earlier[index];
            *piece = match std::mem::replace(piece, Piece::Ready(Replies::default(), Progress::default())) {
                Piece::Postponed(read) => {
                    self.postponed_reads -= 1;
                    self.earlier_bytes -= read.own_bytes();
                    let reply = answer(read);
                    self.earlier_bytes += reply.len();
                    Piece::Ready(reply, Progress::default())
                }
                ready => ready,
            };
            if let Piece::Ready(replies, _) = piece {
                ready_bytes += replies.len();
            }
        }
    }

    /// Drops everything, and returns the reads that were still postponed.
    pub fn abandon(&mut self) -> impl Iterator<Item = Box<PostponedRead>> + use<> {
        std::mem::take(self).earlier.into_iter().filter_map(|piece| match piece {
            Piece::Postponed(read) => Some(read),
            Piece::Ready(..) => None,
        })
    }

    /// The next bytes for the socket, unless it is still busy with the last.
    #[inline]
    pub fn next_chunk(&mut self, buffers: &mut Buffers, now_ms: u64) -> Option<Vec<u8>> {
        if self.is_sending() || self.len() == 0 {
            return None;
        }
        let may_go_whole = self.earlier.is_empty() && self.pending.len() <= MAX_WHOLE_BYTES;
        let whole = if may_go_whole { self.pending.take_plain() } else { None };
        let chunk = whole.unwrap_or_else(|| self.copy_chunk(buffers.take()));
        self.sending_bytes = chunk.len();
        self.sending_since_ms = now_ms;
        Some(chunk)
    }

    fn copy_chunk(&mut self, mut chunk: Vec<u8>) -> Vec<u8> {
        if self.earlier.is_empty() {
            self.queue_pending();
        }
        chunk.reserve_exact(self.earlier_bytes.min(CHUNK_BYTES));
        while let Some(Piece::Ready(replies, progress)) = self.earlier.front_mut() {
            let start = chunk.len();
            replies.read(progress, &mut chunk, CHUNK_BYTES);
            if !replies.is_read(progress) {
                self.spent_bytes += chunk.len() - start;
                break;
            }
            self.spent_bytes = 0;
            self.earlier.pop_front();
        }
        self.earlier_bytes -= chunk.len();
        if self.earlier.is_empty() {
            self.earlier = VecDeque::new();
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
    }

    /// Whether the connection should be closed for reading too slowly.
    #[inline]
    pub fn breaks(&mut self, limit: OutputLimit, now_ms: u64) -> bool {
        limit.is_broken_by(self.len() as u64, &mut self.over_soft_limit_since_ms, now_ms)
    }
}
