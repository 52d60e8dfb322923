//! Chooses a connection's core from the shards of its recent runs.

use crate::keyspace::ShardSet;

/// Random keys make a shard a connection's favourite about once in two to this power of runs.
const EVIDENCE_BITS: u32 = 24;
/// A run that needs another shard undoes so many that needed the favourite.
const MISS_WEIGHT: u32 = 4;
/// Each move makes a connection wait four times as many runs before the next, up to this.
const MAX_PATIENCE_RUNS: u32 = 4096;

/// What the policy remembers of one connection. It moves with it.
#[derive(Clone, Copy, Default)]
pub struct History {
    /// The shard that leads among its recent runs, and by how much.
    shard: u32,
    lead: u32,
    /// Whether that lead has been beyond chance since it was last lost.
    is_favourite: bool,
    /// For how many runs in a row it has been on the wrong core, and how many of those it puts up with.
    misplaced_runs: u32,
    patience_runs: u32,
}

impl History {
    #[inline]
    fn note(&mut self, shards: ShardSet, convincing_lead: u32) {
        let sole = shards.sole().map(|shard| shard as u32);
        if sole == Some(self.shard) {
            self.lead = (self.lead + 1).min(MISS_WEIGHT * convincing_lead);
            self.is_favourite |= self.lead >= convincing_lead;
        } else if self.lead > MISS_WEIGHT {
            self.lead -= MISS_WEIGHT;
        } else {
            self.shard = sole.unwrap_or(0);
            self.lead = sole.is_some().into();
            self.is_favourite = false;
        }
    }
}

/// One core's share of the policy.
pub struct Placer {
    core: usize,
    convincing_lead: u32,
}

impl Placer {
    pub fn new(core: usize, cores: usize) -> Placer {
        let convincing_lead = 1 + EVIDENCE_BITS.div_ceil(cores.ilog2().max(1));
        Placer { core, convincing_lead }
    }

    /// Takes note of a connection's run, and returns the core that it should move to, if any.
    ///
    /// `has_company` says whether the core has other runs in hand. Without any, a connection stays at home. The other
    /// cores are then likely to sleep, so this one runs their shards itself, and a few light connections that share a
    /// core keep their order of arrival.
    #[inline]
    pub fn observe(
        &self,
        history: &mut History,
        home: usize,
        shards: ShardSet,
        has_company: bool,
        is_open: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        if shards.is_empty() || (!has_company && home == self.core) {
            return None;
        }
        history.note(shards, self.convincing_lead);
        let shard = history.shard as usize;
        let place = if history.is_favourite && is_open(shard) { shard } else { home };
        if place == self.core {
            history.misplaced_runs = 0;
            return None;
        }
        history.misplaced_runs += 1;
        if history.misplaced_runs < history.patience_runs {
            return None;
        }
        history.misplaced_runs = 0;
        history.patience_runs = (4 * history.patience_runs.max(1)).min(MAX_PATIENCE_RUNS);
        Some(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One connection, whose home is core 0.
    struct Rig {
        placers: Vec<Placer>,
        is_open: Vec<bool>,
        history: History,
        core: usize,
        moves: usize,
        has_company: bool,
    }

    impl Rig {
        fn new(cores: usize) -> Rig {
            let placers = (0..cores).map(|core| Placer::new(core, cores)).collect();
            let is_open = vec![true; cores];
            Rig { placers, is_open, history: History::default(), core: 0, moves: 0, has_company: true }
        }

        /// Its core after so many runs, each on the shard that `choose` gives for its number.
        fn run(&mut self, runs: usize, mut choose: impl FnMut(usize) -> usize) -> usize {
            for run in 0..runs {
                let shards = ShardSet::one(choose(run));
                let is_open = |core: usize| self.is_open[core];
                if let Some(core) =
                    self.placers[self.core].observe(&mut self.history, 0, shards, self.has_company, is_open)
                {
                    assert_ne!(core, self.core);
                    self.core = core;
                    self.moves += 1;
                }
            }
            self.core
        }
    }

    #[test]
    fn random_keys_move_nothing_and_one_key_moves_its_connection_soon() {
        for (cores, runs) in [(2, 25), (7, 13), (64, 5)] {
            let mut random = fastrand::Rng::with_seed(1);
            let mut rig = Rig::new(cores);
            rig.run(100_000, |_| random.usize(..cores));
            assert_eq!(rig.moves, 0);
            assert_eq!(Rig::new(cores).run(runs, |_| 1), 1);
        }
    }

    #[test]
    fn a_connection_stays_with_nearly_all_its_keys_and_then_goes_home() {
        let mut rig = Rig::new(64);
        assert_eq!(rig.run(10_000, |run| if run % 10 == 9 { 3 } else { 5 }), 5);
        assert_eq!(rig.moves, 1);
        assert_eq!(rig.run(20, |run| run % 64), 0);
    }

    #[test]
    fn only_an_open_core_has_guests() {
        let mut rig = Rig::new(64);
        for (is_open, core) in [(false, 0), (true, 5), (false, 0)] {
            rig.is_open[5] = is_open;
            assert_eq!(rig.run(100, |_| 5), core);
        }
    }

    #[test]
    fn a_connection_with_no_company_stays_at_home_or_returns_there() {
        let mut rig = Rig::new(64);
        for (has_company, shard, core) in [(false, 5, 0), (true, 5, 5), (true, 6, 6)] {
            rig.has_company = has_company;
            assert_eq!(rig.run(100, |_| shard), core);
        }
        rig.has_company = false;
        rig.is_open[6] = false;
        assert_eq!(rig.run(100, |_| 6), 0);
    }

    #[test]
    fn a_connection_that_keeps_changing_its_keys_stops_following_them() {
        let mut rig = Rig::new(64);
        rig.run(100_000, |run| run / 20 % 64);
        assert!((2..=40).contains(&rig.moves), "{}", rig.moves);
    }
}
