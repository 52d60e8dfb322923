//! Text files that people edit: the config file and the ACL file.

use std::io::{self, Read, Write};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::disk::Disk;

/// Stops a mistaken path, such as a device or a snapshot, from filling the memory.
const MAX_FILE_BYTES: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The contents of a file, as [`read_from`] gives them.
pub fn read(disk: &dyn Disk, path: &Path) -> io::Result<Vec<u8>> {
    read_from(disk.open(path)?)
}

/// Text with every line ended by `\n` alone. If a byte-order mark says that it is UTF-16, it is turned into UTF-8.
/// Any other bytes stay as they are.
pub fn read_from(source: impl Read) -> io::Result<Vec<u8>> {
    let mut source = source.take(MAX_FILE_BYTES + 1);
    let mut bytes = Vec::new();
    DecodeReaderBytesBuilder::new().utf8_passthru(true).build(&mut source).read_to_end(&mut bytes)?;
    if source.limit() == 0 {
        return Err(io::Error::other("it is over 64 MB"));
    }
    if bytes.contains(&0) {
        return Err(io::Error::other(
            "it has NUL bytes, so it is UTF-16 with no byte-order mark, UTF-32, or not text. Save it as UTF-8",
        ));
    }
    let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = bytes.split(|&byte| byte == line_end).map(|line| {
        // Files that were joined have a mark in the middle.
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line)
    });
    Ok(lines.collect::<Vec<_>>().join(&b'\n'))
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
pub fn replace(disk: &dyn Disk, path: &Path, lines: impl IntoIterator<Item = Vec<u8>>) -> io::Result<()> {
    let path = disk.canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let temporary = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
    let contents: Vec<u8> = lines.into_iter().flat_map(|line| line.into_iter().chain([b'\n'])).collect();
    let write = || {
        let mut file = disk.create_like(&temporary, &path)?;
        file.write_all(&contents)?;
        file.sync()?;
        disk.rename(&temporary, &path)
    };
    if let Err(error) = write() {
        let _ = disk.remove(&temporary);
        return Err(error);
    }
    path.parent().map_or(Ok(()), |dir| disk.sync_dir(dir))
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
            marked.into_bytes(),
        ] {
            assert_eq!(read_from(&saved[..]).unwrap(), text.as_bytes(), "{}", saved.escape_ascii());
        }
    }

    #[test]
    fn bytes_of_a_code_page_pass_through_with_or_without_a_mark() {
        for saved in [&b"requirepass caf\xe9"[..], b"\xef\xbb\xbfrequirepass caf\xe9"] {
            assert_eq!(read_from(saved).unwrap(), b"requirepass caf\xe9");
        }
    }

    #[test]
    fn unmarked_utf16_and_what_is_not_text_are_refused_with_the_cause() {
        for saved in [&b"p\0o\0"[..], b"\0p\0o", b"REDIS0012\0", b"\xff\xfe\0\0p\0\0\0"] {
            let message = read_from(saved).unwrap_err().to_string();
            assert!(message.contains("NUL bytes") && message.contains("no byte-order mark"), "{message}");
        }
    }

    #[test]
    fn an_endless_source_is_refused() {
        assert!(read_from(io::repeat(b'#')).unwrap_err().to_string().contains("over 64 MB"));
    }
}
