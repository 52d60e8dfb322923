//! Which errors of a replayed script mean that a write was lost.
//!
//! An AOF from before Redis 7 may hold scripts in place of their effects. It has each one that wrote, even one that
//! met an error. An error that follows from the data or from the script's own logic was met the first time too, and
//! leaves the data equal. One that comes from what this server lacks does not.

use crate::resp::Error;

/// Whether a command's error follows from the data alone.
pub fn follows_from_data(error: &[u8]) -> bool {
    const CODES: [&str; 4] = ["WRONGTYPE ", "BUSYKEY ", "BUSYGROUP ", "NOGROUP "];
    const ERRORS: [Error; 4] = [Error::NOT_INTEGER, Error::NOT_FLOAT, Error::OVERFLOW, Error::NO_SUCH_KEY];
    CODES.iter().any(|code| error.starts_with(code.as_bytes())) || ERRORS.iter().any(|known| error == known.text())
}

/// Whether an error of Lua's own says that the script needs more memory, or a name, than it has here.
pub fn shows_a_lack(error: &[u8]) -> bool {
    const SIGNS: [&str; 4] = ["not enough memory", "stack overflow", "nonexistent global", "attempt to call"];
    let error = String::from_utf8_lossy(error);
    SIGNS.iter().any(|sign| error.contains(sign))
}
