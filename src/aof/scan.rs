//! Reading the commands of one file, for the server and for `percore check`.

use std::io::{self, BufRead};

use super::{Damage, Framer};
use crate::rdb::Version;
use crate::resp::Args;

/// Whether a file that starts so has a snapshot before its commands.
pub fn has_preamble(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || Version::of_header(start).is_some()
}

/// Why a file cannot be read to its end. Offsets count from the start of the file.
#[derive(Debug)]
pub enum ScanError {
    /// It ends inside a command or a transaction, as after a crash.
    Torn,
    Damaged(Damage),
    Unreadable(io::Error),
}

pub struct Scan<R> {
    reader: R,
    framer: Framer,
    /// Where the commands start in the file, and how much has been read since.
    start: u64,
    read_bytes: u64,
    /// Zeros that nothing has followed yet. After a loss of power, a file may end in blocks that were never written.
    zeros: u64,
    /// Whether [`Scan::next`] returns one unit at most.
    pub is_stepping: bool,
}

impl<R: BufRead> Scan<R> {
    /// `reader` is at offset `start` of its file.
    pub fn new(reader: R, start: u64) -> Scan<R> {
        Scan { reader, framer: Framer::default(), start, read_bytes: 0, zeros: 0, is_stepping: false }
    }

    /// The next whole units, perhaps none, until the file ends. See [`Framer::push_judged`].
    pub fn next(&mut self, judge: impl FnMut(Args) -> Result<(), String>) -> Result<Option<Vec<u8>>, ScanError> {
        static ZEROS: [u8; 4096] = [0; _];
        let bytes = self.reader.fill_buf().map_err(ScanError::Unreadable)?;
        if bytes.is_empty() {
            return if self.framer.whole_bytes() == self.read_bytes { Ok(None) } else { Err(ScanError::Torn) };
        }
        // Every unit ends with a line.
        let line_end = self.is_stepping.then(|| bytes.iter().position(|&byte| byte == b'\n')).flatten();
        let bytes = line_end.map_or(bytes, |end| &bytes[..=end]);
        let (pushed, consumed) = match bytes.iter().rposition(|&byte| byte != 0) {
            None => {
                self.zeros += bytes.len() as u64;
                (&[][..], bytes.len())
            }
            Some(_) if self.zeros > 0 => {
                let count = self.zeros.min(ZEROS.len() as u64);
                self.zeros -= count;
                (&ZEROS[..count as usize], 0)
            }
            Some(last) => (&bytes[..=last], last + 1),
        };
        let units = self.framer.push_judged(pushed, judge);
        self.reader.consume(consumed);
        self.read_bytes += consumed as u64;
        units.map(Some).map_err(|damage| ScanError::Damaged(Damage { offset: self.start + damage.offset, ..damage }))
    }

    /// Where the last whole unit ends in the file.
    pub fn sound_bytes(&self) -> u64 {
        self.start + self.framer.whole_bytes()
    }

    /// See [`Framer::may_hide_commands`].
    pub fn may_hide_commands(&self) -> bool {
        self.framer.may_hide_commands()
    }

    pub fn is_in_transaction(&self) -> bool {
        self.framer.is_in_transaction()
    }
}
