//! The boxed form of a list, which also holds the elements of an array.

use std::ops::Range;

use super::Limits;
use super::block::{Block, Run};
use crate::fiber;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::element::{Element, Elements};
use crate::types::sequence::{Chain, DISMANTLE_BUDGET, Dismantle, End, Position};
use crate::types::{Object, unshare_fields};

/// What Redis adds to a string's length when it guesses whether a block has room for it.
const ELEMENT_OVERHEAD_BYTES: usize = 8;

/// The heap bytes of a block apart from its elements, by estimate.
const BLOCK_OVERHEAD_BYTES: usize = 64;

/// What it takes to drop or to shorten a block.
const STEPS_PER_CUT: usize = 16;

/// A chain of blocks, none of them empty.
#[derive(Clone, Default)]
pub(in crate::types) struct Blocks {
    chain: Chain<Block>,
    pub len: usize,
    /// The size of all the packed elements.
    pub bytes: usize,
    /// Whether Redis would hold this list as a quicklist. If not, it has one block.
    pub quicklist: bool,
}

impl Blocks {
    /// No elements, in blocks that keep to their limits from the start.
    pub fn chained() -> Blocks {
        Blocks { quicklist: true, ..Blocks::default() }
    }

    pub(super) fn new(run: Run) -> Blocks {
        let mut blocks = Blocks { len: run.len, bytes: run.bytes.len(), ..Blocks::default() };
        if run.len > 0 {
            blocks.chain.push(End::Back, Block::new(run.bytes.to_vec(), run.len));
        }
        blocks
    }

    /// The block at `end`.
    #[inline]
    pub(super) fn run(&self, end: End) -> Run<'_> {
        self.chain.end(end).map(Block::run).unwrap_or_default()
    }

    pub fn blocks_mut(&mut self) -> &mut dyn Compact {
        &mut self.chain
    }

    pub fn has_one_block(&self) -> bool {
        self.chain.block_count() <= 1
    }

    /// The runs met on a walk away from the end `from`, the first of them cut to start at `index`.
    pub fn onward(&self, index: usize, from: End) -> impl Iterator<Item = Elements<'_>> {
        let mut position = Position(index);
        let mut runs = self.chain.walk(&mut position, from).map(Block::run);
        let first = runs.next().map(|run| run.onward(position.0, from));
        first.into_iter().chain(runs.map(|run| Elements(run.bytes)))
    }

    #[inline]
    pub fn push(&mut self, end: End, string: &[u8], limits: Limits) {
        let element = Element::new(string);
        let has_room = |block: &Block| {
            !self.quicklist || limits.admit(block.len() + 1, block.bytes() + string.len() + ELEMENT_OVERHEAD_BYTES)
        };
        match self.chain.end_mut(end) {
            Some(block) if has_room(block) => block.push(end, element),
            _ => self.push_block(end, element, limits),
        }
        self.len += 1;
        self.bytes += element.packed_len();
    }

    /// Starts a block with `element`, expecting it to grow as big as its neighbour.
    #[cold]
    fn push_block(&mut self, end: End, element: Element, limits: Limits) {
        fiber::pause_if_due();
        let mut room = element.packed_len();
        if let Some(full) = self.chain.end_mut(end) {
            full.shrink();
            if full.len() > 1 {
                room = room.max((full.bytes() * 9 / 8).min(limits.max_bytes));
            }
        }
        let mut block = Block::with_room(room, end);
        block.push(end, element);
        self.chain.push(end, block);
    }

    /// Removes `count` elements at `end`. There are that many.
    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        self.len -= count;
        while count > 0 {
            let block = self.chain.end_mut(end).expect("the blocks hold every element");
            self.bytes -= block.bytes();
            if count < block.len() {
                block.discard(end, count);
                self.bytes += block.bytes();
                return;
            }
            count -= block.len();
            self.chain.pop(end);
            fiber::step();
        }
    }

    /// Replaces the elements at `indices`, which are one or none, with `element`.
    pub fn splice(&mut self, indices: Range<usize>, element: Element, limits: Limits) {
        self.len += 1 - indices.len();
        self.chain.tree_mut().edit(Position(indices.start), |blocks, at, Position(index)| {
            let block = &mut blocks[at];
            if indices.is_empty() && !limits.admit(1, block.bytes()) && block.len() == 1 {
                // A huge neighbour is not copied.
                let mut alone = Block::with_room(element.packed_len(), End::Back);
                alone.push(End::Back, element);
                self.bytes += alone.bytes();
                return blocks.insert(at + index, alone);
            }
            self.bytes -= block.bytes();
            block.splice(index..index + indices.len(), element);
            self.bytes += block.bytes();
            if self.quicklist && !block.keeps_to(limits) {
                let pieces = divide(block, index, limits);
                blocks.splice(at..=at, pieces);
            }
        });
    }

    /// Removes the elements at `indices`, which exist.
    pub fn cut(&mut self, indices: Range<usize>) {
        let kept_len = self.len - indices.len();
        while self.len > kept_len {
            self.chain.tree_mut().edit(Position(indices.start), |blocks, at, Position(start)| {
                let run = blocks[at].run();
                let count = (self.len - kept_len).min(run.len - start);
                let gone = run.span(start..start + count);
                self.len -= count;
                self.bytes -= gone.len();
                if count == run.len {
                    blocks.remove(at);
                } else {
                    blocks[at] =
                        Block::new([&run.bytes[..gone.start], &run.bytes[gone.end..]].concat(), run.len - count);
                }
            });
            fiber::steps(STEPS_PER_CUT);
        }
    }

    /// Removes up to `most` copies of `unwanted`, those nearest the end `from`, and counts them.
    pub fn remove(&mut self, unwanted: Element, most: usize, from: End) -> usize {
        let tree = self.chain.tree_mut();
        let mut passed = 0;
        let mut removed = 0;
        while passed < self.len && removed < most {
            let position = || Position(if from == End::Front { passed } else { self.len - 1 - passed });
            let run = tree.get(&mut position()).expect("the blocks hold every element").run();
            fiber::steps(run.len);
            let Some((kept, count)) = run.without(unwanted, most - removed, from) else {
                passed += run.len;
                continue;
            };
            let len = run.len - count;
            tree.edit(position(), |blocks, at, _| {
                blocks.splice(at..=at, (len > 0).then(|| Block::new(kept, len)));
            });
            passed += len;
            removed += count;
            self.len -= count;
        }
        self.bytes -= removed * unwanted.packed_len();
        removed
    }
}

/// Cuts up a block that the element at `index` has overfilled: in halves, which leaves room for more
/// insertions, or if that is not enough, on either side of the element.
fn divide(block: &Block, index: usize, limits: Limits) -> Vec<Block> {
    let halves = block.split(block.len() / 2);
    if halves.iter().all(|half| half.keeps_to(limits)) {
        return halves.into();
    }
    let [before, rest] = block.split(index);
    [before].into_iter().chain(rest.split(1)).filter(|piece| piece.len() > 0).collect()
}

impl Object for Blocks {
    fn encoding(&self) -> &'static str {
        if self.quicklist { "quicklist" } else { "listpack" }
    }

    fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn memory(&self) -> usize {
        size_of::<Blocks>() + self.bytes + self.chain.block_count() * BLOCK_OVERHEAD_BYTES + self.chain.memory()
    }

    fn share(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }

    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.chain.compact(cursor, compactor)
    }

    fn dismantle(&mut self) -> bool {
        self.chain.dismantle(&mut { DISMANTLE_BUDGET })
    }
}

unshare_fields!(Blocks: chain);
