//! Where the whole server stands against `maxmemory`.

mod budget;
mod residency;

pub use budget::{Budget, Pressure};
pub use residency::Residency;
