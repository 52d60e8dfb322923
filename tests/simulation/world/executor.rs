//! The background tasks of one server. A task is polled only after something has woken it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use futures_lite::future::BoxedLocal;
use parking_lot::Mutex;
use percore::server;

/// The tasks that have been spawned, and that the scheduler has yet to hear of.
pub type Spawned = Arc<Mutex<Vec<(&'static str, server::Task)>>>;

/// Set by whoever wakes a task or a core.
#[derive(Default)]
pub struct WakeFlag(AtomicBool);

impl WakeFlag {
    pub fn raised() -> Arc<WakeFlag> {
        Arc::new(WakeFlag(true.into()))
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self, is_set: bool) {
        self.0.store(is_set, Relaxed);
    }
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.set(true);
    }
}

pub struct Task {
    pub name: &'static str,
    pub woken: Arc<WakeFlag>,
    /// See [`slowness`](super::slowness).
    pub slowness: u32,
    future: BoxedLocal<()>,
}

impl Task {
    pub fn new(name: &'static str, task: server::Task) -> Task {
        Task { name, woken: WakeFlag::raised(), slowness: super::slowness(), future: task() }
    }

    /// Says whether the task has ended.
    pub fn poll(&mut self) -> bool {
        self.woken.set(false);
        let waker = Waker::from(self.woken.clone());
        self.future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready()
    }
}
