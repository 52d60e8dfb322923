//! `MIGRATE`: sending keys to another server.
//!
//! The command takes a share of each value, and hands a [`Transfer`] to the one task that drives them all.

mod migrating_keys;
mod targets;
mod transfer;

pub use migrating_keys::{MigratingKeys, OutgoingKeys};
pub use targets::{TargetConnection, Targets};
pub use transfer::{Transfer, TransferOutcome, TransferPlan, TransferStep};

use std::sync::Arc;

use async_channel::{Receiver, Sender};

use crate::clients::Client;

/// What the command asks of the driver.
pub struct MigrationRequest {
    pub plan: TransferPlan,
    pub requester: Requester,
}

/// Who gets the outcome of a transfer.
pub enum Requester {
    /// A client that is suspended. A job deletes the keys and answers it.
    Suspended(Arc<OutgoingKeys>),
    /// A transaction or a script, whose core waits with every shard in hand.
    Blocking(Arc<Client>, Sender<TransferOutcome>),
}

pub struct Migrations {
    pub targets: Targets,
    sender: Sender<MigrationRequest>,
    requests: Receiver<MigrationRequest>,
}

impl Default for Migrations {
    fn default() -> Migrations {
        let (sender, requests) = async_channel::unbounded();
        Migrations { targets: Targets::default(), sender, requests }
    }
}

impl Migrations {
    pub fn start(&self, plan: TransferPlan, requester: Requester) {
        // It fails only once the server has stopped.
        let _ = self.sender.try_send(MigrationRequest { plan, requester });
    }

    /// For the driver.
    pub fn requests(&self) -> &Receiver<MigrationRequest> {
        &self.requests
    }
}
