//! The latest commands that took long.

use std::collections::VecDeque;

use crate::resp::Words;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

pub struct SlowCommand {
    pub unix_secs: u64,
    pub duration_us: u64,
    pub words: Words,
    pub peer: String,
    pub client_name: Vec<u8>,
}

impl SlowCommand {
    /// As much of a request as is kept.
    pub fn abridge(request: &[&[u8]]) -> Words {
        let kept = if request.len() > MAX_WORDS { MAX_WORDS - 1 } else { request.len() };
        let mut words = Words::default();
        for word in &request[..kept] {
            match word.split_at_checked(MAX_WORD_BYTES) {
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

#[derive(Default)]
pub struct SlowLog {
    /// The newest first, each with its id.
    pub entries: VecDeque<(u64, SlowCommand)>,
    next_id: u64,
}

impl SlowLog {
    /// How many commands have ever been recorded.
    pub fn total(&self) -> u64 {
        self.next_id
    }

    pub fn record(&mut self, command: SlowCommand) {
        self.entries.push_front((self.next_id, command));
        self.next_id += 1;
    }
}
