//! What must hold in every seed. Each check ends with its controls: the faults that it must refuse.

pub mod memory;
pub mod model;
pub mod order;
pub mod prefix;
mod search;
pub mod survival;
pub mod wakeups;
mod written;
