//! What a connection has yet to send.

use super::input::Buffers;
use crate::config::OutputLimit;
use crate::resp::{Progress, Replies};

/// How much is copied at a time out of replies that hold big values by reference.
const CHUNK_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Output {
    pub pending: Replies,
    /// Earlier replies that are being sent a chunk at a time.
    draining: Option<Box<(Replies, Progress)>>,
    /// What is left of those, and the chunk that the socket has.
    draining_bytes: usize,
    sending_bytes: usize,
    over_soft_limit_since_ms: Option<u64>,
}

impl Output {
    #[inline]
    pub fn len(&self) -> usize {
        self.pending.len() + self.draining_bytes + self.sending_bytes
    }

    /// The next bytes for the socket, unless it is still busy with the last.
    #[inline]
    pub fn next_chunk(&mut self, buffers: &mut Buffers) -> Option<Vec<u8>> {
        if self.is_sending() || self.len() == 0 {
            return None;
        }
        let whole = if self.draining.is_none() { self.pending.take_plain() } else { None };
        let chunk = whole.unwrap_or_else(|| self.drain(buffers.take()));
        self.sending_bytes = chunk.len();
        Some(chunk)
    }

    fn drain(&mut self, mut chunk: Vec<u8>) -> Vec<u8> {
        let (replies, progress) = &mut **self.draining.get_or_insert_with(|| {
            self.draining_bytes = self.pending.len();
            Box::new((std::mem::take(&mut self.pending), Progress::default()))
        });
        chunk.reserve_exact(self.draining_bytes.min(CHUNK_BYTES));
        replies.read(progress, &mut chunk, CHUNK_BYTES);
        self.draining_bytes -= chunk.len();
        if self.draining_bytes == 0 {
            self.draining = None;
        }
        chunk
    }

    #[inline]
    pub fn is_sending(&self) -> bool {
        self.sending_bytes > 0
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
