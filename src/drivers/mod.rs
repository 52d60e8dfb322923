//! For each feature, the thin loop between the host and its state machine. They run on the housekeeping cores.

pub mod aof;
pub mod applier;
pub mod blocking;
pub mod cluster;
pub mod jobs;
pub mod metrics;
pub mod migrate;
pub mod proxy;
pub mod replication;
mod resolver;
pub mod snapshot;
pub mod task;
