//! Keys on their way to another server, for `MIGRATE`.
//!
//! The command takes a share of each value, and puts a [`Departure`] in the rules. While a thread sends the values, the
//! keys can be read, but a request that would write one waits unadmitted. The keys are deleted in the round that ends
//! the departure, so that is where the whole move takes effect.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::targets::{Endpoint, Link};
use super::{Rules, Server};
use crate::hub::Address;
use crate::keyspace::Contents;
use crate::persist::rdb::payload;
use crate::resp::{Error, Outcome, Words, request};
use crate::types::Holder;

const MAX_REPLY_BYTES: u64 = 1024;

/// A `MIGRATE` that waits for its target.
pub struct Departure {
    pub client: Address,
    pub command_id: usize,
    pub db: u16,
    pub keys: HashSet<Box<[u8]>>,
    pub is_from_replica: bool,
    /// Keys that were written while a client that waits for them could not be served, as it would write one of `keys`.
    pub passed_over: Mutex<HashSet<(u16, Box<[u8]>)>>,
}

impl Departure {
    pub fn pass_over(&self, db: u16, key: &[u8]) {
        self.passed_over.lock().insert((db, key.into()));
    }
}

#[derive(Clone, Default)]
pub struct Departures(Vec<Arc<Departure>>);

impl Departures {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, departure: Arc<Departure>) {
        self.0.push(departure);
    }

    pub fn remove(&mut self, departure: &Arc<Departure>) {
        self.0.retain(|other| !Arc::ptr_eq(other, departure));
    }

    pub fn first(&self) -> Option<&Departure> {
        self.0.first().map(|departure| &**departure)
    }

    /// The departure of a key of this name, from any database, since one command can reach several.
    pub fn of(&self, key: &[u8]) -> Option<&Departure> {
        self.0.iter().map(|departure| &**departure).find(|departure| departure.keys.contains(key))
    }
}

/// What to send, and where.
pub struct Transfer {
    pub endpoint: Endpoint,
    /// The words that follow `AUTH`, if any.
    pub login: Words,
    pub db: i64,
    pub timeout: Duration,
    pub copies: bool,
    pub replaces: bool,
    pub entries: Vec<(Box<[u8]>, Contents)>,
    /// When the entries were read, in Unix milliseconds.
    pub read_ms: u64,
}

/// What came of a transfer. Some keys may have moved though it failed.
pub struct Receipt {
    /// The keys to delete here.
    pub moved: Words,
    pub outcome: Outcome,
}

/// What the target has said so far.
#[derive(Default)]
struct Answers {
    taken: Words,
    first_error: Option<Vec<u8>>,
}

/// A connection broke, while it was being used in this way.
struct Breakage(&'static str, io::Error);

impl Transfer {
    /// Blocks until the target has answered, or the time is up.
    pub fn run(&self, rules: &Rules, server: &Server) -> Receipt {
        let mut answers = Answers::default();
        let outcome = self.deliver(&mut answers, rules, server);
        let refusal =
            answers.first_error.map(|text| Error::quoting("ERR Target instance replied with error: ", &text, ""));
        Receipt {
            moved: if self.copies { Words::default() } else { answers.taken },
            outcome: refusal.map_or(outcome, Err),
        }
    }

    fn deliver(&self, answers: &mut Answers, rules: &Rules, server: &Server) -> Outcome {
        let mut may_retry = true;
        loop {
            let dial = || {
                let stream = BufReader::new(server.environment.dial(&self.endpoint, rules, self.timeout).ok()?);
                Some(Link { stream, db: None })
            };
            let link = server.targets.take(&self.endpoint).or_else(dial);
            let mut link = link.ok_or(Error::new("IOERR error or timeout connecting to the client"))?;
            let Err(Breakage(use_, error)) = self.exchange(&mut link, answers, rules) else {
                link.db = answers.first_error.is_none().then_some(self.db);
                server.targets.keep(self.endpoint.clone(), link, server.environment.unix_ms());
                return Ok(());
            };
            // A link that was kept may have been closed by the target meanwhile.
            let is_timeout = matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock);
            if !std::mem::take(&mut may_retry)
                || is_timeout
                || !answers.taken.is_empty()
                || answers.first_error.is_some()
            {
                return Err(format!("IOERR error or timeout {use_} to target instance").into());
            }
        }
    }

    fn exchange(&self, link: &mut Link, answers: &mut Answers, rules: &Rules) -> Result<(), Breakage> {
        let preambles = self.send(link, rules).map_err(|error| Breakage("writing", error))?;
        let mut next_reply = || read_refusal(&mut link.stream).map_err(|error| Breakage("reading", error));
        for _ in 0..preambles {
            answers.first_error = answers.first_error.take().or(next_reply()?);
        }
        let is_in_place = answers.first_error.is_none();
        for (key, _) in &self.entries {
            match next_reply()? {
                None if is_in_place => _ = answers.taken.push(key),
                refusal => answers.first_error = answers.first_error.take().or(refusal),
            }
        }
        Ok(())
    }

    /// Returns how many requests went before those for the keys.
    fn send(&self, link: &mut Link, rules: &Rules) -> io::Result<usize> {
        let (logs_in, selects) = (!self.login.is_empty(), link.db != Some(self.db));
        let restore: &[u8] = if rules.slots.is_some() { b"RESTORE-ASKING" } else { b"RESTORE" };
        link.stream.get_ref().set_timeout(self.timeout)?;
        let mut out = BufWriter::new(link.stream.get_mut());
        let mut write_all = || {
            if logs_in {
                request::write(&mut out, &Vec::from_iter([&b"AUTH"[..]].into_iter().chain(self.login.args())))?;
            }
            if selects {
                request::write(&mut out, &[&b"SELECT"[..], self.db.to_string().as_bytes()])?;
            }
            for (key, contents) in &self.entries {
                let ttl_ms = contents.deadline_ms.map_or(0, |at_ms| at_ms.saturating_sub(self.read_ms).max(1));
                let value = payload::dump(contents.kind, contents.value.stored(), rules.config.rdbcompression);
                let (ttl_ms, len) = (ttl_ms.to_string(), 4 + usize::from(self.replaces));
                request::write(&mut out, &[restore, key, ttl_ms.as_bytes(), &value, b"REPLACE"][..len])?;
            }
            out.flush()
        };
        let outcome = write_all();
        // Dropping the writer whole would try once more to send what is left, and wait once more.
        drop(out.into_parts());
        outcome.map(|()| usize::from(logs_in) + usize::from(selects))
    }
}

/// Reads a reply of one line, and returns its text if it is an error. Anything but that or a status breaks the link.
fn read_refusal(stream: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    stream.take(MAX_REPLY_BYTES).read_until(b'\n', &mut line)?;
    match line.strip_suffix(b"\r\n") {
        Some([b'+', ..]) => Ok(None),
        Some([b'-', text @ ..]) => Ok(Some(text.to_vec())),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}
