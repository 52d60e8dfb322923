//! Replication: the role, the stream of writes, and the protocol between a master and its replicas.
//!
//! | what | where |
//! |---|---|
//! | A master gets `PSYNC`, and grants a partial resync or queues a full sync | `psync` |
//! | **A full sync starts on the master** | [`FullSync::start`] |
//! | A replica connects, shakes hands, and tries again | [`MasterLink`] |
//! | **A full sync starts on the replica** | `MasterLink::begin_sync`, and then [`Download`] |
//! | A replica applies the stream and acknowledges it | [`StreamReceiver`] |
//! | A master's writes reach the backlog and its replicas | `stream` |
//! | `min-replicas-to-ack`: a write is confirmed, and output waits for that | `confirmation`, `gate` |
//! | `min-replicas-to-ack`: a server is fenced, and one is chosen that lacks no write | `promise`, `rank` |
//! | Pings and time-outs | [`Cron`] |
//! | `FAILOVER`, `WAIT`, and the wait before a shutdown | `failover`, `waits`, [`ShutdownWait`] |
//!
//! [`Replication`] is the lock around the [`ReplicationState`] that commands and tasks share. The types that are linked
//! above are state machines. Each belongs to a task in `drivers::replication`, which steps it with the state locked and
//! does what it returns. Nothing here waits, or touches a socket, a thread or a clock.

mod acknowledger;
mod backlog;
mod confirmation;
mod cron;
mod download;
mod failover;
mod fitness;
mod full_sync;
mod gate;
mod handshake;
mod history;
mod link_state;
mod master_link;
mod promise;
mod psync;
mod rank;
mod receiver;
mod replica;
mod role;
mod shared;
mod shutdown_wait;
mod state;
mod stream;
mod term_file;
#[cfg(test)]
mod tests;
mod unfit_file;
mod waits;

pub use cron::{Cron, CronAction};
pub use download::{Download, SnapshotChecker};
pub use failover::{Failover, FailoverOptions, FailoverStep, NOT_A_REPLICA};
pub use full_sync::{FullSync, FullSyncAction, NextFullSync, SnapshotForm, file_without_keys};
pub use gate::{AckGate, Verdict};
pub use history::{Bookmark, Point, StreamHistory, StreamId};
pub use link_state::{LinkPhase, LinkState};
pub use master_link::{LinkAction, LinkEvent, MasterLink};
pub use promise::{CleanStop, MAX_EPOCH};
pub use psync::Psync;
pub use rank::{Rank, witnesses_needed};
pub use receiver::{Received, ReceiverAction, StreamReceiver, is_getack};
pub use replica::{Replica, ReplicaOptions, ReplicaStage};
pub use shared::{LockedReplication, Neighbours, Replication};
pub use shutdown_wait::{ShutdownAction, ShutdownWait};
pub use state::ReplicationState;
pub use term_file::TermFile;
pub use unfit_file::UnfitFile;
pub use waits::{AofGoal, NO_AOF, Wait, WaitGoal};

use crate::resp::Replies;

/// How often a side that is busy with a full sync sends an empty line, so that the other does not time it out.
pub const KEEP_ALIVE_PERIOD_MS: u64 = 1000;

fn request<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W, IntoIter: ExactSizeIterator>) -> Vec<u8> {
    let mut request = Replies::default();
    request.bulks(words);
    request.to_vec()
}
