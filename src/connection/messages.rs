//! Gives a connection its letters, each in its place among the replies.

use super::connections::occupant;
use super::state::{Connection, Life, State};
use super::{Front, Slot};
use crate::clients::{Letter, Mode};
use crate::resp::Protocol;

impl Front {
    pub(super) fn deliver(&mut self, slot: Slot, letter: Letter) {
        let connection = occupant(&mut self.connections, slot);
        match (letter, &connection.state) {
            (Letter::Kill, _) => match connection.client.feed.clone() {
                Some(feed) => return self.end_applier(&feed),
                None => return self.end(slot, Life::Cut),
            },
            (Letter::Feed(_), _) => unreachable!("a feed's letter is for no connection"),
            (letter, State::Running) => return connection.letters.push(letter),
            (Letter::Unsubscribed, _) => {
                let is_subscribed = connection.client.profile().subscriptions != [0; 3];
                connection.caller.mode.set(Mode::SUBSCRIBED, is_subscribed);
                connection.publish();
            }
            (Letter::Served, _) => connection.awaits_reply = true,
            (letter @ (Letter::Push(..) | Letter::Invalidate(..)), _) if connection.awaits_reply => {
                connection.letters.push(letter);
            }
            (letter @ (Letter::Push(..) | Letter::Invalidate(..)), _) => connection.push(&letter),
            (Letter::Stream(chunk), _) if connection.is_heard() => {
                connection.output.pending.shared(&chunk, 0..chunk.len())
            }
            (Letter::Stream(_), _) => {}
            (Letter::Dismiss, _) => return self.end(slot, Life::Flushing),
            (Letter::Unblock { error }, _) => self.cancel_wait(slot, error),
            (Letter::Resume(mut reply), state) => {
                if let State::Waiting { deadline_ms: Some(deadline_ms), .. } = state {
                    self.deadlines.remove(&(*deadline_ms, slot));
                }
                if connection.is_heard() && !connection.is_muted {
                    connection.output.pending.absorb(&mut reply);
                }
                connection.state = State::Idle;
                connection.awaits_reply = false;
                std::mem::take(&mut connection.letters).iter().for_each(|letter| connection.push(letter));
            }
        }
        self.review(slot);
    }
}

impl Connection {
    fn is_heard(&self) -> bool {
        self.life < Life::Cut && !self.caller.mode.contains(Mode::DEAF)
    }

    /// Queues a letter that the client did not ask for. `CLIENT REPLY` does not silence those.
    pub fn push(&mut self, letter: &Letter) {
        if !self.is_heard() || self.life == Life::Flushing || self.caller.mode.contains(Mode::QUITTING) {
            return;
        }
        let out = &mut self.output.pending;
        out.protocol = self.caller.protocol;
        match letter {
            Letter::Push(_, message) => {
                let is_array = message.starts_with(b">") && out.protocol == Protocol::Resp2;
                if is_array {
                    out.raw(b"*");
                }
                out.shared(message, usize::from(is_array)..message.len());
            }
            Letter::Invalidate(_, invalidation) => {
                invalidation.encode(self.caller.mode.contains(Mode::SUBSCRIBED), out)
            }
            _ => {}
        }
    }
}
