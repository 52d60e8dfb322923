//! Where the whole server stands against `maxmemory`. The eviction and compaction that keep it there are in `order`.

mod budget;
mod residency;

pub use budget::{Budget, Maxmemory, Pressure};
pub use residency::{Observation, Residency};
