//! The latest bytes of the replication stream.

use std::collections::VecDeque;
use std::sync::Arc;

/// A chunk of this size is kept by reference. Shorter ones are gathered into blocks.
const MIN_SHARED_BYTES: usize = 1 << 10;
const BLOCK_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Backlog {
    blocks: VecDeque<Arc<[u8]>>,
    tail: Vec<u8>,
    len: usize,
}

impl Backlog {
    pub fn bytes(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, chunk: &Arc<[u8]>) {
        self.len += chunk.len();
        let is_shared = chunk.len() >= MIN_SHARED_BYTES;
        if (is_shared || self.tail.len() + chunk.len() > BLOCK_BYTES) && !self.tail.is_empty() {
            self.blocks.push_back(self.tail.as_slice().into());
            self.tail.clear();
        }
        if is_shared {
            self.blocks.push_back(chunk.clone());
        } else {
            self.tail.extend_from_slice(chunk);
        }
    }

    /// Drops the oldest blocks, as far as that leaves `keep_bytes`.
    pub fn trim(&mut self, keep_bytes: usize) {
        while let Some(oldest) = self.blocks.front().filter(|oldest| self.len - oldest.len() >= keep_bytes) {
            self.len -= oldest.len();
            self.blocks.pop_front();
        }
    }

    /// The last `count` bytes, which it must hold. Whole blocks are not copied.
    pub fn latest(&self, count: usize) -> Vec<Arc<[u8]>> {
        let tail = Arc::from(self.tail.as_slice());
        let mut chunks = Vec::new();
        let mut left = count;
        for block in self.blocks.iter().chain([&tail]).rev().filter(|block| !block.is_empty()) {
            match block.len().checked_sub(left) {
                _ if left == 0 => break,
                Some(surplus @ 1..) => chunks.push(block[surplus..].into()),
                _ => chunks.push(block.clone()),
            }
            left = left.saturating_sub(block.len());
        }
        chunks.reverse();
        chunks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_the_end_of_what_was_pushed() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut backlog = Backlog::default();
        let mut model = Vec::new();
        for _ in 0..300 {
            let longest = if random.bool() { 100 } else { 3 * BLOCK_BYTES };
            let mut chunk = vec![0; random.usize(..longest)];
            random.fill(&mut chunk);
            model.extend_from_slice(&chunk);
            backlog.push(&chunk.into());
            backlog.trim(100_000);
            assert!((model.len().min(100_000)..100_000 + 3 * BLOCK_BYTES).contains(&backlog.bytes()));
            let count = random.usize(..=backlog.bytes());
            assert!(backlog.latest(count).concat() == model[model.len() - count..]);
        }
    }
}
