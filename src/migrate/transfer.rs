//! Sends keys to another server, for `MIGRATE`.
//!
//! A [`Transfer`] does no I/O. Its driver tells it what the connection has done, and then asks for the next step. It
//! encodes only a little ahead of what the socket has taken.
//!
//! However it ends, a key counts as moved only if the target has said that it has it. So one that times out or is
//! called off loses no key, though it may leave a copy on the target.
//!
//! A hash with field TTLs goes in Redis's form first. If the target does not know that, it goes again in Valkey's.

use std::collections::VecDeque;

use crate::keyspace::Contents;
use crate::rdb::{Dialect, Version, payload};
use crate::resp::{Error, Outcome, Words, request};
use crate::socket::Destination;
use crate::types::Holder;

/// A transfer goes on for this long after its client has gone. That lets most end with each key on one server only.
const GRACE_MS: u64 = 20;
const MAX_REPLY_BYTES: usize = 1024;
const ENCODE_AHEAD_BYTES: usize = 256 << 10;

const CANNOT_CONNECT: Error = Error::new("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::new("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::new("IOERR error or timeout reading to target instance");

/// What to send, and where.
pub struct TransferPlan {
    pub destination: Destination,
    /// The words that follow `AUTH`, if any.
    pub login: Words,
    pub db: i64,
    /// How long the target may make no progress.
    pub timeout_ms: u64,
    pub copies: bool,
    pub replaces: bool,
    pub is_in_cluster: bool,
    /// `rdbcompression`.
    pub compresses: bool,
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

impl TransferOutcome {
    /// That of a transfer which never started.
    pub fn unconnected() -> TransferOutcome {
        TransferOutcome { moved: Words::default(), outcome: Err(CANNOT_CONNECT) }
    }
}

/// What the driver is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferStep {
    /// Drop the connection, if there is one, and get another.
    Connect,
    /// Wait for the connection, or for time to pass.
    Wait,
    /// Keep the connection, on which this database is selected, for later transfers. Then call [`Transfer::finish`].
    Keep(Option<i64>),
    /// Close the connection, and call [`Transfer::finish`].
    Close,
}

/// Its times are on the clock that never steps.
pub struct Transfer {
    plan: TransferPlan,
    attempt: Attempt,
    may_retry: bool,
    progressed_ms: u64,
    abandoned_ms: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    New,
    Connecting,
    Connected,
}

/// The use of one connection.
#[derive(Default)]
struct Attempt {
    stage: Stage,
    /// The connection has failed, or the target does not speak the protocol.
    is_broken: bool,
    /// What is still to be sent, but for the first `sent_bytes` of the first piece.
    output: VecDeque<Vec<u8>>,
    sent_bytes: usize,
    /// The start of a reply.
    input: Vec<u8>,
    /// The requests that go before those for the keys, and have yet to be answered.
    open_preambles: usize,
    is_preamble_refused: bool,
    /// The entries that go again in Valkey's form, after all the others.
    repeats: Vec<usize>,
    /// How many of the entries and repeats have been encoded, and how many of those have been answered.
    encoded: usize,
    answered: usize,
    taken: Words,
    first_error: Option<Vec<u8>>,
}

impl Transfer {
    pub fn new(plan: TransferPlan) -> Transfer {
        Transfer { plan, attempt: Attempt::default(), may_retry: true, progressed_ms: 0, abandoned_ms: None }
    }

    pub fn destination(&self) -> &Destination {
        &self.plan.destination
    }

    pub fn step(&mut self, now_ms: u64) -> TransferStep {
        let attempt = &self.attempt;
        // A connection that was kept may have been closed by the target meanwhile.
        if attempt.is_broken && self.may_retry && attempt.stage == Stage::Connected && !attempt.has_answers() {
            self.may_retry = false;
            self.attempt = Attempt::default();
        }
        if self.attempt.stage == Stage::New {
            self.attempt.stage = Stage::Connecting;
            self.progressed_ms = now_ms;
            return TransferStep::Connect;
        }
        if self.is_answered() && !self.attempt.is_broken && self.output().is_empty() {
            return TransferStep::Keep(self.attempt.first_error.is_none().then_some(self.plan.db));
        }
        let has_ended = self.is_answered() || self.attempt.is_broken || self.is_overdue(now_ms);
        if has_ended { TransferStep::Close } else { TransferStep::Wait }
    }

    /// There is a connection, on which the target is known to have selected `db`.
    pub fn connected(&mut self, db: Option<i64>, now_ms: u64) {
        self.progressed_ms = now_ms;
        self.attempt.stage = Stage::Connected;
        self.attempt.encode(db, &self.plan);
    }

    /// The next bytes to send. There are none only once all have been sent.
    pub fn output(&self) -> &[u8] {
        self.attempt.output.front().map_or(&[], |piece| &piece[self.attempt.sent_bytes..])
    }

    /// The socket has taken this much of the output.
    pub fn sent(&mut self, len: usize, now_ms: u64) {
        self.progressed_ms = now_ms;
        self.attempt.sent_bytes += len;
        if self.output().is_empty() {
            self.attempt.output.pop_front();
            self.attempt.sent_bytes = 0;
        }
        if self.attempt.output.is_empty() {
            self.attempt.encode_entries(Vec::new(), &self.plan);
        }
    }

    pub fn received(&mut self, bytes: &[u8], now_ms: u64) {
        self.progressed_ms = now_ms;
        self.attempt.read_answers(bytes, &self.plan);
        self.attempt.encode_entries(Vec::new(), &self.plan);
    }

    /// Starts the timeout afresh. The calls above may encode a big value, and that time is not the target's.
    pub fn restart_timeout(&mut self, now_ms: u64) {
        self.progressed_ms = now_ms;
    }

    /// The connection could not be made, has failed, or has been closed by the target.
    pub fn disconnected(&mut self) {
        self.attempt.is_broken = true;
    }

    /// Whether the connection is of no further use.
    pub fn is_broken(&self) -> bool {
        self.attempt.is_broken
    }

    /// Notes that nobody waits for it any more.
    pub fn abandon(&mut self, now_ms: u64) {
        self.abandoned_ms.get_or_insert(now_ms);
    }

    pub fn finish(self) -> TransferOutcome {
        let outcome = match &self.attempt.first_error {
            Some(text) => Err(Error::quoting("ERR Target instance replied with error: ", text, "")),
            None if self.is_answered() => Ok(()),
            None if self.attempt.stage != Stage::Connected => Err(CANNOT_CONNECT),
            None if self.output().is_empty() => Err(CANNOT_READ),
            None => Err(CANNOT_WRITE),
        };
        TransferOutcome { moved: if self.plan.copies { Words::default() } else { self.attempt.taken }, outcome }
    }

    fn is_overdue(&self, now_ms: u64) -> bool {
        now_ms.saturating_sub(self.progressed_ms) > self.plan.timeout_ms
            || self.abandoned_ms.is_some_and(|abandoned_ms| now_ms.saturating_sub(abandoned_ms) >= GRACE_MS)
    }

    fn is_answered(&self) -> bool {
        self.attempt.answered == self.plan.entries.len() + self.attempt.repeats.len()
    }
}

impl Attempt {
    fn has_answers(&self) -> bool {
        !self.taken.is_empty() || self.first_error.is_some()
    }

    /// The entry that a request is for, by its number, and the form that it goes in.
    fn request(&self, number: usize, plan: &TransferPlan) -> Option<(usize, Dialect)> {
        match number.checked_sub(plan.entries.len()) {
            None => Some((number, Dialect::Redis)),
            Some(repeat) => self.repeats.get(repeat).map(|&index| (index, Dialect::Valkey)),
        }
    }

    /// Encodes `AUTH` and `SELECT` where they are needed, and the first entries.
    fn encode(&mut self, selected_db: Option<i64>, plan: &TransferPlan) {
        let mut piece = Vec::new();
        let mut preamble = |words: &[&[u8]]| {
            request::write(&mut piece, words).expect("a vector takes any write");
            self.open_preambles += 1;
        };
        if !plan.login.is_empty() {
            preamble(&Vec::from_iter([&b"AUTH"[..]].into_iter().chain(plan.login.args())));
        }
        if selected_db != Some(plan.db) {
            preamble(&[b"SELECT", plan.db.to_string().as_bytes()]);
        }
        self.encode_entries(piece, plan);
    }

    /// Adds the next entries to `piece`, and queues it.
    fn encode_entries(&mut self, mut piece: Vec<u8>, plan: &TransferPlan) {
        let restore: &[u8] = if plan.is_in_cluster { b"RESTORE-ASKING" } else { b"RESTORE" };
        let (opening, closing) = if plan.replaces { ("*5\r\n", "\r\n$7\r\nREPLACE\r\n") } else { ("*4\r\n", "\r\n") };
        while self.output.is_empty()
            && piece.len() < ENCODE_AHEAD_BYTES
            && let Some((index, dialect)) = self.request(self.encoded, plan)
        {
            let (key, contents) = &plan.entries[index];
            let ttl_ms = contents.deadline_ms.map_or(0, |at_ms| at_ms.saturating_sub(plan.read_ms).max(1)).to_string();
            let value = payload::dump_in(dialect, contents.kind, contents.value.stored(), plan.compresses);
            piece.extend(opening.as_bytes());
            for word in [restore, key, ttl_ms.as_bytes()] {
                piece.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
            }
            piece.extend(format!("${}\r\n", value.len()).as_bytes());
            if value.len() < ENCODE_AHEAD_BYTES {
                piece.extend(value);
            } else {
                // It may be huge, so it is not copied in with the other words.
                self.output.extend([std::mem::take(&mut piece), value]);
            }
            piece.extend(closing.as_bytes());
            self.encoded += 1;
        }
        if !piece.is_empty() {
            self.output.push_back(piece);
        }
    }

    /// Each reply must be a status or an error, and answer a request.
    fn read_answers(&mut self, bytes: &[u8], plan: &TransferPlan) {
        let mut input = std::mem::take(&mut self.input);
        input.extend(bytes);
        for line in input.split_inclusive(|&byte| byte == b'\n') {
            let is_unasked = self.open_preambles == 0 && self.answered == self.encoded;
            self.is_broken |= is_unasked || line.len() > MAX_REPLY_BYTES;
            match line {
                _ if self.is_broken => return,
                [b'+', .., b'\r', b'\n'] => self.note_answer(None, plan),
                [b'-', text @ .., b'\r', b'\n'] => self.note_answer(Some(text), plan),
                [.., b'\n'] => self.is_broken = true,
                _ => self.input = line.to_vec(),
            }
        }
    }

    fn note_answer(&mut self, refusal: Option<&[u8]>, plan: &TransferPlan) {
        if self.open_preambles > 0 {
            self.open_preambles -= 1;
            self.is_preamble_refused |= refusal.is_some();
        } else {
            let (index, dialect) = self.request(self.answered, plan).expect("the request was encoded");
            let (key, contents) = &plan.entries[index];
            self.answered += 1;
            if dialect == Dialect::Redis && refusal.is_some_and(|text| may_suit_valkey(contents, text)) {
                return self.repeats.push(index);
            }
            if refusal.is_none() && !self.is_preamble_refused {
                self.taken.push(key);
            }
        }
        if self.first_error.is_none() {
            self.first_error = refusal.map(Vec::from);
        }
    }
}

/// Valkey has one refusal for each choice of its `rdb-version-check`.
fn may_suit_valkey(contents: &Contents, refusal: &[u8]) -> bool {
    const REFUSALS: [&[u8]; 2] = [b"ERR DUMP payload version", b"ERR Bad data format"];
    Version::needed_by(contents.kind, contents.value.stored()) == Version::FIELD_TTLS
        && REFUSALS.iter().any(|start| refusal.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::TransferStep::{Close, Connect, Keep, Wait};
    use super::*;
    use crate::types::Kind;
    use crate::types::string::Text;

    /// A transfer of the keys `a` and `b` to database 3, which was connected at time 0.
    fn connected(value: &[u8], selected_db: Option<i64>) -> Transfer {
        let contents = || Contents { kind: Kind::String, value: Text::value_of(value), deadline_ms: None };
        let mut transfer = Transfer::new(TransferPlan {
            destination: Destination { host: "target".into(), port: 1, source: None, tls: None, step_timeout: None },
            login: Words::default(),
            db: 3,
            timeout_ms: 100,
            copies: false,
            replaces: false,
            is_in_cluster: false,
            compresses: false,
            entries: vec![(b"a"[..].into(), contents()), (b"b"[..].into(), contents())],
            read_ms: 0,
        });
        assert_eq!(transfer.step(0), Connect);
        transfer.connected(selected_db, 0);
        transfer
    }

    fn send_all(transfer: &mut Transfer) -> Vec<u8> {
        let mut sent = Vec::new();
        while !transfer.output().is_empty() {
            let len = transfer.output().len().div_ceil(2);
            sent.extend(&transfer.output()[..len]);
            transfer.sent(len, 0);
        }
        sent
    }

    /// The keys that have moved, and the outcome.
    fn finish(transfer: Transfer) -> (Vec<u8>, Outcome) {
        let TransferOutcome { moved, outcome } = transfer.finish();
        (moved.args().flatten().copied().collect(), outcome)
    }

    #[test]
    fn small_and_big_values_are_sent_whole_and_the_connection_is_kept() {
        for value in [vec![b'v'; 5], vec![b'v'; ENCODE_AHEAD_BYTES + 1]] {
            let mut transfer = connected(&value, None);
            let payload = payload::dump(Kind::String, Text::value_of(&value).stored(), false);
            let mut expected = b"*2\r\n$6\r\nSELECT\r\n$1\r\n3\r\n".to_vec();
            for key in [b"a", b"b"] {
                request::write(&mut expected, &[&b"RESTORE"[..], key, b"0", &payload]).unwrap();
            }
            assert!(send_all(&mut transfer) == expected);
            transfer.received(b"+OK\r\n+OK\r\n+O", 1);
            assert_eq!(transfer.step(1), Wait);
            transfer.received(b"K\r\n", 2);
            assert_eq!(transfer.step(2), Keep(Some(3)));
            assert_eq!(finish(transfer), (b"ab".to_vec(), Ok(())));
        }
    }

    #[test]
    fn the_timeout_counts_from_the_last_progress_and_only_answered_keys_move() {
        let mut transfer = connected(b"v", Some(3));
        send_all(&mut transfer);
        transfer.received(b"+OK\r\n", 90);
        assert_eq!([transfer.step(190), transfer.step(191)], [Wait, Close]);
        assert_eq!(finish(transfer), (b"a".to_vec(), Err(CANNOT_READ)));
    }

    #[test]
    fn the_time_that_encoding_takes_is_not_the_targets() {
        assert_eq!(connected(b"v", Some(3)).step(500), Close);
        let mut transfer = connected(b"v", Some(3));
        transfer.restart_timeout(500);
        assert_eq!([transfer.step(600), transfer.step(601)], [Wait, Close]);
    }

    #[test]
    fn a_connection_that_breaks_before_any_answer_is_replaced_once() {
        let mut transfer = connected(b"v", Some(3));
        transfer.disconnected();
        assert_eq!(transfer.step(1), Connect);
        transfer.connected(None, 1);
        transfer.received(b"$5\r\n", 2);
        assert_eq!(transfer.step(2), Close);
        assert_eq!(finish(transfer), (Vec::new(), Err(CANNOT_WRITE)));
    }

    #[test]
    fn one_that_is_abandoned_ends_after_its_grace() {
        let mut transfer = connected(b"v", Some(3));
        transfer.abandon(10);
        assert_eq!([transfer.step(10 + GRACE_MS - 1), transfer.step(10 + GRACE_MS)], [Wait, Close]);
    }
}
