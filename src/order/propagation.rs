//! A finished round's way through the propagator, which takes all rounds one at a time and so must do little for each.
//!
//! The core that finishes a round sorts and encodes its writes. The propagator's holder only appends those, for as many
//! rounds as are ready, and then hands the AOF and the replicas one chunk.
//!
//! A round's replies wait for that only if they must: for the AOF, or for pushes to be sent first. Otherwise the round goes
//! home at once and leaves its writes behind. It does not while the propagator is held up, as by a slow command in an
//! earlier round, so only a few milliseconds of writes are ever acknowledged and not yet on their way to the replicas.

use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::Order;
use super::round::{Round, SEQUENCE_BITS, Ticket};
use crate::keyspace::{Destinations, Effect, EffectRecord};
use crate::propagation::{AofDue, EncodedWrites, Propagator};

/// How far ahead of the propagator a round may be, and still not wait for it.
const MAX_LEAD_MS: u64 = 5;

/// A round's place in the propagator's queue, which the round fills once its shards are done.
#[derive(Default)]
pub(super) struct Propagation {
    pub ticket: Ticket,
    finished: Mutex<Option<Finished>>,
}

struct Finished {
    writes: EncodedWrites,
    /// The round, if it waits.
    round: Option<Round>,
    /// Whether it has effects besides its writes.
    has_pushes: bool,
}

/// A round's effects, in the order of its requests.
fn sorted_effects(round: &mut Round) -> Vec<(&EffectRecord, &[u8])> {
    let mut effects: Vec<_> = round.all_side_effects().flat_map(|side_effects| side_effects.effects.iter()).collect();
    effects.sort_by_key(|(record, _)| record.position);
    effects
}

impl Propagation {
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.finished.lock().is_some()
    }

    /// Takes what a round has done, and gives the round back unless it must wait.
    pub fn fill(&self, mut round: Round, order: &Order) -> Option<Round> {
        let effects = sorted_effects(&mut round);
        let writes = EncodedWrites::of(&effects);
        let has_pushes = effects.iter().any(|(record, _)| !matches!(record.effect, Effect::Write(_)));
        let is_far_ahead =
            self.ticket.get() >> SEQUENCE_BITS > order.propagated_ms.load(Ordering::Relaxed) + MAX_LEAD_MS;
        let waits = has_pushes
            || round.has_listener
            || round.needs.propagator
            || round.rules.logs.contains(Destinations::AOF)
            || is_far_ahead;
        let (waiting, leaving) = if waits { (Some(round), None) } else { (None, Some(round)) };
        *self.finished.lock() = Some(Finished { writes, round: waiting, has_pushes });
        leaving
    }

    /// Returns the round if it has waited, with what it needs of the AOF. The caller flushes the propagator's streams.
    pub fn propagate(&self, propagator: &mut Propagator, order: &Order) -> Option<(Round, Option<AofDue>)> {
        let Finished { writes, mut round, has_pushes } = self.finished.lock().take().expect("the entry is ready");
        let ticket = self.ticket.get();
        if order.propagated_ms.load(Ordering::Relaxed) != ticket >> SEQUENCE_BITS {
            order.propagated_ms.store(ticket >> SEQUENCE_BITS, Ordering::Relaxed);
        }
        let due = propagator.take_writes(ticket, &writes);
        if has_pushes && let Some(round) = &mut round {
            let effects = sorted_effects(round);
            propagator.relay_all(ticket, effects.iter().copied(), &order.server.mailboxes);
            if let Some(node) = order.server.cluster.get() {
                node.forward(effects.into_iter());
            }
        }
        if let Some(round) = round.as_mut().filter(|round| round.needs.propagator) {
            round.joint.get_mut().listener_counts = propagator.listener_counts();
        }
        round.map(|round| (round, due))
    }
}
