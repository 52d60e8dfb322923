//! A finished round's way through the propagator, which takes all rounds one at a time and so must do little for each.
//!
//! The core that finishes a round sorts and encodes its effects, leaves them at the round's place in the propagator's
//! queue, and sends the round home. The propagator's holder only appends those, for as many rounds as are ready, and then
//! hands the AOF and the replicas one chunk.
//!
//! A round's replies [wait](super::waiting) for that only if they must: for the AOF, or for pushes to be sent first. Its
//! writes also do while the propagator is behind or any round is slow, so only a few milliseconds of writes are ever
//! acknowledged and not yet on their way to the replicas.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::footprint::{Footprint, KeyUse, for_each_named_key};
use super::round::{Round, SEQUENCE_BITS, Ticket};
use super::waiting::{RunFilter, may_have_written};
use super::{Order, Run};
use crate::config::AppendFsync;
use crate::keyspace::{Destinations, Effect, Effects, ShardSet, Touches};
use crate::propagation::{EncodedWrites, ListenerCounts, Propagator};
use crate::sync::AtomicU64;

/// How far ahead of the propagator a round may be, and still not wait for it.
const MAX_LEAD_MS: u64 = 5;
const SLOW_AOF_MS: u64 = 2;
const PENDING: u64 = u64::MAX;
const HELD: u64 = u64::MAX - 1;

/// A round's place in the propagator's queue, which the round fills once its shards are done.
///
/// The propagator serves all cores, and pays for each cache line that it reads. So what only a backlog needs comes last.
#[repr(C)]
pub(super) struct Propagation {
    /// Its round's, and once it has been propagated [its turn](Propagator::take_turn).
    pub ticket: Ticket,
    /// How much the AOF must have before the round's replies leave, once it has been propagated.
    aof_offset: AtomicU64,
    lateness: OnceLock<Box<Mutex<Lateness>>>,
    /// For a round that has a survey.
    listener_counts: Option<Box<OnceLock<ListenerCounts>>>,
    filling: OnceLock<Filling>,
    touches: OnceLock<Touches>,
    pub shards: ShardSet,
    pub may_publish: bool,
    /// Those of its clients that may have other rounds in flight.
    ordered_clients: Option<Box<SmallVec<[u64; 2]>>>,
}

// With the counts of its `Arc`, it takes three cache lines.
const _: () = assert!(cfg!(feature = "loom") || size_of::<Propagation>() <= 3 * 64 - 16);

/// What a late round tells the propagator's [backlog](super::backlog).
#[derive(Default)]
pub(super) struct Lateness {
    /// The places of the runs that have [left](super::division) it, which go ahead of it.
    pub ahead: Vec<Arc<Propagation>>,
    /// What the others have used so far.
    pub footprint: Footprint,
    /// The shards of the parts that it is waiting for. A joint round has none, since it does all at once.
    pub unfinished: ShardSet,
}

/// How far a round that waits has come.
pub(super) enum Passage {
    Pending,
    /// It is in the backlog, and later rounds may pass it.
    Held,
    /// It has been propagated, and waits for the AOF to get to this offset.
    Done(u64),
}

/// What a round has done.
pub(super) struct Filling {
    /// The round's origin, if the round waits there.
    pub waiting_core: Option<u16>,
    /// Under `min-replicas-to-ack`: whether its writes are more than messages, and whether its pushes may show data.
    needs_confirmation: bool,
    is_revealing: bool,
    has_listener: bool,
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
        let awaits_replicas = order.server.replication.gate.is_on();
        let is_far_ahead =
            || round.ticket.get() >> SEQUENCE_BITS > order.propagated_ms.load(Ordering::Relaxed) + MAX_LEAD_MS;
        let waits = pushes.is_some()
            || follows_pushes
            || undurable != RunFilter::NONE
            || (!writes.is_empty()
                && (has_aof || awaits_replicas || is_far_ahead() || order.server.slow_work.has_rounds()));
        let waiting_core = waits.then_some(round.origin as u16);
        let has_listener = round.has_listener;
        let mut filling =
            Filling { waiting_core, needs_confirmation: false, is_revealing: false, has_listener, writes, pushes };
        if awaits_replicas {
            filling.sort_out_for_replicas(round, undurable);
        }
        filling
    }

    /// Messages alone wait for no replica, so Sentinels still hear each other through a master that has none.
    #[inline(never)]
    fn sort_out_for_replicas(&mut self, round: &mut Round, undurable: RunFilter) {
        let runs = &mut round.runs;
        let is_job = runs.is_empty();
        self.needs_confirmation = !self.writes.is_empty() && (is_job || runs.iter().any(|run| may_have_written(run)));
        self.is_revealing = self.pushes.is_some() && (is_job || runs.iter().any(|run| run.shows_data()));
        for (_, run) in runs.iter_mut().enumerate().filter(|(index, _)| !undurable.contains(*index)) {
            run.has_only_confirmed_reads = true;
        }
    }

    /// Whether anyone could tell if a later write of what its round has read were heard of first. A listener can, since its
    /// replies are placed among its pushes.
    pub fn binds_reads(&self) -> bool {
        self.has_effects() || self.has_listener
    }

    fn has_effects(&self) -> bool {
        self.pushes.is_some() || !self.writes.is_empty()
    }

    /// Whether its round has nothing to tell, and does not wait.
    pub fn is_void(&self) -> bool {
        !self.is_awaited() && !self.has_effects()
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
        let clients = || round.runs.iter().filter_map(|run| run.ordered_client());
        Propagation {
            ticket: Ticket::default(),
            aof_offset: AtomicU64::new(PENDING),
            filling: OnceLock::new(),
            touches: OnceLock::new(),
            listener_counts: round.needs.propagator.then(Box::default),
            lateness: OnceLock::new(),
            shards: round.needs.shards,
            may_publish: round.needs.publishes,
            ordered_clients: clients().next().map(|_| Box::new(clients().collect())),
        }
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.filling.get().is_some() || self.is_late()
    }

    /// Whether the propagator need not come to it at all.
    pub fn is_void(&self) -> bool {
        self.filling.get().is_some_and(Filling::is_void) && !self.is_late()
    }

    pub fn filling(&self) -> Option<&Filling> {
        self.filling.get()
    }

    /// Comes before [`Propagation::fill`].
    pub fn note_touches(&self, round: &mut Round) {
        if !round.has_side_effects() && !round.has_listener {
            return;
        }
        let mut touches = Touches::new();
        round.all_side_effects().for_each(|side_effects| touches.extend_from_slice(&side_effects.touches));
        // For a log, a lone request has noted all that matters. With no audience, only messages are heard of.
        let has_more_uses = |run: &Run| match round.rules.audience() {
            _ if run.is_listening() => true,
            audience if audience.is_empty() => run.needs.publishes,
            audience => run.requests.len() > 1 || !audience.log,
        };
        for run in round.runs.iter().filter(|run| has_more_uses(run)) {
            for_each_named_key(run, |_, touch| touches.push(touch));
        }
        if !touches.is_empty() {
            self.touches.get_or_init(|| touches);
        }
    }

    /// The caller then signals the propagator's queue.
    #[inline]
    pub fn fill(&self, filling: Filling, order: &Order) {
        assert!(self.filling.set(filling).is_ok(), "a round finishes once");
        if self.is_late() {
            order.late_epoch.fetch_add(1, Ordering::AcqRel);
        }
    }

    /// If the round waits, returns its core and what it needs of the AOF. The caller then flushes the propagator's streams,
    /// and calls [`Propagation::conclude`].
    pub fn propagate(&self, propagator: &mut Propagator, order: &Order) -> Option<(usize, u64)> {
        let Filling { waiting_core, needs_confirmation, is_revealing, writes, pushes, .. } =
            self.filling.get().expect("the entry is ready");
        let ticket = propagator.take_turn(self.ticket.get());
        if ticket != self.ticket.get() {
            self.ticket.set(ticket);
        }
        let due = propagator.log.append(writes);
        let gate = &order.server.replication.gate;
        if *needs_confirmation && propagator.log.replicas.has_pending() {
            gate.open_batch();
        }
        if let Some(pushes) = pushes {
            if *is_revealing {
                gate.note_revealing(ticket);
            }
            propagator.relay_all(ticket, pushes, &order.server.mailboxes);
            if let Some(node) = order.server.cluster.get() {
                node.forward(pushes.iter());
            }
        }
        if let Some(counts) = &self.listener_counts {
            counts.get_or_init(|| propagator.listener_counts());
        }
        waiting_core.map(|core| (core.into(), due.map_or(0, |due| due.aof_offset)))
    }

    #[inline]
    pub fn conclude(&self, aof_offset: u64) {
        self.aof_offset.store(aof_offset, Ordering::Release);
    }

    #[inline]
    pub fn passage(&self) -> Passage {
        match self.aof_offset.load(Ordering::Acquire) {
            PENDING => Passage::Pending,
            HELD => Passage::Held,
            aof_offset => Passage::Done(aof_offset),
        }
    }

    pub fn listener_counts(&self) -> Option<ListenerCounts> {
        self.listener_counts.as_ref()?.get().copied()
    }
}

/// The place of a round that is late, or that may have to wait for one.
impl Propagation {
    /// For a run that has left a late round, and shares its ticket.
    pub fn ahead_of_late_round(round: &Round) -> Propagation {
        let place = Propagation { lateness: Box::<Mutex<_>>::default().into(), ..Propagation::new(round) };
        place.ticket.set(round.ticket.get());
        place
    }

    #[inline]
    pub fn is_late(&self) -> bool {
        self.lateness.get().is_some()
    }

    pub fn lateness(&self) -> Option<MutexGuard<'_, Lateness>> {
        self.lateness.get().map(|lateness| lateness.lock())
    }

    /// The caller keeps the round from finishing meanwhile, and then signals the propagator's queue.
    pub fn mark_joint_late(&self, order: &Order) {
        let mut footprint = Footprint::default();
        footprint.add(self.uses(), true);
        self.mark_split_late(Vec::new(), footprint, ShardSet::default(), order);
    }

    /// As for a joint round. It may be called again, when more parts have finished.
    pub fn mark_split_late(
        &self,
        ahead: Vec<Arc<Propagation>>,
        footprint: Footprint,
        unfinished: ShardSet,
        order: &Order,
    ) {
        let mut news = Some(Lateness { ahead, footprint, unfinished });
        let lateness = self.lateness.get_or_init(|| Box::new(Mutex::new(news.take().expect("it is taken once"))));
        if let Some(news) = news {
            let mut lateness = lateness.lock();
            lateness.ahead.extend(news.ahead);
            lateness.footprint = news.footprint;
            lateness.unfinished = news.unfinished;
        }
        order.late_epoch.fetch_add(1, Ordering::AcqRel);
    }

    /// What its round has used, as far as it has been filled.
    pub fn uses(&self) -> impl Iterator<Item = KeyUse> {
        let filling = self.filling.get();
        let touches = filling.and(self.touches.get()).map_or(&[][..], |touches| touches);
        Footprint::uses_of(
            touches,
            filling.and_then(|filling| filling.pushes.as_deref()),
            self.ordered_clients.iter().flat_map(|clients| clients.iter().copied()),
        )
    }

    pub fn note_held(&self) {
        self.aof_offset.store(HELD, Ordering::Release);
    }
}

impl Order {
    /// Says that all rounds up to `ticket` have been propagated.
    #[inline]
    pub(super) fn note_propagated(&self, ticket: u64) {
        if self.propagated_ms.load(Ordering::Relaxed) != ticket >> SEQUENCE_BITS {
            self.propagated_ms.store(ticket >> SEQUENCE_BITS, Ordering::Relaxed);
        }
    }
}
