//! What `CLUSTER MIGRATION STATUS` tells of a task, and what a master tells its replicas of one.

use std::fmt;

use crate::cluster::{NodeId, SlotSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Import,
    Export,
}

impl Operation {
    /// As Redis has it.
    pub fn name(self) -> &'static str {
        match self {
            Operation::Import => "import",
            Operation::Export => "migrate",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    // The destination's, in order.
    Waiting,
    Connecting,
    LoadingSnapshot,
    CatchingUp,
    Following,
    /// The slots have been claimed, and are served once that is on disk.
    TakingOver,

    // The source's, in order.
    AwaitingChannel,
    AwaitingCut,
    SendingSnapshot,
    SendingStream,
    Paused,
    /// The destination has been told that it has all the writes.
    HandedOver,

    /// The destination tries again.
    Failed,
    Cancelled,
    Completed,
}

impl Stage {
    /// As Redis has it.
    pub fn name(self) -> &'static str {
        match self {
            Stage::Waiting => "none",
            Stage::Connecting => "connecting",
            Stage::LoadingSnapshot => "accumulate-buffer",
            Stage::CatchingUp => "streaming-buffer",
            Stage::Following => "wait-stream-eof",
            Stage::TakingOver => "takeover",
            Stage::AwaitingChannel => "wait-rdbchannel",
            Stage::AwaitingCut => "wait-bgsave-start",
            Stage::SendingSnapshot => "send-bulk-and-stream",
            Stage::SendingStream => "send-stream",
            Stage::Paused => "handoff",
            Stage::HandedOver => "stream-eof",
            Stage::Failed => "failed",
            Stage::Cancelled => "canceled",
            Stage::Completed => "completed",
        }
    }

    /// Whether the slots may have changed hands already, so that this node cannot call the task off.
    pub fn is_committed(self) -> bool {
        matches!(self, Stage::TakingOver | Stage::HandedOver)
    }
}

/// Its times are Unix milliseconds.
#[derive(Clone, Debug)]
pub struct Task {
    /// It has the form of a node's id, and is the same on both sides.
    pub id: NodeId,
    pub operation: Operation,
    pub slots: SlotSet,
    pub source: NodeId,
    pub destination: NodeId,
    pub stage: Stage,
    pub last_error: String,
    pub retries: u64,
    pub created_ms: u64,
    pub started_ms: Option<u64>,
    /// When the source began to hold writes back.
    pub paused_ms: Option<u64>,
    pub ended_ms: Option<u64>,
}

impl Task {
    /// For how long the source held writes back, if that ended in a hand-over.
    pub fn pause_ms(&self) -> u64 {
        match (self.stage, self.paused_ms, self.ended_ms) {
            (Stage::Completed, Some(paused_ms), Some(ended_ms)) => ended_ms.saturating_sub(paused_ms),
            _ => 0,
        }
    }

    /// For replicas: `id:source:destination:operation:stage:slots`.
    pub fn notice(&self) -> String {
        // Redis takes any stage but these two for one that is under way.
        let stage = if self.stage == Stage::Cancelled { Stage::Failed } else { self.stage };
        let Task { id, source, destination, operation, slots, .. } = self;
        format!("{id}:{source}:{destination}:{}:{}:{}", operation.name(), stage.name(), slots.to_ranges(" "))
    }
}

/// For the log.
impl fmt::Display for Task {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slots = self.slots.to_ranges(" ");
        match self.operation {
            Operation::Import => write!(out, "Import task {} of slots {slots} from {}", self.id, self.source),
            Operation::Export => write!(out, "Migrate task {} of slots {slots} to {}", self.id, self.destination),
        }
    }
}

/// What a replica takes from a [`Task::notice`].
#[derive(Debug, PartialEq, Eq)]
pub struct Notice {
    pub slots: SlotSet,
    pub is_under_way: bool,
    /// Whether it has ended with the slots at this replica's master.
    pub are_kept: bool,
}

impl Notice {
    pub fn parse(text: &[u8]) -> Option<Notice> {
        let mut fields = str::from_utf8(text).ok()?.split(':').skip(3);
        let is_import = fields.next()? == Operation::Import.name();
        let stage = fields.next()?;
        let has_failed = stage == Stage::Failed.name();
        let is_completed = stage == Stage::Completed.name();
        Some(Notice {
            slots: SlotSet::from_ranges(fields.next()?, ' ')?,
            is_under_way: !has_failed && !is_completed,
            are_kept: if is_import { is_completed } else { has_failed },
        })
    }
}
