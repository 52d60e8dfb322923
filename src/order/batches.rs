//! Groups the runs of one planning into rounds, and puts those in order.
//!
//! The rounds come in *stages*: a split round, and then some joint ones. Most plannings have one stage. The pieces of a
//! run that was [cut](super::cutting) go to rising stages, and share their rounds with the pieces of other runs. Joint
//! runs share a round only if they need the very same shards, so a slow one holds no others.

use std::collections::VecDeque;

use super::{Needs, Run};

/// The runs that are to make one round.
#[derive(Default)]
pub(super) struct Batch {
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub runs: Vec<Box<Run>>,
    pub needs: Needs,
    /// Whether a client may get pushes, which must be placed among its replies.
    pub has_listener: bool,
}

impl Batch {
    #[inline]
    fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    #[inline]
    fn add(&mut self, mut run: Box<Run>, spare_lists: &mut SpareLists) {
        if self.runs.capacity() == 0 {
            self.runs = spare_lists.pop().unwrap_or_default();
        }
        run.offset = self.runs.last().map_or(0, |last| last.offset + last.requests.len() as u32);
        self.needs.add(run.needs);
        self.has_listener |= run.is_listening();
        self.runs.push(run);
    }

    #[inline]
    fn suits(&self, run: &Run) -> bool {
        self.needs.shards == run.needs.shards && self.needs.propagator == run.needs.propagator
    }
}

#[derive(Default)]
struct Stage {
    split: Batch,
    joints: VecDeque<Batch>,
}

type SpareLists = Vec<Vec<Box<Run>>>;

const MAX_SPARE_LISTS: usize = 32;

#[derive(Default)]
pub(super) struct Batches {
    stages: Vec<Stage>,
    /// The stages that have runs.
    used: std::ops::Range<usize>,
    /// Where split runs go. It is the second stage if a joint run came before any of them, which so goes first.
    split_stage: Option<usize>,
    exclusive: Batch,
    spare_lists: SpareLists,
}

impl Batches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.used.is_empty() && self.exclusive.is_empty()
    }

    #[inline]
    pub fn has_exclusive(&self) -> bool {
        !self.exclusive.is_empty()
    }

    /// With `keeps_order`, joint runs keep the order in which they came.
    #[inline]
    pub fn add(&mut self, run: Box<Run>, keeps_order: bool) {
        if run.needs.is_exclusive {
            self.exclusive.add(run, &mut self.spare_lists);
        } else {
            self.add_from_stage(0, run, keeps_order);
        }
    }

    /// Gives a run a round of its own, after all the others.
    pub fn add_alone(&mut self, run: Box<Run>) {
        self.add_from_stage(self.used.end, run, false);
    }

    pub fn add_pieces(&mut self, pieces: impl IntoIterator<Item = Box<Run>>) {
        let mut stage = 0;
        for piece in pieces {
            stage = self.add_from_stage(stage, piece, false);
        }
    }

    /// Returns the first stage for a piece that follows the run, and is of the other kind.
    #[inline]
    fn add_from_stage(&mut self, first: usize, run: Box<Run>, keeps_order: bool) -> usize {
        let is_joint = run.needs.is_joint;
        if !is_joint && self.split_stage.is_none() {
            self.split_stage = Some(self.used.end);
        }
        let index = first.max(self.split_stage.unwrap_or(0));
        if self.stages.len() <= index {
            self.stages.resize_with(index + 1, Stage::default);
        }
        self.used.end = self.used.end.max(index + 1);
        let Stage { split, joints } = &mut self.stages[index];
        if !is_joint {
            split.add(run, &mut self.spare_lists);
            return index;
        }
        let first = if keeps_order { joints.len().saturating_sub(1) } else { 0 };
        let place = (first..joints.len()).rfind(|&at| joints[at].suits(&run)).unwrap_or_else(|| {
            joints.push_back(Batch::default());
            joints.len() - 1
        });
        joints[place].add(run, &mut self.spare_lists);
        index + 1
    }

    /// The next round, in the order in which they are to take their tickets.
    #[inline]
    pub fn pop(&mut self) -> Option<Batch> {
        while let Some(stage) = self.stages[self.used.clone()].first_mut() {
            if !stage.split.is_empty() {
                return Some(std::mem::take(&mut stage.split));
            }
            if let Some(batch) = stage.joints.pop_front() {
                return Some(batch);
            }
            self.used.start += 1;
        }
        self.used = 0..0;
        self.split_stage = None;
        self.has_exclusive().then(|| std::mem::take(&mut self.exclusive))
    }

    /// Takes back the emptied list of a round that has returned.
    #[inline]
    #[expect(clippy::vec_box, reason = "as in a batch")]
    pub fn recycle(&mut self, runs: Vec<Box<Run>>) {
        if runs.capacity() > 0 && self.spare_lists.len() < MAX_SPARE_LISTS {
            self.spare_lists.push(runs);
        }
    }
}
