//! Holds back the requests that could only wait for a long script, and writes that would outrun a snapshot.
//!
//! A request with a ticket waits for its shards however long that takes. One that is still unplanned can be refused
//! with `-BUSY` if the script passes its time limit, which leaves its client free to send `SCRIPT KILL`.

use super::Slot;
use crate::commands::{Command, Flag};
use crate::keyspace::{ShardSet, shard_of, slot_of};
use crate::resp::Args;
use crate::server::{Rules, Server};

#[derive(Default)]
pub(super) struct Stall {
    /// Of the server's watchlist of scripts, and of the congestion of its snapshots.
    epochs: (u64, u64),
    pub shards: ShardSet,
    pub connections: Vec<Slot>,
}

impl Stall {
    /// Whether the connections that are held back should be looked at again.
    #[inline]
    pub fn may_end(&self, server: &Server) -> bool {
        !self.connections.is_empty() && self.epochs != epochs(server)
    }

    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.epochs.1 % 2 == 1
    }

    /// Catches up with the watchlist, and returns the connections to look at again.
    #[inline]
    pub fn refresh(&mut self, server: &Server) -> Vec<Slot> {
        let epochs = epochs(server);
        if std::mem::replace(&mut self.epochs, epochs) == epochs {
            return Vec::new();
        }
        self.shards = server.scripts.watchlist.stalled_shards();
        std::mem::take(&mut self.connections)
    }
}

#[inline]
fn epochs(server: &Server) -> (u64, u64) {
    (server.scripts.watchlist.epoch(), server.snapshots.congestion_epoch())
}

/// Whether a request that has been admitted needs any of the `stalled` shards. If they are all, so does `PING`.
#[cold]
pub(super) fn must_wait(stalled: ShardSet, command: &Command, args: Args, rules: &Rules, server: &Server) -> bool {
    if command.is(Flag::AllowBusy) {
        return false;
    }
    let mut waits = stalled.len() == server.shard_count()
        || command.is_any([Flag::AllShards, Flag::Exclusive])
        || command.takes_all_if.is_some_and(|test| test(args, rules, server));
    command.for_each_key(args, |index, _| {
        waits |= stalled.contains(shard_of(slot_of(args.word(index)), server.shard_count()));
    });
    waits
}
