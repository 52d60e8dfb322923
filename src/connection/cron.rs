//! What a core does by the clock, ten times a second.
//!
//! A core that has had nothing to do for a second ticks only once a second, until something happens. The first core never
//! slows down, since it also looks after the whole server.

use super::{ConnectionId, Connections, eviction};
use crate::order::{MAX_SLEEP_MS, compaction, maintenance};
use crate::stats::{Rate, ticks};

const TICK_MS: u64 = 100;
const TICKS_PER_SECOND: u64 = 1000 / TICK_MS;
const TICKS_PER_PRUNING: u64 = 5 * TICKS_PER_SECOND;
/// While connections are few, a tick looks at up to this many, and so at each more often than once a second.
const MIN_INSPECTIONS: usize = 16;
/// The host's clock may be this far from ticket time before ticket time is stepped.
const CLOCK_TOLERANCE_MS: i64 = 50;
/// An idle core looks at all its connections in each tick, which would take too long with more than this many.
const MAX_IDLE_CONNECTIONS: usize = 512;
/// A core that works for longer than this in a second is not idle, whoever it works for.
const MAX_IDLE_WORK_US: u64 = 5000;

#[derive(Default)]
pub(super) struct Cron {
    due_ms: u64,
    idle: Option<Idle>,
    ticks: u64,
    /// The time and the totals that the core's rates are of, at each of the last second's ticks.
    samples: [(u64, [u64; Rate::ALL.len()]); TICKS_PER_SECOND as usize],
}

/// The time between two ticks of an idle core, and what would end it early.
struct Idle {
    until_ms: u64,
    /// Of the rules.
    epoch: u64,
    max_busy_ticks: u64,
}

impl Idle {
    /// The next such time, if the core is idle.
    fn begin(connections: &Connections, epoch: u64) -> Option<Idle> {
        let Connections { server, core, table, .. } = connections;
        let stats = server.stats.core(*core);
        let config = &connections.dispatcher.rules().config;
        let until_ms = connections.now_ms + MAX_SLEEP_MS;
        let work_ticks = ticks::from_micros(MAX_IDLE_WORK_US);
        let is_idle = *core != 0
            && [Rate::Requests, Rate::InputBytes, Rate::OutputBytes].iter().all(|&rate| stats.rate(rate).get() == 0)
            && stats.rate(Rate::BusyTicks).get() < work_ticks
            // Other cores wait for this one to evict a client that is bigger than theirs.
            && server.budget.client_memory(*core).biggest_bytes.get() == 0
            && table.id_bound() <= MAX_IDLE_CONNECTIONS
            && table.iter().all(|(_, connection)| connection.is_at_rest(config, until_ms));
        is_idle.then(|| Idle { until_ms, epoch, max_busy_ticks: stats.counters.busy_ticks.get() + work_ticks })
    }

    fn is_disturbed(&self, connections: &Connections) -> bool {
        connections.has_stirred
            || connections.dispatcher.is_past(self.epoch)
            || connections.server.stats.core(connections.core).counters.busy_ticks.get() > self.max_busy_ticks
    }
}

impl Cron {
    #[inline]
    pub fn due_ms(&self, connections: &Connections) -> u64 {
        match &self.idle {
            Some(idle) if !idle.is_disturbed(connections) => idle.until_ms,
            _ => self.due_ms,
        }
    }

    pub fn tick(&mut self, connections: &mut Connections) {
        let start_ticks = ticks::now();
        self.due_ms = connections.now_ms + TICK_MS;
        self.ticks += 1;
        let phase = (self.ticks % TICKS_PER_SECOND) as usize;
        let epoch = connections.dispatcher.refresh();
        self.inspect_some(connections);
        self.measure_rates(connections, phase);
        let rules = connections.dispatcher.rules();
        connections.buffers.fit(rules.config.memory_limit_bytes(), connections.server.shard_count());
        for id in eviction::choose_victims(&connections.table, connections.core, &connections.server.budget, rules) {
            connections.evict(id);
        }
        connections.server.stats.core(connections.core).timed_waits.set(connections.timeouts.len() as u64);
        if phase == 0 || self.idle.is_some() {
            connections.buffers.shrink();
            connections.dispatcher.shrink();
            connections.reads.shrink();
            connections.spare_transactions.shrink();
            crate::script::drop_flushed_interpreters(&connections.server.scripts.cache);
            connections.spare_runs.truncate(connections.spare_runs.len() * 7 / 8);
            crate::memory::collect(false);
        }
        if connections.core == 0 {
            self.look_after_rules(connections);
        }
        if connections.server.activity.resume(connections.core) {
            connections.dispatcher.start(maintenance::tidy(connections.core, &connections.server));
        }
        connections.has_stirred = false;
        self.idle = Idle::begin(connections, epoch);
        if self.idle.is_some() {
            // The next second's rates start from here.
            self.samples = [(0, self.samples[phase].1); _];
        }
        connections
            .server
            .stats
            .core(connections.core)
            .counters
            .cron_ticks
            .add(ticks::now().saturating_sub(start_ticks));
    }

    /// Each connection is looked at once a second at least.
    fn inspect_some(&self, connections: &mut Connections) {
        let id_bound = connections.table.id_bound();
        let max_stride = if self.idle.is_some() { 1 } else { TICKS_PER_SECOND as usize };
        let stride = id_bound.div_ceil(MIN_INSPECTIONS).clamp(1, max_stride);
        for id in (self.ticks as usize % stride..id_bound).step_by(stride) {
            connections.inspect(id as ConnectionId);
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
        let server = &connections.server;
        let rules = connections.dispatcher.rules().clone();
        let backlog_bytes = server.lock_replication().history.backlog.as_ref().map_or(0, |backlog| backlog.bytes());
        compaction::tick(server);
        let straying_calls = server.stats.sum(|core| core.counters.straying_calls.get());
        server.scripts.widening.observe(straying_calls, server.stats.sum(|core| core.counters.requests.get()));
        server.budget.measure_replica_lag(backlog_bytes, &rules.config);
        server.budget.observe(rules.maxmemory(), connections.now_ms.saturating_add_signed(rules.clock_step_ms));
        if self.ticks.is_multiple_of(TICKS_PER_PRUNING) && !rules.links.is_empty() {
            connections.dispatcher.order().prune_links();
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
