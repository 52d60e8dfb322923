//! A Redis-compatible server: thread-per-core, shared-nothing, on io_uring.
//!
//! `docs/architecture.md` is the map of these modules. They are public so that tests, benchmarks and fuzz targets can
//! step them. What a new command or data type may rely on is in `docs/custom-types.md`.

pub mod acl;
pub mod cli;
pub mod client;
pub mod cluster;
pub mod commands;
pub mod config;
pub mod hub;
pub mod keyspace;
pub mod log;
pub mod memory;
pub mod order;
pub mod persist;
pub mod proxy;
pub mod replication;
pub mod resp;
pub mod runtime;
pub mod script;
pub mod server;
pub mod stats;
pub mod sync;
pub mod types;

/// The version of Redis whose behaviour this server follows, and which it reports to clients.
pub const REDIS_VERSION: &str = "8.2.0";
