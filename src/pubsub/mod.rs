//! Pub/sub, and keyspace notifications.

mod subscriptions;

pub use subscriptions::{Subscriptions, Topic};
