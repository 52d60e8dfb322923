//! One shard's share of a split round.
//!
//! A cache line that passes between two cores costs as much as a request does, and twice: when the shard reads it, and
//! when the origin writes it again. In its run, a request shares its lines with those for other shards. So the origin
//! copies what another core needs into the part, where it lies dense and in order. Each side asks at once for all the
//! lines that it will read or write, so that they pass together. What still grows with the shards is the part's own few
//! lines, which fewer requests then share.

use std::collections::VecDeque;
use std::ops::Range;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::PostponedRead;
use super::prefetch::Lookup;
use super::round::SideEffects;
use super::run::{Extent, Run};
use super::waiting::{RunFilter, is_durable_read};
use crate::commands::{Command, Report};
use crate::keyspace::{Keys, Position};
use crate::memory::{Intent, prefetch, prefetch_items};
use crate::resp::{Args, Mark, Replies, Span, Words};

/// Anything longer has its lines to itself already.
const MAX_COPIED_BYTES: usize = 256;
/// The buffer for replies is not kept if a few big replies made it grow.
const KEPT_BYTES_PER_STEP: usize = 8 << 10;

/// Its lock is taken once, and never contended. It is padded because other cores write to its neighbours.
pub(super) type PartBox = Box<CachePadded<Mutex<Part>>>;

/// What the origin writes comes first, then what the shard writes, and last what most parts leave alone.
#[derive(Default)]
#[repr(C)]
pub(super) struct Part {
    pub shard: u8,
    /// Whether the shard is another core's than the origin's.
    pub is_foreign: bool,
    /// As [`Round::is_propagated`](super::round::Round::is_propagated).
    pub is_propagated: bool,
    /// Whether any run of the round has several shards.
    pub is_spread: bool,
    pub is_done: bool,
    pub steps: Vec<Step>,
    pub copies: Words,
    /// Where the reply of each step starts, and where the last one ends.
    pub bounds: Vec<Mark>,
    pub replies: Replies,
    /// The reads that were postponed, each with the index of its step, which has no reply.
    pub postponed: VecDeque<(usize, Box<PostponedRead>)>,
    /// What the steps of surveys have made in place of replies.
    pub reports: VecDeque<Report>,
    pub side_effects: SideEffects,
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
    /// Readies the steps for another core, by copying their words from their runs.
    ///
    /// This is a pass of its own because the processor cannot foresee which requests of a run are foreign.
    #[inline]
    pub fn pack(&mut self, runs: &[Box<Run>]) {
        for step in &mut self.steps {
            let request = runs[step.run as usize].text.args(&step.extent());
            let first = self.copies.len() as u32;
            if step.bytes(request) <= MAX_COPIED_BYTES {
                match step.key_index {
                    0 => self.copies.push_request(request),
                    _ => self.copies.push(request.word(0)).all(step.key_words().map(|index| request.word(index))),
                };
                step.source = Source::Copies;
                step.words = first..self.copies.len() as u32;
            }
        }
    }

    /// Comes before the first step runs. The replies of its last use go only now, so that the origin need not write to
    /// their lines.
    #[inline]
    pub fn open(&mut self, runs: &[Box<Run>]) {
        if self.is_foreign {
            self.prefetch_requests(Intent::ReadLater);
            if runs.len() <= self.steps.len() {
                runs.iter().for_each(|run| prefetch::<Run>(&raw const **run));
            }
            self.prefetch_replies(Intent::Write);
        }
        self.replies.clear();
        self.bounds.clear();
        self.bounds.push(Mark::default());
    }

    /// For a part that has just run: the runs whose replies must wait for the AOF.
    pub fn undurable_runs(&self, runs: &[Box<Run>], keys: &mut Keys, durable_ticket: u64) -> RunFilter {
        let mut room = [Span::default(); 3];
        let mut undurable = RunFilter::NONE;
        for step in &self.steps {
            let run = step.run as usize;
            let args = step.args(&runs[run], &self.copies, &mut room);
            if !is_durable_read(step.command, args, step.position.unit, keys, durable_ticket) {
                undurable.insert(run);
            }
        }
        undurable
    }

    /// For a part that has run: another with the replies of one run alone, and its postponed reads.
    pub fn outcome_of_run(&mut self, run: u32) -> PartBox {
        let steps =
            self.steps.partition_point(|step| step.run < run)..self.steps.partition_point(|step| step.run <= run);
        let mut outcome = Part { shard: self.shard, bounds: vec![Mark::default()], ..Part::default() };
        for step in steps.clone() {
            outcome.replies.append(&self.replies, self.reply(step));
            outcome.bounds.push(outcome.replies.mark());
        }
        let place = |step| self.postponed.partition_point(|(other, _)| *other < step);
        let reads = place(steps.start)..place(steps.end);
        outcome.postponed = self.postponed.drain(reads).map(|(step, read)| (step - steps.start, read)).collect();
        Box::new(CachePadded::new(Mutex::new(outcome)))
    }

    /// Comes before the first reply is taken.
    #[inline]
    pub fn close(&self) {
        if self.is_foreign {
            self.prefetch_replies(Intent::ReadLater);
        }
    }

    /// Where the reply to a step is.
    #[inline(always)]
    pub fn reply(&self, step: usize) -> Range<Mark> {
        self.bounds[step]..self.bounds[step + 1]
    }

    /// The read of a step that has no reply, if it was postponed.
    #[cold]
    pub fn take_postponed(&mut self, step: usize) -> Option<Box<PostponedRead>> {
        self.postponed.front().filter(|(postponed_step, _)| *postponed_step == step)?;
        self.postponed.pop_front().map(|(_, read)| read)
    }

    #[inline]
    pub fn recycle(&mut self, has_side_effects: bool) {
        let is_oversized = self.replies.capacity() > (self.steps.len() * KEPT_BYTES_PER_STEP).clamp(32 << 10, 1 << 20);
        if is_oversized {
            *self = Part::default();
            return;
        }
        if self.is_foreign {
            self.prefetch_requests(Intent::Write);
        }
        self.steps.clear();
        self.copies.recycle();
        if self.replies.contiguous().is_none() {
            self.replies.clear();
        }
        if has_side_effects {
            self.side_effects.recycle();
        }
    }

    #[inline]
    fn prefetch_requests(&self, intent: Intent) {
        prefetch_items(intent, &self.steps, self.steps.len());
        self.copies.prefetch(intent);
    }

    #[inline]
    fn prefetch_replies(&self, intent: Intent) {
        prefetch_items(intent, &self.bounds, self.steps.len() + 1);
        self.replies.prefetch(intent, self.replies.len());
    }
}

impl Step {
    /// Its words, and the index among them of the one key to handle, or zero.
    #[inline(always)]
    fn request<'a>(&self, run: &'a Run, copies: &'a Words) -> (Args<'a>, usize) {
        match self.source {
            Source::Copies => {
                (copies.slice(self.words.start as usize..self.words.end as usize), self.key_index.min(1).into())
            }
            _ => (run.text.args(&self.extent()), self.key_index.into()),
        }
    }

    /// Its words in its run, unless they have been copied.
    #[inline(always)]
    fn extent(&self) -> Extent {
        Extent { words: self.words.clone(), is_owned: self.source == Source::Owned }
    }

    /// What its handler is to see. `room` lends the space for a request that is cut down to one key.
    #[inline(always)]
    pub fn args<'a>(&self, run: &'a Run, copies: &'a Words, room: &'a mut [Span; 3]) -> Args<'a> {
        match self.request(run, copies) {
            (args, key) if key > 0 && self.source != Source::Copies => args.narrow(self.key_words(), room),
            (args, _) => args,
        }
    }

    /// Where in [`Step::args`] the key is whose slot brought it to this shard, unless it has several.
    #[inline(always)]
    pub fn routed_key_index(&self) -> Option<usize> {
        if self.key_index > 0 { Some(1) } else { self.command.sole_key.map(usize::from) }
    }

    #[inline(always)]
    pub fn lookup<'a>(&self, run: &'a Run, copies: &'a Words) -> Lookup<'a> {
        let (args, key) = self.request(run, copies);
        Lookup { command: self.command, args, db: run.caller.db, key: (key > 0).then_some(key) }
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
