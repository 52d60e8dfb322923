//! Sends keys to another server, for `MIGRATE`.
//!
//! A [`Transfer`] never blocks. Its driver calls [`Transfer::advance`] whenever the socket is ready, and whenever the
//! transfer is overdue. It encodes only a little ahead of what the socket has taken.
//!
//! However it ends, a key counts as moved only if the target has said that it has it. So one that times out or is
//! called off loses no key, though it may leave a copy on the target.

use std::time::Duration;

use super::targets::{Endpoint, Interest, TargetConnection};
use crate::keyspace::Contents;
use crate::rdb::payload;
use crate::resp::{Error, Outcome, Words, request};
use crate::server::{Rules, Server};
use crate::types::Holder;

/// How often a driver asks whether a transfer's client has gone, and whether it is overdue.
pub const CHECK_PERIOD: Duration = Duration::from_millis(10);
/// A transfer goes on for this long after its client has gone. That lets most end with each key on one server only.
const GRACE_MS: u64 = 20;
const MAX_REPLY_BYTES: usize = 1024;
const ENCODE_AHEAD_BYTES: usize = 256 << 10;

/// What to send, and where.
pub struct TransferPlan {
    pub endpoint: Endpoint,
    /// The words that follow `AUTH`, if any.
    pub login: Words,
    pub db: i64,
    /// How long the target may make no progress.
    pub timeout_ms: u64,
    pub copies: bool,
    pub replaces: bool,
    pub entries: Vec<(Box<[u8]>, Contents)>,
    /// When the entries were read, in Unix milliseconds.
    pub read_ms: u64,
}

/// What came of a transfer. Some keys may have moved though it failed.
pub struct TransferOutcome {
    /// The keys to delete here.
    pub moved: Words,
    pub outcome: Outcome,
}

/// Its times are on the steady clock.
pub struct Transfer {
    plan: TransferPlan,
    attempt: Attempt,
    may_retry: bool,
    progressed_ms: u64,
    abandoned_ms: Option<u64>,
}

/// The use of one connection.
#[derive(Default)]
struct Attempt {
    link: Option<TargetConnection>,
    is_connected: bool,
    /// The requests that go before those for the keys, and have yet to be answered.
    open_preambles: usize,
    is_preamble_refused: bool,
    /// How many of the entries have been given to the stream, and how many of those have been answered.
    pushed: usize,
    answered: usize,
    taken: Words,
    first_error: Option<Vec<u8>>,
}

/// The connection has failed, or the target does not speak the protocol.
struct Broken;

impl Transfer {
    /// Its timeout counts from its first advance.
    pub fn new(plan: TransferPlan) -> Transfer {
        Transfer { plan, attempt: Attempt::default(), may_retry: true, progressed_ms: u64::MAX, abandoned_ms: None }
    }

    /// Notes that nobody waits for it any more.
    pub fn abandon(&mut self, now_ms: u64) {
        self.abandoned_ms.get_or_insert(now_ms);
    }

    pub fn is_overdue(&self, now_ms: u64) -> bool {
        now_ms.saturating_sub(self.progressed_ms) > self.plan.timeout_ms
            || self.abandoned_ms.is_some_and(|abandoned_ms| now_ms.saturating_sub(abandoned_ms) >= GRACE_MS)
    }

    /// What it waits for. While it has no socket, it must be advanced at each check.
    pub fn interest(&self) -> Option<Interest> {
        self.attempt.link.as_ref()?.stream.interest()
    }

    /// Does what can be done at once, and returns the receipt if that is the end.
    pub fn advance(&mut self, rules: &Rules, server: &Server) -> Option<TransferOutcome> {
        match self.attempt.advance(&self.plan, rules, server) {
            Ok(true) => self.progressed_ms = server.environment.steady_ms(),
            Ok(false) => {}
            // A link that was kept may have been closed by the target meanwhile.
            Err(Broken) if self.may_retry && self.attempt.is_connected && !self.attempt.has_answers() => {
                self.may_retry = false;
                self.attempt = Attempt::default();
                return self.advance(rules, server);
            }
            Err(Broken) if !self.is_answered() => return Some(self.give_up()),
            Err(Broken) => return Some(self.receipt(Ok(()))),
        }
        if self.is_answered() {
            self.keep_link(server);
            return Some(self.receipt(Ok(())));
        }
        self.is_overdue(server.environment.steady_ms()).then(|| self.give_up())
    }

    /// Drives it on the calling thread, to its end.
    pub fn run(mut self, rules: &Rules, server: &Server, has_client_gone: impl Fn() -> bool) -> TransferOutcome {
        loop {
            if let Some(receipt) = self.advance(rules, server) {
                return receipt;
            }
            if let Some(link) = &self.attempt.link {
                link.stream.wait(CHECK_PERIOD);
            }
            if has_client_gone() || server.is_stopping() {
                self.abandon(server.environment.steady_ms());
            }
        }
    }

    /// Ends it as a failure, and closes its connection.
    pub fn give_up(&mut self) -> TransferOutcome {
        let error = match self.attempt.link.take().filter(|_| self.attempt.is_connected) {
            None => "IOERR error or timeout connecting to the client",
            Some(link) if link.stream.unsent_bytes() > 0 => "IOERR error or timeout writing to target instance",
            Some(_) => "IOERR error or timeout reading to target instance",
        };
        self.receipt(Err(Error::new(error)))
    }

    fn is_answered(&self) -> bool {
        self.attempt.answered == self.plan.entries.len()
    }

    fn keep_link(&mut self, server: &Server) {
        if let Some(mut link) = self.attempt.link.take().filter(|link| link.stream.unsent_bytes() == 0) {
            link.db = self.attempt.first_error.is_none().then_some(self.plan.db);
            server.targets.keep(self.plan.endpoint.clone(), link, server.environment.unix_ms());
        }
    }

    fn receipt(&mut self, outcome: Outcome) -> TransferOutcome {
        let refusal = |text: Vec<u8>| Err(Error::quoting("ERR Target instance replied with error: ", &text, ""));
        TransferOutcome {
            moved: if self.plan.copies { Words::default() } else { std::mem::take(&mut self.attempt.taken) },
            outcome: self.attempt.first_error.take().map_or(outcome, refusal),
        }
    }
}

impl Attempt {
    fn has_answers(&self) -> bool {
        !self.taken.is_empty() || self.first_error.is_some()
    }

    /// Says whether it got any further.
    fn advance(&mut self, plan: &TransferPlan, rules: &Rules, server: &Server) -> Result<bool, Broken> {
        let is_start = self.link.is_none();
        let dial = || Some(TargetConnection { stream: server.environment.dial(&plan.endpoint, rules)?, db: None });
        let mut link = self.link.take().or_else(|| server.targets.take(&plan.endpoint)).or_else(dial).ok_or(Broken)?;
        let outcome = self.advance_on(&mut link, plan, rules);
        self.link = Some(link);
        Ok(outcome? || is_start)
    }

    fn advance_on(&mut self, link: &mut TargetConnection, plan: &TransferPlan, rules: &Rules) -> Result<bool, Broken> {
        let is_first = !self.is_connected;
        if is_first {
            if !link.stream.connect().or(Err(Broken))? {
                return Ok(false);
            }
            self.is_connected = true;
            self.push_preambles(link, plan);
            self.push_entries(link, plan, rules);
        }
        let (unsent_bytes, input_bytes) = (link.stream.unsent_bytes(), link.stream.input().len());
        let exchanged = link.stream.exchange();
        let has_progressed = link.stream.unsent_bytes() < unsent_bytes || link.stream.input().len() > input_bytes;
        self.read_answers(link.stream.input(), plan)?;
        exchanged.or(Err(Broken))?;
        self.push_entries(link, plan, rules);
        Ok(is_first || has_progressed)
    }

    fn push_preambles(&mut self, link: &mut TargetConnection, plan: &TransferPlan) {
        if !plan.login.is_empty() {
            link.stream.push(encode(&Vec::from_iter([&b"AUTH"[..]].into_iter().chain(plan.login.args()))));
            self.open_preambles += 1;
        }
        if link.db != Some(plan.db) {
            link.stream.push(encode(&[b"SELECT", plan.db.to_string().as_bytes()]));
            self.open_preambles += 1;
        }
    }

    fn push_entries(&mut self, link: &mut TargetConnection, plan: &TransferPlan, rules: &Rules) {
        let restore: &[u8] = if rules.slots.is_some() { b"RESTORE-ASKING" } else { b"RESTORE" };
        while link.stream.unsent_bytes() < ENCODE_AHEAD_BYTES
            && let Some((key, contents)) = plan.entries.get(self.pushed)
        {
            let ttl_ms = contents.deadline_ms.map_or(0, |at_ms| at_ms.saturating_sub(plan.read_ms).max(1)).to_string();
            let value = payload::dump(contents.kind, contents.value.stored(), rules.config.rdbcompression);
            // The value may be huge, so it is not copied in with the other words.
            let mut head = format!("*{}\r\n", 4 + usize::from(plan.replaces)).into_bytes();
            for word in [restore, key, ttl_ms.as_bytes()] {
                head.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
            }
            head.extend(format!("${}\r\n", value.len()).as_bytes());
            link.stream.push(head);
            link.stream.push(value);
            link.stream.push(Vec::from(if plan.replaces { "\r\n$7\r\nREPLACE\r\n" } else { "\r\n" }));
            self.pushed += 1;
        }
    }

    /// Takes the whole replies out of `input`. Each must be a status or an error, and answer a request.
    fn read_answers(&mut self, input: &mut Vec<u8>, plan: &TransferPlan) -> Result<(), Broken> {
        let mut read_bytes = 0;
        for line in input.split_inclusive(|&byte| byte == b'\n') {
            if line.len() > MAX_REPLY_BYTES || self.open_preambles == 0 && self.answered == self.pushed {
                return Err(Broken);
            }
            match line {
                [b'+', .., b'\r', b'\n'] => self.note_answer(None, plan),
                [b'-', text @ .., b'\r', b'\n'] => self.note_answer(Some(text), plan),
                [.., b'\n'] => return Err(Broken),
                _ => break,
            }
            read_bytes += line.len();
        }
        input.drain(..read_bytes);
        Ok(())
    }

    fn note_answer(&mut self, refusal: Option<&[u8]>, plan: &TransferPlan) {
        if self.first_error.is_none() {
            self.first_error = refusal.map(Vec::from);
        }
        if self.open_preambles > 0 {
            self.open_preambles -= 1;
            self.is_preamble_refused |= refusal.is_some();
            return;
        }
        if refusal.is_none() && !self.is_preamble_refused {
            self.taken.push(&plan.entries[self.answered].0);
        }
        self.answered += 1;
    }
}

fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    request::write(&mut bytes, words).expect("a vector takes any write");
    bytes
}
