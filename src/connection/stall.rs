//! Holds back the requests that could only wait for a long script, and those that would outrun a snapshot or a mailbox.
//!
//! A request with a ticket waits for its shards however long that takes. One that is still unplanned can be refused
//! with `-BUSY` if the script passes its time limit, which leaves its client free to send `SCRIPT KILL`.

use super::ConnectionId;
use crate::commands::{Command, Flag, Group, Request};
use crate::keyspace::{Audience, Destinations, ShardSet};
use crate::order::Needs;
use crate::server::{Rules, Server};
use crate::snapshot::Congestion;

#[derive(Default)]
pub(super) struct Stall {
    /// Of each source of [`Holds`].
    epochs: [u64; 3],
    pub holds: Holds,
    pub connections: Vec<ConnectionId>,
}

/// What requests have to wait for.
#[derive(Clone, Copy, Default)]
pub(super) struct Holds {
    /// Those that long scripts have.
    shards: ShardSet,
    snapshot: Congestion,
    has_full_mailbox: bool,
    is_any: bool,
}

impl Stall {
    /// Whether the connections that are held back should be looked at again.
    #[inline]
    pub fn may_end(&self, server: &Server) -> bool {
        !self.connections.is_empty() && self.epochs != epochs(server)
    }

    /// Catches up with the server, and returns the connections to look at again.
    #[inline]
    pub fn refresh(&mut self, server: &Server) -> Vec<ConnectionId> {
        let epochs = epochs(server);
        if std::mem::replace(&mut self.epochs, epochs) == epochs {
            return Vec::new();
        }
        self.holds = Holds::of(server);
        std::mem::take(&mut self.connections)
    }
}

#[inline]
fn epochs(server: &Server) -> [u64; 3] {
    [server.scripts.running.epoch(), server.snapshots.congestion_epoch(), server.mailboxes.fullness_epoch()]
}

impl Holds {
    #[cold]
    fn of(server: &Server) -> Holds {
        let shards = server.scripts.running.stalled_shards();
        let snapshot = server.snapshots.congestion();
        let has_full_mailbox = server.mailboxes.has_full_mailbox();
        let is_any = !shards.is_empty() || snapshot != Congestion::None || has_full_mailbox;
        Holds { shards, snapshot, has_full_mailbox, is_any }
    }

    #[inline]
    pub fn is_any(&self) -> bool {
        self.is_any
    }

    /// Whether a request that has been admitted must wait.
    #[cold]
    pub fn cover(&self, request: Request, rules: &Rules, server: &Server) -> bool {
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
