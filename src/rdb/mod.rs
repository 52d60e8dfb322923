//! The RDB format, of snapshots and of `DUMP` payloads. It knows nothing of files or shards.
//!
//! Reading has two steps, so that loading can be parallel. One [`Framer`] cuts the bytes into records and finds
//! each value's extent, which is quick. Any thread can then [`Framed::decode`] a value. Only a very long string is
//! built by the framer, as it passes.
//!
//! To write a file, put [`Version::header`] first, then any records from [`Output`]s, [`Output::end`], and the
//! [`Checksum`] of all that. [`Output::key`] writes a key at once, and a [`KeyEncoder`] in slices. Records may be
//! joined in any order, as long as each is whole and a run of keys starts with [`Output::select`]. The header needs
//! the highest [`Version::needed_by`] any value, as [`Dialect::settle`] has it.
//!
//! A file is judged by its records, and never by its version alone.

mod array;
mod checksum;
mod commands;
mod compact;
mod decode;
mod encode;
mod error;
mod extent;
mod format;
mod framer;
mod input;
mod long_string;
mod lzf;
pub(crate) mod module;
mod origin;
mod output;
pub mod payload;
mod slicer;
mod stream;

pub use checksum::Checksum;
pub use decode::Limits;
pub use encode::KeyEncoder;
pub use error::{Error, Fault};
pub use format::{Dialect, ModuleId, Version};
pub use framer::{Framed, Framer, KeyRecord, Metadata, Record};
pub use origin::Origin;
pub use output::Output;
#[cfg(test)]
mod tests;
