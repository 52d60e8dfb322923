//! What a core does by the clock, ten times a second.

use super::state::{Life, State};
use super::{Front, Slot};
use crate::clients::Mode;
use crate::order::maintenance;
use crate::stats::Rate;

const TICK_MS: u64 = 100;
const TICKS_PER_SECOND: u64 = 1000 / TICK_MS;
const TICKS_PER_PRUNING: u64 = 5 * TICKS_PER_SECOND;
/// While connections are few, a tick looks at up to this many, and so at each more often than once a second.
const MIN_INSPECTIONS: usize = 16;
/// How long a blocked client still gets its reply after it has closed its end. After that it is taken to have gone.
const HALF_CLOSED_WAIT_MS: u64 = 500;
/// The host's clock may be this far from ticket time before ticket time is stepped.
const CLOCK_TOLERANCE_MS: i64 = 50;

#[derive(Default)]
pub(super) struct Upkeep {
    pub due_ms: u64,
    ticks: u64,
    /// The time and the totals that the core's rates are of, at each of the last second's ticks.
    samples: [(u64, [u64; Rate::ALL.len()]); TICKS_PER_SECOND as usize],
}

impl Upkeep {
    pub fn tick(&mut self, front: &mut Front) {
        self.due_ms = front.now_ms + TICK_MS;
        self.ticks += 1;
        let phase = (self.ticks % TICKS_PER_SECOND) as usize;
        front.dispatcher.refresh();
        let (slots, tick) = (front.connections.len(), self.ticks as usize);
        let stride = slots.div_ceil(MIN_INSPECTIONS).clamp(1, TICKS_PER_SECOND as usize);
        (tick % stride..slots).step_by(stride).for_each(|slot| front.inspect(slot as Slot));
        self.measure_rates(front, phase);
        front.take_census();
        front.server.stats.core(front.core).timed_waits.set(front.deadlines.len() as u64);
        if phase == 0 {
            front.buffers.shrink();
            front.spare_runs.truncate(front.spare_runs.len() * 7 / 8);
            crate::memory::collect(false);
        }
        if front.core == 0 {
            self.look_after_rules(front);
        }
    }

    fn measure_rates(&mut self, front: &Front, phase: usize) {
        let stats = front.server.stats.core(front.core);
        let replication = if front.core == 0 { front.server.ledger().totals } else { Default::default() };
        let totals = Rate::ALL.map(|rate| match rate {
            Rate::Requests => stats.counters.requests.get(),
            Rate::InputBytes => stats.counters.input_bytes.get(),
            Rate::OutputBytes => stats.counters.output_bytes.get(),
            Rate::BusyTicks => stats.counters.busy_ticks.get(),
            Rate::Turns => stats.counters.turns.get(),
            Rate::ReplicationInputBytes => replication.input_bytes,
            Rate::ReplicationOutputBytes => replication.output_bytes,
        });
        let (then_ms, earlier) = std::mem::replace(&mut self.samples[phase], (front.now_ms, totals));
        let elapsed_ms = if then_ms == 0 { 1000 } else { (front.now_ms - then_ms).max(1) };
        for ((rate, total), earlier) in Rate::ALL.into_iter().zip(totals).zip(earlier) {
            stats.rate(rate).set(total.saturating_sub(earlier) * 1000 / elapsed_ms);
        }
    }

    fn look_after_rules(&self, front: &mut Front) {
        let (server, rules) = (&front.server, front.dispatcher.rules().clone());
        let backlog_bytes = server.ledger().history.backlog.as_ref().map_or(0, |backlog| backlog.bytes());
        server.budget.residency.tick(server);
        server.budget.measure_replica_lag(backlog_bytes, &rules);
        server.budget.observe(&rules, front.now_ms.saturating_add_signed(rules.clock_step_ms));
        if self.ticks.is_multiple_of(TICKS_PER_PRUNING) && !rules.links.is_empty() {
            front.dispatcher.start(maintenance::prune_links(server));
        }
        if self.ticks.is_multiple_of(TICKS_PER_PRUNING) && (rules.is_tracked || rules.is_monitored) {
            front.dispatcher.start(maintenance::drain_tracking());
            front.dispatcher.start(maintenance::prune_audience(server));
        }
        if rules.pause.is_over(front.now_ms) && front.dispatcher.may_begin() {
            front.dispatcher.start(maintenance::lift_pause(server, front.now_ms));
        }
        let step_ms = server.environment.clock_step_ms();
        if (step_ms - rules.clock_step_ms).abs() > CLOCK_TOLERANCE_MS && front.dispatcher.may_begin() {
            front.dispatcher.start(maintenance::step_clock(server, step_ms));
        }
    }
}

impl Front {
    /// Holds a connection to the limits that depend on time. Each is looked at once a second at least.
    fn inspect(&mut self, slot: Slot) {
        let Some(connection) = self.connections[slot as usize].as_deref_mut() else { return };
        let timeout_ms = u64::from(self.dispatcher.rules().config.timeout_secs) * 1000;
        let may_idle = !connection.is_idle()
            || connection.is_stalled
            || connection.caller.mode.intersects(Mode::SUBSCRIBED | Mode::MONITOR | Mode::APPLIER | Mode::REPLICA);
        if !matches!(connection.state, State::Running) {
            connection.publish();
        }
        if timeout_ms > 0 && !may_idle && self.now_ms > connection.activity.last_active_ms + timeout_ms {
            tracing::debug!("Closing idle client id={}", connection.client.id());
            self.end(slot, Life::Cut);
        } else if connection.life == Life::InputEnded
            && connection.is_blocked()
            && self.now_ms > connection.activity.last_active_ms + HALF_CLOSED_WAIT_MS
        {
            self.end(slot, Life::Cut);
        } else {
            self.dismiss_straggler(slot);
            self.review(slot);
        }
    }

    /// Ends the waits whose time is up.
    #[inline]
    pub(super) fn time_out_waits(&mut self) {
        while let Some(&(_, slot)) = self.deadlines.first().filter(|(deadline_ms, _)| *deadline_ms <= self.now_ms) {
            self.deadlines.pop_first();
            self.cancel_wait(slot, None);
        }
    }
}
