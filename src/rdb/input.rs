//! Reading the format's lengths, numbers and strings from untrusted bytes.

use std::borrow::Cow;

use super::error::Result;
use super::format::prefix;
use super::{Error, Fault, lzf};
use crate::resp::float;

pub struct Input<'a> {
    bytes: &'a [u8],
    /// How much of `bytes` has been read.
    pub position: usize,
    /// Where `bytes` starts in the file.
    origin: u64,
}

/// A string as the file holds it.
pub enum RawString<'a> {
    Plain(&'a [u8]),
    Integer(i32),
    Compressed { bytes: &'a [u8], len: u64 },
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8], origin: u64) -> Input<'a> {
        Input { bytes, position: 0, origin }
    }

    pub fn offset(&self) -> u64 {
        self.origin + self.position as u64
    }

    pub fn rest(&self) -> &'a [u8] {
        &self.bytes[self.position..]
    }

    #[cold]
    pub fn corrupt(&self, what: &'static str) -> Error {
        Fault::Corrupt(what).at(self.offset())
    }

    pub fn require(&self, holds: bool, otherwise: &'static str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.corrupt(otherwise)) }
    }

    #[inline]
    pub fn take(&mut self, len: u64) -> Result<&'a [u8]> {
        let taken = usize::try_from(len).ok().and_then(|len| self.rest().get(..len));
        let taken = taken.ok_or_else(|| Fault::Truncated.at(self.offset()))?;
        self.position += taken.len();
        Ok(taken)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N as u64)?.try_into().expect("the length was asked for"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    /// Any unsigned number. As a count it is not to be trusted until so many items have been read.
    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64> {
        match first {
            0..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Fault::Corrupt("a length of unknown form").at(self.offset() - 1)),
        }
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    #[inline]
    pub fn raw_string(&mut self) -> Result<RawString<'a>> {
        Ok(match self.byte()? {
            prefix::INT_8 => RawString::Integer(i8::from_le_bytes(self.array()?).into()),
            prefix::INT_16 => RawString::Integer(i16::from_le_bytes(self.array()?).into()),
            prefix::INT_32 => RawString::Integer(i32::from_le_bytes(self.array()?)),
            prefix::LZF => {
                let compressed_len = self.length()?;
                let len = self.length()?;
                RawString::Compressed { bytes: self.take(compressed_len)?, len }
            }
            first => {
                let len = self.length_after(first)?;
                RawString::Plain(self.take(len)?)
            }
        })
    }

    #[inline]
    pub fn skip_string(&mut self) -> Result<()> {
        self.raw_string().map(drop)
    }

    #[inline]
    pub fn string(&mut self) -> Result<Cow<'a, [u8]>> {
        crate::fiber::step();
        let offset = self.offset();
        match self.raw_string()? {
            RawString::Plain(bytes) => Ok(Cow::Borrowed(bytes)),
            RawString::Integer(number) => Ok(Cow::Owned(itoa::Buffer::new().format(number).into())),
            RawString::Compressed { bytes, len } => {
                lzf::decompress(bytes, len).map(Cow::Owned).ok_or(Fault::Corrupt("a bad compressed string").at(offset))
            }
        }
    }

    /// A Unix time in milliseconds.
    pub fn time_ms(&mut self) -> Result<i64> {
        Ok(i64::from_le_bytes(self.array()?))
    }

    /// A double as versions before 8 hold it: a byte of length and its digits, or a byte that stands for it.
    pub fn text_double(&mut self) -> Result<f64> {
        match self.byte()? {
            253 => Ok(f64::NAN),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            len => float::parse(self.take(len.into())?).ok_or_else(|| self.corrupt("a score that is no number")),
        }
    }
}
