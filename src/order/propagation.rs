//! A finished round's way through the propagator, which takes all rounds one at a time and so must do little for each.
//!
//! The core that finishes a round sorts and encodes its effects, leaves them at the round's place in the propagator's
//! queue, and sends the round home. The propagator's holder only appends those, for as many rounds as are ready, and then
//! hands the AOF and the replicas one chunk.
//!
//! A round's replies [wait](super::waiting) for that only if they must: for the AOF, or for pushes to be sent first. Its
//! writes also do while the propagator is held up, as by a slow command in an earlier round, so only a few milliseconds of
//! writes are ever acknowledged and not yet on their way to the replicas.

use std::sync::OnceLock;
use std::sync::atomic::Ordering;

use super::Order;
use super::round::{Round, SEQUENCE_BITS, Ticket};
use super::waiting::RunFilter;
use crate::config::AppendFsync;
use crate::keyspace::{Destinations, Effect, Effects};
use crate::propagation::{EncodedWrites, ListenerCounts, Propagator};
use crate::sync::AtomicU64;

/// How far ahead of the propagator a round may be, and still not wait for it.
const MAX_LEAD_MS: u64 = 5;
const SLOW_AOF_MS: u64 = 2;
const PENDING: u64 = u64::MAX;

/// A round's place in the propagator's queue, which the round fills once its shards are done.
pub(super) struct Propagation {
    pub ticket: Ticket,
    /// How much the AOF must have before the round's replies leave, once it has been propagated.
    aof_offset: AtomicU64,
    filling: OnceLock<Filling>,
    /// For a round that has a survey.
    listener_counts: Option<Box<OnceLock<ListenerCounts>>>,
}

/// What a round has done.
pub(super) struct Filling {
    /// The round's origin, if the round waits there.
    waiting_core: Option<usize>,
    writes: EncodedWrites,
    /// Its other effects, in the order of its requests.
    pushes: Option<Box<Effects>>,
}

/// Whether a round's reads had better leave ahead of its writes. Their clients then come back apart, in smaller rounds.
fn is_aof_slow(round: &Round, order: &Order) -> bool {
    round.rules.config.appendfsync == AppendFsync::Always
        || round.ticket.get() >> SEQUENCE_BITS >= (order.durable_ticket() >> SEQUENCE_BITS) + SLOW_AOF_MS
}

impl Filling {
    pub fn of(round: &mut Round, order: &Order) -> Filling {
        let undurable = round.all_side_effects().map(|side_effects| side_effects.undurable_runs);
        let undurable = undurable.fold(RunFilter::NONE, RunFilter::union);
        let all = round.all_side_effects().flat_map(|side_effects| side_effects.effects.iter());
        let mut effects: Vec<_> = all.collect();
        effects.sort_by_key(|(record, _)| record.position);
        let writes = EncodedWrites::of(&effects);
        let mut pushes = None::<Box<Effects>>;
        for (record, bytes) in effects.into_iter().filter(|(record, _)| !matches!(record.effect, Effect::Write(_))) {
            pushes.get_or_insert_default().push_copy(record, bytes);
        }
        let has_aof = round.rules.logs.contains(Destinations::AOF);
        let follows_pushes = round.has_listener || round.needs.propagator || round.rules.is_monitored;
        if has_aof && !follows_pushes && (undurable == RunFilter::NONE || is_aof_slow(round, order)) {
            round.undurable_runs = undurable;
        }
        let is_far_ahead =
            || round.ticket.get() >> SEQUENCE_BITS > order.propagated_ms.load(Ordering::Relaxed) + MAX_LEAD_MS;
        let waits = pushes.is_some()
            || follows_pushes
            || undurable != RunFilter::NONE
            || (!writes.is_empty() && (has_aof || is_far_ahead()));
        Filling { waiting_core: waits.then_some(round.origin), writes, pushes }
    }

    #[inline]
    pub fn is_small(&self) -> bool {
        self.pushes.is_none() && self.writes.bytes() <= 1 << 10
    }

    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.waiting_core.is_some()
    }
}

impl Propagation {
    pub fn new(round: &Round) -> Propagation {
        Propagation {
            ticket: Ticket::default(),
            aof_offset: AtomicU64::new(PENDING),
            filling: OnceLock::new(),
            listener_counts: round.needs.propagator.then(Box::default),
        }
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.filling.get().is_some()
    }

    /// Whether its round has finished, has nothing to tell, and does not wait.
    pub fn is_void(&self) -> bool {
        self.filling.get().is_some_and(|filling| !filling.is_awaited() && filling.writes.is_empty())
    }

    /// The caller then signals the propagator's queue.
    #[inline]
    pub fn fill(&self, filling: Filling) {
        assert!(self.filling.set(filling).is_ok(), "a round finishes once");
    }

    /// If the round waits, returns its core and what it needs of the AOF. The caller then flushes the propagator's streams,
    /// and calls [`Propagation::conclude`].
    pub fn propagate(&self, propagator: &mut Propagator, order: &Order) -> Option<(usize, u64)> {
        let Filling { waiting_core, writes, pushes } = self.filling.get().expect("the entry is ready");
        let ticket = self.ticket.get();
        if order.propagated_ms.load(Ordering::Relaxed) != ticket >> SEQUENCE_BITS {
            order.propagated_ms.store(ticket >> SEQUENCE_BITS, Ordering::Relaxed);
        }
        let due = propagator.log.append(writes);
        if let Some(pushes) = pushes {
            propagator.relay_all(ticket, pushes, &order.server.mailboxes);
            if let Some(node) = order.server.cluster.get() {
                node.forward(pushes.iter());
            }
        }
        if let Some(counts) = &self.listener_counts {
            counts.get_or_init(|| propagator.listener_counts());
        }
        waiting_core.map(|core| (core, due.map_or(0, |due| due.aof_offset)))
    }

    #[inline]
    pub fn conclude(&self, aof_offset: u64) {
        self.aof_offset.store(aof_offset, Ordering::Release);
    }

    /// What it was concluded with.
    #[inline]
    pub fn aof_offset(&self) -> Option<u64> {
        Some(self.aof_offset.load(Ordering::Acquire)).filter(|&offset| offset != PENDING)
    }

    pub fn listener_counts(&self) -> Option<ListenerCounts> {
        self.listener_counts.as_ref()?.get().copied()
    }
}
