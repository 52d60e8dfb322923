//! Remembers whether a script has lately strayed from the slots of its keys.
//!
//! A wrong guess wastes part of a run on one core, while taking everything stops all cores. So a script is guessed at
//! unless some four calls in five need everything. One that always does or never does writes nothing here that cores would
//! share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

/// With no more shards than this, to take them all costs little more than to take some.
pub const FEW_SHARDS: usize = 4;
/// With no more shards than this, scripts on a few each mostly wait for one another. If there is little other work, they
/// are faster back to back with every shard.
const CROWDED_SHARDS: usize = 20;
/// Fewer calls that stray between two looks are no load at all.
const MIN_CROWDING_CALLS: u64 = 64;
/// There is little other work if one request in so many strays.
const CROWDING_PERIOD: u64 = 3;

/// From this score on, a script takes everything at once.
const HABITUAL: u8 = 8;
const MAX_SCORE: u8 = 64;
/// What a call that keeps to its slots takes off the score. One that needs everything adds one.
const CREDIT: u8 = 4;
/// Of the calls that a widened guess might have served, one in so many takes one off.
const RETRY_ODDS: u8 = 16;

/// Cores may overwrite each other's changes, which only delays a verdict.
#[derive(Debug, Default)]
pub struct StrayRecord {
    score: AtomicU8,
    is_heard: AtomicBool,
}

impl StrayRecord {
    #[inline]
    pub fn is_worth_a_guess(&self) -> bool {
        self.score.load(Relaxed) < HABITUAL
    }

    /// Whether it has ever published a message that had to be sent.
    #[inline]
    pub fn is_heard(&self) -> bool {
        self.is_heard.load(Relaxed)
    }

    #[inline]
    pub fn note_heard(&self) {
        if !self.is_heard() {
            self.is_heard.store(true, Relaxed);
        }
    }

    #[inline]
    pub fn note_right_guess(&self) {
        self.update(|score| score.saturating_sub(CREDIT));
    }

    pub fn note_need_of_everything(&self) {
        self.update(|score| (score + 1).min(MAX_SCORE));
    }

    /// For a call that had everything, and strayed to a few slots. Only a try could show whether those stay the same.
    pub fn note_untried_widening(&self) {
        if fastrand::u8(..RETRY_ODDS) == 0 {
            self.update(|score| score.saturating_sub(1));
        }
    }

    #[inline]
    fn update(&self, change: impl FnOnce(u8) -> u8) {
        let old = self.score.load(Relaxed);
        let new = change(old);
        if new != old {
            self.score.store(new, Relaxed);
        }
    }

    /// For a call that was given up for a reason which a run with everything does not show.
    pub fn note_unfit(&self) {
        self.score.store(MAX_SCORE, Relaxed);
    }
}

/// Whether a script that strays to a few slots is given just those, or else everything.
#[derive(Default)]
pub struct Widening {
    is_crowded: AtomicBool,
    /// The server's counts at the last look.
    straying_calls: AtomicU64,
    requests: AtomicU64,
}

impl Widening {
    #[inline]
    pub fn is_worth_it(&self, shards: usize) -> bool {
        shards > CROWDED_SHARDS || (shards > FEW_SHARDS && !self.is_crowded.load(Relaxed))
    }

    /// Takes the server's counts. One core calls it now and then.
    pub fn observe(&self, straying_calls: u64, requests: u64) {
        let new_calls = straying_calls.saturating_sub(self.straying_calls.swap(straying_calls, Relaxed));
        let new_requests = requests.saturating_sub(self.requests.swap(requests, Relaxed));
        self.is_crowded.store(new_calls >= MIN_CROWDING_CALLS && new_calls * CROWDING_PERIOD > new_requests, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of the last hundred of a thousand calls are guessed at, if one in `period` keeps to its slots.
    fn guesses(record: &StrayRecord, period: usize) -> usize {
        let call = |number: &usize| {
            if number.is_multiple_of(period) {
                record.note_right_guess()
            } else {
                record.note_need_of_everything()
            }
            *number >= 900 && record.is_worth_a_guess()
        };
        (0..1000).filter(call).count()
    }

    #[test]
    fn only_a_script_that_nearly_always_strays_takes_everything_and_only_while_it_does() {
        let record = StrayRecord::default();
        assert_eq!([1, 2, 4, 10, 1000, 2].map(|period| guesses(&record, period)), [100, 100, 100, 0, 0, 100]);
    }

    #[test]
    fn guesses_are_not_widened_on_a_middling_server_that_runs_little_else() {
        let widening = Widening::default();
        let verdicts = || [4, 16, 64].map(|shards| widening.is_worth_it(shards));
        widening.observe(10, 10);
        assert_eq!(verdicts(), [false, true, true]);
        widening.observe(1010, 1500);
        assert_eq!(verdicts(), [false, false, true]);
        widening.observe(2010, 100_000);
        assert_eq!(verdicts(), [false, true, true]);
    }

    #[test]
    fn a_widened_guess_that_has_failed_is_tried_again_after_many_calls() {
        fastrand::seed(0);
        let record = StrayRecord::default();
        record.note_unfit();
        let calls = (1..).find(|_| {
            record.note_untried_widening();
            record.is_worth_a_guess()
        });
        assert!((500..1500).contains(&calls.unwrap()));
    }
}
