//! Decides when the connections of local clients are served by one core.
//!
//! Over loopback, whoever sends a request also wakes the core that will read it. Spread over many cores, a load that
//! one could bear finds them all asleep, and a client with one thread, such as `redis-benchmark`, pays for a wake-up
//! with each request. It also has to share a core with one of them. So while the whole server needs less than a core,
//! local connections gather on one, which polls for them and stands in for the sleeping shards. They go home as soon
//! as that core has no time to spare. If the other cores are the clients' too, that may serve fewer requests with more
//! work. Then they gather again, and stay for a while in spite of the strain.

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::meter::{CoreLoad, WINDOW_MS};

/// The work of all cores together that calls for a gathering, in percent of one core.
const GATHERING_PERCENTS: std::ops::RangeInclusive<u64> = 10..=100;
/// A gathering ends once its core has worked less than this for so long,
const QUIET_PERCENT: u64 = 5;
const QUIET_MS: u64 = 1000;
/// or has been strained for this long.
const STRAINED_MS: u64 = 30;
/// It is strained if it has less than this to spare, or if other programs take more than this of its time.
const SPARE_PERCENT: u64 = 3;
const TAKEN_PERCENT: u64 = 20;
/// The rest after a gathering that ended in strain. It doubles each time that one lasts less than its rest did.
const FIRST_REST_MS: u64 = 100;
const MAX_REST_MS: u64 = 60_000;
/// A slow command holds up everyone who is gathered, so the rest after one is this many times its length.
const REST_PER_SLOW_MS: u64 = 200;
/// The cores are compared with the strained one over their first rest, if together they have worked this much.
const COMPARED_PERCENT: u64 = 90;
/// If it did better, the next gathering bears its strain for this long, or until its core works less than this.
const PROVEN_MS: u64 = 1000;
const PROVEN_PERCENT: u64 = 50;

const NOBODY: usize = usize::MAX;

impl CoreLoad {
    const NONE: CoreLoad =
        CoreLoad { window_ms: WINDOW_MS, working: 0, spare: 100, requests: 0, has_movable_talkers: false };

    fn is_saturated(self) -> bool {
        self.spare < SPARE_PERCENT
    }

    /// A core that works is heard from in each window, unless one command takes longer.
    fn slow_ms(self) -> u64 {
        Some(self.window_ms * self.working / 100).filter(|&working_ms| working_ms >= STRAINED_MS).unwrap_or(0)
    }

    fn is_strained(self) -> bool {
        self.is_saturated() || self.working + self.spare < 100 - TAKEN_PERCENT
    }
}

/// What the cores share.
pub(crate) struct Gathering {
    core: CachePadded<AtomicUsize>,
    policy: Mutex<Policy>,
}

impl Gathering {
    pub fn new(cores: usize) -> Gathering {
        Gathering { core: AtomicUsize::new(NOBODY).into(), policy: Mutex::new(Policy::new(cores)) }
    }

    #[inline]
    pub fn core(&self) -> Option<usize> {
        Some(self.core.load(Ordering::Relaxed)).filter(|&core| core != NOBODY)
    }

    /// No core waits for another here: if two report at once, one report is dropped.
    pub fn report(&self, core: usize, load: CoreLoad, is_allowed: bool, now_ms: u64) {
        let Some(mut policy) = self.policy.try_lock() else { return };
        let chosen = policy.observe(core, load, is_allowed, now_ms);
        if chosen != self.core() {
            self.core.store(chosen.unwrap_or(NOBODY), Ordering::Relaxed);
        }
    }
}

struct Policy {
    loads: Box<[CoreLoad]>,
    active: Option<Gathered>,
    rest_ms: u64,
    resting_until_ms: u64,
    /// Since the gathering became strained, or since it ended.
    stretch: Stretch,
    /// The requests a second of a gathering that has just ended in strain.
    strained_rate: Option<u64>,
}

struct Gathered {
    core: usize,
    start_ms: u64,
    worked_ms: u64,
    strained_ms: u64,
    proven_until_ms: u64,
}

/// What all the cores have done since some time.
#[derive(Default)]
struct Stretch {
    start_ms: u64,
    requests: u64,
    /// In hundredths of a millisecond.
    work: u64,
}

impl Stretch {
    fn since(start_ms: u64) -> Stretch {
        Stretch { start_ms, requests: 0, work: 0 }
    }

    fn length_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.start_ms).max(1)
    }

    fn rate(&self, now_ms: u64) -> u64 {
        1000 * self.requests / self.length_ms(now_ms)
    }
}

impl Policy {
    fn new(cores: usize) -> Policy {
        let loads = vec![CoreLoad::NONE; cores].into();
        let stretch = Stretch::default();
        Policy { loads, active: None, rest_ms: 0, resting_until_ms: 0, stretch, strained_rate: None }
    }

    /// Returns the core to gather on.
    fn observe(&mut self, core: usize, load: CoreLoad, is_allowed: bool, now_ms: u64) -> Option<usize> {
        self.loads[core] = load;
        self.stretch.requests += load.requests;
        self.stretch.work += load.working * load.window_ms;
        match &mut self.active {
            _ if !is_allowed => self.active = None,
            None => self.consider_gathering(core, now_ms),
            Some(active) if active.core == core => self.consider_spreading(load, now_ms),
            Some(_) => {}
        }
        self.active.as_ref().map(|active| active.core)
    }

    fn consider_gathering(&mut self, core: usize, now_ms: u64) {
        let talked_to = self.loads.iter().filter(|load| load.has_movable_talkers).count();
        let working = self.loads.iter().map(|load| load.working).sum();
        let is_light = GATHERING_PERCENTS.contains(&working) && !self.loads.iter().any(|load| load.is_saturated());
        let is_proven = self.has_spreading_failed(now_ms);
        if talked_to > 1 && (is_proven || is_light && now_ms >= self.resting_until_ms) {
            let proven_until_ms = if is_proven { now_ms + PROVEN_MS } else { 0 };
            self.active = Some(Gathered { core, start_ms: now_ms, worked_ms: now_ms, strained_ms: 0, proven_until_ms });
            self.stretch = Stretch::since(now_ms);
            self.strained_rate = None;
        }
    }

    /// Whether the cores, though busy, have served fewer requests than the strained one did. It is judged once.
    fn has_spreading_failed(&mut self, now_ms: u64) -> bool {
        let length_ms = self.stretch.length_ms(now_ms);
        let strained_rate = self.strained_rate.take_if(|_| length_ms >= FIRST_REST_MS);
        strained_rate.is_some_and(|rate| self.stretch.rate(now_ms) < rate)
            && self.stretch.work >= COMPARED_PERCENT * length_ms
    }

    fn consider_spreading(&mut self, load: CoreLoad, now_ms: u64) {
        let Some(active) = &mut self.active else { return };
        if load.is_strained() {
            active.strained_ms += load.window_ms;
        } else {
            active.strained_ms = 0;
            self.stretch = Stretch::since(now_ms);
        }
        if load.working >= QUIET_PERCENT && load.has_movable_talkers {
            active.worked_ms = now_ms;
        }
        if load.working < PROVEN_PERCENT && !load.is_strained() {
            active.proven_until_ms = 0;
        }
        if active.strained_ms >= STRAINED_MS && now_ms >= active.proven_until_ms || load.slow_ms() > 0 {
            let was_brief = now_ms - active.start_ms < self.rest_ms;
            let rest_ms = if was_brief { 2 * self.rest_ms } else { FIRST_REST_MS };
            self.rest_ms = rest_ms.max(REST_PER_SLOW_MS * load.slow_ms()).min(MAX_REST_MS);
            self.strained_rate = (load.slow_ms() == 0).then(|| self.stretch.rate(now_ms));
            self.active = None;
            self.resting_until_ms = now_ms + self.rest_ms;
            self.stretch = Stretch::since(now_ms);
        } else if now_ms - active.worked_ms >= QUIET_MS {
            self.active = None;
            self.rest_ms = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(working: u64) -> CoreLoad {
        CoreLoad { working, spare: 100 - working, has_movable_talkers: working > 0, ..CoreLoad::NONE }
    }

    /// Two cores whose loads are `spread`, or else `gathered` on one.
    struct Rig {
        policy: Policy,
        core: Option<usize>,
        now_ms: u64,
    }

    impl Rig {
        fn new() -> Rig {
            Rig { policy: Policy::new(2), core: None, now_ms: 0 }
        }

        /// For how many of the milliseconds they were gathered.
        fn gathered_ms(&mut self, length_ms: u64, spread: [CoreLoad; 2], gathered: CoreLoad) -> u64 {
            let window = |_: &u64| {
                self.now_ms += WINDOW_MS;
                let loads = [0, 1].map(|core| match self.core {
                    None => spread[core],
                    Some(chosen) if chosen == core => gathered,
                    Some(_) => load(0),
                });
                for (core, load) in loads.into_iter().enumerate() {
                    self.core = self.policy.observe(core, load, true, self.now_ms);
                }
                self.core.is_some()
            };
            (0..length_ms / WINDOW_MS).filter(window).count() as u64 * WINDOW_MS
        }
    }

    #[test]
    fn only_a_local_load_on_several_cores_that_one_can_bear_is_gathered() {
        let gathered_ms = |spread| Rig::new().gathered_ms(1000, spread, load(70));
        assert_eq!(gathered_ms([load(40), load(40)]), 1000);
        assert_eq!(gathered_ms([load(2), load(2)]), 0);
        assert_eq!(gathered_ms([load(60), load(60)]), 0);
        assert_eq!(gathered_ms([load(80), load(0)]), 0);
        assert_eq!(gathered_ms([CoreLoad { spare: 0, ..load(40) }; 2]), 0);
        assert_eq!(gathered_ms([CoreLoad { has_movable_talkers: false, ..load(40) }; 2]), 0);
    }

    #[test]
    fn a_load_that_strains_the_core_is_tried_ever_more_rarely() {
        for strain in [load(99), CoreLoad { spare: 10, ..load(50) }] {
            let mut rig = Rig::new();
            assert!(rig.gathered_ms(60_000, [load(45); 2], strain) <= 300);
            assert!(rig.gathered_ms(600_000, [load(45); 2], strain) <= 300);
        }
    }

    #[test]
    fn a_strained_gathering_stays_only_where_busy_cores_serve_less() {
        let gathered_ms = |spread: CoreLoad| {
            let mut rig = Rig::new();
            rig.gathered_ms(10, [load(40); 2], load(70));
            rig.gathered_ms(10_000, [spread; 2], CoreLoad { requests: 1000, ..load(99) })
        };
        assert!((8500..9500).contains(&gathered_ms(CoreLoad { requests: 400, ..load(55) })));
        assert!(gathered_ms(CoreLoad { requests: 600, ..load(55) }) <= STRAINED_MS);
        assert!(gathered_ms(CoreLoad { requests: 400, ..load(30) }) <= 300);
    }

    #[test]
    fn one_slow_command_ends_a_gathering_for_long() {
        let mut rig = Rig::new();
        rig.gathered_ms(1000, [load(40); 2], load(70));
        assert_eq!(
            rig.policy.observe(rig.core.unwrap(), CoreLoad { window_ms: 110, ..load(95) }, true, rig.now_ms),
            None
        );
        rig.core = None;
        assert_eq!(rig.gathered_ms(20_000, [load(40); 2], load(70)), 0);
    }

    #[test]
    fn a_gathering_outlasts_a_short_lull_but_not_its_setting() {
        let mut rig = Rig::new();
        rig.gathered_ms(100, [load(40); 2], load(70));
        assert_eq!(rig.gathered_ms(5000, [load(0); 2], load(0)), QUIET_MS - WINDOW_MS);
        rig.gathered_ms(100, [load(40); 2], load(70));
        assert_eq!(rig.policy.observe(0, load(40), false, rig.now_ms), None);
    }
}
