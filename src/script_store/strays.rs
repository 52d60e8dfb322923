//! Remembers whether a script has lately strayed from the slots of its keys.
//!
//! A wrong guess wastes part of a run on one core, while taking everything stops all cores. So a script is guessed at
//! unless some four calls in five stray. One that always strays or never does writes nothing here that cores would share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

/// From this score on, a script takes everything at once.
const HABITUAL: u8 = 8;
const MAX_SCORE: u8 = 64;
/// What a call that keeps to its slots takes off the score. One that strays adds one.
const CREDIT: u8 = 4;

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

    /// For a call that has run to its end.
    #[inline]
    pub fn note(&self, has_strayed: bool) {
        let old = self.score.load(Relaxed);
        let new = if has_strayed { (old + 1).min(MAX_SCORE) } else { old.saturating_sub(CREDIT) };
        if new != old {
            self.score.store(new, Relaxed);
        }
    }

    /// For a call that was given up for a reason which a run with everything does not show.
    pub fn note_unfit(&self) {
        self.score.store(MAX_SCORE, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of the last hundred of a thousand calls are guessed at, if one in `period` keeps to its slots.
    fn guesses(record: &StrayRecord, period: usize) -> usize {
        let call = |number: &usize| {
            record.note(!number.is_multiple_of(period));
            *number >= 900 && record.is_worth_a_guess()
        };
        (0..1000).filter(call).count()
    }

    #[test]
    fn only_a_script_that_nearly_always_strays_takes_everything_and_only_while_it_does() {
        let record = StrayRecord::default();
        assert_eq!([1, 2, 4, 10, 1000, 2].map(|period| guesses(&record, period)), [100, 100, 100, 0, 0, 100]);
    }
}
