//! Published messages on their way between the propagator and the bus.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::cluster::Publication;

/// With this much waiting, more is dropped. Pub/sub delivers at most once.
const LIMIT_BYTES: usize = 256 << 20;

#[derive(Default)]
pub struct BusQueue(Mutex<PublishedBatch>);

#[derive(Default)]
pub struct PublishedBatch {
    bytes: Vec<u8>,
    /// With the lengths of the parts.
    items: VecDeque<Publication<usize>>,
    taken_bytes: usize,
    dropped: u64,
}

impl BusQueue {
    /// Says whether it is the first in the queue, in which case the caller wakes whoever empties that.
    pub fn add(&self, Publication { channel, message, is_sharded }: Publication<&[u8]>) -> bool {
        let batch = &mut *self.0.lock();
        if batch.bytes.len() + batch.items.len() * size_of::<Publication<usize>>() >= LIMIT_BYTES {
            batch.dropped += 1;
            return false;
        }
        batch.bytes.extend_from_slice(channel);
        batch.bytes.extend_from_slice(message);
        batch.items.push_back(Publication { channel: channel.len(), message: message.len(), is_sharded });
        batch.items.len() == 1
    }

    pub fn take(&self) -> PublishedBatch {
        let batch = std::mem::take(&mut *self.0.lock());
        if batch.dropped > 0 {
            tracing::warn!("{} published messages were dropped: they come faster than they can go.", batch.dropped);
        }
        batch
    }
}

impl PublishedBatch {
    /// Takes the next message, in the order in which they were added.
    pub fn pop(&mut self) -> Option<Publication<&[u8]>> {
        let Publication { channel, message, is_sharded } = self.items.pop_front()?;
        let start = self.taken_bytes;
        self.taken_bytes += channel + message;
        let (channel, message) = self.bytes[start..self.taken_bytes].split_at(channel);
        Some(Publication { channel, message, is_sharded })
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }
}
