//! Lets the propagator pass the rounds that are *late*: those that are [slow](super::worker::slow), or wait for one that is.
//!
//! A later round that has finished cannot have used what a late one has yet to do, since each shard keeps the order for
//! each key. It can only depend on the parts that the late round has finished. So the late round says what those have used,
//! and joins a backlog. Later rounds that [meet](Footprint::meets) the backlog join it too, and all others go ahead.
//!
//! Nobody has had a reply to what is in the backlog. So the rounds that pass it overlap with it in time, and files and
//! replicas may have them either way round. Whenever a late round has news, the backlog goes back into the queue, and each of
//! its rounds is judged again.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Order;
use super::footprint::Footprint;
use super::propagation::Propagation;
use super::round::Round;
use crate::keyspace::ShardSet;

#[derive(Default)]
pub(super) struct Backlog {
    /// In the order of the queue.
    places: Vec<Arc<Propagation>>,
    /// [`Order::late_epoch`], from before any of them was judged.
    epoch: u64,
    footprint: Footprint,
    /// The shards where the parts of late rounds may have finished since. What those have used is not known.
    unfinished: ShardSet,
    /// The shards where any of them has done something, or may yet.
    shards: ShardSet,
    may_publish: bool,
}

/// What becomes of the place at the head of the queue.
pub(super) enum Judgement {
    Propagate,
    /// It has joined the backlog.
    Held,
    /// These go ahead of it.
    Preceded(Vec<Arc<Propagation>>),
    /// Nothing can go on until a late round has finished.
    Stop,
}

impl Backlog {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// Empties it and returns its places, if it is out of date. The caller does this after it has found a place ready, so
    /// that the backlog is as new as all which that place may depend on.
    pub fn take_if_stale(&mut self, order: &Order) -> Vec<Arc<Propagation>> {
        let epoch = order.late_epoch.load(Ordering::Acquire);
        if epoch == self.epoch {
            return Vec::new();
        }
        std::mem::replace(self, Backlog { epoch, ..Backlog::default() }).places
    }

    pub fn judge(&mut self, place: &Arc<Propagation>, order: &Order) -> Judgement {
        // First, since a round gives up no more runs once it has finished.
        let filling = place.filling();
        if let Some(mut late) = place.lateness() {
            if !late.ahead.is_empty() {
                return Judgement::Preceded(std::mem::take(&mut late.ahead));
            }
            if filling.is_none() {
                self.footprint.add(late.footprint.uses(), true);
                self.unfinished = self.unfinished.union(late.unfinished);
                let has_done_nothing = late.footprint.is_empty() && !late.unfinished.is_empty();
                return self.hold(place, if has_done_nothing { late.unfinished } else { place.shards });
            }
        }
        let filling = filling.expect("a place that is ready is filled or late");
        if filling.is_void() || !(place.shards.overlaps(self.unfinished) || self.footprint.meets(place.uses())) {
            return Judgement::Propagate;
        }
        // Its writes have been acknowledged, so whatever follows may have begun after them.
        let Some(core) = filling.waiting_core.map(usize::from) else { return Judgement::Stop };
        self.footprint.add(place.uses(), filling.binds_reads());
        let judgement = self.hold(place, place.shards);
        order.server.mailboxes.wake(core);
        judgement
    }

    fn hold(&mut self, place: &Arc<Propagation>, shards: ShardSet) -> Judgement {
        place.note_held();
        self.places.push(place.clone());
        self.shards = self.shards.union(shards);
        self.may_publish |= place.may_publish;
        Judgement::Held
    }

    /// Whether a joint round may have the propagator ahead of the backlog.
    pub fn admits(&self, round: &Round) -> bool {
        // A message that has gone round its channel's shard could overtake one that went through it.
        let may_overtake = self.may_publish && round.needs.publishes;
        self.is_empty() || (!round.needs.shards.overlaps(self.shards) && !may_overtake && round.is_recallable())
    }

    /// A ticket up to which all writes have been propagated, when those of `ticket` have.
    pub fn complete_before(&self, ticket: u64) -> u64 {
        self.places.first().map_or(ticket, |first| first.ticket.get().min(ticket)) - 1
    }
}
