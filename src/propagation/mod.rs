//! Passes the effects of requests on to the AOF, replicas, subscribers, monitors and caches.
//!
//! The propagator has a place in the order like a shard's, but holds no keys. A command that needs it takes a
//! lease on it. While anyone follows the data, every round passes through it once its shards are done, so
//! the propagator sees all that happened, in the one order.

mod encoder;
mod write_log;

pub use encoder::EncodedWrites;
pub use write_log::{AofDue, CommandStream, StreamSink, WriteLog};

use std::sync::Arc;

use crate::clients::{ClientAddress, Mailboxes, Message, Moment};
use crate::keyspace::{Effect, EffectRecord, Effects, Keys};
use crate::pubsub::{Notifier, Subscriptions, Topic};
use crate::tracking::Tracking;

#[derive(Default)]
pub struct Propagator {
    pub log: WriteLog,
    pub subscriptions: Subscriptions,
    pub tracking: Tracking,
    pub monitors: Vec<ClientAddress>,
    last_turn: u64,
}

/// The sizes of the propagator's tables.
#[derive(Clone, Copy, Default)]
pub struct ListenerCounts {
    /// The names of each [`Topic`] that have a subscriber.
    pub subscribed: [usize; 3],
    /// As [`Tracking::totals`].
    pub tracked: [usize; 3],
}

impl Propagator {
    pub fn listener_counts(&self) -> ListenerCounts {
        let subscribed = Topic::ALL.map(|topic| self.subscriptions.names(topic).len());
        ListenerCounts { subscribed, tracked: self.tracking.totals() }
    }

    /// Gives a round the number by which its pushes and its replies are placed among others. That is its ticket, unless it
    /// has been passed, or follows one that has.
    #[inline]
    pub fn take_turn(&mut self, ticket: u64) -> u64 {
        self.last_turn = ticket.max(self.last_turn + 1);
        self.last_turn
    }

    pub fn last_turn(&self) -> u64 {
        self.last_turn
    }

    /// Takes in the effects of the latest commands of a round that has the propagator in hand.
    pub fn observe(&mut self, ticket: u64, effects: &Effects, mailboxes: &Mailboxes) {
        for (record, bytes) in effects.iter() {
            self.log.observe(record, bytes);
        }
        self.log.replicas.announce(ticket);
        self.relay_all(ticket, effects, mailboxes);
    }

    /// Sends the pushes for some effects, which are sorted by position.
    pub fn relay_all(&mut self, ticket: u64, effects: &Effects, mailboxes: &Mailboxes) {
        let mut last = None;
        for (record, bytes) in effects.iter() {
            // `FLUSHALL` leaves an effect for each database, and caches need only one.
            let this = Some((record.position, record.effect));
            if std::mem::replace(&mut last, this) != this || record.effect != Effect::Flushed {
                self.relay(record, bytes, Moment { ticket, unit: record.position.unit }, mailboxes);
            }
        }
        self.tracking.broadcast(mailboxes);
    }

    /// Passes an effect on to the clients that listen for it.
    #[inline]
    fn relay(&mut self, record: &EffectRecord, bytes: &[u8], moment: Moment, mailboxes: &Mailboxes) {
        match record.effect {
            Effect::Event(event) => self.notifier(record, moment, mailboxes).key_event(event, bytes),
            Effect::FieldEvent { event, key_bytes } => {
                let (key, fields) = bytes.split_at(key_bytes as usize);
                self.notifier(record, moment, mailboxes).field_event(event, key, Effect::fields(fields));
            }
            Effect::Read => self.tracking.read(bytes, record.client, moment, mailboxes),
            Effect::Modified => self.tracking.modified(record.db, bytes, record.client, moment, mailboxes),
            Effect::Flushed => self.tracking.flushed(moment, mailboxes),
            Effect::Served { core, connection } => {
                mailboxes.send(ClientAddress { id: record.client, core, connection }, Message::Served);
            }
            Effect::Shown => {
                let line = Arc::<[u8]>::from(bytes);
                for &to in &self.monitors {
                    mailboxes.send(to, Message::Push(moment, line.clone()));
                }
            }
            Effect::Published { topic, channel_bytes } => {
                let (channel, message) = bytes.split_at(channel_bytes as usize);
                self.subscriptions.publish(topic, channel, message, moment, mailboxes);
            }
            Effect::Write(_) => {}
        }
    }

    fn notifier<'a>(&'a self, record: &EffectRecord, moment: Moment, mailboxes: &'a Mailboxes) -> Notifier<'a> {
        Notifier { subscriptions: &self.subscriptions, db: record.db, moment, mailboxes }
    }

    /// Ends all of a client's listening. The shards of its subscriptions are in hand.
    pub fn forget(&mut self, client: u64, keys: &mut Keys) {
        self.subscriptions.forget(client, keys);
        self.tracking.forget(client);
        self.monitors.retain(|monitor| monitor.id != client);
    }
}
