//! One client of a Sentinel. Its requests go to the server's own handlers, which here have no shards in hand.

use std::io;
use std::sync::Arc;

use crate::clients::{Caller, Client, Mode};
use crate::commands::access::user_of_certificate;
use crate::commands::{Call, CallContext, Log, Request, admit, is_http, table};
use crate::io::peer_socket::PeerSocket;
use crate::keyspace::Keys;
use crate::resp::request::{Limits, Parsed, Parser};
use crate::resp::{Args, Error, Protocol, Replies, Words};
use crate::server::{PauseScope, Rules, Server};

/// No request to a Sentinel has cause to be longer. It also bounds what a client's subscriptions may take.
const MAX_REQUEST_BYTES: usize = 256 << 10;
/// A client that has so much to read is served no further until it has.
const MAX_BACKLOG_BYTES: usize = 64 << 10;
/// Whatever `client-output-buffer-limit` allows.
const MAX_UNSENT_BYTES: usize = 64 << 20;
const REQUESTS_PER_TURN: usize = 64;

/// What every request runs with.
pub(super) struct Runner {
    pub server: Arc<Server>,
    pub rules: Rules,
    pub keys: Keys,
    pub log: Log,
    pub context: CallContext,
    pub now_ms: u64,
}

/// Why a session has stopped serving requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Halt {
    /// It needs more input, or room for its output.
    Blocked,
    /// Others get their turn first.
    Preempted,
    /// It waits for the end of a pause, or for a host name.
    Waiting,
}

pub(super) struct Session {
    pub socket: PeerSocket,
    pub client: Arc<Client>,
    pub caller: Caller,
    parser: Parser,
    /// Whether all whole requests in the input have been served.
    needs_input: bool,
    is_input_over: bool,
    is_certificate_unread: bool,
    over_soft_limit_ms: Option<u64>,
}

impl Session {
    pub fn new(socket: PeerSocket, client: Arc<Client>, caller: Caller) -> Session {
        client.profile().caller = caller;
        Session {
            is_certificate_unread: client.endpoints.is_tls,
            socket,
            client,
            caller,
            parser: Parser::default(),
            needs_input: true,
            is_input_over: false,
            over_soft_limit_ms: None,
        }
    }

    /// Closes the connection once this has been sent.
    pub fn dismiss(&mut self, farewell: &[u8]) {
        self.socket.push(Arc::new(farewell.into()));
        self.caller.mode.insert(Mode::QUITTING);
    }

    fn is_quitting(&self) -> bool {
        self.caller.mode.contains(Mode::QUITTING)
    }

    /// Reads, serves and sends. An error means that the connection is over.
    pub fn advance(&mut self, runner: &mut Runner) -> io::Result<Halt> {
        self.flush(runner)?;
        let reads = self.needs_input && !self.is_input_over && self.socket.unsent_bytes <= MAX_BACKLOG_BYTES;
        if reads {
            self.receive(runner);
        }
        let halt = self.serve_input(runner);
        self.flush(runner)?;
        let is_done = self.is_quitting() || (self.is_input_over && self.needs_input);
        let is_sent = self.socket.unsent_bytes == 0 && !self.socket.wants_write();
        if (is_done && is_sent) || (self.is_input_over && self.socket.is_handshaking()) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        // No other edge will tell of what has come while it was not reading.
        let is_idle = self.needs_input && reads && self.socket.is_drained;
        let has_more = !is_done && !is_idle;
        let has_room = self.socket.unsent_bytes <= MAX_BACKLOG_BYTES;
        Ok(if halt == Halt::Blocked && has_more && has_room { Halt::Preempted } else { halt })
    }

    fn receive(&mut self, runner: &Runner) {
        let earlier_bytes = self.socket.input.len();
        self.is_input_over = self.socket.receive().is_err();
        let new_bytes = (self.socket.input.len() - earlier_bytes) as u64;
        runner.server.stats.core(0).counters.input_bytes.add(new_bytes);
        self.client.profile().activity.total_input_bytes += new_bytes;
        self.needs_input = new_bytes == 0;
        if self.is_certificate_unread && !self.socket.is_handshaking() {
            self.is_certificate_unread = false;
            let names = self.socket.peer_names(runner.rules.config.tls_auth_clients_user);
            if let Some(user) = user_of_certificate(&names, &self.client, &runner.rules, &runner.server) {
                self.caller.user = user.id();
                self.caller.mode.insert(Mode::AUTHENTICATED);
                self.client.profile().user = user.clone();
            }
        }
    }

    fn serve_input(&mut self, runner: &mut Runner) -> Halt {
        let input = std::mem::take(&mut self.socket.input);
        let mut start = 0;
        let mut halt = Halt::Preempted;
        for _ in 0..REQUESTS_PER_TURN {
            match self.serve_next(&input, start, runner) {
                Ok(end) => start = end,
                Err(why) => {
                    halt = why;
                    break;
                }
            }
        }
        self.socket.input = if start == 0 { input } else { input[start..].to_vec() };
        let max_bytes = MAX_REQUEST_BYTES.min(runner.rules.config.client_query_buffer_limit);
        let held_bytes =
            self.client.profile().interest_bytes() + if self.needs_input { self.socket.input.len() } else { 0 };
        if held_bytes > max_bytes && !self.is_quitting() {
            runner.server.stats.core(0).counters.query_limit_disconnections.add(1);
            self.dismiss(b"-ERR a Sentinel holds at most 256 KB of a client's request and subscriptions\r\n");
        }
        self.client.profile().activity.input_bytes = self.socket.input.len();
        halt
    }

    /// Serves the request at `start`, and returns its end.
    fn serve_next(&mut self, input: &[u8], start: usize, runner: &mut Runner) -> Result<usize, Halt> {
        if self.needs_input || self.is_quitting() || self.socket.unsent_bytes > MAX_BACKLOG_BYTES {
            return Err(Halt::Blocked);
        }
        if runner.rules.pause.held() == PauseScope::Everything || runner.server.is_stopping() {
            return Err(Halt::Waiting);
        }
        let authenticated = self.caller.mode.contains(Mode::AUTHENTICATED);
        let limits = Limits { max_bulk_bytes: MAX_REQUEST_BYTES, authenticated };
        let mut spans = Vec::new();
        match self.parser.parse(input, start, limits, &mut spans) {
            Ok(Parsed::Request(end)) => self.serve(Args::new(input, &spans), runner).map(|()| end),
            Ok(Parsed::Inline(end, words)) => self.serve(words.iter().collect::<Words>().args(), runner).map(|()| end),
            Ok(Parsed::Incomplete) => {
                self.needs_input = true;
                Err(Halt::Blocked)
            }
            Err(error) => {
                let mut farewell = Replies::default();
                farewell.error(error.text());
                self.dismiss(farewell.flatten());
                Err(Halt::Blocked)
            }
        }
    }

    fn serve(&mut self, args: Args, runner: &mut Runner) -> Result<(), Halt> {
        if args.total() == 0 {
            return Ok(());
        }
        let mut reply = Replies::new(self.caller.protocol);
        let mut caller = self.caller;
        caller.mode.set(Mode::MUTED, caller.mode.intersects(Mode::REPLY_OFF | Mode::REPLY_SKIP));
        caller.mode.remove(Mode::REPLY_SKIP | Mode::CACHING);
        if let Err(error) = self.run(args, &mut caller, &mut reply, runner) {
            runner.server.stats.core(0).count_error(error.text());
            reply.error(error.text());
        }
        if runner.context.undone_client.take().is_some() {
            return Err(Halt::Waiting);
        }
        if let Some(rules) = runner.context.amended.take() {
            runner.rules = *rules;
        }
        if !caller.mode.contains(Mode::MUTED) && !reply.is_empty() {
            self.socket.push(Arc::new(reply.to_vec()));
        }
        caller.mode.remove(Mode::MUTED);
        self.caller = caller;
        let mut profile = self.client.profile();
        profile.caller = caller;
        profile.activity.last_active_ms = runner.now_ms;
        profile.activity.total_commands += 1;
        Ok(())
    }

    /// The error is why the request was not let run.
    fn run(&self, args: Args, caller: &mut Caller, reply: &mut Replies, runner: &mut Runner) -> Result<(), Error> {
        if is_http(args) {
            tracing::warn!("A client has sent HTTP, as a web page that attacks this Sentinel would. It is closed.");
            caller.mode.insert(Mode::QUITTING);
            return Ok(());
        }
        let Runner { server, rules, keys, log, context, now_ms } = runner;
        let client = &self.client;
        let command = table().find(args)?;
        client.profile().activity.last_command = Some(command.id());
        admit(Request { command, args, caller: *caller, client }, rules, server)?;
        keys.now_ms = *now_ms;
        context.lap_ticks = crate::stats::ticks::now();
        Call { command, args, keys, reply, log, caller, client, rules, server, context }.run(true);
        Ok(())
    }

    /// `message` is in RESP3.
    pub fn push(&mut self, message: &[u8]) {
        let mut message = message.to_vec();
        if self.caller.protocol == Protocol::Resp2 {
            message[0] = b'*';
        }
        if !self.is_quitting() {
            self.socket.push(Arc::new(message));
        }
    }

    pub fn flush(&mut self, runner: &Runner) -> io::Result<()> {
        let counters = &runner.server.stats.core(0).counters;
        let earlier_bytes = self.socket.unsent_bytes;
        self.socket.flush()?;
        let unsent_bytes = self.socket.unsent_bytes;
        let sent_bytes = (earlier_bytes - unsent_bytes) as u64;
        counters.output_bytes.add(sent_bytes);
        self.client.sent_bytes.set(self.client.sent_bytes.get() + sent_bytes);
        self.client.profile().activity.output_bytes = unsent_bytes;

        let limits = &runner.rules.config.client_output_buffer_limit;
        let limit = if self.caller.mode.contains(Mode::SUBSCRIBED) { limits.pubsub } else { limits.normal };
        if unsent_bytes > MAX_UNSENT_BYTES
            || limit.is_broken_by(unsent_bytes as u64, &mut self.over_soft_limit_ms, runner.now_ms)
        {
            self.client.report_overflow(counters);
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    /// Whether it has been idle for `timeout`, or has not got through its handshake or taken its farewell in good time.
    pub fn is_overdue(&self, runner: &Runner) -> bool {
        const PATIENCE_SECS: u64 = 10;
        let idle_secs = runner.now_ms.saturating_sub(self.client.profile().activity.last_active_ms) / 1000;
        match u64::from(runner.rules.config.timeout_secs) {
            _ if self.socket.is_handshaking() || self.is_quitting() => idle_secs > PATIENCE_SECS,
            0 => false,
            timeout_secs => {
                idle_secs > timeout_secs && self.needs_input && !self.caller.mode.contains(Mode::SUBSCRIBED)
            }
        }
    }
}
