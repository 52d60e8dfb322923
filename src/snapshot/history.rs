//! The record of past saves, and the save points that go by it. It takes the time, and says what to do.

use crate::config::{Config, SavePoint};
use crate::keyspace::Keys;

/// After a failure, save points wait this long before they try again.
const RETRY_MS: u64 = 5000;

#[derive(Clone, Copy, Default)]
pub struct SaveHistory {
    pub count: u64,
    pub last_success_ms: u64,
    /// The shards' count of changes at the point that the file holds.
    pub saved_changes: u64,
    /// When the last background save started.
    pub last_start_ms: u64,
    pub last_duration_ms: Option<u64>,
    pub last_peak_queued_bytes: usize,
    /// Whether a background save has failed, and no save has succeeded since.
    pub has_failed: bool,
    /// How many background saves in a row have failed.
    pub consecutive_failures: u64,
    pub is_scheduled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Saved,
    Failed,
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveAction {
    /// Have the rules say whether saving fails, as they refuse writes while it does.
    UpdateRules,
    /// Start a background save, if the shards have had as many changes as this point asks for.
    SaveIfChanged(SavePoint),
}

impl SaveHistory {
    /// What is due at `now_ms`. `rules_show_failure` is what the rules say of [`SaveHistory::has_failed`].
    pub fn tick(&self, now_ms: u64, config: &Config, rules_show_failure: bool) -> Option<SaveAction> {
        if rules_show_failure != self.has_failed {
            return Some(SaveAction::UpdateRules);
        }
        if self.has_failed && now_ms.saturating_sub(self.last_start_ms) <= RETRY_MS {
            return None;
        }
        let seconds = now_ms.saturating_sub(self.last_success_ms) / 1000;
        let due = config.save.iter().filter(|point| seconds >= point.seconds);
        due.min_by_key(|point| point.changes).copied().map(SaveAction::SaveIfChanged)
    }

    pub(super) fn note_cut(&mut self, now_ms: u64) {
        self.count += 1;
        self.last_start_ms = now_ms;
        self.is_scheduled = false;
    }

    /// The file now holds the point at which the shards had taken `changes`.
    pub(super) fn note_success(&mut self, now_ms: u64, changes: u64) {
        self.last_success_ms = now_ms;
        self.saved_changes = changes;
        self.has_failed = false;
        self.consecutive_failures = 0;
    }

    pub fn end_background_save(&mut self, now_ms: u64, ending: Ending) {
        self.last_duration_ms = Some(now_ms.saturating_sub(self.last_start_ms));
        self.has_failed |= ending == Ending::Failed;
        self.consecutive_failures += u64::from(ending == Ending::Failed);
    }

    /// `keys` holds every shard.
    /// Out of all the [`changes`] so far.
    pub fn unsaved_changes(&self, changes: u64) -> u64 {
        changes.saturating_sub(self.saved_changes)
    }
}

/// How many changes the shards have ever taken.
pub fn changes(keys: &Keys) -> u64 {
    keys.shards().map(|shard| shard.changes).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOON: SavePoint = SavePoint { seconds: 10, changes: 100 };
    const LATE: SavePoint = SavePoint { seconds: 60, changes: 1 };

    fn config() -> Config {
        Config { save: vec![SOON, LATE], ..Config::default() }
    }

    #[test]
    fn of_the_points_that_are_due_the_one_with_the_fewest_changes_counts() {
        let mut history = SaveHistory::default();
        assert_eq!(history.tick(9_999, &config(), false), None);
        assert_eq!(history.tick(10_000, &config(), false), Some(SaveAction::SaveIfChanged(SOON)));
        assert_eq!(history.tick(60_000, &config(), false), Some(SaveAction::SaveIfChanged(LATE)));
        history.note_success(60_000, 5);
        assert_eq!(history.tick(60_001, &config(), false), None);
    }

    #[test]
    fn a_failure_reaches_the_rules_and_is_tried_again_after_a_while() {
        let mut history = SaveHistory::default();
        history.note_cut(10_000);
        history.end_background_save(10_500, Ending::Failed);
        assert_eq!(history.tick(11_000, &config(), false), Some(SaveAction::UpdateRules));
        assert_eq!(history.tick(15_000, &config(), true), None);
        assert_eq!(history.tick(15_001, &config(), true), Some(SaveAction::SaveIfChanged(SOON)));
        history.note_success(16_000, 5);
        assert_eq!(history.tick(16_000, &config(), true), Some(SaveAction::UpdateRules));
    }
}
