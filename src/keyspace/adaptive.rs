//! The `allkeys-adaptive` policy: counts of use that decay, at a rate that follows the workload.
//!
//! A key's count halves with each *half-life*, and the key with the lowest goes. A short half-life makes that LRU and a
//! long one LFU. Time is told by eviction itself, so the policy is the same at any speed and size.
//!
//! A count that decays needs no second field for its age. It is kept as the time at which it will have fallen to one:
//!
//! ```text
//! that time, in 2048ths of a half-life 23 | whether the key was used again after it came 1
//! ```
//!
//! To find the half-life, a shard remembers a sample of the keys that it evicted. If those that were never used again
//! come back more than their share, recency deserved more weight, and the half-life shrinks. Otherwise it grows. The
//! keys of a scan do not come back, so a scan makes the policy hold on to what it has.

const TICKS_PER_HALF_LIFE: f32 = 2048.0;
const TIME_MASK: u32 = (1 << 23) - 1;
const REUSED: u32 = 1;
/// A count stops at four, so that a key that was hot is forgotten within two half-lives.
const MAX_LEAD_TICKS: u32 = 2 * TICKS_PER_HALF_LIFE as u32;

const GHOSTS: usize = 1024;
/// The range of the half-life, in evictions of as many bytes as the limit.
const MIN_HALF_LIFE: f32 = 0.125;
const MAX_HALF_LIFE: f32 = 16.0;
const LEARNING_RATE: f32 = 0.04;

/// The policy's time, which all shards share. It counts ticks, with 32 bits of fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub u64);

impl Epoch {
    #[inline]
    fn ticks(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// The access bits of a new key.
    #[inline]
    pub(super) fn first(self) -> u32 {
        (self.ticks() & TIME_MASK) << 1
    }

    /// How many half-lives ago the key's count was at its greatest possible.
    fn age(self, access: u32) -> f32 {
        (self.ticks().wrapping_add(MAX_LEAD_TICKS).wrapping_sub(access >> 1) & TIME_MASK) as f32 / TICKS_PER_HALF_LIFE
    }

    pub(super) fn count(self, access: u32) -> f32 {
        (MAX_LEAD_TICKS as f32 / TICKS_PER_HALF_LIFE - self.age(access)).exp2()
    }

    pub(super) fn touched(self, access: u32) -> u32 {
        let lead_ticks = ((self.count(access) + 1.0).log2() * TICKS_PER_HALF_LIFE) as u32;
        (self.ticks().wrapping_add(lead_ticks.min(MAX_LEAD_TICKS)) & TIME_MASK) << 1 | REUSED
    }

    pub(super) fn coldness(self, access: u32) -> f32 {
        (2.0 * self.age(access)).min(100.0).exp2()
    }
}

/// One shard's search for the half-life.
pub(super) struct Tuner {
    half_life: f32,
    /// For a sample of evicted keys, some bits of the hash, and below them [`REUSED`]. Zero for none.
    ghosts: [u32; GHOSTS],
    /// How many ghosts there would be if every eviction left one. A power of two.
    span: usize,
    /// The share of reused keys among the ghosts.
    reused_share: f32,
}

impl Default for Tuner {
    fn default() -> Tuner {
        Tuner { half_life: 2.0, ghosts: [0; GHOSTS], span: GHOSTS, reused_share: 0.0 }
    }
}

impl Tuner {
    fn ghost(&mut self, hash: u64) -> Option<(&mut u32, u32)> {
        Some((self.ghosts.get_mut(hash as usize & (self.span - 1))?, ((hash >> 32) as u32 | 2) & !REUSED))
    }

    /// Hears of an eviction from a shard that has `keys`.
    pub fn note_departure(&mut self, hash: u64, access: u32, keys: usize) {
        self.span = (keys / 3).next_power_of_two();
        if let Some((ghost, mark)) = self.ghost(hash) {
            *ghost = mark | access & REUSED;
            self.reused_share += ((access & REUSED) as f32 - self.reused_share) / GHOSTS as f32;
        }
    }

    /// Hears of a new key.
    pub fn note_arrival(&mut self, hash: u64) {
        if let Some((ghost, _)) = self.ghost(hash).filter(|(ghost, mark)| **ghost & !REUSED == *mark) {
            let surprise = (std::mem::take(ghost) & REUSED) as f32 - self.reused_share;
            self.half_life = (self.half_life * (LEARNING_RATE * surprise).exp2()).clamp(MIN_HALF_LIFE, MAX_HALF_LIFE);
        }
    }

    /// How far the [`Epoch`] moves when this share of the limit has been evicted.
    pub fn elapsed(&self, share: f32) -> u64 {
        (share.min(1.0) / self.half_life * TICKS_PER_HALF_LIFE * (1u64 << 32) as f32) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_rises_to_four_and_halves_across_the_wrap_of_time() {
        let start = Epoch(u64::from(TIME_MASK - 10) << 32);
        let later = Epoch(start.0 + (2048 << 32));
        let after = |uses| (0..uses).fold(start.first(), |access, _| start.touched(access));
        assert_eq!([0, 1, 9].map(|uses| start.count(after(uses))), [1.0, 2.0, 4.0]);
        assert_eq!([0, 1, 9].map(|uses| later.count(after(uses))), [0.5, 1.0, 2.0]);
    }

    #[test]
    fn the_half_life_follows_the_kind_of_key_that_comes_back() {
        for (returning, end) in [(0, MIN_HALF_LIFE), (REUSED, MAX_HALF_LIFE)] {
            let (mut tuner, mut random) = (Tuner::default(), fastrand::Rng::with_seed(1));
            for _ in 0..5000 {
                let (hash, access) = (random.u64(..), random.u32(..2));
                tuner.note_departure(hash, access, 3000);
                tuner.note_arrival(if access == returning { hash } else { !hash });
            }
            assert_eq!(tuner.half_life, end);
        }
    }
}
