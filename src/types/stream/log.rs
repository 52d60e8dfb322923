//! The entries of a stream, and what it remembers of those that are gone.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::block::{Block, Entry, Field, Verdict};
use super::{Id, Limits};
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::element::Element;
use crate::types::sequence::{Chain, Dismantle, End, Floor};
use crate::types::unshare_fields;

/// The heap bytes of a block apart from its entries, by estimate.
const BLOCK_OVERHEAD_BYTES: usize = 128;

/// What a trim is to leave.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(u64),
    MinId(Id),
}

/// Entries in order of identifier, in blocks that each have a live one.
#[derive(Clone, Default)]
pub struct Log {
    blocks: Chain<Block>,
    len: u64,
    bytes: usize,
    /// The first live entry's identifier, or zero.
    first_id: Id,
    /// The identifier that the next entry must exceed.
    pub last_id: Id,
    /// The greatest identifier that was deleted other than by trimming, or zero.
    pub max_deleted_id: Id,
    /// How many entries the stream has ever had.
    pub entries_added: u64,
}

impl Log {
    pub(super) const fn new() -> Log {
        let zero = Id::MIN;
        let blocks = Chain::new();
        Log { blocks, len: 0, bytes: 0, first_id: zero, last_id: zero, max_deleted_id: zero, entries_added: 0 }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn block_count(&self) -> usize {
        self.blocks.block_count()
    }

    /// The entries of each block.
    pub fn blocks(&self) -> impl Iterator<Item = impl Iterator<Item = Entry<'_>>> {
        self.blocks.walk(&mut End::Front, End::Front).map(|block| block.entries(End::Front))
    }

    /// The first entry's identifier, or zero.
    pub fn first_id(&self) -> Id {
        self.first_id
    }

    /// The entry at `end`.
    pub fn end(&self, end: End) -> Option<Entry<'_>> {
        self.blocks.end(end)?.entries(end).next()
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.range(id..=id, End::Front).next()
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        self.range(Id::MIN..=Id::MAX, End::Front)
    }

    /// The entries with identifiers in `ids`, from the end `from`.
    pub fn range(&self, ids: RangeInclusive<Id>, from: End) -> impl Iterator<Item = Entry<'_>> {
        let (low, high) = ids.into_inner();
        let start = if from == End::Front { low } else { high };
        let entries = self.blocks.walk(&mut Floor(&start), from).flat_map(move |block| block.entries(from));
        entries
            .skip_while(move |entry| if from == End::Front { entry.id < low } else { entry.id > high })
            .take_while(move |entry| (low..=high).contains(&entry.id))
    }

    /// The entries whose identifiers exceed `id`.
    pub fn after(&self, id: Id) -> impl Iterator<Item = Entry<'_>> {
        let next = id.next().filter(|_| id < self.last_id);
        next.into_iter().flat_map(|next| self.range(next..=Id::MAX, End::Front))
    }

    /// Appends an entry of names and values. Its identifier exceeds [`last_id`](Self::last_id).
    #[inline]
    pub fn append<'f>(&mut self, id: Id, fields: impl Iterator<Item = (&'f [u8], &'f [u8])>, limits: Limits) {
        let mut elements = SmallVec::<[Field; 8]>::new();
        let mut entry_bytes = 0;
        for (name, value) in fields {
            elements.push((Element::new(name), Element::new(value)));
            entry_bytes += name.len() + value.len();
        }
        match self.blocks.end_mut(End::Back) {
            Some(block) if block.has_room(entry_bytes, limits) => {
                self.bytes -= block.bytes();
                block.push(id, &elements);
                self.bytes += block.bytes();
            }
            _ => self.append_block(id, &elements),
        }
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.entries_added = self.entries_added.saturating_add(1);
        self.last_id = id;
    }

    #[cold]
    fn append_block(&mut self, id: Id, fields: &[Field]) {
        let mut expected_bytes = 0;
        if let Some(full) = self.blocks.end_mut(End::Back) {
            full.shrink();
            // A client can set the last identifier back past deleted entries, but blocks must not overlap.
            full.last = full.last.min(id.previous().unwrap_or_default());
            expected_bytes = full.bytes() * 17 / 16;
        }
        let mut block = Block::new(id, fields.iter().map(|field| field.0), expected_bytes);
        block.push(id, fields);
        self.bytes += block.bytes();
        self.blocks.push(End::Back, block);
    }

    /// Deletes an entry, and returns whether there was one.
    pub fn delete(&mut self, id: Id) -> bool {
        let judge = |found: Id| match found.cmp(&id) {
            std::cmp::Ordering::Less => Verdict::Keep,
            std::cmp::Ordering::Equal => Verdict::Delete,
            std::cmp::Ordering::Greater => Verdict::Stop,
        };
        let deleted = self.len > 0 && self.sweep(id, judge) > 0;
        if deleted {
            self.max_deleted_id = self.max_deleted_id.max(id);
            self.find_first_id();
        }
        deleted
    }

    /// Drops the oldest blocks while they lie wholly beyond `threshold` and hold at most `limit`
    /// entries in all.
    #[inline]
    pub(super) fn trim_blocks(&mut self, threshold: Threshold, limit: u64) {
        let len = self.len;
        while let Some(block) = self.blocks.end_mut(End::Front) {
            let left = self.len - block.live as u64;
            let beyond = match threshold {
                Threshold::MaxLen(max_len) => left >= max_len,
                Threshold::MinId(min_id) => block.last < min_id,
            };
            if !beyond || len - left > limit {
                break;
            }
            self.len = left;
            self.bytes -= block.bytes();
            self.blocks.pop(End::Front);
        }
        if self.len < len {
            self.find_first_id();
        }
    }

    /// Deletes the oldest entries that `may_delete` gives up, until `threshold` is met or `last_id` is passed. It stops
    /// before a block whose entries could take it past `limit`. As in Redis, it also stops after a block whose entries
    /// would have been too many for `threshold`, even if some of them were not given up.
    pub(super) fn trim_entries(
        &mut self,
        threshold: Threshold,
        last_id: Id,
        limit: Option<u64>,
        mut may_delete: impl FnMut(Id) -> bool,
    ) {
        let len_before = self.len;
        let mut next = Some(self.first_id).filter(|_| self.len > 0);
        while let Some(start) = next {
            let live = self.live_entries_around(start);
            if limit.is_some_and(|limit| len_before - self.len + live > limit) {
                break;
            }
            let is_last_block = matches!(threshold, Threshold::MaxLen(max_len) if self.len - live < max_len);
            let mut len = self.len;
            let mut last = start;
            let mut met = false;
            self.sweep(start, |id| {
                last = id;
                met = id > last_id || threshold.is_met(len, id);
                if met {
                    Verdict::Stop
                } else if may_delete(id) {
                    len -= 1;
                    Verdict::Delete
                } else {
                    Verdict::Keep
                }
            });
            next = if met || is_last_block { None } else { self.after(last).next().map(|entry| entry.id) };
        }
        self.find_first_id();
    }

    /// How many entries the block of `id` has.
    fn live_entries_around(&self, id: Id) -> u64 {
        self.blocks.walk(&mut Floor(&id), End::Front).next().map_or(0, |block| block.live as u64)
    }

    /// Sweeps the block that would hold `id`, drops it if nothing is left, and counts the deleted.
    fn sweep(&mut self, id: Id, judge: impl FnMut(Id) -> Verdict) -> usize {
        let sweep = |block: &mut Block| {
            let live = block.live;
            block.sweep(judge);
            self.bytes -= if block.live == 0 { block.bytes() } else { 0 };
            (live - block.live, block.live == 0)
        };
        let deleted = if let Some(first) = self.blocks.end_mut(End::Front).filter(|first| id <= first.last) {
            let (deleted, emptied) = sweep(first);
            if emptied {
                self.blocks.pop(End::Front);
            }
            deleted
        } else {
            self.blocks.tree_mut().edit(Floor(&id), |blocks, at, _| {
                let (deleted, emptied) = sweep(&mut blocks[at]);
                if emptied {
                    blocks.remove(at);
                }
                deleted
            })
        };
        self.len -= deleted as u64;
        deleted
    }

    fn find_first_id(&mut self) {
        self.first_id = self.end(End::Front).map_or(Id::MIN, |entry| entry.id);
    }

    /// Whether an entry at or after `id` may have been deleted.
    pub(super) fn has_gap_from(&self, id: Id) -> bool {
        self.len > 0 && self.max_deleted_id != Id::MIN && id <= self.max_deleted_id
    }

    /// How many entries the stream has ever had up to and including `id`, where that can be told.
    pub fn entries_up_to(&self, id: Id) -> Option<u64> {
        if self.entries_added == 0 || (self.len == 0 && id <= self.last_id) {
            return Some(self.entries_added);
        }
        if (id != Id::MIN && id < self.max_deleted_id) || id > self.last_id {
            return None;
        }
        if id == self.last_id {
            return Some(self.entries_added);
        }
        let trimmed = self.entries_added.saturating_sub(self.len);
        (id <= self.first_id && self.max_deleted_id < self.first_id).then(|| trimmed + u64::from(id == self.first_id))
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes + self.block_count() * BLOCK_OVERHEAD_BYTES + self.blocks.memory()
    }
}

impl Threshold {
    /// Whether a stream of `len` entries may keep the entry `id` and all after it.
    fn is_met(self, len: u64, id: Id) -> bool {
        match self {
            Threshold::MaxLen(max_len) => len <= max_len,
            Threshold::MinId(min_id) => id >= min_id,
        }
    }
}

impl Compact for Log {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        self.blocks.compact(cursor, compactor)
    }
}

impl Dismantle for Log {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.blocks.dismantle(budget)
    }
}

unshare_fields!(Log: blocks);
