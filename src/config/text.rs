//! Text files that people edit: read in whatever form an editor saved them, and replaced atomically.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Stops a mistaken path, such as a device or a snapshot, from filling the memory.
const MAX_FILE_BYTES: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The contents of a file, with UTF-16 turned to UTF-8 and every line ended by `\n` alone.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_from(File::open(path)?)
}

pub fn read_from(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 64 MB"));
    }
    // Without a mark, UTF-16 shows by the zero half of its first character.
    let bytes = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => decode_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => decode_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    if bytes.contains(&0) {
        return Err(io::Error::other("it has NUL bytes, so it is not UTF-8 or UTF-16 text"));
    }
    let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = bytes.split(|&byte| byte == line_end).map(|line| {
        // Files that were joined have a mark in the middle.
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line)
    });
    Ok(lines.collect::<Vec<_>>().join(&b'\n'))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, odd_byte) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd_byte.is_empty() => Ok(text.into_bytes()),
        _ => Err(io::Error::other("it starts as UTF-16, but does not go on so")),
    }
}

/// Each line with its number.
pub fn lines(contents: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    (1..).zip(contents.trim_ascii_end().split(|&byte| byte == b'\n'))
}

/// Whether a line is a comment or blank.
pub fn is_comment(line: &[u8]) -> bool {
    matches!(line.trim_ascii_start(), [] | [b'#', ..])
}

/// The warning for a line that was saved in an old code page. Redis takes any bytes, so it cannot be refused.
pub fn encoding_warning(place: impl std::fmt::Display, line: &[u8]) -> Option<String> {
    let advice = "Its bytes are taken as they are, so a name or password in it will not match one sent as UTF-8";
    str::from_utf8(line).is_err().then(|| format!("{place}: the line is not UTF-8. {advice}."))
}

/// Replaces a file so that a crash leaves either the old or the new one. It keeps its permissions.
pub fn replace(path: &Path, lines: impl IntoIterator<Item = Vec<u8>>) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let temporary = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
    let contents: Vec<u8> = lines.into_iter().flat_map(|line| line.into_iter().chain([b'\n'])).collect();
    // These files hold secrets, so the new one is private until it has the old one's permissions.
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?;
    let mut write = || {
        file.write_all(&contents)?;
        if let Ok(old) = fs::metadata(&path) {
            file.set_permissions(old.permissions())?;
        }
        file.sync_all()?;
        fs::rename(&temporary, &path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_reads_the_same() {
        let text = "port 1\nrequirepass é\n";
        let windows = text.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        for saved in [
            text.replace('\n', "\r").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            marked.into_bytes(),
        ] {
            assert_eq!(read_from(&saved[..]).unwrap(), text.as_bytes(), "{}", saved.escape_ascii());
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for saved in [&b"REDIS0012\0"[..], b"\xff\xfep\0o", b"\xff\xfe\0\0p\0\0\0"] {
            assert!(read_from(saved).is_err(), "{}", saved.escape_ascii());
        }
    }
}
