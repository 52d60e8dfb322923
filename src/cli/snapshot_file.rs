//! Reading an RDB file from start to end, for the tools that need no server.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::wording::cannot_read;
use crate::rdb::{self, Framer, Origin, Record};

const READ_BYTES: u64 = 1 << 20;

/// How the reading of a file has ended.
pub struct Ending {
    pub origin: Option<Origin>,
    /// The snapshot's length, or else the damage that hides the rest of it.
    pub len: Result<u64, rdb::Error>,
}

/// Shows `visit` each record, with the bytes that its value can be decoded from. Memory grows only with the biggest value.
pub fn read(path: &Path, verifies_checksum: bool, mut visit: impl FnMut(Record, &[u8])) -> Result<Ending, String> {
    let file = File::open(path).map_err(|error| cannot_read(path, &error))?;
    let mut framer = Framer::new(verifies_checksum);
    let mut buffer = Vec::new();
    let len = loop {
        let read = (&file).take(READ_BYTES).read_to_end(&mut buffer).map_err(|error| cannot_read(path, &error))?;
        match framer.feed(&buffer, |record| visit(record, &buffer)) {
            Ok(_) if read == 0 || framer.is_finished() => break framer.finish().map(|_| framer.offset()),
            Ok(consumed) => drop(buffer.drain(..consumed)),
            Err(error) => break Err(error),
        }
    };
    Ok(Ending { origin: framer.origin().cloned(), len })
}
