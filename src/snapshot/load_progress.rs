//! How far loading has come. Whether the server is loading is one of the [`Rules`](crate::server::Rules).

use parking_lot::{Mutex, MutexGuard};

#[derive(Default)]
pub struct Loading(Mutex<Figures>);

#[derive(Clone, Copy, Default)]
pub struct Figures {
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

impl Loading {
    pub fn figures(&self) -> MutexGuard<'_, Figures> {
        self.0.lock()
    }

    pub fn advance(&self, bytes: u64) {
        self.figures().loaded_bytes += bytes;
    }
}
