//! The source's part in an attempt: which writes it passes on, and when it pauses them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::vec::Drain;

use event_listener::{Event, EventListener};
use parking_lot::Mutex;

use super::{Bearing, BearingOf, Fault, Settings, shown};
use crate::aof::Framer;
use crate::cluster::SlotSet;
use crate::memory::Exemption;
use crate::propagation::StreamSink;
use crate::resp::request;

/// What the destination has said of its progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    /// How much of the stream it has applied. It says nothing until it has applied the snapshot.
    pub offset: u64,
    /// Whether it is through with what piled up during the snapshot.
    pub is_following: bool,
    pub heard_ms: u64,
}

/// The writes to all slots, on their way from the propagator to the driver. The cores only pass on references, and the
/// driver's thread picks the few that are wanted.
#[derive(Clone)]
pub struct WriteQueue(Arc<Shared>);

struct Shared {
    waiting: Mutex<Waiting>,
    limit_bytes: usize,
    filled: Event,
}

#[derive(Default)]
struct Waiting {
    chunks: VecDeque<Arc<[u8]>>,
    bytes: usize,
    exemption: Exemption,
    has_overflowed: bool,
}

impl WriteQueue {
    pub fn new(limit_bytes: usize) -> WriteQueue {
        WriteQueue(Arc::new(Shared { waiting: Mutex::default(), limit_bytes, filled: Event::new() }))
    }

    /// Ends when it is no longer empty, if a [`WriteQueue::take`] follows this call.
    pub fn filled(&self) -> EventListener {
        self.0.filled.listen()
    }

    pub fn take(&self) -> Result<VecDeque<Arc<[u8]>>, Fault> {
        let mut waiting = self.0.waiting.lock();
        if waiting.has_overflowed {
            return Err(Fault::Passing("Writes come faster than they can be passed on".into()));
        }
        Ok(std::mem::take(&mut *waiting).chunks)
    }
}

impl StreamSink for WriteQueue {
    fn append(&mut self, chunks: Drain<Arc<[u8]>>, _start: u64) {
        let waiting = &mut *self.0.waiting.lock();
        let was_empty = waiting.chunks.is_empty();
        waiting.has_overflowed |= waiting.bytes > self.0.limit_bytes;
        if !waiting.has_overflowed {
            waiting.bytes += chunks.as_slice().iter().map(|chunk| chunk.len()).sum::<usize>();
            waiting.exemption.set_roughly(waiting.bytes);
            waiting.chunks.extend(chunks);
        }
        if was_empty {
            self.0.filled.notify(usize::MAX);
        }
    }
}

pub struct Export {
    slots: SlotSet,
    bearing_of: BearingOf,
    framer: Framer,
    /// How long the stream is so far.
    offset: u64,
    cut_ms: u64,
    snapshot_sent_ms: Option<u64>,
    /// When the destination first said that it is following.
    following_ms: Option<u64>,
}

impl Export {
    pub fn new(slots: SlotSet, bearing_of: BearingOf, cut_ms: u64) -> Export {
        let framer = Framer::default();
        Export { slots, bearing_of, framer, offset: 0, cut_ms, snapshot_sent_ms: None, following_ms: None }
    }

    /// The next bytes of the stream, from a chunk of the writes to all slots. Transactions lose their `MULTI` and
    /// `EXEC`, since nobody sees the copy before it is whole.
    pub fn pick(&mut self, chunk: &[u8]) -> Result<Vec<u8>, Fault> {
        let mut picked = Vec::new();
        let framed = self.framer.push_judged(chunk, |command| match (self.bearing_of)(command, &self.slots) {
            Bearing::Inside => request::write(&mut picked, &Vec::from_iter(command)).map_err(|error| error.to_string()),
            Bearing::Outside | Bearing::Neutral => Ok(()),
            Bearing::Unclear => Err(format!("a '{}' that cannot be passed on", shown(command.word(0)))),
        });
        framed.map_err(|damage| Fault::Passing(format!("The slots have had {}", damage.reason)))?;
        self.offset += picked.len() as u64;
        Ok(picked)
    }

    pub fn note_snapshot_sent(&mut self, now_ms: u64) {
        self.snapshot_sent_ms = Some(now_ms);
    }

    /// Whether the destination is so close behind that writes are to be paused.
    pub fn is_time_to_pause(&mut self, ack: Option<Ack>, now_ms: u64, settings: Settings) -> Result<bool, Fault> {
        let Some(sent_ms) = self.snapshot_sent_ms else { return Ok(false) };
        let heard_ms = ack.map_or(sent_ms, |ack| ack.heard_ms.max(sent_ms));
        if now_ms.saturating_sub(heard_ms) > settings.timeout_ms {
            return Err(Fault::Passing("The destination has stopped answering".into()));
        }
        let Some(ack) = ack else { return Ok(false) };
        if self.offset.saturating_sub(ack.offset) <= settings.max_lag_bytes {
            return Ok(true);
        }
        if ack.is_following {
            // One that was slow to get this far has twice as long again for the rest.
            let following_ms = *self.following_ms.get_or_insert(now_ms);
            if now_ms - following_ms > settings.drain_timeout_ms.max(2 * (following_ms - self.cut_ms)) {
                return Err(Fault::Passing("Sync buffer drain timeout".into()));
            }
        }
        Ok(false)
    }
}
