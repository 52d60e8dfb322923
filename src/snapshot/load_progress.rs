//! How far loading has come. Whether the server is loading is one of the [`Rules`](crate::server::Rules).

use parking_lot::{Mutex, MutexGuard};

#[derive(Default)]
pub struct LoadProgress(Mutex<LoadCounters>);

#[derive(Clone, Copy, Default)]
pub struct LoadCounters {
    pub started_ms: u64,
    /// Zero if it is not known.
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    /// The memory that the server used which wrote the file.
    pub writer_used_bytes: u64,
    /// Of the last snapshot that was loaded.
    pub keys: u64,
    pub expired_keys: u64,
}

impl LoadProgress {
    pub fn figures(&self) -> MutexGuard<'_, LoadCounters> {
        self.0.lock()
    }

    pub fn advance(&self, bytes: u64) {
        self.figures().loaded_bytes += bytes;
    }
}
