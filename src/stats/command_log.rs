//! The latest commands that took long, that were large, or that had large replies.

use std::collections::VecDeque;
use std::iter::Sum;

use crate::config::Config;
use crate::resp::Words;

/// What gets a command into a log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Excess {
    Slow,
    LargeRequest,
    LargeReply,
}

impl Excess {
    /// The least figure that is logged, in microseconds or bytes.
    #[inline]
    pub fn threshold(self, config: &Config) -> u64 {
        let setting = match self {
            Excess::Slow => config.slowlog_log_slower_than_us,
            Excess::LargeRequest => config.commandlog_request_larger_than_bytes,
            Excess::LargeReply => config.commandlog_reply_larger_than_bytes,
        };
        u64::try_from(setting).unwrap_or(u64::MAX)
    }

    pub fn max_entries(self, config: &Config) -> usize {
        match self {
            Excess::Slow => config.slowlog_max_len,
            Excess::LargeRequest => config.commandlog_large_request_max_len,
            Excess::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

pub struct LoggedCommand {
    pub unix_secs: u64,
    /// In the unit of [`Excess::threshold`].
    pub figure: u64,
    pub words: Words,
    pub peer: String,
    pub client_name: Vec<u8>,
}

impl LoggedCommand {
    /// As much of a request as is kept.
    pub fn abridge(request: &[&[u8]], config: &Config) -> Words {
        let max_words = config.slowlog_entry_max_argc;
        let kept = if request.len() > max_words { max_words - 1 } else { request.len() };
        let mut words = Words::default();
        for word in &request[..kept] {
            match word.split_at_checked(config.slowlog_entry_max_string_len) {
                Some((head, rest @ [_, ..])) => {
                    words.push(&[head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat())
                }
                _ => words.push(word),
            };
        }
        if kept < request.len() {
            words.push(format!("... ({} more arguments)", request.len() - kept).as_bytes());
        }
        words
    }
}

/// A list for each [`Excess`].
#[derive(Default)]
pub struct CommandLog {
    /// The newest first, each with its id.
    entries: [VecDeque<(u64, LoggedCommand)>; 3],
    next_ids: [u64; 3],
}

impl CommandLog {
    /// How many slow commands have ever been recorded.
    pub fn total(&self) -> u64 {
        self.next_ids[Excess::Slow as usize]
    }

    /// Those that the settings have room for, which may have changed since the last was recorded.
    pub fn entries(&mut self, excess: Excess, config: &Config) -> &mut VecDeque<(u64, LoggedCommand)> {
        let entries = &mut self.entries[excess as usize];
        entries.truncate(excess.max_entries(config));
        entries
    }

    pub fn record(&mut self, excess: Excess, command: LoggedCommand, config: &Config) {
        let entries = &mut self.entries[excess as usize];
        entries.push_front((self.next_ids[excess as usize], command));
        entries.truncate(excess.max_entries(config));
        self.next_ids[excess as usize] += 1;
    }
}

/// What has entered the slow log, whether or not it is still there.
#[derive(Clone, Copy, Default)]
pub struct SlowTotals {
    pub count: u64,
    pub sum_us: u64,
    pub max_us: u64,
}

impl SlowTotals {
    pub(super) fn add(&mut self, more: SlowTotals) {
        self.count += more.count;
        self.sum_us += more.sum_us;
        self.max_us = self.max_us.max(more.max_us);
    }
}

impl Sum for SlowTotals {
    fn sum<I: Iterator<Item = SlowTotals>>(parts: I) -> SlowTotals {
        let mut all = SlowTotals::default();
        for part in parts {
            all.add(part);
        }
        all
    }
}
