//! One client of the proxy: its input, its output, and their limits.

use std::mem::take;
use std::sync::Arc;

use super::dialogue::Dialogue;
use super::line::Line;
use super::links::Heard;
use super::{Id, MAX_REPLY_BYTES, Network, SessionEnvironment};
use crate::clients::{Caller, Client, Mode};
use crate::commands;
use crate::config::Config;
use crate::connection::UNAUTHENTICATED_BYTES;
use crate::resp::request::{Limits, Parsed, Parser};
use crate::resp::{Args, Replies, Span, Words};

/// With this much unsent, a client's requests wait until it reads.
const BACKLOG_BYTES: usize = 16 << 20;
/// How long a client that is turned away has to hear why. Over TLS it must shake hands first.
const REFUSAL_MS: u64 = 10_000;

pub(super) struct Session {
    pub dialogue: Dialogue,
    input: Vec<u8>,
    /// Where the next request starts.
    start: usize,
    parser: Parser,
    pub has_input_ended: bool,
    is_turned_away: bool,
    output: Replies,
    /// What the driver has and the socket has not taken.
    unsent_bytes: usize,
    over_soft_limit_since_ms: Option<u64>,
    active_ms: u64,
}

impl Session {
    pub fn new(id: Id, client: Arc<Client>, caller: Caller) -> Session {
        Session {
            active_ms: client.connected_ms,
            dialogue: Dialogue { client, caller, transaction: None, subscriptions: None, line: Line::new(id) },
            input: Vec::new(),
            start: 0,
            parser: Parser::default(),
            has_input_ended: false,
            is_turned_away: false,
            output: Replies::default(),
            unsent_bytes: 0,
            over_soft_limit_since_ms: None,
        }
    }

    pub fn turn_away(&mut self, refusal: &str) {
        self.is_turned_away = true;
        self.dialogue.line.say(refusal.into());
        self.dialogue.caller.mode.insert(Mode::QUITTING);
    }

    pub fn receive(&mut self, bytes: &[u8], now_ms: u64) {
        if !self.mode().contains(Mode::QUITTING) {
            self.active_ms = now_ms;
            self.compact();
            self.input.extend_from_slice(bytes);
        }
    }

    fn compact(&mut self) {
        if self.start > self.input.len() / 2 {
            self.input.drain(..take(&mut self.start));
        }
    }

    /// Notes how much the socket has yet to take, and says whether that lets the session go on or end.
    pub fn sent(&mut self, unsent_bytes: usize, now_ms: u64) -> bool {
        let was_backlogged = self.is_backlogged();
        if unsent_bytes < self.unsent_bytes {
            self.active_ms = now_ms;
        }
        self.unsent_bytes = unsent_bytes;
        was_backlogged && !self.is_backlogged() || self.is_finished()
    }

    pub fn hear(&mut self, link: Id, heard: Heard, network: &mut Network) {
        self.output.protocol = self.dialogue.caller.protocol;
        if let Some(subscriptions) = &mut self.dialogue.subscriptions {
            subscriptions.hear(link, heard, network, &mut self.output);
        }
    }

    /// Whether it is to be looked at again within a few milliseconds.
    pub fn is_backing_off(&self, now_ms: u64) -> bool {
        let Dialogue { line, subscriptions, .. } = &self.dialogue;
        line.is_backing_off() || subscriptions.as_ref().is_some_and(|subscriptions| subscriptions.is_due_soon(now_ms))
    }

    /// Does all that can be done, and returns what to send.
    pub fn advance(&mut self, context: &mut SessionEnvironment) -> Vec<u8> {
        loop {
            self.plan(context);
            // Nobody may be there to take what a blocking command would pop.
            if self.has_input_ended && self.dialogue.line.is_blocked() {
                break;
            }
            self.dialogue.line.forward(context.network);
            let has_released = self.dialogue.line.release(&mut self.output);
            if !self.dialogue.advance_subscriptions(context.network, &mut self.output) && !has_released {
                break;
            }
            self.active_ms = context.network.now_ms;
        }
        self.unsent_bytes += self.output.len();
        self.publish();
        self.output.take_plain().expect("nothing is held by reference")
    }

    /// Brings what `CLIENT LIST` shows up to date.
    fn publish(&self) {
        let mut profile = self.dialogue.client.profile();
        profile.caller = self.dialogue.caller;
        profile.activity.last_active_ms = self.active_ms;
        profile.activity.input_bytes = self.input.len() - self.start;
        profile.activity.output_bytes = self.unsent_bytes;
    }

    fn plan(&mut self, context: &mut SessionEnvironment) {
        let mut spans = Vec::<Span>::new();
        while self.dialogue.has_room() && !self.is_backlogged() && !self.mode().contains(Mode::QUITTING) {
            let max_bulk_bytes = context.rules.config.proto_max_bulk_len;
            let limits = Limits { max_bulk_bytes, authenticated: self.mode().contains(Mode::AUTHENTICATED) };
            spans.clear();
            let input = &self.input[self.start..];
            let inline;
            let (len, args) = match self.parser.parse(input, 0, limits, &mut spans) {
                Ok(Parsed::Request(len)) => (len, Args::new(input, &spans)),
                Ok(Parsed::Inline(len, words)) => {
                    inline = Words::from_iter(words);
                    (len, inline.args())
                }
                Ok(Parsed::Incomplete) => {
                    let overflows = !limits.authenticated && input.len() > UNAUTHENTICATED_BYTES;
                    return self.dialogue.caller.mode.set(Mode::QUITTING, self.has_input_ended || overflows);
                }
                Err(error) => {
                    self.dialogue.refuse(&error);
                    return self.dialogue.caller.mode.insert(Mode::QUITTING);
                }
            };
            if args.total() > 0 && !offer(&mut self.dialogue, args, context) {
                return;
            }
            self.start += len;
        }
    }

    fn mode(&self) -> Mode {
        self.dialogue.caller.mode
    }

    fn is_backlogged(&self) -> bool {
        let is_trusted = self.mode().contains(Mode::AUTHENTICATED);
        self.unsent_bytes + self.output.len() >= if is_trusted { BACKLOG_BYTES } else { UNAUTHENTICATED_BYTES / 2 }
    }

    /// Whether it has been told all that it ever will be.
    pub fn is_finished(&self) -> bool {
        let line = &self.dialogue.line;
        let is_revoked = self.dialogue.subscriptions.as_ref().is_some_and(|subscriptions| subscriptions.is_revoked);
        is_revoked
            || self.unsent_bytes == 0
                && (self.mode().contains(Mode::QUITTING) && line.is_empty()
                    || self.has_input_ended && line.is_blocked())
    }

    pub fn has_outstayed(&self, config: &Config, now_ms: u64) -> bool {
        let is_idle = self.dialogue.line.is_empty() && now_ms - self.active_ms > u64::from(config.timeout_secs) * 1000;
        is_idle && config.timeout_secs != 0 && self.dialogue.subscriptions.is_none()
            || self.is_turned_away && now_ms - self.dialogue.client.connected_ms > REFUSAL_MS
    }

    fn input_bytes(&self) -> usize {
        let Dialogue { transaction, subscriptions, .. } = &self.dialogue;
        self.input.len() - self.start
            + transaction.as_ref().map_or(0, |queued| queued.bytes.len())
            + subscriptions.as_ref().map_or(0, |subscriptions| subscriptions.name_bytes)
    }

    pub fn is_over_limit(&mut self, config: &Config, now_ms: u64) -> bool {
        let held_bytes = self.dialogue.subscriptions.as_ref().map_or(0, |subscriptions| subscriptions.held_bytes());
        let output_bytes = self.unsent_bytes + self.output.len() + self.dialogue.line.answer_bytes + held_bytes;
        let (most_in, most_out) = match self.mode().contains(Mode::AUTHENTICATED) {
            true => (config.client_query_buffer_limit, MAX_REPLY_BYTES),
            // Its input is judged once it waits, since what follows `AUTH` in a pipeline may be of any length.
            false if self.is_backlogged() => (UNAUTHENTICATED_BYTES, UNAUTHENTICATED_BYTES),
            false => (config.client_query_buffer_limit, UNAUTHENTICATED_BYTES),
        };
        let limits = &config.client_output_buffer_limit;
        let limit = if self.mode().contains(Mode::SUBSCRIBED) { &limits.pubsub } else { &limits.normal };
        self.input_bytes() > most_in
            || output_bytes > most_out
            || limit.is_broken_by(output_bytes as u64, &mut self.over_soft_limit_since_ms, now_ms)
    }

    /// Gives back the room that a burst has taken, and returns the bytes that it holds.
    pub fn trim(&mut self) -> usize {
        self.compact();
        self.input.shrink_to(2 * self.input.len());
        self.dialogue.line.trim();
        self.input_bytes() + self.dialogue.line.request_bytes + self.dialogue.line.answer_bytes + self.unsent_bytes
    }
}

/// Returns false if the request must be offered again later.
fn offer(dialogue: &mut Dialogue, args: Args, context: &mut SessionEnvironment) -> bool {
    match commands::table().find(args) {
        Ok(command) if Dialogue::needs_empty_line(command) && !dialogue.line.is_empty() => return false,
        Ok(command) => dialogue.take(command, args, context),
        Err(_) if commands::is_http(args) => dialogue.caller.mode.insert(Mode::QUITTING),
        Err(error) => dialogue.refuse(&error),
    }
    context.network.figures.requests += 1;
    true
}
