//! A master's answer to `PSYNC` and `SYNC`: a partial resync if the backlog allows one, or else a place in the queue
//! for a [`FullSync`](super::FullSync).

use std::sync::Arc;

use super::{LockedReplication, Point, ReplicaStage, StreamId};
use crate::clients::Client;
use crate::resp::{Error, Outcome, Replies};

/// The arguments of `PSYNC`.
#[derive(Clone, Copy)]
pub struct Psync<'a> {
    pub id: &'a [u8],
    pub next_offset: i64,
}

impl Psync<'_> {
    fn point(self) -> Option<Point> {
        let offset = u64::try_from(self.next_offset).ok()?.checked_sub(1)?;
        Some(Point { id: StreamId::parse(self.id)?, offset })
    }
}

impl LockedReplication<'_> {
    /// Whether this server can take a new replica.
    pub fn check_sync(&self) -> Outcome {
        self.check_no_failover()?;
        self.check_not_suspended()?;
        if self.link.master.is_some() && !self.shared.is_link_up() {
            return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        Ok(())
    }

    /// Whether it can take this one. There must be a backlog.
    pub fn check_replica(&mut self, client: &Arc<Client>, psync: Option<Psync>) -> Outcome {
        let promise = self.replica(client).options.promise;
        self.check_outranks(promise, psync)
    }

    /// Whether this server can take over from its master, which has sent `PSYNC FAILOVER`.
    pub fn check_take_over(&self, psync: Psync) -> Outcome {
        if self.link.master.is_none() {
            return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if self.unfit.is_some() {
            return Err(Error::new(
                "ERR PSYNC FAILOVER can't be sent to a replica that lacks a write of its master's.",
            ));
        }
        if !self.may_go_on_following() {
            return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a replica that has been fenced."));
        }
        if StreamId::parse(psync.id) != Some(self.history.now.id) {
            return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
        }
        self.check_no_failover()
    }

    fn check_no_failover(&self) -> Outcome {
        if self.failover.is_some() { Err(Error::new("NOMASTERLINK Can't SYNC while failing over")) } else { Ok(()) }
    }

    /// Makes a replica of a client. Without `psync`, it has sent `SYNC`. There must be a backlog.
    pub fn add_replica(&mut self, client: &Arc<Client>, psync: Option<Psync>, reply: &mut Replies) {
        tracing::info!("Replica {} asks for synchronization", self.replica(client).name());
        if let Some(psync) = psync.filter(|psync| psync.id != b"?") {
            match self.resync_partially(client, psync, reply) {
                Ok(()) => return,
                Err(reason) => {
                    tracing::info!("Partial resynchronization not accepted: {reason}");
                    self.totals.refused_partial_syncs += 1;
                }
            }
        }
        let now_ms = self.now_ms;
        let replica = self.replica(client);
        replica.options.lacks_psync = psync.is_none();
        replica.enter(ReplicaStage::Queued, now_ms);
        self.totals.full_syncs += 1;
        self.wake_tasks();
    }

    /// Sends what the replica has missed, or says why it cannot.
    fn resync_partially(
        &mut self,
        client: &Arc<Client>,
        psync: Psync,
        reply: &mut Replies,
    ) -> Result<(), &'static str> {
        let missed = self.history.since(psync.point().ok_or("a malformed ID or offset")?)?;
        let own_id = self.history.now.id;
        let replica = self.replica(client);
        reply.status(if replica.options.takes_new_id { format!("CONTINUE {own_id}") } else { "CONTINUE".into() });
        tracing::info!(
            "Partial resynchronization request from {} accepted. Sending {} bytes of backlog starting from offset {}.",
            replica.name(),
            missed.iter().map(|chunk| chunk.len()).sum::<usize>(),
            psync.next_offset
        );
        self.totals.partial_syncs += 1;
        self.put_online(client, missed);
        Ok(())
    }
}
