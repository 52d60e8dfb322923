//! What a server under `min-replicas-to-ack` does so that a failover can [rely](super::rank) on it.
//!
//! Each history has a *term*, which is part of its id. A server's *promise* is the latest history that it has followed or
//! led, and it follows no older one. So a master that was deposed, or that has restarted with less data, finds no replica
//! to acknowledge its writes or to take its snapshot. A failover *fences* a server by raising its promise to just below
//! the term that the new master will have. The promise is [on disk](super::term_file) before anyone relies on it.
//!
//! A master whose promise is not its own history is *suspended*. It takes no replica and shows no data until it is promoted
//! again. That is what a fence or a crash leaves it as.

use super::{LockedReplication, Point, Psync, Rank, StreamHistory, StreamId};
use crate::resp::{Error, Outcome};

/// An epoch's first term is its fence, the next is its promotion, and the rest are for histories that need no election.
const TERMS_PER_EPOCH: u64 = 4096;
pub const MAX_EPOCH: u64 = u32::MAX as u64;

const SUSPENDED: Error = Error::new(
    "NOMASTERLINK This master may lack acknowledged writes, and takes no replica until a failover or REPLICAOF NO ONE",
);

#[derive(Default)]
pub struct Promises {
    promise: Option<StreamId>,
    /// The same, as far as the disk has it.
    pub(super) stored: Option<StreamId>,
    /// The highest term that it has heard of otherwise.
    known_term: u64,
    /// Whether a replica has refused this master's history.
    is_outranked: bool,
    /// Whether the data has all that this server has ever acknowledged or confirmed.
    pub(super) is_intact: bool,
    /// Whether it acknowledges and confirms nothing more, since it is stopping.
    is_sealed: bool,
    /// Where this run is stopping, and where the last one did.
    pub(super) stop: Option<CleanStop>,
    pub(super) last_stop: Option<CleanStop>,
}

/// What a restart must find in the files, for the server to be intact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CleanStop {
    pub point: Point,
    /// The size of the AOF, or 0 if that does not have the data.
    pub aof_bytes: u64,
}

/// Whether a server with this promise may follow that history. One without a term is not of a master that waits for it.
fn allows(promise: StreamId, id: StreamId) -> bool {
    id == promise || id.term() > promise.term() || id.term() == 0
}

fn fence_of(epoch: u64) -> StreamId {
    StreamId::lowest_of_term(epoch.min(MAX_EPOCH) * TERMS_PER_EPOCH)
}

/// What others are told.
impl LockedReplication<'_> {
    pub fn promise(&self) -> Option<StreamId> {
        self.promises.promise
    }

    /// It has none unless it is intact.
    pub fn rank(&self) -> Option<Rank> {
        let previous_id = self.history.branch.map(|branch| branch.id);
        Rank::of(self.history.now.id, previous_id, self.applied_offset()).filter(|_| self.promises.is_intact)
    }

    pub fn promised_epoch(&self) -> u64 {
        self.highest_term() / TERMS_PER_EPOCH
    }

    /// The epoch of the fence that it is behind, once that is on disk.
    pub fn fence_epoch(&self) -> Option<u64> {
        let promise = self.promise().filter(|&promise| self.promises.stored == Some(promise))?;
        Some(promise.term() / TERMS_PER_EPOCH).filter(|&epoch| promise == fence_of(epoch))
    }

    pub fn is_suspended(&self) -> bool {
        self.link.master.is_none() && self.promise().is_some_and(|promise| promise != self.history.now.id)
    }

    /// Only a promotion lifts a fence, so a master asks for one if it has lost a replica to a failover that never ended.
    pub fn needs_election(&self) -> bool {
        self.is_suspended() || (self.link.master.is_none() && self.promises.is_outranked)
    }

    /// Whether it is a master that cannot vouch for having every confirmed write.
    pub fn may_lack_writes(&self) -> bool {
        self.keeps_promises() && (self.needs_election() || !self.promises.is_intact)
    }

    fn highest_term(&self) -> u64 {
        self.promise().map_or(0, StreamId::term).max(self.history.now.id.term()).max(self.promises.known_term)
    }
}

/// The setting.
impl LockedReplication<'_> {
    pub(super) fn keeps_promises(&self) -> bool {
        self.min_replicas_to_ack() > 0
    }

    /// For when the setting has been turned on or off.
    pub(super) fn restart_promises(&mut self) {
        let id = self.history.now.id;
        let is_intact = self.keeps_promises() && self.history.backlog.is_some() && self.unfit.is_none();
        self.promises.known_term = self.highest_term();
        self.promises.promise = Some(id).filter(|id| is_intact && id.term() > 0);
        self.promises.is_intact = is_intact;
        self.promises.is_outranked = false;
    }

    /// For a node that moves to another shard of its cluster, whose terms have nothing to do with those that it knows.
    pub fn forget_promises(&mut self) {
        self.promises = Promises { stored: self.promises.stored, ..Promises::default() };
    }
}

/// A failover.
impl LockedReplication<'_> {
    /// From now on it helps to confirm no write of an earlier epoch. It is for an exclusive round, and the
    /// caller then stores the promise.
    pub fn fence(&mut self, epoch: u64) -> Outcome {
        let fence = fence_of(epoch);
        if !self.keeps_promises() {
            return Err(Error::new("ERR FAILOVER FENCE requires min-replicas-to-ack."));
        }
        if self.promise() == Some(fence) {
            return Ok(());
        }
        if self.highest_term() > fence.term() {
            return Err(self.stale_epoch());
        }
        tracing::info!("Fenced for the failover of epoch {epoch}.");
        self.promises.promise = Some(fence);
        match self.link.master.clone() {
            // A snapshot that is being loaded may as well be finished.
            Some(_) if self.is_void() => {}
            Some(master) => self.start_term(Some(master)),
            None => self.disconnect_replicas(),
        }
        self.review();
        Ok(())
    }

    /// Whether it has yet to become the master of this epoch. It is an error if it may not.
    pub fn check_promotion(&self, epoch: u64) -> Result<bool, Error> {
        let fence = fence_of(epoch);
        if self.link.master.is_none() && !self.is_suspended() && self.history.now.id.term() == fence.term() + 1 {
            return Ok(false);
        }
        if self.fence_epoch() != Some(epoch) {
            return Err(self.stale_epoch());
        }
        self.rank().map(|_| true).ok_or(Error::new("ERR This server may lack writes that it has acknowledged."))
    }

    fn stale_epoch(&self) -> Error {
        format!("STALEEPOCH {} is the latest epoch that this server knows.", self.promised_epoch()).into()
    }
}

/// A master.
impl LockedReplication<'_> {
    /// The id of a history that this server is to lead from here on. `epoch` is that of its election, or else 0.
    pub(super) fn lead(&mut self, epoch: u64) -> StreamId {
        let term = self.highest_term().max(fence_of(epoch).term()) + 1;
        let id = StreamId::of_term(term, self.history.now.offset);
        self.promises.promise = self.promise().map(|_| id);
        self.promises.is_outranked = false;
        id
    }

    /// Its next history will be of a higher term, even if it forgets the id of this one.
    pub(super) fn remember_term(&mut self) {
        self.promises.known_term = self.highest_term();
    }

    /// Enough replicas have accepted this master. Until then, one that began with no promise may have lost its files.
    pub(super) fn note_followed(&mut self) {
        if !self.promises.is_intact && !self.is_suspended() {
            self.promises.is_intact = true;
            self.promises.promise = Some(self.history.now.id);
            self.wake_tasks();
        }
    }

    pub(super) fn check_not_suspended(&self) -> Outcome {
        if self.is_suspended() { Err(SUSPENDED) } else { Ok(()) }
    }

    /// Refuses a replica that may have confirmed writes which this master lacks. Redis and Valkey tell no promise, but
    /// they do tell which history they have followed.
    pub(super) fn check_outranks(&mut self, promise: Option<StreamId>, psync: Option<Psync>) -> Outcome {
        let own = self.history.now.id;
        let is_intact = self.promises.is_intact;
        let followed =
            psync.and_then(|psync| StreamId::parse(psync.id)).filter(|id| !is_intact || id.term() > own.term());
        let rival = promise.or(followed).filter(|&rival| self.shared.gate.is_on() && !allows(rival, own));
        let Some(rival) = rival else { return Ok(()) };
        if !self.promises.is_outranked {
            tracing::warn!("A replica knows a later history, {rival}. This master may lack acknowledged writes.");
        }
        self.promises.known_term = self.promises.known_term.max(rival.term());
        self.promises.is_outranked = true;
        if !is_intact {
            self.promises.promise = Some(rival);
            self.disconnect_replicas();
            self.review();
        }
        Err(SUSPENDED)
    }
}

/// A replica.
impl LockedReplication<'_> {
    /// Only a full sync makes it intact, since it cannot tell how much a partial one would have to bring.
    pub(super) fn resumable_point(&self) -> Option<Point> {
        let may_resume = self.history.backlog.is_some() && (self.promises.is_intact || !self.keeps_promises());
        may_resume.then_some(self.history.now)
    }

    pub(super) fn may_go_on_following(&self) -> bool {
        self.promise().is_none_or(|promise| allows(promise, self.history.now.id))
    }

    /// The driver then stores the promise, before anything is acknowledged.
    pub(super) fn promise_to_follow(&mut self, id: StreamId) -> Result<(), String> {
        if let Some(promise) = self.promise().filter(|&promise| !allows(promise, id)) {
            return Err(format!(
                "its history, {id}, is not later than {promise}, so it may lack acknowledged writes. To follow it all \
                 the same, set min-replicas-to-ack to 0 for a moment."
            ));
        }
        if self.keeps_promises() && id.term() > 0 {
            self.promises.promise = Some(id);
        }
        Ok(())
    }
}

/// A clean stop, and the start that follows it.
impl LockedReplication<'_> {
    pub(super) fn is_sealed(&self) -> bool {
        self.promises.is_sealed
    }

    /// Stops acknowledging and confirming, and returns the point that files must reach to have all that it has.
    pub fn seal(&mut self) -> Option<Point> {
        self.promises.is_sealed = self.promises.is_intact;
        self.promises.is_sealed.then(|| Point { id: self.history.now.id, offset: self.applied_offset() })
    }

    /// The caller then stores that.
    pub fn set_clean_stop(&mut self, stop: Option<CleanStop>) {
        self.promises.stop = stop;
    }

    /// For when the server goes on after all, and the disk no longer says that it has stopped.
    pub fn unseal(&mut self) {
        self.promises.is_sealed = false;
        self.review();
    }

    /// Where the last run stopped, if it did so cleanly. It says so once.
    pub fn take_last_stop(&mut self) -> Option<CleanStop> {
        self.promises.last_stop.take()
    }

    /// The files have all that the last run had at `point`. They may have more, so no partial resync can follow.
    pub fn restart_intact_at(&mut self, point: Point) {
        self.replace_history(StreamHistory { now: point, branch: None, backlog: None });
        self.promises.is_intact = true;
        self.inherit_data();
    }

    /// At the start, takes up the promise of an earlier run.
    pub(super) fn restore_promise(&mut self, promise: StreamId, last_stop: Option<CleanStop>) {
        self.promises = Promises { promise: Some(promise), stored: Some(promise), last_stop, ..Promises::default() };
        self.review();
    }
}
