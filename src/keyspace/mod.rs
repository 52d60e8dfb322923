//! The keys: shards, their tables and TTLs, and the view of them that commands get.

mod adaptive;
mod channels;
mod cursor;
mod cut;
mod databases;
mod defragmentation;
mod entry;
mod eviction;
mod expiry;
mod figures;
mod interests;
mod journal;
mod key_sizes;
mod keys;
mod listing;
mod local_ttls;
mod recent_writes;
mod shard;
mod slot;
mod slot_filter;
mod slot_index;
pub mod table;
#[cfg(test)]
mod tests;
mod undo;
mod usage;
mod versions;
mod write;

pub use adaptive::Epoch;
pub use channels::Topic;
pub use cursor::{Cursor, Reach};
pub use cut::{Demand, Saver, ValueId};
pub use defragmentation::Pass;
pub use entry::Entry;
pub use figures::{KeyCounts, ShardFigures};
pub use interests::{Interest, Interests, Waiter, Watch};
pub use journal::{Audience, Destinations, Effect, EffectRecord, Effects, Event, Journal, Position, Touch, Touches};
pub use key_sizes::{Measure, SizeBin};
pub use keys::{Deadline, Expiry, Key, Keys};
pub use listing::{ListingId, NameFilter};
pub use shard::{Database, Shard, Tally};
pub use slot::{SLOTS, ShardSet, hash_tag, shard_of, slot_of};
pub use slot_filter::SlotFilter;
pub use table::{Hints, Probe};
pub use usage::Usage;
pub use write::{Contents, Write, field_deletions};
