//! A Redis-compatible server: thread-per-core, shared-nothing, on io_uring.
//!
//! `docs/architecture.md` is the map of these modules.

pub mod config;
pub mod memory;
pub mod resp;
pub mod types;
