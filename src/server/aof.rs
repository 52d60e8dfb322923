//! What commands know of the append-only file.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Offsets are those of the hub's [`Log::aof`](crate::hub::Log::aof).
#[derive(Default)]
pub struct Aof {
    is_on: AtomicBool,
    written_offset: AtomicU64,
    synced_offset: AtomicU64,
    on_sync: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Aof {
    /// Whether the log is being appended to files that a restart would load.
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    pub fn written_offset(&self) -> u64 {
        self.written_offset.load(Ordering::Acquire)
    }

    /// How much of the log would survive a loss of power.
    pub fn synced_offset(&self) -> u64 {
        self.synced_offset.load(Ordering::Acquire)
    }

    /// Has `tell` called whenever [`Aof::synced_offset`] or [`Aof::is_on`] has changed. Only the first is kept.
    pub fn on_sync(&self, tell: Box<dyn Fn() + Send + Sync>) {
        let _ = self.on_sync.set(tell);
    }
}
