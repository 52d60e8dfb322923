//! Replication: the role, the stream of writes, and the protocol between a master and its replicas.

mod acknowledger;
mod backlog;
mod download;
mod failover;
mod fitness;
mod handshake;
mod history;
mod link_state;
mod replica;
mod role;
pub mod shared;
mod state;
mod waits;

pub use acknowledger::{Acknowledger, AofProgress};
pub use download::{SnapshotChecker, SnapshotEnd};
pub use failover::Failover;
pub use handshake::{Handshake, HandshakeStep, SyncKind};
pub use history::{Bookmark, Point, StreamHistory, StreamId};
pub use link_state::{LinkPhase, LinkState};
pub use replica::{Replica, ReplicaOptions, ReplicaStage};
pub use role::RoleChange;
pub use shared::Replication;
pub use state::{LockedReplication, ReplicationState};
pub use waits::{AofGoal, NO_AOF, Wait, WaitGoal};

use crate::resp::Replies;

fn request<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W, IntoIter: ExactSizeIterator>) -> Vec<u8> {
    let mut request = Replies::default();
    request.bulks(words);
    request.to_vec()
}
