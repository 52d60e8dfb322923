//! Calls off a snapshot, from any thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Cancel(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_cancelled: AtomicBool,
    /// The snapshot's reader, while it waits for the shards.
    reader: Mutex<Option<Waker>>,
}

impl Cancel {
    pub fn cancel(&self) {
        self.0.is_cancelled.store(true, Ordering::Relaxed);
        self.wake_reader();
    }

    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.0.is_cancelled.load(Ordering::Relaxed)
    }

    /// The reader calls this before it looks for anything that it would wait for.
    pub(super) fn set_reader(&self, waker: &Waker) {
        *self.0.reader.lock() = Some(waker.clone());
    }

    pub(super) fn wake_reader(&self) {
        if let Some(waker) = self.0.reader.lock().take() {
            waker.wake();
        }
    }
}
