//! Which keys are asked for most, from a sample of each core's commands.
//!
//! A core counts down to its next sample, which is all that other commands pay. The gaps are random, so that no
//! pattern in a pipeline can hide a key, and they widen with the load: a quiet core samples every command.
//!
//! Samples go into a small set-associative table. One that finds its set full of other keys weakens the weakest, and
//! takes its place once that has no strength left. So the keys that stay are those that come often, in fixed memory.
//!
//! A sample stands for all the uses since the last one, so a key that is caught a few times by chance seems to be used
//! thousands of times. The sum of a key's samples is therefore read with its standard error, which is the root of the
//! sum of their squares, and without the heaviest of them. A key is hot only if what is left after three standard
//! errors is still a fair share of all uses. That takes a dozen samples at the least.

use std::ops::AddAssign;

use super::ticks;

const SETS: usize = 64;
const WAYS: usize = 4;
/// Of a long key, only so much of the start and of the end is kept.
const NAME_BYTES: usize = 128;
const ENDING_BYTES: usize = 64;
/// Rates are over the present window and the one before it.
const WINDOW_MS: u64 = 5000;
/// The table could not hold on to keys with a much smaller share.
const MIN_SHARE: f64 = 0.005;
const STANDARD_ERRORS: f64 = 3.0;

const SAMPLE_PERIOD_US: u64 = 500;
const MAX_MEAN_GAP: u64 = 512;

/// Decides which commands are samples.
#[derive(Default)]
pub struct Sampler {
    left: u32,
    gap: u32,
    /// How far the samples are ahead of one in each period. The mean gap is one more for each period of that.
    lead_us: u64,
    sampled_ticks: u64,
}

impl Sampler {
    /// Counts a command, and says whether it is a sample. If so, [`Sampler::restart`] must follow.
    #[inline]
    pub fn is_due(&mut self) -> bool {
        let is_due;
        (self.left, is_due) = self.left.overflowing_sub(1);
        is_due
    }

    /// Draws the next gap, and returns how many commands the sample stands for.
    pub fn restart(&mut self, now_ticks: u64, random: &mut fastrand::Rng) -> u64 {
        let elapsed_us = ticks::to_micros(now_ticks.saturating_sub(self.sampled_ticks)).max(1);
        // What was skipped before a lull says nothing of the first key after it.
        let commands = if elapsed_us > 1000 * WINDOW_MS { 1 } else { u64::from(self.gap) + 1 };
        self.lead_us =
            (self.lead_us + SAMPLE_PERIOD_US).saturating_sub(elapsed_us).min((MAX_MEAN_GAP - 1) * SAMPLE_PERIOD_US);
        self.gap = random.u32(..=2 * (self.lead_us / SAMPLE_PERIOD_US) as u32);
        self.left = self.gap;
        self.sampled_ticks = now_ticks;
        commands
    }
}

/// A key's samples in one window.
#[derive(Clone, Copy, Default)]
struct Tally {
    samples: u32,
    sum: f64,
    sum_of_squares: f64,
    heaviest: f64,
}

#[derive(Clone)]
struct Slot {
    hash: u64,
    db: u16,
    len: usize,
    /// The start, and then the ending.
    name: [u8; NAME_BYTES + ENDING_BYTES],
    strength: u32,
    /// When the key took the slot.
    since: Moment,
    /// In the window before, and in the present one.
    tallies: [Tally; 2],
}

/// A time, and how many uses of any key all the samples until then stand for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Moment {
    ms: u64,
    uses: u64,
}

const VACANT: Slot = Slot {
    hash: 0,
    db: 0,
    len: 0,
    name: [0; _],
    strength: 0,
    since: Moment { ms: 0, uses: 0 },
    tallies: [Tally { samples: 0, sum: 0.0, sum_of_squares: 0.0, heaviest: 0.0 }; 2],
};

/// A key that has been sampled, and may be hot.
pub struct HotKey {
    pub db: u16,
    /// Tells apart long keys that look alike.
    pub hash: u64,
    pub name: Vec<u8>,
    /// The last bytes of a key of which `name` is only the start. They do not overlap.
    pub ending: Vec<u8>,
    /// Of the whole key.
    pub len: usize,
    pub rate: Rate,
}

/// What the samples say of a key, in uses a second. Those of several cores add up.
#[derive(Clone, Copy)]
pub struct Rate {
    estimate: f64,
    variance: f64,
    /// Of all keys, over the same time.
    overall: f64,
}

impl Rate {
    pub fn is_hot(self) -> bool {
        self.estimate - STANDARD_ERRORS * self.variance.sqrt() > MIN_SHARE * self.overall
    }

    /// It errs low, by one standard error.
    pub fn per_second(self) -> f64 {
        self.estimate - self.variance.sqrt()
    }
}

impl AddAssign for Rate {
    fn add_assign(&mut self, other: Rate) {
        self.estimate += other.estimate;
        self.variance += other.variance;
        self.overall += other.overall;
    }
}

/// One core's table. Times are on a clock that never steps.
pub struct HotKeys {
    sets: Box<[[Slot; WAYS]]>,
    window: u64,
    /// What all samples ever stand for, now and at the starts of the two windows.
    uses: u64,
    uses_before: [u64; 2],
}

impl Default for HotKeys {
    fn default() -> HotKeys {
        HotKeys { sets: vec![[VACANT; WAYS]; SETS].into(), window: 0, uses: 0, uses_before: [0; 2] }
    }
}

impl HotKeys {
    /// Takes a sample that stands for so many uses.
    pub fn record(&mut self, db: u16, key: &[u8], uses: u64, now_ms: u64) {
        self.advance(now_ms);
        let now = Moment { ms: now_ms, uses: self.uses };
        self.uses += uses;
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(key, db.into());
        let set = &mut self.sets[hash as usize % SETS];
        let slot = set.iter_mut().min_by_key(|slot| (slot.hash != hash, slot.strength)).expect("a set has slots");
        if slot.hash != hash {
            if slot.strength > 0 {
                slot.strength -= 1;
                return;
            }
            *slot = Slot { hash, db, len: key.len(), since: now, ..VACANT };
            let (start_len, ending_len) = kept_lengths(key.len());
            slot.name[..start_len].copy_from_slice(&key[..start_len]);
            slot.name[start_len..][..ending_len].copy_from_slice(&key[key.len() - ending_len..]);
        }
        slot.strength += 1;
        let tally = &mut slot.tallies[1];
        let weight = uses as f64;
        tally.samples += 1;
        tally.sum += weight;
        tally.sum_of_squares += weight * weight;
        tally.heaviest = tally.heaviest.max(weight);
    }

    /// The keys that have more than one sample.
    pub fn keys(&mut self, now_ms: u64) -> impl Iterator<Item = HotKey> {
        self.advance(now_ms);
        let start = Moment { ms: self.window.saturating_sub(1) * WINDOW_MS, uses: self.uses_before[0] };
        let now = Moment { ms: now_ms, uses: self.uses };
        self.sets.iter().flatten().filter_map(move |slot| {
            let rate = Some(slot.rate_between(slot.since.max(start), now)).filter(|rate| rate.estimate > 0.0)?;
            let (start_len, ending_len) = kept_lengths(slot.len);
            let (name, ending) = slot.name[..start_len + ending_len].split_at(start_len);
            Some(HotKey { db: slot.db, hash: slot.hash, name: name.into(), ending: ending.into(), len: slot.len, rate })
        })
    }

    pub fn clear(&mut self) {
        self.sets.fill([VACANT; WAYS]);
        self.uses_before = [self.uses; 2];
    }

    fn advance(&mut self, now_ms: u64) {
        match (now_ms / WINDOW_MS).saturating_sub(self.window) {
            0 => return,
            1 => {
                for slot in self.sets.iter_mut().flatten() {
                    slot.strength = slot.strength.min(slot.tallies[1].samples);
                    slot.tallies = [slot.tallies[1], Tally::default()];
                }
                self.uses_before = [self.uses_before[1], self.uses];
            }
            _ => self.clear(),
        }
        self.window = now_ms / WINDOW_MS;
    }
}

impl Slot {
    fn rate_between(&self, start: Moment, end: Moment) -> Rate {
        let seconds = end.ms.saturating_sub(start.ms).max(1000) as f64 / 1000.0;
        let [earlier, later] = self.tallies;
        let heaviest = earlier.heaviest.max(later.heaviest);
        Rate {
            estimate: (earlier.sum + later.sum - heaviest) / seconds,
            variance: (earlier.sum_of_squares + later.sum_of_squares - heaviest.powi(2)).max(0.0) / seconds.powi(2),
            overall: (end.uses - start.uses) as f64 / seconds,
        }
    }
}

/// How much of a key's start is kept, and how much of its end.
fn kept_lengths(len: usize) -> (usize, usize) {
    (len.min(NAME_BYTES), len.saturating_sub(NAME_BYTES).min(ENDING_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hottest(table: &mut HotKeys, now_ms: u64) -> Vec<HotKey> {
        let mut keys: Vec<_> = table.keys(now_ms).filter(|key| key.rate.is_hot()).collect();
        keys.sort_by(|a, b| b.rate.per_second().total_cmp(&a.rate.per_second()));
        keys
    }

    /// Runs a command each `step_us`, on the key that `choose` gives. Returns the table and the number of samples.
    fn sample(seed: u64, (step_us, end_us): (usize, u64), choose: impl Fn(u64, u64) -> String) -> (HotKeys, u64) {
        let mut sampler = Sampler::default();
        let mut table = HotKeys::default();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut samples = 0;
        for now_us in (0..end_us).step_by(step_us) {
            if sampler.is_due() {
                let uses = sampler.restart(ticks::from_micros(now_us), &mut random);
                table.record(0, choose(now_us, random.u64(..)).as_bytes(), uses, now_us / 1000);
                samples += 1;
            }
        }
        (table, samples)
    }

    #[test]
    fn hot_keys_stand_out_of_a_million_a_second_at_their_rates() {
        let (mut table, samples) = sample(7, (1, 8_000_000), |now_us, _| match now_us % 64 {
            0..8 => "eighth".into(),
            8..10 => "thirty-second".into(),
            _ => now_us.to_string(),
        });
        let keys = hottest(&mut table, 8000);
        assert_eq!(keys.iter().map(|key| &key.name[..]).collect::<Vec<_>>(), [&b"eighth"[..], b"thirty-second"]);
        for (key, wanted) in keys.iter().zip([125_000.0, 31_250.0]) {
            assert!((key.rate.per_second() / wanted - 1.0).abs() < 0.2, "{} for {wanted}", key.rate.per_second());
        }
        assert!(samples < 20_000, "{samples}");
    }

    #[test]
    fn an_even_load_has_no_hot_key_until_one_is_added() {
        for (seed, keys) in (0..).zip([300, 1000, 10_000, 1_000_000]) {
            for (step_us, end_us) in [(1, 50_000), (2, 1_000_000), (20, 9_000_000), (2000, 9_000_000)] {
                let (mut even, _) = sample(seed, (step_us, end_us), |_, draw| (draw % keys).to_string());
                assert!(hottest(&mut even, end_us / 1000).is_empty(), "{keys} keys, every {step_us} us");
                let skewed = |_, draw: u64| if draw >> 62 == 0 { "hot".into() } else { (draw % keys).to_string() };
                let found = hottest(&mut sample(seed, (step_us, end_us), skewed).0, end_us / 1000);
                assert!(found.len() == 1 && found[0].name == b"hot", "{keys} keys, every {step_us} us");
            }
        }
    }

    #[test]
    fn one_heavy_sample_neither_makes_a_key_hot_nor_raises_its_rate() {
        let mut table = HotKeys::default();
        for (key, uses) in [("rare", 9), ("common", 1000)] {
            table.record(0, key.as_bytes(), 1000, 0);
            (0..uses).for_each(|_| table.record(0, key.as_bytes(), 1, 0));
        }
        let [key] = &hottest(&mut table, 1000)[..] else { panic!("one key") };
        assert!(key.name == b"common" && (950.0..=1000.0).contains(&key.rate.per_second()));
    }

    #[test]
    fn a_quiet_core_samples_every_command() {
        let mut sampler = Sampler::default();
        let mut random = fastrand::Rng::new();
        for now_ms in 1..100 {
            assert!(sampler.is_due());
            assert_eq!(sampler.restart(ticks::from_micros(1000 * now_ms), &mut random), 1);
        }
    }

    #[test]
    fn a_key_is_forgotten_after_two_windows() {
        let mut table = HotKeys::default();
        let long = [&[b'k'; 999][..], b"!"].concat();
        (0..101).for_each(|_| table.record(3, &long, 5, 0));
        let [key] = &hottest(&mut table, WINDOW_MS)[..] else { panic!("one key") };
        assert_eq!((key.db, key.name.len(), key.len, key.rate.per_second()), (3, NAME_BYTES, 1000, 90.0));
        assert!(key.ending.len() == ENDING_BYTES && key.ending.ends_with(b"k!"));
        assert!(hottest(&mut table, 2 * WINDOW_MS).is_empty());
    }
}
