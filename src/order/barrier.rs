//! Keeps admission and the order in step.
//!
//! A request is admitted on its connection's core, under that core's copy of the rules, and gets its
//! ticket a moment later. No change of the rules may come between. So a core raises a flag of its own
//! while it plans, and whoever means to change the rules closes the barrier and waits for the flags to
//! fall. The barrier opens again with the new rules. In the usual case a core only reads one shared word.
//!
//! A change that makes no admitted request wrong needs no closing. The flag says which rules the core plans under, so
//! whoever has made such a change can tell when all that went by the old ones has its ticket.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;

use crate::server::Rules;
use crate::sync::{AtomicU64, Mutex};

const CLOSED: u64 = 1;
const NOT_PLANNING: u64 = u64::MAX;

pub(super) struct Barrier {
    /// Twice the number of times that the rules may have changed, plus [`CLOSED`].
    state: CachePadded<AtomicU64>,
    /// For each core, an epoch no later than that of the rules which it plans under.
    planning: Box<[CachePadded<AtomicU64>]>,
    rules: Mutex<Arc<Rules>>,
}

impl Barrier {
    pub fn new(cores: usize, rules: Rules) -> Barrier {
        let planning = std::iter::repeat_with(|| AtomicU64::new(NOT_PLANNING).into()).take(cores).collect();
        Barrier { state: CachePadded::default(), planning, rules: Mutex::new(Arc::new(rules)) }
    }

    /// Changes whenever the rules may have.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.state.load(Ordering::Acquire) >> 1
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rules.lock().clone()
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.state.load(Ordering::SeqCst) & CLOSED == 0
    }

    /// Lets `core` plan until it leaves, unless the barrier is closed.
    #[inline]
    pub fn enter(&self, core: usize, epoch: u64) -> bool {
        self.planning[core].store(epoch, Ordering::SeqCst);
        let is_open = self.is_open();
        if !is_open {
            self.leave(core);
        }
        is_open
    }

    #[inline]
    pub fn leave(&self, core: usize) {
        self.planning[core].store(NOT_PLANNING, Ordering::Release);
    }

    /// Closes the barrier, unless someone else has.
    pub fn close(&self) -> bool {
        self.state.fetch_or(CLOSED, Ordering::SeqCst) & CLOSED == 0
    }

    /// Whether everything that was admitted before the barrier closed has its ticket.
    pub fn is_clear(&self) -> bool {
        self.is_clear_before(NOT_PLANNING)
    }

    /// Whether everything that was admitted under rules older than `epoch` has its ticket.
    pub fn is_clear_before(&self, epoch: u64) -> bool {
        self.planning.iter().all(|planning| planning.load(Ordering::SeqCst) >= epoch)
    }

    /// Changes the rules for the plannings to come, and returns their epoch. It fails if the barrier is closed.
    pub fn amend(&self, change: impl FnOnce(&mut Rules)) -> Option<u64> {
        let mut rules = self.rules.lock();
        let next = |state| (state & CLOSED == 0).then_some(state + 2);
        let state = self.state.fetch_update(Ordering::SeqCst, Ordering::SeqCst, next).ok()?;
        change(Arc::make_mut(&mut rules));
        Some((state >> 1) + 1)
    }

    /// The caller then wakes every core.
    pub fn open(&self, rules: Arc<Rules>) {
        *self.rules.lock() = rules;
        self.state.fetch_add(1, Ordering::SeqCst);
    }
}
