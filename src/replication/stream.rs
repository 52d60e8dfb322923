//! The replication stream, on its way to the backlog and to the replicas that are online.

use std::sync::Arc;

use super::{LockedReplication, ReplicaStage, ReplicationState, StreamHistory};
use crate::clients::Message;

const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";
const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";

impl LockedReplication<'_> {
    /// Adds whole commands or transactions.
    pub fn append(&mut self, chunk: Arc<[u8]>) {
        self.extend(chunk);
        self.written_offset = self.history.now.offset;
    }

    /// On a replica, passes on bytes of the master's stream. `whole` ends a command or a transaction, unless it is empty.
    /// `unfinished` follows it, and is part of a transaction, which joins the stream with its `EXEC`.
    pub fn relay(&mut self, whole: &[u8], unfinished: &[u8]) {
        if !whole.is_empty() {
            let earlier = std::mem::take(&mut self.link.open_transaction);
            self.append(if earlier.is_empty() { whole.into() } else { [&earlier, whole].concat().into() });
        }
        self.link.open_transaction.extend_from_slice(unfinished);
    }

    pub(super) fn ping(&mut self) {
        if !self.is_offset_frozen {
            self.extend(PING.into());
        }
    }

    /// Has the replicas acknowledge now, unless they have been asked since the last write.
    pub(super) fn ask_for_acknowledgements(&mut self) {
        if self.asked_offset <= self.written_offset && self.has_replicas() && !self.is_offset_frozen {
            self.extend(GETACK.into());
            self.asked_offset = self.history.now.offset;
        }
    }

    fn extend(&mut self, chunk: Arc<[u8]>) {
        let mailboxes = self.neighbours.mailboxes;
        let ReplicationState { history, replicas, totals, .. } = &mut **self;
        let Some(backlog) = &mut history.backlog else { return };
        backlog.push(&chunk);
        history.now.offset += chunk.len() as u64;
        for replica in replicas.iter().filter(|replica| replica.stage == ReplicaStage::Online) {
            totals.output_bytes += chunk.len() as u64;
            mailboxes.send(replica.client.address(), Message::Stream(chunk.clone()));
        }
        self.trim_backlog();
    }

    /// Holds the backlog to its size, or to what is kept for replicas in a full sync, and those to their output limit.
    pub(super) fn trim_backlog(&mut self) {
        let end = self.history.now.offset;
        let limit = self.settings.output_limit;
        let now_ms = self.now_ms;
        let mut keep_bytes = self.settings.backlog_bytes;
        for at in 0..self.replicas.len() {
            let replica = &mut self.replicas[at];
            let Some(held_bytes) = replica.held_from().map(|offset| end.saturating_sub(offset)) else { continue };
            if !limit.is_broken_by(held_bytes, &mut replica.over_soft_limit_since_ms, now_ms) {
                keep_bytes = keep_bytes.max(held_bytes as usize);
            } else if !replica.client.is_closing() {
                tracing::warn!("Replica {} closed for overcoming of output buffer limits.", replica.name());
                self.disconnect(&self.replicas[at].client);
            }
        }
        self.neighbours.budget.note_replica_lag(keep_bytes - self.settings.backlog_bytes);
        if let Some(backlog) = &mut self.history.backlog {
            backlog.trim(keep_bytes);
        }
    }

    /// Starts over with another history, which no replica of this server can follow.
    pub(super) fn replace_history(&mut self, history: StreamHistory) {
        self.disconnect_replicas();
        self.written_offset = history.now.offset;
        self.asked_offset = 0;
        self.history = history;
        self.backlog_needed_ms = self.now_ms;
    }
}
