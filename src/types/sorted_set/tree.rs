//! The order of a big sorted set: a copy-on-write B+tree of (score, record) that counts its items.
//!
//! A search only reads, and yields a [`Path`]. Ranks and writes then follow the path without comparing
//! anything, so the tree never needs to see a member. An inner node keys each child by the child's
//! first item, exactly, because the record of a removed item may be reused.

use std::ops::Range;

use super::node::{CAPACITY, Node};
use super::records::Id;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::{Shared, Unshare, unshare_fields};

/// Every node but the root has this many rows or more.
const MIN_ROWS: usize = CAPACITY / 4;
/// Enough for 2^32 items in nodes of `MIN_ROWS`.
const MAX_INNER_LEVELS: usize = 8;
/// A full node gives rows to a neighbour that has this much room, rather than split. So leaves are four
/// fifths full after random inserts, and nine tenths after inserts in order.
const SPARE_ROWS: usize = 10;

type Leaf = Node<(), ()>;
type Inner = Node<u32, ChildRef>;

#[derive(Clone, Default)]
enum ChildRef {
    /// The unused rows of an inner node.
    #[default]
    None,
    Leaf(Shared<Leaf>),
    Inner(Shared<Inner>),
}

/// Says how many of a node's keys, given as scores and records, come before the place that is sought.
pub trait Search: Fn(&[f64], &[Id]) -> usize {}
impl<F: Fn(&[f64], &[Id]) -> usize> Search for F {}

/// The way from the root to a row of a leaf, or to the leaf's end. A write to the tree outdates it.
#[derive(Clone, Copy, Default)]
pub struct Path {
    turns: [u8; MAX_INNER_LEVELS],
    row: usize,
}

impl Path {
    /// The item just before the place that a search found, where that item is known to exist.
    pub fn previous(self) -> Path {
        Path { row: self.row - 1, ..self }
    }

    pub fn shares_leaf_with(self, other: Path) -> bool {
        self.turns == other.turns
    }
}

/// A search that has reached its leaf and asked memory for it. Several may wait at once.
pub struct Approach<'a> {
    path: Path,
    leaf: &'a Leaf,
}

impl Approach<'_> {
    #[inline]
    pub fn finish(self, search: &impl Search) -> Path {
        let (scores, ids) = self.leaf.keys();
        Path { row: search(scores, ids), ..self.path }
    }
}

impl ChildRef {
    #[inline]
    fn keys(&self) -> (&[f64], &[Id]) {
        match self {
            ChildRef::None => (&[], &[]),
            ChildRef::Leaf(leaf) => leaf.keys(),
            ChildRef::Inner(inner) => inner.keys(),
        }
    }

    fn rows(&self) -> usize {
        self.keys().0.len()
    }

    fn count(&self) -> u32 {
        match self {
            ChildRef::Inner(inner) => inner.counts[..inner.len()].iter().sum(),
            _ => self.rows() as u32,
        }
    }

    #[inline]
    fn leaf(&self) -> &Leaf {
        let ChildRef::Leaf(leaf) = self else { unreachable!("a descent ends at a leaf") };
        leaf
    }

    fn empty_sibling(&self) -> ChildRef {
        match self {
            ChildRef::Inner(_) => ChildRef::Inner(Shared::new(Node::new())),
            _ => ChildRef::Leaf(Shared::new(Node::new())),
        }
    }

    /// Adds an item to a leaf that has room.
    fn insert(&mut self, turns: &[u8], row: usize, score: f64, id: Id) {
        match self {
            ChildRef::Leaf(leaf) => Shared::make_mut(leaf).insert(row, (score, id, (), ())),
            ChildRef::Inner(inner) => {
                let inner = Shared::make_mut(inner);
                let turn = usize::from(turns[0]);
                inner.counts[turn] += 1;
                inner.children[turn].insert(&turns[1..], row, score, id);
                if row == 0 {
                    inner.refresh_key(turn);
                }
            }
            ChildRef::None => unreachable!("a path follows rows in use"),
        }
    }

    /// Returns the item's record, and whether any rows moved between nodes.
    fn remove(&mut self, turns: &[u8], row: usize) -> (Id, bool) {
        match self {
            ChildRef::Leaf(leaf) => (Shared::make_mut(leaf).remove(row).1, false),
            ChildRef::Inner(inner) => {
                let inner = Shared::make_mut(inner);
                let turn = usize::from(turns[0]);
                inner.counts[turn] -= 1;
                let (id, reshaped) = inner.children[turn].remove(&turns[1..], row);
                if row == 0 {
                    inner.refresh_key(turn);
                }
                let starved = inner.children[turn].rows() < MIN_ROWS;
                if starved {
                    inner.refill(turn);
                }
                (id, reshaped || starved)
            }
            ChildRef::None => unreachable!("a path follows rows in use"),
        }
    }

    /// Relieves the lowest full node on a path whose parent can help. Fails if this node must go first.
    fn make_room(&mut self, turns: &[u8]) -> bool {
        let ChildRef::Inner(inner) = self else { return false };
        let inner = Shared::make_mut(inner);
        let turn = usize::from(turns[0]);
        inner.children[turn].make_room(&turns[1..]) || inner.relieve(turn)
    }

    /// Shows the leaf that holds `rank`, and the nodes that start with it. Returns the rank after that leaf.
    fn compact(&mut self, rank: u32, compactor: &mut Compactor) -> Option<u32> {
        let inner = match self {
            ChildRef::None => return None,
            ChildRef::Leaf(leaf) => return compactor.enter(leaf).map(|leaf| leaf.len() as u32),
            ChildRef::Inner(inner) if rank == 0 => compactor.enter(inner)?,
            ChildRef::Inner(inner) => Shared::get_mut(inner)?,
        };
        let rows = inner.len();
        let mut before = 0;
        for (child, &count) in inner.children.iter_mut().zip(&inner.counts[..rows]) {
            if rank - before < count {
                return Some(before + child.compact(rank - before, compactor).unwrap_or(count));
            }
            before += count;
        }
        None
    }

    /// Frees the last of the nodes just above the leaves, and returns whether this node is then spent.
    fn dismantle(&mut self) -> bool {
        let ChildRef::Inner(inner) = self else { return true };
        let Some(inner) = Shared::get_mut(inner) else { return true };
        let Some(last) = inner.len().checked_sub(1) else { return true };
        if matches!(inner.children[last], ChildRef::Leaf(_)) {
            return true;
        }
        if inner.children[last].dismantle() {
            inner.remove(last);
        }
        false
    }
}

impl Inner {
    fn refresh_key(&mut self, child: usize) {
        let (scores, ids) = self.children[child].keys();
        self.scores[child] = scores[0];
        self.ids[child] = ids[0];
    }

    /// Deals the rows of children `left` and `left + 1` afresh: all to the first if `merge`, else evenly.
    fn deal(&mut self, left: usize, merge: bool) {
        let rows = self.children[left].rows() + self.children[left + 1].rows();
        let kept = if merge { rows } else { rows / 2 };
        match &mut self.children[left..] {
            [ChildRef::Leaf(left), ChildRef::Leaf(right), ..] => {
                Shared::make_mut(left).rebalance(Shared::make_mut(right), kept)
            }
            [ChildRef::Inner(left), ChildRef::Inner(right), ..] => {
                Shared::make_mut(left).rebalance(Shared::make_mut(right), kept)
            }
            _ => unreachable!("neighbours are of one height"),
        }
        if merge {
            self.remove(left + 1);
        }
        for child in left..=left + usize::from(!merge) {
            self.counts[child] = self.children[child].count();
            self.refresh_key(child);
        }
    }

    fn refill(&mut self, child: usize) {
        let left = child.saturating_sub(1);
        self.deal(left, self.children[left].rows() + self.children[left + 1].rows() <= CAPACITY - SPARE_ROWS);
    }

    /// Makes room in a full child, unless that needs a row here and there is none.
    fn relieve(&mut self, child: usize) -> bool {
        let has_room = |neighbour: usize| self.children[neighbour].rows() <= CAPACITY - SPARE_ROWS;
        if child > 0 && has_room(child - 1) {
            self.deal(child - 1, false);
        } else if child + 1 < self.len() && has_room(child + 1) {
            self.deal(child, false);
        } else if self.len() < CAPACITY {
            self.insert(child + 1, (0.0, 0, 0, self.children[child].empty_sibling()));
            self.deal(child, false);
        } else {
            return false;
        }
        true
    }

    /// The child that holds the item of this rank, and the item's rank within it.
    #[inline]
    fn child_at(&self, mut rank: usize) -> (usize, usize) {
        let mut child = 0;
        while rank >= self.counts[child] as usize {
            rank -= self.counts[child] as usize;
            child += 1;
        }
        (child, rank)
    }
}

#[derive(Clone)]
pub struct Tree {
    root: ChildRef,
    len: usize,
}

impl Tree {
    pub fn new() -> Tree {
        Tree { root: ChildRef::Leaf(Shared::new(Node::new())), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Goes down to a leaf, asking `turn` for the way at each inner node.
    #[inline]
    fn descend(&self, mut turn: impl FnMut(&Inner, usize) -> usize) -> Approach<'_> {
        let mut link = &self.root;
        let mut path = Path::default();
        let mut level = 0;
        while let ChildRef::Inner(inner) = link {
            let child = turn(inner, level);
            path.turns[level] = child as u8;
            link = &inner.children[child];
            level += 1;
        }
        Approach { path, leaf: link.leaf() }
    }

    #[inline]
    pub fn approach(&self, search: &impl Search) -> Approach<'_> {
        let approach = self.descend(|inner, level| {
            // The top two levels are few enough to stay in the cache.
            if level >= 2 {
                inner.prefetch();
            }
            let (scores, ids) = inner.keys();
            search(scores, ids).saturating_sub(1)
        });
        approach.leaf.prefetch();
        approach
    }

    #[inline]
    pub fn find(&self, search: &impl Search) -> Path {
        self.approach(search).finish(search)
    }

    /// How many items come before the end of the path.
    pub fn rank(&self, path: Path) -> usize {
        let mut rank = path.row;
        self.descend(|inner, level| {
            let turn = usize::from(path.turns[level]);
            rank += inner.counts[..turn].iter().sum::<u32>() as usize;
            turn
        });
        rank
    }

    fn select(&self, mut rank: usize) -> (Path, &Leaf) {
        let Approach { path, leaf } = self.descend(|inner, _| {
            let child;
            (child, rank) = inner.child_at(rank);
            child
        });
        (Path { row: rank, ..path }, leaf)
    }

    pub fn path_to(&self, rank: usize) -> Path {
        self.select(rank).0
    }

    /// The records of as many of the first of `ranks`, or of the last, as share a leaf. There is one at least.
    pub fn run(&self, ranks: Range<usize>, from_end: bool) -> &[Id] {
        let (Path { row, .. }, leaf) = self.select(if from_end { ranks.end - 1 } else { ranks.start });
        let rows = if from_end {
            (row + 1).saturating_sub(ranks.len())..row + 1
        } else {
            row..leaf.len().min(row + ranks.len())
        };
        &leaf.ids[rows]
    }

    /// Adds an item at `path`, which is what `search` finds.
    pub fn insert(&mut self, mut path: Path, search: &impl Search, score: f64, id: Id) {
        while self.descend(|_, level| path.turns[level].into()).leaf.len() == CAPACITY {
            if !self.root.make_room(&path.turns) {
                let mut root = Inner::new();
                root.insert(0, (0.0, 0, 0, std::mem::take(&mut self.root)));
                root.relieve(0);
                self.root = ChildRef::Inner(Shared::new(root));
            }
            path = self.find(search);
        }
        self.root.insert(&path.turns, path.row, score, id);
        self.len += 1;
    }

    /// Removes an item. Returns its record, and whether paths to other leaves are outdated too.
    pub fn remove(&mut self, path: Path) -> (Id, bool) {
        let removed = self.root.remove(&path.turns, path.row);
        self.len -= 1;
        if let ChildRef::Inner(root) = &self.root
            && root.len() == 1
        {
            self.root = root.children[0].clone();
        }
        removed
    }

    /// An estimate, from the usual fill.
    pub fn memory(&self) -> usize {
        (self.len * 4 / 3).div_ceil(CAPACITY) * (size_of::<Leaf>() + size_of::<Inner>() / (CAPACITY / 2))
    }

    pub fn dismantle(&mut self) -> bool {
        self.root.dismantle()
    }
}

impl Compact for Tree {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        let next = self.root.compact(cursor.try_into().ok()?, compactor)?;
        Some(next.into()).filter(|&next| next > cursor && next < self.len as u64)
    }
}

unshare_fields!(Tree: root);

impl Unshare for ChildRef {
    fn unshare(&mut self) {
        match self {
            ChildRef::None => {}
            ChildRef::Leaf(leaf) => _ = Shared::make_mut(leaf),
            ChildRef::Inner(inner) => Shared::make_mut(inner).children.unshare(),
        }
    }
}
