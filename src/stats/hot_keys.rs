//! Which keys are asked for most, from a sample of each core's commands.
//!
//! A core counts down to its next sample, which is all that other commands pay. The gaps are random, so that no
//! pattern in a pipeline can hide a key, and they widen with the load: a quiet core samples every command.
//!
//! Samples go into a small set-associative table. One that finds its set full of other keys weakens the weakest, and
//! takes its place once that has no strength left. So the keys that stay are those that come often, in fixed memory.

use super::ticks;

const SETS: usize = 64;
const WAYS: usize = 4;
/// Only the start of a longer key is kept.
const NAME_BYTES: usize = 128;
/// Rates are over the present window and the one before it.
const WINDOW_MS: u64 = 5000;
/// A key that was sampled once is only a key that was used.
const MIN_SAMPLES: u32 = 2;

const SAMPLE_PERIOD_US: u64 = 500;
const MAX_MEAN_GAP: u64 = 512;

/// Decides which commands are samples.
#[derive(Default)]
pub struct Sampler {
    left: u32,
    gap: u32,
    mean_gap: u64,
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
        let widest = (2 * self.mean_gap).clamp(1, MAX_MEAN_GAP);
        self.mean_gap = (commands * SAMPLE_PERIOD_US / elapsed_us).clamp(1, widest);
        self.gap = random.u32(..2 * self.mean_gap as u32 - 1);
        (self.left, self.sampled_ticks) = (self.gap, now_ticks);
        commands
    }
}

#[derive(Clone)]
struct Slot {
    hash: u64,
    db: u16,
    len: usize,
    name: [u8; NAME_BYTES],
    strength: u32,
    /// When the key took the slot.
    since_ms: u64,
    /// In the window before, and in the present one.
    samples: [u32; 2],
    commands: [u64; 2],
}

const VACANT: Slot =
    Slot { hash: 0, db: 0, len: 0, name: [0; NAME_BYTES], strength: 0, since_ms: 0, samples: [0; 2], commands: [0; 2] };

pub struct HotKey {
    pub db: u16,
    /// Tells apart long keys that start alike.
    pub hash: u64,
    pub name: Vec<u8>,
    /// Of the whole key, of which `name` may be only the start.
    pub len: usize,
    pub per_second: f64,
}

/// One core's table. Times are on a clock that never steps.
pub struct HotKeys {
    sets: Box<[[Slot; WAYS]]>,
    window: u64,
}

impl Default for HotKeys {
    fn default() -> HotKeys {
        HotKeys { sets: vec![[VACANT; WAYS]; SETS].into(), window: 0 }
    }
}

impl HotKeys {
    /// Takes a sample that stands for so many commands.
    pub fn record(&mut self, db: u16, key: &[u8], commands: u64, now_ms: u64) {
        self.advance(now_ms);
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(key, db.into());
        let set = &mut self.sets[hash as usize % SETS];
        let slot = set.iter_mut().min_by_key(|slot| (slot.hash != hash, slot.strength)).expect("a set has slots");
        if slot.hash != hash {
            if slot.strength > 0 {
                slot.strength -= 1;
                return;
            }
            let kept = key.len().min(NAME_BYTES);
            *slot = Slot { hash, db, len: key.len(), since_ms: now_ms, ..VACANT };
            slot.name[..kept].copy_from_slice(&key[..kept]);
        }
        slot.strength += 1;
        slot.samples[1] += 1;
        slot.commands[1] += commands;
    }

    pub fn keys(&mut self, now_ms: u64) -> impl Iterator<Item = HotKey> {
        self.advance(now_ms);
        let start_ms = self.window.saturating_sub(1) * WINDOW_MS;
        let slots = self.sets.iter().flatten().filter(|slot| slot.samples.iter().sum::<u32>() >= MIN_SAMPLES);
        slots.map(move |slot| {
            let span_ms = now_ms.saturating_sub(slot.since_ms.max(start_ms)).max(1000);
            HotKey {
                db: slot.db,
                hash: slot.hash,
                name: slot.name[..slot.len.min(NAME_BYTES)].to_vec(),
                len: slot.len,
                per_second: slot.commands.iter().sum::<u64>() as f64 * 1000.0 / span_ms as f64,
            }
        })
    }

    pub fn clear(&mut self) {
        self.sets.fill([VACANT; WAYS]);
    }

    fn advance(&mut self, now_ms: u64) {
        match (now_ms / WINDOW_MS).saturating_sub(self.window) {
            0 => return,
            1 => {
                for slot in self.sets.iter_mut().flatten() {
                    slot.strength = slot.strength.min(slot.samples[1]);
                    (slot.samples, slot.commands) = ([slot.samples[1], 0], [slot.commands[1], 0]);
                }
            }
            _ => self.clear(),
        }
        self.window = now_ms / WINDOW_MS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hottest(table: &mut HotKeys, now_ms: u64) -> Vec<HotKey> {
        let mut keys: Vec<_> = table.keys(now_ms).collect();
        keys.sort_by(|a, b| b.per_second.total_cmp(&a.per_second));
        keys
    }

    #[test]
    fn hot_keys_stand_out_of_a_million_a_second_at_their_rates() {
        let (mut sampler, mut table) = (Sampler::default(), HotKeys::default());
        let (mut random, mut samples) = (fastrand::Rng::with_seed(7), 0);
        for now_us in 0..8_000_000 {
            if sampler.is_due() {
                let key = match now_us % 64 {
                    0..8 => "eighth".into(),
                    8..10 => "thirty-second".into(),
                    _ => now_us.to_string(),
                };
                table.record(
                    0,
                    key.as_bytes(),
                    sampler.restart(ticks::from_micros(now_us), &mut random),
                    now_us / 1000,
                );
                samples += 1;
            }
        }
        let keys = hottest(&mut table, 8000);
        assert_eq!(keys.iter().map(|key| &key.name[..]).collect::<Vec<_>>(), [&b"eighth"[..], b"thirty-second"]);
        for (key, wanted) in keys.iter().zip([125_000.0, 31_250.0]) {
            assert!((key.per_second / wanted - 1.0).abs() < 0.2, "{} for {wanted}", key.per_second);
        }
        assert!(samples < 20_000, "{samples}");
    }

    #[test]
    fn a_quiet_core_samples_every_command() {
        let (mut sampler, mut random) = (Sampler::default(), fastrand::Rng::new());
        for now_ms in 1..100 {
            assert!(sampler.is_due());
            assert_eq!(sampler.restart(ticks::from_micros(1000 * now_ms), &mut random), 1);
        }
    }

    #[test]
    fn a_key_is_forgotten_after_two_windows() {
        let (mut table, long) = (HotKeys::default(), [b'k'; 1000]);
        (0..10).for_each(|_| table.record(3, &long, 5, 0));
        let [key] = &hottest(&mut table, WINDOW_MS)[..] else { panic!("one key") };
        assert_eq!((key.db, key.name.len(), key.len, key.per_second), (3, NAME_BYTES, 1000, 10.0));
        assert!(hottest(&mut table, 2 * WINDOW_MS).is_empty());
    }
}
