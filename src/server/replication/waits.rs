//! Clients in `WAIT` and `WAITAOF`.

use std::sync::Arc;

use super::Replica;
use crate::resp::{Error, Replies};
use crate::server::Client;

pub const NO_APPEND_ONLY_FILE: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// What a client waits for.
#[derive(Clone, Copy)]
pub struct Goal {
    pub offset: u64,
    pub replicas: i64,
    /// For `WAITAOF`.
    pub disk: Option<DiskGoal>,
}

#[derive(Clone, Copy)]
pub struct DiskGoal {
    pub needs_local: bool,
    /// In the append-only file's own count.
    pub local_offset: u64,
}

pub struct Wait {
    pub client: Arc<Client>,
    pub goal: Goal,
    pub deadline_ms: u64,
}

/// How near a goal is.
pub struct Tally {
    pub is_met: bool,
    replicas: usize,
    local: Option<bool>,
}

impl Goal {
    /// `synced_offset` is how much of the append-only file is on disk, if there is one.
    pub fn tally(&self, replicas: &[Replica], synced_offset: Option<u64>) -> Tally {
        let reached = |replica: &Replica| self.disk.map_or(Some(replica.applied_offset), |_| replica.synced_offset);
        let online = replicas.iter().filter(|replica| replica.is_online() && !replica.client.is_closing());
        let replicas = online.filter(|replica| reached(replica) >= Some(self.offset)).count();
        let local = self.disk.map(|disk| synced_offset >= Some(disk.local_offset));
        let lacks_local = self.disk.is_some_and(|disk| disk.needs_local) && local != Some(true);
        Tally { is_met: replicas as i64 >= self.replicas && !lacks_local, replicas, local }
    }
}

impl Tally {
    pub fn write(&self, reply: &mut Replies) {
        if let Some(local) = self.local {
            reply.array(2);
            reply.flag(local);
        }
        reply.count(self.replicas);
    }
}
