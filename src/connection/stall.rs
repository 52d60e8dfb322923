//! Which requests are [held](super::holding) because they could only wait for a long script, or would outrun a snapshot or
//! a mailbox.
//!
//! A request with a ticket waits for its shards however long that takes. One that is still unplanned can be refused
//! with `-BUSY` if the script passes its time limit, which leaves its client free to send `SCRIPT KILL`.

use crate::commands::{Command, Flag, Group, Request};
use crate::keyspace::{Audience, Destinations, ShardSet};
use crate::order::Needs;
use crate::server::{Rules, Server};
use crate::snapshot::Congestion;

/// What requests have to wait for.
#[derive(Default)]
pub(super) struct Stall {
    /// Of the source of each of the next three.
    epochs: [u64; 3],
    /// Those that long scripts have.
    shards: ShardSet,
    snapshot: Congestion,
    has_full_mailbox: bool,
    is_any: bool,
}

#[inline]
fn epochs(server: &Server) -> [u64; 3] {
    [server.scripts.running.epoch(), server.snapshots.congestion_epoch(), server.mailboxes.fullness_epoch()]
}

impl Stall {
    #[cold]
    pub fn of(server: &Server) -> Stall {
        // These come first, so that a change during the rest leaves it stale.
        let epochs = epochs(server);
        let shards = server.scripts.running.stalled_shards();
        let snapshot = server.snapshots.congestion();
        let has_full_mailbox = server.mailboxes.has_full_mailbox();
        let is_any = !shards.is_empty() || snapshot != Congestion::None || has_full_mailbox;
        Stall { epochs, shards, snapshot, has_full_mailbox, is_any }
    }

    #[inline]
    pub fn is_stale(&self, server: &Server) -> bool {
        self.epochs != epochs(server)
    }

    #[inline]
    pub fn is_any(&self) -> bool {
        self.is_any
    }

    /// Whether a request that has been admitted must wait.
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
        let awaits_script = || !self.shards.is_empty() && needs_any(self.shards, request, rules, server);
        !command.is(Flag::AllowBusy) && (outruns_snapshot || outruns_mailbox || awaits_script())
    }
}

/// Whether a command may have something sent to subscribers, caches, monitors or replicas.
fn sends_messages(command: &Command, rules: &Rules) -> bool {
    let audience = Audience { log: rules.logs.contains(Destinations::REPLICAS), ..rules.audience() };
    command.is(Flag::MayReplicate)
        || (command.is(Flag::Write) && !audience.is_empty())
        || (audience.monitors && !command.is(Flag::Admin))
}

/// Whether a request needs any of `shards`. If they are all, so does `PING`.
fn needs_any(shards: ShardSet, request: Request, rules: &Rules, server: &Server) -> bool {
    shards.len() == server.shard_count() || Needs::of(request, rules, server, |_| ()).shards.overlaps(shards)
}
