//! The append-only file (AOF), in the layout of Redis 7: a folder with a base, increments and a manifest.
//!
//! The base is the data at some cut, as a snapshot or as commands. The increments are the writes since. Only what the
//! [`Manifest`] lists counts, and it is replaced in one rename, after all that it lists is on the disk. So at every
//! moment the folder holds a prefix of the server's order.
//!
//! Commands and the propagator talk to [`Aof`]. Four machines do the work, and each has a task in `drivers::aof`:
//!
//! | machine | job |
//! |---|---|
//! | [`Writer`] | Appends in groups, releases the replies that wait, and has writes refused after a fault. |
//! | [`Cron`] | Says when an `everysec` sync or a rewrite is due. |
//! | [`Rewrite`] | Writes a new base, and has it replace the older files. |
//! | [`Replay`], with [`load`] | Reads the files back, and decides what a fault in them means. |

mod context;
mod cron;
mod folder;
mod framer;
mod increments;
pub mod load;
mod manifest;
mod replay;
pub mod rewrite;
mod scan;
mod shared;
mod status;
mod tail;
mod transcript;
mod writer;

pub use context::{AofContext, Stopwatch};
pub use cron::{Cron, DueRewrite};
pub use folder::{Folder, Since};
pub use framer::{Damage, Framer};
pub use manifest::{Manifest, ManifestEntry};
pub use replay::{CommandCheck, FailedWrite, Replay, ReplayEnd, ReplayStep};
pub use rewrite::Rewrite;
pub use scan::{Scan, ScanError, has_preamble};
pub use shared::{Aof, RewriteCut, WriterMessage};
pub use status::{RunningRewrite, Status};
pub use tail::Tail;
pub use transcript::Transcript;
pub use writer::{Unwritten, Writer, WriterAction};
#[cfg(test)]
mod tests;

/// The annotation that dates the commands after it.
fn timestamp(unix_seconds: u64) -> String {
    format!("#TS:{unix_seconds}\r\n")
}

/// The text of an error, as `strerror` has it.
fn reason(error: &std::io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().into()
}
