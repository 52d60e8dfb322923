//! A replica, as its master sees it.

use std::sync::Arc;

use super::StreamId;
use crate::clients::Client;
use crate::config::Master;

/// How far a replica has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplicaStage {
    /// It has sent `REPLCONF`, and has not yet asked for the stream.
    #[default]
    Introducing,
    /// It waits for a snapshot to be cut.
    Queued,
    /// It is being sent the snapshot that was cut at this offset. The backlog keeps what follows.
    Receiving(u64),
    /// It has been sent a snapshot that ends in a mark. Nothing may follow that until it acknowledges.
    Loading(u64),
    Online,
}

/// What a replica has said of itself.
#[derive(Clone, Default)]
pub struct ReplicaOptions {
    pub port: u16,
    pub ip: Option<String>,
    /// It takes a snapshot of unknown length.
    pub takes_mark: bool,
    /// It takes a new id with `+CONTINUE`.
    pub takes_new_id: bool,
    /// It sent `SYNC`, so it expects no `+FULLRESYNC` and acknowledges nothing.
    pub lacks_psync: bool,
    /// It has given a version of Valkey that reads the TTLs of hash fields, in Valkey's form alone.
    pub is_valkey_9: bool,
    /// percore gives such a version too. It keeps the snapshot as its file, which Redis should then be able to load.
    pub is_percore: bool,
    /// It follows no history that is older than this.
    pub promise: Option<StreamId>,
    pub wants_no_stream: bool,
    pub wants_no_keys: bool,
    pub wants_no_functions: bool,
}

pub struct Replica {
    pub client: Arc<Client>,
    pub options: ReplicaOptions,
    pub stage: ReplicaStage,
    pub applied_offset: u64,
    /// Until it has, it may still be loading its snapshot, and so lack the writes before even the offset zero.
    pub has_acknowledged: bool,
    /// How much of the stream its AOF has on disk, if it has ever said.
    pub synced_offset: Option<u64>,
    /// When it last acknowledged, or else entered its stage.
    pub heard_ms: u64,
    /// How much it had sent when that was last looked at.
    input_bytes: u64,
    pub(super) over_soft_limit_since_ms: Option<u64>,
}

impl Replica {
    pub(super) fn new(client: Arc<Client>) -> Replica {
        Replica {
            client,
            options: ReplicaOptions::default(),
            stage: ReplicaStage::default(),
            applied_offset: 0,
            has_acknowledged: false,
            synced_offset: None,
            heard_ms: 0,
            input_bytes: 0,
            over_soft_limit_since_ms: None,
        }
    }

    pub fn enter(&mut self, stage: ReplicaStage, now_ms: u64) {
        self.stage = stage;
        self.heard_ms = now_ms;
    }

    /// Takes any byte from it as a sign of life. One that is loading sends only newlines.
    pub fn note_input(&mut self, now_ms: u64) {
        let input_bytes = self.client.profile().activity.total_input_bytes;
        if std::mem::replace(&mut self.input_bytes, input_bytes) != input_bytes {
            self.heard_ms = now_ms;
        }
    }

    pub fn ip(&self) -> &str {
        let peer = &self.client.endpoints.peer;
        self.options.ip.as_deref().unwrap_or(peer.rsplit_once(':').map_or("", |(ip, _)| ip.trim_matches(['[', ']'])))
    }

    pub fn listens_at(&self, address: &Master) -> bool {
        self.ip().eq_ignore_ascii_case(&address.host) && self.options.port == address.port
    }

    /// For the log.
    pub fn name(&self) -> String {
        match self.options.port {
            0 => format!("{}:<unknown-replica-port>", self.ip()),
            port => format!("{}:{port}", self.ip()),
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.stage, ReplicaStage::Loading(_) | ReplicaStage::Online)
    }

    pub fn lag_secs(&self, now_ms: u64) -> u64 {
        (now_ms / 1000).saturating_sub(self.heard_ms / 1000)
    }

    /// The offset from which the backlog keeps the stream for it.
    pub(super) fn held_from(&self) -> Option<u64> {
        match self.stage {
            ReplicaStage::Receiving(offset) | ReplicaStage::Loading(offset) if !self.options.wants_no_stream => {
                Some(offset)
            }
            _ => None,
        }
    }
}
