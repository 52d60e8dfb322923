//! The host's files, with direct I/O for the big ones that are written once.

mod direct;
mod host;

pub use host::HostDisk;
