//! What comes back to a connection: the replies of its runs, and messages, each in its place among those.

use std::sync::Arc;

use super::state::{Connection, Life, State};
use crate::clients::{Caller, Feed, Mailboxes, Message, Mode, Moment};
use crate::commands::{Command, Flag, Group, Role};
use crate::order::Run;
use crate::resp::{Protocol, Replies};

/// What is left to do about a message that a connection has taken.
pub(super) enum Delivery {
    Done,
    /// It waits for the run in flight to return.
    Kept,
    /// The connection's wait has ended, with its timer set for this time.
    Resumed {
        timer_ms: Option<u64>,
    },
    Unblock(Option<&'static str>),
    End(Life),
    /// An applier has been killed.
    EndFeed(Arc<Feed>),
}

impl Connection {
    pub fn take_message(&mut self, message: Message) -> Delivery {
        match message {
            Message::Kill => return self.client.feed.clone().map_or(Delivery::End(Life::Cut), Delivery::EndFeed),
            Message::Feed(_) | Message::Chunk(_) | Message::Turn { .. } => {
                unreachable!("a feed's message is for no connection")
            }
            Message::ResumeOnceConfirmed(..) => unreachable!("it becomes a plain one when it has waited"),
            Message::Listed => {}
            message if matches!(self.state, State::Running) => {
                self.messages.push(message);
                return Delivery::Kept;
            }
            Message::Dismiss => return Delivery::End(Life::Flushing),
            Message::Unblock { error } => return Delivery::Unblock(error),
            Message::Resume(reply) => return self.resume(reply),
            Message::Unsubscribed => {
                let is_subscribed = self.client.profile().subscriptions != [0; 3];
                self.caller.mode.set(Mode::SUBSCRIBED, is_subscribed);
                self.publish();
            }
            Message::Served => self.awaits_reply = true,
            Message::Push(..) | Message::Invalidate(..) if self.awaits_reply => self.messages.push(message),
            Message::Push(..) | Message::Invalidate(..) => self.push(&message),
            Message::Stream(chunk) => {
                if self.is_listening() {
                    self.output.pending.shared(&chunk, 0..chunk.len());
                }
            }
        }
        Delivery::Done
    }

    /// Ends its wait with the reply that it waited for.
    fn resume(&mut self, mut reply: Replies) -> Delivery {
        let timer_ms = match std::mem::take(&mut self.state) {
            State::Waiting { timer_ms, .. } => timer_ms,
            _ => None,
        };
        if self.is_listening() && !self.is_muted {
            self.output.pending.absorb(&mut reply);
        }
        self.awaits_reply = false;
        for message in std::mem::take(&mut self.messages) {
            self.push(&message);
        }
        Delivery::Resumed { timer_ms }
    }

    /// Whether what is sent may still reach the client.
    pub fn is_listening(&self) -> bool {
        self.life < Life::Cut && !self.caller.mode.contains(Mode::DEAF)
    }

    /// Queues a message that the client did not ask for. `CLIENT REPLY` does not silence those.
    fn push(&mut self, message: &Message) {
        if !self.is_listening() || self.life == Life::Flushing || self.caller.mode.contains(Mode::QUITTING) {
            return;
        }
        let out = &mut self.output.pending;
        out.protocol = self.caller.protocol;
        match message {
            Message::Push(_, bytes) if bytes.starts_with(b">") && out.protocol == Protocol::Resp2 => {
                out.raw(b"*");
                out.shared(bytes, 1..bytes.len());
            }
            Message::Push(_, bytes) => out.shared(bytes, 0..bytes.len()),
            Message::Invalidate(_, invalidation) => {
                invalidation.encode(self.caller.mode.contains(Mode::SUBSCRIBED), out)
            }
            _ => {}
        }
    }

    /// Of the messages that came while a run was in flight, queues those that precede it, and returns the rest.
    #[inline]
    pub fn push_messages_before(&mut self, ticket: u64, run: &Run) -> Vec<Message> {
        let mut messages = std::mem::take(&mut self.messages);
        let moment = Moment { ticket, unit: run.unit_at(0) };
        for message in messages.extract_if(.., |message| message.precedes(moment)) {
            self.push(&message);
        }
        messages
    }

    /// Queues a run's replies and its postponed reads. Those that nobody would read stay in the run.
    #[inline]
    pub fn take_replies(&mut self, run: &mut Run) {
        self.is_muted = run.caller.mode.contains(Mode::MUTED);
        run.caller.mode.remove(Mode::MUTED | Mode::WIDENED);
        run.caller.mode |= self.caller.mode & Mode::DEAF;
        self.adapt_run_limit(run.requests.len(), run.replies.len());
        if self.is_muted || run.caller.mode.contains(Mode::DEAF) {
            return;
        }
        if run.postponed.is_empty() {
            self.output.pending.absorb(&mut run.replies);
        } else {
            self.output.interleave(&run.replies, run.postponed.drain(..));
        }
    }

    /// Takes on the state that a run has left it in.
    #[inline]
    pub fn follow_run(&mut self, run: &Run, mailboxes: &Mailboxes) {
        if self.caller != run.caller || run.caller.mode.intersects(Mode::CACHING | Mode::ASKING) {
            self.adopt(run.caller, !run.requests.is_empty());
        } else if run.caller.mode.intersects(Mode::WATCHING | Mode::LISTENING) {
            self.publish();
        }
        if run.caller.mode.contains(Mode::APPLIER)
            && let Some(feed) = &self.client.feed
        {
            feed.report(self.input.len(), run.caller.db, mailboxes);
        }
    }

    /// Drops what held only for the requests that have just been answered.
    #[inline(never)]
    fn adopt(&mut self, mut caller: Caller, had_requests: bool) {
        let is_outside_transaction = self.transaction.is_none();
        if had_requests {
            if is_outside_transaction && self.last_command.is_none_or(|last| last.role != Role::Asking) {
                caller.mode.remove(Mode::ASKING);
            }
            if caller.mode.contains(Mode::DOOMED) {
                self.doom_transaction();
            }
            caller.mode.remove(Mode::DOOMED);
        }
        if is_outside_transaction && !self.last_command.is_some_and(keeps_caching) {
            caller.mode.remove(Mode::CACHING);
        }
        self.caller = caller;
        self.publish();
    }
}

/// `CLIENT CACHING` holds for one request or transaction, not counting most subcommands of `CLIENT`.
fn keeps_caching(command: &Command) -> bool {
    command.group == Group::Connection && command.is_subcommand && !command.is(Flag::EndsCaching)
}
