//! Snapshots: saving the data as of one point in the order, and loading it again.

pub mod congestion;
pub mod load_progress;
pub mod loader;
pub mod queue;
pub mod saves;
pub mod turns;
pub mod writer;
