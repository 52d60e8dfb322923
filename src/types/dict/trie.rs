//! The way from a hash to its segment: a trie whose branches are small directories of extendible hashing.

use super::segment::Segment;
use crate::memory::Compactor;
use crate::types::{Shared, Unshare, unshare_fields};

const BRANCH_BITS: u32 = 8;
const FANOUT: usize = 1 << BRANCH_BITS;

#[derive(Clone)]
pub(super) enum Node {
    Segment(Segment),
    Branch { branch: Shared<Branch>, len: usize },
}

/// Routes by one byte of the hash. A child that needs fewer bits than that has a run of routes.
#[derive(Clone)]
pub(super) struct Branch {
    /// How many leading bits of the hash were spent on the way here.
    depth: u32,
    /// In the order of their hashes.
    children: Vec<Node>,
    routes: [u8; FANOUT],
}

impl Node {
    pub fn len(&self) -> usize {
        match self {
            Node::Segment(segment) => segment.len(),
            Node::Branch { len, .. } => *len,
        }
    }

    #[inline]
    pub fn segment(&self, hash: u64) -> &Segment {
        let mut node = self;
        loop {
            match node {
                Node::Segment(segment) => return segment,
                Node::Branch { branch, .. } => node = &branch.children[branch.child_of(hash)],
            }
        }
    }

    /// The segment that holds the record with this many before it.
    pub fn segment_at(&self, mut rank: usize) -> &Segment {
        match self {
            Node::Segment(segment) => segment,
            Node::Branch { branch, .. } => {
                let mut children = branch.children.iter();
                let holder = children.find(|child| rank.checked_sub(child.len()).map(|rest| rank = rest).is_none());
                holder.expect("a branch counts its children's records").segment_at(rank)
            }
        }
    }

    /// Returns whether the key is new. Like [`Node::remove`], it keeps the table's count of bytes.
    #[inline]
    pub fn insert(&mut self, hash: u64, key: &[u8], value: &[u8], memory: &mut usize) -> bool {
        match self {
            Node::Segment(segment) if !segment.is_full() => {
                let before = segment.memory();
                let added = segment.insert(hash, key, value);
                *memory = *memory + segment.memory() - before;
                added
            }
            Node::Segment(segment) => {
                let depth = segment.depth();
                let len = segment.len();
                let branch = Branch { depth, children: vec![self.clone()], routes: [0; FANOUT] };
                *self = Node::Branch { branch: Shared::new(branch), len };
                *memory += size_of::<Branch>() + size_of::<Node>();
                self.insert(hash, key, value, memory)
            }
            Node::Branch { branch, len } => {
                let added = Shared::make_mut(branch).roomy_child(hash, memory).insert(hash, key, value, memory);
                *len += usize::from(added);
                added
            }
        }
    }

    pub fn remove(&mut self, hash: u64, key: &[u8], memory: &mut usize) -> bool {
        match self {
            Node::Segment(segment) => {
                let before = segment.memory();
                let removed = segment.remove(hash, key);
                *memory = *memory + segment.memory() - before;
                removed
            }
            Node::Branch { branch, len } => {
                let branch = Shared::make_mut(branch);
                let at = branch.child_of(hash);
                if !branch.children[at].remove(hash, key, memory) {
                    return false;
                }
                *len -= 1;
                while branch.merge(hash, memory) {}
                if let [only] = &branch.children[..] {
                    *self = only.clone();
                    *memory -= size_of::<Branch>() + size_of::<Node>();
                }
                true
            }
        }
    }

    /// Shows the segment for `hash`, and the branches that start with it.
    pub fn compact(&mut self, hash: u64, compactor: &mut Compactor) {
        match self {
            Node::Segment(segment) => segment.compact(compactor),
            Node::Branch { branch, .. } => {
                if hash << branch.depth == 0
                    && let Some(branch) = compactor.enter(branch)
                {
                    compactor.visit(&mut branch.children);
                }
                if let Some(branch) = Shared::get_mut(branch) {
                    let at = branch.child_of(hash);
                    branch.children[at].compact(hash, compactor);
                }
            }
        }
    }

    /// Frees segments until `budget` of them are gone, and returns whether the rest is cheap to drop.
    pub fn dismantle(&mut self, budget: &mut usize) -> bool {
        let Node::Branch { branch, .. } = self else { return true };
        let Some(branch) = Shared::get_mut(branch) else { return true };
        while let Some(last) = branch.children.last_mut() {
            if *budget == 0 || !last.dismantle(budget) {
                return false;
            }
            branch.children.pop();
            *budget = budget.saturating_sub(1);
        }
        true
    }
}

impl Branch {
    #[inline]
    fn route(&self, hash: u64) -> usize {
        ((hash << self.depth) >> (u64::BITS - BRANCH_BITS)) as usize
    }

    #[inline]
    fn child_of(&self, hash: u64) -> usize {
        self.routes[self.route(hash)].into()
    }

    /// How many routes lead to a child segment.
    fn run_len(&self, segment: &Segment) -> usize {
        FANOUT >> (segment.depth() - self.depth)
    }

    /// The child for `hash`, after any splits that this branch can make to give it room.
    #[inline]
    fn roomy_child(&mut self, hash: u64, memory: &mut usize) -> &mut Node {
        loop {
            let at = self.child_of(hash);
            match &self.children[at] {
                Node::Segment(segment) if segment.is_full() && self.run_len(segment) > 1 => self.split(hash, memory),
                _ => return &mut self.children[at],
            }
        }
    }

    #[cold]
    fn split(&mut self, hash: u64, memory: &mut usize) {
        let at = self.child_of(hash);
        let whole = self.children[at].segment(hash);
        let run_len = self.run_len(whole);
        let halves = whole.split();
        *memory = *memory + size_of::<Node>() + halves[0].memory() + halves[1].memory() - whole.memory();
        self.children.splice(at..=at, halves.map(Node::Segment));
        let upper_start = self.route(hash) / run_len * run_len + run_len / 2;
        self.routes[upper_start..].iter_mut().for_each(|child| *child += 1);
    }

    /// Joins the segment for `hash` with its sibling if both are sparse, and returns whether it did.
    fn merge(&mut self, hash: u64, memory: &mut usize) -> bool {
        let route = self.route(hash);
        let at = self.child_of(hash);
        let Node::Segment(segment) = &self.children[at] else { return false };
        let run_len = self.run_len(segment);
        let Some(sibling_at) = self.routes.get(route ^ run_len).map(|&child| usize::from(child)) else { return false };
        let sibling = match &self.children[sibling_at] {
            Node::Segment(sibling) if segment.should_merge(sibling) => sibling,
            _ => return false,
        };
        let whole = Segment::join(segment.depth() - 1, &[segment, sibling]);
        *memory = *memory + whole.memory() - segment.memory() - sibling.memory() - size_of::<Node>();
        let lower_at = at.min(sibling_at);
        self.children.splice(lower_at..lower_at + 2, [Node::Segment(whole)]);
        let upper_start = (route | run_len) / run_len * run_len;
        self.routes[upper_start..].iter_mut().for_each(|child| *child -= 1);
        true
    }
}

unshare_fields!(Branch: children);

impl Unshare for Node {
    fn unshare(&mut self) {
        match self {
            Node::Segment(segment) => segment.unshare(),
            Node::Branch { branch, .. } => branch.unshare(),
        }
    }
}
