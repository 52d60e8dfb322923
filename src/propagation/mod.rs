//! What lies between clients.
//!
//! The hub has a place in the order like a shard's, but holds no keys. A command that needs it borrows
//! it. And while anyone follows the data, every round passes through it once its shards are done, so
//! the hub sees all that happened, in the one order.

mod write_log;

pub use write_log::{Due, Log, Sink, Stream};

use std::sync::Arc;

use crate::clients::{Address, Letter, Moment, Post};
use crate::keyspace::{Note, Record};
use crate::pubsub::Subscriptions;
use crate::tracking::Tracking;

#[derive(Default)]
pub struct Hub {
    /// The ticket of the last round that had anything to tell.
    pub last_ticket: u64,
    pub log: Log,
    pub subscriptions: Subscriptions,
    pub tracking: Tracking,
    pub monitors: Vec<Address>,
}

impl Hub {
    /// Takes in the notes of a round, or of its next command, sorted by position.
    pub fn observe<'a>(&mut self, ticket: u64, notes: impl Iterator<Item = (&'a Record, &'a [u8])>, post: &Post) {
        let mut last = None;
        for (record, bytes) in notes {
            self.last_ticket = ticket;
            self.log.observe(record, bytes);
            // `FLUSHALL` leaves a note for each database, and caches need only one.
            let this = Some((record.position, record.note));
            if std::mem::replace(&mut last, this) != this || record.note != Note::Flushed {
                self.relay(record, bytes, Moment { ticket, unit: record.position.unit }, post);
            }
        }
        self.tracking.broadcast(post);
    }

    /// Passes a note on to the clients that listen for it.
    #[inline]
    fn relay(&mut self, record: &Record, bytes: &[u8], moment: Moment, post: &Post) {
        match record.note {
            Note::Event(event) => self.subscriptions.notify(record.db, event, bytes, moment, post),
            Note::Read => self.tracking.read(bytes, record.client, moment, post),
            Note::Modified => self.tracking.modified(bytes, record.client, moment, post),
            Note::Flushed => self.tracking.flushed(moment, post),
            Note::Served => {
                self.tracking.address_of(record.client).into_iter().for_each(|to| post.send(to, Letter::Served))
            }
            Note::Shown => {
                let line = Arc::<[u8]>::from(bytes);
                self.monitors.iter().for_each(|&to| post.send(to, Letter::Push(moment, line.clone())));
            }
            Note::Effect(_) => {}
        }
    }

    /// Ends all of a client's listening.
    pub fn forget(&mut self, client: u64) {
        self.subscriptions.forget(client);
        self.tracking.forget(client);
        self.monitors.retain(|monitor| monitor.id != client);
    }
}
