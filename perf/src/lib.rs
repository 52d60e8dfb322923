//! A RESP load generator, a server that stores nothing, and side-by-side reports. See `perf/README.md`.

pub mod compare;
pub mod counting;
pub mod floor;
mod frame;
pub mod host;
pub mod load;
pub mod memory;
pub mod pinning;
mod ring;
mod template;
