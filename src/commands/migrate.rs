//! `MIGRATE`. As in Redis, it talks to the other server while it holds its keys, which makes the move atomic.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::time::Duration;

use super::key_spec::{DELETE, KeyFlags};
use super::prelude::*;
use crate::persist::rdb::payload;
use crate::resp::integer;
use crate::server::targets::{Endpoint, Link};

const USE: KeyFlags = DELETE.reading();
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_BYTES: u64 = 1024;

command! {
    /// Moves keys to another server.
    "MIGRATE host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] \
     [KEYS key [key ...]]", group = Generic, arity = -6, flags = [Write],
    keys = [
        key_at(3, USE),
        KeySpec { begin: Begin::Keyword("KEYS", -2), ..keys_from(0, -1, 1, USE.union(KeyFlags::INCOMPLETE)) },
    ],
    acl = [DANGEROUS], run = migrate,
    find_keys = |args, found| Options::parse(args).map_or(3..4, |options| options.keys).for_each(|at| found(at, USE)),
}

struct Options<'a> {
    copies: bool,
    replaces: bool,
    login: Vec<&'a [u8]>,
    /// The words that are keys.
    keys: Range<usize>,
}

impl<'a> Options<'a> {
    fn parse(request: Args<'a>) -> Result<Options<'a>, Error> {
        let mut options = Options { copies: false, replaces: false, login: Vec::new(), keys: 3..4 };
        let mut args = request.from(6);
        while let Some(option) = args.option() {
            match option.as_str() {
                "COPY" => options.copies = true,
                "REPLACE" => options.replaces = true,
                "AUTH" => options.login = args.split_off(1).ok_or(Error::SYNTAX)?.collect(),
                "AUTH2" => options.login = args.split_off(2).ok_or(Error::SYNTAX)?.collect(),
                "KEYS" if request.word(3).is_empty() => {
                    return Ok(Options { keys: args.index()..args.total(), ..options });
                }
                "KEYS" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

/// One `MIGRATE`, and what has come of it.
struct Transfer<'a> {
    options: Options<'a>,
    db: i64,
    timeout: Duration,
    /// Those that exist.
    keys: Vec<Key<'a>>,
    /// Those that the target has taken.
    taken: Vec<Key<'a>>,
    /// The target's first error.
    refusal: Option<Vec<u8>>,
}

/// A connection broke, while it was being used in this way.
struct Breakage(&'static str, io::Error);

fn migrate(call: &mut Call) -> Outcome {
    let (request, options) = (call.args, Options::parse(call.args)?);
    let (db, timeout_ms): (i64, i64) = request.from(4).parse()?;
    let timeout = if timeout_ms > 0 { Duration::from_millis(timeout_ms as u64) } else { DEFAULT_TIMEOUT };
    let keys = options.keys.clone().map(|at| request.word(at)).filter(|key| call.keys.read_any(key).is_some());
    let mut transfer = Transfer { keys: keys.collect(), options, db, timeout, taken: Vec::new(), refusal: None };
    if transfer.keys.is_empty() {
        call.reply.status("NOKEY");
        return Ok(());
    }
    let port = integer::parse(request.word(2)).and_then(|port| u16::try_from(port).ok()).unwrap_or(0);
    let outcome = transfer.run((String::from_utf8_lossy(request.word(1)).into_owned(), port), call);
    if !transfer.options.copies && !transfer.taken.is_empty() {
        transfer.taken.iter().for_each(|key| _ = call.keys.delete(key));
        call.log.instead(|words| words.push(b"DEL").all(&transfer.taken));
    }
    if let Some(refusal) = transfer.refusal {
        return Err(Error::quoting("ERR Target instance replied with error: ", &refusal, ""));
    }
    outcome.map(|()| call.reply.ok())
}

impl Transfer<'_> {
    fn run(&mut self, endpoint: Endpoint, call: &Call) -> Outcome {
        let (server, mut may_retry) = (call.server, true);
        loop {
            let dial = || {
                let stream = BufReader::new(server.environment.dial(&endpoint, self.timeout).ok()?);
                Some(Link { stream, db: None })
            };
            let link = server.targets.take(&endpoint).or_else(dial);
            let mut link = link.ok_or(Error::new("IOERR error or timeout connecting to the client"))?;
            let Err(Breakage(use_, error)) = self.exchange(&mut link, call) else {
                link.db = self.refusal.is_none().then_some(self.db);
                server.targets.keep(endpoint, link, server.environment.unix_micros() / 1000);
                return Ok(());
            };
            // A link that was kept may have been closed by the target meanwhile.
            let is_timeout = matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock);
            if !std::mem::take(&mut may_retry) || is_timeout || !self.taken.is_empty() || self.refusal.is_some() {
                return Err(format!("IOERR error or timeout {use_} to target instance").into());
            }
        }
    }

    fn exchange(&mut self, link: &mut Link, call: &Call) -> Result<(), Breakage> {
        let preambles = self.send(link, call).map_err(|error| Breakage("writing", error))?;
        let mut next_reply = || read_refusal(&mut link.stream).map_err(|error| Breakage("reading", error));
        for _ in 0..preambles {
            self.refusal = self.refusal.take().or(next_reply()?);
        }
        let is_in_place = self.refusal.is_none();
        for key in &self.keys {
            match next_reply()? {
                None if is_in_place => self.taken.push(key),
                refusal => self.refusal = self.refusal.take().or(refusal),
            }
        }
        Ok(())
    }

    /// Returns how many requests went before those for the keys.
    fn send(&self, link: &mut Link, call: &Call) -> io::Result<usize> {
        let (logs_in, selects) = (!self.options.login.is_empty(), link.db != Some(self.db));
        link.stream.get_ref().set_timeout(self.timeout)?;
        let mut out = BufWriter::new(link.stream.get_mut());
        let mut write_all = || {
            if logs_in {
                write_request(&mut out, &[&[&b"AUTH"[..]], &self.options.login[..]].concat())?;
            }
            if selects {
                write_request(&mut out, &[b"SELECT", self.db.to_string().as_bytes()])?;
            }
            for key in &self.keys {
                let entry = call.keys.peek(key).expect("the key is in hand, and time stands still");
                let ttl_ms = entry.deadline_ms().map_or(0, |at_ms| at_ms.saturating_sub(call.keys.now_ms).max(1));
                let value = payload::dump(entry.kind(), entry.stored(), call.rules.config.rdbcompression);
                let (ttl_ms, len) = (ttl_ms.to_string(), 4 + usize::from(self.options.replaces));
                write_request(&mut out, &[b"RESTORE", *key, ttl_ms.as_bytes(), &value, b"REPLACE"][..len])?;
            }
            out.flush()
        };
        let outcome = write_all();
        // Dropping the writer whole would try once more to send what is left, and wait once more.
        drop(out.into_parts());
        outcome.map(|()| usize::from(logs_in) + usize::from(selects))
    }
}

fn write_request(out: &mut impl Write, words: &[&[u8]]) -> io::Result<()> {
    write!(out, "*{}\r\n", words.len())?;
    words.iter().try_for_each(|word| {
        write!(out, "${}\r\n", word.len())?;
        out.write_all(word)?;
        out.write_all(b"\r\n")
    })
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
