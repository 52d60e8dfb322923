//! A replica's link to one master: it connects, syncs, applies the stream, and starts over when that fails.
//!
//! ```text
//! Resting -> Connecting -> Handshake -+-> AwaitingSnapshot -> Loading -+-> Streaming
//!    ^                                +------- partial resync ---------+
//!    +------- a failure at any stage, by way of Unfit if the master has sent what cannot be applied
//! ```
//!
//! A link lasts for one term. The driver does each [`LinkAction`], and reports how that went in a [`LinkEvent`].

use super::handshake::{Handshake, HandshakeStep, SyncKind};
use super::{Download, LinkPhase, LockedReplication, Point, StreamId};
use crate::config::{Config, Master};

/// The least time from one attempt to the next, and the same after an attempt in which the link came up.
const RETRY_PERIOD_MS: u64 = 1000;
const RECONNECT_PERIOD_MS: u64 = 100;
/// A host that drops packets is tried afresh this often, whatever `repl-timeout` is.
const MAX_CONNECT_MS: u64 = 5000;
/// The longest wait of an unfit replica for a full sync, and how long it must be fit for the waits to start over.
const MAX_UNFIT_PAUSE_MS: u64 = 3_600_000;

pub struct MasterLink {
    pub term: u64,
    pub master: Master,
    stage: Stage,
    /// When the last attempt to connect began.
    attempted_ms: u64,
    /// [`LinkState::failures`](super::LinkState::failures), as the last attempt ended.
    known_failures: u64,
    /// [`LinkState::damaged_snapshots`](super::LinkState::damaged_snapshots), likewise.
    known_damaged_snapshots: u32,
    /// How often the next pause of an unfit replica is doubled.
    doublings: u32,
}

enum Stage {
    Resting {
        until_ms: u64,
    },
    Unfit {
        since_ms: u64,
        doublings: u32,
    },
    Connecting,
    Handshake {
        handshake: Handshake,
        is_failover: bool,
    },
    /// The target of a `FAILOVER` has taken over, and writes are being let in again.
    EndingFailover(SyncKind),
    /// The master has agreed to a full sync from this point.
    AwaitingSnapshot(Point),
    Loading,
    Streaming,
}

#[derive(Debug, PartialEq, Eq)]
pub enum LinkAction {
    /// Sleep until then, or until the state changes.
    Sleep {
        until_ms: u64,
    },
    Connect {
        timeout_ms: u64,
    },
    /// Send this, and read a line that is not empty.
    Ask(Vec<u8>),
    ReadLine,
    EndFailover(Result<(), &'static str>),
    /// Take the snapshot that follows in place of the data.
    Load(Download),
    /// Run a [`StreamReceiver`](super::StreamReceiver) until it fails.
    Stream,
    /// The term is over.
    End,
}

pub enum LinkEvent {
    /// The last action has been done, or there has been none yet.
    Done,
    /// It has no line ending.
    Line(Vec<u8>),
    /// The last action has failed, and the driver has closed the socket.
    Failed(String),
}

impl MasterLink {
    pub(super) fn new(term: u64, master: Master) -> MasterLink {
        let stage = Stage::Resting { until_ms: 0 };
        MasterLink { term, master, stage, attempted_ms: 0, known_failures: 0, known_damaged_snapshots: 0, doublings: 0 }
    }

    /// An error is a fault in what the master has said, and comes back as [`LinkEvent::Failed`].
    pub fn step(
        &mut self,
        event: LinkEvent,
        replication: &mut LockedReplication,
        config: &Config,
    ) -> Result<LinkAction, String> {
        if replication.link.term != self.term {
            return Ok(LinkAction::End);
        }
        Ok(match (&mut self.stage, event) {
            (_, LinkEvent::Failed(error)) => self.back_off(&error, replication),
            (Stage::Resting { .. } | Stage::Unfit { .. }, LinkEvent::Done) => self.connect_if_due(replication),
            (Stage::Connecting, LinkEvent::Done) => self.begin_handshake(replication, config),
            (Stage::Handshake { handshake, is_failover }, LinkEvent::Line(line)) => match handshake.receive(&line)? {
                HandshakeStep::Send(request) => LinkAction::Ask(request),
                HandshakeStep::Done(kind) if *is_failover => {
                    self.stage = Stage::EndingFailover(kind);
                    LinkAction::EndFailover(Ok(()))
                }
                HandshakeStep::Done(kind) => self.begin_sync(kind, replication)?,
            },
            (&mut Stage::EndingFailover(kind), LinkEvent::Done) => self.begin_sync(kind, replication)?,
            (&mut Stage::AwaitingSnapshot(point), LinkEvent::Line(line)) => {
                let download = Download::new(point, &line)?;
                replication.link.snapshot_bytes = download.announced_bytes();
                self.stage = Stage::Loading;
                LinkAction::Load(download)
            }
            (Stage::Loading, LinkEvent::Done) => {
                tracing::info!("MASTER <-> REPLICA sync: Finished with success");
                self.stage = Stage::Streaming;
                LinkAction::Stream
            }
            _ => unreachable!("each event answers the last action"),
        })
    }

    fn connect_if_due(&mut self, replication: &mut LockedReplication) -> LinkAction {
        let until_ms = match self.stage {
            Stage::Resting { until_ms } => until_ms,
            Stage::Unfit { since_ms, doublings } => since_ms + unfit_pause_ms(replication, doublings),
            _ => unreachable!("the link is down"),
        };
        if replication.now_ms < until_ms {
            return LinkAction::Sleep { until_ms };
        }
        replication.link.attempts += 1;
        replication.link.total_attempts += 1;
        replication.set_phase(LinkPhase::Connecting);
        tracing::info!("Connecting to MASTER {}:{}", self.master.host, self.master.port);
        self.attempted_ms = replication.now_ms;
        self.stage = Stage::Connecting;
        LinkAction::Connect { timeout_ms: replication.timeout_ms().min(MAX_CONNECT_MS) }
    }

    fn begin_handshake(&mut self, replication: &mut LockedReplication, config: &Config) -> LinkAction {
        tracing::info!("MASTER <-> REPLICA sync started");
        replication.set_phase(LinkPhase::Handshake);
        replication.link.heard_ms = replication.now_ms;
        let known = replication.resumable_point();
        let is_failover = replication.failover.is_some();
        let (handshake, request) = Handshake::start(config, known, replication.promise(), is_failover);
        self.stage = Stage::Handshake { handshake, is_failover };
        LinkAction::Ask(request)
    }

    /// The master has answered `PSYNC`.
    fn begin_sync(&mut self, kind: SyncKind, replication: &mut LockedReplication) -> Result<LinkAction, String> {
        match kind {
            SyncKind::Full(point) => {
                replication.promise_to_follow(point.id)?;
                tracing::info!("Full resync from master: {}:{}", point.id, point.offset);
                replication.set_phase(LinkPhase::Sync);
                self.stage = Stage::AwaitingSnapshot(point);
                Ok(LinkAction::ReadLine)
            }
            SyncKind::Partial(id) => {
                replication.promise_to_follow(id.unwrap_or(replication.history.now.id))?;
                resync_partially(id, replication);
                self.stage = Stage::Streaming;
                Ok(LinkAction::Stream)
            }
        }
    }

    fn back_off(&mut self, error: &str, replication: &mut LockedReplication) -> LinkAction {
        let was_up = replication.link.phase == LinkPhase::Connected;
        replication.set_phase(LinkPhase::Connect);
        if was_up {
            tracing::info!("Connection with master lost: {error}");
        } else {
            tracing::warn!("Cannot sync with MASTER {}:{}: {error}", self.master.host, self.master.port);
        }
        let damaged_snapshots = replication.link.damaged_snapshots;
        let was_damaged = std::mem::replace(&mut self.known_damaged_snapshots, damaged_snapshots) < damaged_snapshots;
        self.stage = if self.known_failures != replication.link.failures {
            self.known_failures = replication.link.failures;
            self.pause_as_unfit(replication)
        } else if was_damaged {
            // The damage may be in the master's data, and then every snapshot costs it the same for nothing.
            let pause_ms = doubled_pause_ms(RETRY_PERIOD_MS, damaged_snapshots - 1);
            announce_pause(pause_ms);
            Stage::Resting { until_ms: replication.now_ms + pause_ms }
        } else {
            Stage::Resting { until_ms: self.attempted_ms + if was_up { RECONNECT_PERIOD_MS } else { RETRY_PERIOD_MS } }
        };
        if replication.failover.is_some() {
            return LinkAction::EndFailover(Err("Failover target rejected psync request"));
        }
        self.connect_if_due(replication)
    }

    fn pause_as_unfit(&mut self, replication: &LockedReplication) -> Stage {
        let has_been_fit = replication.now_ms - self.attempted_ms > MAX_UNFIT_PAUSE_MS;
        let doublings = if has_been_fit { 0 } else { self.doublings };
        self.doublings = doublings + 1;
        announce_pause(unfit_pause_ms(replication, doublings));
        Stage::Unfit { since_ms: replication.now_ms, doublings }
    }
}

/// Only a full sync makes the replica fit. That is dear for the master, and the next such write undoes it, so the
/// replica waits for `repl-timeout`, and twice as long each time.
fn unfit_pause_ms(replication: &LockedReplication, doublings: u32) -> u64 {
    doubled_pause_ms(replication.timeout_ms(), doublings)
}

fn doubled_pause_ms(first_ms: u64, doublings: u32) -> u64 {
    first_ms.saturating_mul(2u64.saturating_pow(doublings)).min(MAX_UNFIT_PAUSE_MS)
}

fn announce_pause(pause_ms: u64) {
    tracing::warn!("The next full sync is tried in {} seconds, or on REPLICAOF.", pause_ms / 1000);
}

fn resync_partially(id: Option<StreamId>, replication: &mut LockedReplication) {
    tracing::info!("Successful partial resynchronization with master.");
    if let Some(id) = id.filter(|&id| id != replication.history.now.id) {
        tracing::info!("Master replication ID changed to {id}");
        replication.history.branch_as(id);
        replication.disconnect_replicas();
    }
    tracing::info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
}
