//! A Redis-compatible server: thread-per-core, shared-nothing, on io_uring.
//!
//! `docs/architecture.md` is the map of these modules. They are public so that tests, benchmarks and fuzz targets can
//! step them. What a new command or data type may rely on is in `docs/custom-types.md`.

pub mod acl;
pub mod aof;
pub mod cli;
pub mod clients;
pub mod cluster;
pub mod commands;
pub mod config;
pub mod connection;
pub mod disk;
pub mod drivers;
pub mod fiber;
pub mod io;
pub mod keyspace;
pub mod log;
pub mod maxmemory;
pub mod memory;
pub mod migrate;
pub mod order;
pub mod placing;
pub mod process;
pub mod propagation;
pub mod proxy;
pub mod pubsub;
pub mod rdb;
pub mod replication;
pub mod resp;
pub mod script;
pub mod script_store;
pub mod sentinel;
pub mod server;
pub mod slot_migration;
pub mod snapshot;
pub mod socket;
pub mod stats;
pub mod sync;
pub mod tracking;
pub mod types;

/// The version of Redis whose behaviour this server follows, and which it reports to clients.
pub const REDIS_VERSION: &str = "8.8.0";
