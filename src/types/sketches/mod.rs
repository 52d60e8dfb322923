//! Sketches: summaries of a stream of items, which give up exact answers to stay small.
//!
//! Each has the hash functions, the sizes and the saved form of RedisBloom's, so that one which was filled there gives the
//! same answers here, and the other way round. No write depends on anything but the sketch and the item, so a replica
//! and a replayed AOF come to the same bits.

mod bloom;
mod count_min;
mod cuckoo;
mod grid;
mod layers;
mod pages;
mod t_digest;
mod top_k;

pub use bloom::{Bloom, BloomFacts, FormerBloom, StandardBloom};
pub use count_min::CountMin;
pub use cuckoo::{Cuckoo, CuckooShape};
pub use layers::{Chunk, Layered, Misfit};
pub use t_digest::{Reader, TDigest};
pub use top_k::TopK;

use std::ops::RangeBounds;

use super::custom::Source;

/// Why a sketch cannot be made, or cannot take an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It has reached its capacity, and was told not to grow.
    Full,
    /// It would pass the limit for its type.
    TooBig,
    /// The server has no [`Room`] for it.
    NoRoom,
    /// A header describes no filter.
    Malformed,
}

/// Says whether the server could hold so many more bytes.
pub type Room<'a> = &'a dyn Fn(u64) -> bool;

/// For what is loaded, whose bytes have come already.
const ANY_ROOM: Room = &|_| true;

/// Checks that a sketch may grow by `bytes`, where `left_bytes` remain below the limit for its type.
fn claim(bytes: u64, left_bytes: u64, room: Room) -> Result<(), Refusal> {
    if bytes > left_bytes {
        return Err(Refusal::TooBig);
    }
    room(bytes).then_some(()).ok_or(Refusal::NoRoom)
}

/// The next field, if it is a number in `range`.
fn number_in(source: &mut dyn Source, range: impl RangeBounds<u64>) -> Option<u64> {
    source.number().filter(|number| range.contains(number))
}
