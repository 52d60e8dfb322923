//! Full syncs, on the master: one snapshot for all the replicas that are waiting.
//!
//! [`LockedReplication::next_full_sync`] says when one is due, and [`FullSync::start`] starts it, in the exclusive round
//! that cuts the snapshot. A diskless snapshot goes to the replicas as it is made, between two copies of a random mark.
//! Any other goes to a file first, so that its length can be sent ahead of it.
//!
//! A replica stays a connection of its core, and gets the snapshot through its mailbox. It is sent more only once its
//! socket has taken what it was sent, so the snapshot is never held in memory. The replicas move at the pace of the
//! slowest, and one that takes nothing for `repl-timeout` is left behind.

use std::collections::VecDeque;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use super::{KEEP_ALIVE_PERIOD_MS, LockedReplication, Replica, ReplicaStage, StreamId};
use crate::clients::Client;
use crate::config::OutputLimit;
use crate::rdb::{Checksum, Dialect, Output, Version};
use crate::script_store::Libraries;

const CHUNKS_IN_FLIGHT: usize = 8;
const CHUNK_BYTES: RangeInclusive<u64> = 4 << 10..=64 << 10;

/// What replicas must agree on to share a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotForm {
    pub is_diskless: bool,
    pub has_keys: bool,
    pub has_functions: bool,
    pub dialect: Dialect,
}

#[derive(Debug, PartialEq, Eq)]
pub enum NextFullSync {
    Now(SnapshotForm),
    /// Ask again then, or when the state changes. With nobody waiting, it is never.
    NotBefore(u64),
}

impl LockedReplication<'_> {
    /// A diskless sync waits for `repl-diskless-sync-delay`, so that more replicas can share it.
    pub fn next_full_sync(&self) -> NextFullSync {
        let is_full = (1..=self.queued_replicas().count()).contains(&self.settings.diskless_max_replicas);
        let due_ms = |replica: &Replica| {
            let waits = self.form_for(replica).is_diskless && !is_full;
            if waits { replica.heard_ms + self.settings.diskless_delay_ms } else { self.now_ms }
        };
        let due = self.queued_replicas().filter(|replica| due_ms(replica) <= self.now_ms);
        match due.min_by_key(|replica| replica.heard_ms) {
            Some(replica) => NextFullSync::Now(self.form_for(replica)),
            None => NextFullSync::NotBefore(self.queued_replicas().map(due_ms).min().unwrap_or(u64::MAX)),
        }
    }

    fn queued_replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas().filter(|replica| replica.stage == ReplicaStage::Queued)
    }

    fn form_for(&self, Replica { options, .. }: &Replica) -> SnapshotForm {
        SnapshotForm {
            is_diskless: options.takes_mark && self.settings.is_diskless,
            has_keys: !options.wants_no_keys,
            has_functions: !options.wants_no_functions,
            dialect: if options.is_valkey_9 && !options.is_percore { Dialect::Valkey } else { Dialect::Redis },
        }
    }
}

/// One snapshot, on its way to a group of replicas. The driver pushes bytes, and then polls until it may go on.
pub struct FullSync {
    members: Vec<Member>,
    stage: Stage,
    /// What has been pushed, and waits for room.
    unsent: VecDeque<Arc<[u8]>>,
    chunk_bytes: usize,
    timeout_ms: u64,
}

enum Stage {
    /// The snapshot goes straight to the replicas.
    Streaming { mark: StreamId },
    /// All of it has been pushed, and the mark follows once it has been sent.
    Marking { mark: StreamId },
    /// The snapshot goes to a file, and the replicas get only newlines.
    Saving { bytes: u64, kept_alive_ms: u64 },
    /// What is left is the file, or the mark.
    Ending,
}

#[derive(Debug, PartialEq, Eq)]
pub enum FullSyncAction {
    /// All that was pushed has been sent.
    GoOn,
    /// Sleep until then, until a replica's output is taken, or until the state changes.
    Sleep {
        until_ms: u64,
    },
    Fail(&'static str),
}

struct Member {
    client: Arc<Client>,
    /// Its connection drops each chunk as that goes to the socket.
    in_flight: VecDeque<Weak<[u8]>>,
    /// Since when it has had no room for the next chunk.
    full_since_ms: Option<u64>,
}

impl FullSync {
    /// Takes in every waiting replica that wants this form. The snapshot must be cut in the same exclusive round.
    pub fn start(replication: &mut LockedReplication, form: SnapshotForm) -> FullSync {
        let point = replication.history.now;
        let now_ms = replication.now_ms;
        let joining = replication.queued_replicas().filter(|replica| replication.form_for(replica) == form);
        let members: Vec<_> = joining.map(|replica| Member::new(replica.client.clone())).collect();
        for Member { client, .. } in &members {
            let replica = replication.replica(client);
            replica.enter(ReplicaStage::Receiving(point.offset), now_ms);
            if !replica.options.lacks_psync {
                replication.send(client, format!("+FULLRESYNC {} {}\r\n", point.id, point.offset).as_bytes().into());
            }
        }
        let mut sync = FullSync {
            members,
            stage: Stage::Saving { bytes: 0, kept_alive_ms: now_ms },
            unsent: VecDeque::new(),
            chunk_bytes: chunk_bytes(replication.settings.output_limit),
            timeout_ms: replication.settings.timeout_ms,
        };
        if form.is_diskless {
            let mark = StreamId::random();
            sync.stage = Stage::Streaming { mark };
            sync.queue(format!("$EOF:{mark}\r\n").as_bytes());
        }
        sync
    }

    /// The next bytes of the snapshot. Unless the sync is diskless, the driver has written them to the file.
    pub fn push_snapshot(&mut self, chunk: &[u8], now_ms: u64) {
        let Stage::Saving { bytes, kept_alive_ms } = &mut self.stage else { return self.queue(chunk) };
        *bytes += chunk.len() as u64;
        if now_ms >= *kept_alive_ms + KEEP_ALIVE_PERIOD_MS {
            *kept_alive_ms = now_ms;
            self.queue(b"\n");
        }
    }

    pub fn end_snapshot(&mut self) {
        match self.stage {
            Stage::Streaming { mark } => self.stage = Stage::Marking { mark },
            Stage::Saving { bytes, .. } => {
                self.stage = Stage::Ending;
                self.queue(format!("${bytes}\r\n").as_bytes());
            }
            Stage::Marking { .. } | Stage::Ending => unreachable!("a snapshot ends once"),
        }
    }

    /// The next bytes of the file, as it is read back.
    pub fn push_file(&mut self, chunk: &[u8]) {
        self.queue(chunk);
    }

    fn queue(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes.chunks(self.chunk_bytes).map(Arc::from));
    }

    /// Sends as much as there is room for.
    pub fn poll(&mut self, replication: &mut LockedReplication) -> FullSyncAction {
        loop {
            if self.unsent.is_empty() {
                let Stage::Marking { mark } = self.stage else { return FullSyncAction::GoOn };
                // A replica may acknowledge the moment that it has the mark.
                self.expect_acknowledgements(replication);
                self.stage = Stage::Ending;
                self.queue(mark.to_string().as_bytes());
            }
            self.members.retain_mut(|member| member.keeps_up(replication, self.timeout_ms));
            if let Some(since_ms) = self.members.iter().filter_map(|member| member.full_since_ms).min() {
                return FullSyncAction::Sleep { until_ms: since_ms + self.timeout_ms };
            }
            let Some((last, others)) = self.members.split_last_mut() else {
                return FullSyncAction::Fail("no replica is left to take the snapshot");
            };
            let chunk = self.unsent.pop_front().expect("something is unsent");
            // Each has a copy of its own, which shows when it has taken that.
            for member in others {
                member.send(replication, Arc::from(&*chunk));
            }
            last.send(replication, chunk);
        }
    }

    fn expect_acknowledgements(&self, replication: &mut LockedReplication) {
        let now_ms = replication.now_ms;
        for member in &self.members {
            let replica = replication.replica(&member.client);
            if let ReplicaStage::Receiving(offset) = replica.stage {
                replica.enter(ReplicaStage::Loading(offset), now_ms);
            }
        }
    }

    /// After a file, the stream follows at once. After a mark, it waits for the replica to acknowledge.
    pub fn finish(self, replication: &mut LockedReplication) {
        for Member { client, .. } in &self.members {
            let replica = replication.replica(client);
            tracing::info!("Synchronization with replica {} succeeded", replica.name());
            if replica.options.wants_no_stream {
                replication.dismiss(client);
            } else if let ReplicaStage::Receiving(offset) = replica.stage {
                replication.catch_up(client, offset);
            }
        }
    }

    pub fn fail(self, replication: &LockedReplication, error: impl Display) {
        tracing::warn!("SYNC failed: {error}");
        for member in &self.members {
            replication.disconnect(&member.client);
        }
    }
}

impl Member {
    fn new(client: Arc<Client>) -> Member {
        Member { client, in_flight: VecDeque::new(), full_since_ms: None }
    }

    /// Looks whether it has room for another chunk, and says whether it stays in the group.
    fn keeps_up(&mut self, replication: &LockedReplication, timeout_ms: u64) -> bool {
        if self.client.is_closing() {
            return false;
        }
        self.in_flight.retain(|chunk| chunk.strong_count() > 0);
        if self.in_flight.len() < CHUNKS_IN_FLIGHT {
            self.full_since_ms = None;
            return true;
        }
        let since_ms = *self.full_since_ms.get_or_insert(replication.now_ms);
        if replication.now_ms < since_ms + timeout_ms {
            return true;
        }
        tracing::warn!("Disconnecting timedout replica (full sync): id={}", self.client.id());
        replication.disconnect(&self.client);
        false
    }

    fn send(&mut self, replication: &mut LockedReplication, chunk: Arc<[u8]>) {
        self.in_flight.push_back(Arc::downgrade(&chunk));
        replication.send(&self.client, chunk);
    }
}

/// What is in flight counts towards a replica's output limit, and must stay well under it.
fn chunk_bytes(limit: OutputLimit) -> usize {
    let room_bytes = [limit.hard_bytes, limit.soft_bytes].into_iter().filter(|&bytes| bytes > 0).min();
    let chunk_bytes = room_bytes.unwrap_or(u64::MAX) / (4 * CHUNKS_IN_FLIGHT as u64);
    chunk_bytes.clamp(*CHUNK_BYTES.start(), *CHUNK_BYTES.end()) as usize
}

/// The whole RDB file, for a form that has no keys.
pub fn file_without_keys(form: SnapshotForm, libraries: &Libraries) -> Vec<u8> {
    let mut records = Output::new(false);
    if form.has_functions {
        for library in libraries.iter() {
            records.function(&library.source);
        }
    }
    records.end();
    let file = [&Version::STREAMS.header()[..], &records.bytes].concat();
    [&file[..], &Checksum::of(&file).value().to_le_bytes()].concat()
}
