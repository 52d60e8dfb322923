//! Pub/sub, and keyspace notifications.
//!
//! `PUBLISH` is a step on the shard of its channel. That knows how many will get the message, and records an effect if
//! any will. The propagator knows who they are, and sends all messages in ticket order. A subscription changes only with
//! both in hand, so the two agree at every ticket.

mod notifications;
mod subscriptions;

pub(crate) use notifications::Notifier;
pub use subscriptions::Subscriptions;

pub use crate::keyspace::Topic;
