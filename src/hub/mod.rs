//! What lies between clients.
//!
//! The hub has a place in the order like a shard's, but holds no keys. A command that needs it borrows
//! it. And while anyone follows the data, every round passes through it once its shards are done, so
//! the hub sees all that happened, in the one order.

mod feed;
mod log;
mod post;

pub use feed::{Feed, Progress};
pub use log::{Due, Log, Sink, Stream};
pub use post::{Address, Bell, Letter, Moment, Post};

use crate::keyspace::Record;

#[derive(Default)]
pub struct Hub {
    /// The ticket of the last round that had anything to tell.
    pub last_ticket: u64,
    pub log: Log,
}

impl Hub {
    /// Takes in the notes of a round, or of its next command, sorted by position.
    pub fn observe<'a>(&mut self, ticket: u64, notes: impl Iterator<Item = (&'a Record, &'a [u8])>, _post: &Post) {
        for (record, bytes) in notes {
            self.last_ticket = ticket;
            self.log.observe(record, bytes);
        }
    }
}
