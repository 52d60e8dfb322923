//! What the threads of `cluster-proxy-port` have in common: one limit on clients, and one section of `INFO`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

/// What one thread has, and has done since the start.
#[derive(Clone, Copy, Default)]
pub struct ProxyCounters {
    pub links: u64,
    pub buffer_bytes: u64,
    pub requests: u64,
    pub redirections: u64,
    pub failures: u64,
    pub rejected_connections: u64,
    pub limit_disconnections: u64,
}

#[derive(Default)]
pub struct ProxyStats {
    clients: AtomicUsize,
    by_thread: Mutex<BTreeMap<usize, ProxyCounters>>,
}

impl ProxyStats {
    /// Counts a client, and returns how many there are with it.
    pub fn enter(&self) -> usize {
        self.clients.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn leave(&self) {
        self.clients.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn clients(&self) -> usize {
        self.clients.load(Ordering::Relaxed)
    }

    pub fn report(&self, thread: usize, figures: ProxyCounters) {
        self.by_thread.lock().insert(thread, figures);
    }

    pub fn sum(&self, pick: fn(&ProxyCounters) -> u64) -> u64 {
        self.by_thread.lock().values().map(pick).sum()
    }
}
