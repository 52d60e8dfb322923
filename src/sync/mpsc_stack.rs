//! A list that any core adds to, and that one core at a time empties, in no particular order.
//!
//! To add is one atomic operation, and to empty is one more, however much there is. Nothing is allocated once a core is
//! warm: it keeps the nodes that it has emptied for its own additions.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::AtomicPtr;

const MAX_SPARE_NODES: usize = 128;

/// Aligned, so that no two cores write to one line.
#[repr(align(64))]
struct Node<T> {
    next: *mut Node<T>,
    value: Option<T>,
}

// SAFETY: `next` is followed only while the node is in a stack, which owns both.
unsafe impl<T: Send> Send for Node<T> {}

/// One core's empty nodes.
pub struct SpareNodes<T>(Vec<Box<Node<T>>>);

impl<T> Default for SpareNodes<T> {
    fn default() -> SpareNodes<T> {
        SpareNodes(Vec::new())
    }
}

pub struct MpscStack<T> {
    top: AtomicPtr<Node<T>>,
    owns: PhantomData<Box<Node<T>>>,
}

// SAFETY: a value is only ever moved through it, from one thread to one other.
unsafe impl<T: Send> Sync for MpscStack<T> {}

impl<T> Default for MpscStack<T> {
    fn default() -> MpscStack<T> {
        MpscStack { top: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }
}

impl<T> MpscStack<T> {
    #[inline]
    pub fn push(&self, value: T, spare: &mut SpareNodes<T>) {
        let mut node = spare.0.pop().unwrap_or_else(|| Box::new(Node { next: ptr::null_mut(), value: None }));
        node.value = Some(value);
        let node = Box::into_raw(node);
        // To guess that it is empty, rather than look, fetches the line only once.
        let mut top = ptr::null_mut();
        loop {
            // SAFETY: the node is ours until the exchange succeeds.
            unsafe { (*node).next = top };
            match self.top.compare_exchange(top, node, Release, Relaxed) {
                Ok(_) => return,
                Err(found) => top = found,
            }
        }
    }

    /// Takes out all that is known to have been pushed.
    #[inline]
    pub fn drain(&self, spare: &mut SpareNodes<T>, mut take: impl FnMut(T)) {
        if self.top.load(Relaxed).is_null() {
            return;
        }
        let mut next = self.top.swap(ptr::null_mut(), Acquire);
        while !next.is_null() {
            // SAFETY: each node came from `Box::into_raw` in a push, and the swap has made the whole chain ours.
            let mut node = unsafe { Box::from_raw(next) };
            next = node.next;
            take(node.value.take().expect("a node in a stack has a value"));
            if spare.0.len() < MAX_SPARE_NODES {
                spare.0.push(node);
            }
        }
    }
}

impl<T> Drop for MpscStack<T> {
    fn drop(&mut self) {
        self.drain(&mut SpareNodes::default(), drop);
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn each_value_of_many_threads_comes_out_once() {
        let stack = MpscStack::default();
        let mut taken = Vec::new();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                let stack = &stack;
                scope.spawn(move || (0..1000).for_each(|n| stack.push(4 * n + thread, &mut SpareNodes::default())));
            }
            let mut spare = SpareNodes::default();
            while taken.len() < 4000 {
                stack.drain(&mut spare, |value| taken.push(value));
            }
        });
        taken.sort_unstable();
        assert!(taken.into_iter().eq(0..4000));
    }

    #[test]
    fn what_is_left_is_dropped_with_the_stack() {
        let value = Arc::new(());
        let stack = MpscStack::default();
        stack.push(value.clone(), &mut SpareNodes::default());
        assert_eq!(Arc::strong_count(&value), 2);
        drop(stack);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}
