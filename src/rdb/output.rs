//! Writing the format's lengths, numbers and strings, and the records that are not keys.

use super::format::{Dialect, opcode, prefix};
use super::lzf::{self, Compressor};
use crate::resp::integer;

/// Shorter strings have too little to gain from compression.
const MIN_COMPRESSED: usize = 21;

/// A buffer that records are appended to.
pub struct Output {
    /// The caller takes these away whenever it likes.
    pub bytes: Vec<u8>,
    compresses: bool,
    pub(super) dialect: Dialect,
    /// Made for the first string that needs it.
    compressor: Option<Compressor>,
}

impl Output {
    pub fn new(compresses: bool) -> Output {
        Output::in_dialect(Dialect::Redis, compresses)
    }

    pub fn in_dialect(dialect: Dialect, compresses: bool) -> Output {
        Output { bytes: Vec::new(), compresses, dialect, compressor: None }
    }

    /// A fact about the file, such as `redis-ver` or `repl-id`. Readers skip those that they do not know.
    pub fn aux(&mut self, name: &str, value: &[u8]) {
        self.byte(opcode::AUX);
        self.string(name.as_bytes());
        self.string(value);
    }

    /// The source of a library of functions.
    pub fn function(&mut self, source: &[u8]) {
        self.byte(opcode::FUNCTION);
        self.string(source);
    }

    /// Puts the keys that follow in this database. It may come any number of times.
    pub fn select(&mut self, db: u32) {
        self.byte(opcode::SELECT);
        self.length(db.into());
    }

    /// How many keys the selected database will have, and how many of them a TTL.
    pub fn size_hint(&mut self, keys: u64, deadlines: u64) {
        self.byte(opcode::SIZE_HINT);
        self.length(keys);
        self.length(deadlines);
    }

    /// The last record. After it a file has only the checksum of all so far, or eight zeros for none.
    pub fn end(&mut self) {
        self.byte(opcode::END);
    }

    #[inline]
    pub(super) fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    #[inline]
    pub(super) fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn length(&mut self, length: u64) {
        push_length(&mut self.bytes, length);
    }

    pub(super) fn time_ms(&mut self, time_ms: u64) {
        self.raw(&time_ms.to_le_bytes());
    }

    pub(super) fn would_compress(&self, len: usize) -> bool {
        self.compresses && (MIN_COMPRESSED..=lzf::MAX_INPUT).contains(&len)
    }

    #[inline]
    pub(super) fn string(&mut self, string: &[u8]) {
        if string.len() <= "-2147483648".len()
            && let Some(number) = integer::parse(string).and_then(|number| i32::try_from(number).ok())
        {
            return self.integer(number);
        }
        if !(self.would_compress(string.len()) && self.compressed(string)) {
            self.length(string.len() as u64);
            self.raw(string);
        }
    }

    fn integer(&mut self, number: i32) {
        let (prefix, width) = match number {
            -0x80..0x80 => (prefix::INT_8, 1),
            -0x8000..0x8000 => (prefix::INT_16, 2),
            _ => (prefix::INT_32, 4),
        };
        self.byte(prefix);
        self.raw(&number.to_le_bytes()[..width]);
    }

    /// Writes the string if it shrinks, and returns whether it did.
    fn compressed(&mut self, string: &[u8]) -> bool {
        let Some(compressed) = self.compressor.get_or_insert_default().compress(string) else { return false };
        self.bytes.push(prefix::LZF);
        push_length(&mut self.bytes, compressed.len() as u64);
        push_length(&mut self.bytes, string.len() as u64);
        self.bytes.extend_from_slice(compressed);
        true
    }
}

#[inline]
fn push_length(bytes: &mut Vec<u8>, length: u64) {
    match length {
        0..0x40 => bytes.push(length as u8),
        0x40..0x4000 => bytes.extend((0x4000 | length as u16).to_be_bytes()),
        0x4000..0x1_0000_0000 => {
            bytes.push(prefix::LENGTH_32);
            bytes.extend((length as u32).to_be_bytes());
        }
        _ => {
            bytes.push(prefix::LENGTH_64);
            bytes.extend(length.to_be_bytes());
        }
    }
}
