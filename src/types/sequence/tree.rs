//! A copy-on-write B+tree, searched by position or by key.

use smallvec::SmallVec;

use super::{Dismantle, End, Position, Seek, Span};
use crate::fiber;
use crate::memory::Compactor;
use crate::types::compaction::Compact;
use crate::types::{Shared, Unshare};

/// The most items or children in a node. Tests use few, so that their trees are deep.
const FANOUT: usize = if cfg!(test) { 8 } else { 32 };

/// A sequence of items. A clone shares every node, and a write then copies one path.
///
/// No node is empty, and all leaves are at the same depth.
#[derive(Clone)]
pub struct Tree<T: Span> {
    root: Option<Child<T>>,
    len: usize,
}

#[derive(Clone)]
enum Node<T: Span> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

/// A node, with what a search must know of it before entering.
#[derive(Clone)]
struct Child<T: Span> {
    first: T::Key,
    weight: usize,
    node: Shared<Node<T>>,
}

impl<T: Span> Span for Child<T> {
    type Key = T::Key;

    fn key(&self) -> &T::Key {
        &self.first
    }

    fn weight(&self) -> usize {
        self.weight
    }
}

impl<T: Span + Clone> Tree<T> {
    pub const fn new() -> Tree<T> {
        Tree { root: None, len: 0 }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    /// The whole tree as one span.
    pub(super) fn span(&self) -> Option<&impl Span<Key = T::Key>> {
        self.root.as_ref()
    }

    pub fn get(&self, seek: &mut impl Seek<T::Key>) -> Option<&T> {
        let mut node = &*self.root.as_ref()?.node;
        loop {
            match node {
                Node::Leaf(items) => return Some(&items[seek.choose(items)]),
                Node::Branch(children) => node = &children[seek.choose(children)].node,
            }
        }
    }

    /// The item, for a change that keeps its key and its weight.
    pub fn get_mut(&mut self, seek: &mut impl Seek<T::Key>) -> Option<&mut T> {
        let mut node = Shared::make_mut(&mut self.root.as_mut()?.node);
        loop {
            match node {
                Node::Leaf(items) => {
                    let index = seek.choose(items);
                    return Some(&mut items[index]);
                }
                Node::Branch(children) => {
                    let index = seek.choose(children);
                    node = Shared::make_mut(&mut children[index].node);
                }
            }
        }
    }

    /// Hands `change` the leaf that holds the sought item, the item's index in it and the finished
    /// search. It may alter, add and remove a few items. The leaf of an empty tree has none.
    pub fn edit<S: Seek<T::Key>, R>(&mut self, seek: S, change: impl FnOnce(&mut Vec<T>, usize, S) -> R) -> R {
        let counted = |items: &mut Vec<T>, index, seek| {
            self.len -= items.len();
            let result = change(items, index, seek);
            self.len += items.len();
            result
        };
        let Some(root) = &mut self.root else {
            let mut items = Vec::with_capacity(1);
            let result = counted(&mut items, 0, seek);
            self.root = (!items.is_empty()).then(|| Child::new(Node::Leaf(items)));
            return result;
        };
        let result = root.edit(seek, counted);
        match &*root.node {
            node if node.len() == 0 => self.root = None,
            Node::Branch(children) if children.len() == 1 => *root = children[0].clone(),
            node if node.len() > FANOUT => {
                let upper = root.split();
                *root = Child::new(Node::Branch(vec![root.clone(), upper]));
            }
            _ => {}
        }
        result
    }

    pub fn push(&mut self, end: End, item: T) {
        self.edit(end, |items, _, _| items.insert(if end == End::Front { 0 } else { items.len() }, item));
    }

    pub fn pop(&mut self, end: End) -> Option<T> {
        self.edit(end, |items, index, _| (!items.is_empty()).then(|| items.remove(index)))
    }

    /// Walks from the sought item, away from the end `from`.
    pub fn walk<'a>(&'a self, seek: &mut impl Seek<T::Key>, from: End) -> Walk<'a, T> {
        let mut walk = Walk::empty(from);
        if let Some(root) = &self.root {
            walk.descend(&root.node, seek);
        }
        walk
    }

    /// The heap bytes of the nodes, by estimate: they are two-thirds full.
    pub fn memory(&self) -> usize {
        self.root.as_ref().map_or(0, |_| size_of::<Node<T>>() + self.len * size_of::<T>() * 3 / 2)
    }
}

impl<T: Span + Clone> Default for Tree<T> {
    fn default() -> Tree<T> {
        Tree::new()
    }
}

impl<T: Span + Clone> Child<T> {
    fn new(node: Node<T>) -> Child<T> {
        let first = node.first().expect("a new node is not empty").clone();
        Child { first, weight: node.weight(), node: Shared::new(node) }
    }

    /// Leaves this node empty, sparse or overfull for its parent to mend.
    fn edit<S: Seek<T::Key>, R>(&mut self, mut seek: S, change: impl FnOnce(&mut Vec<T>, usize, S) -> R) -> R {
        let node = Shared::make_mut(&mut self.node);
        let result = match node {
            Node::Leaf(items) => {
                let index = seek.choose(items);
                let result = change(items, index, seek);
                self.weight = items.iter().map(Span::weight).sum();
                result
            }
            Node::Branch(children) => {
                let index = seek.choose(children);
                self.weight -= children[index].weight;
                let result = children[index].edit(seek, change);
                self.weight += children[index].weight;
                rebalance(children, index);
                result
            }
        };
        if let Some(first) = node.first() {
            self.first.clone_from(first);
        }
        result
    }

    /// Moves the upper half into a new sibling.
    fn split(&mut self) -> Child<T> {
        fn upper_half<S>(spans: &mut Vec<S>) -> Vec<S> {
            let mut upper = Vec::with_capacity(FANOUT + 1);
            upper.extend(spans.drain(spans.len() / 2..));
            spans.shrink_to_fit();
            upper
        }
        let upper = Child::new(match Shared::make_mut(&mut self.node) {
            Node::Leaf(items) => Node::Leaf(upper_half(items)),
            Node::Branch(children) => Node::Branch(upper_half(children)),
        });
        self.weight -= upper.weight;
        upper
    }

    /// Takes in the contents of the next sibling.
    fn absorb(&mut self, next: Child<T>) {
        self.weight += next.weight;
        match (Shared::make_mut(&mut self.node), Shared::unwrap_or_clone(next.node)) {
            (Node::Leaf(items), Node::Leaf(more)) => items.extend(more),
            (Node::Branch(children), Node::Branch(more)) => children.extend(more),
            _ => unreachable!("siblings are at the same depth"),
        }
    }
}

/// Drops, merges or splits the child at `index`, as its size calls for.
fn rebalance<T: Span + Clone>(children: &mut Vec<Child<T>>, mut index: usize) {
    let len = children[index].node.len();
    if len == 0 {
        children.remove(index);
        return;
    }
    if len < FANOUT / 4 && children.len() > 1 {
        index = index.min(children.len() - 2);
        let next = children.remove(index + 1);
        children[index].absorb(next);
    }
    if children[index].node.len() > FANOUT {
        let upper = children[index].split();
        children.insert(index + 1, upper);
    }
}

impl<T: Span> Node<T> {
    fn len(&self) -> usize {
        match self {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.len(),
        }
    }

    fn first(&self) -> Option<&T::Key> {
        match self {
            Node::Leaf(items) => items.first().map(Span::key),
            Node::Branch(children) => children.first().map(Span::key),
        }
    }

    fn weight(&self) -> usize {
        match self {
            Node::Leaf(items) => items.iter().map(Span::weight).sum(),
            Node::Branch(children) => children.iter().map(Span::weight).sum(),
        }
    }
}

impl<T: Span + Dismantle> Dismantle for Tree<T> {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.root.as_mut().is_none_or(|root| root.dismantle(budget))
    }
}

/// The cursor is a position, and a step is one leaf. Each item takes one call.
impl<T: Span + Compact> Compact for Tree<T> {
    fn compact(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        let root = self.root.as_mut()?;
        let next = root.compact(cursor as usize, compactor);
        (next < root.weight).then_some(next as u64)
    }
}

impl<T: Span + Compact> Child<T> {
    /// Shows the leaf at `position`, and the nodes that start with it. Returns the position after that leaf.
    fn compact(&mut self, position: usize, compactor: &mut Compactor) -> usize {
        if position == 0 {
            compactor.visit(&mut self.node);
        }
        match Shared::get_mut(&mut self.node) {
            Some(Node::Branch(children)) => {
                if position == 0 {
                    compactor.visit(children);
                }
                let mut within = Position(position);
                let index = within.choose(children);
                return position - within.0 + children[index].compact(within.0, compactor);
            }
            Some(Node::Leaf(items)) => {
                compactor.visit(items);
                items.iter_mut().for_each(|item| _ = item.compact(0, compactor));
            }
            None => {}
        }
        self.weight
    }
}

impl<T: Span + Dismantle> Dismantle for Child<T> {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        match Shared::get_mut(&mut self.node) {
            Some(Node::Leaf(items)) => items.dismantle(budget),
            Some(Node::Branch(children)) => children.dismantle(budget),
            // The other holder frees it.
            None => true,
        }
    }
}

impl<T: Dismantle> Dismantle for Vec<T> {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        while let Some(last) = self.last_mut() {
            if *budget == 0 || !last.dismantle(budget) {
                return false;
            }
            self.pop();
            *budget = budget.saturating_sub(1);
        }
        true
    }
}

/// An iterator over a tree's items, in either direction.
pub struct Walk<'a, T: Span> {
    from: End,
    /// The children yet to visit at each level, and the items yet to visit in the current leaf.
    branches: SmallVec<[std::slice::Iter<'a, Child<T>>; 6]>,
    items: std::slice::Iter<'a, T>,
}

impl<'a, T: Span> Walk<'a, T> {
    pub(super) fn empty(from: End) -> Walk<'a, T> {
        Walk { from, branches: SmallVec::new(), items: [].iter() }
    }

    fn descend(&mut self, mut node: &'a Node<T>, seek: &mut impl Seek<T::Key>) {
        while let Node::Branch(children) = node {
            let mut rest = onward(children, seek.choose(children), self.from);
            node = &self.from.next(&mut rest).expect("the chosen child comes first").node;
            self.branches.push(rest);
        }
        if let Node::Leaf(items) = node {
            self.items = onward(items, seek.choose(items), self.from);
        }
    }
}

/// The span at `index` and those that follow it on a walk from the end `from`.
/// An item may be a block of a list or a stream, with hundreds of elements.
const STEPS_PER_SPAN: usize = 32;

fn onward<S>(spans: &[S], index: usize, from: End) -> std::slice::Iter<'_, S> {
    match from {
        End::Front => spans[index..].iter(),
        End::Back => spans[..=index].iter(),
    }
}

impl<'a, T: Span> Iterator for Walk<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        fiber::steps(STEPS_PER_SPAN);
        let mut from = self.from;
        loop {
            if let Some(item) = from.next(&mut self.items) {
                return Some(item);
            }
            match from.next(self.branches.last_mut()?) {
                Some(child) => self.descend(&child.node, &mut from),
                None => self.branches.truncate(self.branches.len() - 1),
            }
        }
    }
}

impl<T: Span + Clone + Unshare> Unshare for Tree<T> {
    fn unshare(&mut self) {
        self.root.unshare();
    }
}

impl<T: Span + Clone + Unshare> Unshare for Child<T> {
    fn unshare(&mut self) {
        match Shared::make_mut(&mut self.node) {
            Node::Leaf(items) => items.unshare(),
            Node::Branch(children) => children.unshare(),
        }
    }
}
