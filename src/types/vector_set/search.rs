//! Finding the nodes that are nearest to a vector, along the links or by looking at all.
//!
//! A search mostly waits for memory. So it first asks for the vectors of all a node's new neighbours, and then measures
//! them, and the misses overlap.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashSet;

use super::Slot;
use super::graph::Graph;
use super::links::Layer;
use crate::fiber;
use crate::memory::prefetch;

const CACHE_LINE_BYTES: usize = 64;
/// The processor fetches the rest of a longer vector by itself.
const MAX_PREFETCHED_BYTES: usize = 1536;
/// Up to this many nodes for each that is wanted, it is quicker to measure all of them than to follow links.
const SCANNED_PER_WANTED: usize = 4;

/// A node and its distance from something, which are ordered by the distance and then by the slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Near(i64);

impl Near {
    #[inline]
    fn new(distance: f32, slot: Slot) -> Near {
        Near(i64::from(flip_if_negative(distance.to_bits() as i32)) << 32 | i64::from(slot))
    }

    #[inline]
    pub fn slot(self) -> Slot {
        self.0 as Slot
    }

    #[inline]
    pub fn distance(self) -> f32 {
        f32::from_bits(flip_if_negative((self.0 >> 32) as i32) as u32)
    }

    #[inline]
    pub(super) fn is_nearer_than(self, other: Near) -> bool {
        self.0 >> 32 < other.0 >> 32
    }
}

/// Makes the bits of floats compare as the floats do, and undoes that.
#[inline]
fn flip_if_negative(bits: i32) -> i32 {
    if bits < 0 { bits ^ i32::MAX } else { bits }
}

/// How much a search is to find, and how hard it tries.
#[derive(Clone, Copy)]
pub struct Scope {
    /// The most nodes that it returns.
    pub count: usize,
    /// How many of the nearest it keeps while it looks: `ef` in the paper. At least `count`.
    pub breadth: usize,
    /// The most nodes whose links it follows.
    pub max_visits: usize,
    /// Whether it must look at every node.
    pub is_exact: bool,
}

impl Scope {
    pub fn of(count: usize) -> Scope {
        Scope { count, breadth: count, max_visits: usize::MAX, is_exact: false }
    }

    pub(super) fn scans(self, nodes: usize) -> bool {
        self.is_exact || nodes <= self.breadth.saturating_mul(SCANNED_PER_WANTED).min(self.max_visits)
    }
}

/// The nearest nodes so far.
struct Nearest {
    heap: BinaryHeap<Near>,
    room: usize,
}

impl Nearest {
    fn new(room: usize, nodes: usize) -> Nearest {
        Nearest { heap: BinaryHeap::with_capacity(room.min(nodes)), room }
    }

    /// The node that a newcomer must beat, if there is no room for one more.
    #[inline]
    fn bar(&self) -> Option<Near> {
        self.heap.peek().copied().filter(|_| self.heap.len() == self.room)
    }

    #[inline]
    fn wants(&self, node: Near) -> bool {
        self.bar().is_none_or(|bar| node.is_nearer_than(bar))
    }

    #[inline]
    fn add(&mut self, node: Near) {
        if self.heap.len() < self.room {
            self.heap.push(node);
        } else if let Some(mut farthest) = self.heap.peek_mut() {
            *farthest = node;
        }
    }

    /// The first `count`, from the nearest on.
    fn into_sorted(self, count: usize) -> Vec<Near> {
        let mut heap: BinaryHeap<_> = fiber::stepping(self.heap.into_iter()).map(Reverse).collect();
        let sorted = std::iter::from_fn(|| heap.pop()).map(|Reverse(node)| node);
        sorted.take(count).inspect(|_| fiber::steps(4)).collect()
    }
}

/// The nodes that a search has met.
enum Seen {
    Bits(Vec<u64>),
    /// For a graph so big that to clear a bit for each node would be a good part of the search.
    Slots(HashSet<Slot>),
}

impl Seen {
    fn new(nodes: usize, breadth: usize) -> Seen {
        match nodes / 8192 <= breadth {
            true => Seen::Bits(vec![0; nodes.div_ceil(64)]),
            false => Seen::Slots(HashSet::with_capacity(breadth * 32)),
        }
    }

    /// Says whether the node is new.
    #[inline]
    fn insert(&mut self, slot: Slot) -> bool {
        match self {
            Seen::Bits(words) => {
                let word = &mut words[slot as usize / 64];
                let bit = 1 << (slot % 64);
                std::mem::replace(word, *word | bit) & bit == 0
            }
            Seen::Slots(slots) => slots.insert(slot),
        }
    }
}

impl Graph {
    /// The nearest nodes to a record among those that `accepts` takes, from the nearest on.
    pub fn search(&self, target: &[u8], scope: Scope, mut accepts: impl FnMut(Slot) -> bool) -> Vec<Near> {
        if !scope.scans(self.len()) {
            return self.explore(target, 0, self.descend(target, 0), scope, accepts);
        }
        let mut nearest = Nearest::new(scope.count, self.len());
        for slot in 0..self.len() as Slot {
            let node = self.measure(target, slot);
            if nearest.wants(node) && accepts(slot) {
                nearest.add(node);
            }
        }
        nearest.into_sorted(scope.count)
    }

    #[inline]
    pub fn measure(&self, target: &[u8], slot: Slot) -> Near {
        fiber::steps(self.encoding.steps_per_distance());
        Near::new(self.encoding.distance(target, self.record(slot)), slot)
    }

    pub fn measure_all<'a>(&'a self, target: &'a [u8], slots: &'a [Slot]) -> impl Iterator<Item = Near> {
        for &slot in slots {
            prefetch_lines(self.record(slot));
        }
        slots.iter().map(|&slot| self.measure(target, slot))
    }

    /// Walks greedily through each layer above `layer`, to a node that is a good start in that one.
    pub(super) fn descend(&self, target: &[u8], layer: Layer) -> Near {
        let (top, entry) = self.links.entry();
        let mut here = self.measure(target, entry);
        for layer in (layer + 1..=top).rev() {
            while let Some(next) = self.measure_all(target, self.links.get(layer, here.slot())).min()
                && next.is_nearer_than(here)
            {
                here = next;
            }
        }
        here
    }

    /// Follows links in one layer, always from the nearest node that it has not visited, until that is too far.
    pub(super) fn explore(
        &self,
        target: &[u8],
        layer: Layer,
        start: Near,
        scope: Scope,
        mut accepts: impl FnMut(Slot) -> bool,
    ) -> Vec<Near> {
        let mut nearest = Nearest::new(scope.breadth, self.len());
        let mut seen = Seen::new(self.len(), scope.breadth);
        let mut unvisited = BinaryHeap::from([Reverse(start)]);
        let (mut fresh, mut measured) = (Vec::new(), Vec::new());
        seen.insert(start.slot());
        if accepts(start.slot()) {
            nearest.add(start);
        }
        for _ in 0..scope.max_visits {
            let Some(Reverse(here)) = unvisited.pop() else { break };
            if nearest.bar().is_some_and(|bar| bar.is_nearer_than(here)) {
                break;
            }
            let links = self.links.get(layer, here.slot());
            fiber::step_over(size_of_val(links));
            keep_unseen(links, &mut seen, &mut fresh);
            // All are measured before any is judged, so that a mispredicted branch wastes no arithmetic.
            measured.extend(self.measure_all(target, &fresh));
            for node in measured.drain(..) {
                if nearest.wants(node) {
                    prefetch_lines(self.links.bottom_record(node.slot()));
                    unvisited.push(Reverse(node));
                    if accepts(node.slot()) {
                        nearest.add(node);
                    }
                }
            }
        }
        nearest.into_sorted(scope.count)
    }
}

/// Whether a neighbour is new cannot be predicted, so this does not branch on it.
#[inline]
fn keep_unseen(links: &[Slot], seen: &mut Seen, fresh: &mut Vec<Slot>) {
    fresh.resize(links.len(), 0);
    let mut count = 0;
    for &slot in links {
        fresh[count] = slot;
        count += usize::from(seen.insert(slot));
    }
    fresh.truncate(count);
}

#[inline]
fn prefetch_lines<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    let bytes = size_of_val(items).min(MAX_PREFETCHED_BYTES);
    for offset in (0..bytes).step_by(CACHE_LINE_BYTES) {
        prefetch(start.wrapping_add(offset));
    }
    prefetch(start.wrapping_add(bytes - 1));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_seen_report_each_node_once() {
        let (bits, slots) = (Seen::new(100_000, 100), Seen::new(100_000, 1));
        assert!(matches!((&bits, &slots), (Seen::Bits(_), Seen::Slots(_))));
        for mut seen in [bits, slots] {
            let mut fresh = Vec::new();
            keep_unseen(&[0, 64, 99_999], &mut seen, &mut fresh);
            keep_unseen(&[64, 63, 99_999, 1], &mut seen, &mut fresh);
            assert_eq!(fresh, [63, 1]);
        }
    }
}
