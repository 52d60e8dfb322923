//! Lets an encoder be written as plain loops, and still stop after every slice of its output.
//!
//! An encoder is an `async fn` only so that the compiler keeps its place. It waits for nothing: each poll runs it
//! until it has filled a slice.

use std::ops::{Deref, DerefMut};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};

use futures_lite::future;
use parking_lot::Mutex;

use super::Output;

/// Some tens of microseconds of encoding.
pub const SLICE_BYTES: usize = 16 * 1024;

/// Where a paused encoder leaves its slice. Both sides run on one thread, so the lock is never contended.
type PendingOutput = Mutex<Vec<u8>>;

/// The [`Output`] of an encoder.
pub struct Slicer<'a> {
    out: &'a mut Output,
    /// Without one, the encoder never pauses.
    pending: Option<&'a PendingOutput>,
}

impl Slicer<'_> {
    /// Pauses if a slice is full.
    #[inline]
    pub async fn breathe(&mut self) {
        if self.hand_on_full_slice() {
            future::yield_now().await;
        }
    }

    /// The encoder must pause if this returns true.
    #[inline]
    pub(super) fn hand_on_full_slice(&mut self) -> bool {
        let Some(pending) = self.pending.filter(|_| self.out.bytes.len() >= SLICE_BYTES) else { return false };
        std::mem::swap(&mut *pending.lock(), &mut self.out.bytes);
        true
    }

    /// Writes a string of any length.
    #[inline]
    pub async fn long_string(&mut self, string: &[u8]) {
        if string.len() <= SLICE_BYTES || self.would_compress(string.len()) {
            self.string(string);
            return self.breathe().await;
        }
        self.length(string.len() as u64);
        self.raw_in_slices(string).await;
    }

    pub async fn raw_in_slices(&mut self, bytes: &[u8]) {
        for part in bytes.chunks(SLICE_BYTES) {
            self.raw(part);
            self.breathe().await;
        }
    }
}

impl Deref for Slicer<'_> {
    type Target = Output;

    fn deref(&self) -> &Output {
        self.out
    }
}

impl DerefMut for Slicer<'_> {
    fn deref_mut(&mut self) -> &mut Output {
        self.out
    }
}

/// Runs an encoder to its end.
pub fn run(out: &mut Output, encoder: impl AsyncFnOnce(&mut Slicer)) {
    let mut slicer = Slicer { out, pending: None };
    let mut encoding = pin!(encoder(&mut slicer));
    // It may pause during work that has no output, such as measuring a long string.
    while encoding.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
}

/// An encoder between two slices.
pub struct Paused {
    future: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    pending: Arc<PendingOutput>,
}

/// What an encoder that pauses owns. It lends out the [`Slicer`].
pub struct SlicerOwner {
    out: Output,
    pending: Arc<PendingOutput>,
}

impl SlicerOwner {
    pub fn slicer(&mut self) -> Slicer<'_> {
        Slicer { out: &mut self.out, pending: Some(&self.pending) }
    }
}

impl Paused {
    /// `encoder` adds to what `out` holds, and returns the lease that it was given.
    pub fn new<F: Future<Output = SlicerOwner> + Send + 'static>(
        out: Output,
        encoder: impl FnOnce(SlicerOwner) -> F,
    ) -> Paused {
        let pending = Arc::<PendingOutput>::default();
        let encoding = encoder(SlicerOwner { out, pending: Arc::clone(&pending) });
        let future = async {
            let SlicerOwner { out, pending } = encoding.await;
            *pending.lock() = out.bytes;
        };
        Paused { future: Some(Box::pin(future)), pending }
    }

    /// Appends the next slice, and returns whether it was the last.
    pub fn resume(&mut self, bytes: &mut Vec<u8>) -> bool {
        self.future.take_if(|future| future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
        bytes.append(&mut self.pending.lock());
        self.future.is_none()
    }
}
