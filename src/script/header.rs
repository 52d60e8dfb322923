//! The `#!` line that starts a function library, and may start a script.

use crate::resp::{Error, quoting};
use crate::script_store::Flags;

pub const BAD_NAME: &str =
    "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// The Lua in `source`. It keeps the header's line break, so that line numbers are those of the source.
pub fn body(source: &[u8]) -> &[u8] {
    if source.starts_with(b"#!") { &source[memchr::memchr(b'\n', source).unwrap_or(0)..] } else { source }
}

fn words(source: &[u8]) -> Option<Vec<Vec<u8>>> {
    quoting::split(&source[..memchr::memchr(b'\n', source)?])
}

/// A script's flags, or `None` if it has no header and so follows the rules from before Redis 7.
pub fn script_flags(source: &[u8]) -> Result<Option<Flags>, Error> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    if !source.contains(&b'\n') {
        return Err(Error::new("ERR Invalid script shebang"));
    }
    let words = words(source).ok_or(Error::new("ERR Invalid engine in script shebang"))?;
    if words[0] != b"#!lua" {
        return Err(Error::quoting("ERR Unexpected engine in script shebang: ", &words[0], ""));
    }
    let mut flags = Flags::empty();
    for word in &words[1..] {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", word, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || Error::quoting("ERR Unexpected flag in script shebang: ", name, "");
            flags |= Flags::named(name).ok_or_else(unknown)?;
        }
    }
    Ok(Some(flags))
}

pub fn library_name(source: &[u8]) -> Result<String, Error> {
    if !source.starts_with(b"#!") {
        return Err(Error::new("ERR Missing library metadata"));
    }
    let words = words(source).ok_or(Error::new("ERR Invalid library metadata"))?;
    let mut name = None;
    for word in &words[1..] {
        let Some((_, value)) = word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(Error::quoting("ERR Invalid metadata value given: ", word, ""));
        };
        if name.replace(value).is_some() {
            return Err(Error::new("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = valid_name(name.ok_or(Error::new("ERR Library name was not given"))?).ok_or(Error::new(BAD_NAME))?;
    let engine = &words[0][2..];
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::quoting("ERR Engine '", engine, "' not found"));
    }
    Ok(name)
}

/// The name of a library or of a function, if it is a valid one.
pub fn valid_name(name: &[u8]) -> Option<String> {
    let valid = !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    valid.then(|| String::from_utf8_lossy(name).into_owned())
}
