//! Counters. Each core writes its own, and `INFO` adds them up.

mod command_log;
mod histogram;
mod hot_keys;
pub mod joint;
pub mod key_costs;
pub mod latency;
pub mod proxy;
mod slots;
pub mod ticks;

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use command_log::{CommandLog, Excess, LoggedCommand, SlowTotals};
pub use histogram::Distribution;
use histogram::Histogram;
pub use hot_keys::{HotKey, HotKeys, Sampler};
use joint::{Holder, JointCost, JointCosts};
pub use slots::{SlotCost, SlotCosts};

/// Scripts can invent error codes without end.
const MAX_ERROR_CODES: usize = 128;

/// A number that one thread writes, with no locked instruction, and that any may read.
#[derive(Default)]
pub struct Gauge(AtomicU64);

impl Gauge {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    fn raise_to(&self, value: u64) {
        if value > self.get() {
            self.set(value);
        }
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A count that one thread adds to, and that any may reset without racing with it.
#[derive(Default)]
pub struct Counter {
    total: Gauge,
    at_reset: Gauge,
}

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.total.add(amount);
    }

    pub fn get(&self) -> u64 {
        self.total.get().saturating_sub(self.at_reset.get())
    }

    pub fn reset(&self) {
        self.at_reset.set(self.total.get());
    }
}

macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident,)+ }) => {
        $(#[$doc])*
        #[derive(Default)]
        #[repr(align(64))]
        pub struct $name {
            $($(#[$field_doc])* pub $field: Counter,)+
        }

        impl $name {
            fn reset(&self) {
                $(self.$field.reset();)+
            }
        }
    };
}

counters!(
    /// The use of one command.
    CommandCounters {
        calls,
        ticks,
        /// Refused before they ran.
        rejected,
        failed,
    }
);

counters!(
    /// What one core has done.
    Counters {
        connections_received,
        connections_rejected,
        /// Connections that came here from another core.
        connections_moved,
        /// Requests from this core's connections.
        requests,
        /// The runs that have been planned, and their requests. One that is recalled counts again.
        runs,
        planned_requests,
        input_bytes,
        output_bytes,
        reads,
        writes,
        error_replies,
        query_limit_disconnections,
        output_limit_disconnections,
        evicted_clients,
        rounds,
        /// Rounds that held leases on more than one shard.
        joint_rounds,
        /// The requests in those.
        joint_requests,
        /// The time that requests have spent in rounds.
        request_ticks,
        /// Parts of rounds that this core ran on another core's shard.
        borrowed_parts,
        /// Scripts that started with only the shards of their keys, unproven, and those of them that were undone.
        script_guesses,
        script_reruns,
        /// Guesses that included slots which an earlier try had strayed to.
        widened_guesses,
        /// Calls of scripts that stood, and went beyond the slots of their keys.
        straying_calls,
        /// Runs that only read, and were answered while the rest of their round waited for the AOF.
        early_reads,
        postponed_reads,
        /// Parts and joint rounds that were set aside.
        slow_rounds,
        /// Runs that left the order unserved, and runs that left a late round finished.
        recalled_runs,
        divided_runs,
        /// Rounds that got every lease straight from the round before.
        chained_rounds,
        /// Runs that were cut around a dependent request.
        cut_runs,
        /// Parts that ran while a joint round had a reservation on their shard.
        passing_parts,
        /// Chunks of a master's stream or of an AOF that this core has put into the order.
        chunks,
        /// Turns of the loop that found work, and the time that they took.
        turns,
        busy_ticks,
        turns_with_requests,
        cron_ticks,
        /// The time spent in looking for expired keys, and the slices of it that ended with more to do.
        expiry_ticks,
        expiry_overruns,
        payloads_checked,
    }
);

/// What each core measures by the second, over the last second or so.
#[derive(Clone, Copy)]
pub enum Rate {
    Requests,
    InputBytes,
    OutputBytes,
    BusyTicks,
    Turns,
    /// The first core measures these two for the whole server.
    ReplicationInputBytes,
    ReplicationOutputBytes,
}

impl Rate {
    pub const ALL: [Rate; 7] = {
        use Rate::*;
        [Requests, InputBytes, OutputBytes, BusyTicks, Turns, ReplicationInputBytes, ReplicationOutputBytes]
    };
}

pub struct CoreStats {
    pub counters: Counters,
    /// Indexed by a command's id.
    pub commands: Box<[CommandCounters]>,
    /// Likewise, each made at the command's first run.
    histograms: Box<[OnceLock<Box<Histogram>>]>,
    /// How long the requests of this core's connections have spent in their rounds.
    requests: Box<Histogram>,
    /// Locked for each sample, by this core alone unless someone asks for the keys.
    pub hot_keys: Mutex<HotKeys>,
    /// Locked after each round on several shards, likewise.
    pub joint_costs: Mutex<JointCosts>,
    pub involuntary_switches: Gauge,
    /// 1 while its thread has been let off its core: see [`numa::SoftPin`].
    pub is_loose: Gauge,
    /// The most processor time that one turn with background work has taken.
    pub longest_slice_us: Gauge,
    /// The most time that one turn has taken, and the most requests that one has planned.
    pub longest_turn_ticks: Gauge,
    pub most_turn_requests: Gauge,
    /// All the requests that had ever been planned when the last turn ended.
    turn_end_requests: Gauge,
    /// Clients of this core that are blocked with a timeout.
    pub timed_waits: Gauge,
    rates: [Gauge; Rate::ALL.len()],
    errors: Mutex<BTreeMap<Box<[u8]>, u64>>,
    /// By a command's id.
    slow_totals: Mutex<BTreeMap<usize, SlowTotals>>,
}

impl CoreStats {
    pub fn rate(&self, rate: Rate) -> &Gauge {
        &self.rates[rate as usize]
    }

    /// Notes how long a run of a command, by its id, took.
    #[inline]
    pub fn record_duration(&self, command: usize, ticks: u64) {
        self.histograms[command].get_or_init(|| crate::memory::unaccounted(Histogram::new)).record(ticks, 1);
    }

    /// Notes how long a round of this core took, from its planning until its replies were back.
    #[inline]
    pub fn record_round(&self, requests: u64, ticks: u64, is_joint: bool) {
        self.requests.record(ticks, requests);
        self.counters.request_ticks.add(requests.wrapping_mul(ticks));
        self.counters.joint_requests.add(requests * u64::from(is_joint));
    }

    /// Counts a turn of the loop that has just ended.
    #[inline]
    pub fn count_turn(&self, ticks: u64) {
        self.counters.turns.add(1);
        self.counters.busy_ticks.add(ticks);
        self.longest_turn_ticks.raise_to(ticks);
        let requests = self.counters.planned_requests.total.get() - self.turn_end_requests.get();
        if requests > 0 {
            self.turn_end_requests.add(requests);
            self.counters.turns_with_requests.add(1);
            self.most_turn_requests.raise_to(requests);
        }
    }

    /// Counts a run of a command, by its id, that has entered the slow log.
    pub fn count_slow(&self, command: usize, duration_us: u64) {
        let run = SlowTotals { count: 1, sum_us: duration_us, max_us: duration_us };
        self.slow_totals.lock().entry(command).or_default().add(run);
    }

    pub fn request_durations(&self) -> Distribution {
        Distribution::of(&[&self.requests]).unwrap_or_default()
    }

    /// Counts the error of a command, by its id, that was not admitted.
    #[cold]
    pub fn count_refusal(&self, command: usize, text: &[u8]) {
        self.commands[command].rejected.add(1);
        self.count_error(text);
    }

    /// Counts the error of a command, by its id, that ran.
    #[cold]
    pub fn count_failure(&self, command: usize, text: &[u8]) {
        self.commands[command].failed.add(1);
        self.count_error(text);
    }

    /// Counts an error reply under its code, which is its first word.
    #[cold]
    pub fn count_error(&self, text: &[u8]) {
        self.counters.error_replies.add(1);
        let code = text.iter().take(32).position(|&byte| byte == b' ').map_or(&b"ERR"[..], |len| &text[..len]);
        let mut errors = self.errors.lock();
        if let Some(count) = errors.get_mut(code) {
            *count += 1;
        } else if errors.len() < MAX_ERROR_CODES {
            errors.insert(code.into(), 1);
        }
    }
}

pub struct Stats(Box<[CachePadded<CoreStats>]>);

impl Stats {
    pub fn new(cores: usize, commands: usize) -> Stats {
        let core = || CoreStats {
            counters: Counters::default(),
            commands: std::iter::repeat_with(CommandCounters::default).take(commands).collect(),
            histograms: std::iter::repeat_with(OnceLock::new).take(commands).collect(),
            requests: Histogram::new(),
            hot_keys: Mutex::default(),
            joint_costs: Mutex::default(),
            involuntary_switches: Gauge::default(),
            is_loose: Gauge::default(),
            longest_slice_us: Gauge::default(),
            longest_turn_ticks: Gauge::default(),
            most_turn_requests: Gauge::default(),
            turn_end_requests: Gauge::default(),
            timed_waits: Gauge::default(),
            rates: Default::default(),
            errors: Mutex::default(),
            slow_totals: Mutex::default(),
        };
        Stats(std::iter::repeat_with(core).map(CachePadded::new).take(cores).collect())
    }

    #[inline]
    pub fn core(&self, core: usize) -> &CoreStats {
        &self.0[core]
    }

    pub fn sum(&self, figure: impl Fn(&CoreStats) -> u64) -> u64 {
        self.0.iter().map(|core| figure(core)).sum()
    }

    /// How long the runs of a command, by its id, have taken, if any were timed.
    pub fn durations(&self, command: usize) -> Option<Distribution> {
        Distribution::of(&Vec::from_iter(self.0.iter().filter_map(|core| Some(&**core.histograms[command].get()?))))
    }

    /// The count of error replies under each code.
    pub fn errors(&self) -> BTreeMap<Box<[u8]>, u64> {
        let mut all = BTreeMap::new();
        for core in &self.0 {
            core.errors.lock().iter().for_each(|(code, count)| *all.entry(code.clone()).or_default() += count);
        }
        all
    }

    /// By the id of each command that has entered the slow log.
    pub fn slow_totals(&self) -> BTreeMap<usize, SlowTotals> {
        let mut all = BTreeMap::<usize, SlowTotals>::new();
        for core in &self.0 {
            for (&command, &totals) in core.slow_totals.lock().iter() {
                all.entry(command).or_default().add(totals);
            }
        }
        all
    }

    /// What has held several shards at once, the longest first.
    pub fn joint_costs(&self) -> Vec<(Holder, JointCost)> {
        joint::merge(self.0.iter().flat_map(|core| core.joint_costs.lock().to_vec()))
    }

    pub fn reset(&self) {
        for core in &self.0 {
            core.counters.reset();
            core.longest_slice_us.set(0);
            core.longest_turn_ticks.set(0);
            core.most_turn_requests.set(0);
            core.slow_totals.lock().clear();
            core.commands.iter().for_each(CommandCounters::reset);
            core.histograms.iter().filter_map(OnceLock::get).for_each(|histogram| histogram.reset());
            core.requests.reset();
            core.hot_keys.lock().clear();
            core.joint_costs.lock().clear();
            core.errors.lock().clear();
        }
    }
}
