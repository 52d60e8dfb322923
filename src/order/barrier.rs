//! Keeps admission and the order in step.
//!
//! A request is admitted on its connection's core, under that core's copy of the rules, and gets its
//! ticket a moment later. No change of the rules may come between. So a core raises a flag of its own
//! while it plans, and whoever means to change the rules closes the barrier and waits for the flags to
//! fall. The barrier opens again with the new rules. In the usual case a core only reads one shared word.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::server::Rules;
use crate::sync::{AtomicBool, AtomicU64};

const CLOSED: u64 = 1;

pub(super) struct Barrier {
    /// Twice the number of times that the barrier has opened, plus [`CLOSED`].
    state: CachePadded<AtomicU64>,
    planning: Box<[CachePadded<AtomicBool>]>,
    rules: Mutex<Arc<Rules>>,
}

impl Barrier {
    pub fn new(cores: usize, rules: Rules) -> Barrier {
        let planning = std::iter::repeat_with(CachePadded::default).take(cores).collect();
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
    pub fn enter(&self, core: usize) -> bool {
        self.planning[core].store(true, Ordering::SeqCst);
        let is_open = self.is_open();
        if !is_open {
            self.leave(core);
        }
        is_open
    }

    #[inline]
    pub fn leave(&self, core: usize) {
        self.planning[core].store(false, Ordering::Release);
    }

    /// Closes the barrier, unless someone else has.
    pub fn close(&self) -> bool {
        self.state.fetch_or(CLOSED, Ordering::SeqCst) & CLOSED == 0
    }

    /// Whether everything that was admitted before the barrier closed has its ticket.
    pub fn is_clear(&self) -> bool {
        self.planning.iter().all(|planning| !planning.load(Ordering::SeqCst))
    }

    /// The caller then wakes every core.
    pub fn open(&self, rules: Arc<Rules>) {
        *self.rules.lock() = rules;
        self.state.fetch_add(1, Ordering::SeqCst);
    }
}
