//! What cores hand work to each other with. With the feature `loom` these are loom's, so that `tests/loom` can run the
//! real order in every interleaving, and with every stale read that the memory model allows.

mod mpsc_stack;

pub use mpsc_stack::{MpscStack, SpareNodes};

#[cfg(not(feature = "loom"))]
pub use {
    crossbeam_queue::SegQueue,
    crossbeam_utils::atomic::AtomicCell,
    parking_lot::Mutex,
    std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, fence},
};

/// Stands beside a count that loom cannot see, such as an `Arc`'s, and tells it what each use of that orders.
#[derive(Default)]
pub struct CountWitness(#[cfg(feature = "loom")] AtomicU64);

impl CountWitness {
    #[inline(always)]
    pub fn note_use(&self) {
        #[cfg(feature = "loom")]
        self.0.fetch_add(1, std::sync::atomic::Ordering::AcqRel);
    }
}

#[cfg(feature = "loom")]
pub use modelled::{AtomicBool, AtomicCell, AtomicPtr, AtomicU64, Mutex, SegQueue, fence};

#[cfg(feature = "loom")]
mod modelled {
    use std::collections::VecDeque;
    use std::sync::atomic::Ordering::{self, AcqRel, Acquire, SeqCst};

    use loom::sync::atomic::AtomicUsize;
    pub use loom::sync::atomic::{AtomicPtr, fence};

    /// Loom knows sequential consistency only as a fence, so a load that asks for it is given one. It also leaves a store
    /// unordered against another thread's swap, as no memory does, so a store is a swap here.
    macro_rules! atomic {
        ($name:ident, $value:ty) => {
            #[derive(Default)]
            pub struct $name(loom::sync::atomic::$name);

            impl $name {
                pub fn new(value: $value) -> $name {
                    $name(value.into())
                }

                pub fn load(&self, ordering: Ordering) -> $value {
                    if ordering == SeqCst {
                        fence(SeqCst);
                    }
                    self.0.load(ordering)
                }

                pub fn store(&self, value: $value, ordering: Ordering) {
                    self.0.swap(value, ordering);
                }
            }

            impl std::ops::Deref for $name {
                type Target = loom::sync::atomic::$name;

                fn deref(&self) -> &Self::Target {
                    &self.0
                }
            }
        };
    }

    atomic!(AtomicBool, bool);
    atomic!(AtomicU64, u64);

    /// For a lock that is held across one of the operations here, at which loom may switch threads.
    #[derive(Default)]
    pub struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Mutex<T> {
            Mutex(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
            self.0.lock().expect("a panic ends the model")
        }
    }

    /// As crossbeam's, it counts pushes and pops, and may seem empty to a thread that has not heard of a push.
    /// Loom switches threads only at its own operations, so the lock is never contended.
    pub struct SegQueue<T> {
        pushes: AtomicUsize,
        items: parking_lot::Mutex<(usize, VecDeque<T>)>,
    }

    impl<T> Default for SegQueue<T> {
        fn default() -> SegQueue<T> {
            SegQueue { pushes: AtomicUsize::new(0), items: Default::default() }
        }
    }

    impl<T> SegQueue<T> {
        pub fn new() -> SegQueue<T> {
            SegQueue::default()
        }

        pub fn push(&self, item: T) {
            self.pushes.fetch_add(1, AcqRel);
            self.items.lock().1.push_back(item);
        }

        pub fn is_empty(&self) -> bool {
            let pushes = self.pushes.load(Acquire);
            pushes <= self.items.lock().0
        }

        /// One thread at a time may call this, as is so for every queue of the order.
        pub fn pop(&self) -> Option<T> {
            (!self.is_empty()).then(|| {
                let (pops, items) = &mut *self.items.lock();
                *pops += 1;
                items.pop_front().expect("an item is there once it is counted")
            })
        }
    }

    /// Stricter than crossbeam's: it orders nothing itself, and loom fails any two uses that nothing else orders.
    pub struct AtomicCell<T> {
        uses: parking_lot::Mutex<loom::cell::Cell<()>>,
        value: parking_lot::Mutex<T>,
    }

    impl<T: Default> AtomicCell<T> {
        pub fn new(value: T) -> AtomicCell<T> {
            AtomicCell { uses: Default::default(), value: value.into() }
        }

        pub fn store(&self, value: T) {
            self.uses.lock().set(());
            *self.value.lock() = value;
        }

        pub fn take(&self) -> T {
            self.uses.lock().set(());
            std::mem::take(&mut self.value.lock())
        }
    }
}
