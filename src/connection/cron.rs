//! What a core does by the clock, ten times a second.

use super::state::{Life, State};
use super::{ConnectionId, Connections};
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
pub(super) struct Cron {
    pub due_ms: u64,
    ticks: u64,
    /// The time and the totals that the core's rates are of, at each of the last second's ticks.
    samples: [(u64, [u64; Rate::ALL.len()]); TICKS_PER_SECOND as usize],
}

impl Cron {
    pub fn tick(&mut self, connections: &mut Connections) {
        self.due_ms = connections.now_ms + TICK_MS;
        self.ticks += 1;
        let phase = (self.ticks % TICKS_PER_SECOND) as usize;
        connections.dispatcher.refresh();
        let (slots, tick) = (connections.table.len(), self.ticks as usize);
        let stride = slots.div_ceil(MIN_INSPECTIONS).clamp(1, TICKS_PER_SECOND as usize);
        (tick % stride..slots).step_by(stride).for_each(|slot| connections.inspect(slot as ConnectionId));
        self.measure_rates(connections, phase);
        connections.measure_client_memory();
        connections.server.stats.core(connections.core).timed_waits.set(connections.deadlines.len() as u64);
        if phase == 0 {
            connections.buffers.shrink();
            connections.spare_runs.truncate(connections.spare_runs.len() * 7 / 8);
            crate::memory::collect(false);
        }
        if connections.core == 0 {
            self.look_after_rules(connections);
        }
    }

    fn measure_rates(&mut self, connections: &Connections, phase: usize) {
        let stats = connections.server.stats.core(connections.core);
        let replication =
            if connections.core == 0 { connections.server.lock_replication().totals } else { Default::default() };
        let totals = Rate::ALL.map(|rate| match rate {
            Rate::Requests => stats.counters.requests.get(),
            Rate::InputBytes => stats.counters.input_bytes.get(),
            Rate::OutputBytes => stats.counters.output_bytes.get(),
            Rate::BusyTicks => stats.counters.busy_ticks.get(),
            Rate::Turns => stats.counters.turns.get(),
            Rate::ReplicationInputBytes => replication.input_bytes,
            Rate::ReplicationOutputBytes => replication.output_bytes,
        });
        let (then_ms, earlier) = std::mem::replace(&mut self.samples[phase], (connections.now_ms, totals));
        let elapsed_ms = if then_ms == 0 { 1000 } else { (connections.now_ms - then_ms).max(1) };
        for ((rate, total), earlier) in Rate::ALL.into_iter().zip(totals).zip(earlier) {
            stats.rate(rate).set(total.saturating_sub(earlier) * 1000 / elapsed_ms);
        }
    }

    fn look_after_rules(&self, connections: &mut Connections) {
        let (server, rules) = (&connections.server, connections.dispatcher.rules().clone());
        let backlog_bytes = server.lock_replication().history.backlog.as_ref().map_or(0, |backlog| backlog.bytes());
        server.budget.residency.tick(server);
        server.budget.measure_replica_lag(backlog_bytes, &rules);
        server.budget.observe(&rules, connections.now_ms.saturating_add_signed(rules.clock_step_ms));
        if self.ticks.is_multiple_of(TICKS_PER_PRUNING) && !rules.links.is_empty() {
            connections.dispatcher.start(maintenance::prune_links(server));
        }
        if self.ticks.is_multiple_of(TICKS_PER_PRUNING) && (rules.is_tracked || rules.is_monitored) {
            connections.dispatcher.start(maintenance::drain_tracking());
            connections.dispatcher.start(maintenance::prune_audience(server));
        }
        if rules.pause.is_over(connections.now_ms) && connections.dispatcher.may_begin() {
            connections.dispatcher.start(maintenance::lift_pause(server, connections.now_ms));
        }
        let step_ms = server.environment.clock_step_ms();
        if (step_ms - rules.clock_step_ms).abs() > CLOCK_TOLERANCE_MS && connections.dispatcher.may_begin() {
            connections.dispatcher.start(maintenance::step_clock(server, step_ms));
        }
    }
}

impl Connections {
    /// Holds a connection to the limits that depend on time. Each is looked at once a second at least.
    fn inspect(&mut self, slot: ConnectionId) {
        let Some(connection) = self.table[slot as usize].as_deref_mut() else { return };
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
            self.close_if_left_behind(slot);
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
