//! The destination's part in an attempt: what it asks, what it lets in, and until when it may claim the slots.

use std::collections::VecDeque;

use super::{Bearing, BearingOf, Fault, INTERNAL_USER, Settings, Stage, Task, encode, shown, sync_slots};
use crate::aof::Framer;
use crate::cluster::{Secret, SlotSet};
use crate::resp::Args;

/// An offset is told at most this often, and told again after this long.
pub const ACK_PERIOD_MS: u64 = 10;
const ACK_REPEAT_MS: u64 = 500;

/// A request of the handshake, and the reply that lets it go on.
pub struct Question {
    pub request: Vec<u8>,
    answer: &'static str,
}

impl Question {
    /// For the connection that is to carry the writes.
    pub fn for_stream(task: &Task, secret: &Secret) -> Vec<Question> {
        let edges = task.slots.ranges().flat_map(|range| [range.start().to_string(), range.end().to_string()]);
        let edges: Vec<_> = edges.collect();
        let sync: Vec<_> =
            [b"SYNC", task.id.as_bytes()].into_iter().chain(edges.iter().map(String::as_bytes)).collect();
        vec![
            Question::login(secret),
            Question { request: sync_slots(&[b"CONF", b"NODE-ID", task.destination.as_bytes()]), answer: "+OK" },
            Question { request: sync_slots(&sync), answer: "+RDBCHANNELSYNCSLOTS" },
        ]
    }

    pub fn for_snapshot(task: &Task, secret: &Secret) -> Vec<Question> {
        let request = sync_slots(&[b"RDBCHANNEL", task.id.as_bytes()]);
        vec![Question::login(secret), Question { request, answer: "+SLOTSSNAPSHOT" }]
    }

    fn login(secret: &Secret) -> Question {
        Question { request: encode(&[b"AUTH", INTERNAL_USER, &secret.0]), answer: "+OK" }
    }

    pub fn check(&self, line: &[u8]) -> Result<(), Fault> {
        if line.starts_with(self.answer.as_bytes()) {
            return Ok(());
        }
        Err(Fault::Passing(format!("The source has answered '{}'", shown(line))))
    }
}

/// Cuts what one connection brings into whole commands, and lets in only writes to the slots.
pub struct Intake {
    slots: SlotSet,
    bearing_of: BearingOf,
    framer: Framer,
    last_word: &'static [u8],
    has_ended: bool,
}

impl Intake {
    pub fn of_snapshot(slots: SlotSet, bearing_of: BearingOf) -> Intake {
        Intake { slots, bearing_of, framer: Framer::default(), last_word: b"SNAPSHOT-EOF", has_ended: false }
    }

    pub fn of_stream(slots: SlotSet, bearing_of: BearingOf) -> Intake {
        Intake { last_word: b"STREAM-EOF", ..Intake::of_snapshot(slots, bearing_of) }
    }

    /// The commands that are whole now. No byte is left out, so that both sides count the same offsets.
    pub fn take(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Fault> {
        let is_last = |command: Args| {
            let words = [b"CLUSTER", &b"SYNCSLOTS"[..], self.last_word];
            command.total() == words.len() && command.zip(words).all(|(word, own)| word.eq_ignore_ascii_case(own))
        };
        let commands = self.framer.push_judged(bytes, |command| {
            self.has_ended |= is_last(command);
            match (self.bearing_of)(command, &self.slots) {
                Bearing::Inside | Bearing::Neutral => Ok(()),
                _ => Err(format!("'{}' is no write to the slots that this node knows", shown(command.word(0)))),
            }
        });
        commands.map_err(|damage| Fault::Lasting(format!("what the source has sent: {}", damage.reason)))
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }
}

/// Tells the source how much of the stream has been applied.
///
/// The source pauses when it hears an offset that is near the stream's end, and does not say when that was. So the time
/// of the last offset that was further back, or else of the first, stands for the start of the pause.
pub struct Acknowledger {
    /// How much of the stream had come by the end of the snapshot.
    piled_bytes: u64,
    /// Each offset from that one on, and when it was first told.
    told: VecDeque<(u64, u64)>,
    last_ms: u64,
    was_following: bool,
}

impl Acknowledger {
    pub fn new(piled_bytes: u64) -> Acknowledger {
        Acknowledger { piled_bytes, told: VecDeque::new(), last_ms: 0, was_following: false }
    }

    pub fn stage(&self, applied: u64) -> Stage {
        if applied < self.piled_bytes { Stage::CatchingUp } else { Stage::Following }
    }

    /// What to send now. `received` is how much of the stream has been read.
    pub fn poll(&mut self, applied: u64, received: u64, now_ms: u64, settings: Settings) -> Option<Vec<u8>> {
        while self.told.get(1).is_some_and(|&(offset, _)| received.saturating_sub(offset) > settings.max_lag_bytes) {
            self.told.pop_front();
        }
        let stage = self.stage(applied);
        let is_following = stage == Stage::Following;
        // This offset could bring on a pause, which would then last through the rest of the pile.
        if !is_following && self.piled_bytes - applied <= settings.max_lag_bytes {
            return None;
        }
        let is_new_offset = self.told.back().is_none_or(|&(offset, _)| offset != applied);
        let wait_ms = if is_new_offset || is_following != self.was_following { ACK_PERIOD_MS } else { ACK_REPEAT_MS };
        if !self.told.is_empty() && now_ms < self.last_ms + wait_ms {
            return None;
        }
        if is_new_offset {
            self.told.push_back((applied, now_ms));
        }
        self.last_ms = now_ms;
        self.was_following = is_following;
        Some(sync_slots(&[b"ACK", stage.name().as_bytes(), applied.to_string().as_bytes()]))
    }

    /// After this time, the source might take writes again before it has heard of a claim. Half of its pause is left
    /// for the claim to reach the disk and cross the bus.
    pub fn claim_deadline_ms(&self, settings: Settings) -> u64 {
        self.told.front().map_or(0, |&(_, told_ms)| told_ms.saturating_add(settings.pause_timeout_ms / 2))
    }
}
