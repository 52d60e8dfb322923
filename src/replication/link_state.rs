//! The link to the master, as commands see it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Bookmark, LockedReplication};
use crate::aof::Failure;
use crate::clients::Feed;
use crate::config::Master;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkPhase {
    #[default]
    Connect,
    Connecting,
    Handshake,
    Sync,
    Connected,
}

impl LinkPhase {
    /// As `ROLE` has it.
    pub fn as_str(self) -> &'static str {
        match self {
            LinkPhase::Connect => "connect",
            LinkPhase::Connecting => "connecting",
            LinkPhase::Handshake => "handshake",
            LinkPhase::Sync => "sync",
            LinkPhase::Connected => "connected",
        }
    }
}

#[derive(Default)]
pub struct LinkState {
    /// Goes up with each change of master. The work of an earlier term must then stop, and leave no trace.
    pub term: u64,
    pub master: Option<Master>,
    pub phase: LinkPhase,
    pub heard_ms: u64,
    /// Since when it has been down, if it has been up in this term.
    pub lost_ms: Option<u64>,
    /// When it last came up or went down, and for how long in all it was down before.
    pub changed_ms: u64,
    pub down_total_ms: u64,
    /// Connections made in this term, and in all.
    pub attempts: u64,
    pub total_attempts: u64,
    /// How often in this term the master has sent what cannot be applied.
    pub failures: u64,
    /// The size of the snapshot that is coming, if the master has said, and how much has come in this phase.
    pub snapshot_bytes: Option<u64>,
    pub read_bytes: u64,
    /// How far the stream has been read, which is ahead of how far it has been applied.
    pub read_offset: u64,
    /// The database that the stream had selected when its feed, if any, began.
    pub db: u16,
    /// What applies the stream, and the offset at which that began.
    feed: Option<(Arc<Feed>, u64)>,
    /// The start of a transaction that is being queued. It joins the stream with its `EXEC`.
    pub open_transaction: Vec<u8>,
}

impl LinkState {
    /// Whether this client is the one that applies the stream.
    pub fn is_through(&self, client_id: u64) -> bool {
        self.feed.as_ref().is_some_and(|(feed, _)| feed.client_id == client_id)
    }

    pub(crate) fn feed_failure(&self) -> Option<Failure> {
        self.feed.as_ref()?.0.failure().map(|(_, failure)| failure)
    }

    fn selected_db(&self) -> u16 {
        self.feed.as_ref().map_or(self.db, |(feed, _)| feed.progress().db)
    }
}

impl LockedReplication<'_> {
    /// Disowns the link to the master of the time, if there is one.
    pub fn start_term(&mut self, master: Option<Master>) {
        self.set_phase(LinkPhase::Connect);
        let LinkState { term, total_attempts, down_total_ms, .. } = self.link;
        let (term, db, changed_ms) = (term + 1, self.link.selected_db(), self.now_ms);
        self.link = LinkState { term, master, total_attempts, down_total_ms, db, changed_ms, ..LinkState::default() };
        self.wake_tasks();
    }

    pub fn set_phase(&mut self, phase: LinkPhase) {
        let (now_ms, link) = (self.now_ms, &mut self.link);
        link.read_bytes = 0;
        link.snapshot_bytes = None;
        match (std::mem::replace(&mut link.phase, phase) == LinkPhase::Connected, phase == LinkPhase::Connected) {
            (true, false) => (link.lost_ms, link.changed_ms) = (Some(now_ms), now_ms),
            (false, true) => {
                link.down_total_ms += now_ms.saturating_sub(std::mem::replace(&mut link.changed_ms, now_ms))
            }
            _ => {}
        }
        self.server.replication.is_link_up.store(phase == LinkPhase::Connected, Ordering::Relaxed);
    }

    pub fn set_void(&self, is_void: bool) {
        self.server.replication.is_void.store(is_void, Ordering::Relaxed);
    }

    /// The link is up, and `feed` applies the stream from here on.
    pub fn adopt_feed(&mut self, feed: Arc<Feed>) {
        let offset = self.history.now.offset;
        (self.link.feed, self.link.read_offset) = (Some((feed, offset)), offset);
        self.set_phase(LinkPhase::Connected);
    }

    /// For a feed that has run all that it was given.
    pub fn release_feed(&mut self) {
        (self.link.db, self.link.feed) = (self.link.selected_db(), None);
        self.link.open_transaction = Vec::new();
    }

    /// How much of the stream any reader sees from now on. On a replica the history is ahead by what is in flight.
    pub fn applied_offset(&self) -> u64 {
        let fed = self.link.feed.as_ref().map(|(feed, start)| {
            let progress = feed.progress();
            start + progress.failed_after_bytes.unwrap_or(progress.applied_bytes)
        });
        fed.unwrap_or(u64::MAX).min(self.history.now.offset)
    }

    /// It is exact only in an exclusive round.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.history.backlog.as_ref().map(|_| Bookmark { point: self.history.now, db: self.link.selected_db() })
    }
}
