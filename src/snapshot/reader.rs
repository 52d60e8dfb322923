//! Turns a snapshot's queue into the bytes of an RDB file, a step at a time.

use std::io;
use std::sync::Arc;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

use super::encoder::FileEncoder;
use super::queue::{Batch, Share, SnapshotQueue};
use super::{Aux, Outline};
use crate::memory::Restraint;
use crate::types::Stored;

/// A delay is made in steps of this length, so that a snapshot which is called off soon notices.
const MAX_DELAY: Duration = Duration::from_millis(10);

/// The keys as they were at one point in the order. Dropping it calls off whatever has not been read, and ends its turn.
pub struct Snapshot {
    outline: Outline,
    queue: Arc<SnapshotQueue>,
    delay_per_key: Duration,
}

impl Snapshot {
    pub(super) fn new(outline: Outline, queue: Arc<SnapshotQueue>, delay_per_key: Duration) -> Snapshot {
        Snapshot { outline, queue, delay_per_key }
    }

    /// A snapshot is read once.
    pub fn reader(&mut self, aux: Aux) -> SnapshotReader<'_> {
        SnapshotReader {
            encoder: FileEncoder::begin(&self.outline, aux),
            snapshot: self,
            batch: None,
            share: None,
            delay: Duration::ZERO,
            _small_pages: Restraint::begin(),
        }
    }

    /// The most memory that it alone has kept alive.
    pub fn peak_queued_bytes(&self) -> usize {
        self.queue.peak_bytes()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.queue.close();
    }
}

/// What the driver is to do before it asks for the next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Write [`SnapshotReader::chunk`].
    Write,
    /// Sleep, in place of a slow disk.
    Delay(Duration),
    /// Offer the core to a shard that may share it.
    Yield,
    /// The file is whole.
    Done,
}

pub struct SnapshotReader<'a> {
    snapshot: &'a Snapshot,
    encoder: FileEncoder,
    batch: Option<Batch>,
    /// The share of that batch which is being encoded, and then dismantled.
    share: Option<Share>,
    /// What is left of the delay for that batch.
    delay: Duration,
    /// Until the file is whole, each write to a big value copies chunks.
    _small_pages: Restraint,
}

impl SnapshotReader<'_> {
    /// It is pending while the shards have handed over nothing more.
    pub fn poll_step(&mut self, waker: &Waker) -> Poll<io::Result<Step>> {
        let queue = &self.snapshot.queue;
        loop {
            queue.check()?;
            if self.encoder.seal_chunk() {
                return Poll::Ready(Ok(Step::Write));
            }
            if self.encoder.has_ended() {
                return Poll::Ready(Ok(Step::Done));
            }
            if !self.delay.is_zero() {
                let delay = self.delay.min(MAX_DELAY);
                self.delay -= delay;
                return Poll::Ready(Ok(Step::Delay(delay)));
            }
            if self.share.is_some() {
                match self.share.take_if(|share| share.object.dismantle()) {
                    Some(share) => queue.end_share(share),
                    None => return Poll::Ready(Ok(Step::Yield)),
                }
            } else if self.batch.is_some() {
                self.go_on_with_batch();
            } else if let Some(batch) = ready!(queue.poll_batch(waker))? {
                self.delay = self.snapshot.delay_per_key.saturating_mul(batch.keys as u32);
                self.batch = Some(batch);
            } else {
                self.encoder.end();
            }
        }
    }

    /// Skips what is left of a batch's delay.
    pub fn end_delay(&mut self) {
        self.delay = Duration::ZERO;
    }

    /// The next bytes of the file, after [`Step::Write`].
    pub fn chunk(&self) -> &[u8] {
        self.encoder.chunk()
    }

    /// Begins the batch's next share, or else ends the batch.
    fn go_on_with_batch(&mut self) {
        let queue = &self.snapshot.queue;
        if let Some(share) = self.batch.as_mut().and_then(|batch| batch.shares.pop()) {
            queue.begin_share(&share);
            self.encoder.key(share.db, &share.key, share.metadata, share.kind, Stored::Boxed(&*share.object));
            self.share = Some(share);
        } else if let Some(batch) = self.batch.take() {
            let mut start = 0;
            for &(db, end) in &batch.runs {
                self.encoder.records(db, &batch.records[start..end]);
                start = end;
            }
            queue.end_batch(batch);
        }
    }
}

impl Drop for SnapshotReader<'_> {
    fn drop(&mut self) {
        // The encoder's share of a big value must not be the last.
        self.encoder.abandon_value();
        let mut shares = self.batch.take().map_or_else(Vec::new, |batch| batch.shares);
        shares.extend(self.share.take());
        self.snapshot.queue.discard(shares);
    }
}

/// Reads a setting that slows down saving or loading, for tests. A negative one is a fraction of a microsecond.
pub fn delay_per_key(setting_us: i32) -> Duration {
    let microsecond = Duration::from_micros(1);
    if setting_us < 0 { microsecond / setting_us.unsigned_abs() } else { microsecond * setting_us.unsigned_abs() }
}
