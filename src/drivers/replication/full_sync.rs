//! Full syncs, on the master: one snapshot for all the replicas that are waiting.
//!
//! A replica stays a connection of its core, and this thread sends it letters. It is only sent more once it has
//! taken what it was sent, so the snapshot is never held in memory.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::NEWLINE_PERIOD;
use crate::clients::Client;
use crate::config::Config;
use crate::disk::Draft;
use crate::drivers::blocking as jobs;
use crate::order::{JobContext, Needs, Order};
use crate::rdb::{Checksum, Output, Version};
use crate::replication::{Bookmark, LockedReplication, Replica, ReplicaStage, StreamId};
use crate::server::{Rules, Server};
use crate::snapshot::{Purpose, Snapshot, Turn};

const CHUNKS_IN_FLIGHT: usize = 8;
const CHUNK_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=64 << 10;
const DRAIN_POLL: Duration = Duration::from_micros(250);
const QUEUE_POLL: Duration = Duration::from_millis(200);

/// What replicas must agree on to share a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    is_diskless: bool,
    has_keys: bool,
    has_functions: bool,
}

impl Form {
    fn of(replica: &Replica, config: &Config) -> Form {
        let options = &replica.options;
        Form {
            is_diskless: options.takes_mark && config.repl_diskless_sync,
            has_keys: !options.wants_no_keys,
            has_functions: !options.wants_no_functions,
        }
    }
}

pub(super) fn run(order: &Arc<Order>) {
    jobs::give_way();
    let server = &order.server;
    while !server.is_stopping() {
        let (rules, mut replication) = (order.rules(), server.lock_replication());
        let Some(form) = due_form(&replication, &rules.config) else {
            replication.await_news(QUEUE_POLL);
            continue;
        };
        drop(replication);
        let Some(turn) = Some(crate::io::task::block_on(server.snapshots.turn(Purpose::Replica))) else { continue };
        let Some(mut cut) = jobs::run(order, Needs::exclusive(server), move |job| SyncSnapshot::make(job, turn, form))
        else {
            return;
        };
        let mut group = FullSyncGroup::new(order, std::mem::take(&mut cut.clients));
        let target = if form.is_diskless { "replicas sockets" } else { "disk" };
        tracing::info!("Starting BGSAVE for SYNC with target: {target}");
        let outcome = if form.is_diskless { send_marked(cut, &mut group) } else { send_sized(cut, &mut group) };
        group.finish(outcome, form);
    }
}

/// The form of the snapshot that should start now, if any should. A diskless one waits for company.
fn due_form(replication: &LockedReplication, config: &Config) -> Option<Form> {
    let queued = replication.replicas().filter(|replica| replica.stage == ReplicaStage::Queued);
    let is_full = (1..=queued.clone().count()).contains(&config.repl_diskless_sync_max_replicas);
    let has_waited = |replica: &Replica| {
        replication.now_ms >= replica.heard_ms + u64::from(config.repl_diskless_sync_delay_secs) * 1000
    };
    let due = queued.filter(|replica| is_full || has_waited(replica) || !Form::of(replica, config).is_diskless);
    due.min_by_key(|replica| replica.heard_ms).map(|replica| Form::of(replica, config))
}

/// A snapshot, and those who are to have it.
struct SyncSnapshot {
    contents: Contents,
    bookmark: Option<Bookmark>,
    clients: Vec<Arc<Client>>,
}

enum Contents {
    Everything(Snapshot),
    /// A whole file, with no keys.
    Ready(Vec<u8>),
}

impl SyncSnapshot {
    fn make(job: &mut JobContext, turn: Turn, form: Form) -> SyncSnapshot {
        job.context.propagator().log.replicas.forget_db();
        let mut replication = job.server.lock_replication();
        let (point, now_ms, mut clients) = (replication.history.now, replication.now_ms, Vec::new());
        let is_due =
            |replica: &Replica| replica.stage == ReplicaStage::Queued && Form::of(replica, &job.rules.config) == form;
        for replica in replication.replicas_mut().filter(|replica| is_due(replica)) {
            replica.enter(ReplicaStage::Receiving(point.offset), now_ms);
            clients.push(replica.client.clone());
        }
        for client in &clients {
            if !replication.replica(client).options.lacks_psync {
                replication.send(client, format!("+FULLRESYNC {} {}\r\n", point.id, point.offset).as_bytes().into());
            }
        }
        let contents = match form.has_keys {
            true => Contents::Everything(turn.cut(job.keys, &job.rules.config, &job.rules.libraries)),
            false => Contents::Ready(file_without_keys(job.rules, form.has_functions)),
        };
        SyncSnapshot { contents, bookmark: replication.bookmark(), clients }
    }

    fn write_to(self, server: &Server, out: &mut dyn Write) -> io::Result<u64> {
        let fields = self.bookmark.map(Bookmark::fields);
        let aux: Vec<_> = fields.iter().flatten().map(|(name, value)| (*name, &value[..])).collect();
        match self.contents {
            Contents::Everything(mut snapshot) => jobs::write_to(server, &mut snapshot, &aux, out),
            Contents::Ready(file) => out.write_all(&file).map(|()| file.len() as u64),
        }
    }
}

fn file_without_keys(rules: &Rules, has_functions: bool) -> Vec<u8> {
    let mut records = Output::new(false);
    rules.libraries.iter().filter(|_| has_functions).for_each(|library| records.function(&library.source));
    records.end();
    let file = [&Version::PORTABLE.header()[..], &records.bytes].concat();
    [&file[..], &Checksum::of(&file).value().to_le_bytes()].concat()
}

fn send_marked(cut: SyncSnapshot, group: &mut FullSyncGroup) -> io::Result<()> {
    let mark = StreamId::random().to_string();
    group.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
    cut.write_to(&group.order.server, group)?;
    // A replica may acknowledge the moment that it has the mark.
    group.expect_acknowledgements();
    group.write_all(mark.as_bytes())
}

fn send_sized(cut: SyncSnapshot, group: &mut FullSyncGroup) -> io::Result<()> {
    let (order, name) = (group.order, format!("temp-replicas.{}.rdb", std::process::id()));
    let (disk, path) = (order.server.environment.disk(), order.rules().config.dir.join(name));
    let mut draft = Draft::create(disk, path.clone())?;
    let bytes = cut.write_to(&order.server, &mut KeepAliveWriter { file: &mut draft, group, spoke: Instant::now() })?;
    draft.flush()?;
    group.write_all(format!("${bytes}\r\n").as_bytes())?;
    let mut file = io::BufReader::with_capacity(group.chunk_bytes, disk.open(&path)?);
    io::copy(&mut file, group).map(drop)
}

/// A file whose writer keeps the replicas that wait for it from timing out.
struct KeepAliveWriter<'a, 'order> {
    file: &'a mut dyn Write,
    group: &'a mut FullSyncGroup<'order>,
    spoke: Instant,
}

impl Write for KeepAliveWriter<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.spoke.elapsed() >= NEWLINE_PERIOD {
            self.spoke = Instant::now();
            self.group.write_all(b"\n")?;
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// The replicas that share a snapshot. They move at the pace of the slowest, and one that stops is left behind.
struct FullSyncGroup<'a> {
    order: &'a Order,
    members: Vec<Member>,
    chunk_bytes: usize,
    timeout: Duration,
}

struct Member {
    client: Arc<Client>,
    /// Its connection drops each chunk as that goes to the socket.
    in_flight: VecDeque<Weak<[u8]>>,
}

impl<'a> FullSyncGroup<'a> {
    fn new(order: &'a Order, clients: Vec<Arc<Client>>) -> FullSyncGroup<'a> {
        let config = &order.rules().config;
        let limit = config.replica_output_limit();
        // What is in flight counts towards the limit, and must stay well under it.
        let room_bytes = [limit.hard_bytes, limit.soft_bytes].into_iter().filter(|&bytes| bytes > 0).min();
        let chunk_bytes = room_bytes.unwrap_or(u64::MAX) / (4 * CHUNKS_IN_FLIGHT as u64);
        FullSyncGroup {
            order,
            members: clients.into_iter().map(|client| Member { client, in_flight: VecDeque::new() }).collect(),
            chunk_bytes: chunk_bytes.clamp(*CHUNK_BYTES.start(), *CHUNK_BYTES.end()) as usize,
            timeout: Duration::from_secs(config.repl_timeout_secs.into()),
        }
    }

    fn expect_acknowledgements(&self) {
        let mut replication = self.order.server.lock_replication();
        let now_ms = replication.now_ms;
        for member in &self.members {
            let replica = replication.replica(&member.client);
            if let ReplicaStage::Receiving(offset) = replica.stage {
                replica.enter(ReplicaStage::Loading(offset), now_ms);
            }
        }
    }

    fn finish(self, outcome: io::Result<()>, form: Form) {
        let mut replication = self.order.server.lock_replication();
        if let Err(error) = outcome {
            tracing::warn!("SYNC failed: {error}");
            return self.members.iter().for_each(|member| replication.disconnect(&member.client));
        }
        for Member { client, .. } in &self.members {
            let replica = replication.replica(client);
            tracing::info!("Synchronization with replica {} succeeded", replica.name());
            match replica.stage {
                _ if replica.options.wants_no_stream => replication.dismiss(client),
                ReplicaStage::Receiving(offset) if !form.is_diskless => replication.catch_up(client, offset),
                _ => {}
            }
        }
    }
}

impl Write for FullSyncGroup<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (server, piece) = (&self.order.server, &bytes[..bytes.len().min(self.chunk_bytes)]);
        self.members.retain_mut(|member| member.await_room(server, self.timeout));
        if self.members.is_empty() {
            return Err(io::Error::other("no replica is left to take the snapshot"));
        }
        for member in &mut self.members {
            let chunk = Arc::from(piece);
            member.in_flight.push_back(Arc::downgrade(&chunk));
            server.lock_replication().send(&member.client, chunk);
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Member {
    /// Waits until it can be sent another chunk, and says whether it is still there.
    fn await_room(&mut self, server: &Server, timeout: Duration) -> bool {
        let start = Instant::now();
        loop {
            self.in_flight.retain(|chunk| chunk.strong_count() > 0);
            if self.client.is_closing() || server.is_stopping() {
                return false;
            } else if self.in_flight.len() < CHUNKS_IN_FLIGHT {
                return true;
            } else if start.elapsed() > timeout {
                tracing::warn!("Disconnecting timedout replica (full sync): id={}", self.client.id());
                server.lock_replication().disconnect(&self.client);
            }
            thread::sleep(DRAIN_POLL.max(start.elapsed() / 8).min(QUEUE_POLL));
        }
    }
}
