//! Cuts a stream of commands into whole units, so that nobody applies half a command or half a transaction.

use std::fmt;

use crate::resp::request::{Limits, Parsed, Parser, exact_request};
use crate::resp::{Args, Span};

/// Words are found by 32-bit offsets.
const MAX_UNIT_BYTES: usize = 3 << 30;
const MAX_ANNOTATION_BYTES: usize = 1024;
/// A command with more words than this takes the slow way.
const MAX_SKIMMED_WORDS: usize = 32;
const LIMITS: Limits = Limits { max_bulk_bytes: MAX_UNIT_BYTES, authenticated: true };

/// Bytes that no server writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// Where the command starts, in the stream.
    pub offset: u64,
    pub reason: String,
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} at offset {}", self.reason, self.offset)
    }
}

#[derive(Default)]
pub struct Framer {
    /// What has come and has not been returned.
    held: Vec<u8>,
    /// Where `held` starts in the stream.
    held_offset: u64,
    /// Where the last whole unit ends in `held`, and the last whole command.
    unit_end: usize,
    command_end: usize,
    is_in_transaction: bool,
    parser: Parser,
    spans: Vec<Span>,
}

impl Framer {
    /// Takes the next bytes, and returns the units that are whole now. `inspect` sees each command as it completes.
    ///
    /// The bytes are unchanged, except that an annotation, a line that starts with `#`, is made blank.
    pub fn push(&mut self, bytes: &[u8], mut inspect: impl FnMut(Args)) -> Result<Vec<u8>, Damage> {
        self.push_judged(
            bytes,
            #[inline(always)]
            |args| {
                inspect(args);
                Ok(())
            },
        )
    }

    /// As [`Framer::push`], where a command that `judge` refuses is damage.
    pub fn push_judged(
        &mut self,
        bytes: &[u8],
        mut judge: impl FnMut(Args) -> Result<(), String>,
    ) -> Result<Vec<u8>, Damage> {
        self.held.extend_from_slice(bytes);
        self.advance(&mut judge)
            .map_err(|reason| Damage { offset: self.held_offset + self.command_end as u64, reason })?;
        if self.unit_end == 0 {
            return Ok(Vec::new());
        }
        let rest = self.held.split_off(self.unit_end);
        self.held_offset += self.unit_end as u64;
        self.command_end -= std::mem::take(&mut self.unit_end);
        Ok(std::mem::replace(&mut self.held, rest))
    }

    /// Where the last whole unit ends in the stream.
    pub fn whole_bytes(&self) -> u64 {
        self.held_offset + self.unit_end as u64
    }

    /// Whether the stream so far ends between a `MULTI` and its `EXEC`.
    pub fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    /// Whether the command that the stream ends in seems to have others inside it, as when its length is damaged.
    pub fn may_hide_commands(&self) -> bool {
        self.held[self.command_end..].windows(4).any(|bytes| bytes.starts_with(b"\r\n*") && bytes[3].is_ascii_digit())
    }

    /// Steps over all that is whole, or up to damage.
    fn advance(&mut self, judge: &mut impl FnMut(Args) -> Result<(), String>) -> Result<(), String> {
        while let Some(end) = self.next_end(judge)? {
            self.pass(end);
            self.skim(judge)?;
        }
        Ok(())
    }

    /// The quick way over the usual commands. One thread frames a whole stream, so this bounds how fast that is applied.
    #[inline(never)]
    fn skim(&mut self, judge: &mut impl FnMut(Args) -> Result<(), String>) -> Result<(), String> {
        let mut room = [Span::default(); MAX_SKIMMED_WORDS];
        while let Some((spans @ [_, ..], end)) = exact_request(&self.held, self.command_end, &mut room) {
            let args = Args::new(&self.held, spans);
            self.is_in_transaction = is_in_transaction_after(args, self.is_in_transaction)?;
            judge(args)?;
            self.pass(end);
        }
        Ok(())
    }

    #[inline(always)]
    fn pass(&mut self, command_end: usize) {
        self.command_end = command_end;
        if !self.is_in_transaction {
            self.unit_end = command_end;
        }
    }

    /// Where the next command or annotation ends, if it is all there.
    fn next_end(&mut self, judge: &mut impl FnMut(Args) -> Result<(), String>) -> Result<Option<usize>, String> {
        if self.held.len() > MAX_UNIT_BYTES {
            return Err("a command or transaction of over 3 GB".into());
        }
        match self.held.get(self.command_end) {
            None => return Ok(None),
            Some(b'#') => return self.blank_annotation(),
            Some(b'*') => {}
            Some(other) => return Err(format!("expected '*', got '{}'", other.escape_ascii())),
        }
        self.spans.clear();
        let end = match self.parser.parse(&self.held, self.command_end, LIMITS, &mut self.spans) {
            Ok(Parsed::Request(end)) => end,
            Ok(_) => return Ok(None),
            Err(error) => return Err(error.to_string().replace("ERR Protocol error: ", "").escape_debug().to_string()),
        };
        let is_closed = |span: &Span| self.held[(span.start + span.len) as usize..].starts_with(b"\r\n");
        if self.spans.is_empty() || !self.spans.iter().all(is_closed) {
            return Err("a malformed command".into());
        }
        let args = Args::new(&self.held, &self.spans);
        self.is_in_transaction = is_in_transaction_after(args, self.is_in_transaction)?;
        judge(args).map(|()| Some(end))
    }

    fn blank_annotation(&mut self) -> Result<Option<usize>, String> {
        let rest = &mut self.held[self.command_end..];
        match rest.iter().take(MAX_ANNOTATION_BYTES).position(|&byte| byte == b'\n') {
            Some(len) => {
                rest[..len].fill(b' ');
                Ok(Some(self.command_end + len + 1))
            }
            None if rest.len() >= MAX_ANNOTATION_BYTES => Err("an annotation with no end".into()),
            None => Ok(None),
        }
    }
}

#[inline(always)]
fn is_in_transaction_after(command: Args, was_in_transaction: bool) -> Result<bool, &'static str> {
    let name = command.word(0);
    let is = |other: &[u8]| name.len() == other.len() && name.eq_ignore_ascii_case(other);
    match was_in_transaction {
        true if is(b"MULTI") => Err("a MULTI inside a transaction"),
        false if is(b"EXEC") => Err("an EXEC without a MULTI"),
        true => Ok(!is(b"EXEC") && !is(b"DISCARD")),
        false => Ok(is(b"MULTI")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\n\r\n\r\n";
    const MULTI: &str = "*1\r\n$5\r\nmulti\r\n";
    const EXEC: &str = "*1\r\n$4\r\nEXEC\r\n";

    fn batches(stream: &[u8], step: usize) -> Result<Vec<Vec<u8>>, Damage> {
        let mut framer = Framer::default();
        stream.chunks(step).map(|piece| framer.push(piece, |_| ())).collect()
    }

    #[test]
    fn batches_end_only_where_units_do() {
        let units = [SET.to_owned(), [MULTI, SET, SET, EXEC].concat(), SET.to_owned()];
        let stream = [&units.concat(), MULTI, SET].concat();
        let found = batches(stream.as_bytes(), 1).unwrap();
        assert!(found.iter().filter(|batch| !batch.is_empty()).eq(units.iter().map(String::as_bytes)));
        for step in 2..stream.len() {
            assert_eq!(batches(stream.as_bytes(), step).unwrap().concat(), units.concat().as_bytes());
        }
    }

    #[test]
    fn damage_is_reported_at_its_command() {
        for bad in ["SET k v\r\n", "*0\r\n", "*1\r\n$1\r\nabc", "*1\r\n:1\r\n", EXEC] {
            for step in [7, 1000] {
                let damage = batches([SET, SET, bad, SET].concat().as_bytes(), step).unwrap_err();
                assert_eq!(damage.offset, 2 * SET.len() as u64, "{bad:?}");
            }
        }
    }

    proptest! {
        #[test]
        fn noise_is_judged_the_same_however_it_is_cut(noise in "(\\*[12]\r\n|\\$[014]\r\n|EXEC|[a#\r\n]|\r\n){0,20}") {
            let whole = |step| batches(noise.as_bytes(), step).map(|batches| batches.concat());
            prop_assert_eq!(whole(1), whole(1000));
        }
    }
}
