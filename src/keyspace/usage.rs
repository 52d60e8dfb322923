//! What the 24 access bits of an entry mean, which depends on the eviction policy.
//!
//! ```text
//! recency:    seconds of the last use, or of the last change, 24
//! frequency:  minutes of the last use 16 | logarithmic counter 8
//! adaptive:   see its module
//! ```

use super::Epoch;
use super::adaptive::Model;
use crate::config::{Config, EvictionPolicy};

const ACCESS_MASK: u32 = (1 << 24) - 1;
/// A new key's counter, which gives it time to be used before it is the rarest.
const FIRST_FREQUENCY: u8 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Recency,
    /// As recency, but only a change counts as a use.
    Modification,
    Frequency {
        log_factor: u32,
        decay_minutes: u32,
    },
    Adaptive(Epoch),
}

#[inline]
fn seconds(time_ms: u64) -> u32 {
    (time_ms / 1000) as u32 & ACCESS_MASK
}

fn minutes(time_ms: u64) -> u16 {
    (time_ms / 60_000) as u16
}

fn with_frequency(frequency: u8, now_ms: u64) -> u32 {
    u32::from(minutes(now_ms)) << 8 | u32::from(frequency)
}

impl Usage {
    #[inline]
    pub fn under(config: &Config, epoch: impl FnOnce() -> Epoch) -> Usage {
        match config.maxmemory_policy {
            EvictionPolicy::AllKeysLfu | EvictionPolicy::VolatileLfu => {
                Usage::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_minutes }
            }
            EvictionPolicy::AllKeysAdaptive => Usage::Adaptive(epoch()),
            policy if policy.is_by_modification() => Usage::Modification,
            _ => Usage::Recency,
        }
    }

    /// The bits of a new key.
    #[inline]
    pub(super) fn first(self, now_ms: u64) -> u32 {
        self.restored(now_ms, None, None)
    }

    /// The bits of a key that comes with a history. What this policy does not track is dropped.
    #[inline]
    pub fn restored(self, now_ms: u64, idle_seconds: Option<u64>, frequency: Option<u8>) -> u32 {
        match self {
            Usage::Recency | Usage::Modification => {
                seconds(now_ms.saturating_sub(1000 * idle_seconds.unwrap_or(0).min(ACCESS_MASK.into())))
            }
            Usage::Frequency { .. } => with_frequency(frequency.unwrap_or(FIRST_FREQUENCY), now_ms),
            Usage::Adaptive(epoch) => epoch.first(),
        }
    }

    /// The bits of a key after one more use, which the adaptive policy's `model` hears of.
    #[inline]
    pub(super) fn touched(self, access: u32, now_ms: u64, model: &mut Option<Box<Model>>) -> u32 {
        if self == Usage::Recency { seconds(now_ms) } else { self.counted(access, now_ms, model) }
    }

    #[inline(never)]
    fn counted(self, access: u32, now_ms: u64, model: &mut Option<Box<Model>>) -> u32 {
        match self {
            Usage::Recency => seconds(now_ms),
            Usage::Modification => access,
            Usage::Adaptive(epoch) => {
                if let Some(model) = model {
                    model.note_use(epoch, access);
                }
                epoch.touched(access)
            }
            Usage::Frequency { log_factor, .. } => {
                let frequency = self.frequency(access, now_ms).unwrap_or(0);
                let odds = u64::from(frequency.saturating_sub(FIRST_FREQUENCY)) * u64::from(log_factor);
                with_frequency(frequency.saturating_add((fastrand::u64(..=odds) == 0).into()), now_ms)
            }
        }
    }

    /// How long ago the key was last used, if that is tracked.
    pub fn idle_seconds(self, access: u32, now_ms: u64) -> Option<u32> {
        matches!(self, Usage::Recency | Usage::Modification).then(|| seconds(now_ms).wrapping_sub(access) & ACCESS_MASK)
    }

    /// The key's counter, less what it has lost by lying idle, if that is tracked.
    pub fn frequency(self, access: u32, now_ms: u64) -> Option<u8> {
        let decay_minutes = match self {
            Usage::Recency | Usage::Modification => return None,
            Usage::Frequency { decay_minutes, .. } => decay_minutes,
            Usage::Adaptive(_) => return Some(Epoch::uses(access)),
        };
        let idle_minutes = u32::from(minutes(now_ms).wrapping_sub((access >> 8) as u16));
        Some((access & 0xff).saturating_sub(idle_minutes.checked_div(decay_minutes).unwrap_or(0)) as u8)
    }

    /// How little the key is worth keeping: above zero, and on a scale where ratios mean something.
    pub(super) fn coldness(self, access: u32, now_ms: u64) -> f32 {
        match self {
            // The clock's step would otherwise make a key of the last second infinitely colder than one of this.
            Usage::Recency | Usage::Modification => self.idle_seconds(access, now_ms).unwrap_or(0) as f32 + 2.0,
            Usage::Frequency { .. } => 1.0 / (f32::from(self.frequency(access, now_ms).unwrap_or(0)) + 1.0),
            Usage::Adaptive(epoch) => epoch.coldness(access),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_rises_ever_more_slowly_and_falls_with_idle_time() {
        let usage = Usage::Frequency { log_factor: 10, decay_minutes: 2 };
        let now_ms = 65_535 * 60_000;
        fastrand::seed(1);
        let after = |uses| (0..uses).fold(usage.first(now_ms), |access, _| usage.touched(access, now_ms, &mut None));
        assert_eq!(usage.frequency(after(1), now_ms), Some(6));
        assert!((14..=24).contains(&usage.frequency(after(1000), now_ms).unwrap()));
        assert_eq!(usage.frequency(after(1), now_ms + 7 * 60_000), Some(3));
        assert_eq!(usage.frequency(after(1), now_ms + 700 * 60_000), Some(0));
    }
}
