//! The `allkeys-adaptive` policy: evicts the keys that are least likely to be used next, by what it has seen.
//!
//! Keys fall into *cohorts*, by how often they were used and how long ago. A shard counts the uses in each cohort, and
//! the eviction hand, which passes every key alike, tells how big each is. Uses divided by size is the cohort's worth.
//!
//! So nothing is assumed about the workload. Where popularity lasts, cohorts that were often used are worth most, as
//! in LFU. When it shifts, those of them that have lain idle stop being used, and go first. The keys of a scan are
//! never used again, and drag their cohort down with them.
//!
//! Time is told by eviction itself, in *turnovers* of as many bytes as the limit, so the policy is the same at any
//! speed and size. An entry's access bits are:
//!
//! ```text
//! time of the last use, in 256ths of a turnover 20 | uses after the first 4
//! ```

const TICKS_PER_TURNOVER: f32 = 256.0;
const TIME_MASK: u32 = (1 << 20) - 1;
const USES_BITS: u32 = 4;
const MAX_USES: u32 = (1 << USES_BITS) - 1;

/// Cohorts are about a doubling wide in uses, and half a doubling in age.
const RANK_BY_USES: [u8; MAX_USES as usize + 1] = [0, 1, 2, 3, 3, 4, 4, 4, 5, 5, 5, 5, 5, 5, 5, 6];
const RANKS: usize = 7;
const AGES: usize = 16;
/// Ages are measured from this long before the last use, so that the youngest cohorts are not too narrow.
const YOUTH_TICKS: u32 = 16;

/// Each time the hand has passed this many keys, all counts fade by `FADING`.
const KEYS_PER_FADING: u32 = 1280;
const FADING: f32 = 0.9;
/// A guess at a cohort's worth weighs as much as this many keys seen, and this share of all that were.
const GUESS_KEYS: f32 = 8.0;
const GUESS_SHARE: f32 = 0.016;

/// The policy's time, which all shards share. It counts ticks, with 32 bits of fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub u64);

impl Epoch {
    /// How far the epoch moves when this share of the limit has been evicted.
    pub(super) fn elapsed(share: f32) -> u64 {
        (share.min(1.0) * TICKS_PER_TURNOVER * (1u64 << 32) as f32) as u64
    }

    /// The access bits of a new key.
    #[inline]
    pub(super) fn first(self) -> u32 {
        ((self.0 >> 32) as u32 & TIME_MASK) << USES_BITS
    }

    pub(super) fn touched(self, access: u32) -> u32 {
        self.first() | ((access & MAX_USES) + 1).min(MAX_USES)
    }

    /// How often the key was used, the write that made it included.
    pub(super) fn uses(access: u32) -> u8 {
        (access & MAX_USES) as u8 + 1
    }

    /// A measure that is blunter than a [`Model`]'s, but the same in every shard.
    pub(super) fn coldness(self, access: u32) -> f32 {
        let turnovers = self.age_ticks(access) as f32 / TICKS_PER_TURNOVER;
        (turnovers / (self.cohort(access).0 + 1) as f32).min(100.0).exp2()
    }

    /// A round that began earlier may see a key that was used a tick later.
    fn age_ticks(self, access: u32) -> u32 {
        let age_ticks = ((self.0 >> 32) as u32).wrapping_sub(access >> USES_BITS) & TIME_MASK;
        if age_ticks > TIME_MASK - TICKS_PER_TURNOVER as u32 { 0 } else { age_ticks }
    }

    fn cohort(self, access: u32) -> (usize, usize) {
        let age = u64::from(self.age_ticks(access) + YOUTH_TICKS).pow(2).ilog2() - YOUTH_TICKS.pow(2).ilog2();
        (RANK_BY_USES[(access & MAX_USES) as usize].into(), (age as usize).min(AGES - 1))
    }
}

#[derive(Clone, Copy, Default)]
struct Cohort {
    uses: f32,
    /// How many of its keys the hand passed.
    seen: f32,
}

/// What one shard has lately seen of its cohorts.
#[derive(Default)]
pub(super) struct Model {
    cohorts: [[Cohort; AGES]; RANKS],
    seen_since_fading: u32,
}

impl Model {
    pub fn note_use(&mut self, epoch: Epoch, access: u32) {
        let (rank, age) = epoch.cohort(access);
        self.cohorts[rank][age].uses += 1.0;
    }

    /// Hears that the hand passes a key, and says how little it is worth beside the shard's others.
    pub fn pass(&mut self, epoch: Epoch, access: u32) -> f32 {
        self.seen_since_fading = (self.seen_since_fading + 1) % KEYS_PER_FADING;
        if self.seen_since_fading == 0 {
            for cohort in self.cohorts.as_flattened_mut() {
                *cohort = Cohort { uses: cohort.uses * FADING, seen: cohort.seen * FADING };
            }
        }
        let (rank, age) = epoch.cohort(access);
        let cohort = &mut self.cohorts[rank][age];
        cohort.seen += 1.0;
        // Without evidence, more uses and less age are better.
        let guess = (rank + 1) as f32 / (age + 1) as f32 / 8.0;
        let worth = (cohort.uses + guess * (GUESS_KEYS + GUESS_SHARE * cohort.seen)) / (cohort.seen + GUESS_KEYS);
        // Within a cohort, the oldest goes.
        (1.0 + epoch.age_ticks(access).min(4096) as f32 / TICKS_PER_TURNOVER / 100.0) / worth
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uses_stop_at_sixteen_and_age_survives_the_wrap_of_time() {
        let start = Epoch(u64::from(TIME_MASK - 10) << 32);
        let later = Epoch(start.0 + Epoch::elapsed(1.0));
        let after = |uses| (0..uses).fold(start.first(), |access, _| start.touched(access));
        assert_eq!([0, 1, 99].map(|uses| Epoch::uses(after(uses))), [1, 2, 16]);
        assert_eq!([start, later].map(|epoch| epoch.age_ticks(after(3))), [0, 256]);
        assert_eq!(start.age_ticks(Epoch(start.0 + (20 << 32)).first()), 0);
    }

    #[test]
    fn the_cohort_that_is_not_used_is_the_colder_whichever_it_is() {
        let now = Epoch(Epoch::elapsed(1.0));
        let once_popular = (0..9).fold(0, |access, _| Epoch(0).touched(access));
        let fresh = now.first();
        let mut model = Model::default();
        for (used, idle) in [(once_popular, fresh), (fresh, once_popular)] {
            for _ in 0..10_000 {
                model.note_use(now, used);
                _ = [used, idle].map(|access| model.pass(now, access));
            }
            assert!(model.pass(now, idle) > 2.0 * model.pass(now, used));
        }
    }
}
