//! One shard's share of a split round.
//!
//! A cache line that passes between two cores costs as much as a request does, and twice: when the shard reads it, and
//! when the origin writes it again. In its run, a request shares its lines with those for other shards. So the origin
//! copies what another core needs into the part, where it lies dense and in order. What still grows with the shards is
//! the part's own few lines, which fewer requests then share.

use std::ops::Range;

use super::prefetch::Prospect;
use super::round::Fallout;
use super::run::{Extent, Run};
use crate::commands::Command;
use crate::keyspace::Position;
use crate::resp::{Args, Mark, Replies, Span, Words};

/// Anything longer has its lines to itself already.
const MAX_COPIED_BYTES: usize = 256;
/// The buffer for replies is not kept if a few big replies made it grow.
const KEPT_BYTES_PER_STEP: usize = 8 << 10;

/// Its lock is taken once, and never contended. It is aligned because other cores write to its neighbours.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Part {
    pub shard: usize,
    /// Whether the shard is another core's than the origin's.
    pub is_foreign: bool,
    pub steps: Vec<Step>,
    pub copies: Words,
    pub replies: Replies,
    /// Where the reply of each step ends.
    pub ends: Vec<Mark>,
    pub fallout: Fallout,
}

/// One run of a handler.
#[derive(Clone)]
pub(super) struct Step {
    pub command: &'static Command,
    pub position: Position,
    pub run: u32,
    pub words: Range<u32>,
    pub source: Source,
    /// The index in the request of the one key to handle, or zero for the whole request.
    pub key_index: u16,
    pub is_nested: bool,
}

/// Where a step's words are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Input,
    Owned,
    /// The part has them, without those of the request's other keys.
    Copies,
}

impl Part {
    /// Adds a step for `request`, which is in its run.
    #[inline(always)]
    pub fn push(&mut self, mut step: Step, request: Args) {
        let first = self.copies.len() as u32;
        if self.is_foreign && step.bytes(request) <= MAX_COPIED_BYTES {
            match step.key_index {
                0 => self.copies.push_request(request),
                _ => self.copies.push(request.word(0)).all(step.key_words().map(|index| request.word(index))),
            };
            (step.source, step.words) = (Source::Copies, first..self.copies.len() as u32);
        }
        self.steps.push(step);
    }

    pub fn recycle(&mut self) {
        let is_oversized = self.replies.capacity() > (self.steps.len() * KEPT_BYTES_PER_STEP).clamp(32 << 10, 1 << 20);
        if is_oversized {
            return *self = Part::default();
        }
        self.steps.clear();
        self.copies.recycle();
        self.ends.clear();
        self.replies.clear();
        self.fallout.notes.clear();
    }
}

impl Step {
    /// Its words, and the index among them of the one key to handle, or zero.
    #[inline(always)]
    fn request<'a>(&self, run: &'a Run, copies: &'a Words) -> (Args<'a>, usize) {
        let extent = Extent { words: self.words.clone(), is_owned: self.source == Source::Owned };
        match self.source {
            Source::Copies => {
                (copies.slice(extent.words.start as usize..extent.words.end as usize), self.key_index.min(1).into())
            }
            _ => (run.text.args(&extent), self.key_index.into()),
        }
    }

    /// What its handler is to see. `room` lends the space for a request that is cut down to one key.
    #[inline(always)]
    pub fn args<'a>(&self, run: &'a Run, copies: &'a Words, room: &'a mut [Span; 3]) -> Args<'a> {
        match self.request(run, copies) {
            (args, key) if key > 0 && self.source != Source::Copies => args.narrow(self.key_words(), room),
            (args, _) => args,
        }
    }

    #[inline(always)]
    pub fn prospect<'a>(&self, run: &'a Run, copies: &'a Words) -> Prospect<'a> {
        let (args, key) = self.request(run, copies);
        Prospect { command: self.command, args, db: run.caller.db, key: (key > 0).then_some(key) }
    }

    /// About how much of `request` it needs.
    #[inline(always)]
    fn bytes(&self, request: Args) -> usize {
        match self.key_index {
            0 => request.extent_bytes(),
            _ => self.key_words().map(|index| request.word(index).len()).sum(),
        }
    }

    /// The indices in the request of the one key to handle, and of its value if it has one.
    #[inline(always)]
    fn key_words(&self) -> Range<usize> {
        let first = usize::from(self.key_index);
        first..first + self.command.words_per_key().expect("a command that is split says how")
    }
}
