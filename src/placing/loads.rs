//! Tells the cores that can take guests from those that others would wait for.
//!
//! Busy time cannot: under load a core fills its time with smaller batches, so all look busy. Two figures can. The time
//! for which a *shard* runs commands, on whichever core, hardly depends on where the connections are, so moving them does
//! not change the verdict. But a core that is full of guests holds their requests back, and its shard then looks no busier
//! than any. That shows in its *backlog*, the number of connections that are ready each time that it plans.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::stats::{Gauge, ticks};

/// A window lasts at least this long, and until the cores have planned so many times each, on average. A shorter one would
/// see only which step of its turn each core is at. An average covers about four windows.
const WINDOW_US: u64 = 250;
const WINDOW_PLANNINGS: u64 = 2;
/// A core is closed once a figure is over this share of the other cores' mean, and until both are under the second.
const CLOSING_PERCENT: u64 = 200;
const OPENING_PERCENT: u64 = 150;
/// This is added to each backlog, since small ones differ widely by chance and delay nobody.
const HARMLESS_BACKLOG: u64 = 8;
/// The fixed point of the averages.
const ONE: u64 = 1 << 10;

/// What all cores share.
pub struct Loads {
    totals: Box<[CachePadded<SharedTotals>]>,
    /// Written only when it changes.
    is_open: CachePadded<[AtomicBool; numa::MAX_SHARDS]>,
    due_ticks: CachePadded<AtomicU64>,
    judge: CachePadded<Mutex<Judge>>,
}

#[derive(Default)]
struct SharedTotals {
    /// Written by the holder of the shard's lease.
    shard_ticks: Gauge,
    plannings: Gauge,
    ready_connections: Gauge,
}

impl Loads {
    pub fn new(cores: usize) -> Loads {
        Loads {
            totals: std::iter::repeat_with(CachePadded::default).take(cores).collect(),
            is_open: CachePadded::new(std::array::from_fn(|_| AtomicBool::new(false))),
            due_ticks: CachePadded::new(AtomicU64::new(if cores > 1 { 0 } else { u64::MAX })),
            judge: CachePadded::new(Mutex::new(Judge::new(cores))),
        }
    }

    /// For the holder of a shard's lease.
    #[inline]
    pub fn note_shard_work(&self, shard: usize, elapsed_ticks: u64) {
        self.totals[shard].shard_ticks.add(elapsed_ticks);
    }

    #[inline]
    pub fn note_planning(&self, core: usize, ready_connections: usize) {
        let totals = &self.totals[core];
        totals.plannings.add(1);
        totals.ready_connections.add(ready_connections as u64);
    }

    #[inline]
    pub fn is_open(&self, core: usize) -> bool {
        self.is_open[core].load(Relaxed)
    }

    /// Judges the cores again, if a window has passed. Any core may, and none waits for another. If none ever
    /// does, no connection moves.
    #[inline]
    pub fn update(&self, now_ticks: u64) {
        if now_ticks >= self.due_ticks.load(Relaxed) {
            self.end_window(now_ticks);
        }
    }

    #[cold]
    fn end_window(&self, now_ticks: u64) {
        let Some(mut judge) = self.judge.try_lock() else { return };
        if now_ticks < self.due_ticks.load(Relaxed) {
            return;
        }
        self.due_ticks.store(now_ticks + ticks::from_micros(WINDOW_US), Relaxed);
        let totals = self.totals.iter().map(|shared| Figures {
            shard_time: shared.shard_ticks.get(),
            plannings: shared.plannings.get(),
            ready_connections: shared.ready_connections.get(),
        });
        judge.observe(now_ticks, totals);
        for (core, is_open) in judge.cores.iter().zip(&*self.is_open) {
            if is_open.load(Relaxed) != core.is_open {
                is_open.store(core.is_open, Relaxed);
            }
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Figures {
    shard_time: u64,
    plannings: u64,
    ready_connections: u64,
}

#[derive(Clone, Default)]
struct CoreLoad {
    /// Since the start, with the time in ticks.
    totals: Figures,
    /// For each recent window, in units of [`ONE`], with the time as a share of the window.
    averages: Figures,
    is_open: bool,
}

impl CoreLoad {
    fn observe(&mut self, totals: Figures, window_ticks: u64) {
        let earlier = std::mem::replace(&mut self.totals, totals);
        let blend = |average: &mut u64, sample: u64| *average = (3 * *average + sample) / 4;
        // However long a command is, it fills only the window in which it ends. So one alone is soon forgotten.
        let shard_ticks = (totals.shard_time - earlier.shard_time).min(window_ticks);
        blend(&mut self.averages.shard_time, shard_ticks.saturating_mul(ONE) / window_ticks);
        blend(&mut self.averages.plannings, ONE * (totals.plannings - earlier.plannings));
        blend(&mut self.averages.ready_connections, ONE * (totals.ready_connections - earlier.ready_connections));
    }

    /// The shard's share of the time, and the backlog. That of a core which no longer plans fades away.
    fn measures(&self) -> [u64; 2] {
        let backlog = self.averages.ready_connections / (self.averages.plannings + ONE / 64);
        [self.averages.shard_time, backlog + HARMLESS_BACKLOG]
    }

    /// `sums` are of the measures of this core and `others` more.
    fn judge(&mut self, sums: [u64; 2], others: u64) {
        let limit_percent = if self.is_open { CLOSING_PERCENT } else { OPENING_PERCENT };
        let stands_out = |(own, sum): (u64, u64)| 100 * own * others > limit_percent * (sum - own);
        self.is_open = !self.measures().into_iter().zip(sums).any(stands_out);
    }
}

/// Opens and closes the cores by their totals.
struct Judge {
    cores: Vec<CoreLoad>,
    last_ticks: u64,
}

impl Judge {
    fn new(cores: usize) -> Judge {
        Judge { cores: vec![CoreLoad::default(); cores], last_ticks: 0 }
    }

    fn observe(&mut self, now_ticks: u64, totals: impl Iterator<Item = Figures> + Clone) {
        let plannings: u64 =
            totals.clone().zip(&self.cores).map(|(now, core)| now.plannings - core.totals.plannings).sum();
        if plannings < WINDOW_PLANNINGS * self.cores.len() as u64 {
            return;
        }
        let window_ticks = now_ticks.saturating_sub(std::mem::replace(&mut self.last_ticks, now_ticks)).max(1);
        let mut sums = [0; 2];
        for (core, totals) in self.cores.iter_mut().zip(totals) {
            core.observe(totals, window_ticks);
            for (sum, measure) in sums.iter_mut().zip(core.measures()) {
                *sum += measure;
            }
        }
        let others = self.cores.len() as u64 - 1;
        for core in &mut self.cores {
            core.judge(sums, others);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A shard's percentage of the time, and its core's backlog.
    type Load = (u64, usize);

    struct Rig {
        loads: Loads,
        now_ticks: u64,
        /// Of each core that has a backlog, in each `WINDOW_US`.
        plannings: u64,
    }

    impl Rig {
        fn new(cores: usize) -> Rig {
            Rig { loads: Loads::new(cores), now_ticks: 0, plannings: 2 * WINDOW_PLANNINGS }
        }

        /// Whether the last core is open after some windows in which it has one load and the rest have another.
        fn run(&mut self, windows: usize, last: Load, rest: Load) -> bool {
            let window_ticks = ticks::from_micros(WINDOW_US);
            let last_core = self.loads.totals.len() - 1;
            for _ in 0..windows {
                for core in 0..=last_core {
                    let (percent, backlog) = if core == last_core { last } else { rest };
                    self.loads.note_shard_work(core, window_ticks * percent / 100);
                    for _ in 0..if backlog > 0 { self.plannings } else { 0 } {
                        self.loads.note_planning(core, backlog);
                    }
                }
                self.now_ticks += window_ticks;
                self.loads.update(self.now_ticks);
            }
            assert!(self.loads.is_open(0));
            self.loads.is_open(last_core)
        }
    }

    #[test]
    fn a_core_is_judged_against_the_others_within_a_few_windows() {
        for cores in [2, 7, 64, 200] {
            let is_open = |last, rest| Rig::new(cores).run(4, last, rest);
            assert!(is_open((0, 1), (0, 1)));
            assert!(is_open((90, 100), (90, 100)), "all are busy");
            assert!(is_open((10, 4), (10, 1)), "a small backlog");
            assert!(!is_open((20, 8), (0, 8)), "one hot key");
            assert!(!is_open((10, 60), (10, 4)), "too many guests");
        }
    }

    #[test]
    fn a_load_between_the_limits_changes_nothing() {
        let mut rig = Rig::new(8);
        let are_open = [10, 18, 25, 18, 10].map(|percent| rig.run(30, (percent, 4), (10, 4)));
        assert_eq!(are_open, [true, true, false, false, true]);
    }

    #[test]
    fn one_slow_command_is_soon_forgotten() {
        let mut rig = Rig::new(8);
        rig.run(30, (5, 4), (5, 4));
        assert!(!rig.run(1, (100_000, 4), (5, 4)));
        assert!(rig.run(10, (5, 4), (5, 4)));
    }

    #[test]
    fn the_steps_of_one_long_turn_are_not_taken_for_a_load() {
        let mut rig = Rig::new(8);
        rig.run(30, (50, 4), (50, 4));
        rig.plannings = 0;
        assert!(rig.run(10, (100, 4), (0, 4)));
        rig.run(10, (0, 4), (100, 4));
        rig.plannings = WINDOW_PLANNINGS;
        assert!(rig.run(1, (50, 4), (50, 4)));
        assert!(!rig.run(10, (100, 4), (0, 4)));
    }

    #[test]
    fn the_backlog_of_a_core_that_has_lost_its_connections_fades() {
        let mut rig = Rig::new(8);
        assert!(!rig.run(30, (5, 200), (5, 4)));
        assert!(rig.run(40, (5, 0), (5, 4)));
    }
}
