//! Reading an RDB file from start to end, for the tools that need no server.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::persist::rdb::{self, Framer, Record, Version};

const READ_BYTES: u64 = 1 << 20;

pub fn cannot_read(path: &Path, error: &io::Error) -> String {
    format!("can't read '{}': {error}", path.display())
}

/// Shows `visit` each record, with the bytes that its value can be decoded from, and returns the version and the
/// length. The inner error is damage that hides the rest of the file. Memory grows only with the biggest value.
pub fn read(path: &Path, mut visit: impl FnMut(Record, &[u8])) -> Result<Result<(Version, u64), rdb::Error>, String> {
    let file = File::open(path).map_err(|error| cannot_read(path, &error))?;
    let (mut framer, mut buffer) = (Framer::new(true), Vec::new());
    while !framer.is_finished() {
        if (&file).take(READ_BYTES).read_to_end(&mut buffer).map_err(|error| cannot_read(path, &error))? == 0 {
            break;
        }
        match framer.feed(&buffer, |record| visit(record, &buffer)) {
            Ok(consumed) => drop(buffer.drain(..consumed)),
            Err(error) => return Ok(Err(error)),
        }
    }
    Ok(framer.finish().map(|version| (version, framer.offset())))
}

/// A key as a terminal can show it: quoted where it must be, and cut if it is long.
pub fn shown(key: &[u8]) -> String {
    const MAX_BYTES: usize = 100;
    let ellipsis = if key.len() > MAX_BYTES { "..." } else { "" };
    crate::resp::quoting::quote_if_needed(&key[..key.len().min(MAX_BYTES)]) + ellipsis
}
