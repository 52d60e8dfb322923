//! Replication: the role, the stream of writes, and the protocol between a master and its replicas.

mod acknowledger;
mod backlog;
mod failover;
mod fitness;
mod handshake;
mod history;
mod master_link;
mod payload;
mod replica;
mod role;
pub mod shared;
mod state;
mod waits;

pub use acknowledger::{Acknowledger, DiskProgress};
pub use failover::Failover;
pub use handshake::{Agreement, Handshake, Step};
pub use history::{Bookmark, Point, StreamHistory, StreamId};
pub use master_link::{MasterLink, Phase};
pub use payload::{Envelope, Inspector};
pub use replica::{Replica, Stage, Traits};
pub use role::RoleChange;
pub use shared::Replication;
pub use state::{LockedState, ReplicationState};
pub use waits::{DiskGoal, Goal, NO_APPEND_ONLY_FILE, Wait};

use crate::resp::Replies;

fn request<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W, IntoIter: ExactSizeIterator>) -> Vec<u8> {
    let mut request = Replies::default();
    request.bulks(words);
    request.to_vec()
}
