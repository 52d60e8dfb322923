//! What commands see of the link to the master, which a [`MasterLink`](super::MasterLink) keeps up.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Bookmark, LockedReplication};
use crate::clients::{ApplyFailure, Feed};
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
    /// When the master last sent anything, or else when the wait for it began.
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
    /// How many snapshots have been damaged since the last one that loaded, in this term.
    pub damaged_snapshots: u32,
    /// The size of the snapshot that is coming, if the master has said, and how much has come in this phase.
    pub snapshot_bytes: Option<u64>,
    pub read_bytes: u64,
    /// How far the stream has been read, which is ahead of how far it has been applied.
    pub read_offset: u64,
    /// The database that the stream had selected when its feed, if any, began.
    pub db: u16,
    /// Whether a client has asked for an acknowledgement that has yet to be sent.
    pub(super) is_ack_wanted: bool,
    /// What applies the stream, and the offset at which that began.
    feed: Option<(Arc<Feed>, u64)>,
    /// The start of a transaction that is being queued. It joins the stream with its `EXEC`.
    pub(super) open_transaction: Vec<u8>,
}

impl LinkState {
    /// Whether this client is the one that applies the stream.
    pub fn is_through(&self, client_id: u64) -> bool {
        self.feed.as_ref().is_some_and(|(feed, _)| feed.client_id == client_id)
    }

    pub(super) fn feed_failure(&self) -> Option<ApplyFailure> {
        self.feed.as_ref()?.0.failure().map(|(_, failure)| failure)
    }

    fn selected_db(&self) -> u16 {
        self.feed.as_ref().map_or(self.db, |(feed, _)| feed.progress().db)
    }
}

impl LockedReplication<'_> {
    /// Ends the link to the present master, if there is one.
    pub fn start_term(&mut self, master: Option<Master>) {
        self.set_phase(LinkPhase::Connect);
        self.link = LinkState {
            term: self.link.term + 1,
            master,
            total_attempts: self.link.total_attempts,
            down_total_ms: self.link.down_total_ms,
            db: self.link.selected_db(),
            changed_ms: self.now_ms,
            ..LinkState::default()
        };
        self.wake_tasks();
    }

    pub(super) fn set_phase(&mut self, phase: LinkPhase) {
        let now_ms = self.now_ms;
        let link = &mut self.link;
        let was_up = link.phase == LinkPhase::Connected;
        let is_up = phase == LinkPhase::Connected;
        link.phase = phase;
        link.read_bytes = 0;
        link.snapshot_bytes = None;
        if was_up && !is_up {
            link.lost_ms = Some(now_ms);
            link.changed_ms = now_ms;
        } else if is_up && !was_up {
            link.down_total_ms += now_ms.saturating_sub(link.changed_ms);
            link.changed_ms = now_ms;
        }
        self.shared.is_link_up.store(is_up, Ordering::Relaxed);
    }

    /// So many bytes have come from the master.
    pub fn note_master_input(&mut self, bytes: usize) {
        self.link.heard_ms = self.now_ms;
        self.link.read_bytes += bytes as u64;
        self.totals.input_bytes += bytes as u64;
    }

    /// Until when the master may stay silent. It is an error if that time has come.
    pub fn master_deadline_ms(&self) -> Result<u64, &'static str> {
        let deadline_ms = self.link.heard_ms + self.settings.timeout_ms;
        if self.now_ms < deadline_ms { Ok(deadline_ms) } else { Err("MASTER timeout: no data nor PING received") }
    }

    pub(super) fn set_void(&self, is_void: bool) {
        self.shared.is_void.store(is_void, Ordering::Relaxed);
    }

    pub(super) fn adopt_feed(&mut self, feed: Arc<Feed>) {
        let offset = self.history.now.offset;
        self.link.feed = Some((feed, offset));
        self.link.read_offset = offset;
        // A master sends nothing while its replica loads, however long that takes.
        self.link.heard_ms = self.now_ms;
        self.set_phase(LinkPhase::Connected);
    }

    /// For a feed that has run all that it was given.
    pub(super) fn release_feed(&mut self) {
        self.link.db = self.link.selected_db();
        self.link.feed = None;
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
