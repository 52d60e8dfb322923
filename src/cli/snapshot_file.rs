//! Reading an RDB file from start to end, for the tools that need no server.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::wording::cannot_read;
use crate::rdb::{self, Framer, Record, Version};

const READ_BYTES: u64 = 1 << 20;

/// Shows `visit` each record, with the bytes that its value can be decoded from, and returns the version and the
/// length. The inner error is damage that hides the rest of the file. Memory grows only with the biggest value.
pub fn read(path: &Path, mut visit: impl FnMut(Record, &[u8])) -> Result<Result<(Version, u64), rdb::Error>, String> {
    let file = File::open(path).map_err(|error| cannot_read(path, &error))?;
    let mut framer = Framer::new(true);
    let mut buffer = Vec::new();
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
