//! Snapshots: saving the data as of one point in the order, and loading it again.
//!
//! The server never forks. Whoever wants a snapshot takes the one [`Turn`], and with it [cuts](Turn::cut) every shard in
//! a round that holds them all. From then on each shard hands its keys to a queue as they were at the cut: a walker goes
//! through them in slices, and a write to a key that the walker has not reached hands over the old value first. A
//! [`SnapshotReader`] turns the queue into the bytes of an RDB file, for the disk, the AOF's base or a replica.
//!
//! Nothing here waits, or touches a thread or a clock. What must be started is a [`Request`] to `drivers::snapshot`.

mod cancel;
mod congestion;
mod encoder;
mod file;
mod history;
mod load_error;
pub mod load_progress;
pub mod loader;
mod queue;
mod reader;
mod request;
mod sender;
mod turns;

pub use cancel::Cancel;
pub use congestion::Congestion;
pub use encoder::{Aux, Outline, write_at_once};
pub use file::{Save, SaveTarget, Saves, path, temporary_path, urgent_temporary_path};
pub use history::{Ending, SaveAction, SaveHistory, changes};
pub use load_error::{LoadCause, LoadError};
pub use queue::Leftovers;
pub use reader::{Snapshot, SnapshotReader, Step, delay_per_key};
pub use request::{Reload, Request};
pub use turns::{Purpose, SnapshotProgress, Snapshots, Turn};
