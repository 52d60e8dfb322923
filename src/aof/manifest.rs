//! The list of the files that make up the AOF, a line for each: `file NAME seq NUMBER type b|h|i`.
//!
//! Errors are worded as Redis's, which operators search for.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::resp::{integer, quoting};

const MAX_LINE_BYTES: usize = 1024;
const MALFORMED: &str = "Invalid AOF manifest file format";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ManifestEntry {
    pub name: PathBuf,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<ManifestEntry>,
    pub increments: Vec<ManifestEntry>,
    /// What a rewrite has replaced, and is yet to be deleted.
    pub history: Vec<ManifestEntry>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Manifest, String> {
        if text.is_empty() {
            return Err("Found an empty AOF manifest".into());
        }
        let mut manifest = Manifest::default();
        let lines = text.split_inclusive(|&byte| byte == b'\n').zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.starts_with(b"#")) {
            manifest.add(line).map_err(|reason| format!("{reason}, at line {number}"))?;
        }
        Ok(manifest)
    }

    /// The files to load, in order.
    pub fn parts(&self) -> impl Iterator<Item = &ManifestEntry> {
        self.base.iter().chain(&self.increments)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let line = line.strip_suffix(b"\n").filter(|line| line.len() < MAX_LINE_BYTES);
        let words = quoting::split(line.ok_or("The AOF manifest file contains too long line")?);
        let words = words.filter(|words| words.len().is_multiple_of(2)).ok_or(MALFORMED)?;
        // Later versions may add pairs, as Redis 8 does `startoffset`.
        let value = |key: &[u8]| {
            let pair = words.chunks(2).rfind(|pair| pair[0].eq_ignore_ascii_case(key));
            pair.map(|pair| &pair[1][..]).ok_or(MALFORMED)
        };
        let name = value(b"file")?;
        let kind = value(b"type")?;
        let sequence = integer::parse(value(b"seq")?).filter(|&number| number > 0).ok_or(MALFORMED)? as u64;
        if name.iter().any(|byte| b"/\\".contains(byte)) || matches!(name, b"" | b"." | b"..") {
            return Err("File can't be a path, just a filename");
        }
        let part = ManifestEntry { name: OsStr::from_bytes(name).into(), sequence };
        match kind {
            b"b" if self.base.is_some() => return Err("Found duplicate base file information"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.sequence >= sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            b"i" => self.increments.push(part),
            b"h" => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, parts) in [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)] {
            for ManifestEntry { name, sequence } in parts {
                let name = quoting::quote_if_needed(name.as_os_str().as_bytes());
                writeln!(out, "file {name} seq {sequence} type {kind}")?;
            }
        }
        Ok(())
    }
}
