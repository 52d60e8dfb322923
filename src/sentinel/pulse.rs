//! Whether a server or another Sentinel answers `PING`.

use super::context::Context;
use super::reply::Reply;

pub(super) struct Pulse {
    /// Since when a good answer has been owed: for a `PING`, or because there is no link to send one on.
    pub owed_ms: Option<u64>,
    pinged_ms: Option<u64>,
    is_pinging: bool,
    /// When the last answer came, and the last good one.
    pub answered_ms: u64,
    pub alive_ms: u64,
}

impl Pulse {
    pub fn new(now_ms: u64) -> Pulse {
        Pulse { owed_ms: Some(now_ms), pinged_ms: None, is_pinging: false, answered_ms: now_ms, alive_ms: now_ms }
    }

    /// Says whether to send a `PING` now, and takes it that the caller does.
    pub fn take_turn(&mut self, period_ms: u64, context: &Context) -> bool {
        let is_due = !self.is_pinging && context.is_due(self.pinged_ms, period_ms);
        if is_due {
            self.is_pinging = true;
            self.pinged_ms = Some(context.now_ms);
            self.owed_ms.get_or_insert(context.now_ms);
        }
        is_due
    }

    /// A server that is loading, or has lost its master, is alive.
    pub fn hear(&mut self, reply: &Reply, now_ms: u64) {
        self.is_pinging = false;
        self.answered_ms = now_ms;
        if is_pong(reply) || reply.is_error("LOADING") || reply.is_error("MASTERDOWN") {
            self.alive_ms = now_ms;
            self.owed_ms = None;
        }
    }

    pub fn lose_link(&mut self, now_ms: u64) {
        self.is_pinging = false;
        self.pinged_ms = None;
        self.owed_ms.get_or_insert(now_ms);
    }

    /// For how long a good answer has been owed.
    pub fn silence_ms(&self, context: &Context) -> u64 {
        self.owed_ms.map_or(0, |owed_ms| context.since_ms(owed_ms))
    }
}

pub(super) fn is_pong(reply: &Reply) -> bool {
    matches!(reply, Reply::Text(text) if text == b"PONG")
}
