//! How the subcommands put failures, keys and sizes into words.

use std::io;
use std::path::Path;

pub fn cannot_read(path: &Path, error: &io::Error) -> String {
    format!("can't read '{}': {error}", path.display())
}

/// A key as a terminal can show it: quoted where it must be, and cut if it is long.
pub fn shown(key: &[u8]) -> String {
    const MAX_BYTES: usize = 100;
    let ellipsis = if key.len() > MAX_BYTES { "..." } else { "" };
    crate::resp::quoting::quote_if_needed(&key[..key.len().min(MAX_BYTES)]) + ellipsis
}

pub fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes} B"),
        power => {
            format!("{:.1} {}iB", bytes as f64 / (1u64 << (10 * power)) as f64, char::from(b" KMGT"[power as usize]))
        }
    }
}
