//! `MIGRATE`: sending keys to another server.

mod migrating_keys;
pub mod targets;
pub mod transfer;

pub use migrating_keys::{MigratingKeys, OutgoingKeys};
