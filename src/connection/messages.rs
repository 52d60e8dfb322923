//! Gives a connection its messages, each in its place among the replies.

use super::connections::occupant;
use super::state::{Connection, Life, State};
use super::{ConnectionId, Connections};
use crate::clients::{Message, Mode};
use crate::resp::Protocol;

impl Connections {
    pub(super) fn deliver(&mut self, slot: ConnectionId, message: Message) {
        let connection = occupant(&mut self.table, slot);
        match (message, &connection.state) {
            (Message::Kill, _) => match connection.client.feed.clone() {
                Some(feed) => return self.end_applier(&feed),
                None => return self.end(slot, Life::Cut),
            },
            (Message::Feed(_), _) => unreachable!("a feed's message is for no connection"),
            (message, State::Running) => return connection.messages.push(message),
            (Message::Unsubscribed, _) => {
                let is_subscribed = connection.client.profile().subscriptions != [0; 3];
                connection.caller.mode.set(Mode::SUBSCRIBED, is_subscribed);
                connection.publish();
            }
            (Message::Served, _) => connection.awaits_reply = true,
            (message @ (Message::Push(..) | Message::Invalidate(..)), _) if connection.awaits_reply => {
                connection.messages.push(message);
            }
            (message @ (Message::Push(..) | Message::Invalidate(..)), _) => connection.push(&message),
            (Message::Stream(chunk), _) if connection.is_heard() => {
                connection.output.pending.shared(&chunk, 0..chunk.len())
            }
            (Message::Stream(_), _) => {}
            (Message::Dismiss, _) => return self.end(slot, Life::Flushing),
            (Message::Unblock { error }, _) => self.cancel_wait(slot, error),
            (Message::Resume(mut reply), state) => {
                if let State::Waiting { deadline_ms: Some(deadline_ms), .. } = state {
                    self.deadlines.remove(&(*deadline_ms, slot));
                }
                if connection.is_heard() && !connection.is_muted {
                    connection.output.pending.absorb(&mut reply);
                }
                connection.state = State::Idle;
                connection.awaits_reply = false;
                std::mem::take(&mut connection.messages).iter().for_each(|message| connection.push(message));
            }
        }
        self.review(slot);
    }
}

impl Connection {
    fn is_heard(&self) -> bool {
        self.life < Life::Cut && !self.caller.mode.contains(Mode::DEAF)
    }

    /// Queues a message that the client did not ask for. `CLIENT REPLY` does not silence those.
    pub fn push(&mut self, message: &Message) {
        if !self.is_heard() || self.life == Life::Flushing || self.caller.mode.contains(Mode::QUITTING) {
            return;
        }
        let out = &mut self.output.pending;
        out.protocol = self.caller.protocol;
        match message {
            Message::Push(_, message) => {
                let is_array = message.starts_with(b">") && out.protocol == Protocol::Resp2;
                if is_array {
                    out.raw(b"*");
                }
                out.shared(message, usize::from(is_array)..message.len());
            }
            Message::Invalidate(_, invalidation) => {
                invalidation.encode(self.caller.mode.contains(Mode::SUBSCRIBED), out)
            }
            _ => {}
        }
    }
}
