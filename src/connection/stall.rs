//! What requests are [held](super::holding) for: slow rounds, and a snapshot or a mailbox that they would outrun.

use crate::commands::{Command, Flag, Group, Request};
use crate::keyspace::{Audience, Destinations};
use crate::server::{Blockage, Rules, Server, SlowId};
use crate::snapshot::Congestion;

/// What requests have to wait for.
#[derive(Default)]
pub(super) struct Stall {
    /// Of the source of each of the next three.
    epochs: [u64; 3],
    /// The [planner](super::planner) goes by these itself.
    pub blockages: Vec<(SlowId, Blockage)>,
    snapshot: Congestion,
    has_full_mailbox: bool,
    is_any: bool,
}

#[inline]
fn epochs(server: &Server) -> [u64; 3] {
    [server.slow_work.epoch(), server.snapshots.congestion_epoch(), server.mailboxes.fullness_epoch()]
}

impl Stall {
    #[cold]
    pub fn of(server: &Server) -> Stall {
        // These come first, so that a change during the rest leaves it stale.
        let epochs = epochs(server);
        let blockages = server.slow_work.blockages();
        let snapshot = server.snapshots.congestion();
        let has_full_mailbox = server.mailboxes.has_full_mailbox();
        let is_any = !blockages.is_empty() || snapshot != Congestion::None || has_full_mailbox;
        Stall { epochs, blockages, snapshot, has_full_mailbox, is_any }
    }

    #[inline]
    pub fn is_stale(&self, server: &Server) -> bool {
        self.epochs != epochs(server)
    }

    #[inline]
    pub fn is_any(&self) -> bool {
        self.is_any
    }

    /// Whether a request that has been admitted must wait for a snapshot or a mailbox.
    #[cold]
    pub fn covers(&self, request: Request, rules: &Rules, server: &Server) -> bool {
        let command = request.command;
        let writes = command.is_any([Flag::Write, Flag::MayReplicate]) && command.group != Group::PubSub;
        let outruns_snapshot = match self.snapshot {
            Congestion::None => false,
            Congestion::HeavyWriters => writes && server.snapshots.is_heavy_writer(request.client.id()),
            Congestion::AllWriters => writes,
        };
        let outruns_mailbox = self.has_full_mailbox && sends_messages(command, rules);
        !command.is(Flag::AllowBusy) && (outruns_snapshot || outruns_mailbox)
    }
}

/// Whether a command may have something sent to subscribers, caches, monitors or replicas.
fn sends_messages(command: &Command, rules: &Rules) -> bool {
    let audience = Audience { log: rules.logs.contains(Destinations::REPLICAS), ..rules.audience() };
    command.is(Flag::MayReplicate)
        || (command.is(Flag::Write) && !audience.is_empty())
        || (audience.monitors && !command.is(Flag::Admin))
}
