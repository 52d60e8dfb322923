//! A manual failover, which loses no write.
//!
//! The replica asks its master to pause. The master holds writes back and then gives its offset. Once the replica has
//! reached that, it stands for election, and asks for votes although its master is up.

use super::election::Candidacy;
use super::node::ME;
use super::wire::{Body, Header, Marks};
use super::{Cluster, NodeId, Refusal};

const TIME_LIMIT_MS: u64 = 5000;
/// The master waits this much longer, for the news of an election that was won at the last moment.
const GRACE_MS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// With the master's help.
    Graceful,
    /// Without the master, but with the votes of a majority.
    Force,
    /// Without anyone.
    Takeover,
}

pub(super) struct Handover {
    stage: Stage,
    deadline_ms: u64,
}

#[derive(Clone, Copy)]
enum Stage {
    /// The replica waits for the master's offset.
    Asking,
    CatchingUp {
        offset: u64,
    },
    /// The replica goes ahead with what it has.
    Forcing,
    /// The master's side. It has an offset once the pause is in force.
    Yielding {
        replica: NodeId,
        offset: Option<u64>,
    },
}

impl Cluster {
    fn stage(&self) -> Option<Stage> {
        self.handover.as_ref().map(|handover| handover.stage)
    }

    pub(super) fn tend_handover(&mut self) {
        if self.handover.take_if(|handover| handover.deadline_ms < self.senses.now_ms).is_some() {
            tracing::warn!("Manual failover timed out.");
            self.is_unenacted = true;
        }
        self.remind_replica();
    }
}

/// The replica.
impl Cluster {
    pub fn fail_over(&mut self, how: Failover) -> Result<(), Refusal> {
        if self.myself().is_master() {
            return Err("You should send CLUSTER FAILOVER to a replica".into());
        }
        let master = self.nodes.master_of(ME).ok_or("I'm a replica but my master is unknown to me")?;
        let stage = match how {
            Failover::Graceful | Failover::Force if self.senses.is_unfit => {
                return Err("This replica lacks a write of its master's, see INFO replication".into());
            }
            Failover::Graceful if self.nodes[master].has_failed() || !self.nodes[master].contact.is_connected => {
                return Err("Master is down or failed, please use CLUSTER FAILOVER FORCE".into());
            }
            Failover::Graceful => {
                tracing::info!("Manual failover user request accepted.");
                self.send_to(master, Body::Pause);
                Stage::Asking
            }
            Failover::Force => {
                tracing::info!("Forced failover user request accepted.");
                Stage::Forcing
            }
            Failover::Takeover => {
                tracing::info!("Taking over the master (user request).");
                self.nodes[ME].epoch = self.next_epoch();
                self.succeed(master);
                return Ok(());
            }
        };
        self.handover = Some(Handover { stage, deadline_ms: self.senses.now_ms + TIME_LIMIT_MS });
        self.candidacy = Candidacy::None;
        Ok(())
    }

    pub(super) fn note_paused_master(&mut self, header: &Header) {
        let is_final = header.marks.contains(Marks::PAUSED) && self.myself().master() == Some(header.sender);
        if let Some(Handover { stage: stage @ Stage::Asking, .. }) = self.handover.as_mut().filter(|_| is_final) {
            tracing::info!("Received replication offset for paused master manual failover: {}", header.offset);
            *stage = Stage::CatchingUp { offset: header.offset };
        }
    }

    /// Whether clients are waiting for this node's offset to grow, which is then worth sensing often.
    pub fn is_catching_up(&self) -> bool {
        matches!(self.stage(), Some(Stage::CatchingUp { .. })) && !self.is_cleared_to_take_over()
    }

    pub(super) fn is_cleared_to_take_over(&self) -> bool {
        match self.stage() {
            // Before its first sync, a replica's offset is not in its master's stream.
            Some(Stage::CatchingUp { offset }) => self.senses.synced_ms.is_some() && self.senses.offset >= offset,
            stage => matches!(stage, Some(Stage::Forcing)),
        }
    }
}

/// The master.
impl Cluster {
    pub(super) fn on_pause_request(&mut self, sender: usize) {
        if self.myself().is_master() && self.nodes.master_of(sender) == Some(ME) {
            let replica = self.nodes[sender].id;
            tracing::info!("Manual failover requested by replica {replica}.");
            let deadline_ms = self.senses.now_ms + TIME_LIMIT_MS + GRACE_MS;
            self.handover = Some(Handover { stage: Stage::Yielding { replica, offset: None }, deadline_ms });
            self.is_unenacted = true;
        }
    }

    /// Whether the server is to hold writes back. It then calls [`Cluster::paused`].
    pub fn wants_pause(&self) -> bool {
        matches!(self.stage(), Some(Stage::Yielding { .. }))
    }

    /// Says that no write will follow this offset.
    pub fn paused(&mut self, final_offset: u64) {
        if let Some(Handover { stage: Stage::Yielding { offset: offset @ None, .. }, .. }) = &mut self.handover {
            *offset = Some(final_offset);
            self.remind_replica();
        }
    }

    pub(super) fn final_offset(&self) -> Option<u64> {
        if let Some(Stage::Yielding { offset, .. }) = self.stage() { offset } else { None }
    }

    fn remind_replica(&mut self) {
        if let Some(Stage::Yielding { replica, offset: Some(_) }) = self.stage()
            && let Some(at) = self.nodes.find(replica)
        {
            self.ping(at);
        }
    }
}
